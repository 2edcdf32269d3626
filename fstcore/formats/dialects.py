"""Telling the dialects of AT&T text apart, and rewriting their fields so that blanks split them."""

import logging
import re
from typing import NamedTuple

from fstcore.errors import FormatError, quoted

DIALECTS = ("openfst", "hfst", "foma", "lttoolbox", "k2", "kaldi")
#: The dialects whose labels are always symbols, and whose arcs always have two.
SYMBOLIC = ("hfst", "foma", "lttoolbox")

_NUMBER = re.compile(rb"[-+]?([0-9]+[.,]?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|[-+]?inf(inity)?", re.IGNORECASE)
_TABBED_ARC = re.compile(rb"^ *[0-9]+ *\t *[0-9]+ *\t.*", re.MULTILINE)
_FIRST_ARC = re.compile(rb"^[0-9]+\t[0-9]+\t.*", re.MULTILINE)
_LT_PRINT_ARC = rb"[0-9]+\t[0-9]+\t[^\t\n]+\t[^\t\n]+\t(?:-?[0-9]+\.[0-9]{6}\t)?"
_NOT_LT_PRINT = re.compile(rb"^(?!%s$|[0-9]+(\t-?[0-9]+\.[0-9]{6}\t?)?$|-*$)" % _LT_PRINT_ARC, re.MULTILINE)
_SYMBOL_ON_ARC = re.compile(rb"^[0-9]+\t[0-9]+\t(?![0-9]+\t[0-9]+\t)", re.MULTILINE)

log = logging.getLogger("fstcore")


class Dialect(NamedTuple):
    name: str
    certain: bool  # it was asked for, or the content shows it; otherwise only the file's name does


def detect_dialect(data: bytes, path: object) -> Dialect:
    """Tell OpenFst's text from that of the morphology tools. HFST's stands for foma's too."""
    if _is_lt_print(data):
        return Dialect("lttoolbox", True)
    hfst_symbol = rb"[ \t]@(0|_EPSILON_SYMBOL_|_IDENTITY_SYMBOL_|_UNKNOWN_SYMBOL_)@\s"
    if b"@" in data and re.search(hfst_symbol, data + b"\n"):
        return Dialect("hfst", True)
    return Dialect("hfst" if str(path).removesuffix(".gz").lower().endswith(".att") else "openfst", False)


def _is_lt_print(data: bytes) -> bool:
    """Tell whether lt-print wrote this: it ends every arc with a tab, and gives weights to six places."""
    first = _FIRST_ARC.search(data[:65536])
    if first is None or not first[0].endswith(b"\t") or _NOT_LT_PRINT.search(data):
        return False
    return first[0].count(b"\t") == 5 or _SYMBOL_ON_ARC.search(data) is not None


def with_plain_fields(data: bytes, path: object, dialect: Dialect, asked: bool) -> bytes:
    """Where only tabs part the fields, escape the spaces within labels and fill in the empty ones."""
    if dialect == ("openfst", True) or b"\t" not in data:
        return data
    if b" " not in data and b"\t\t" not in data and b"\t\n" not in data and not data.endswith(b"\t"):
        return data
    arcs = [(match, fields) for match in _TABBED_ARC.finditer(data) if (fields := _split_at_tabs(match[0]))]
    odd = [(match, fields) for match, fields in arcs if fields != match[0].split()]
    if not odd:
        return data
    by_tabs = asked and dialect.name != "hfst"
    if not by_tabs:
        by_tabs, doubt = _judge([fields for _, fields in arcs], [fields for _, fields in odd], dialect)
        if asked:
            by_tabs = by_tabs and not (doubt and all(map(all, (fields for _, fields in odd))))
        elif doubt:
            line = data.count(b"\n", 0, odd[0][0].start()) + 1
            taken, other = ("only tabs", "openfst") if by_tabs else ("spaces and runs of tabs", "foma")
            log.warning(
                f"{path}, line {line}: {quoted(odd[0][0][0].decode())} can be read in two ways; {taken} are "
                f"taken to part its fields, and --dialect {other} reads it the other way"
            )
    if not by_tabs:
        return data
    pieces, done = [], 0
    for match, fields in odd:
        plain = (field.replace(b" ", b"@_SPACE_@") or b"@0@" for field in fields)
        pieces += [data[done : match.start()], b"\t".join(plain)]
        done = match.end()
    return b"".join([*pieces, data[done:]])


def _split_at_tabs(line: bytes) -> list[bytes] | None:
    """Return an arc's four or five fields, or None if tabs alone do not give such an arc."""
    fields = [field.strip(b" ") or (field if field == b" " else b"") for field in line.split(b"\t")]
    while len(fields) > 4 and not fields[-1].strip():
        fields.pop()
    return fields if len(fields) == 4 or (len(fields) == 5 and _NUMBER.fullmatch(fields[4])) else None


def _judge(arcs: list[list[bytes]], odd: list[list[bytes]], dialect: Dialect) -> tuple[bool, bool]:
    """Return whether only tabs part the fields, and whether that is in doubt."""
    symbolic = dialect.name in SYMBOLIC
    by_blanks = [b" ".join(fields).split() for fields in odd]
    if any(len(each) > 5 or (len(each) == 5 and not _NUMBER.fullmatch(each[4])) for each in by_blanks):
        return True, False
    if any(len(each) < 3 for each in by_blanks):
        return (True, False) if dialect.certain or any(b" " in fields for fields in odd) else (symbolic, True)
    if any(not label.strip() for fields in odd for label in fields[2:4]):
        # An empty label, unless the file is an acceptor's that is padded, or has its columns lined up.
        if dialect.certain or any(b" " in fields for fields in odd):
            return True, False
        lasts = [fields[-1] for fields in arcs if fields[-1]]
        if not all(map(_NUMBER.fullmatch, lasts)) and len(odd) < len(arcs):
            return True, False
        if any(len(fields) == 5 and all(fields) for fields in arcs):
            return True, not symbolic
        return symbolic, symbolic or not any(b"." in each for each in lasts)
    # The last label ends in a number: either foma's "Route 66", or a weight after a space.
    weighted = any(len(fields) == 5 for fields in arcs)
    all_fractions = len(odd) == len(arcs) and all(b"." in each[-1] for each in by_blanks)
    return symbolic and not weighted and not all_fractions, not weighted


def check_dialect(name: str | None, path: object) -> None:
    if name is not None and name not in DIALECTS:
        raise FormatError(path, f"dialect={name!r} is not one of {', '.join(DIALECTS)}")
