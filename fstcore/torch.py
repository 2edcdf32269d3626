"""Total costs as a PyTorch loss. Nothing here is compiled against PyTorch, so any version of it serves."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from fstcore.backend.registry import available_backend
from fstcore.decoding.losses import LossComputer, Losses
from fstcore.errors import FstError
from fstcore.factored import plain
from fstcore.formats import as_fst
from fstcore.fst import Fst
from fstcore.inputs.emissions import columns_needed

try:
    import torch
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'fstcore.torch needs PyTorch: pip install "fstcore[torch]"', name="torch"
    ) from error

__all__ = ["total_cost"]


def total_cost(
    graphs: Fst | Sequence[Fst],
    log_probs: torch.Tensor,
    lengths: torch.Tensor | Sequence[int],
    arc_costs: torch.Tensor | Sequence[torch.Tensor] | None = None,
) -> torch.Tensor:
    """Return each item's total cost over all the paths of its graph: inf, with no gradient, if there is none.

    `log_probs` is batch x frames x labels, and column j is label j + 1. `graphs` is one machine for all the
    items, or one for each. `arc_costs` stand in for `Fst.cost`: one tensor, or for several graphs a tensor
    for each or those end to end. The result is float64 if an argument is, and otherwise float32.
    """
    if not isinstance(log_probs, torch.Tensor) or log_probs.ndim != 3 or not log_probs.is_floating_point():
        cause = f"log_probs must be a float tensor of batch x frames x labels, not {_shown(log_probs)}"
        raise FstError(cause)
    batch, _, columns = log_probs.shape
    steps = _lengths(lengths, log_probs)
    machines = [plain(as_fst(each)) for each in (graphs if isinstance(graphs, Sequence) else [graphs])]
    if isinstance(graphs, Sequence) and len(machines) != batch:
        raise FstError(f"there are {len(machines)} graphs for a batch of {batch}; give one Fst, or {batch}")
    for number, fst in enumerate(machines):
        if (highest := columns_needed(fst.channel.with_text(fst.text) if fst.channel else fst)) > columns:
            raise FstError(
                f"graph {number} reads label {highest}, so log_probs must be batch x frames x labels with "
                f"at least {highest} labels, not {_shown(log_probs)}"
            )
    costs = None if arc_costs is None else _arc_costs(arc_costs, [fst.num_arcs for fst in machines])
    if not batch:
        return log_probs.sum(dim=(1, 2))
    needed = log_probs.requires_grad or (costs is not None and costs.requires_grad)
    chosen = machines if isinstance(graphs, Sequence) else machines[0]
    return _TotalCost.apply(log_probs, costs, chosen, steps, needed and torch.is_grad_enabled())


class _TotalCost(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(
        context: Any,
        log_probs: torch.Tensor,
        costs: torch.Tensor | None,
        graphs: Fst | list[Fst],
        steps: list[int],
        gradients: bool,
    ) -> Any:
        scores, device = _wide(log_probs), _gpu_of(log_probs)
        engine = LossComputer("cpu" if device is None else "cuda", torch.get_num_threads(), device, gradients)
        with _in_order(device):
            rows = scores.cpu().numpy() if device is None else scores
            frames = [rows[i, :length] for i, length in enumerate(steps)]
            losses = engine.losses(graphs, frames, None if costs is None else _wide(costs).cpu().numpy())
            if gradients:
                context.save_for_backward(_padded(losses, steps, scores))
        context.counts, context.has_path = losses.counts, losses.costs < np.inf
        context.types = log_probs.dtype, None if costs is None else (costs.device, costs.dtype)
        dtype = scores.dtype if costs is None else torch.promote_types(scores.dtype, costs.dtype)
        return torch.from_numpy(losses.costs).to(log_probs.device, dtype)

    @staticmethod
    @torch.autograd.function.once_differentiable  # type: ignore[untyped-decorator]
    def backward(context: Any, weights: torch.Tensor) -> tuple[Any, ...]:
        (posteriors,), of_frames, of_arcs = context.saved_tensors, None, None
        weights = weights.where(torch.from_numpy(context.has_path).to(weights.device), 0)
        if context.needs_input_grad[0]:
            of_frames = (posteriors * -weights[:, None, None]).to(context.types[0])
        if context.needs_input_grad[1]:
            of_arcs = torch.from_numpy(context.counts(weights.cpu().double().numpy())).to(*context.types[1])
        return of_frames, of_arcs, None, None, None


def _wide(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.detach().to(torch.float64 if tensor.dtype == torch.float64 else torch.float32)


def _gpu_of(tensor: torch.Tensor) -> int | None:
    return tensor.device.index if tensor.is_cuda else None


@contextmanager
def _in_order(device: int | None) -> Iterator[None]:
    """Have CuPy launch on PyTorch's current stream, so that neither need wait for the other."""
    if device is None:
        yield
        return
    with available_backend("cuda").on_stream(device, torch.cuda.current_stream(device).cuda_stream):
        yield


def _padded(losses: Losses, steps: list[int], scores: torch.Tensor) -> torch.Tensor:
    padded = torch.zeros(scores.shape, dtype=scores.dtype, device=scores.device)
    for i, (own, length) in enumerate(zip(losses.posteriors, steps, strict=True)):
        if length:
            as_tensor = torch.from_numpy if isinstance(own, np.ndarray) else torch.from_dlpack
            padded[i, :length] = as_tensor(own)
    return padded


def _lengths(lengths: Any, log_probs: torch.Tensor) -> list[int]:
    batch, frames, _ = log_probs.shape
    steps = np.asarray(lengths.cpu() if isinstance(lengths, torch.Tensor) else lengths)
    if steps.shape != (batch,) or (batch and steps.dtype.kind not in "iu"):
        raise FstError(
            f"lengths must be whole numbers of shape ({batch},), for log_probs of batch x frames x labels = "
            f"{tuple(log_probs.shape)}, not {_shown(steps)}"
        )
    if len(wrong := np.flatnonzero((steps < 0) | (steps > frames))):
        raise FstError(
            f"lengths[{wrong[0]}] is {steps[wrong[0]]}, outside 0 to {frames}; "
            "log_probs must be batch x frames x labels"
        )
    return steps.tolist()


def _arc_costs(given: Any, sizes: list[int]) -> torch.Tensor:
    parts, shapes = (given, sizes) if isinstance(given, Sequence) else ([given], [sum(sizes)])
    if len(parts) != len(shapes):
        raise FstError(f"arc_costs has {len(parts)} tensors for {len(shapes)} graphs")
    for part, size in zip(parts, shapes, strict=True):
        if not isinstance(part, torch.Tensor) or part.shape != (size,) or not part.is_floating_point():
            cause = f"arc_costs must be floats of shape ({size},), one for each arc, not {_shown(part)}"
            raise FstError(cause)
    costs = torch.cat(list(parts)) if parts else torch.zeros(0)
    if not (costs > -torch.inf).all():
        raise FstError("arc_costs holds NaN or -inf; a cost is a number or +inf")
    return costs


def _shown(value: Any) -> str:
    if not hasattr(value, "shape"):
        return f"a {type(value).__name__}"
    return f"{str(value.dtype).removeprefix('torch.')} of shape {tuple(value.shape)}"
