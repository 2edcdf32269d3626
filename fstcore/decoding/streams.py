"""Decoding an input that arrives in chunks."""

import threading
from typing import TYPE_CHECKING

import numpy as np

from fstcore.decoding.paths import NEGATIVE_CYCLE, no_path
from fstcore.decoding.results import Path
from fstcore.errors import CycleError, FstError
from fstcore.inputs.encoding import LABELS, Input, Tokens
from fstcore.inputs.lattices import InputLattice

if TYPE_CHECKING:
    from fstcore.decoding.decoder import Decoder


class Stream:
    """One input's best path. Streams of one decoder may run on different threads."""

    def __init__(self, decoder: "Decoder") -> None:
        self._decoder, self._search, self._lock = decoder, decoder.backend.stream(), threading.Lock()
        self._steps, self._timed, self._finished, self._interrupted = 0, False, False, False
        self._tokens: Tokens | None = Tokens([], [])  # None once anything but tokens has been fed

    def feed(self, frames: Input) -> None:
        """Read the next frames, as `Emissions` of frames x labels, or the next tokens."""
        encoder = self._decoder.encoder
        item = encoder.check_one(frames, whole=False)
        if isinstance(item, InputLattice):
            raise FstError("a stream reads frames or tokens, and no lattice")
        (part,) = encoder.sub_batches([item], len(item) + 1)
        with self._lock:
            if self._finished or self._interrupted:
                cause = "is finished" if self._finished else "was interrupted"
                raise FstError(f"this stream {cause}; start another with decoder.stream()")
            self._interrupted = True  # until the whole chunk has been read
            self._search.feed(part.steps.best, part.rows)
            if not isinstance(item, LABELS):
                self._tokens = None
            elif self._tokens is not None:
                names, unseen = encoder.named(frames)
                self._tokens.names.extend(names)
                self._tokens.unseen.extend(self._steps + step for step in unseen)
            self._steps, self._timed = self._steps + len(item), self._timed or part.timed
            self._interrupted = False

    def partial(self) -> Path:
        """Return the best path so far, wherever it ends. Later frames may change any of it."""
        with self._lock:
            return self._best(final=False)

    def finish(self) -> Path:
        """Return what one call of `viterbi` on all the frames would."""
        with self._lock:
            self._finished, path = True, self._best(final=True)
            if path.cost == np.inf and self._decoder.allow_partial:
                return found if (found := self._best(final=False)).partial else path
            return path

    def _best(self, final: bool) -> Path:
        if self._interrupted:
            raise FstError("this stream was interrupted; start another with decoder.stream()")
        (cost, reached, arcs, paid), explainer = self._search.best(final), self._decoder.explainer
        if cost == -np.inf:
            raise CycleError(NEGATIVE_CYCLE, [0], no_path(cost))
        if cost == np.inf:
            reason = explainer.stopped(reached, self._steps, self._tokens)
            return no_path(cost, reason + explainer.pruning_hint(certain=False))
        writer = self._decoder.writer
        path = writer.streamed(cost, arcs, paid, self._timed, not final)
        has_unseen_words = self._tokens is not None and self._tokens.unseen
        return writer.copy_unknown(path, self._tokens) if has_unseen_words else path
