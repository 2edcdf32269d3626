"""Inputs in the lanes of a warp: the scheme for batches."""
