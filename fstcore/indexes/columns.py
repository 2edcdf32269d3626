"""Finding the columns that a composed machine repeats.

Composing with a table copies each group of the model once for each input label, at the same costs plus a
constant. Different labels have no arcs in common, so lanes gain nothing on such a machine until the copies
are recognised. A *column* is one group that stands for all its copies, and a label is a weighted set of
columns. A column's cost plus the weight is never above the arc's own cost, so it is fit for lower bounds.
"""

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen, owners, ranges, release, run_starts, stable_order, starts_of
from fstcore.errors import FstError
from fstcore.fst import Fst
from fstcore.jit import compiled_late

# Copies differ by float32 rounding. Anything further apart would make the bounds too loose to help.
_TOLERANCE = 2.0**-20
_ONE = np.uint64(1)


class Columns(NamedTuple):
    """The distinct groups of a machine. Epsilon groups come first, and the rest are in order of target."""

    starts: Array  # of each column's arcs
    target: Array  # of each column
    source: Array  # of each arc
    cost: Array  # less the least of its column
    of_group: Array  # the column of each of the machine's groups
    weight: Array  # what each group costs over its column, less `shift`; inf for epsilons
    shift: float


class _Groups(NamedTuple):
    starts: Array
    target: Array
    source: Array
    cost: Array


#: The type of each array of `Columns`, as a native file keeps them.
TYPES = {"starts": "<i8", "target": "<i4", "source": "<i4", "cost": "<f8", "of_group": "<i4", "weight": "<f8"}


def find_columns(fst: Fst, threads: int) -> Columns | None:
    """Return the machine in columns, or None if that is not much smaller."""
    if "columns" not in fst.indexes:
        fst.indexes["columns"] = _find(fst, threads)
        release(fst.source)
    return fst.indexes["columns"]


def checked_columns(fst: Fst, columns: Columns) -> Columns:
    """Check that columns from a file cannot lead a kernel outside its arrays, and return them."""
    starts, target, source, cost, of_group, weight, shift = columns
    groups, epsilons = fst.groups, int(fst.groups.of_slot[1]) if fst.num_epsilons else 0
    fit = (
        len(starts) == len(target) + 1
        and (starts[0], starts[-1], len(cost)) == (0, len(source), len(source))
        and len(of_group) == len(weight) == len(groups.target)
        and (np.diff(starts) > 0).all()
        and all(each.view(np.uint32).max(initial=0) < fst.num_states for each in (source, target))
        and of_group.view(np.uint32).max(initial=0) < len(target)
        and np.array_equal(of_group[:epsilons], np.arange(epsilons))
        and np.array_equal(target[of_group], groups.target)
        and np.array_equal(np.diff(starts)[of_group], np.diff(groups.starts))
        and cost[starts[epsilons] :].min(initial=0) >= 0
        and weight.min(initial=0) >= 0
        and np.isfinite(shift)
    )
    if not fit:
        raise FstError("its columns do not fit its arcs")
    return columns


def _find(fst: Fst, threads: int) -> Columns | None:
    starts, target, of_slot = fst.groups
    groups = _Groups(starts.view(np.uint64), target.view(np.uint32), fst.source.view(np.uint32), fst.cost)
    sizes, numbers = np.diff(starts), np.arange(len(target))
    num_epsilons = int(of_slot[1]) if fst.num_epsilons else 0
    spans = list(pairwise(starts.searchsorted(np.linspace(0, fst.num_arcs, 16 * threads + 1)).tolist()))

    keys = np.empty(len(sizes), np.uint64)
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda span: compiled_late(_fingerprint)(groups, span[0], span[1], keys), spans))
    keys[:num_epsilons] = numbers[:num_epsilons]
    order = stable_order((keys >> np.uint64(32)).astype(np.int64), keys.astype(np.uint32))
    runs = run_starts(keys[order])
    if 4 * sizes[order[runs[:-1]]].sum() > fst.num_arcs or not fst.num_arcs:
        return None
    original, floor = np.empty(len(sizes), np.int64), np.empty(len(sizes))
    original[order] = order[runs[:-1]].repeat(np.diff(runs))
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda span: compiled_late(_compare)(groups, span[0], span[1], original, floor), spans))

    kept = np.flatnonzero(original == numbers)
    if 4 * sizes[kept].sum() > fst.num_arcs:
        return None
    reading = kept[num_epsilons:]  # in order of target, as the groups of each label are
    kept = np.concatenate([kept[:num_epsilons], reading[stable_order(target[reading])]])
    column = np.empty(len(sizes), np.int32)
    column[kept] = np.arange(len(kept))
    arcs, own_starts = ranges(starts[kept], starts[kept + 1]), starts_of(sizes[kept])
    least = np.minimum.reduceat(fst.cost[arcs], own_starts[:-1]).astype(np.float64)
    least[least == np.inf] = least[:num_epsilons] = 0.0
    weight = floor + least[column[original]]
    weight[:num_epsilons] = np.inf
    shift = float(np.nan_to_num(weight.min(initial=np.inf), posinf=0.0))
    cost = fst.cost[arcs] - least[owners(own_starts)]
    arrays = own_starts, target[kept], fst.source[arcs], cost, column[original], weight - shift
    return Columns._make([*map(frozen, arrays), shift])


def _fingerprint(groups: _Groups, first: int, last: int, keys: Array) -> None:
    """Hash each group's target and sources."""
    for group in range(first, last):
        low, high = np.uint32(0), np.uint32(0)
        for source in groups.source[groups.starts[group] : groups.starts[group + 1]]:
            mixed = np.uint32(source * np.uint32(0x9E3779B1))
            low, high = np.uint32(low + source), np.uint32(high + (mixed ^ (mixed >> np.uint32(15))))
        size = groups.starts[group + 1] - groups.starts[group]
        key = (np.uint64(high) << np.uint64(32) | np.uint64(low)) + size * np.uint64(0xD6E8FEB86659FD93)
        key ^= np.uint64(groups.target[group]) * np.uint64(0x9E3779B97F4A7C15)
        keys[group] = key | _ONE << np.uint64(63)


def _compare(groups: _Groups, first: int, last: int, original: Array, floor: Array) -> None:
    """Find the least that each group costs over its original. One that is no copy becomes an original."""
    for group in range(first, last):
        other = original[group]
        own, its = groups.starts[group], groups.starts[other]
        size = groups.starts[group + 1] - own
        same = size == groups.starts[other + 1] - its and groups.target[group] == groups.target[other]
        low, high, scale = np.inf, -np.inf, 1.0
        for k in range(size if same else np.uint64(0)):
            cost, model = np.float64(groups.cost[own + k]), np.float64(groups.cost[its + k])
            same &= (groups.source[own + k] == groups.source[its + k]) & ((cost < np.inf) == (model < np.inf))
            if cost < np.inf:
                low, high = min(low, cost - model), max(high, cost - model)
                scale = max(scale, abs(cost) + abs(model))
        if same and high - low <= _TOLERANCE * scale:
            floor[group] = low
        else:
            original[group], floor[group] = group, 0.0
