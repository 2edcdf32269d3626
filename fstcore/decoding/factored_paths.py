"""The paths of a factored machine. A search of its factors finds moves, and no arcs."""

import math
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from fstcore.arrays import Array, Ragged, starts_of
from fstcore.backend import Batch, BestPaths, Cascade
from fstcore.decoding.paths import PathArrays, PathWriter
from fstcore.decoding.results import Path, Word
from fstcore.decoding.unseen import Written
from fstcore.decoding.words import words_from_starts
from fstcore.factored import FactoredFst
from fstcore.fst import Fst
from fstcore.indexes.leaving import find_leaving
from fstcore.inputs.encoding import Encoder, Tokens
from fstcore.ngrams.model import ANYWHERE
from fstcore.speech.graph import CtcGraph
from fstcore.symbols import NO_SYMBOLS


def path_writer(encoder: Encoder, separator: str | None, cascade: Cascade, given: Fst) -> PathWriter:
    """Return the writer for a decoder of the `given` model."""
    if isinstance(given, FactoredFst) and cascade.machines[0].attached:
        return (GraphWriter if cascade.graph else FactoredWriter)(encoder, separator, cascade, given)
    return PathWriter(encoder, separator, cascade)


class FactoredWriter(PathWriter):
    """Writes the paths of an n-gram model. `Path.arcs` are looked up in `given`, which composes it."""

    def __init__(self, encoder: Encoder, separator: str | None, cascade: Cascade, given: FactoredFst) -> None:
        super().__init__(encoder, separator, cascade)
        self.factored = self._given = given

    def model_arcs(self, arcs: Array, partial: bool) -> list[int]:
        labels = self.fst.labels[arcs].tolist()
        return plain_arcs(self._given.plain, labels, labels, partial)


class GraphWriter(FactoredWriter):
    """Writes the paths of a speech graph."""

    @property
    def _graph(self) -> CtcGraph:
        return self.fst.attached

    def best_paths(self, best: BestPaths, batch: Batch, timed: bool) -> list[Path]:
        found = np.flatnonzero(np.isfinite(best.costs)).tolist()
        # The shifts are added from the start, as a stream adds them.
        shifts = [np.append(0.0, batch.sets.shift[batch.rows_of(i)]).cumsum()[-1] for i in found]
        moves = list(compress(best.arcs, np.isfinite(best.costs)))
        flat = np.concatenate([np.zeros(0, np.int64), *moves])
        return self.write(starts_of(list(map(len, moves))), flat, best.costs[found] + shifts, timed)

    def streamed(self, cost: float, arcs: Array, paid: Array, timed: bool, partial: bool) -> Path:
        costs = cost + np.append(0.0, paid).cumsum()[-1:]
        return self.write(np.array([0, len(arcs)]), arcs, costs, timed, partial)[0]

    def write(
        self, starts: Array, arcs: Array, costs: Array, timed: bool = False, partial: bool = False
    ) -> list[Path]:
        """Return the paths of some moves. `costs` are whole."""
        graph, written = self._graph, []
        for moves in Ragged(starts, arcs):
            last = graph.unfinished_word(moves) if partial or graph.ngrams.end == ANYWHERE else 0
            written.append(np.append(graph.written(moves), last) if last else graph.written(moves))
        olabels = np.concatenate([np.zeros(0, np.int64), *written])
        arrays = PathArrays(
            self, starts, arcs, starts_of(list(map(len, written))), olabels, (), timed, partial
        )
        return self.from_arrays(costs + self.encoder.input_side.stop_cost, arrays, partial)

    def timed_symbols(self, arcs: Array, names: list[str]) -> list[Word]:
        columns, begins = self._graph.frames(arcs)
        frames = np.flatnonzero(~np.isin(columns + 1, self.fst.speech.fillers))
        return words_from_starts(frames, np.flatnonzero(begins[frames]), names) or []

    def first_outputs(self, arcs: Array, tokens: Tokens | None) -> list[Written]:
        names = (self.fst.osymbols or NO_SYMBOLS).names(self._graph.written(arcs).tolist())
        return list(map(Written, names, names))

    def model_arcs(self, arcs: Array, partial: bool) -> list[int]:
        ilabels = (self._graph.frames(arcs)[0] + 1).tolist()
        return plain_arcs(self._given.plain, ilabels, self._graph.written(arcs).tolist(), partial)


def plain_arcs(fst: Fst, ilabels: Sequence[int], olabels: Sequence[int], partial: bool) -> list[int]:
    """Return the arcs of the best path that reads and writes these labels, or none if there is no such path.

    The machine's epsilons have no cycle. A `partial` path may end anywhere, and write further labels.
    """
    starts, by_source = find_leaving(fst)

    def leaving(state: int, label: int) -> list[int]:
        arcs, reading = by_source[starts[state] : starts[state + 1]], fst.arcs_reading(label)
        return arcs[(arcs >= reading.start) & (arcs < reading.stop)].tolist()

    # A token is a state and how many labels have been written. Its arcs are a linked list, from the last.
    tokens: dict[tuple[int, int], tuple[float, Any]] = {(fst.start, 0): (0.0, None)}
    best: tuple[float, Any] = math.inf, None
    for label in [*ilabels, None]:
        waiting, tokens = list(tokens.items()), {}
        while waiting:
            (state, written), (cost, arcs) = waiting.pop()
            reading = [] if label is None else leaving(state, label)
            stop = math.inf if label is not None else 0.0 if partial else fst.final_cost_of[state]
            if written >= len(olabels) and cost + stop < best[0]:
                best = cost + stop, arcs
            backs_off = fst.failure is None or not (reading or stop < math.inf)
            for arc in [*reading, *(leaving(state, 0) if backs_off else ())]:
                olabel = int(fst.olabel[arc])
                if olabel and (olabel != olabels[written] if written < len(olabels) else not partial):
                    continue
                token = int(fst.target[arc]), written + (olabel != 0)
                reached = cost + float(fst.cost[arc]), (arc, arcs)
                if arc < fst.num_epsilons:
                    waiting.append((token, reached))
                elif token not in tokens or reached[0] < tokens[token][0]:
                    tokens[token] = reached
    path, arcs = [], best[1]
    while arcs is not None:
        path.append(arcs[0])
        arcs = arcs[1]
    return path[::-1]
