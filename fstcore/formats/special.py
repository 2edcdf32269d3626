"""Symbols that mean more than their name."""

import re
from collections.abc import Iterable

from fstcore.errors import quoted

ATT_EPSILONS = frozenset({"@0@", "@_EPSILON_SYMBOL_@"})
EPSILONS = ATT_EPSILONS | {"<eps>", "<epsilon>"}

_EQUALITY_FLAG = re.compile(r"@E\.[^@]+@")


def unsupported_symbol(symbols: Iterable[str]) -> tuple[str, str] | None:
    """Return the first symbol that would be decoded wrongly as an ordinary one, with the cause and remedy."""
    for symbol in symbols:
        if symbol.startswith("@") and _EQUALITY_FLAG.fullmatch(symbol):
            remedy = 'compile it away with foma\'s "eliminate flag"'
            return symbol, f"{quoted(symbol)} is foma's equality flag, which is not supported; {remedy}"
    return None
