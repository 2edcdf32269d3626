"""The failures of a run, and what might mend them."""

import logging
import unicodedata
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from fstcore.cli.inputs import Inputs
from fstcore.cli.options import Options
from fstcore.decoding.decoder import Decoder
from fstcore.errors import FstError
from fstcore.operations.invert import invert

#: The JSON fields of one input. A failure has a "reason" or an "error".
Answer = dict[str, Any]

# How many failures have their causes printed, and how many are tried in other forms.
_REPORTED, _TRIED = 10, 20

log = logging.getLogger("fstcore")


class Answers(NamedTuple):
    """The results of a batch of inputs."""

    costs: list[float]  # inf for no path, and -inf for no answer
    shown: list[Any]  # each input's text, or with --json its `Answer`, or a function that makes either
    causes: dict[int, str]  # of all that have no answer, and of any with no path whose reason is known

    def fail(self, index: int, cause: str) -> None:
        """Make one input a failure with no answer."""
        shown = made(self.shown[index])
        if isinstance(shown, dict):
            shown = {
                name: [] if name == "paths" else None for name in shown if name in ("output", "cost", "paths")
            }
        self.costs[index], self.causes[index] = -np.inf, cause
        self.shown[index] = shown if isinstance(shown, dict) else ""


def made(shown: Any) -> Any:
    """Return an item of `Answers.shown`, making it if it is still a function."""
    return shown() if callable(shown) else shown


@dataclass
class Summary:
    """The counts and first failures of some consecutive inputs."""

    count: int = 0
    no_path: int = 0
    errors: int = 0
    decoded_text: bool = False
    causes: list[str] = field(default_factory=list)  # of the first failures
    failed: list[str] = field(default_factory=list)  # the first lines that had no path
    unnormalised: int | None = None  # the first line that is read as bytes, and is not in form NFC


class FailureReport:
    """Counts a run's failures, prints the first causes, and suggests remedies. `method` is for `reasons`."""

    def __init__(self, decoder: Decoder, method: str) -> None:
        self.decoder, self.total = decoder, Summary()
        self.keywords: Options = decoder.settings | {"explain": False}
        self._method, self._failures, self._tried = method, 0, 0

    def summarise(self, inputs: Inputs, answers: Answers, every_cause: bool) -> Summary:
        """Count a batch's failures. Add to `answers.causes` those that will be printed, or every one."""
        items, costs, causes = inputs.items, np.array(answers.costs), answers.causes
        failed = np.flatnonzero(~np.isfinite(costs)).tolist()
        is_text = bool(items) and isinstance(items[0], str)
        summary = Summary(len(items), int((costs == np.inf).sum()), int((costs == -np.inf).sum()))
        summary.decoded_text = any(len(items[i]) for i in np.flatnonzero(np.isfinite(costs)))
        if is_text and self.decoder.fst.text.tokens == "bytes":
            numbered = enumerate(items, inputs.first)
            unnormalised = (n for n, line in numbered if not unicodedata.is_normalized("NFC", line))
            summary.unnormalised = next(unnormalised, None)

        printed = failed[: max(0, _REPORTED - self._failures)]
        self._failures += len(failed)
        if unknown := [i for i in (failed if every_cause else printed) if i not in causes]:
            reasons = self.decoder.reasons([items[i] for i in unknown], self._method)
            # Under a beam, an n-best search can lose an input that Viterbi keeps.
            dropped = f"no path{self.decoder.explainer.pruning_hint(certain=False)}"
            causes.update((i, reason or dropped) for i, reason in zip(unknown, reasons, strict=True))
        for i in islice((i for i in failed if is_text and items[i] and costs[i] > 0), _TRIED - self._tried):
            self._tried += 1
            summary.failed.append(items[i])
            if i in causes:
                causes[i] += self._other_form(items[i])
        summary.causes = [f"line {inputs.first + i}: {causes[i]}" for i in printed]
        return summary

    def add(self, summary: Summary) -> None:
        total = self.total
        if summary.unnormalised is not None and total.unnormalised is None:
            total.unnormalised = summary.unnormalised
            line = summary.unnormalised
            log.warning(f"line {line} is not in Unicode form NFC, and its bytes are read as they are")
        for cause in summary.causes[: max(0, _REPORTED - total.no_path - total.errors)]:
            log.warning(cause)
        total.count += summary.count
        total.no_path += summary.no_path
        total.errors += summary.errors
        total.decoded_text = total.decoded_text or summary.decoded_text
        total.failed = (total.failed + summary.failed)[:_TRIED]

    def sum_up(self) -> None:
        for failures, what in (self.total.no_path, "no path"), (self.total.errors, "no answer"):
            if failures:
                is_cut = self.total.errors + self.total.no_path > _REPORTED
                more = "; --json gives every cause" if is_cut else ""
                log.warning(f"{failures} of {self.total.count} inputs had {what}{more}")
        fst = self.decoder.fst
        is_bigram = fst.channel is not None and fst.isymbols is not None and fst.isymbols == fst.osymbols
        was_built = fst.text.tokens == "text" or is_bigram
        if self.total.failed and was_built and fst.text.unknown is None and not fst.num_epsilons:
            log.warning("the model reads only words and pairs that it has seen; build it with --smoothing")
        if self.total.failed and not self.total.decoded_text and (remedy := self._other_reading()):
            log.warning(f"nothing decoded, but {remedy}")

    def _other_reading(self) -> str | None:
        """Return the flag with which some of the failed lines would decode, if there is one."""
        fst, reader = self.decoder.fst, self.decoder.encoder.input_side.reader
        numeric = all(word.isdecimal() for line in self.total.failed for word in line.split())
        if reader.isymbols is not None or fst.text.tokens in ("bytes", "chars") or numeric:
            has_table = reader.isymbols is not None
            kinds = ("words", "text", "chars", "bytes") if has_table else ("bytes", "chars", "words")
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
    return None in decoder.reasons(lines)
