"""Total costs and their gradients for a batch of frames, with one graph for all or one for each."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fstcore.arrays import Array, frozen, stable_order, starts_of
from fstcore.backend.registry import available_backend
from fstcore.backend.supervision import Supervision, SupervisionGraph
from fstcore.decoding.decoder import Decoder
from fstcore.decoding.paths import DIVERGENT_CYCLE
from fstcore.errors import CycleError, FstError
from fstcore.fst import Fst
from fstcore.indexes.epsilons import Epsilons
from fstcore.inputs.emissions import Emissions

# A larger graph that all the items share goes to a `Decoder`, which puts the items in vector lanes.
_MOST_SUPERVISION_ARCS = 2_000

_decoders: WeakKeyDictionary[Fst, dict[Any, Decoder]] = WeakKeyDictionary()
_graphs: WeakKeyDictionary[Fst, SupervisionGraph | None] = WeakKeyDictionary()
#: A backend, whose status is asked for only once.
ready_backend = cache(available_backend)


class Losses(NamedTuple):
    costs: Array
    posteriors: list[Any]  # of each item, on the device of its frames
    counts: Callable[[Array], Array]  # from a weight for each item, to the weighted counts of the arcs


class LossComputer(NamedTuple):
    """A backend with its threads and device. `gradients` says whether more than the costs is wanted."""

    backend: str
    threads: int
    device: int | None
    gradients: bool

    def losses(self, graphs: Fst | Sequence[Fst], frames: list[Any], costs: Array | None) -> Losses:
        """Return losses and gradients for log-probabilities. `costs` replace the arc costs of each graph."""
        if isinstance(graphs, Fst) and suits_a_decoder(graphs, costs):
            return self._by_decoder(graphs, frames, costs, range(len(frames)))
        machines, own_costs = for_each_item(graphs, costs, len(frames))
        totals, posteriors, counts = self.item_losses(machines, dict(enumerate(frames)), own_costs)
        return Losses(totals, list(posteriors.values()), weighing(graphs, list(counts.values())))

    def item_losses(
        self, graphs: Sequence[Fst], frames: Mapping[int, Any], costs: Sequence[Array | None]
    ) -> tuple[Array, dict[int, Any], dict[int, Array]]:
        """Return the totals, posteriors and counts of the items that `frames` has. Other totals are NaN."""
        totals, posteriors = np.full(len(graphs), np.nan), dict.fromkeys(frames)
        counts, items = {i: np.zeros(graphs[i].num_arcs) for i in frames}, {}
        for i, own_frames in frames.items():
            if self.device is None and (graph := as_graph(graphs[i])) is not None:
                _check_frames(own_frames, i)
                rows = max(len(own_frames), 1) if self.gradients else 0
                posteriors[i] = room = np.zeros((rows, own_frames.shape[1]))
                own = frozen(graphs[i].cost if (given := costs[i]) is None else given, np.float64)
                items[i] = Supervision(graph, own, frozen(own_frames, np.float64), room, counts[i])
        found = (
            ready_backend(self.backend).graph_totals(list(items.values()), self.threads) if items else None
        )
        if found is not None:
            totals[list(items)] = found
        for i in [i for i in frames if np.isnan(totals[i])]:
            given = costs[i]
            alone = self._replace(gradients=self.gradients or given is not None)
            (totals[i],), (posteriors[i],), count = alone._by_decoder(graphs[i], frames, given, [i])
            if given is not None:  # a machine holds float32, so add what rounding took, to first order
                counts[i] = count(np.ones(1))
                used = counts[i] > 0
                totals[i] += counts[i][used] @ (given[used] - given[used].astype(np.float32))
        return totals, posteriors, counts

    def _by_decoder(
        self, fst: Fst, frames: list[Any] | Mapping[int, Any], costs: Array | None, chosen: Sequence[int]
    ) -> Losses:
        decoder, inputs = self._decoder(fst, costs), []
        for i in chosen:
            try:
                inputs.append(Emissions.from_log_probs(frames[i]))
            except FstError as error:
                raise FstError(f"item {i}: {error}") from None
            inputs[-1].may_be_padded = False  # the lengths say which frames count
        if not self.gradients:
            return Losses(decoder.forward(inputs), [None] * len(inputs), np.zeros_like)
        summed, posteriors = decoder.gradients(inputs, of_arcs=costs is not None)
        if len(cyclic := np.flatnonzero(summed.costs == -np.inf).tolist()):
            raise CycleError(DIVERGENT_CYCLE, [chosen[i] for i in cyclic], summed.costs)

        def counts(weights: Array) -> Array:
            """Scale the summed counts by the commonest weight, and correct that for the other items."""
            values, times = np.unique(weights, return_counts=True)
            usual = values[times.argmax()]
            total = usual * summed.arcs
            for value in values[values != usual]:
                again = [inputs[i] for i in np.flatnonzero(weights == value)]
                total += (value - usual) * decoder.expected_counts(again).arcs
            return total

        return Losses(summed.costs, posteriors, counts)

    def _decoder(self, fst: Fst, costs: Array | None) -> Decoder:
        """Return the graph's decoder. The cached one holds a copy, so it does not keep the graph alive."""
        options: dict[str, Any] = {} if self.device is None else {"device": self.device}
        if fst.speech.beam is not None:
            options["beam"] = np.inf
        if costs is not None:
            return Decoder(fst.with_costs(costs), self.backend, threads=self.threads, **options)
        known, key = _decoders.setdefault(fst, {}), self[:3]
        if key not in known:
            known[key] = Decoder(fst.with_text(fst.text), self.backend, threads=self.threads, **options)
        return known[key]


def suits_a_decoder(shared: Fst, costs: Array | None) -> bool:
    """Tell whether a graph that all the items share goes to a `Decoder`, whose arcs hold only float32."""
    is_precise = costs is not None and costs.dtype == np.float64
    return not is_precise and (shared.num_arcs > _MOST_SUPERVISION_ARCS or as_graph(shared) is None)


def for_each_item(
    graphs: Fst | Sequence[Fst], costs: Array | None, size: int
) -> tuple[Sequence[Fst], Sequence[Array | None]]:
    """Return each item's graph, and the costs that replace its own."""
    if isinstance(graphs, Fst):
        return [graphs] * size, [costs] * size
    cuts = starts_of([fst.num_arcs for fst in graphs])[1:-1]
    return graphs, [None] * size if costs is None else np.split(costs, cuts)


def weighing(graphs: Fst | Sequence[Fst], counts: list[Array]) -> Callable[[Array], Array]:
    """Return `Losses.counts`, given the counts of each item."""
    if isinstance(graphs, Fst):
        return lambda weights: weights @ np.array(counts)
    return lambda weights: np.concatenate(counts) * weights.repeat(list(map(len, counts)))


def _check_frames(frames: Array, item: int) -> None:
    if not frames.max(initial=0) < np.inf:
        frame, column = np.argwhere(~(frames < np.inf))[0]
        raise FstError(
            f"item {item}: frame {frame}, column {column} is {frames[frame, column]}; "
            "a log-probability is never NaN or +inf"
        )


def as_graph(fst: Fst) -> SupervisionGraph | None:
    """Return a machine as a supervision's graph, or None if it needs a `Decoder`, as a cycle does."""
    if fst not in _graphs:
        is_plain = not (fst.special or fst.stack or fst.channel is not None or fst.text.unknown is not None)
        _graphs[fst] = _graph(fst) if is_plain and fst.num_states else None
    return _graphs[fst]


def _graph(fst: Fst) -> SupervisionGraph | None:
    number = np.arange(fst.num_states)
    if fst.num_epsilons:
        epsilons = Epsilons(fst.with_costs(np.zeros(fst.num_arcs)))  # an arc of cost inf may be given another
        if epsilons.num_cycles:
            return None
        number = stable_order(stable_order(epsilons.rank))
    target, final_cost_of = number[fst.target], np.empty(fst.num_states)
    final_cost_of[number], order = fst.final_cost_of, stable_order(target)
    starts = starts_of(np.bincount(target, minlength=fst.num_states))
    arcs = frozen(number[fst.source[order]], np.uint32), frozen(fst.ilabel[order] - 1), frozen(order)
    return SupervisionGraph(frozen(starts, np.uint64), *arcs, int(number[fst.start]), frozen(final_cost_of))
