"""From text to labels and back."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from itertools import pairwise

import numpy as np

from fstcore.arrays import Array
from fstcore.errors import FstError, quoted
from fstcore.inputs.alphabet import FOMA_MARKS, Alphabet
from fstcore.limits import MAX_LABEL
from fstcore.symbols import SymbolTable

_SPACE_NAMES = ("<space>", "<SPACE>")
_ASCII_WORD = re.compile(r"[^ \t\r\n]+")
_KENLM_WORD = re.compile(r"[^ \t\r\n\v\f]+")
_CARMEL_WORD = re.compile(r'"(?:[^"\\]|\\.)*"(?!\S)|\*[^\s*][^*]*\*(?!\S)|\S+')
# Models record this rule by the name "text", so what it does to their words must never change.
_TEXT_TOKEN = r"\d+(?:[.,]\d+)+|{0}(?:-{0})*'?|\S"
_CUT_AT_MARKS = re.compile(_TEXT_TOKEN.format(r"\w+"))
_PERHAPS_MARK = re.compile(r"[^\0-\u02ff\w]")
_JOINERS = "\u200c\u200d"


def _is_mark(character: str) -> bool:
    return unicodedata.category(character)[0] == "M" or character in _JOINERS


@cache
def _whole_words() -> re.Pattern[str]:
    """Return a pattern for words that keeps combining marks and joiners, which Python's own leaves out."""
    marks = "".join(filter(_is_mark, map(chr, (*range(0x300, 0x1F000), *range(0xE0100, 0xE01F0)))))
    return re.compile(_TEXT_TOKEN.format(rf"\w[\w{marks}]*") + f"[{marks}]*")


def split_text(line: str, cut_at_marks: bool = False) -> list[str]:
    """Split raw prose: lower case, punctuation apart, an apostrophe kept with the word before it."""
    line = unicodedata.normalize("NFC", line.replace("\u00ad", "").replace("\u2019", "'").lower())
    has_marks = not cut_at_marks and any(map(_is_mark, _PERHAPS_MARK.findall(line)))
    return (_whole_words() if has_marks else _CUT_AT_MARKS).findall(line)


def _names_bytes(symbols: SymbolTable | None) -> bool:
    """Tell whether labels are byte values, as they are with no table or with one such as pynini's."""
    if symbols is None:
        return True
    printable = [(symbol, label) for symbol, label in symbols.items() if 32 < label < 127]
    return bool(printable) and all(symbol == chr(label) for symbol, label in printable)


class Tokenizer:
    """Splits lines into tokens and labels them. A token that the table lacks gets label -1.

    For characters, the `alphabet` is by default the whole table.
    """

    def __init__(
        self,
        symbols: SymbolTable | None,
        kind: str,
        ascii_spaces: bool = False,
        alphabet: Alphabet | None = None,
    ) -> None:
        self.symbols, self.kind, self._ascii_spaces = symbols, kind, ascii_spaces
        self.known = {} if symbols is None else dict(symbols.items())
        for name in _SPACE_NAMES:
            if kind == "chars" and name in self.known:
                self.known.setdefault(" ", self.known[name])
        longer = (symbol for symbol, label in self.known.items() if len(symbol) > 1 and label)
        self.alphabet = alphabet or Alphabet(frozenset(longer if kind == "chars" else ()))

    def split(self, line: str) -> list[str]:
        if self.kind == "words":
            return self._split_words(line)
        if self.kind == "text":
            return split_text(line, self._cuts_at_marks)
        if self.kind == "bytes":
            return [_byte_name(byte) for byte in _utf8(line)]
        if self.symbols is None:
            return list(line)
        tokens = self._longest_match(line)
        for form in () if self.alphabet.is_open else ("NFC", "NFD"):
            if not all(map(self.known.__contains__, tokens)) and not unicodedata.is_normalized(form, line):
                other = self._longest_match(unicodedata.normalize(form, line))
                if all(map(self.known.__contains__, other)):
                    return other
        return tokens

    def encode(self, line: str, tokens: list[str] | None = None) -> list[int]:
        """Return the label of each token. `tokens` is the line's `split`, if the caller has it."""
        if self.kind == "bytes":
            labels = list(_utf8(line)) if self.plain_bytes else self.label(tokens or self.split(line))
            return [label or -1 for label in labels] if "\0" in line else labels  # a NUL byte is no epsilon
        if self.kind == "chars" and self.symbols is None:
            return [ord(character) or -1 for character in line]
        return self.label(tokens or self.split(line))

    def steps(self, line: str) -> list[int]:
        """Return a line's labels without epsilons."""
        labels = self.encode(line)
        return list(filter(None, labels)) if 0 in labels else labels

    def label(self, tokens: Sequence[str]) -> list[int]:
        try:
            return list(map(self.known.__getitem__, tokens))
        except KeyError:
            return [self.known[token] if token in self.known else self._find(token) for token in tokens]

    def stand_in(self, symbol: str) -> int:
        """Return the label of the symbol that stands in for unseen tokens."""
        (label,) = self.label([symbol])
        if label <= 0:
            raise FstError(f"the unknown-word symbol {quoted(symbol)} is not an input symbol of the model")
        return label

    def _find(self, token: str) -> int:
        if self.symbols is not None:
            return -1 if self.alphabet.is_open else self.symbols.find(token)
        if self.kind in ("chars", "bytes") and len(token) == 1:
            return ord(token)
        is_number = token.isascii() and token.isdigit() and len(token) <= 10
        return int(token) if is_number and int(token) <= MAX_LABEL else -1

    @cached_property
    def plain_bytes(self) -> bool:
        return _names_bytes(self.symbols)

    @cached_property
    def _cuts_at_marks(self) -> bool:
        """Whether the table is from release 0.1, which cut words at marks. Each mark is then a symbol."""
        marks = "".join(filter(_is_mark, set("".join(self.known))))
        return bool(marks) and all(len(s) == 1 for s in filter(re.compile(f"[{marks}]").search, self.known))

    def _split_carmel(self, line: str) -> list[str]:
        """Split at spaces, except within a known symbol in quotes or between stars."""
        words = _CARMEL_WORD.findall(line)
        return [token for word in words for token in ([word] if self._find(word) >= 0 else word.split())]

    @cached_property
    def _split_words(self) -> Callable[[str], list[str]]:
        if self.symbols is not None and self.symbols.bare is not None:
            return self._split_carmel
        if self._ascii_spaces:
            return _KENLM_WORD.findall
        # A no-break or ideographic space splits words, unless the model has symbols that hold one.
        return _ASCII_WORD.findall if re.search(r"[^\S \t\r\n]", "".join(self.known)) else str.split

    @cached_property
    def _longest_match(self) -> Callable[[str], list[str]]:
        """The function that splits a line into characters, taking a longer symbol wherever one matches."""
        endings: dict[str, list[str]] = {}
        for symbol in sorted(self.alphabet.longer, key=len, reverse=True):
            endings.setdefault(symbol[0], []).append(re.escape(symbol[1:]))
        choices = [f"{re.escape(first)}(?:{'|'.join(rest)})" for first, rest in endings.items()]
        pattern = "|".join([*choices, "."])
        if self.alphabet.keeps_marks:
            marks = "".join(f"{chr(first)}-{chr(last)}" for first, last in FOMA_MARKS)
            pattern = f"(?:{pattern})[{marks}]*"
        return list if pattern == "." else re.compile(pattern, re.DOTALL).findall


class Detokenizer:
    """Writes output labels as text."""

    def __init__(
        self,
        symbols: SymbolTable | None,
        kind: str,
        separator: str | None = None,
        shown: dict[str, str] | None = None,
    ) -> None:
        """`shown` has the text of any symbols that are not printed by their names."""
        self._shown = shown or {}
        self._bytes = kind == "bytes" and _names_bytes(symbols)
        self._symbols, self._words = symbols, kind not in ("chars", "bytes")
        self.separator = (" " if self._words else "") if separator is None else separator

    def pieces(self, labels: list[int]) -> list[str]:
        if self._symbols is None:
            return list(map(str if self._words else _character, labels))
        try:
            return list(map(self._names.__getitem__, labels))
        except KeyError:
            return [self._names.get(label, str(label)) for label in labels]

    def join(self, pieces: list[str]) -> str:
        return self.separator.join(pieces)

    def spell(self, labels: list[int]) -> str:
        if not self._bytes:
            return self.separator.join(self.pieces(labels))
        return self.separator.join(b"".join(self.encoded(labels)).decode(errors="backslashreplace"))

    def spell_all(self, starts: Array, labels: Array) -> list[str]:
        """Spell each run of labels."""
        spans = pairwise(starts.tolist())
        if not self._bytes:
            try:
                pieces = self._by_label.take(labels).tolist()
            except IndexError:
                pieces = self.pieces(labels.tolist())
            join = self.separator.join
            return [join(pieces[first:last]) for first, last in spans]
        if self.separator or (len(labels) and labels.item(labels.argmax()) > 255):
            return [self.spell(labels[first:last].tolist()) for first, last in spans]
        data = labels.astype(np.uint8).tobytes()
        return [data[first:last].decode("utf-8", "backslashreplace") for first, last in spans]

    def encoded(self, labels: list[int]) -> list[bytes]:
        """Return the bytes that each label adds to a text. pynini's generated labels lie past 255."""
        if self._bytes:
            return [bytes([label]) if label < 256 else self._bracket(label) for label in labels]
        return [_utf8(piece + self.separator) for piece in self.pieces(labels)]

    @cached_property
    def _by_label(self) -> Array:
        """The text of each label, if the table has no large gaps."""
        count = 0 if self._symbols is None else max(self._names, default=0) + 1
        is_dense = count and count <= 2 * len(self._names)
        return np.array(self.pieces(list(range(count))) if is_dense else [], object)

    @cached_property
    def _names(self) -> dict[int, str]:
        assert self._symbols is not None
        names = {label: symbol for symbol, label in reversed(list(self._symbols.items()))}
        shown = {} if self._words and self.separator else dict.fromkeys(_SPACE_NAMES, " ")
        for name, text in (shown | self._shown).items():
            if names.get(self._symbols.get(name, -1)) == name:
                names[self._symbols[name]] = text
        return names

    def _bracket(self, label: int) -> bytes:
        return _utf8(f"[{label if self._symbols is None else self._symbols.name(label)}]")


def _utf8(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def _byte_name(byte: int) -> str:
    return chr(byte) if byte < 128 else f"<0x{byte:02x}>"


def _character(label: int) -> str:
    return chr(label) if label < 0xD800 or 0xE000 <= label < 0x110000 else f"[{label}]"
