"""The cost above which tokens are pruned at a position (Kaldi's GetCutoff)."""

import numpy as np

from fstcore.arrays import Array
from fstcore.jit import inline
from fstcore_cpu.pruning import Pruning


@inline
def cutoff_among(costs: Array, pruning: Pruning) -> float:
    """Return the highest cost to keep. That is the beam's, unless `min_active` or `max_active` binds."""
    lowest = np.inf
    for cost in costs:
        if -np.inf < cost < lowest:
            lowest = cost
    within = 0
    for cost in costs:
        within += cost <= lowest + pruning.beam
    wanted = min(max(within, pruning.min_active), pruning.max_active)
    if wanted == within:
        return lowest + pruning.beam
    return np.inf if wanted > len(costs) else _select(costs, wanted - 1)


@inline
def _select(costs: Array, rank: int) -> float:
    """Return the cost of this rank, by quickselect."""
    low, high = 0, len(costs) - 1
    while low < high:
        pivot, left, right = costs[rank], low, high
        while left <= right:
            while costs[left] < pivot:
                left += 1
            while costs[right] > pivot:
                right -= 1
            if left <= right:
                costs[left], costs[right] = costs[right], costs[left]
                left, right = left + 1, right - 1
        low, high = left if right < rank else low, right if rank < left else high
    return costs[rank]
