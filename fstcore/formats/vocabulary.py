"""The small files of a speech model: its tokens, a lexicon, and words to boost."""

import json
import math
import re
from collections.abc import Iterator

from fstcore.errors import FormatError, quoted
from fstcore.formats.fields import parse_weight
from fstcore.formats.files import FilePath, as_utf8, read_bytes

BLANKS = ("<blk>", "<blank>", "<pad>", "[PAD]", "<b>", "<ctc_blank>")
BOUNDARY, WORD_START = "|", "\u2581"

#: A word, its tokens, and the cost of spelling it so.
Pronunciation = tuple[str, list[str], float]


def _text(path: FilePath, encoding: str | None) -> str:
    return as_utf8(read_bytes(path), path, encoding).decode()


def _rows(text: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(text.split("\n"), 1):
        if fields := re.findall(r"[^ \t]+", line):
            yield number, fields


def read_tokens(path: FilePath, encoding: str | None = None) -> dict[str, int]:
    """Return the column of each token, from a vocab.json, or from lines of a token with or without its id."""
    text = _text(path, encoding)
    if re.match(r'\s*(\{\s*"|\[\s*")', text):
        return _from_json(text, path)
    rows = list(_rows(text))
    if all(len(fields) == 1 for _, fields in rows):
        rows = [(number, [*fields, str(column)]) for column, (number, fields) in enumerate(rows)]
    tokens: dict[str, int] = {}
    for number, fields in rows:
        token, column = fields if len(fields) == 2 else (" ", fields[0]) if len(fields) == 1 else ("", "")
        if not (column.isascii() and column.isdigit()):
            raise FormatError(path, f"{quoted(' '.join(fields))} is not a token followed by its id", number)
        if tokens.setdefault(token, int(column)) != int(column):
            raise FormatError(path, f"the token {quoted(token)} has two ids", number)
    return tokens


def _from_json(text: str, path: FilePath) -> dict[str, int]:
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise FormatError(path, f"this is not JSON: {error.msg}", error.lineno) from None
    if isinstance(content, list):
        content = {str(token): column for column, token in enumerate(content)}
    if len(content) == 1 and isinstance(inner := next(iter(content.values())), dict):  # one language's
        content = inner
    if bad := [token for token, column in content.items() if type(column) is not int or column < 0]:
        raise FormatError(path, f"the id of {quoted(bad[0])} is not a whole number of 0 or more")
    return content


def read_lexicon(path: FilePath, tokens: dict[str, int], encoding: str | None = None) -> list[Pronunciation]:
    """Read a word and its tokens from each line. Kaldi's lexiconp.txt has a probability between them."""
    rows = list(_rows(_text(path, encoding)))
    seconds = (fields[1] if len(fields) > 2 else None for _, fields in rows)
    weighted = all(
        each is not None and each not in tokens and 0 < parse_weight(each) <= 1 for each in seconds
    )
    lexicon = []
    for number, (word, *spelling) in rows:
        if not spelling:
            raise FormatError(path, f"the word {quoted(word)} has no tokens after it", number)
        cost = 0.0 - math.log(parse_weight(spelling.pop(0))) if weighted else 0.0
        if spelling[1:] and re.fullmatch("#[0-9]+", spelling[-1]):  # Kaldi's disambiguation symbol
            spelling.pop()
        lexicon.append((word, spelling, cost))
    return lexicon


def read_boosts(path: FilePath, encoding: str | None = None) -> dict[str, float]:
    bonuses = {}
    for number, fields in _rows(_text(path, encoding)):
        if len(fields) != 2 or not math.isfinite(parse_weight(fields[1])):
            remedy = "; write it with a decimal point" if re.fullmatch(r"-?\d+,\d+", fields[-1]) else ""
            cause = f"{quoted(' '.join(fields))} is not one word and its bonus{remedy}"
            raise FormatError(path, cause, number)
        bonuses[fields[0]] = parse_weight(fields[1])
    return bonuses
