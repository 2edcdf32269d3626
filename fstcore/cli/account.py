"""The failures of a run, and what might mend them."""

import logging
import unicodedata
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fstcore.cli.inputs import Inputs
from fstcore.cli.options import Options
from fstcore.decoding.decoder import Decoder
from fstcore.errors import FstError, despite_cycles
from fstcore.operations.invert import invert

#: The JSON fields of one input. A failure has a "reason" or an "error".
Answer = dict[str, Any]

_REPORTED = 10
_TRIED = 20

log = logging.getLogger("fstcore")


@dataclass
class Tally:
    """What some consecutive inputs came to."""

    count: int = 0
    no_path: int = 0
    errors: int = 0
    decoded_text: bool = False
    causes: list[str] = field(default_factory=list)  # of the first failures
    failed: list[str] = field(default_factory=list)  # the first lines that had no path
    unnormalised: int | None = None  # the first line that is read as bytes, and is not in form NFC


class Account:
    def __init__(self, decoder: Decoder, keywords: Options) -> None:
        self.decoder, self.keywords, self.total, self._tried = decoder, keywords, Tally(), 0

    def tally(self, inputs: Inputs, answers: list[Answer]) -> Tally:
        """Count some answers, adding to their reasons what can be said of the lines themselves."""
        tally, is_text = Tally(len(answers)), bool(answers) and isinstance(inputs.items[0], str)
        numbered = list(enumerate(inputs.items, inputs.first))
        if is_text and self.decoder.fst.text.tokens == "bytes":
            tally.unnormalised = next(
                (n for n, line in numbered if not unicodedata.is_normalized("NFC", line)), None
            )
        for (number, item), answer in zip(numbered, answers, strict=True):
            if answer["cost"] is not None:
                tally.decoded_text = tally.decoded_text or len(item) > 0
                continue
            tally.errors += "error" in answer
            tally.no_path += "reason" in answer
            if "reason" in answer and is_text and item and self._tried < _TRIED:
                self._tried += 1
                tally.failed.append(item)
                answer["reason"] += self._other_form(item)
            if len(tally.causes) < _REPORTED:
                tally.causes.append(f"line {number}: {answer.get('error') or answer['reason']}")
        return tally

    def add(self, tally: Tally) -> None:
        total = self.total
        if tally.unnormalised is not None and total.unnormalised is None:
            total.unnormalised = tally.unnormalised
            log.warning(
                f"line {tally.unnormalised} is not in Unicode form NFC, and its bytes are read as they are"
            )
        for cause in tally.causes[: max(0, _REPORTED - total.no_path - total.errors)]:
            log.warning(cause)
        total.count += tally.count
        total.no_path += tally.no_path
        total.errors += tally.errors
        total.decoded_text = total.decoded_text or tally.decoded_text
        total.failed = (total.failed + tally.failed)[:_TRIED]

    def sum_up(self) -> None:
        for failures, what in (self.total.no_path, "no path"), (self.total.errors, "no answer"):
            if failures:
                more = (
                    "; --json gives every cause" if self.total.errors + self.total.no_path > _REPORTED else ""
                )
                log.warning(f"{failures} of {self.total.count} inputs had {what}{more}")
        fst = self.decoder.fst
        was_built = fst.text.tokens == "text" or (
            fst.channel is not None and fst.isymbols is not None and fst.isymbols == fst.osymbols
        )
        if self.total.failed and was_built and fst.text.unknown is None and not fst.num_epsilons:
            log.warning("the model reads only words and pairs that it has seen; build it with --smoothing")
        if self.total.failed and not self.total.decoded_text and (remedy := self._other_reading()):
            log.warning(f"nothing decoded, but {remedy}")

    def _other_reading(self) -> str | None:
        fst, reader = self.decoder.fst, self.decoder.encoder.input_side.reader
        numeric = all(word.isdecimal() for line in self.total.failed for word in line.split())
        if reader.isymbols is not None or fst.text.tokens in ("bytes", "chars") or numeric:
            kinds = (
                ("bytes", "chars", "words")
                if reader.isymbols is None
                else ("words", "text", "chars", "bytes")
            )
            kind = next(filter(self._would_decode, kinds), None)
            if kind is None and fst.text.tokens == "chars" and self._would_decode_inverted():
                return "some lines would with --invert, which is how flookup reads a machine"
            return kind and f"some lines would with --tokens {kind}"
        # Words are numbered from 1 without gaps, and pynini numbers its own symbols from 0xF0000.
        labels = reader.labels[(reader.labels > 0) & (reader.labels < 0xF0000)]
        highest = int(labels.max(initial=0))
        table = "the model's labels are numbers; name them with --isymbols"
        if highest < 256 and self._would_decode("bytes"):
            return table if len(labels) == highest < 255 else "some lines would with --tokens bytes"
        if highest > 2 * len(labels) and self._would_decode("chars"):
            return f"{table}, or if they are code points give --tokens chars"
        return table

    def _would_decode(self, tokens: str) -> bool:
        with suppress(FstError):
            if tokens != self.decoder.fst.text.tokens:
                other: Options = {"tokens": tokens}
                return _any_path(Decoder(self.decoder.fst, **self.keywords | other), self.total.failed)
        return False

    def _would_decode_inverted(self) -> bool:
        with suppress(FstError):
            return _any_path(Decoder(invert(self.decoder.fst), **self.keywords), self.total.failed)
        return False

    def _other_form(self, line: str) -> str:
        for form in ("NFC", "NFD"):
            other = unicodedata.normalize(form, line)
            if other != line and _any_path(self.decoder, [other]):
                return f"; the model wants its accents in Unicode form {form}"
        return ""


def _any_path(decoder: Decoder, lines: list[str]) -> bool:
    if "viterbi" in decoder.backend.supports:
        return any(path.cost < np.inf for path in despite_cycles(decoder.viterbi, lines))
    return None in decoder.reasons(lines)
