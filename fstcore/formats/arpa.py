"""ARPA language models, read in one pass and a chunk at a time."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array, distinct, frozen
from fstcore.errors import FormatError, quoted
from fstcore.factored import FactoredFst
from fstcore.fst import Fst
from fstcore.limits import MAX_ARCS
from fstcore.ngrams.acceptor import Acceptors
from fstcore.ngrams.language_model import BEGIN, END, UNKNOWN_WORDS, LanguageModel
from fstcore.ngrams.model import NGramModel
from fstcore.progress import progress_bar
from fstcore.rules import SpeechRules, TextRules
from fstcore.symbols import EPSILON, SymbolTable

KENLM_MAGIC = b"mmap lm "

_DATA = re.compile(rb"^[ \t]*\\data\\[ \t\r]*$", re.MULTILINE)
_COUNT = re.compile(rb"\s*ngram\s+([0-9]{1,3})\s*=\s*([0-9]{1,12})\s*")
_FIELD = re.compile(rb"[^ \t\r\n]+")
_UNLISTED_UNKNOWN = 100 * math.log(10)  # the cost that KenLM gives <unk> in a model without it
_BATCH_WORDS = 1 << 18


class NGrams(NamedTuple):
    """Some n-grams of one order."""

    words: Array  # n-grams x order
    cost: Array
    backoff: Array


def looks_like_arpa(text: bytes) -> bool:
    return b"\\data\\" in text[: 1 << 20] and _DATA.search(text[: 1 << 20]) is not None


def read_arpa(text: bytes | Iterable[bytes], path: object, symbols: SymbolTable | None, failure: bool) -> Fst:
    """Read a model from UTF-8 text, whole or in chunks of whole lines, with any `symbols` as its labels.

    Without `failure`, it is Kaldi's G: its back-off arcs are epsilons.
    """
    parser = _Parser([text] if isinstance(text, bytes) else text, path)
    ngrams, words = parser.model(), parser.words
    unknown = next(word for word in UNKNOWN_WORDS if word in words)
    is_own_table = symbols is None
    if symbols is None:
        if EPSILON in words:
            raise FormatError(path, f"the model has the word {EPSILON}, which is reserved")
        # The sentence marks come last, so that the other labels are the same with either kind of back-off.
        marks = [word for word in (BEGIN, END) if word in words]
        symbols = SymbolTable.from_symbols([*(word for word in words if word not in marks), *marks])
    labels = np.array([symbols.find(word) for word in words], np.int32)
    for number in np.flatnonzero(labels < 0).tolist():
        if words[number] not in (BEGIN, END, unknown):
            raise FormatError(path, f"the word {quoted(words[number])} is not in the symbol table")
    rules = TextRules(unknown=unknown if labels[words.index(unknown)] > 0 else None, ascii_spaces=True)
    model = LanguageModel(ngrams, frozen(labels.clip(0)), words.index(unknown), parser.lists_unknown)
    backs_off = ngrams.num_ngrams > ngrams.num_words or ngrams.start > 0
    fst = FactoredFst.of(model, symbols, symbols, rules, SpeechRules(), failure=0 if backs_off else None)
    if not failure:
        return with_epsilon_backoff(fst, is_own_table)
    shares_labels = len(distinct(labels[labels > 0])) < np.count_nonzero(labels > 0)
    return fst.plain if shares_labels else fst


def with_epsilon_backoff(fst: FactoredFst, drops_symbols: bool = True) -> Fst:
    """Return a language model as Kaldi's G, which reads no sentence marks, and <unk> only if it is listed."""
    model, table, rules = fst.factors, fst.isymbols, fst.text
    assert isinstance(model, LanguageModel) and table is not None
    model.check_room()
    unread = [BEGIN, END] if model.lists_unknown else [BEGIN, END, UNKNOWN_WORDS[0]]
    labels = np.where(np.isin(model.labels, [table.get(word, 0) for word in unread]), 0, model.labels)
    if drops_symbols:
        table = SymbolTable((word, label) for word, label in table.items() if word not in unread)
    rules = replace(rules, unknown=None) if rules.unknown in unread else rules
    return replace(
        Acceptors(model.ngrams, labels).with_epsilons(), isymbols=table, osymbols=table, text=rules
    )


class _Parser:
    def __init__(self, chunks: Iterable[bytes], path: object) -> None:
        self.words: list[str] = []
        self.lists_unknown = True
        self._path, self._chunks = path, iter(chunks)
        self._text, self._at = b"", 0  # the current chunk, and the start of its next line
        self._number = 0  # of the last line that was read
        self._heading = b""
        self._is_cut = False  # whether the last line of the chunk lacked its line feed

    def model(self) -> NGramModel:
        from fstcore.formats.arpa_lines import word_table
        from fstcore.ngrams.builder import TrieBuilder

        counts = self._counts()
        builder = TrieBuilder(*self._unigrams(counts[0], word_table([], 1)))
        table = word_table([word.encode() for word in self._listed_words], len(counts))
        with progress_bar("reading n-grams", sum(counts[1:]), " n-grams") as advance:
            for order, count in enumerate(counts[1:], 2):
                for batch in self._section(order, count, table):
                    builder.add(*batch)
                    advance(len(batch.cost))
                builder.end_order()
        self._expect(b"\\end\\")
        for _ in self._chunks:  # gzip checks its data only at the end
            pass
        if END not in self.words:
            raise FormatError(self._path, f"the model has no {END}, so no sentence can end")
        return builder.finish(self.words.index(BEGIN) if BEGIN in self.words else None, self.words.index(END))

    @property
    def _listed_words(self) -> list[str]:
        """The file's own words, without an <unk> that was added."""
        return self.words if self.lists_unknown else self.words[:-1]

    def _counts(self) -> list[int]:
        while (line := self._line()) and not _DATA.match(line):
            pass
        counts: list[int] = []
        while (line := self._line()) and not line.lstrip().startswith(b"\\"):
            if line.isspace():
                continue
            match = _COUNT.fullmatch(line)
            if match is None or int(match[1]) != len(counts) + 1:
                example = f"ngram {len(counts) + 1}=100"
                raise self._error(f'expected a count such as "{example}", and not {_shown(line)}')
            counts.append(int(match[2]))
        if not counts:
            raise self._error('expected a count such as "ngram 1=100"')
        if sum(counts) >= MAX_ARCS:
            raise self._error(f"the header counts {sum(counts):,} n-grams, and the limit is {MAX_ARCS - 1:,}")
        self._heading = line.strip()
        return counts

    def _unigrams(self, count: int, no_words: Any) -> tuple[Array, Array]:
        """Fill `words`, and return their costs and back-off costs."""
        costs: dict[bytes, tuple[float, float]] = {}
        for spans, cost, backoff in self._section(1, count, no_words):
            for (start, end), *own in zip(spans.tolist(), cost.tolist(), backoff.tolist(), strict=True):
                costs.setdefault(self._text[start:end], (own[0], own[1]))
        self.lists_unknown = any(word.encode() in costs for word in UNKNOWN_WORDS)
        if not self.lists_unknown:
            costs[UNKNOWN_WORDS[0].encode()] = _UNLISTED_UNKNOWN, 0.0
        self.words = [word.decode() for word in costs]
        cost, backoff = np.array(list(costs.values()), np.float32).T
        return cost, backoff

    def _section(self, order: int, count: int, table: Any) -> Iterator[NGrams]:
        """Yield the n-grams of one order in batches, each of which is overwritten by the next."""
        from fstcore.formats import arpa_lines

        self._expect(b"\\%d-grams:" % order)
        size, found, stop = _BATCH_WORDS // order, 0, arpa_lines.MORE
        rows = arpa_lines.Rows(np.empty((size, max(order, 2)), np.uint32), *np.empty((2, size), np.float32))
        while stop == arpa_lines.MORE and self._has_text():
            text = np.frombuffer(self._text, np.uint8)
            stop, self._at, lines, done = arpa_lines.parse_ngrams(text, self._at, order, table, rows)
            self._number, found = self._number + lines, found + done
            yield NGrams(*(column[:done] for column in rows))
        line = self._line()
        if stop == arpa_lines.WRONG_LENGTH:
            cut = "; the file is cut off" if self._is_cut and self._at == len(self._text) else ""
            raise self._error(f"{_shown(line)} is not a log-probability and a {order}-gram{cut}")
        if stop == arpa_lines.UNKNOWN_WORD:
            known = set(self._listed_words)
            word = next(word for word in _FIELD.findall(line)[1:] if word.decode() not in known)
            raise self._error(f"the word {_shown(word)} is not among the 1-grams")
        if stop == arpa_lines.BAD_NUMBER:
            remedy = "; write numbers with a decimal point" if re.search(rb"[0-9],[0-9]", line) else ""
            raise self._error(f"{_shown(line)} does not have log-probabilities around a {order}-gram{remedy}")
        self._heading = line.strip()
        if found != count:
            cause = "this section, which ends here," if line else "the file is cut off: it"
            raise self._error(f"{cause} has {found:,} {order}-grams, but the header counts {count:,}")

    def _has_text(self) -> bool:
        """Take the next chunk if this one is done, and tell whether any line is left."""
        while self._at == len(self._text):
            if (chunk := next(self._chunks, None)) is None:
                return False
            self._is_cut = not chunk.endswith(b"\n")
            self._text, self._at = chunk + b"\n" if chunk and self._is_cut else chunk, 0
        return True

    def _line(self) -> bytes:
        """Return the next line, or nothing at the end of the file."""
        if not self._has_text():
            return b""
        start, self._at = self._at, self._text.index(b"\n", self._at) + 1
        self._number += 1
        return self._text[start : self._at]

    def _expect(self, heading: bytes) -> None:
        if self._heading != heading:
            found = f"not {_shown(self._heading)}" if self._heading else "the file is cut off"
            raise self._error(f"expected {_shown(heading)}, and {found}")

    def _error(self, cause: str) -> FormatError:
        return FormatError(self._path, cause, self._number)


def _shown(text: bytes) -> str:
    return quoted(text.strip().decode(errors="replace"))
