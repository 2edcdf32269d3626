"""An acoustic model's tokens: which one is the blank, and how they mark where words begin or end."""

import logging
import re
from collections.abc import Mapping
from typing import NamedTuple

from fstcore.errors import FstError, quoted

BLANKS = ("<blk>", "<blank>", "<pad>", "[PAD]", "<b>", "<ctc_blank>")
BOUNDARY, WORD_START = "|", "\u2581"
BOUNDARIES = (BOUNDARY, " ", "<space>", "<SPACE>", "<sp>")
#: WordPiece's mark of a token that continues a word, and the space of byte-level tokens such as GPT-2's.
CONTINUATION, BYTE_LEVEL_SPACE = "##", "\u0120"

SPECIAL = re.compile(r"<[^<>]+>|\[[^\[\]]+\]|#[0-9]+")
BYTE_TOKEN = re.compile(r"<0x([0-9A-Fa-f]{2})>")
#: Scripts that put no space between words: Thai, Lao, Myanmar, Khmer, kana and Chinese characters.
UNSPACED = (
    "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3005-\u30ff\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003ffff"
)
MAX_COLUMNS = 800_000

_VISIBLE_BYTES = [*range(33, 127), *range(161, 173), *range(174, 256)]
_OTHER_BYTES = [byte for byte in range(256) if byte not in _VISIBLE_BYTES]
#: The character that byte-level tokens write for each byte.
BYTE_CHARACTERS = {byte: chr(byte) for byte in _VISIBLE_BYTES}
BYTE_CHARACTERS |= {byte: chr(256 + k) for k, byte in enumerate(_OTHER_BYTES)}
_BYTE_OF = {character: byte for byte, character in BYTE_CHARACTERS.items()}

log = logging.getLogger("fstcore")


class Alphabet(NamedTuple):
    columns: Mapping[str, int]
    blank: int
    boundary: int | None  # the token that ends each word, if there is one
    marks_starts: bool  # whether a token tells by its own text that it begins a word
    mark: str = WORD_START  # how it tells: by WORD_START, a space or BYTE_LEVEL_SPACE, or by no CONTINUATION
    scores: Mapping[str, float] | None = None  # the tokeniser's own, if the file had them

    def name(self, column: int | None) -> str:
        return next((token for token, own in self.columns.items() if own == column), "")

    @property
    def word_rule(self) -> str:
        """What `piece_text` needs to know: the mark, or else the boundary token."""
        return self.mark if self.marks_starts else self.name(self.boundary)


def find_alphabet(
    columns: Mapping[str, int], blank: str | int | None, scores: Mapping[str, float] | None = None
) -> Alphabet:
    """Tell the kind of vocabulary from its tokens, and log what was found."""
    if not columns:
        raise FstError("there are no tokens")
    column = _blank_column(columns, blank)
    if (highest := max(column, *columns.values())) >= MAX_COLUMNS:
        raise FstError(f"a token has the column {highest:,}, and the limit is {MAX_COLUMNS - 1:,}")
    if columns.get("<eps>") == 0 and column == 1:
        log.warning(
            "the tokens begin with <eps>, and an id is taken as a column; if the blank is column 0, "
            "take 1 off each id"
        )
    mark = _mark([token for token, own in columns.items() if own != column])
    boundaries = [name for name in BOUNDARIES if columns.get(name, column) != column and not mark]
    boundary = columns[boundaries[0]] if boundaries else None
    alphabet = Alphabet(columns, column, boundary, bool(mark), mark or WORD_START, scores)
    if mark:
        parting = f"{quoted(mark)} {'continues' if mark == CONTINUATION else 'begins'} a word"
    else:
        parting = f"{quoted(boundaries[0])} ends a word" if boundaries else "no token parts words"
    name = quoted(alphabet.name(column)) if column in columns.values() else "not listed"
    log.info(f"the blank is {name}, in column {column}, and {parting}")
    return alphabet


def _blank_column(columns: Mapping[str, int], blank: str | int | None) -> int:
    if blank is None:
        blank = next((name for name in (*BLANKS, "<eps>", "") if name in columns), None)
        if blank is None:
            raise FstError(
                f"none of the tokens is {', '.join(BLANKS[:3])}; name the blank with --blank, or give "
                "--blank -1 if it is an unlisted last column, as in NeMo"
            )
    if isinstance(blank, str) and blank in columns:
        return columns[blank]
    if not re.fullmatch("-1|[0-9]+", str(blank)):
        raise FstError(f"the blank {quoted(str(blank))} is not a token, a column, or -1 for the last column")
    if int(blank) >= 0:
        return int(blank)
    last = max(columns, key=columns.__getitem__)
    is_listed = last in (*BLANKS, "", "_")
    return columns[last] if is_listed else columns[last] + 1


def _mark(tokens: list[str]) -> str:
    if any(token.startswith(WORD_START) for token in tokens):
        return WORD_START
    for mark in CONTINUATION, BYTE_LEVEL_SPACE, " ":
        if any(token.startswith(mark) and token.strip(mark) for token in tokens):
            return mark
    return ""


def piece_text(token: str, word_rule: str) -> bytes:
    """Return the UTF-8 that a token adds to a text, in which a space parts words."""
    if byte := BYTE_TOKEN.fullmatch(token):
        return bytes.fromhex(byte[1])
    if word_rule == BYTE_LEVEL_SPACE and all(character in _BYTE_OF for character in token):
        return bytes(_BYTE_OF[character] for character in token)
    if word_rule == CONTINUATION:
        token = token[2:] if token.startswith(CONTINUATION) else " " + token
    elif word_rule:
        token = token.replace(word_rule, " ")
    return token.encode(errors="surrogatepass")
