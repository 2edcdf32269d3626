"""Symbol tables: the names of labels."""

import operator
import re
import unicodedata
from collections import ChainMap
from collections.abc import ItemsView, Iterable, Iterator, Mapping, ValuesView
from functools import cached_property
from typing import NamedTuple

from fstcore.errors import FstError, quoted
from fstcore.limits import MAX_LABEL

EPSILON = "<eps>"
# Both match a symbol that the input table lacks. The first also writes that symbol.
IDENTITY, UNKNOWN = "@_IDENTITY_SYMBOL_@", "@_UNKNOWN_SYMBOL_@"
_FLAG = re.compile(r"@([PNRDCU])\.([^.@]+)(?:\.([^@]*))?@")


class Flag(NamedTuple):
    """A flag diacritic, such as @U.CASE.NOM@."""

    operator: str
    feature: str
    value: str | None


class SymbolTable(Mapping[str, int]):
    """An immutable map from symbol to label. Label 0 is epsilon, whatever its name.

    As in OpenFst, a repeated symbol keeps its first label, and two symbols may share a label.

    A table from a Carmel file has `bare`, the symbols that are named just as the file spells them. The others
    stood in quotes, and are found with or without them. One keeps its quotes if a bare symbol has its name.
    """

    bare: frozenset[str] | None = None

    def __init__(
        self, labels: Mapping[str, int] | Iterable[tuple[str, int]], bare: Iterable[str] | None = None
    ) -> None:
        self.bare = None if bare is None else frozenset(bare)
        self._labels: dict[str, int] = {}
        for symbol, label in labels.items() if isinstance(labels, Mapping) else labels:
            if not isinstance(symbol, str):
                raise FstError(f"a symbol table maps strings to labels, and {symbol!r} is not a string")
            if not 0 <= operator.index(label) <= MAX_LABEL:
                raise FstError(f"symbol {quoted(symbol)} has label {label}; labels run from 0 to {MAX_LABEL}")
            self._labels.setdefault(symbol, int(label))

    @classmethod
    def from_symbols(cls, symbols: Iterable[str]) -> "SymbolTable":
        """Number distinct symbols from 1 in order of first mention, with "<eps>" as 0."""
        return cls((symbol, label) for label, symbol in enumerate(dict.fromkeys([EPSILON, *symbols])))

    def __getitem__(self, symbol: str) -> int:
        return self._labels[symbol]

    def __iter__(self) -> Iterator[str]:
        return iter(self._labels)

    def items(self) -> ItemsView[str, int]:
        return self._labels.items()

    def values(self) -> ValuesView[int]:
        return self._labels.values()

    def __len__(self) -> int:
        return len(self._labels)

    def __repr__(self) -> str:
        return f"<SymbolTable of {len(self)} symbols>"

    @cached_property
    def _names(self) -> dict[int, str]:
        return {label: symbol for symbol, label in reversed(self._labels.items())}

    @cached_property
    def _normalised(self) -> dict[str, int]:
        return {unicodedata.normalize("NFC", s): label for s, label in reversed(list(self.items()))}

    @cached_property
    def flags(self) -> dict[int, Flag]:
        """The flag diacritics, by label."""
        found = ((label, _FLAG.fullmatch(name)) for name, label in self._labels.items() if name[:1] == "@")
        flags = ((label, match) for label, match in found if match and label)
        return {label: Flag(match[1], match[2], match[3] or None) for label, match in flags}

    @cached_property
    def ordinary(self) -> dict[str, int]:
        """The symbols that stand for themselves: all but epsilon, flags and identity symbols."""
        special = {0, *self.flags, self.get(IDENTITY), self.get(UNKNOWN)}
        return {name: label for name, label in self.items() if label not in special}

    def name(self, label: int) -> str:
        """Return the first symbol of a label, or its number if it has none."""
        name = self._names.get(label)
        return str(label) if name is None else name

    def names(self, labels: list[int]) -> list[str]:
        try:
            return list(map(self._names.__getitem__, labels))
        except KeyError:
            return list(map(self.name, labels))

    def find(self, symbol: str) -> int:
        """Return the label of a symbol in any Unicode form, or -1."""
        label = self._labels.get(symbol)
        if label is not None:
            return label
        symbol = unicodedata.normalize("NFC", symbol)
        label = self._normalised.get(symbol, -1)
        return self._spelled.get(folded(symbol), -1) if label < 0 and self.bare is not None else label

    def extended(self, symbols: Iterable[str]) -> "SymbolTable":
        """Return the table with new labels for those of these symbols that it lacks."""
        new = (symbol for symbol in dict.fromkeys(symbols) if symbol not in self._labels)
        numbered = [(symbol, label) for label, symbol in enumerate(new, self.highest + 1)]
        return SymbolTable([*self.items(), *numbered], self.bare) if numbered else self

    @cached_property
    def highest(self) -> int:
        return max(self.values(), default=0)

    def overlaid(self, labels: dict[str, int]) -> "SymbolTable":
        """Return the table with some new symbols, whose labels are higher. It shares this one's memory."""
        if not labels:
            return self
        other = SymbolTable({}, self.bare)
        names = {label: symbol for symbol, label in labels.items()}
        vars(other).update(_labels=ChainMap(labels, self._labels), _names=ChainMap(names, self._names))
        return other

    def spelling(self, symbol: str) -> str:
        """Return a symbol as a Carmel file has it."""
        return symbol if symbol in (self.bare or ()) else in_quotes(symbol)

    @cached_property
    def _spelled(self) -> dict[str, int]:
        return {folded(unicodedata.normalize("NFC", self.spelling(s))): label for s, label in self.items()}


NO_SYMBOLS = SymbolTable({})


def in_quotes(symbol: str) -> str:
    return '"' + symbol.replace("\\", "\\\\").replace('"', '\\"') + '"'


def folded(spelling: str) -> str:
    """Return a Carmel name in one case if it stands between stars, where Carmel ignores case."""
    return spelling.lower() if len(spelling) > 1 and spelling[0] == spelling[-1] == "*" else spelling
