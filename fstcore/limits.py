"""The sizes past which fstcore refuses, which docs/formats.md lists, and the cores that it may use."""

import os

MAX_STATES = 2**31 - 1
MAX_ARCS = 2**31 - 1
MAX_LABEL = 2**31 - 1
MAX_LINE_LENGTH = 2**24
# Compressed data that is held whole may pass this many bytes only while it expands less than this many times.
# Real models expand 3 to 15 times.
MAX_UNPACKED_BYTES, MAX_EXPANSION = 2**28, 100
MAX_NBEST = 10**6
MAX_ENDLESS_OUTPUTS = 1000
MAX_LINKS = 2**24  # of one input's search, where its links are kept
MAX_TABLE_CELLS = 2**29
MAX_CYCLE_WORK = 5 * 10**7


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
