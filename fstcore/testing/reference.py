"""Slow answers that share no code with any backend: path enumeration, and linear algebra for cycles."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.fst import Fst

#: An input: for each step, the cost of each label that it allows.
Steps = Sequence[Mapping[int, float]]


class Walk(NamedTuple):
    cost: float
    arcs: tuple[int, ...]
    end: int


def as_steps(labels: Sequence[int]) -> Steps:
    return [{label: 0.0} for label in labels]


def _moves(fst: Fst, steps: Steps) -> Iterator[tuple[int, int, int, float]]:
    """Yield (arc, position before, position after, cost) for every use of an arc."""
    for arc, (label, cost) in enumerate(zip(fst.ilabel.tolist(), fst.cost.tolist(), strict=True)):
        for t in range(len(steps) + 1):
            extra = 0.0 if label == 0 else steps[t].get(label, math.inf) if t < len(steps) else math.inf
            if cost + extra < math.inf:
                yield arc, t, t + (label != 0), cost + extra


def all_paths(fst: Fst, steps: Steps) -> list[Walk]:
    """Return every accepting path of a machine without epsilon cycles, in the order of the tie rule."""
    leaving: dict[tuple[int, int], list[tuple[int, int, float]]] = {}
    for arc, before, after, cost in _moves(fst, steps):
        leaving.setdefault((before, int(fst.source[arc])), []).append((arc, after, cost))

    def extend(t: int, walk: Walk) -> Iterator[Walk]:
        if t == len(steps) and fst.final_cost_of[walk.end] < math.inf:
            yield walk._replace(cost=walk.cost + fst.final_cost_of[walk.end])
        for arc, after, cost in leaving.get((t, walk.end), ()):
            yield from extend(after, Walk(walk.cost + cost, (*walk.arcs, arc), int(fst.target[arc])))

    def tie_rule(walk: Walk) -> object:
        return walk.cost, walk.end, [(arc < fst.num_epsilons, arc) for arc in reversed(walk.arcs)]

    return sorted(extend(0, Walk(0.0, (), fst.start)), key=tie_rule)  # type: ignore[arg-type]


def total_of(walks: Sequence[Walk]) -> float:
    return -float(np.logaddexp.reduce([-walk.cost for walk in walks], initial=-np.inf))


def counts_of(fst: Fst, walks: Sequence[Walk]) -> tuple[Array, Array]:
    """Return the expected count of each arc and of each of the machine's final states."""
    arcs, finals, total = np.zeros(fst.num_arcs), np.zeros(fst.num_states), total_of(walks)
    for walk in walks:
        np.add.at(arcs, list(walk.arcs), math.exp(total - walk.cost))
        finals[walk.end] += math.exp(total - walk.cost)
    return arcs, finals[fst.final_states]


class Solved(NamedTuple):
    best: float  # -inf if a negative cycle lies on an accepting path
    total: float  # -inf if the sum diverges
    counts: Array


def solve(fst: Fst, steps: Steps) -> Solved:
    """Unroll the machine over the input, keep the nodes of accepting paths, and solve with dense matrices."""
    size = fst.num_states * (len(steps) + 1) + 1  # the last node follows every final state
    edges = [
        (arc, before * fst.num_states + fst.source[arc], after * fst.num_states + fst.target[arc], cost)
        for arc, before, after, cost in _moves(fst, steps)
    ]
    edges += [(-1, size - 1 - fst.num_states + q, size - 1, fst.final_cost_of[q]) for q in fst.final_states]
    least, weight = np.where(np.eye(size), 0.0, np.inf), np.zeros((size, size))
    for _, source, target, cost in edges:
        least[source, target] = min(least[source, target], cost)
        weight[source, target] += math.exp(-cost)
    for k in range(size):
        least = np.minimum(least, least[:, k, None] + least[None, k, :])
    useful, counts = (least[fst.start] < np.inf) & (least[:, -1] < np.inf), np.zeros(fst.num_arcs)
    if not useful.any():
        return Solved(math.inf, math.inf, counts)
    best = -math.inf if least.diagonal()[useful].min() < 0 else least[fst.start, -1]
    weight *= np.outer(useful, useful)
    if abs(np.linalg.eigvals(weight)).max() >= 1 - 1e-9:
        return Solved(best, -math.inf, counts)
    closure = np.linalg.inv(np.eye(size) - weight)
    alpha, beta = closure[fst.start] * useful, closure[:, -1] * useful
    for arc, source, target, cost in edges:
        if arc >= 0:
            counts[arc] += alpha[source] * math.exp(-cost) * beta[target] / alpha[-1]
    return Solved(best, -math.log(alpha[-1]), counts)
