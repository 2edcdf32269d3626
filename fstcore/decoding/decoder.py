"""The decoder: one machine, one backend, and the algorithms over lists of inputs."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fstcore.arrays import Array, starts_of
from fstcore.backend import Backend, BestPaths, CountSums, DeviceSets
from fstcore.backend.epsilon import Epsilons
from fstcore.backend.registry import available_backend, check_options, name_of
from fstcore.backend.trellis import Trellis
from fstcore.decoding.encoding import Encoder, Input, SubBatch
from fstcore.decoding.paths import DIVERGENT_CYCLE, NEGATIVE_CYCLE, PathWriter
from fstcore.decoding.results import Counts, Path
from fstcore.decoding.steps import InputSide
from fstcore.errors import BackendError, CycleError, FstError, despite_cycles
from fstcore.formats import as_fst
from fstcore.fst import Fst
from fstcore.limits import MAX_NBEST, MAX_TABLE_CELLS


class Decoder:
    """Decodes inputs with one machine. It is safe to call from several threads.

    `channel` is a one-state table that stands in front of the machine and is never composed with it.
    `channel`, `tokens` and `unknown` default to what the model records. Further keywords go to the
    backend. Methods raise `CycleError` if an input's answer does not exist.
    """

    def __init__(
        self,
        fst: Fst | Any,
        backend: str | type[Backend] = "auto",
        channel: Fst | Any | None = None,
        threads: int | None = None,
        *,
        tokens: str | None = None,
        unknown: str | None = None,
        separator: str | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(separator, str | None):
            raise FstError(f"separator={separator!r} is not a string")
        self.fst = as_fst(fst)
        self.channel = self.fst.channel if channel is None else as_fst(channel)
        self._settings: dict[str, Any] = (
            dict(
                backend=backend,
                channel=self.channel,
                threads=threads,
                tokens=tokens,
                unknown=unknown,
                separator=separator,
            )
            | options
        )
        self.backend_name = name_of(backend)
        chosen = available_backend(backend)
        if threads is not None and (not isinstance(threads, int | np.integer) or threads < 1):
            raise FstError(f"threads={threads!r} is not a positive whole number")
        check_options(backend, options)

        model = self.fst if self.fst.num_states else replace(self.fst, num_states=1, start=0)
        rules = self.fst.text
        rules = replace(
            rules, tokens=tokens or rules.tokens, unknown=rules.unknown if unknown is None else unknown
        )
        self.input_side = InputSide(model, self.channel)
        self.encoder = Encoder(self.input_side, rules)
        self._writer = PathWriter(self.encoder, separator)
        epsilons = Epsilons(model)
        self.backend = chosen(model, epsilons, threads, **options)
        needs = {
            "channel": self.channel,
            "epsilons": model.num_epsilons,
            "epsilon cycles": epsilons.num_cycles,
        }
        self.require(*(name for name, needed in needs.items() if needed))

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the model and the settings. Indexes are built again where it is opened."""
        return partial(Decoder, **self._settings), (self.fst,)

    def require(self, *names: str) -> None:
        """Raise BackendError unless the backend supports all these algorithms and features."""
        for name in names:
            if name not in self.backend.supports:
                why = self.backend.refusals.get(name, "use the cpu backend")
                raise BackendError(f"backend {self.backend_name} does not support {name}: {why}")

    def viterbi(self, inputs: Iterable[Input]) -> list[Path]:
        """Return the best path of each input."""
        given, items = self._check(inputs, "viterbi")
        paths: list[Any] = [None] * len(items)
        for part in self._sub_batches(items, "viterbi"):
            batch = part.batch(part.steps.best)
            best = self.backend.viterbi(batch)
            found = np.isfinite(best.costs)
            if found.any():
                arcs = best.arcs if found.all() else [best.arcs[i] for i in np.flatnonzero(found)]
                starts, flat = BestPaths(best.costs, best.reached, arcs).flat()
                step_costs = self._writer.step_costs(
                    starts, flat, batch.sets, batch.rows[found.repeat(batch.lengths)]
                )
                written = iter(self._writer.write(starts, flat, step_costs))
            for index, cost, reached in zip(
                part.indices, best.costs.tolist(), best.reached.tolist(), strict=True
            ):
                if cost == np.inf:
                    paths[index] = Path(
                        cost, None, [], [], self._writer.no_path(given[index], items[index], reached)
                    )
                elif cost == -np.inf:
                    paths[index] = Path(cost, None, [], [], NEGATIVE_CYCLE)
                else:
                    paths[index] = self._writer.copy_unknown(next(written), given[index], items[index])
        self.backend.paths_written()
        if self.backend.pruning:
            lost = [index for index, path in enumerate(paths) if path.cost == np.inf]
            for index, cause in zip(lost, self._blame_pruning([given[i] for i in lost]), strict=True):
                paths[index] = replace(paths[index], reason=paths[index].reason + cause)
        _raise_for_cycles([path.cost for path in paths], NEGATIVE_CYCLE, paths)
        return paths

    def forward(self, inputs: Iterable[Input]) -> Array:
        """Return the total cost of each input, over all its paths."""
        costs, _ = self._forward(self._check(inputs, "forward")[1])
        _raise_for_cycles(costs, DIVERGENT_CYCLE, costs)
        return costs

    def backward(self, inputs: Iterable[Input]) -> Array:
        """Return the same totals as `forward`, computed from right to left."""
        _, items = self._check(inputs, "backward")
        costs = np.empty(len(items))
        for part in self._sub_batches(items, "backward"):
            costs[part.indices] = self.backend.backward(part.batch(part.steps.summed)) + self._shift(part)
        _raise_for_cycles(costs, DIVERGENT_CYCLE, costs)
        return costs

    def reasons(self, inputs: Iterable[Input]) -> list[str | None]:
        """Return why each input has no path, or None where it has one."""
        given, items = self._check(inputs, "forward")
        costs, reached = self._forward(items)
        reasons: list[str | None] = [None] * len(items)
        lost = np.flatnonzero(costs == np.inf).tolist()
        for i, cause in zip(lost, self._blame_pruning([given[i] for i in lost]), strict=True):
            reasons[i] = self._writer.no_path(given[i], items[i], int(reached[i])) + cause
        return reasons

    def _blame_pruning(self, inputs: list[Input]) -> list[str]:
        """Return what to add to the reasons of inputs without a path. Strings are cheap to search again."""
        if not self.backend.pruning or not inputs:
            return [""] * len(inputs)
        flags = " or ".join(f"--{name.replace('_', '-')}" for name in self.backend.pruning)
        causes = [f"; pruning may have dropped it, so try a larger {flags}"] * len(inputs)
        strings = [i for i, item in enumerate(self.encoder.check(inputs)) if isinstance(item, list)]
        if strings:
            paths = despite_cycles(self._unpruned.viterbi, [inputs[i] for i in strings])
            for i, path in zip(strings, paths, strict=True):
                causes[i] = "" if path.cost == np.inf else f"; pruning dropped one, so give a larger {flags}"
        return causes

    @cached_property
    def _unpruned(self) -> "Decoder":
        settings: dict[str, Any] = {**self._settings, "beam": np.inf, "max_active": None}
        return Decoder(self.fst, **settings)

    def expected_counts(self, inputs: Iterable[Input]) -> Counts:
        """Return how often each arc and final state is used, in expectation over each input's paths."""
        _, items = self._check(inputs, "counts")
        costs = np.empty(len(items))
        channel = None if self.channel is None else np.zeros(self.channel.num_arcs)
        sums = self._blank_sums()
        for part, raw_counts in self._count(items, sums, costs):
            if channel is not None and part.steps.channel_arc is not None:
                channel += np.bincount(part.steps.channel_arc, raw_counts, len(channel))
        counts = Counts(sums.arcs, sums.finals[self.fst.final_states], costs, channel)
        _raise_for_cycles(costs, DIVERGENT_CYCLE, counts)
        return counts

    def posteriors(self, inputs: Iterable[Input]) -> list[Array]:
        """Return the posterior of each label at each frame: the gradient of the total cost.

        Each array has the shape of its input's `costs`. It is all zeros for an input with no path. Where
        the backend used emissions on a device, their posteriors are there too.
        """
        _, items = self._check(inputs, "counts")
        if any(isinstance(item, list) and item for item in items):
            raise FstError("posteriors need Emissions or confusion networks; a string's labels are certain")
        costs = np.zeros(len(items))
        results: list[Array] = [np.zeros(0)] * len(items)
        for part, flat in self._count(items, self._blank_sums(), costs):
            if isinstance(items[part.indices[0]], list):
                continue
            if isinstance(part.steps.raw, DeviceSets):
                for index, own in zip(part.indices, part.steps.raw.posteriors(), strict=True):
                    results[index] = own
                continue
            cuts = starts_of([items[index].costs.size for index in part.indices])
            if part.steps.given is not None:
                flat = np.bincount(part.steps.given, flat, cuts[-1]).astype(np.float64)
            for index, own in zip(part.indices, np.split(flat, cuts[1:-1]), strict=True):
                results[index] = own.reshape(items[index].costs.shape)
        _raise_for_cycles(costs, DIVERGENT_CYCLE, results)
        return results

    def nbest(self, inputs: Iterable[Input], n: int, distinct: bool = False) -> list[list[Path]]:
        """Return up to n paths for each input, best first. With `distinct`, no two have the same output."""
        if not isinstance(n, int | np.integer) or not 1 <= n <= MAX_NBEST:
            raise FstError(f"n is {n!r}, but n-best lists hold from 1 to {MAX_NBEST} paths")
        given, items = self._check(inputs, "nbest")

        def search(index: int) -> list[Path]:
            (part,) = self._sub_batches([items[index]], "nbest")
            raw, rows = part.steps.raw, part.rows
            trellis = Trellis(
                self.input_side.model, raw, rows, self.backend.columns(part.steps.best, rows, "best")
            )
            if trellis.cost == -np.inf:
                return [Path(-np.inf, None, [], [], NEGATIVE_CYCLE)]
            found = trellis.best(n, distinct)
            arcs = np.array([arc for arc_path in found for arc in arc_path.arcs], np.int64)
            step_costs = (
                np.array([raw.cost[arc_path.entries].sum() for arc_path in found]) + raw.shift[rows].sum()
            )
            paths = self._writer.write(
                starts_of([len(arc_path.arcs) for arc_path in found]), arcs, step_costs
            )
            return [self._writer.copy_unknown(path, given[index], items[index]) for path in paths]

        lists = self.backend.team.map(search, [len(item) + 1 for item in items])
        _raise_for_cycles([paths[0].cost if paths else np.inf for paths in lists], NEGATIVE_CYCLE, lists)
        return lists

    def forward_table(self, input: Input) -> Array:
        """Return the positions x states array of the total cost from the start to each state."""
        return self._table(input, "forward")

    def backward_table(self, input: Input) -> Array:
        """Return the positions x states array of the total cost from each state to the end."""
        return self._table(input, "backward")

    def _check(self, inputs: Iterable[Input], algorithm: str) -> tuple[list[Input], list[Any]]:
        self.require(algorithm)
        given = list(inputs) if isinstance(inputs, Iterator) else inputs
        items = self.encoder.check(given)
        if any(type(item) is not list for item in items):
            self.require("emissions")
        return list(given), items

    def _sub_batches(self, items: list[Any], algorithm: str) -> Iterator[SubBatch]:
        return self.encoder.sub_batches(items, self.backend.max_positions(algorithm), self.backend)

    def _shift(self, part: SubBatch) -> Array:
        sets = part.steps.summed
        return part.batch(sets).input_sums(sets.shift) + self.input_side.stop_cost

    def _forward(self, items: list[Any]) -> tuple[Array, Array]:
        costs, reached = np.empty(len(items)), np.empty(len(items), np.int64)
        for part in self._sub_batches(items, "forward"):
            totals = self.backend.forward(part.batch(part.steps.summed))
            costs[part.indices], reached[part.indices] = totals.costs + self._shift(part), totals.reached
        return costs, reached

    def _blank_sums(self) -> CountSums:
        return CountSums(np.zeros(self.fst.num_arcs), np.zeros(self.input_side.model.num_states), np.zeros(0))

    def _count(self, items: list[Any], sums: CountSums, costs: Array) -> Iterator[tuple[SubBatch, Array]]:
        """Add to `sums` and fill `costs`, yielding each part with the counts of its raw entries."""
        for part in self._sub_batches(items, "counts"):
            sums.entries = np.zeros(len(part.steps.summed.cost))
            costs[part.indices] = self.backend.counts(part.batch(part.steps.summed), sums) + self._shift(part)
            yield part, part.steps.raw_counts(sums.entries)

    def _table(self, given: Input, kind: str) -> Array:
        _, items = self._check([given], "tables")
        states = self.input_side.model.num_states
        if (len(items[0]) + 1) * states > MAX_TABLE_CELLS:
            raise FstError(
                f"a table of {len(items[0]) + 1} x {states} costs is past the limit of {MAX_TABLE_CELLS}"
            )
        (part,) = self._sub_batches(items, "tables")
        sets = part.steps.summed
        table = np.array([column.dense(states) for column in self.backend.columns(sets, part.rows, kind)])
        shift = np.concatenate([[0.0], sets.shift[part.rows].cumsum()])
        shift = shift if kind == "forward" else shift[-1] - shift + self.input_side.stop_cost
        return (table + shift[:, None])[:, : self.fst.num_states]


def _raise_for_cycles(costs: Array | list[float], cause: str, results: object) -> None:
    if -np.inf in costs:
        raise CycleError(cause, np.flatnonzero(np.array(costs) == -np.inf).tolist(), results)
