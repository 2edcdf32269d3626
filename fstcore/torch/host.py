"""Losses on the cpu backend, from tensors and back to tensors."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch

from fstcore.arrays import Array
from fstcore.decoding.losses import LossComputer
from fstcore.fst import Fst


class PaddedLosses(NamedTuple):
    """`Losses`, with the posteriors in one tensor like the log-probabilities, or None for no gradients."""

    costs: Array
    posteriors: torch.Tensor | None
    counts: Callable[[Array], Array]


def computer(gradients: bool) -> LossComputer:
    return LossComputer("cpu", torch.get_num_threads(), None, gradients)


def losses(
    graphs: Fst | list[Fst], scores: torch.Tensor, steps: list[int], costs: Array | None, gradients: bool
) -> PaddedLosses:
    rows = scores.numpy()
    found = computer(gradients).losses(graphs, [rows[i, :length] for i, length in enumerate(steps)], costs)
    posteriors = padded(found.posteriors, steps, scores) if gradients else None
    return PaddedLosses(found.costs, posteriors, found.counts)


def padded(posteriors: Iterable[Any], steps: list[int], like: torch.Tensor) -> torch.Tensor:
    """Return each item's posteriors in one tensor. They are NumPy's arrays, or have DLPack."""
    joined = like.new_zeros(like.shape)
    for i, (own, length) in enumerate(zip(posteriors, steps, strict=True)):
        if length:
            as_tensor = torch.from_numpy if isinstance(own, np.ndarray) else torch.from_dlpack
            joined[i, :length] = as_tensor(own)
    return joined
