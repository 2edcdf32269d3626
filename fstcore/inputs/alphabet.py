"""Which symbols a line is cut into with `tokens="chars"`. That depends on the tool that made the machine."""

from collections.abc import Sequence
from typing import NamedTuple

from fstcore.fst import Fst
from fstcore.symbols import NO_SYMBOLS

#: The combining marks that foma keeps with the symbol before them.
FOMA_MARKS = [(0x300, 0x36F), (0x1AB0, 0x1ABE), (0x1DC0, 0x1DFF), (0x20D0, 0x20F0), (0xFE20, 0xFE2D)]


class Alphabet(NamedTuple):
    longer: frozenset[str]  # the symbols of several characters, of which the longest match is taken
    keeps_marks: bool = False  # whether a symbol and the FOMA_MARKS after it are one token
    is_open: bool = False  # whether identity arcs read all other tokens, so that no Unicode form is changed


def alphabet_of(reader: Fst, later: Sequence[Fst] = ()) -> Alphabet:
    """Return the alphabet of the machine that reads the input.

    A symbol that identity arcs pass on to a `later` machine counts too, as it would in their composition.
    """
    longer, row = longer_symbols(reader), [reader, *later]
    for count, fst in enumerate(later, 1):
        if "identity symbols" not in row[count - 1].special:
            break
        tables = [earlier.isymbols or NO_SYMBOLS for earlier in row[:count]]
        longer |= {name for name in longer_symbols(fst) if not any(name in table for table in tables)}
    return Alphabet(longer, reader.flag_rules == "foma", "identity symbols" in reader.special)


def longer_symbols(fst: Fst) -> frozenset[str]:
    """Return the symbols of several characters that split a machine's input.

    They are those that its arcs read. An optimised-lookup file lists them itself, and foma takes its whole
    alphabet, even what is only written.
    """
    if fst.members:
        return frozenset().union(*map(longer_symbols, fst.members))
    tables = [fst.isymbols, fst.osymbols] if fst.flag_rules == "foma" else [fst.isymbols]
    names = {
        name: label for table in tables if table for name, label in table.ordinary.items() if len(name) > 1
    }
    if fst.flag_rules == "foma" or fst.text.optimised_lookup:
        return frozenset(names)
    read = set(fst.input_labels.tolist())
    return frozenset(name for name, label in names.items() if label in read)
