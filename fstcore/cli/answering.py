"""What `decode` and `score` share: one answer for each input, streamed, and an account of the failures."""

import json
import logging
import sys
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import click
import numpy as np

from fstcore.cli.inputs import input_batches
from fstcore.cli.options import Options, running
from fstcore.decoding.decoder import Decoder
from fstcore.errors import FstError, despite_cycles
from fstcore.progress import progress_bar

#: The JSON fields of one input. A failure has a "reason" or an "error".
Answer = dict[str, Any]

_REPORTED = 10
_TRIED = 20

log = logging.getLogger("fstcore")
strict_option = click.option("--strict", is_flag=True, help="Exit with 1 if an input has no path.")


def answer_all(
    options: Options,
    algorithm: str,
    answer: Callable[[Decoder, list[Any]], list[Answer]],
    plain: Callable[[Answer], str],
) -> int:
    """Print the answer to each input, and return the exit code."""
    with running(options) as (team, decoder, keywords):
        decoder.require(algorithm)
        account = _Account(decoder, keywords)
        show = json.JSONEncoder(ensure_ascii=False).encode if options["as_json"] else plain
        with progress_bar("decoding", None, " lines", team.rank == 0 and not sys.stdout.isatty()) as advance:
            for items, names in input_batches(options, decoder, team):
                answers = answer(decoder, items)
                first = account.count + 1
                account.add(items, answers)
                if options["as_json"]:
                    labels = [{} if name is None else {"name": name} for name in names] or [{}] * len(items)
                    answers = [{"line": first + i, **labels[i], **each} for i, each in enumerate(answers)]
                if team.rank == 0:
                    sys.stdout.write("\n".join(map(show, answers)) + "\n")
                    sys.stdout.flush()
                advance(len(items))
        account.sum_up()
    return int(account.errors > 0 or (options["strict"] and account.no_path > 0))


class _Account:
    def __init__(self, decoder: Decoder, keywords: Options) -> None:
        self.decoder, self.keywords = decoder, keywords
        self.count = self.no_path = self.errors = 0
        self._failed: list[str] = []
        self._decoded_text = False
        self._watch_form = decoder.fst.text.tokens == "bytes"

    def add(self, items: list[Any], answers: list[Answer]) -> None:
        for item, answer in zip(items, answers, strict=True):
            self.count += 1
            if self._watch_form and isinstance(item, str) and not unicodedata.is_normalized("NFC", item):
                self._watch_form = False
                log.warning(
                    f"line {self.count} is not in Unicode form NFC, and its bytes are read as they are"
                )
            if answer["cost"] is not None:
                self._decoded_text = self._decoded_text or len(item) > 0
                continue
            if "error" in answer:
                self.errors += 1
            else:
                self.no_path += 1
                if isinstance(item, str) and item and len(self._failed) < _TRIED:
                    self._failed.append(item)
                    answer["reason"] += self._other_form(item)
            if self.errors + self.no_path <= _REPORTED:
                log.warning(f"line {self.count}: {answer.get('error') or answer['reason']}")

    def sum_up(self) -> None:
        for failures, what in (self.no_path, "no path"), (self.errors, "no answer"):
            if failures:
                more = "; --json gives every cause" if self.errors + self.no_path > _REPORTED else ""
                log.warning(f"{failures} of {self.count} inputs had {what}{more}")
        fst = self.decoder.fst
        was_built = fst.text.tokens == "text" or (fst.channel is not None and fst.isymbols == fst.osymbols)
        if self._failed and was_built and fst.text.unknown is None and not fst.num_epsilons:
            log.warning("the model reads only words and pairs that it has seen; build it with --smoothing")
        if self._failed and not self._decoded_text and (remedy := self._other_reading()):
            log.warning(f"nothing decoded, but {remedy}")

    def _other_reading(self) -> str | None:
        fst, reader = self.decoder.fst, self.decoder.encoder.input_side.reader
        numeric = all(word.isdecimal() for line in self._failed for word in line.split())
        if reader.isymbols is not None or fst.text.tokens in ("bytes", "chars") or numeric:
            kinds = (
                ("bytes", "chars", "words")
                if reader.isymbols is None
                else ("words", "text", "chars", "bytes")
            )
            kind = next(filter(self._would_decode, kinds), None)
            return kind and f"some lines would with --tokens {kind}"
        # Words are numbered from 1 without gaps, and pynini numbers its own symbols from 0xF0000.
        labels = reader.labels[(reader.labels > 0) & (reader.labels < 0xF0000)]
        highest, table = (
            int(labels.max(initial=0)),
            "the model's labels are numbers; name them with --isymbols",
        )
        if highest < 256 and self._would_decode("bytes"):
            return table if len(labels) == highest < 255 else "some lines would with --tokens bytes"
        if highest > 2 * len(labels) and self._would_decode("chars"):
            return f"{table}, or if they are code points give --tokens chars"
        return table

    def _would_decode(self, tokens: str) -> bool:
        with suppress(FstError):
            if tokens != self.decoder.fst.text.tokens:
                return _any_path(Decoder(self.decoder.fst, tokens=tokens, **self.keywords), self._failed)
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
