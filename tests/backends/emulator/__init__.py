"""Runs the GPU backends' own host code and .cu source on the CPU. It is for tests, and never timed."""
