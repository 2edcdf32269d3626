"""Symbols that mean more than their name."""

import re
from collections.abc import Iterable

from fstcore.errors import quoted

ATT_EPSILONS = frozenset({"@0@", "@_EPSILON_SYMBOL_@"})
EPSILONS = ATT_EPSILONS | {"<eps>", "<epsilon>"}

_FLAG = re.compile(r"@[PNRDCUE]\.[^@]+@")


def unsupported_symbol(symbols: Iterable[str]) -> tuple[str, str] | None:
    """Return the first symbol that would be decoded wrongly as an ordinary one, with the cause and remedy."""
    for symbol in symbols:
        if symbol.startswith("@") and _FLAG.fullmatch(symbol):
            return symbol, (
                f"{quoted(symbol)} is a flag diacritic, which is not supported; compile the flags away "
                'first, with hfst-eliminate-flags or foma\'s "eliminate flags"'
            )
        if symbol in ("@_IDENTITY_SYMBOL_@", "@_UNKNOWN_SYMBOL_@"):
            return symbol, (
                f"{quoted(symbol)} is an identity or unknown symbol, which is not supported; compose the "
                "machine with an explicit alphabet first, in HFST or foma"
            )
    return None
