"""Decoding an input that arrives in chunks."""

import threading
from typing import TYPE_CHECKING

import numpy as np

from fstcore.arrays import reduce_runs
from fstcore.decoding.emissions import Emissions
from fstcore.decoding.encoding import Input
from fstcore.decoding.lattices import InputLattice
from fstcore.decoding.paths import NEGATIVE_CYCLE
from fstcore.decoding.results import Path
from fstcore.errors import CycleError, FstError

if TYPE_CHECKING:
    from fstcore.decoding.decoder import Decoder


class Stream:
    """One input's best path. Streams of one decoder may run on different threads."""

    def __init__(self, decoder: "Decoder") -> None:
        self._decoder, self._search, self._lock = decoder, decoder.backend.stream(), threading.Lock()
        self._steps, self._timed, self._finished = 0, False, False

    def feed(self, frames: Input) -> None:
        """Read the next frames, as `Emissions`, or the next tokens."""
        encoder = self._decoder.encoder
        item = encoder.check_one(frames, whole=False)
        if isinstance(item, InputLattice):
            raise FstError("a stream reads frames or tokens, and no lattice")
        with self._lock:
            if self._finished:
                raise FstError("this stream is finished; start another with decoder.stream()")
            (part,) = encoder.sub_batches([item], len(item) + 1)
            self._search.feed(part.steps.best, part.rows)
            self._steps, self._timed = self._steps + len(item), self._timed or isinstance(item, Emissions)

    def partial(self) -> Path:
        """Return the best path so far, wherever it ends. Later frames may change any of it."""
        with self._lock:
            return self._best(final=False)

    def finish(self) -> Path:
        """Return what one call of `viterbi` on all the frames would."""
        with self._lock:
            self._finished, path = True, self._best(final=True)
            if (
                path.cost == np.inf
                and self._decoder.allow_partial
                and (found := self._best(final=False)).partial
            ):
                return found
            return path

    def _best(self, final: bool) -> Path:
        cost, reached, arcs, paid = self._search.best(final)
        if cost == -np.inf:
            raise CycleError(NEGATIVE_CYCLE, [0], Path(cost, None, [], [], NEGATIVE_CYCLE))
        if cost == np.inf:
            reason = self._decoder.explainer.stopped(
                f"frame {reached + 1}" if reached < self._steps else None
            )
            return Path(cost, None, [], [], reason + self._decoder.pruning_hint(certain=False))
        starts = np.array([0, len(arcs)])
        return self._decoder.writer.write(
            starts, arcs, reduce_runs(np.add, paid, starts, 0.0), self._timed, not final
        )[0]
