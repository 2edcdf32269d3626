"""The small files of a speech model: its tokens, a lexicon, and words to boost."""

import json
import logging
import math
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from fstcore.errors import FormatError, examples, quoted
from fstcore.formats.fields import parse_weight
from fstcore.formats.files import FilePath, as_utf8, read_bytes
from fstcore.speech.spellings import Pronunciation

log = logging.getLogger("fstcore")


class Vocabulary(NamedTuple):
    columns: dict[str, int]
    scores: dict[str, float] | None = None  # the tokeniser's, if the file has them: higher is likelier


def _text(path: FilePath, encoding: str | None) -> str:
    return as_utf8(read_bytes(path), path, encoding).decode()


def _rows(text: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(text.split("\n"), 1):
        if fields := re.findall(r"[^ \t]+", line):
            yield number, fields


def read_tokens(path: FilePath, encoding: str | None = None) -> dict[str, int]:
    """Return the column of each token."""
    return read_vocabulary(path, encoding).columns


def read_vocabulary(path: FilePath, encoding: str | None = None) -> Vocabulary:
    """Read vocab.json, tokenizer.json, SentencePiece's .vocab, or lines of a token with or without its id."""
    text = _text(path, encoding)
    if re.match(r'\s*(\{\s*"|\[\s*")', text):
        return _from_json(text, path)
    rows = list(_rows(text))
    if not rows:
        raise FormatError(path, "the file lists no tokens")
    if all(len(fields) == 1 for _, fields in rows):
        return listed_vocabulary(_token_lines(text, path))
    if all(len(fields) == 2 and parse_weight(fields[1]) <= 0 for _, fields in rows) and len(rows) > 1:
        scores = {token: parse_weight(score) for _, (token, score) in rows}
        return listed_vocabulary(fields[0] for _, fields in rows)._replace(scores=scores)
    tokens: dict[str, int] = {}
    for number, fields in rows:
        token, column = fields if len(fields) == 2 else (" ", fields[0]) if len(fields) == 1 else ("", "")
        if not (column.isascii() and column.isdigit()):
            raise FormatError(path, f"{quoted(' '.join(fields))} is not a token followed by its id", number)
        if tokens.setdefault(token, int(column)) != int(column):
            raise FormatError(path, f"the token {quoted(token)} has two ids", number)
    ids = list(tokens.values())
    if ids[1:] and ids == sorted(ids, reverse=True) and ids[0] > 10 * len(ids):
        cause = "the numbers look like counts, as in fairseq's dict.txt; list each column's token on a line"
        raise FormatError(path, cause)
    return Vocabulary(tokens)


def listed_vocabulary(tokens: Iterable[str]) -> Vocabulary:
    """Give each token the column of its place in a list."""
    columns: dict[str, int] = {}
    repeated = [token for column, token in enumerate(tokens) if columns.setdefault(token, column) != column]
    if repeated:
        log.warning(
            f"these tokens are listed again, and only their first column is read: {examples(repeated)}"
        )
    return Vocabulary(columns)


def _token_lines(text: str, path: FilePath) -> list[str]:
    """Return the token on each line. A line of white space is the space. An empty one has a column too."""
    lines = text.rstrip("\n").split("\n")
    if len(lines) > 2 and not any(lines[1::2]):  # the file is double-spaced
        lines = lines[::2]
    while any(line.isspace() for line in lines[:-1]) and not lines[-1].strip(" \t"):
        lines.pop()
    if not lines[-1].strip(" \t"):
        log.warning(f"{path}: the last line is read as the token for a space; if it is none, remove it")
    if "" in lines:
        log.warning(
            f"{path}: an empty line is read as column {lines.index('')}; for the space, write <space>"
        )
    return [line.strip(" \t") or line[:1].replace("\t", " ") for line in lines]


def _from_json(text: str, path: FilePath) -> Vocabulary:
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise FormatError(path, f"this is not JSON: {error.msg}", error.lineno) from None
    scores = None
    if isinstance(content, list):
        return listed_vocabulary(map(str, content))
    if isinstance(content.get("model"), dict) and "vocab" in content["model"]:
        try:
            content, scores = _from_tokenizer(content)
        except (TypeError, KeyError, ValueError):
            raise FormatError(
                path, "this tokenizer.json does not list its tokens as Hugging Face's do"
            ) from None
    elif content and all(isinstance(inner, dict) for inner in content.values()):
        if len(content) > 1:
            cause = f"the file has a vocabulary for each of {examples(list(content))}; keep the one to use"
            raise FormatError(path, cause)
        (content,) = content.values()
    if bad := [token for token, column in content.items() if type(column) is not int or column < 0]:
        raise FormatError(path, f"the id of {quoted(str(bad[0]))} is not a whole number of 0 or more")
    return Vocabulary(content, scores)


def _from_tokenizer(content: dict[str, Any]) -> Vocabulary:
    """Read a tokenizer.json. A unigram model lists scores, and BPE's are minus the rank of each merge."""
    vocabulary, scores = content["model"]["vocab"], {}
    if isinstance(vocabulary, list):
        scores = {str(token): float(score) for token, score in vocabulary}
        vocabulary = listed_vocabulary(str(token) for token, _ in vocabulary).columns
    for rank, pair in enumerate(content["model"].get("merges") or ()):
        if (token := "".join(pair.split(" ") if isinstance(pair, str) else pair)) in vocabulary:
            scores.setdefault(token, -float(rank))
    added = {str(token["content"]): token["id"] for token in content.get("added_tokens") or ()}
    return Vocabulary(vocabulary | added, scores or None)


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
    """Read a word or a phrase, and then its bonus, from each line."""
    bonuses = {}
    for number, fields in _rows(_text(path, encoding)):
        if len(fields) < 2 or not math.isfinite(parse_weight(fields[-1])):
            remedy = "; write it with a decimal point" if re.fullmatch(r"-?\d+,\d+", fields[-1]) else ""
            cause = f"{quoted(' '.join(fields))} is not a word or a phrase and its bonus{remedy}"
            raise FormatError(path, cause, number)
        bonuses[" ".join(fields[:-1])] = parse_weight(fields[-1])
    return bonuses
