"""Inputs in the form that kernels take."""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen
from fstcore.backend import LabelSets


class Sets(NamedTuple):
    """`LabelSets`, with each entry's weight in whatever form the kernel computes in."""

    starts: Array
    slot: Array
    weight: Array

    @classmethod
    def of(cls, sets: LabelSets, weight: Array | None = None) -> "Sets":
        return cls(sets.starts, sets.slot.view(np.uint32), sets.cost if weight is None else frozen(weight))


def unsigned(indices: Array) -> Array:
    """Return indices in a type that spares Numba its test for negative ones."""
    return frozen(indices, np.int32).view(np.uint32)
