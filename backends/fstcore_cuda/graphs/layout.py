"""The graphs of a batch, end to end, in the arrays that kernels.cu reads. All of this is on the host."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, run_starts, stable_order, starts_of
from fstcore.backend.supervision import PaddedBatch, SupervisionGraph

#: `struct Graph` of kernels.cu.
_FIELDS = "first_state states first_level last_level first_group groups frames first_frame frame_stride"
GRAPH = np.dtype([(name, np.int64) for name in (*_FIELDS.split(), "first_cell", "row_mask")])


class Arcs(NamedTuple):
    """In order of graph and target. States are numbered within their graph."""

    starts: Array  # of the arcs into each state
    sources: Array
    targets: Array
    columns: Array
    costs: Array


class States(NamedTuple):
    """Each graph's states in levels, such that every epsilon leads to a later level."""

    level_starts: Array
    level_states: Array
    initial: Array
    final_costs: Array


class Groups(NamedTuple):
    """The arcs of each item that read each column."""

    starts: Array
    arcs: Array


class _Graph(NamedTuple):
    """One direction of one item's graph."""

    sources: Array
    targets: Array
    columns: Array
    costs: Array
    level_of: Array
    initial: Array
    final_costs: Array

    def reversed(self) -> "_Graph":
        level_of = self.level_of.max() - self.level_of
        arcs = self.targets, self.sources, self.columns, self.costs
        return _Graph(*arcs, level_of, initial=self.final_costs, final_costs=self.initial)


class Layout:
    """The graphs of some items and, for gradients, those graphs reversed after them."""

    def __init__(self, batch: PaddedBatch, items: Array) -> None:
        graphs = [_forward(batch.graphs[i], batch.costs[i]) for i in items]
        if batch.posteriors is not None:
            graphs += [graph.reversed() for graph in graphs]
        joined = _Graph(*map(np.concatenate, zip(*graphs, strict=True)))
        self.graphs = np.zeros(len(graphs), GRAPH)
        self.graphs["states"] = [len(graph.initial) for graph in graphs]
        self.graphs["first_state"] = starts_of(self.graphs["states"])[:-1]
        self.arcs_of_graph = np.array([len(graph.costs) for graph in graphs])
        self.arcs = self._sort_arcs(joined)
        self.states = self._sort_states(joined)
        self.groups = self._group_arcs(len(items))
        self.num_cells = self._place_tables(batch, items)

    def _sort_arcs(self, joined: _Graph) -> Arcs:
        """The arcs of the graphs that are not reversed are in order already, and keep their places."""
        targets = joined.targets + self.graphs["first_state"].repeat(self.arcs_of_graph)
        starts = starts_of(np.bincount(targets, minlength=len(joined.initial)))
        order = stable_order(targets)
        arcs = joined.sources, joined.targets, joined.columns, joined.costs
        return Arcs(starts, *(each[order] for each in arcs))

    def _sort_states(self, joined: _Graph) -> States:
        first_state, states = self.graphs["first_state"], self.graphs["states"]
        first_levels = starts_of(np.maximum.reduceat(joined.level_of, first_state) + 1)
        self.graphs["first_level"], self.graphs["last_level"] = first_levels[:-1], first_levels[1:]
        level_of = joined.level_of + first_levels[:-1].repeat(states)
        level_states = (stable_order(level_of) - first_state.repeat(states)).astype(np.int32)
        return States(starts_of(np.bincount(level_of)), level_states, joined.initial, joined.final_costs)

    def _group_arcs(self, num_items: int) -> Groups:
        item_of = np.arange(num_items).repeat(self.arcs_of_graph[:num_items])
        reading = np.flatnonzero(self.arcs.columns[: len(item_of)] >= 0)
        keys = item_of[reading] * (int(self.arcs.columns.max(initial=0)) + 1) + self.arcs.columns[reading]
        order = stable_order(keys)
        starts, arcs = run_starts(keys[order]), reading[order]
        self.graphs["groups"] = np.bincount(item_of[arcs[starts[:-1]]], minlength=len(self.graphs))
        self.graphs["first_group"] = starts_of(self.graphs["groups"])[:-1]
        return Groups(starts, arcs)

    def _place_tables(self, batch: PaddedBatch, items: Array) -> int:
        """Say where each graph reads its frames and keeps its table. Return the cells of all the tables."""
        graphs, (_, padded_length, width) = self.graphs, batch.log_probs.shape
        forward, backward = graphs[: len(items)], graphs[len(items) :]
        forward["frames"] = np.asarray(batch.lengths)[items]
        forward["first_frame"], forward["frame_stride"] = items * padded_length * width, width
        if batch.posteriors is None:
            rows, graphs["row_mask"] = 2, 1
        else:
            backward["frames"], backward["frame_stride"] = forward["frames"], -width
            backward["first_frame"] = forward["first_frame"] + (forward["frames"] - 1) * width
            rows, graphs["row_mask"] = graphs["frames"] + 1, -1
        cells = starts_of(rows * graphs["states"])
        graphs["first_cell"] = cells[:-1]
        return int(cells[-1])


def _forward(graph: SupervisionGraph, costs: Array) -> _Graph:
    num_states = len(graph.final_cost_of)
    sources = graph.source.astype(np.int32)
    starts: Array = graph.starts.astype(np.int64)
    targets = np.arange(num_states, dtype=np.int32).repeat(starts[1:] - starts[:-1])
    epsilons = graph.column < 0
    level_of = _levels(num_states, sources[epsilons].tolist(), targets[epsilons].tolist())
    initial = np.where(np.arange(num_states) == graph.start, 0.0, np.inf)
    arcs = sources, targets, graph.column.astype(np.int32), costs[graph.own_arc].astype(np.float64)
    return _Graph(*arcs, level_of, initial, graph.final_cost_of)


def _levels(num_states: int, sources: Sequence[int], targets: Sequence[int]) -> Array:
    """Return the most epsilons in a row that lead to each state. They come in a topological order."""
    level_of = [0] * num_states
    for source, target in zip(sources, targets, strict=True):
        level_of[target] = max(level_of[target], level_of[source] + 1)
    return np.array(level_of)
