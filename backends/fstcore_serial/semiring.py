"""The two semirings, over costs. -inf stands for a sum or a minimum that does not exist."""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array


def extend(scores: Array, costs: Array | float) -> Array:
    """Return the semiring product. A missing path stays missing, even after an endless cycle."""
    with np.errstate(invalid="ignore"):
        total = scores + costs
    if np.isnan(total.min(initial=0.0)):
        total[np.isnan(total)] = np.inf
    return total


class Semiring(NamedTuple):
    """The semiring sum, in the three shapes that the passes need."""

    best: bool

    def join_runs(self, costs: Array, starts: Array) -> Array:
        lowest = np.minimum.reduceat(costs, starts)
        if self.best:
            return lowest
        base = np.where(np.isfinite(lowest), lowest, 0.0)
        with np.errstate(over="ignore", divide="ignore"):
            terms = np.exp(base.repeat(np.diff(starts, append=len(costs))) - costs)
            return base - np.log(np.add.reduceat(terms, starts))

    def join_at(self, scores: Array, states: Array, costs: Array) -> None:
        if self.best:
            np.minimum.at(scores, states, costs)
        elif 8 * len(states) > len(scores):  # passes over all the states beat log-add-exp for each arc
            base = scores.copy()
            np.minimum.at(base, states, costs)
            base[np.isinf(base)] = 0.0
            with np.errstate(over="ignore", divide="ignore"):
                arriving = np.bincount(states, np.exp(base[states] - costs), len(scores))
                scores[:] = base - np.log(np.exp(base - scores) + arriving)
        else:
            live = costs < np.inf
            scores[states[live]] *= -1
            np.logaddexp.at(scores, states[live], -costs[live])
            scores[states[live]] *= -1

    def total(self, costs: Array) -> float:
        return float(self.join_runs(costs, np.zeros(1, int))[0]) if len(costs) else np.inf


TROPICAL, LOG = Semiring(best=True), Semiring(best=False)
