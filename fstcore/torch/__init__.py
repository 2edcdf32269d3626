"""Total costs as a PyTorch loss. Nothing here is compiled against PyTorch, so any version of it serves."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fstcore.errors import FstError
from fstcore.factored import plain
from fstcore.formats import as_fst
from fstcore.fst import Fst
from fstcore.inputs.emissions import columns_needed
from fstcore.uncompiled import outside_torch_compile

try:
    import torch
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'fstcore.torch needs PyTorch: pip install "fstcore[torch]"', name="torch"
    ) from error

from fstcore.torch.autograd import TotalCost

__all__ = ["total_cost"]


@outside_torch_compile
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

    It has no second derivative. Under `torch.compile` it runs outside the compiled graph.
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
    totals, _ = TotalCost.apply(log_probs, costs, chosen, steps, needed and torch.is_grad_enabled())
    return totals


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
    return torch.cat(list(parts)) if parts else torch.zeros(0)


def _shown(value: Any) -> str:
    if not hasattr(value, "shape"):
        return f"a {type(value).__name__}"
    return f"{str(value.dtype).removeprefix('torch.')} of shape {tuple(value.shape)}"
