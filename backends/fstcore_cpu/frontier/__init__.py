"""The search for machines where few states are alive. It also settles what a sweep cannot."""

from itertools import pairwise
from typing import Any

import numpy as np

from fstcore.arrays import Array, frozen, starts_of
from fstcore.backend import Batch, BestPaths, Column, CountSums, Epsilons, LabelSets, Totals
from fstcore.fst import Fst
from fstcore.limits import MAX_STATES
from fstcore_cpu.frontier.index import Cycles, Index, build_cycles, build_index, look_ahead_bits
from fstcore_cpu.frontier.kernels import Job, search
from fstcore_cpu.frontier.tokens import EDGE, NODE, TALLY, Tokens
from fstcore_cpu.pruning import Pruning
from fstcore_cpu.steps import Sets
from fstcore_cpu.workers import Pace, Worker, Workers

_FIRST_ROOM = 1 << 16
_NO_POSITIONS = np.zeros(0, np.int64)


class Frontier:
    """With `complete` false no index of the reading arcs is built, and each step scans its labels' arcs."""

    def __init__(
        self, fst: Fst, epsilons: Epsilons, workers: Workers, complete: bool, pruning: Pruning | None = None
    ) -> None:
        self.fst, self.epsilons, self.workers = fst, epsilons, workers
        self._complete, self.pruning = complete, pruning
        self._indexes: dict[tuple[bool, bool], Index] = {}
        self._cycles: dict[tuple[bool, bool], Cycles] = {}
        self._pace = Pace(500 + fst.num_arcs // 100)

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
        look_ahead = (columns is None or bool(best)) and self.looks_ahead(batch.sets)
        index, cycles = self.index(backward, look_ahead), self.cycles(bool(best), backward)
        sets, sizes = Sets.of(batch.sets), np.zeros(len(batch), np.int64)
        positions = _NO_POSITIONS if columns is None else np.zeros(len(batch.rows) + 1, np.int64)

        def run(worker: Worker, span: tuple[int, int]) -> None:
            first, last = span
            while first < last and not worker.stop[0]:
                tokens = self.tokens(worker, sums is not None)
                tokens = tokens if columns is None else tokens._replace(positions=positions)
                arcs = worker.array("path arcs", len(tokens.nodes), np.int32)
                job = Job(batch.starts, batch.rows, look_ahead, *totals, sizes, arcs, worker.stop)
                counts: Any = worker.sums
                if counts is not None:
                    counts = (
                        counts.arcs,
                        counts.finals,
                        counts.entries,
                        worker.array("beta", len(arcs), float),
                    )
                done = search(index, cycles, sets, job, tokens, first, last, self.pruning, best, counts)
                if paths is not None:
                    cuts = starts_of(sizes[first:done]).tolist()
                    written = arcs[: cuts[-1]].astype(np.int64)
                    paths[first:done] = [written[low:high] for low, high in pairwise(cuts)]
                if done == first:
                    _make_room(worker, tokens, sums is not None)
                elif columns is not None:
                    for low, high in pairwise([*positions.tolist(), tokens.tally["count"][0]]):
                        order = low + tokens.nodes["state"][low:high].argsort()
                        nodes = tokens.nodes[order]
                        columns.append(Column(nodes["state"].astype(np.int64), nodes["cost"].copy()))
                first = done

        self._pace.run(self.workers, run, batch, sums)
        return totals

    def looks_ahead(self, sets: LabelSets) -> bool:
        """Only a step of one label can use the bits, so frames of scores need not wait for them."""
        return self._complete and not (sets.alike and len(sets.shift) and sets.starts[1] > 1)

    def index(self, backward: bool, look_ahead: bool) -> Index:
        if (backward, look_ahead) not in self._indexes:
            if look_ahead:
                index = self.index(backward, False)
                index = index._replace(ahead=look_ahead_bits(index.states, index.arcs, index.stop_costs))
            else:
                index = build_index(self.fst, self.epsilons, backward, self._complete)
            self._indexes[backward, look_ahead] = index
        return self._indexes[backward, look_ahead]

    def cycles(self, best: bool, backward: bool) -> Cycles | None:
        if self.epsilons.num_cycles and (best, backward) not in self._cycles:
            self._cycles[best, backward] = build_cycles(self.epsilons, best, backward)
        return self._cycles.get((best, backward))

    def tokens(self, worker: Worker, with_edges: bool) -> Tokens:
        states, kept = self.fst.num_states, worker.kept
        nodes = kept.setdefault("nodes", 2 * states + _FIRST_ROOM)
        edges = kept.setdefault("edges", _FIRST_ROOM) if with_edges else 0
        tokens: Tokens | None = kept.get("tokens")
        if tokens is None or (len(tokens.nodes), len(tokens.edges)) != (nodes, edges):
            tokens = kept["tokens"] = Tokens(
                worker.array("nodes", nodes, NODE),
                worker.array("node of", states, np.int32),
                worker.array("heap", states + 2, np.int64),
                worker.array("queue", states, np.uint32),
                worker.array("queued", states, bool),
                worker.array("costs", states, np.float64),
                worker.array("entry of", len(self.fst.labels), np.int64),
                worker.array("edges", edges, EDGE),
                _NO_POSITIONS,
                worker.array("tally", 1, TALLY),
            )
        return tokens


def _make_room(worker: Worker, tokens: Tokens, with_edges: bool) -> None:
    """Enlarge what one input did not fit in. Pages that are never written cost nothing."""
    tally = tokens.tally[0]
    if with_edges and tally["edges"] > len(tokens.edges):
        worker.kept["edges"] = 2 * int(tally["edges"])
    if tally["count"] + len(tokens.node_of) > len(tokens.nodes):
        if len(tokens.nodes) >= MAX_STATES:
            raise MemoryError("the search of one input has too many states alive; narrow it with a beam")
        worker.kept["nodes"] *= 4
