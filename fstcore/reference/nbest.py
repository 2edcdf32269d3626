"""The n best paths, in plain Python. Every backend lists paths of equal cost in this search's order."""

import heapq
from collections.abc import Callable, Hashable
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array


class Choices(NamedTuple):
    """The moves into a node, best first, each with what it costs over the best."""

    extra: Array
    order: Array
    move: Callable[[int], tuple[Any, Hashable | None]]  # gives a move, and its source or None at the start


def ranked(costs: Array, tie_keys: Array, move: Callable[[int], tuple[Any, Hashable | None]]) -> Choices:
    """Sort some moves by `costs`, which are the best from the start through each, and then by their keys."""
    live = np.flatnonzero(costs < np.inf)
    order = live[np.lexsort((tie_keys[live], costs[live]))]
    return Choices(costs[order] - costs[order[:1]], order, move)


def best_paths(
    end: Hashable, choices_into: Callable[[Any], Choices], n: int, spell: Callable[[Any], bytes] | None
) -> list[list[Any]]:
    """Return the moves of the n best paths or, given the text of a move, of the n best texts.

    This is A* from the end, where the costs from the start are an exact estimate of the rest. No node is
    expanded more than n times, so the search ends even among endless ties.
    """
    known = {end: choices_into(end)}
    visits: dict[Hashable, set[int]] = {}
    suffixes: dict[tuple[int, int], int] = {}
    clock = count(0, -1)  # among equals the newest goes first, so a path is finished before the next
    # An item: cost over the best, age, cost before this choice, choices, which, later moves, their text.
    queue: list[Any] = [(0.0, next(clock), 0.0, known[end], 0, None, 0)] if len(known[end].order) else []
    found: list[list[Any]] = []
    while queue and len(found) < n:
        extra, age, before, choices, which, tail, suffix = heapq.heappop(queue)
        if which + 1 < len(choices.order):
            later = before + float(choices.extra[which + 1])
            heapq.heappush(queue, (later, next(clock), before, choices, which + 1, tail, suffix))
        move, node = choices.move(int(choices.order[which]))
        tail = (move, tail)
        if node is None:
            found.append([])
            while tail is not None:
                move, tail = tail
                found[-1].append(move)
            continue
        for byte in reversed(spell(move)) if spell else ():
            suffix = suffixes.setdefault((suffix, byte), len(suffixes) + 1)
        seen, visit = visits.setdefault(node, set()), suffix if spell else age
        if len(seen) < n and visit not in seen:
            seen.add(visit)
            if node not in known:
                known[node] = choices_into(node)
            heapq.heappush(queue, (extra, next(clock), extra, known[node], 0, tail, suffix))
    return found
