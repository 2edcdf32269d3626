"""Seeded random machines and inputs."""

from collections.abc import Mapping, Sequence

import numpy as np

from fstcore.fst import Fst

LABELS = 3


def from_rows(rows: Sequence[Sequence[float]], finals: Mapping[int, float], start: int = 0) -> Fst:
    """Make a machine from (source, target, input, output, cost) rows."""
    columns = np.array(rows, float).reshape(-1, 5).T
    source, target, ilabel, olabel = columns[:4].astype(int)
    return Fst.from_arcs(source, target, ilabel, olabel, columns[4], start, finals)


def random_machine(
    rng: np.random.Generator,
    states: int = 5,
    arcs: int = 18,
    epsilons: int = 0,
    cycles: bool = False,
    lowest: float = -1.0,
    whole: bool = False,
) -> Fst:
    """Costs run from `lowest` to 3. With `whole` they are integers, so that many paths tie exactly."""
    source, target = rng.integers(states, size=(2, arcs + epsilons))
    if not cycles:
        pairs = [rng.choice(states, 2, replace=False) for _ in range(epsilons)]
        low, high = np.sort(np.array(pairs, int).reshape(-1, 2)).T
        order = rng.permutation(states)
        source[arcs:], target[arcs:] = order[low], order[high]
    ilabel = np.append(rng.integers(1, LABELS + 1, arcs), np.zeros(epsilons, int))
    cost, stop = rng.uniform(lowest, 3, arcs + epsilons), rng.uniform(-1, 1, states)
    if whole:
        cost, stop = np.floor(cost / 1.5), np.zeros(states)
    cost[rng.random(len(cost)) < 0.04] = np.inf
    finals = {state: stop[state] for state in rng.choice(states, (states + 1) // 2, replace=False).tolist()}
    olabel = rng.integers(0, 4, len(cost))
    return Fst.from_arcs(source, target, ilabel, olabel, cost, int(rng.integers(states)), finals)


def random_lattice(rng: np.random.Generator, states: int = 4, arcs: int = 6) -> Fst:
    """Return a machine without a cycle, which has epsilons on both sides and its states in any order."""
    low, high = np.sort([rng.choice(states, 2, replace=False) for _ in range(arcs)]).T
    order, labels = rng.permutation(states), rng.integers(0, LABELS + 1, (2, arcs))
    finals = {int(order[-1]): 0.5, int(rng.integers(states)): -0.25}
    costs = rng.uniform(-1, 2, arcs)
    return Fst.from_arcs(order[low], order[high], labels[0], labels[1], costs, int(order[0]), finals)


def random_table(rng: np.random.Generator, inputs: int = 4, arcs: int = 9, outputs: int = LABELS + 1) -> Fst:
    """Return a channel. It may repeat a pair of labels, and write labels that the model cannot read."""
    state = np.zeros(arcs, int)
    labels = rng.integers(1, inputs + 1, arcs), rng.integers(1, outputs + 1, arcs)
    return Fst.from_arcs(state, state, *labels, rng.uniform(-1, 2, arcs), 0, {0: 0.25})


def random_strings(
    rng: np.random.Generator, count: int, longest: int, labels: int = LABELS
) -> list[list[int]]:
    return [rng.integers(1, labels + 1, rng.integers(longest + 1)).tolist() for _ in range(count)]
