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
        if self._failed and not self._decoded_text:
            named = self.decoder.encoder.tokenizer.symbols is not None
            for tokens in ("words", "text", "chars", "bytes") if named else ("bytes", "chars", "words"):
                with suppress(FstError):
                    if tokens != self.decoder.fst.text.tokens and _any_path(
                        Decoder(self.decoder.fst, tokens=tokens, **self.keywords), self._failed
                    ):
                        log.warning(f"nothing decoded, but some lines would with --tokens {tokens}")
                        return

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
