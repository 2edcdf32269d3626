"""Where `ties="openfst"` holds. Everything else is refused, since OpenFst's choice would be a guess there."""

from collections.abc import Mapping
from typing import Any, NoReturn

from fstcore.backend import NBestOptions
from fstcore.errors import FstError, OptionError
from fstcore.factored import FactoredFst
from fstcore.fst import Fst

TIE_RULES = ("default", "openfst")
#: What to ask of a backend's `path_lists`.
OPENFST_PATH = NBestOptions(1, openfst_ties=True)


def check_ties(fst: Fst, settings: Mapping[str, Any]) -> None:
    """Refuse a decoder's `ties` if its model or its other settings rule them out."""
    if settings["ties"] not in TIE_RULES:
        raise FstError(f'ties={settings["ties"]!r} is neither "default" nor "openfst"')
    if settings["ties"] == "default":
        return
    if isinstance(fst, FactoredFst) or fst.file_order is None:
        raise OptionError(
            "OpenFst's ties need the order of the arcs in an OpenFst file, which this model does not have; "
            "give the OpenFst file, or convert that to .fstc again"
        )
    if settings["then"] or fst.stack:
        raise OptionError(
            "OpenFst's ties are for one machine, since a composition has an order of its own; "
            "compose the machines with pynini, or decode with one after the other"
        )
    if settings["channel"] is not None:
        refuse_with_ties("a channel")
    if settings["boost"]:
        refuse_with_ties("boosts")
    if fst.special:
        refuse_with_ties(fst.special[0])


def refuse_with_ties(what: str) -> NoReturn:
    raise OptionError(
        f"OpenFst's ties are for the exact best path of a string, and cannot be had with {what}; "
        "leave out --ties, or ties="
    )
