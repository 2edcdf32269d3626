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


class Limits(NamedTuple):
    """What is taken off the window at position t."""

    cost: float  # a state whose score is above cost - (end - t) x least_step
    end: int
    least_step: float
    beam: float  # one that is this far behind the best
    highest: int  # one above this
    steps_needed: Array  # and one that needs more than end - t steps to reach a final state


class Window(NamedTuple):
    """One thread's memory. Without a history, `history` is empty."""

    columns: Array  # 2 x (MARGIN + states + LANES + DIAGONALS)
    history: Array  # the windows of a stretch, end to end
    kept: Array  # for each position of the stretch: its window's first state, and its start in `history`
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
) -> tuple[int, int, int, bool]:
    """Sweep from one position toward another, while the history has room, or until the window is empty.

    `span` has those positions, and the window low:high of the scores in column 0. Return the position reached,
    its window, and whether the beam took off a state that the limit would have kept.
    """
    (first, stop, low, high), keeps, used_beam = span, len(window.history) > 0, False
    window.kept[0, 1] = 0
    if keeps:
        _keep(window, 0, window.columns[0], low, high)
    for t in range(first + 1, stop + 1):
        before, after = window.columns[(t - first - 1) & 1], window.columns[(t - first) & 1]
        frame, far = frames[rows[t - 1]], band.far[band.far_starts[low] : band.far_starts[high]]
        for k in range(MARGIN):
            before[low + k] = np.inf
        for k in range(DIAGONALS + LANES):
            before[MARGIN + high + k] = np.inf
        high = min(high + DIAGONALS - 1, limits.highest + 1)
        best = _sweep_band(band, frame, before, after, low, high)
        exact_limit = limits.cost - (limits.end - t) * limits.least_step
        limit = min(exact_limit, best + limits.beam)

        for arc in far:
            cost = before[band.source[arc] + MARGIN] + band.cost[arc] + frame[band.arc_slot[arc]]
            target = signed(band.target[arc])
            if cost <= exact_limit and cost < np.inf and target <= limits.highest:
                used_beam |= cost > limit
                if cost <= limit:
                    while high <= target:
                        after[MARGIN + high], high = np.inf, high + 1
                    after[MARGIN + target] = min(after[MARGIN + target], cost)

        while low < high and not (
            _is_kept(after[MARGIN + low], limit) and limits.steps_needed[low] <= limits.end - t
        ):
            used_beam |= limit < after[MARGIN + low] <= exact_limit and after[MARGIN + low] < np.inf
            low += 1
        while low < high and not _is_kept(after[MARGIN + high - 1], limit):
            used_beam |= _is_kept(after[MARGIN + high - 1], exact_limit)
            high -= 1
        if low == high or must_stop(window.control, high - low + 20):
            return t - 1, 0, 0, used_beam
        if keeps:
            _keep(window, t - first, after, low, high)
            if window.kept[t - first + 1, 1] + limits.highest + 1 - low > len(window.history):
                return t, low, high, used_beam
    return stop, low, high, used_beam


@inline
def _is_kept(score: float, limit: float) -> bool:
    return score <= limit and score < np.inf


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
