"""A graph for each input, as a loss needs: many small machines that each read one array of frames."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fstcore.arrays import Array, frozen, stable_order, starts_of
from fstcore.backend.epsilon import Epsilons
from fstcore.fst import Fst


class Graph(NamedTuple):
    """States are numbered so that epsilons lead to higher ones, and arcs stand in order of target."""

    starts: Array  # of the arcs into each state
    source: Array
    column: Array  # that each arc reads, or -1
    own_arc: Array  # the machine's number for each arc
    start: int
    stop_costs: Array


class Item(NamedTuple):
    """A backend adds to `posteriors` and `counts`, unless the first has no rows, as only totals need."""

    graph: Graph
    costs: Array  # float64, of the machine's arcs
    log_probs: Array  # frames x columns
    posteriors: Array
    counts: Array


_graphs: WeakKeyDictionary[Fst, Graph | None] = WeakKeyDictionary()


def as_graph(fst: Fst) -> Graph | None:
    """Return None for a machine that needs a `Decoder`, such as one with a cycle of epsilons."""
    if fst not in _graphs:
        _graphs[fst] = None if fst.special or fst.channel is not None or not fst.num_states else _graph(fst)
    return _graphs[fst]


def _graph(fst: Fst) -> Graph | None:
    number = np.arange(fst.num_states)
    if fst.num_epsilons:
        epsilons = Epsilons(fst.with_costs(np.zeros(fst.num_arcs)))  # an arc of cost inf may be given another
        if epsilons.num_cycles:
            return None
        number = stable_order(stable_order(epsilons.rank))
    target, stop_costs = number[fst.target], np.empty(fst.num_states)
    stop_costs[number], order = fst.stop_costs, stable_order(target)
    starts = starts_of(np.bincount(target, minlength=fst.num_states))
    arcs = frozen(number[fst.source[order]], np.uint32), frozen(fst.ilabel[order] - 1), frozen(order)
    return Graph(frozen(starts, np.uint64), *arcs, int(number[fst.start]), frozen(stop_costs))
