"""Indexes that take a pass over a machine's arcs to build, and that more than one backend reads."""
