"""The decoder: machines in a row, one backend, and the algorithms over lists of inputs."""

import math
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Backend, Cascade, Epsilons, Wanted
from fstcore.backend.registry import available_backend, check_options, name_of
from fstcore.decoding.boosting import boosted
from fstcore.decoding.emissions import Emissions
from fstcore.decoding.encoding import Encoder, Input
from fstcore.decoding.lattices import lattices_as_machines
from fstcore.decoding.paths import DIVERGENT_CYCLE, NEGATIVE_CYCLE, PathWriter
from fstcore.decoding.reasons import Explainer
from fstcore.decoding.results import Counts, Path
from fstcore.decoding.running import Runner
from fstcore.decoding.steps import InputSide
from fstcore.decoding.streams import Stream
from fstcore.errors import CycleError, FstError, despite_cycles
from fstcore.formats import as_fst
from fstcore.fst import Fst
from fstcore.limits import MAX_ENDLESS_OUTPUTS, MAX_NBEST
from fstcore.operations.twins import without_twins

# Summed outputs are ranked among the best n x this + that many distinct ones.
_CANDIDATES = 4, 32
_MERGED_ARCS, _WORTH_MERGING = 1 << 21, 2000  # at most, and frames at least
_OWN_KEYWORDS = ("channel", "tokens", "unknown", "then", "separator", "allow_partial", "boost")


class Decoder(Runner):
    """Decodes inputs with one machine, and then any others in a row. It is safe to call from several threads.

    `channel` is a one-state table that stands in front of the machine and is never composed with it.
    `channel`, `tokens`, `unknown`, `beam` and `min_active` default to what the model records. `boost` takes a
    bonus off the cost of each of some output words. With `allow_partial`, an input that reaches no final
    state gets its best path all the same. Further keywords go to the backend. Methods raise `CycleError` if
    an input's answer does not exist.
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
        then: Sequence[Fst | Any] | Fst = (),
        separator: str | None = None,
        allow_partial: bool = False,
        boost: Mapping[str, float] | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(separator, str | None):
            raise FstError(f"separator={separator!r} is not a string")
        if threads is not None and (not isinstance(threads, int | np.integer) or threads < 1):
            raise FstError(f"threads={threads!r} is not a positive whole number")
        self.fst, self.allow_partial, self.backend_name = as_fst(fst), allow_partial, name_of(backend)
        self.channel = self.fst.channel if channel is None else as_fst(channel)
        self.then = [as_fst(each) for each in (then if isinstance(then, Sequence) else [then])]
        self.settings: dict[str, Any] = {
            "backend": backend,
            "channel": self.channel,
            "threads": threads,
        } | options
        self.settings |= {"tokens": tokens, "unknown": unknown, "separator": separator, "then": self.then}
        self.settings |= {"allow_partial": allow_partial, "boost": boost}
        chosen = available_backend(backend)
        check_options(backend, options)
        if chosen.can_prune(options):
            recorded = {"beam": self.fst.speech.beam, "min_active": self.fst.speech.min_active}
            options |= {
                name: value
                for name, value in recorded.items()
                if options.get(name) is None and value is not None
            }

        rules = self.fst.text
        rules = replace(
            rules, tokens=tokens or rules.tokens, unknown=rules.unknown if unknown is None else unknown
        )
        machines = [self.fst.with_text(rules), *(factor for each in self.then for factor in _factors(each))]
        machines = [each if each.num_states else replace(each, num_states=1, start=0) for each in machines]
        machines[-1] = machines[-1] if boost is None else boosted(machines[-1], boost)
        model, self._cascade = machines[0], Cascade(machines)
        self._input_side = InputSide(model, self.channel)
        first_outside = len(self._cascade.symbols) if "identity symbols" in model.special else None
        self.encoder = Encoder(self._input_side, rules, first_outside)
        self.writer = PathWriter(self.encoder, separator, self._cascade)
        self.explainer = Explainer(self.encoder)
        epsilons = Epsilons(model)
        self.backend = chosen(model, epsilons, threads, **options)
        needs = {
            "channel": self.channel,
            "epsilons": model.num_epsilons,
            "epsilon cycles": epsilons.num_cycles,
        }
        if self.backend.team.size > 1:
            self._check_ranks_agree()
        self.require(*self._cascade.needs, *(name for name, needed in needs.items() if needed))

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the model and the settings. Indexes are built again where it is opened."""
        return partial(Decoder, **self.settings), (self.fst,)

    def on_this_rank(self) -> "Decoder":
        """Where MPI ranks share out inputs, return one whose calls are not collective; otherwise this."""
        if (own := self.backend.on_this_rank()) is None:
            return self
        decoder = object.__new__(Decoder)
        vars(decoder).update(
            {name: value for name, value in vars(self).items() if not isinstance(value, Decoder)}
        )
        shared = {name: self.settings[name] for name in _OWN_KEYWORDS}
        decoder.backend, decoder.settings = own[0], shared | own[1]
        return decoder

    def _check_ranks_agree(self) -> None:
        machines = [each for each in (self.channel, *self._cascade.machines) if each is not None]
        described = [
            (fst.num_states, fst.start, fst.checksum, fst.text, fst.speech, fst.failure, fst.flag_rules)
            for fst in machines
        ]
        tables = [list((table or {}).items()) for fst in machines for table in (fst.isymbols, fst.osymbols)]
        self.backend.team.check_same("model", (described, zlib.crc32(ascii(tables).encode())))
        self.backend.team.check_same("options", (self.settings["separator"], self.allow_partial))

    def viterbi(self, inputs: Iterable[Input]) -> list[Path]:
        """Return the best path of each input."""
        given, items = self._check(inputs, "viterbi")
        paths: list[Any] = [None] * len(items)
        failed: dict[int, int] = {}
        cyclic: list[int] = []
        for part in self._sub_batches(given, items, "viterbi"):
            totals, found = self._best_paths(part, items)
            if len(found) == len(paths):
                paths = found
            else:
                written = iter(found)
                for index, cost, reached in zip(
                    part.indices, totals.costs.tolist(), totals.reached.tolist(), strict=True
                ):
                    paths[index] = (
                        next(written) if math.isfinite(cost) else Path(cost, None, [], [], NEGATIVE_CYCLE)
                    )
                    failed.update({index: reached} if cost == np.inf else {})
                    cyclic += [index] if cost == -np.inf else []
            for index in (part.indices[at] for at in part.unseen if np.isfinite(totals.costs[at])):
                paths[index] = self.writer.copy_unknown(paths[index], given[index])
        self.backend.paths_written()
        for index, reason in self._explain(given, failed).items():
            paths[index] = Path(np.inf, None, [], [], reason)
        if self.allow_partial and failed:
            for index, path in zip(
                failed, despite_cycles(self._unfinished.viterbi, [given[i] for i in failed]), strict=True
            ):
                paths[index] = paths[index] if path.output is None else replace(path, partial=True)
        if cyclic:
            raise CycleError(NEGATIVE_CYCLE, sorted(cyclic), paths)
        return paths

    def nbest(
        self, inputs: Iterable[Input], n: int, distinct: bool = False, summed: bool = False
    ) -> list[list[Path]]:
        """Return up to n paths for each input, best first. With `distinct`, no two print the same.

        With `summed`, each is the best path of a distinct output, and its cost is the total of all that
        output's paths. They are ranked among the 4n + 32 outputs that have the best single paths.
        """
        if not isinstance(n, int | np.integer) or not 1 <= n <= MAX_NBEST:
            raise FstError(f"n is {n!r}, but n-best lists hold from 1 to {MAX_NBEST} paths")
        if not summed:
            return self._lists(inputs, Wanted(int(n)), distinct)
        self.require("lattices")
        return self._lists(
            inputs, Wanted(_CANDIDATES[0] * int(n) + _CANDIDATES[1], summed=True), True, int(n)
        )

    def outputs(self, inputs: Iterable[Input]) -> list[list[Path]]:
        """Return the best path of each distinct output of each input, best first.

        A list that a cycle may make endless is cut at 1,000, and any other at 1,000,000, with a warning.
        """
        self.require("lattices")
        return self._lists(inputs, Wanted(MAX_NBEST + 1, n_if_cyclic=MAX_ENDLESS_OUTPUTS + 1), True)

    def lattice(self, inputs: Iterable[Input], beam: float | None = None) -> list[Fst]:
        """Return for each input a machine of the arcs on its paths within `beam` of the best, or on any."""
        if beam is not None and not (isinstance(beam, int | float | np.number) and beam >= 0):
            raise FstError(f"beam={beam!r} is not a cost of 0 or more")
        given, items = self._check(inputs, "lattices")
        machines: list[Any] = [None] * len(items)
        costs = np.empty(len(items))
        for part in self._sub_batches(given, items, "lattices"):
            lattices = self.backend.lattices(
                self._cascade, part.batch(part.steps.raw), np.inf if beam is None else float(beam)
            )
            costs[part.where] = [lattice.cost for lattice in lattices]
            for index, fst in zip(
                part.indices,
                lattices_as_machines(lattices, part.steps, self._input_side, self._cascade),
                strict=True,
            ):
                machines[index] = fst
        _raise_for_cycles(costs, NEGATIVE_CYCLE, machines)
        return machines

    def stream(self) -> Stream:
        """Return a search for one best path that takes its input in chunks."""
        self.require("streams")
        self._refuse_cascade("a stream")
        return Stream(self)

    def forward(self, inputs: Iterable[Input]) -> Array:
        """Return the total cost of each input, over all its paths."""
        given, items = self._check(inputs, "forward")
        costs = self._for_totals(items)._totals(given, items, "forward").costs
        _raise_for_cycles(costs, DIVERGENT_CYCLE, costs)
        return costs

    def backward(self, inputs: Iterable[Input]) -> Array:
        """Return the same totals as `forward`, computed from right to left."""
        given, items = self._check(inputs, "backward")
        costs = self._for_totals(items)._totals(given, items, "backward").costs
        _raise_for_cycles(costs, DIVERGENT_CYCLE, costs)
        return costs

    def reasons(self, inputs: Iterable[Input]) -> list[str | None]:
        """Return why each input has no path, or None where it has one."""
        given, items = self._check(inputs, "forward")
        costs, reached = self._totals(given, items, "forward")
        reasons = self._explain(given, {i: int(reached[i]) for i in np.flatnonzero(costs == np.inf).tolist()})
        return list(map(reasons.get, range(len(items))))

    def expected_counts(self, inputs: Iterable[Input]) -> Counts:
        """Return how often each arc and final state is used, in expectation over each input's paths."""
        given, items = self._check(inputs, "counts")
        costs, sums = np.empty(len(items)), self._blank_sums()
        channel = None if self.channel is None else np.zeros(self.channel.num_arcs)
        for part, raw_counts in self._count(given, items, sums, costs):
            if channel is not None and part.steps.channel_arc is not None:
                channel += np.bincount(part.steps.channel_arc + 1, raw_counts, len(channel) + 1)[1:]
        counts = Counts(sums.arcs, sums.finals[self.fst.final_states], costs, channel)
        _raise_for_cycles(costs, DIVERGENT_CYCLE, counts)
        return counts

    def posteriors(self, inputs: Iterable[Input]) -> list[Array]:
        """Return the posterior of each label at each frame: the gradient of the total cost.

        Each array has the shape of its input's `costs`, or for a lattice of its `cost`. It is all zeros for
        an input with no path. Where the backend used emissions on a device, their posteriors are there too.
        """
        counts, results = self.gradients(inputs, of_arcs=False)
        _raise_for_cycles(counts.costs, DIVERGENT_CYCLE, results)
        return results

    def gradients(self, inputs: Iterable[Input], of_arcs: bool = True) -> tuple[Counts, list[Array]]:
        """Return the model's expected counts and the posteriors, from one pass. A cycle shows as cost -inf.

        Without `of_arcs` only the costs among the counts mean anything.
        """
        given, items = self._check(inputs, "counts")
        runner = self if of_arcs else self._for_totals(items)
        if any(isinstance(item, list | str) and len(self.encoder.check_one(item)) for item in items):
            raise FstError("posteriors need Emissions or confusion networks; a string's labels are certain")
        costs, sums = np.zeros(len(items)), replace(runner._blank_sums(), of_arcs=of_arcs)
        results: list[Array] = [np.zeros(0)] * len(items)
        for part, flat in runner._count(given, items, sums, costs):
            if not isinstance(items[part.indices[0]], list | str):
                shapes = [each.cost.shape for each in part.steps.lattices] or [
                    items[i].shape for i in part.indices
                ]
                for index, own in zip(part.indices, part.steps.as_given(flat, shapes), strict=True):
                    results[index] = own
        return Counts(sums.arcs, sums.finals[runner.fst.final_states], costs, None), results

    def forward_table(self, input: Input) -> Array:
        """Return the positions x states array of the total cost from the start to each state."""
        return self._table(input, "forward")

    def backward_table(self, input: Input) -> Array:
        """Return the positions x states array of the total cost from each state to the end."""
        return self._table(input, "backward")

    def pruning_hint(self, certain: bool) -> str:
        """Return what to add to the reason for no path, if the search is pruned."""
        flags = " or ".join(f"--{name.replace('_', '-')}" for name in self.backend.pruning)
        if certain:
            return f"; pruning dropped one, so give a larger {flags}"
        return f"; pruning may have dropped it, so try a larger {flags}" if flags else ""

    def _lists(
        self, inputs: Iterable[Input], wanted: Wanted, distinct: bool, keep: int | None = None
    ) -> list[list[Path]]:
        given, items = self._check(inputs, "nbest")
        lists: list[Any] = [None] * len(items)
        costs, cause = np.empty(len(items)), NEGATIVE_CYCLE
        for part in self._sub_batches(given, items, "nbest"):
            own = wanted._replace(spelling=self.writer.spelling(part.steps.raw.outside) if distinct else None)
            totals, firsts, counts, paths = self._listed(part, items, own)
            costs[part.where] = totals.costs
            if wanted.n_if_cyclic:
                counts = self._cut(part, counts, wanted)
            for index, first, last in zip(
                part.indices, firsts.tolist(), (firsts + counts).tolist(), strict=True
            ):
                lists[index] = paths[first:last]
            for index in (part.indices[at] for at in part.unseen):
                lists[index] = [self.writer.copy_unknown(path, given[index]) for path in lists[index]]
        for index in range(len(lists)) if wanted.summed else ():
            lists[index] = sorted(lists[index], key=lambda path: path.cost)[:keep]
            if lists[index] and lists[index][0].cost == -np.inf:
                costs[index], cause = -np.inf, DIVERGENT_CYCLE
        if self.allow_partial and len(failed := np.flatnonzero(costs == np.inf).tolist()):
            found = despite_cycles(
                self._unfinished._lists, [given[i] for i in failed], wanted, distinct, keep
            )
            for index, own_paths in zip(failed, found, strict=True):
                lists[index] = [replace(path, partial=True) for path in own_paths if path.output is not None]
        for index in np.flatnonzero(costs == -np.inf).tolist():
            lists[index] = [Path(-np.inf, None, [], [], cause)]
        _raise_for_cycles(costs, cause, lists)
        return lists

    def _explain(self, given: list[Input], reached: dict[int, int]) -> dict[int, str]:
        """Return why some inputs have no path, given how many steps of each some path reads."""
        reasons = {i: self.explainer.no_path(given[i], steps) for i, steps in reached.items()}
        strings = [
            i for i in reasons if self.backend.pruning and isinstance(self.encoder.check_one(given[i]), list)
        ]
        hints = dict.fromkeys(reasons, self.pruning_hint(certain=False) if reasons else "")
        if strings:  # which are cheap to search again
            for i, path in zip(
                strings, despite_cycles(self._unpruned.viterbi, [given[i] for i in strings]), strict=True
            ):
                hints[i] = "" if path.cost == np.inf else self.pruning_hint(certain=True)
        if not self.then or not reasons:
            return {i: reason + hints[i] for i, reason in reasons.items()}
        number = len(self.then) + 1
        last = f"no path: machine {number} of the cascade accepts nothing that machine {number - 1} writes"
        for i, path in zip(
            reasons, despite_cycles(self._without_last.viterbi, [given[i] for i in reasons]), strict=True
        ):
            earlier = f"{path.reason}{' (in machine 1 of the cascade)' if number == 2 else ''}"
            reasons[i] = earlier if path.cost == np.inf else last + hints[i]
        return reasons

    def _variant(self, fst: Fst, **changes: Any) -> "Decoder":
        settings: dict[str, Any] = {**self.settings, "allow_partial": False, "boost": None, **changes}
        return Decoder(fst, **settings)

    def _for_totals(self, items: list[Any]) -> "Decoder":
        """Many frames are worth a look for a smaller machine that has the same totals."""
        is_plain = not (self._cascade.needs or self.backend.pruning or self.settings["boost"])
        if not (
            is_plain and items and isinstance(items[0], Emissions) and 0 < self.fst.num_arcs <= _MERGED_ARCS
        ):
            return self
        return (self._merged if sum(map(len, items)) >= _WORTH_MERGING else None) or self

    @cached_property
    def _merged(self) -> "Decoder | None":
        smaller = without_twins(self.fst)
        return self._variant(smaller) if 4 * smaller.num_arcs < 3 * self.fst.num_arcs else None

    @cached_property
    def _unpruned(self) -> "Decoder":
        return self._variant(self.fst, beam=np.inf, max_active=None)

    @cached_property
    def _without_last(self) -> "Decoder":
        return self._variant(self.fst, then=self.then[:-1])

    @cached_property
    def _unfinished(self) -> "Decoder":
        first, *rest = (each.with_all_final() for each in self._cascade.machines)
        return self._variant(first, then=rest)


def _factors(fst: Fst) -> list[Fst]:
    """A later model of two factors is two machines of the cascade."""
    if fst.channel is None:
        return [fst]
    return [fst.channel.with_text(fst.text), replace(fst, channel=None, text=replace(fst.text, unknown=None))]


def _raise_for_cycles(costs: Array, cause: str, results: object) -> None:
    if costs.min(initial=0) == -np.inf:
        raise CycleError(cause, np.flatnonzero(costs == -np.inf).tolist(), results)
