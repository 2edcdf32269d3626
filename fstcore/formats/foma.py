"""foma's binary files, which are gzipped lines of numbers."""

import re
from dataclasses import replace

from fstcore.errors import FormatError, FstError, quoted
from fstcore.formats.openfst import Cursor
from fstcore.formats.special import unsupported_symbol
from fstcore.fst import Fst
from fstcore.rules import TextRules
from fstcore.symbols import SymbolTable

MAGIC = b"##foma-net"
_NETWORK = re.compile(
    rb"##foma-net [^\n]*\n##props##\n([^\n]*)\n##sigma##\n(.*?)"
    rb"##states##\n([^#]*)(?:##cmatrix##[^#]*)?##end##\n?",
    re.DOTALL,
)
_SYMBOL = re.compile(r"([0-9]{1,9}) (\n|[^\n]+)\n")
_NUMBERS = re.compile(r"-?[0-9]{1,9}(?: -?[0-9]{1,9}){1,4}")


def read_foma(cursor: Cursor) -> Fst:
    """Read the network at the cursor, and leave the cursor after it. Its upper side is the input."""
    match = _NETWORK.match(cursor.data, cursor.at)
    if match is None:
        cursor.fail("the foma file is truncated or damaged: a section is missing")
    cursor.at, path = match.end(), cursor.path
    properties, sigma, states = (part.decode(errors="backslashreplace") for part in match.groups())
    if _SYMBOL.sub("", sigma):
        raise FormatError(path, "the foma file is damaged: its alphabet is not numbers with their symbols")
    named = [(symbol, int(number)) for number, symbol in _SYMBOL.findall(sigma)]
    symbols = SymbolTable([("@_EPSILON_SYMBOL_@", 0), *named])
    if found := unsupported_symbol(symbols):
        raise FormatError(path, found[1])
    arcs, finals, seen = _read_states(states, path)
    counts = properties.split()[1:3]
    if counts != [str(len(arcs)), str(len(seen))]:
        sizes = f"it has {len(arcs)} arcs and {len(seen)} states, and says {' and '.join(counts)}"
        raise FormatError(path, f"the foma file is damaged: {sizes}")
    source, ilabel, olabel, target = zip(*arcs, strict=True) if arcs else ((),) * 4
    if not (seen >= {0, *target} and {*ilabel, *olabel} <= set(symbols.values())):
        cause = "the foma file is damaged: an arc names a state or a symbol that is not there"
        raise FormatError(path, cause)
    try:
        columns = source, target, ilabel, olabel, [0.0] * len(arcs)
        fst = Fst.from_arcs(*columns, 0, finals, isymbols=symbols, osymbols=symbols)
    except FstError as error:
        raise FormatError(path, f"the foma file is damaged: {error}") from None
    return replace(fst, text=TextRules("chars"), flag_rules="foma")


def _read_states(
    text: str, path: object
) -> tuple[list[tuple[int, int, int, int]], dict[int, float], set[int]]:
    """Parse lines of "state in [out] target final", or for more arcs of that state "in [out] target"."""
    arcs, finals, seen, state = [], {}, set(), -1
    lines = text.split("\n")
    if lines[-2:] != ["-1 -1 -1 -1 -1", ""]:
        raise FormatError(path, "the foma file is truncated or damaged: its list of states has no end")
    for line in lines[:-2]:
        if not _NUMBERS.fullmatch(line):
            raise FormatError(path, f"the foma file is damaged: {quoted(line)} is no state and no arc")
        numbers = list(map(int, line.split()))
        if len(numbers) > 3:
            state, *numbers, final = numbers
            seen.add(state)
            finals.update({state: 0.0} if final == 1 else {})
        if numbers[-1] != -1:
            arcs.append((state, numbers[0], numbers[-2], numbers[-1]))
    return arcs, finals, seen
