"""Symbol tables as text: a symbol and its label on each line."""

import re

from fstcore.errors import FormatError, quoted
from fstcore.formats.files import FilePath, as_utf8, read_bytes, write_text
from fstcore.limits import MAX_LABEL
from fstcore.symbols import SymbolTable

_ENTRY = re.compile(r"[ \t]*([^ \t]+)[ \t]+([-+]?[0-9]{1,20})[ \t]*|( )\t([0-9]{1,20})")
_ESCAPES = {" ": "@_SPACE_@", "\t": "@_TAB_@"}


def unescape(symbol: str) -> str:
    """Undo HFST's escapes, which are the only way to put white space in a field."""
    if "@_" in symbol:
        for character, name in (*_ESCAPES.items(), (":", "@_COLON_@")):
            symbol = symbol.replace(name, character)
    return symbol


def escape(symbol: str, path: FilePath) -> str:
    if not symbol or re.search(r"[\n\r\0]", symbol):
        raise FormatError(path, f"a text file cannot hold the symbol {quoted(symbol)}; use a binary format")
    for character, name in _ESCAPES.items():
        symbol = symbol.replace(character, name)
    return symbol


def read_symbols(path: FilePath, encoding: str | None = None) -> SymbolTable:
    entries = []
    for number, line in enumerate(as_utf8(read_bytes(path), path, encoding).decode().split("\n"), 1):
        if match := _ENTRY.fullmatch(line):
            symbol, label = match[1] or match[3], int(match[2] or match[4])
            if not 0 <= label <= MAX_LABEL:
                raise FormatError(path, f"label {label} is outside 0 to {MAX_LABEL}", number)
            entries.append((unescape(symbol), label))
        elif line.strip():
            remedy = "" if entries else "; if it is a title, remove it"
            raise FormatError(path, f"{quoted(line)} is not a symbol followed by its number{remedy}", number)
    return SymbolTable(entries)


def write_symbols(table: SymbolTable, path: FilePath) -> None:
    write_text(path, "".join(f"{escape(symbol, path)}\t{label}\n" for symbol, label in table.items()))
