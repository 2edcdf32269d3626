"""Inputs that give a cost to many labels at each step."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fstcore.arrays import Array, frozen
from fstcore.errors import FstError


class Emissions:
    """A frames x labels array of costs. Column j is the cost of label j + 1, and inf rules a label out."""

    def __init__(self, costs: ArrayLike) -> None:
        try:
            array = np.asarray(costs)
        except ValueError:
            raise FstError(
                "emissions must be a frames x labels array, but the rows differ in length"
            ) from None
        if array.ndim != 2 or array.dtype.kind not in "iuf":
            raise FstError(
                "emissions must be a frames x labels array of numbers, "
                f"not {array.dtype} of shape {array.shape}"
            )
        self.costs = frozen(array.astype(np.float32 if array.dtype == np.float32 else np.float64))
        if not self.costs.min(initial=0) > -np.inf:
            frame, column = np.argwhere(~(self.costs > -np.inf))[0]
            raise FstError(
                _not_a_cost(f"frame {frame}, column {column} of the emissions", array[frame, column])
            )

    def __len__(self) -> int:
        return len(self.costs)


class ConfusionNetwork:
    """Sparse steps: for each position, a mapping from symbol or label to cost."""

    def __init__(self, steps: Sequence[Mapping[Any, float]]) -> None:
        for position, step in enumerate(steps):
            if not isinstance(step, Mapping):
                raise FstError(
                    f"step {position} of the confusion network is not a mapping from symbol to cost"
                )
            for token, cost in step.items():
                if not isinstance(cost, int | float | np.number) or not cost > -np.inf:
                    raise FstError(
                        _not_a_cost(f"{token!r} in step {position} of the confusion network", cost)
                    )
        self.sizes = [len(step) for step in steps]
        self.tokens = [token for step in steps for token in step]
        self.costs: Array = frozen([cost for step in steps for cost in step.values()], np.float64)

    def __len__(self) -> int:
        return len(self.sizes)


def _not_a_cost(place: str, value: object) -> str:
    return f"{place} is {value}; a cost is a number or +inf, never NaN or -inf"
