"""Loops over the arcs of some paths. A few array operations would take longer than a short search does."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fstcore.arrays import Array
from fstcore.jit import compiled_late, numba_is_loaded, specialised

# Up to this many arcs, Python is done before Numba would have loaded.
_WORTH_COMPILING = 50_000
_compiled: dict[Callable[..., Any], Callable[..., Any]] = {}


def run(loop: Callable[..., Any], size: int, *arguments: Any) -> Any:
    """Run one of these loops over `size` arcs. Compiled or not, it does the same arithmetic.

    Arrays are contiguous, and have the types that `Fst` and `LabelSets` give them. Others are 64 bits wide.
    """
    if (compiled := _compiled.get(loop)) is None:
        if size <= _WORTH_COMPILING and not numba_is_loaded():
            return loop(*_as_views(arguments))
        compiled = _compiled[loop] = specialised(compiled_late(loop), *arguments)
    return compiled(*arguments)


def _as_views(value: Any) -> Any:
    """Turn arrays into memory views, which Python indexes much faster."""
    if isinstance(value, tuple):
        return tuple(map(_as_views, value))
    return value.data if isinstance(value, np.ndarray) else value


def add_up(machine: Any, starts: Array, arcs: Array, costs: Array, written: Array) -> int:
    """Add to `costs` the arcs and the final cost of each path. Return how many labels they write.

    `written` gets the offsets of the paths' output labels, and then those labels.
    """
    cost, target, olabel, final_cost_of, start = machine
    count = written[0] = 0
    for path in range(len(costs)):
        total, state = 0.0, start
        for arc in arcs[starts[path] : starts[path + 1]]:
            total, state = total + cost[arc], target[arc]
            written[len(starts) + count] = olabel[arc]
            count += olabel[arc] != 0
        costs[path] = total + (final_cost_of[state] + costs[path])
        written[path + 1] = count
    return count


def add_steps(machine: Any, steps: Any, starts: Array, arcs: Array, costs: Array) -> None:
    """Add to `costs` what each path pays for the labels that it reads. `rows` are all their steps."""
    (offsets, epsilons), (set_starts, slots, set_costs, shift, rows), step = machine, steps, 0
    for path in range(len(costs)):
        for arc in arcs[starts[path] : starts[path + 1]]:
            if arc >= epsilons:
                row, step = rows[step], step + 1
                entry, size = set_starts[row], set_starts[row + 1] - set_starts[row]
                while size > 1:  # a binary search for the last entry whose slot begins at or before the arc
                    half = size >> 1
                    entry, size = entry + half * (offsets[slots[entry + half]] <= arc), size - half
                costs[path] += set_costs[entry] + shift[row]


def add_steps_by_table(slot_of_arc: Array, steps: Any, starts: Array, arcs: Array, costs: Array) -> None:
    """`add_steps` for long paths without epsilons, and costs as rows x slots. It is always compiled."""
    table, shift, rows = steps
    for path in range(len(costs)):
        total = costs[path]
        for step in range(np.uint64(starts[path]), np.uint64(starts[path + 1])):
            row = np.uint64(rows[step])
            total += table[row, slot_of_arc[np.uint64(arcs[step])]] + shift[row]
        costs[path] = total
