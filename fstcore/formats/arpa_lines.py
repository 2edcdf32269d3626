"""The compiled part of reading an ARPA file: lines of n-grams to arrays. Importing this loads Numba.

As in KenLM, only a space, a tab or a carriage return parts the fields of a line.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.hints import prefetch
from fstcore.jit import Record, inline, kernel, signed

#: Why `parse_ngrams` stopped: no text or room is left, a heading follows, or the next line has a fault.
MORE, HEADING, WRONG_LENGTH, UNKNOWN_WORD, BAD_NUMBER = range(5)

_LINE_FEED, _BACKSLASH, _POINT, _PLUS, _MINUS, _ZERO, _E = b"\n\\.+-0e"
_INFINITY = tuple(b"infinity")
_LOWER_CASE = 32
_POWERS_OF_TEN = tuple(10.0**exponent for exponent in range(23))
#: A word in some text. `key` is its bytes as a number in base 257, modulo 2 ** 64.
_WORD = np.dtype([("key", "u8"), ("start", "i8"), ("size", "u4"), ("word", "u4")])
# If two words of one size and key agree before their last so many bytes, they agree in those too.
_EXACT_BYTES = 7
_LARGEST = 1e30
_LN_10 = math.log(10)


class WordTable(NamedTuple):
    """A hash table of words, which stand in `text` with a line feed after each."""

    buckets: Array  # an empty one has the size 0
    text: Array
    fields: Array  # scratch: the words of one line


class Rows(NamedTuple):
    """Room for the n-grams that are parsed. A unigram gets the start and end of its word in the text."""

    words: Array
    cost: Array
    backoff: Array


def word_table(words: list[bytes], highest_order: int) -> WordTable:
    text = np.frombuffer(b"".join(word + b"\n" for word in words), np.uint8)
    table = WordTable(np.zeros(2 << len(words).bit_length(), _WORD), text, np.zeros(highest_order, _WORD))
    _fill(table)
    return table


@inline
def _is_space(byte: int) -> bool:
    return byte == 32 or byte == 9 or byte == 13


@inline
def _ends_field(byte: int) -> bool:
    return byte <= 32 and (byte == _LINE_FEED or _is_space(byte))


@inline
def _skip_spaces(text: Array, at: int) -> int:
    while _is_space(text[np.uint64(at)]):
        at += 1
    return at


@inline
def _read_field(text: Array, at: int, field: Record, table: WordTable) -> int:
    """Note a field's place and key, start fetching its bucket, and return its end."""
    field.start, key = at, np.uint64(0)
    while not _ends_field(text[np.uint64(at)]):
        key = key * np.uint64(257) + np.uint64(text[np.uint64(at)])
        at += 1
    field.key, field.size = key, at - field.start
    prefetch(table.buckets, _home(table, key))
    return at


@inline
def _home(table: WordTable, key: Any) -> int:
    return signed(key * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)) & (len(table.buckets) - 1)


@kernel
def _fill(table: WordTable) -> None:
    at = word = 0
    while at < len(table.text):
        field = table.fields[0]
        at = _read_field(table.text, at, field, table) + 1
        place = _home(table, field.key)
        while table.buckets[place].size:
            place = (place + 1) & (len(table.buckets) - 1)
        bucket = table.buckets[place]
        bucket.key, bucket.start, bucket.size, bucket.word = field.key, field.start, field.size, word
        word += 1


@inline
def _find_word(table: WordTable, text: Array, field: Record) -> int:
    place = _home(table, field.key)
    while table.buckets[np.uint64(place)].size:
        bucket = table.buckets[np.uint64(place)]
        if bucket.key == field.key and bucket.size == field.size:
            differences = 0
            for k in range(signed(field.size) - _EXACT_BYTES):
                differences |= text[np.uint64(field.start + k)] ^ table.text[np.uint64(bucket.start + k)]
            if not differences:
                return signed(bucket.word)
        place = (place + 1) & (len(table.buckets) - 1)
    return -1


@inline
def _digits(text: Array, at: int, value: float) -> tuple[int, float]:
    while _ZERO <= text[np.uint64(at)] < _ZERO + 10:
        value = 10 * value + (signed(text[np.uint64(at)]) - _ZERO)
        at += 1
    return at, value


@inline
def _number(text: Array, at: int) -> tuple[int, float]:
    """Return the end of a field, and its value or NaN."""
    sign = -1.0 if text[at] == _MINUS else 1.0
    start = at + (text[at] == _MINUS or text[at] == _PLUS)
    at, value = _digits(text, start, 0.0)
    digits, exponent = at - start, 0.0
    if text[at] == _POINT:
        end, value = _digits(text, at + 1, value)
        digits, exponent, at = digits + end - at - 1, float(at + 1 - end), end
    if digits and text[at] | _LOWER_CASE == _E:
        first = at + 1 + (text[at + 1] == _MINUS or text[at + 1] == _PLUS)
        end, power = _digits(text, first, 0.0)
        exponent += -power if text[at + 1] == _MINUS else power
        digits, at = end - first, end
    if -len(_POWERS_OF_TEN) < exponent <= 0:
        value /= _POWERS_OF_TEN[int(-exponent)]
    elif value:
        value *= 10.0**exponent
    if at == start:
        while at - start < len(_INFINITY) and text[at] | _LOWER_CASE == _INFINITY[at - start]:
            at += 1
        digits, value = at - start == 3 or at - start == len(_INFINITY), np.inf
    is_number = digits > 0 and _ends_field(text[at])
    while not _ends_field(text[at]):
        at += 1
    return at, sign * value if is_number else np.nan


@kernel
def parse_ngrams(text: Array, at: int, order: int, table: WordTable, rows: Rows) -> tuple[int, int, int, int]:
    """Parse the lines from `at` on. The text ends in a line feed.

    Return why it stopped, the start of the next line, and the numbers of lines and of n-grams before that.
    """
    lines = count = 0
    while at < len(text) and count < len(rows.cost):
        line, at = at, _skip_spaces(text, at)
        if text[at] == _BACKSLASH:
            return HEADING, line, lines, count
        if text[at] != _LINE_FEED:
            (at, weight), backoff = _number(text, at), 0.0
            for k in range(order):
                at = _read_field(text, _skip_spaces(text, at), table.fields[k], table)
                if not table.fields[k].size:
                    return WRONG_LENGTH, line, lines, count
            if order == 1:
                rows.words[count, 0], rows.words[count, 1] = table.fields[0].start, at
            at = _skip_spaces(text, at)
            if text[at] != _LINE_FEED:
                at, backoff = _number(text, at)
                at = _skip_spaces(text, at)
            if text[at] != _LINE_FEED:
                return WRONG_LENGTH, line, lines, count
            for k in range(order if order > 1 else 0):
                word = _find_word(table, text, table.fields[k])
                if word < 0:
                    return UNKNOWN_WORD, line, lines, count
                rows.words[count, k] = word
            if not (weight < _LARGEST and backoff < _LARGEST):
                return BAD_NUMBER, line, lines, count
            rows.cost[count], rows.backoff[count] = 0.0 - _LN_10 * weight, 0.0 - _LN_10 * backoff
            count += 1
        at, lines = at + 1, lines + 1
    return MORE, at, lines, count
