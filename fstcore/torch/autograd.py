"""The loss as a node of PyTorch's graph of gradients."""

from typing import Any

import numpy as np
import torch

from fstcore.errors import FstError
from fstcore.fst import Fst
from fstcore.torch import gpu, host
from fstcore.uncompiled import outside_torch_compile


class TotalCost(torch.autograd.Function):  # type: ignore[misc]
    """Its outputs are the totals, and an empty tensor that ties the gradients to the inputs."""

    @staticmethod
    def forward(
        context: Any,
        log_probs: torch.Tensor,
        arc_costs: torch.Tensor | None,
        graphs: Fst | list[Fst],
        steps: list[int],
        gradients: bool,
    ) -> tuple[torch.Tensor, torch.Tensor]:
        given = (log_probs,) if arc_costs is None else (log_probs, arc_costs)
        scores = log_probs.detach().to(_wide_type(*given))
        costs = None if arc_costs is None else arc_costs.detach().to("cpu", _wide_type(arc_costs)).numpy()
        if costs is not None and not (costs > -np.inf).all():
            raise FstError("arc_costs holds NaN or -inf; a cost is a number or +inf")
        if (device := gpu.number_of(scores)) is None:
            losses = host.losses(graphs, scores, steps, costs, gradients)
        else:
            losses = gpu.losses(graphs, scores, steps, costs, gradients, device)
        totals = torch.from_numpy(losses.costs).to(scores.device, scores.dtype, non_blocking=True)
        link = scores.new_empty(0)
        if gradients:
            context.save_for_backward(losses.posteriors, totals < torch.inf, link)
            context.counts, context.frame_type = losses.counts, log_probs.dtype
            context.arc_type = None if arc_costs is None else (arc_costs.device, arc_costs.dtype)
        return totals, link

    @staticmethod
    @outside_torch_compile
    def backward(context: Any, weights: torch.Tensor, _: torch.Tensor) -> tuple[Any, ...]:
        posteriors, has_path, link = context.saved_tensors
        used = weights.detach().where(has_path, 0)
        of_frames = of_arcs = None
        if context.needs_input_grad[0]:
            of_frames = (posteriors * -used[:, None, None]).to(context.frame_type)
        if context.needs_input_grad[1]:
            counts = context.counts(used.cpu().double().numpy())
            of_arcs = torch.from_numpy(counts).to(*context.arc_type)
        if torch.is_grad_enabled():  # create_graph=True
            of_frames, of_arcs = _NoSecondDerivative.apply(of_frames, of_arcs, link, weights)
        return of_frames, of_arcs, None, None, None


class _NoSecondDerivative(torch.autograd.Function):  # type: ignore[misc]
    """Passes two gradients on, and raises if they are differentiated by anything that they depend on.

    PyTorch's `once_differentiable` sees only the incoming weights, and takes the posteriors for constants.
    """

    @staticmethod
    def forward(context: Any, of_frames: Any, of_arcs: Any, *depended_on: torch.Tensor) -> tuple[Any, ...]:
        return tuple(None if each is None else each.clone() for each in (of_frames, of_arcs))

    @staticmethod
    def backward(context: Any, *_: torch.Tensor) -> tuple[Any, ...]:
        raise RuntimeError("fstcore's total_cost has no second derivative")


def _wide_type(*tensors: torch.Tensor) -> torch.dtype:
    return torch.float64 if any(each.dtype == torch.float64 for each in tensors) else torch.float32
