"""The search for machines where few states are alive. It also settles what a sweep cannot."""

import time
from itertools import pairwise
from typing import Any

import numpy as np

from fstcore.arrays import Array, frozen, starts_of
from fstcore.backend import Batch, BestPaths, Column, CountSums, Epsilons, LabelSets, Totals
from fstcore.fst import Fst
from fstcore_cpu.frontier.index import Cycles, Index, build_cycles, build_index
from fstcore_cpu.frontier.kernels import Job, Pruning, search
from fstcore_cpu.frontier.lattice import EDGE, NODE, TALLY, Lattice
from fstcore_cpu.steps import Sets
from fstcore_cpu.workers import Worker, Workers

_FIRST_ROOM = 1 << 16
_NO_POSITIONS = np.zeros(0, np.int64)


class Frontier:
    """With `complete` false no index of the reading arcs is built, and each step scans its labels' arcs."""

    def __init__(
        self, fst: Fst, epsilons: Epsilons, workers: Workers, complete: bool, pruning: Pruning | None = None
    ) -> None:
        self.fst, self.epsilons, self.workers = fst, epsilons, workers
        self._complete, self._pruning = complete, pruning
        self._indexes: dict[bool, Index] = {}
        self._cycles: dict[tuple[bool, bool], Cycles] = {}
        # The nanoseconds of a step in the last call, which only decide whether threads are worth starting.
        self._step_work = 500 + fst.num_arcs // 100

    def viterbi(self, batch: Batch) -> BestPaths:
        paths = BestPaths.blank(len(batch))
        self._run(batch, Totals(paths.costs, paths.reached), paths=paths.arcs)
        return paths

    def forward(self, batch: Batch) -> Totals:
        return self._run(batch, Totals.blank(len(batch)))

    def backward(self, batch: Batch) -> Array:
        return self._run(batch.reversed(), Totals.blank(len(batch)), backward=True).costs

    def counts(self, batch: Batch, sums: CountSums) -> Array:
        return self._run(batch, Totals.blank(len(batch)), sums=sums).costs

    def columns(self, sets: LabelSets, rows: Array, kind: str) -> list[Column]:
        batch, columns = Batch(frozen([0, len(rows)], np.int64), frozen(rows), sets), list[Column]()
        if kind == "backward":
            self._run(batch.reversed(), Totals.blank(1), backward=True, columns=columns)
            return columns[::-1]
        self._run(batch, Totals.blank(1), paths=[rows] if kind == "best" else None, columns=columns)
        return columns

    def _run(
        self,
        batch: Batch,
        totals: Totals,
        backward: bool = False,
        paths: list[Array] | None = None,
        sums: CountSums | None = None,
        columns: list[Column] | None = None,
    ) -> Totals:
        """Search for best paths if there is a list for them, and otherwise for totals."""
        best = None if paths is None else True
        index, cycles, sets = (
            self._index(backward),
            self._cycles_for(bool(best), backward),
            Sets.of(batch.sets),
        )
        look_ahead, sizes = columns is None or bool(best), np.zeros(len(batch), np.int64)
        positions = _NO_POSITIONS if columns is None else np.zeros(len(batch.rows) + 1, np.int64)
        spent: list[int] = []

        def run(worker: Worker, span: tuple[int, int]) -> None:
            first, last = span
            while first < last and not worker.stop[0]:
                lattice = self._lattice(worker, sums is not None)._replace(positions=positions)
                arcs = worker.array("path arcs", len(lattice.nodes), np.int32)
                job = Job(batch.starts, batch.rows, look_ahead, *totals, sizes, arcs, worker.stop)
                counts: Any = worker.sums
                if counts is not None:
                    counts = (
                        counts.arcs,
                        counts.finals,
                        counts.entries,
                        worker.array("beta", len(arcs), float),
                    )
                began = time.perf_counter_ns()
                done = search(index, cycles, sets, job, lattice, first, last, self._pruning, best, counts)
                spent.append(time.perf_counter_ns() - began)
                if paths is not None:
                    cuts = starts_of(sizes[first:done]).tolist()
                    written = arcs[: cuts[-1]].astype(np.int64)
                    paths[first:done] = [written[low:high] for low, high in pairwise(cuts)]
                if done == first:
                    _make_room(worker, lattice, sums is not None)
                elif columns is not None:
                    for low, high in pairwise([*positions.tolist(), lattice.tally["count"][0]]):
                        order = low + lattice.nodes["state"][low:high].argsort()
                        nodes = lattice.nodes[order]
                        columns.append(Column(nodes["state"].astype(np.int64), nodes["cost"].copy()))
                first = done

        work = (batch.lengths + 1) * self._step_work
        self.workers.run(run, self.workers.spans(work), work.sum(), sums)
        self._step_work = max(100, min(sum(spent) // (len(batch.rows) + len(batch)), 2 * self._step_work))
        return totals

    def _index(self, backward: bool) -> Index:
        if backward not in self._indexes:
            self._indexes[backward] = build_index(self.fst, self.epsilons, backward, self._complete)
        return self._indexes[backward]

    def _cycles_for(self, best: bool, backward: bool) -> Cycles | None:
        if self.epsilons.num_cycles and (best, backward) not in self._cycles:
            self._cycles[best, backward] = build_cycles(self.epsilons, best, backward)
        return self._cycles.get((best, backward))

    def _lattice(self, worker: Worker, with_edges: bool) -> Lattice:
        states, kept = self.fst.num_states, worker.kept
        nodes = kept.setdefault("nodes", 2 * states + _FIRST_ROOM)
        edges = kept.setdefault("edges", _FIRST_ROOM) if with_edges else 0
        lattice: Lattice | None = kept.get("lattice")
        if lattice is None or (len(lattice.nodes), len(lattice.edges)) != (nodes, edges):
            lattice = kept["lattice"] = Lattice(
                worker.array("nodes", nodes, NODE),
                worker.array("node of", states, np.int64),
                worker.array("heap", states + 2, np.int64),
                worker.array("queue", states, np.uint32),
                worker.array("queued", states, bool),
                worker.array("costs", states, np.float64),
                worker.array("entry of", len(self.fst.labels), np.int64),
                worker.array("edges", edges, EDGE),
                _NO_POSITIONS,
                worker.array("tally", 1, TALLY),
            )
        return lattice


def _make_room(worker: Worker, lattice: Lattice, with_edges: bool) -> None:
    """Enlarge what one input did not fit in. Pages that are never written cost nothing."""
    tally = lattice.tally[0]
    if with_edges and tally["edges"] > len(lattice.edges):
        worker.kept["edges"] = 2 * int(tally["edges"])
    if tally["count"] + len(lattice.node_of) > len(lattice.nodes):
        worker.kept["nodes"] *= 4
