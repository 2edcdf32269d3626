"""How the output of one machine meets the input of the next."""

import numpy as np

from fstcore.arrays import Array
from fstcore.errors import FstError
from fstcore.fst import Fst


def is_table(fst: Fst) -> bool:
    """Tell whether a machine only replaces each label by another, at a cost."""
    return fst.num_states == len(fst.final_states) == 1 and not fst.num_epsilons and bool(fst.olabel.all())


def relabel_to_match(first: Fst, second: Fst) -> Array:
    """Return each output label of `first` as an input label of `second`, or -1 where it has none.

    Labels match by name if both sides have symbol tables, and by number otherwise.
    """
    if first.osymbols is None or second.isymbols is None or first.osymbols is second.isymbols:
        return first.olabel
    used, inverse = np.unique(first.olabel, return_inverse=True)
    names = [first.osymbols.name(label) for label in used.tolist()]
    matched = np.array(list(map(second.isymbols.find, names)), np.int32)
    if first.osymbols.bare is not None and second.isymbols.bare is not None:  # Carmel's "a" before its a
        spelled = np.array([second.isymbols.find(first.osymbols.spelling(name)) for name in names], np.int32)
        matched = np.where(spelled >= 0, spelled, matched)
    matched[matched == 0] = -1  # a real symbol is never the other side's epsilon
    matched[used == 0] = 0
    return matched[inverse]


def without_channel(fst: Fst, action: str) -> Fst:
    """Refuse a model of two factors, or a stack, where a part would be lost."""
    if fst.stack:
        raise FstError(f"cannot {action} a stack of networks; choose one with --key")
    if fst.channel is not None:
        raise FstError(
            f"cannot {action} a model of two factors; take one, or their composition, "
            "with fstcore convert --part model|channel|composed"
        )
    return fst
