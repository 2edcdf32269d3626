"""Seeded machines of the kinds that are hard to cut into chunks, with inputs for them."""

import numpy as np

from fstcore import Emissions, Fst, hmm
from fstcore.testing.machines import LABELS, random_machine

KINDS = ("dense", "ties", "tenths", "epsilons", "tied epsilons", "periodic", "long period", "two parts")
KINDS += ("left to right", "dying", "far behind", "channel")


def sticky_hmm(rng, states, steps, symbols=12):
    """Return an HMM that keeps its state with probability 0.9, and an array of its labels."""
    moves = 0.1 * rng.dirichlet(np.ones(states), states) + 0.9 * np.eye(states)
    fst = hmm(rng.dirichlet(np.ones(states)), moves, rng.dirichlet(np.ones(symbols), states))
    return fst, rng.integers(1, symbols + 1, steps)


def machine(rng, pairs, whole=False):
    """Return a machine with an arc of every label for each pair of states. All its states are final."""
    source, target = np.repeat(pairs, LABELS, axis=0).T
    labels = np.tile(np.arange(1, LABELS + 1), len(pairs))
    costs = rng.integers(3, size=len(labels)) if whole else rng.uniform(-1, 3, len(labels))
    states = np.arange(target.max() + 1)
    return Fst.from_arcs(source, target, labels, target + 1, costs, 0, (states, states % 2))


def ring(period):
    """Each of `period` layers has two states, and leads only to the next."""
    return [(p, (p // 2 * 2 + 2) % (2 * period) + k) for p in range(2 * period) for k in (0, 1)]


def case(kind, seed, steps):
    """Return a machine, and a list of inputs whose first has so many steps."""
    rng = np.random.default_rng(seed)
    string, frames = rng.integers(1, LABELS + 1, steps), rng.uniform(0, 4, (steps, LABELS))
    every = [(p, q) for p in range(5) for q in range(5)]
    if kind == "channel":
        fst, labels = sticky_hmm(rng, 6, steps)
        return fst, [labels, labels[:5]]
    if kind in ("epsilons", "tied epsilons"):
        fst = random_machine(rng, 7, 90, epsilons=8, whole=kind != "epsilons", lowest=0)
    elif kind in ("periodic", "long period"):
        fst = machine(rng, ring(3 if kind == "periodic" else 7), whole=seed % 2)
    elif kind == "two parts":
        fst = machine(rng, [(0, 1), (0, 3), (1, 1), (1, 2), (2, 1), (3, 3), (3, 4), (4, 3)])
    elif kind == "left to right":
        fst = machine(rng, [(p, p + k) for p in range(12) for k in (0, 1)], whole=seed % 2)
    else:
        fst = machine(rng, every, whole=kind in ("ties", "tenths"))
    if kind in ("ties", "tied epsilons"):
        frames = np.round(frames / 2)
    if kind == "tenths":  # paths that tie on paper differ by rounding, which depends on all that came before
        frames = np.round(frames) / 10
    if kind == "dying":
        frames[-1 - seed % 5], string[-1 - seed % 7] = np.inf, LABELS + 1
    if kind == "far behind":
        frames = frames * rng.choice([1, 200], (steps, 1))
        fst = machine(rng, [(0, 0), (0, 1), (1, 1), (1, 2), (2, 2), (2, 0)][: 5 + seed % 2])
        fst = fst.with_costs(np.where(fst.ilabel == fst.target + 1, fst.cost, np.inf))
    return fst, [Emissions(frames), string, Emissions(frames[:3]), string[:1], []]


def sums(decoder, inputs):
    """Return every number that the sums over some inputs give."""
    counts = decoder.expected_counts(inputs)
    frames = [each for each in inputs if isinstance(each, Emissions)]
    arrays = [decoder.forward(inputs), decoder.backward(inputs), counts.costs, counts.arcs, counts.finals]
    arrays += [*decoder.posteriors(frames), *([] if counts.channel is None else [counts.channel])]
    return np.concatenate([each.ravel() for each in arrays]).tolist()
