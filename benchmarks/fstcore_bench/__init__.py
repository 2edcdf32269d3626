"""Workloads, baselines and timing, shared by `fstcore compare` and the asv suite. Not a public interface."""
