"""Runs the GPU backends' own host code and .cu source on the CPU. For tests only: never a backend or timed."""
