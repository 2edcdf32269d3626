"""Finding the columns that a composed machine repeats.

Composing with a table copies each group of the model once for each input label, at the same costs plus a
constant. Different labels have no arcs in common, so lanes gain nothing on such a machine until the copies
are recognised. A *column* is one group that stands for all its copies, and a label is a weighted set of
columns. A column's cost plus the weight is never above the arc's own cost, so it is fit for lower bounds.
"""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen, owners, ranges, run_starts, stable_order, starts_of
from fstcore.jit import kernel
from fstcore_cpu.steps import Sets, unsigned
from fstcore_cpu.sweep.graph import Graph
from fstcore_cpu.workers import Workers

# Copies differ by float32 rounding. Anything further apart would make the bounds too loose to help.
_TOLERANCE = 2.0**-20


class Shared(NamedTuple):
    graph: Graph  # each column is a slot with one group; epsilon groups are kept as they are
    sets: Sets  # row r is the machine's slot r, and the last row is empty
    first_arc: Array  # the machine's arcs behind each entry begin here
    shift: float  # taken off each weight, which leaves it at least 0


def share_columns(graph: Graph, workers: Workers) -> Shared | None:
    """Return the graph in columns, or None if that is not much smaller."""
    sizes = np.diff(graph.starts).astype(np.int64)
    spans, work = workers.spans(sizes), len(graph.source)
    groups, num_epsilons = np.arange(len(sizes)), len(graph.epsilons)
    keys = np.empty(len(sizes), np.uint64)
    workers.run(lambda _, span: _fingerprint(graph, *span, keys), spans, work)
    keys[:num_epsilons] = groups[:num_epsilons]
    order = stable_order((keys >> np.uint64(32)).astype(np.int64), keys.astype(np.uint32))
    runs = run_starts(keys[order])
    if 4 * sizes[order[runs[:-1]]].sum() > work:
        return None
    original = np.empty(len(sizes), np.int64)
    original[order] = order[runs[:-1]].repeat(np.diff(runs))
    floor = np.empty(len(sizes))
    workers.run(lambda _, span: _compare(graph, *span, original, floor), spans, work)

    kept = np.flatnonzero(original == groups)
    if 4 * sizes[kept].sum() > work:
        return None
    reading = kept[num_epsilons:]  # in order of target, as the groups of each label are
    kept = np.concatenate([kept[:num_epsilons], reading[stable_order(graph.target[reading])]])
    column = np.empty(len(sizes), np.int64)
    column[kept] = np.arange(len(kept))
    first_arc, starts = graph.starts[:-1].view(np.int64), starts_of(sizes[kept])
    arcs = ranges(first_arc[kept], first_arc[kept] + sizes[kept])
    least = np.minimum.reduceat(graph.weight[arcs], starts[:-1]).astype(np.float64)
    least[least == np.inf] = least[:num_epsilons] = 0.0
    slots = frozen(np.arange(len(kept) + 1))
    columns = graph._replace(
        source=unsigned(graph.source[arcs]),
        weight=graph.weight[arcs] - least[owners(starts)],
        starts=frozen(starts, np.uint64),
        target=unsigned(graph.target[kept]),
        of_slot=slots,
        first=slots[:-1],
        last=slots[1:],
    )
    weight = floor + least[column[original]]
    weight[:num_epsilons] = np.inf
    shift = float(np.nan_to_num(weight.min(initial=np.inf), posinf=0.0))
    rows = frozen(np.append(graph.of_slot, len(sizes)))
    return Shared(columns, Sets(rows, unsigned(column[original]), frozen(weight - shift)), first_arc, shift)


@kernel
def _fingerprint(graph: Graph, first: int, last: int, keys: Array) -> None:
    """Hash each group's target and sources."""
    for group in range(first, last):
        low, high = np.uint32(0), np.uint32(0)
        for source in graph.source[graph.starts[group] : graph.starts[group + 1]]:
            mixed = np.uint32(source * np.uint32(0x9E3779B1))
            low, high = np.uint32(low + source), np.uint32(high + (mixed ^ (mixed >> np.uint32(15))))
        size = graph.starts[group + 1] - graph.starts[group]
        key = (np.uint64(high) << np.uint64(32) | np.uint64(low)) + size * np.uint64(0xD6E8FEB86659FD93)
        keys[group] = key ^ np.uint64(graph.target[group]) * np.uint64(0x9E3779B97F4A7C15) | np.uint64(
            1 << 63
        )


@kernel
def _compare(graph: Graph, first: int, last: int, original: Array, floor: Array) -> None:
    """Find the least that each group costs over its original. One that is no copy becomes an original."""
    for group in range(first, last):
        other = original[group]
        own, its = graph.starts[group], graph.starts[other]
        size = graph.starts[group + 1] - own
        same = size == graph.starts[other + 1] - its and graph.target[group] == graph.target[other]
        low, high, scale = np.inf, -np.inf, 1.0
        for k in range(size if same else np.uint64(0)):
            cost, model = np.float64(graph.weight[own + k]), np.float64(graph.weight[its + k])
            same &= (graph.source[own + k] == graph.source[its + k]) & ((cost < np.inf) == (model < np.inf))
            if cost < np.inf:
                low, high = min(low, cost - model), max(high, cost - model)
                scale = max(scale, abs(cost) + abs(model))
        if same and high - low <= _TOLERANCE * scale:
            floor[group] = low
        else:
            original[group], floor[group] = group, 0.0
