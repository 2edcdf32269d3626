"""The columns that a step of the input offers.

A vocabulary may have thousands of tokens, and most are far behind a frame's best. So under a beam only the
blank, the boundary and the best few columns are read: four for each unit of the beam, and at least 64.
"""

import numpy as np

from fstcore.jit import Index, inline, signed
from fstcore.speech.prefix_tree import PrefixTree
from fstcore_cpu.speech_graph.layout import BINS, SearchGraph, first_edge_reading
from fstcore_cpu.steps import SetArrays

_COLUMNS_A_UNIT, _LEAST_COLUMNS = 4, 64
# Columns are ranked in bins of a quarter of a unit of cost, and within a bin by their numbers.
_BINS_A_UNIT = 4
# A node with more edges than this is searched for each likely column, and any other is scanned.
_WIDE_NODE = 128


@inline
def load_columns(graph: SearchGraph, sets: SetArrays, row: int, beam: float) -> float:
    """Fill `graph.weights` and `graph.likely`. Return the least cost of any column but the blank."""
    weights, least, count = graph.weights, np.inf, 0
    for column in range(len(weights)):
        weights[column] = np.inf
    for entry in range(sets.starts[row], sets.starts[row + 1]):
        slot = sets.slot[np.uint64(entry)]
        weights[slot] = min(weights[slot], sets.weight[np.uint64(entry)])
    most = max(_COLUMNS_A_UNIT * beam, _LEAST_COLUMNS)
    if len(weights) > most:
        _keep_best(graph, int(most))
    for column in range(len(weights)):
        graph.likely[np.uint64(count)] = column
        count += weights[column] < np.inf
        least = least if column == graph.blank else min(least, weights[column])
    graph.likely[count] = len(weights)
    return least


@inline
def _bin(weight: float) -> Index:
    """Only a step's best columns, which cost 0, are in bin 0."""
    return np.uint64(min(max(np.ceil(_BINS_A_UNIT * weight), 0), BINS - 1))


@inline
def _keep_best(graph: SearchGraph, room: int) -> None:
    weights, last_bin = graph.weights, 0
    for k in range(BINS):
        graph.bins[k] = 0
    for weight in weights:
        graph.bins[_bin(weight)] += 1
    while graph.bins[last_bin] < room:
        room -= graph.bins[last_bin]
        last_bin += 1
    for column in range(len(weights)):
        own = signed(_bin(weights[column]))
        room -= own == last_bin and weights[column] < np.inf
        is_kept = own < last_bin or (own == last_bin and room >= 0)
        if not (is_kept or column == graph.blank or column == graph.boundary):
            weights[column] = np.inf


@inline
def next_edge_within(graph: SearchGraph, tree: PrefixTree, low: int, high: int, most: float) -> int:
    """Return the first of some edges whose column costs at most this, or else `high`."""
    weights, likely = graph.weights, graph.likely
    k = -1
    while high - low > _WIDE_NODE:
        column = tree.edges[np.uint64(low)].column
        if weights[column] <= most:
            return low
        k += 1
        while likely[k] < len(weights) and (likely[k] < column or weights[likely[k]] > most):
            k += 1
        low = first_edge_reading(tree, low, high, signed(likely[k]))
    while low < high and weights[tree.edges[np.uint64(low)].column] > most:
        low += 1
    return low
