"""The sizes past which fstcore refuses, which docs/formats.md lists, and the cores and memory at hand."""

import logging
import os
import re
from contextlib import suppress
from pathlib import Path

from fstcore.errors import FstError

MAX_STATES = 2**31 - 1
MAX_ARCS = 2**31 - 1
MAX_LABEL = 2**31 - 1
MAX_LINE_LENGTH = 2**24
# Compressed data that is held whole may pass this many bytes only while it expands less than this many times.
# Real models expand 3 to 15 times.
MAX_UNPACKED_BYTES, MAX_EXPANSION = 2**28, 100
MAX_NBEST = 10**6
MAX_ENDLESS_OUTPUTS = 1000
MAX_LISTED = 2**26  # the arcs and output symbols in the list of all of one input's outputs
MAX_LINKS = 2**24  # of one input's search, where its links are kept
MAX_TABLE_CELLS = 2**29
MAX_CYCLE_WORK = 5 * 10**7


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def usable_memory() -> float:
    """Return how many more bytes this process may take, by the least of the limits that can be found."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    limits += [1024 * free for free in _numbers("/proc/meminfo", r"MemAvailable:\s*(\d+)")]
    for name in "memory.max", "memory/memory.limit_in_bytes":  # a container's
        limits += _numbers(f"/sys/fs/cgroup/{name}", r"(\d+)")
    used = 1024 * sum(_numbers("/proc/self/status", r"VmSize:\s*(\d+)"))
    limits += [most - used for most in _numbers("/proc/self/limits", r"Max address space\s*(\d+)")]
    return max(min(limits), 0)


def check_memory(needed: int, work: str, remedy: str, announces: bool = True) -> None:
    """Refuse work that would not fit in memory, and announce any that takes over a gigabyte."""
    if needed < 10**8:
        return
    if needed > (free := usable_memory()):
        raise FstError(f"{work} takes about {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB is free; {remedy}")
    if announces and needed > 10**9:
        logging.getLogger("fstcore").warning(f"{work} takes about {needed / 1e9:.1f} GB of memory")


def _numbers(path: str, pattern: str) -> list[int]:
    try:
        return list(map(int, re.findall(pattern, Path(path).read_text())))
    except OSError:
        return []
