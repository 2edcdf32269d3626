"""Cutting AT&T text into fields, fast enough for a hundred million lines.

The scan knows nothing of what the fields mean. A field becomes a *code*: a plain integer stands for
itself, and any other text is stored once and coded as -1 - its index. Only a decimal in the fifth column
is parsed on the spot, because weights seldom repeat.
"""

import math
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fstcore.arrays import Array, frozen
from fstcore.jit import for_size
from fstcore.limits import usable_cores

_PIECE = 1 << 24
_DECIMAL = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|[-+]?inf(inity)?", re.IGNORECASE)
_HEXADECIMAL = re.compile(r"[-+]?0x[0-9a-f]+\.?[0-9a-f]*(p[-+]?[0-9]{1,3})?", re.IGNORECASE)


def parse_weight(word: str) -> float:
    """Return what C's strtod would read, or NaN."""
    if _DECIMAL.fullmatch(word):
        return float(word)
    return float.fromhex(word) if _HEXADECIMAL.fullmatch(word) else math.nan


@dataclass
class Fields:
    """A row for every line of the file, blank ones included."""

    count: Array  # of fields, up to 6
    codes: Array  # 5 x lines; in the fifth column only a negative code counts
    weight: Array  # the fifth field, where its code is not negative
    words: list[str]

    def text(self, column: int, line: int) -> str:
        code = int(self.codes[column, line])
        return self.words[-1 - code] if code < 0 else str(code if column < 4 else self.weight[line])


def split_fields(data: bytes, tabs_only: bool = False) -> Fields:
    """Split UTF-8 text with LF line ends, at runs of blanks or only at tabs."""
    cuts = [0]
    while cuts[-1] < len(data):
        cuts.append(data.find(b"\n", cuts[-1] + _PIECE) + 1 or len(data))
    text = np.frombuffer(data, np.uint8)
    sizes = [np.count_nonzero(text[a:b] == 10) + (data[b - 1] != 10) for a, b in pairwise(cuts)]
    rows = np.cumsum([0, *sizes])
    lines = int(rows[-1])
    fields = Fields(np.zeros(lines, np.int8), np.zeros((5, lines), np.int64), np.zeros(lines), [])
    scan = for_size(_scan, len(data) * 4)
    powers = frozen(10.0 ** np.arange(23))

    def scan_piece(piece: int) -> list[str]:
        size = 1 << 17 if len(data) > 1 << 16 else 1 << 10
        while True:
            table, spans = np.zeros(2 * size, np.int32), np.empty((size, 2), np.int64)
            span = (cuts[piece], cuts[piece + 1], int(rows[piece]))
            columns = fields.count, fields.codes, fields.weight
            found = scan(text, span, tabs_only, powers, table, spans, *columns)
            if found >= 0:
                return [data[first:last].decode() for first, last in spans[:found].tolist()]
            size *= 8

    with ThreadPoolExecutor(usable_cores()) as pool:
        vocabularies = list(pool.map(scan_piece, range(len(sizes))))
    index: dict[str, int] = {}
    for piece, words in enumerate(vocabularies):
        renamed = np.array([-1 - index.setdefault(word, len(index)) for word in words], np.int64)
        if piece and words:
            for codes in fields.codes[:, rows[piece] : rows[piece + 1]]:
                if (named := codes < 0).any():
                    codes[named] = renamed[-1 - codes[named]]
    fields.words = list(index)
    return fields


def _scan(
    text: Array,
    span: tuple[int, int, int],
    tabs_only: bool,
    powers: Array,
    table: Array,
    spans: Array,
    count: Array,
    codes: Array,
    weight: Array,
) -> int:
    """Fill the rows of one piece. Return the number of distinct words, or -1 if `spans` is too small."""
    at, end, line = span
    num_words = column = 0
    while at < end:
        byte = int(text[at])
        if byte == 10:
            line, column, at = line + 1, 0, at + 1
            continue
        in_label_column = tabs_only and 2 <= column <= 3
        lone_space = in_label_column and text[at - 1] == 9 and (at + 1 == end or text[at + 1] <= 10)
        if byte == 9 or (byte == 32 and not lone_space):
            at += 1
            continue
        first = last = at
        value = digits = others = key = 0
        point = -1
        while at < end:
            byte = int(text[at])
            if 48 <= byte <= 57:
                digits += 1
                if digits <= 18:
                    value = value * 10 + byte - 48
            elif byte == 9 or byte == 10 or (byte == 32 and not tabs_only):
                break
            elif byte == 46 and point < 0:
                point = digits
            elif byte != 45 or at > first:
                others += 1
            at += 1
        last = at
        while last > first + 1 and text[last - 1] == 32:
            last, others = last - 1, others - 1
        count[line] = min(column + 1, 6)
        if column == 4 and others == 0 and 0 < digits <= 18:
            magnitude = value / powers[digits - point if point >= 0 else 0]
            weight[line] = -magnitude if text[first] == 45 else magnitude
        elif column < 4 and digits == last - first and digits <= 18 and (digits == 1 or text[first] != 48):
            codes[column, line] = value
        elif column < 5:
            for k in range(first, last):
                key = ((key ^ int(text[k])) * 16777619) & 0xFFFFFFFF
            key = (key ^ (key >> 15)) & (len(table) - 1)
            while True:
                word = int(table[key]) - 1
                if word < 0:
                    if num_words == len(spans):
                        return -1
                    word, num_words = num_words, num_words + 1
                    table[key], spans[word, 0], spans[word, 1] = num_words, first, last
                    break
                k, other = first, spans[word, 0]
                if spans[word, 1] - other == last - first:
                    while k < last and text[k] == text[other + k - first]:
                        k += 1
                    if k == last:
                        break
                key = (key + 1) & (len(table) - 1)
            codes[column, line] = -1 - word
        column += 1
    return num_words
