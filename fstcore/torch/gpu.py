"""Losses for CUDA tensors: on PyTorch's stream, in PyTorch's memory, and on the host for what is left."""

from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np
import torch

from fstcore.arrays import Array
from fstcore.backend.supervision import PaddedBatch
from fstcore.decoding.losses import (
    LossComputer,
    as_graph,
    for_each_item,
    ready_backend,
    suits_a_decoder,
    weighing,
)
from fstcore.fst import Fst
from fstcore.torch import host
from fstcore.torch.host import PaddedLosses


class TorchAllocator(NamedTuple):
    """PyTorch's caching allocator. What the loss has finished with is there for the network's next layer."""

    device: torch.device

    def allocate(self, size: int) -> tuple[int, object]:
        try:
            block = torch.empty(size, dtype=torch.uint8, device=self.device)
        except torch.cuda.OutOfMemoryError:
            raise MemoryError from None
        return block.data_ptr(), block

    def idle_bytes(self) -> int:
        return torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)


def number_of(tensor: torch.Tensor) -> int | None:
    return tensor.device.index if tensor.is_cuda else None


def losses(
    graphs: Fst | list[Fst],
    scores: torch.Tensor,
    steps: list[int],
    costs: Array | None,
    gradients: bool,
    device: int,
) -> PaddedLosses:
    if not (isinstance(graphs, Fst) and suits_a_decoder(graphs, costs)):
        return _by_item(graphs, scores.contiguous(), steps, costs, gradients, device)
    if as_graph(graphs) is not None:
        return _by_decoder(graphs, scores, steps, costs, gradients, device)
    found = host.losses(graphs, scores.cpu(), steps, costs, gradients)
    return found._replace(posteriors=None if found.posteriors is None else found.posteriors.to(scores.device))


def _sharing(scores: torch.Tensor, device: int) -> AbstractContextManager[None]:
    """Have CuPy use PyTorch's current stream, so that neither need wait for the other, and its allocator."""
    stream = torch.cuda.current_stream(device).cuda_stream
    return ready_backend("cuda").on_stream(device, stream, TorchAllocator(scores.device))


def _by_decoder(
    shared: Fst, scores: torch.Tensor, steps: list[int], costs: Array | None, gradients: bool, device: int
) -> PaddedLosses:
    computer = LossComputer("cuda", torch.get_num_threads(), device, gradients)
    with _sharing(scores, device):
        found = computer.losses(shared, [scores[i, :length] for i, length in enumerate(steps)], costs)
        posteriors = host.padded(found.posteriors, steps, scores) if gradients else None
    if costs is None:  # the counts would keep every item's frames until the backward pass
        return PaddedLosses(found.costs, posteriors, np.zeros_like)
    count = found.counts

    def counts(weights: Array) -> Array:
        with _sharing(scores, device):  # unequal weights take another pass
            return count(weights)

    return PaddedLosses(found.costs, posteriors, counts)


def _by_item(
    graphs: Fst | list[Fst],
    scores: torch.Tensor,
    steps: list[int],
    costs: Array | None,
    gradients: bool,
    device: int,
) -> PaddedLosses:
    machines, given = for_each_item(graphs, costs, len(steps))
    counts = [np.zeros(fst.num_arcs) for fst in machines]
    posteriors = torch.zeros_like(scores) if gradients else None
    batch = PaddedBatch(
        graphs={i: graph for i, fst in enumerate(machines) if (graph := as_graph(fst)) is not None},
        costs=[fst.cost if own is None else own for fst, own in zip(machines, given, strict=True)],
        lengths=steps,
        log_probs=scores,
        posteriors=posteriors,
        counts=None if costs is None else counts,
    )
    with _sharing(scores, device):
        totals = ready_backend("cuda").padded_totals(batch, device)

    # The host takes the rest in one copy each way. It also finds the place of a bad frame, and raises.
    if left := np.flatnonzero(np.isnan(totals)).tolist():
        copied = scores[left].cpu()
        frames = {i: rows[: steps[i]] for i, rows in zip(left, copied.numpy(), strict=True)}
        own_totals, own_posteriors, own_counts = host.computer(gradients).item_losses(machines, frames, given)
        for i in left:
            totals[i], counts[i] = own_totals[i], own_counts[i]
        if posteriors is not None:
            joined = host.padded(own_posteriors.values(), [steps[i] for i in left], copied)
            posteriors[left] = joined.to(scores.device)
    return PaddedLosses(totals, posteriors, weighing(graphs, counts))
