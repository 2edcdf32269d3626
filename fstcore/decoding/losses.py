"""Total costs and their gradients for a batch of frames, with one graph for all or one for each."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fstcore.arrays import Array, frozen, starts_of
from fstcore.backend.graphs import Item, as_graph
from fstcore.backend.registry import available_backend
from fstcore.decoding.decoder import Decoder
from fstcore.decoding.emissions import Emissions
from fstcore.decoding.paths import DIVERGENT_CYCLE
from fstcore.errors import CycleError, FstError
from fstcore.fst import Fst

# A shared graph of more arcs is swept with the inputs in lanes.
_LARGE = 2_000

_decoders: WeakKeyDictionary[Fst, dict[Any, Decoder]] = WeakKeyDictionary()
_backend = cache(available_backend)


class Losses(NamedTuple):
    costs: Array
    posteriors: list[Any]  # of each item, on the device of its frames
    counts: Callable[[Array], Array]  # from a weight for each item, to the weighted counts of the arcs


class Engine(NamedTuple):
    """Where the work is done. `gradients` says whether more than the costs is wanted."""

    backend: str
    threads: int
    device: int | None
    gradients: bool

    def losses(self, graphs: Fst | Sequence[Fst], frames: list[Any], costs: Array | None) -> Losses:
        """`frames` are log-probabilities. `costs` are of the one graph's arcs, or of each graph's in turn."""
        if not isinstance(graphs, Fst):
            cuts = starts_of([fst.num_arcs for fst in graphs])[1:-1]
            own = [None] * len(graphs) if costs is None else np.split(costs, cuts)
            totals, posteriors, counts = self._apart(graphs, frames, own)
            sizes = list(map(len, counts))
            return Losses(totals, posteriors, lambda weights: np.concatenate(counts) * weights.repeat(sizes))
        is_precise = costs is not None and costs.dtype == np.float64
        if not is_precise and (self.device is not None or graphs.num_arcs > _LARGE or not as_graph(graphs)):
            return self._together(graphs, frames, costs, range(len(frames)))
        totals, posteriors, counts = self._apart([graphs] * len(frames), frames, [costs] * len(frames))
        return Losses(totals, posteriors, lambda weights: weights @ np.array(counts))

    def _apart(
        self, graphs: Sequence[Fst], frames: list[Any], costs: Sequence[Array | None]
    ) -> tuple[Array, list[Any], list[Array]]:
        totals, posteriors = np.full(len(graphs), np.nan), list[Any]([None] * len(graphs))
        counts, items = [np.zeros(fst.num_arcs) for fst in graphs], {}
        for i, (fst, given) in enumerate(zip(graphs, costs, strict=True)):
            if self.device is None and (graph := as_graph(fst)) is not None:
                _check_frames(frames[i], i)
                rows = max(len(frames[i]), 1) if self.gradients else 0
                posteriors[i] = np.zeros((rows, frames[i].shape[1]))
                own = frozen(fst.cost if given is None else given, np.float64)
                items[i] = Item(graph, own, frozen(frames[i], np.float64), posteriors[i], counts[i])
        found = _backend(self.backend).graph_totals(list(items.values()), self.threads) if items else None
        if found is not None:
            totals[list(items)] = found
        for i in np.flatnonzero(np.isnan(totals)).tolist():
            given = costs[i]
            alone = self._replace(gradients=self.gradients or given is not None)
            (totals[i],), (posteriors[i],), count = alone._together(graphs[i], frames, given, [i])
            if given is not None:  # a machine holds float32, so add what rounding took, to first order
                counts[i] = count(np.ones(1))
                used = counts[i] > 0
                totals[i] += counts[i][used] @ (given[used] - given[used].astype(np.float32))
        return totals, posteriors, counts

    def _together(self, fst: Fst, frames: list[Any], costs: Array | None, chosen: Sequence[int]) -> Losses:
        decoder, inputs = self._decoder(fst, costs), []
        for i in chosen:
            try:
                inputs.append(Emissions.from_log_probs(frames[i]))
            except FstError as error:
                raise FstError(f"item {i}: {error}") from None
        if not self.gradients:
            return Losses(decoder.forward(inputs), [None] * len(inputs), np.zeros_like)
        summed, posteriors = decoder.gradients(inputs, of_arcs=costs is not None)
        if len(cyclic := np.flatnonzero(summed.costs == -np.inf).tolist()):
            raise CycleError(DIVERGENT_CYCLE, [chosen[i] for i in cyclic], summed.costs)

        def counts(weights: Array) -> Array:
            """The counts are of all the items, so those with other weights than the commonest run again."""
            values, times = np.unique(weights, return_counts=True)
            usual = values[times.argmax()]
            total = usual * summed.arcs
            for value in values[values != usual]:
                again = [inputs[i] for i in np.flatnonzero(weights == value)]
                total += (value - usual) * decoder.expected_counts(again).arcs
            return total

        return Losses(summed.costs, posteriors, counts)

    def _decoder(self, fst: Fst, costs: Array | None) -> Decoder:
        """A graph's decoder is kept for as long as the graph is. It holds a copy, which lets the graph go."""
        options: dict[str, Any] = {} if self.device is None else {"device": self.device}
        if fst.speech.beam is not None and _backend(self.backend).can_prune({}):
            options["beam"] = np.inf
        if costs is not None:
            return Decoder(fst.with_costs(costs), self.backend, threads=self.threads, **options)
        known, key = _decoders.setdefault(fst, {}), self[:3]
        if key not in known:
            known[key] = Decoder(fst.with_text(fst.text), self.backend, threads=self.threads, **options)
        return known[key]


def _check_frames(frames: Array, item: int) -> None:
    if not frames.max(initial=0) < np.inf:
        frame, column = np.argwhere(~(frames < np.inf))[0]
        raise FstError(
            f"item {item}: frame {frame}, column {column} is {frames[frame, column]}; "
            "a log-probability is never NaN or +inf"
        )
