"""What every search of the cpu backend returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen
from fstcore.backend import Batch, CountSums
from fstcore_cpu.plan import CpuPlan
from fstcore_cpu.workers import Workers, even_spans

#: Some inputs of a batch, and their `BestPaths`, `Totals`, `PathLists` or list of lattices.
Part = tuple[Array | slice, Any]
_Decode = Callable[..., list[Part]]

NO_INPUTS = frozen([], np.int64)


class Outcome(NamedTuple):
    """A search's results, and the inputs that it left to a fallback. Any results for those mean nothing."""

    parts: list[Part]
    left: Array = NO_INPUTS

    @classmethod
    def leaving_undecided(cls, parts: list[Part], size: int) -> "Outcome":
        """Return the outcome that leaves each input that is in no part, or whose cost is NaN."""
        is_left = np.ones(size, bool)
        for inputs, results in parts:
            is_left[inputs] = False if isinstance(results, list) else np.isnan(results.costs)
        return cls(parts, np.flatnonzero(is_left))


def over_spans(
    decode: _Decode, workers: Workers, plan: CpuPlan, batch: Batch, sums: CountSums | None, *more: Any
) -> list[Part]:
    """Return the parts of decode(worker, first, last, batch, *more) over spans, on a plan's threads."""
    if plan.threads == 1:
        worker = workers.take(sums, plan.budget)
        parts = decode(worker, 0, len(batch.starts) - 1, batch, *more)
        workers.give_back(worker)
        return parts
    spans = even_spans(batch.lengths + 1, plan.threads)
    found = workers.map(lambda worker, span: decode(worker, *span, batch, *more), spans, plan.threads, sums)
    return [part for parts in found for part in parts]
