"""Inputs in the form that kernels take."""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen
from fstcore.backend import LabelSets


class SetArrays(NamedTuple):
    """`LabelSets`, with each entry's weight in whatever form the kernel computes in."""

    starts: Array
    slot: Array
    weight: Array

    @staticmethod
    def of(sets: LabelSets) -> "SetArrays":
        """Return the sets with their costs as weights. The result is cached on the sets."""
        if (arrays := vars(sets).get("kernel_arrays")) is None:
            arrays = SetArrays(sets.starts, sets.slot.view(np.uint32), sets.cost)
            vars(sets)["kernel_arrays"] = arrays
        return arrays


def unsigned(indices: Array) -> Array:
    """Return indices in a type that spares Numba its test for negative ones."""
    return frozen(indices, np.int32).view(np.uint32)
