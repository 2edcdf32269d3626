"""Algorithm 1 for what the paper covers: a string, and a machine without epsilons."""

import numpy as np

from fstcore.arrays import Array
from fstcore.fst import Fst
from fstcore.limits import check_memory

# What Python takes for the arrays of one position, beside their items.
_POSITION_BYTES = 300


def check_history(done: int, steps: int, column_bytes: int) -> None:
    """Refuse an input whose remaining columns would not fit. It looks at a few early steps only."""
    if done in (16, 1024):
        needed = (steps - done) * (column_bytes + _POSITION_BYTES)
        check_memory(
            needed, "keeping the scores of every step", "use the cpu backend, which keeps checkpoints"
        )


def best_path(fst: Fst, slots: list[int]) -> tuple[float, int, Array]:
    """Return the best cost, how many steps some path reads, and the path's arcs."""
    (starts, targets, of_slot), path = fst.groups, np.zeros(len(slots), np.int64)
    scores = np.full(fst.num_states, np.inf)
    scores[fst.start] = 0.0
    steps: list[tuple[slice, Array]] = []
    for slot in slots:
        if slot == len(fst.labels):  # a label that no arc reads
            return np.inf, len(steps), path
        groups, arcs = slice(*of_slot[slot : slot + 2]), slice(*fst.offsets[slot : slot + 2])
        arriving = scores.take(fst.source[arcs], mode="wrap")  # this mode skips the check of each index
        arriving += fst.cost[arcs]
        best = np.minimum.reduceat(arriving, starts[groups] - arcs.start)
        if best.min() == np.inf:
            return np.inf, len(steps), path
        steps.append((groups, scores))
        check_history(len(steps), len(slots), scores.nbytes)
        scores = np.full(fst.num_states, np.inf)
        scores[targets[groups]] = best

    endings = scores + fst.final_cost_of
    state = endings.argmin()
    # No back-pointers were kept, so each arc is found again.
    for t in reversed(range(len(steps) if endings[state] < np.inf else 0)):
        groups, scores = steps[t]
        group = groups.start + targets[groups].searchsorted(np.int32(state))
        arcs = slice(*starts[group : group + 2])
        path[t] = arcs.start + (scores[fst.source[arcs]] + fst.cost[arcs]).argmin()
        state = fst.source[path[t]]
    return float(endings.min()), len(steps), path
