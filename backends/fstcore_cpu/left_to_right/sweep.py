"""Viterbi over a band, in float64, with neighbouring states in the lanes:

    score[t][q] = min over d of (score[t - 1][q - d] + cost[d][q]) + cost[t][label(q)]

and then the few far arcs, one by one. Only a *window* of states is swept. After each frame, states that are
past the limit are taken off its two ends.
"""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.jit import inline, kernel, signed
from fstcore_cpu.interrupts import must_stop
from fstcore_cpu.left_to_right.band import DIAGONALS, LANES, Band
from fstcore_cpu.vectors import gather, least_lane, load_run, minimum, spread, store_run, widened

#: A column has this many cells of inf before state 0, so that no diagonal reads outside it.
MARGIN = DIAGONALS
_LANES = (0,) * LANES
_LARGEST = float(np.finfo(np.float64).max)


class Limits(NamedTuple):
    """What is taken off the window at position t."""

    cost: float  # a state whose score is above cost - rest[t]
    rest: Array  # a lower bound on what a path pays after each position
    beam: float  # one that is this far behind the best
    highest: int  # one above this
    steps_needed: Array  # and one that is too many steps from a final state


class Window(NamedTuple):
    """One thread's memory. Without a history, `history` is empty."""

    columns: Array  # 2 x (MARGIN + states + LANES + DIAGONALS)
    history: Array  # the windows of a stretch, end to end
    kept: Array  # for each position of the stretch: its window's first state, and its start in `history`
    best: Array  # the best score at each position of the input
    control: Array


@inline
def _sweep_band(band: Band, frame: Array, before: Array, after: Array, low: int, high: int) -> float:
    """Fill the states from `low` to at least `high`, and return their best score."""
    best = spread(np.inf, after, _LANES)
    for state in range(low, high, LANES):
        at = state + MARGIN
        least = load_run(before, at, _LANES) + widened(load_run(band.costs[0], state, _LANES))
        for d in range(1, DIAGONALS):
            cost = widened(load_run(band.costs[d], state, _LANES))
            least = minimum(least, load_run(before, at - d, _LANES) + cost)
        least += gather(frame, band.slot, state, _LANES)
        store_run(after, at, least)
        best = minimum(best, least)
    return least_lane(best)


@inline
def _keep(window: Window, number: int, column: Array, low: int, high: int) -> None:
    first = window.kept[number, 1]
    window.kept[number, 0], window.kept[number + 1, 1] = low, first + high - low
    for k in range(np.uint64(high - low)):
        window.history[np.uint64(first) + k] = column[np.uint64(low + MARGIN) + k]


@kernel
def sweep(
    band: Band, frames: Array, rows: Array, span: tuple[int, int, int, int], limits: Limits, window: Window
) -> tuple[int, int, int]:
    """Sweep from one position toward another, while the history has room, or until the window is empty.

    `span` has those positions, and the window low:high of the scores in column 0. Return the last position
    that has a state, and the window at the end.
    """
    (first, stop, low, high), keeps = span, len(window.history) > 0
    window.kept[0, 1] = 0
    if keeps:
        _keep(window, 0, window.columns[0], low, high)
    for t in range(first + 1, stop + 1):
        before, after = window.columns[(t - first - 1) & 1], window.columns[(t - first) & 1]
        frame, far = frames[rows[t - 1]], (np.uint64(band.far_starts[low]), np.uint64(band.far_starts[high]))
        for k in range(MARGIN):
            before[low + k] = np.inf
        for k in range(DIAGONALS + LANES):
            before[MARGIN + high + k] = np.inf
        high = min(high + DIAGONALS - 1, limits.highest + 1)
        best = _sweep_band(band, frame, before, after, low, high)
        limit = min(limits.cost - limits.rest[t], best + limits.beam, _LARGEST)

        for k in range(far[0], far[1]):
            arc = band.far[k]
            cost, target = (
                before[np.uint64(arc.source + MARGIN)] + arc.cost + frame[arc.slot],
                signed(arc.target),
            )
            if cost <= limit and target <= limits.highest:
                while high <= target:
                    after[MARGIN + high], high = np.inf, high + 1
                after[MARGIN + target], best = min(after[MARGIN + target], cost), min(best, cost)

        while low < high and (after[MARGIN + low] > limit or limits.steps_needed[low] > len(rows) - t):
            low += 1
        while low < high and after[MARGIN + high - 1] > limit:
            high -= 1
        if low == high or must_stop(window.control, high - low + 20):
            return t - 1, 0, 0
        window.best[t] = best
        if keeps:
            _keep(window, t - first, after, low, high)
            if window.kept[t - first + 1, 1] + limits.highest + 1 - low > len(window.history):
                return t, low, high
    return stop, low, high


@kernel
def trace_back(
    band: Band, frames: Array, rows: Array, state: int, window: Window, path: Array
) -> tuple[int, float]:
    """Write the arcs of the stretch that the history holds, which ends in `state`.

    Return the state in which it begins, and its score. Arcs are tried in order, which keeps the tie rule.
    """
    score = np.inf
    for t in range(len(rows) - 1, -1, -1):
        low, first, best = window.kept[t, 0], window.kept[t, 1], np.inf
        for arc in band.entering[band.entering_starts[state] : band.entering_starts[state + 1]]:
            at = first + signed(band.source[arc]) - low
            if first <= at < window.kept[t + 1, 1]:
                cost = window.history[at] + band.cost[arc] + frames[rows[t], band.arc_slot[arc]]
                if cost < best:
                    best, path[t], score = cost, arc, window.history[at]
        state = signed(band.source[path[t]])
    return state, score


@kernel
def count_steps_needed(band: Band, needed: Array) -> None:
    """Find the fewest steps from each state to one whose `needed` is 0."""
    for state in range(len(needed) - 1, -1, -1):
        for arc in band.entering[band.entering_starts[state] : band.entering_starts[state + 1]]:
            needed[band.source[arc]] = min(needed[band.source[arc]], needed[state] + 1)
