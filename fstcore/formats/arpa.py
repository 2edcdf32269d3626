"""ARPA language models, as acceptors with a state for each history and a failure arc to its back-off."""

import io
import math
import re
from array import array
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, find
from fstcore.errors import FormatError, quoted
from fstcore.fst import Fst
from fstcore.rules import TextRules
from fstcore.symbols import EPSILON, SymbolTable

_DATA = re.compile(rb"^[ \t]*\\data\\[ \t]*$", re.MULTILINE)
_COUNT = re.compile(rb"\s*ngram\s+([0-9]{1,3})\s*=\s*([0-9]{1,12})\s*")
_BEGIN, _END, _UNKNOWNS = "<s>", "</s>", ("<unk>", "<UNK>")
_UNLISTED_UNKNOWN = 100 * math.log(10)  # the cost that KenLM gives <unk> in a model without it


class NGrams(NamedTuple):
    """The n-grams of one order."""

    words: Array  # n-grams x order
    cost: Array
    backoff: Array


def looks_like_arpa(text: bytes) -> bool:
    return b"\\data\\" in text[: 1 << 20] and _DATA.search(text[: 1 << 20]) is not None


def read_arpa(text: bytes, path: object, symbols: SymbolTable | None, failure: bool) -> Fst:
    """Read a model, with any `symbols` as its labels. Without `failure`, back-off arcs are epsilons."""
    words, orders = _Parser(text, path).sections()
    if _END not in words:
        raise FormatError(path, f"the model has no {_END}, so no sentence can end")
    unknown = next((word for word in _UNKNOWNS if word in words), None)
    if unknown is None and failure and (symbols is None or _UNKNOWNS[0] in symbols):
        unknown = _UNKNOWNS[0]
        listed, cost, backoff = orders[0]
        with_unknown = np.vstack([listed, [len(words)]])
        orders[0] = NGrams(with_unknown, np.append(cost, _UNLISTED_UNKNOWN), np.append(backoff, 0.0))
        words = [*words, unknown]
    if symbols is None:
        if EPSILON in words:
            raise FormatError(path, f"the model has the word {EPSILON}, which is reserved")
        symbols = SymbolTable.from_symbols(word for word in words if word not in (_BEGIN, _END))
    labels = np.array([0 if word in (_BEGIN, _END) else symbols.find(word) for word in words])
    if unknown is not None and labels[words.index(unknown)] < 0:
        labels[words.index(unknown)], unknown = 0, None
    if labels.min() < 0:
        raise FormatError(path, f"the word {quoted(words[labels.argmin()])} is not in the symbol table")
    begin = words.index(_BEGIN) if _BEGIN in words else None
    fst = _Histories(orders, len(words)).acceptor(labels, begin, words.index(_END))
    rules = TextRules(unknown=unknown)
    return replace(fst, isymbols=symbols, osymbols=symbols, text=rules, failure=0 if failure else None)


class _Parser:
    def __init__(self, text: bytes, path: object) -> None:
        start = next(_DATA.finditer(text)).end()
        self.path, self.number, self._stream = path, text.count(b"\n", 0, start), io.BytesIO(text)
        self._stream.seek(start)
        self._numbers: dict[bytes, int] = {}
        self._heading = b""

    def sections(self) -> tuple[list[str], list[NGrams]]:
        counts: list[int] = []
        for line in self._lines():
            match = _COUNT.fullmatch(line)
            if match is None or int(match[1]) != len(counts) + 1:
                raise self._error(
                    f'expected a count such as "ngram {len(counts) + 1}=100", and not {_shown(line)}'
                )
            counts.append(int(match[2]))
        if not counts:
            raise self._error('expected a count such as "ngram 1=100"')
        orders = []
        for order, count in enumerate(counts, 1):
            self._expect(b"\\%d-grams:" % order)
            orders.append(self._ngrams(order))
            if (found := len(orders[-1].cost)) != count:
                cause = "the file is cut off: it" if not self._heading else "this section, which ends here,"
                raise self._error(f"{cause} has {found:,} {order}-grams, but the header counts {count:,}")
        self._expect(b"\\end\\")
        return [word.decode() for word in self._numbers], orders

    def _error(self, cause: str) -> FormatError:
        return FormatError(self.path, cause, self.number)

    def _expect(self, heading: bytes) -> None:
        if self._heading != heading:
            found = f"not {_shown(self._heading)}" if self._heading else "the file is cut off"
            raise self._error(f"expected {_shown(heading)}, and {found}")

    def _lines(self) -> Iterator[bytes]:
        """Yield the lines that are not blank, up to the next heading."""
        self._heading = b""
        for self.number, line in enumerate(self._stream, self.number + 1):  # noqa: B020 (it keeps the count)
            if line.lstrip().startswith(b"\\"):
                self._heading = line.strip()
                return
            if not line.isspace():
                yield line

    def _ngrams(self, order: int) -> NGrams:
        numbers, words, logs = self._numbers, array("i"), array("d")
        for line in self._lines():
            fields = line.split()
            if len(fields) - order not in (1, 2):
                cut = "" if line.endswith(b"\n") else "; the file is cut off"
                raise self._error(f"{_shown(line)} is not a log-probability and a {order}-gram{cut}")
            if order == 1:
                numbers.setdefault(fields[1], len(numbers))
            try:
                words.extend(map(numbers.__getitem__, fields[1 : order + 1]))
                weight, backoff = float(fields[0]), float(fields[-1]) if len(fields) > order + 1 else 0.0
            except KeyError as error:
                raise self._error(f"the word {_shown(error.args[0])} is not among the 1-grams") from None
            except ValueError:
                weight = backoff = math.nan
            if not (weight < 1e30 and backoff < 1e30):
                remedy = "; write numbers with a decimal point" if b"," in fields[0] else ""
                cause = f"{_shown(line)} does not have log-probabilities around a {order}-gram{remedy}"
                raise self._error(cause)
            logs.append(weight)
            logs.append(backoff)
        cost, backoff_cost = (0.0 - math.log(10) * np.array(logs).reshape(-1, 2)).T
        return NGrams(np.array(words, np.int32).reshape(-1, order), cost, backoff_cost)


def _shown(text: bytes) -> str:
    return quoted(text.strip().decode(errors="replace"))


class _Histories:
    """The tree of n-grams. Node 0 is the empty history, and a key is parent x vocabulary + word.

    An n-gram whose history is not listed gets one, at the cost that backing off gives it. Nodes of one order
    are numbered together, in order of key, so all the keys are sorted.
    """

    def __init__(self, orders: list[NGrams], size: int) -> None:
        self.size, self.keys, self.suffix = size, np.array([-1]), np.zeros(1, int)
        self.cost, self.backoff = np.zeros(1), np.zeros(1)
        prefixes = [np.zeros(len(order.cost), np.int64) for order in orders]
        for depth, order in enumerate(orders):
            keys = [prefixes[k] * size + orders[k].words[:, depth] for k in range(depth, len(orders))]
            distinct = np.unique(np.concatenate(keys))
            prefixes[depth:] = [len(self.keys) + distinct.searchsorted(each) for each in keys]
            listed = prefixes[depth][::-1] - len(self.keys)  # of a repeated n-gram, the first counts
            suffix, cost = 0 * distinct, np.zeros(len(distinct))
            if depth:
                suffix, cost = self._back_off(*np.divmod(distinct, size))
            backoff = np.zeros(len(distinct))
            cost[listed] = order.cost[::-1]
            backoff[listed] = order.backoff[::-1] if order is not orders[-1] else 0.0
            self.keys, self.suffix = np.append(self.keys, distinct), np.append(self.suffix, suffix)
            self.cost, self.backoff = np.append(self.cost, cost), np.append(self.backoff, backoff)

    def _back_off(self, parent: Array, word: Array) -> tuple[Array, Array]:
        """Return the longest proper suffix that is a node, for each new one, and the cost of reaching it."""
        suffix, cost, left = np.zeros(len(word), int), np.zeros(len(word)), np.arange(len(word))
        while len(left):
            cost[left] += self.backoff[parent]
            parent = self.suffix[parent]
            suffix[left] = found = find(self.keys, parent * self.size + word[left])
            left, parent = left[found < 0], parent[found < 0]
        return suffix, cost + self.cost[suffix]

    def acceptor(self, labels: Array, begin: int | None, end: int) -> Fst:
        """Make a state of each history that an n-gram extends. An arc into any other pays its back-off."""
        parent, word = np.divmod(self.keys, self.size)
        is_state, start = np.zeros(len(self.keys), bool), 0 if begin is None else 1 + begin
        is_state[parent[1:]] = is_state[start] = True
        state = is_state.cumsum() - 1

        def landing(nodes: Array, costs: Array) -> tuple[Array, Array]:
            while len(passing := np.flatnonzero(~is_state[nodes])):
                costs[passing] += self.backoff[nodes[passing]]
                nodes[passing] = self.suffix[nodes[passing]]
            return state[nodes], costs

        arcs, finals = 1 + np.flatnonzero(labels[word[1:]]), 1 + np.flatnonzero(word[1:] == end)
        backing = 1 + np.flatnonzero(is_state[1:])
        costs = np.append(self.cost[arcs], self.backoff[backing])
        target, cost = landing(np.append(arcs, self.suffix[backing]), costs)
        source, label = state[np.append(parent[arcs], backing)], np.append(labels[word[arcs]], 0 * backing)
        final_weights = state[parent[finals]], self.cost[finals]
        return Fst.from_arcs(source, target, label, label, cost, int(state[start]), final_weights)
