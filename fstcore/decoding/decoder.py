"""The decoder: machines in a row, one backend, and the algorithms over lists of inputs.

Every method goes the same way. `_check` checks the inputs, `_batches` encodes them and logs each batch's
plan, the backend searches, and a `PathWriter` makes paths of the arcs that it found.
"""

import logging
import math
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fstcore.arrays import Array, ranges
from fstcore.backend import Backend, Batch, Cascade, CountSums, Epsilons, NBestOptions, Plan, Request, Totals
from fstcore.backend.registry import available_backend, check_options, name_of
from fstcore.decoding.factored_paths import path_writer
from fstcore.decoding.lattices import lattices_as_machines
from fstcore.decoding.lists import ALL_OUTPUTS, all_outputs, nbest_options, one_for_each_text, widened
from fstcore.decoding.lookup import Lookup, has_text, splits_for_each_machine
from fstcore.decoding.machines import ending_anywhere, machines_in_row, searched
from fstcore.decoding.paths import DIVERGENT_CYCLE, NEGATIVE_CYCLE, PathArrays, no_path, raise_for_cycles
from fstcore.decoding.reasons import Explainer
from fstcore.decoding.results import Counts, Path
from fstcore.decoding.streams import Stream
from fstcore.decoding.ties import OPENFST_PATH, check_ties, refuse_with_ties
from fstcore.errors import BackendError, CycleError, FstError, despite_cycles, refusing_if_too_large
from fstcore.factored import NGRAM_MODEL, SPEECH_GRAPH, FactoredFst, plain
from fstcore.formats import AnyFst, as_fst
from fstcore.fst import Fst
from fstcore.inputs.channel import InputSide
from fstcore.inputs.emissions import Emissions
from fstcore.inputs.encoding import LABELS, Encoder, Input, SubBatch, Tokens
from fstcore.inputs.lattices import InputLattice
from fstcore.limits import MAX_NBEST, MAX_TABLE_CELLS
from fstcore.operations.merge_states import merge_duplicate_states

# An exact search of more frames x states than this gets a warning, in a speech graph or in a machine of over
# so many states.
HUGE_SEARCH, _GRAPH_STATES = 50_000_000, 10_000
# Totals use a machine with its duplicate states merged from this many frames, and up to this many arcs.
_MERGING_FRAMES, _MERGING_ARCS = 2000, 1 << 21
_OWN_KEYWORDS = ["channel", "tokens", "unknown", "then", "separator", "allow_partial", "boost", "explain"]
_OWN_KEYWORDS += ["ties"]
# The backend's algorithm behind each method that has another name.
_ALGORITHM_OF = {"outputs": "nbest", "lattice": "lattices", "stream": "streams"}
_ALGORITHM_OF |= dict.fromkeys(("expected_counts", "posteriors"), "counts")

log = logging.getLogger("fstcore")


class Decoder:
    """Decodes inputs with one machine, and then any others in a row. It is safe to call from several threads.

    `inputs` is always a list, of strings, sequences of symbols or labels, `Emissions`, `ConfusionNetwork`s
    or acyclic machines. A method raises `CycleError` if an input's answer does not exist.

    Parameters
    ----------
    fst : the model, as an `Fst` or a pynini object.
    backend : a name from `fstcore backends`, or a subclass of `Backend`. Further keywords go to it.
    channel : a one-state table that stands in front of the model, and is never composed with it.
    threads : the most to use; by default, one for each core.
    tokens, unknown : how a line is split, and the symbol that stands in for unseen tokens.
    then : machines that are applied in turn to the model's output.
    separator : what joins the symbols of an output.
    allow_partial : whether an input that reaches no final state gets its best path all the same.
    boost : a bonus to take off the cost of each of some output words or phrases.
    explain : whether to report each new plan on standard error. Plans are always logged at DEBUG.
    ties : "openfst" makes `viterbi` choose among equal paths as `pynini.shortestpath` does.

    `channel`, `tokens`, `unknown`, `beam`, `min_active` and `max_active` default to what the model records.
    `beam=inf` sets aside the recorded `max_active` too, so that the search is exact.
    """

    def __init__(
        self,
        fst: AnyFst,
        backend: str | type[Backend] = "auto",
        channel: AnyFst | None = None,
        threads: int | None = None,
        *,
        tokens: str | None = None,
        unknown: str | None = None,
        then: Sequence[AnyFst] | Fst = (),
        separator: str | None = None,
        allow_partial: bool = False,
        boost: Mapping[str, float] | None = None,
        explain: bool = False,
        ties: str = "default",
        **options: Any,
    ) -> None:
        if not isinstance(separator, str | None):
            raise FstError(f"separator={separator!r} is not a string")
        if threads is not None and (not isinstance(threads, int | np.integer) or threads < 1):
            raise FstError(f"threads={threads!r} is not a positive whole number")
        self.fst, self.allow_partial, self.backend_name = as_fst(fst), allow_partial, name_of(backend)
        self.channel = self.fst.channel if channel is None else as_fst(channel)
        self.then = [as_fst(each) for each in (then if isinstance(then, Sequence) else [then])]
        self.settings: dict[str, Any] = {"backend": backend, "channel": self.channel, "threads": threads}
        self.settings |= {"tokens": tokens, "unknown": unknown, "separator": separator, "then": self.then}
        self.settings |= {"allow_partial": allow_partial, "boost": boost, "explain": explain, "ties": ties}
        self.settings |= options
        check_ties(self.fst, self.settings)
        self._said: set[str] = set()  # the warnings and plans that have been logged
        chosen = available_backend(backend)
        check_options(backend, options)
        chosen.check_pruning(self.fst.speech.beam, options)
        if chosen.can_prune(options):
            options = self.fst.speech.with_pruning(options)

        unknown = self.fst.text.unknown if unknown is None else unknown
        rules = replace(self.fst.text, tokens=tokens or self.fst.text.tokens, unknown=unknown)
        self._machines = machines_in_row(
            self.fst.with_text(rules), self.then, boost, chosen.reads_factors(options)
        )
        self._cascade = cascade = Cascade(list(map(searched, self._machines)))
        model = cascade.machines[0]
        self._viterbi_request = Request("viterbi", cascade, OPENFST_PATH if ties == "openfst" else None)
        self._input_side = InputSide(model, self.channel)
        first_outside = cascade.num_symbols if "identity symbols" in model.special else None
        first_unseen = cascade.num_symbols if cascade.keeps_unseen[0] and self.channel is None else None
        self.encoder = Encoder(self._input_side, rules, first_outside, first_unseen, cascade.machines[1:])
        self.writer = path_writer(self.encoder, separator, cascade, self.fst)
        self._looks_up = (
            rules.tokens == "chars" and self.channel is None and splits_for_each_machine(self.fst)
        )
        epsilons = Epsilons(model)
        self.backend = chosen(model, epsilons, threads, **options)
        self.explainer = Explainer(self.encoder, self.backend.pruning)
        needs = {"channel": self.channel, "epsilons": model.num_epsilons}
        needs["epsilon cycles"] = epsilons.num_cycles
        needs["OpenFst's ties"] = ties == "openfst"
        if ties == "openfst" and self.backend.pruning:
            refuse_with_ties(self.backend.pruning[0])
        if self.backend.team.size > 1:
            self._check_ranks_agree()
        features = (name for name in cascade.needs if name not in (NGRAM_MODEL, SPEECH_GRAPH))
        self.require(*features, *(name for name, needed in needs.items() if needed))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the model and the settings. Indexes are built again where the pickle is opened."""
        return partial(Decoder, **self.settings), (self.fst,)

    def on_this_rank(self) -> "Decoder":
        """Where MPI ranks share out inputs, return one whose calls are not collective; otherwise this."""
        if (own := self.backend.on_this_rank()) is None:
            return self
        decoder = object.__new__(Decoder)
        shareable = {
            name: value for name, value in vars(self).items() if not isinstance(value, Decoder | Lookup)
        }
        vars(decoder).update(shareable)
        shared = {name: self.settings[name] for name in _OWN_KEYWORDS}
        decoder.backend, decoder.settings = own[0], shared | own[1]
        return decoder

    def _check_ranks_agree(self) -> None:
        machines = [each for each in (self.channel, *self._cascade.machines) if each is not None]
        described = [
            (
                fst.num_states,
                fst.start,
                (fst.attached or fst).checksum,
                fst.text,
                fst.speech,
                fst.failure,
                fst.flag_rules,
            )
            for fst in machines
        ]
        tables = [list((table or {}).items()) for fst in machines for table in (fst.isymbols, fst.osymbols)]
        self.backend.team.check_same("model", (described, zlib.crc32(ascii(tables).encode())))
        options = [self.settings[name] for name in ("separator", "allow_partial", "ties")]
        self.backend.team.check_same("options", options)

    def require(self, *names: str) -> None:
        """Raise BackendError unless the backend supports all these algorithms and features."""
        for name in names:
            if name not in self.backend.supports:
                why = self.backend.refusals.get(name, "use the cpu backend")
                raise BackendError(f"backend {self.backend_name} does not support {name}: {why}")

    def plan(
        self,
        inputs: Iterable[Input],
        method: str = "viterbi",
        n: int = 1,
        summed: bool = False,
        beam: float | None = None,
    ) -> Plan:
        """Return how the method of this name would decode the inputs, without decoding them.

        `n` and `summed` are those of `nbest`, and `beam` is that of `lattice`. A call on very many inputs, or
        on several kinds, is cut into batches. The result is then the plan of the batch with the most steps.
        """
        if method not in (*_ALGORITHM_OF, "viterbi", "nbest", "forward", "backward", "counts"):
            raise FstError(f"{method!r} is not a method that has a plan, such as viterbi, nbest or forward")
        if method in ("expected_counts", "counts") and self._by_arcs is not self:
            return self._by_arcs.plan(inputs, method)
        method = "forward" if method == "backward" and self.backend.pruning else method
        algorithm = _ALGORITHM_OF.get(method, method)
        given, items = self._check(self.encoder.as_list(inputs) or [[]], algorithm)
        decoder = self._for_totals(items) if method in ("forward", "backward", "posteriors") else self
        options = {"outputs": ALL_OUTPUTS, "nbest": nbest_options(n, summed)}.get(method)
        options = self._viterbi_request.nbest if method == "viterbi" else options
        request = Request(algorithm, decoder._cascade, options, _lattice_beam(beam))
        batches = (batch for _, batch in decoder._batches(request, given, items, logged=False))
        plan = decoder.backend.plan(request, max(batches, key=lambda batch: len(batch.rows)))
        return plan if decoder is self else replace(plan, why=f"{plan.why}, once duplicate states are merged")

    def viterbi(self, inputs: Iterable[Input], *, reasons: bool = True) -> list[Path]:
        """Return the best path of each input.

        One with no path gets the cost inf, the output None and a `reason`. Where many fail, `reasons=False`
        saves the time of wording those.
        """
        given, items = self._check(inputs, "viterbi")
        if self._looks_up and has_text(given):
            return self._lookup.viterbi(given, reasons)
        paths, failed = self._best_paths(given, items)
        if not failed:
            return paths
        reached = {index: steps for index, steps in failed.items() if paths[index].cost == np.inf}
        if self.allow_partial and reached:
            found = despite_cycles(self._all_final.viterbi, [given[i] for i in reached], reasons=False)
            for index, path in zip(list(reached), found, strict=True):
                if path.output is not None:
                    paths[index] = self.writer.as_partial(path)
                    del reached[index]
        for index, reason in self._reasons(given, reached).items() if reasons else ():
            paths[index] = no_path(np.inf, reason)
        if cyclic := sorted(index for index in failed if paths[index].cost == -np.inf):
            raise CycleError(NEGATIVE_CYCLE, cyclic, paths)
        return paths

    def nbest(
        self, inputs: Iterable[Input], n: int, distinct: bool = False, summed: bool = False
    ) -> list[list[Path]]:
        """Return up to n paths for each input, best first. With `distinct`, no two print the same.

        With `summed`, each is the best path of a distinct output, and its cost is the total of all that
        output's paths. They are ranked among the 4n + 32 outputs that have the best single paths.
        """
        return self._lists(inputs, nbest_options(n, summed), distinct or summed, n)

    def outputs(self, inputs: Iterable[Input]) -> list[list[Path]]:
        """Return the best path of each distinct output of each input, best first.

        A list is cut, with a warning, at 1,000 if a cycle may make it endless, and otherwise at 1,000,000 or
        where its paths hold 2 ** 26 arcs and output symbols in all.
        """
        return self._lists(inputs, ALL_OUTPUTS, True, MAX_NBEST)

    @refusing_if_too_large
    def lattice(self, inputs: Iterable[Input], beam: float | None = None) -> list[Fst]:
        """Return for each input a machine of the arcs on its paths within `beam` of the best, or on any."""
        request = Request("lattices", self._cascade, beam=_lattice_beam(beam))
        given, items = self._check(inputs, "lattices")
        machines, costs = [Fst.empty()] * len(items), np.empty(len(items))
        for part, batch in self._batches(request, given, items):
            lattices = self.backend.lattices(self._cascade, batch, request.beam)
            costs[part.where] = [lattice.cost for lattice in lattices]
            made = lattices_as_machines(lattices, part.steps, self._input_side, self._cascade)
            _place(machines, part.indices, made)
        raise_for_cycles(costs, NEGATIVE_CYCLE, machines)
        return machines

    def stream(self) -> Stream:
        """Return a search for one best path that takes its input in chunks."""
        self.require("streams")
        self._refuse_ties("a stream")
        if self._cascade.needs == (NGRAM_MODEL,) and not self.fst.special:  # it never backs off
            return self._by_arcs.stream()
        if self._cascade.needs != (SPEECH_GRAPH,):
            self._refuse_cascade("a stream")
        return Stream(self)

    def forward(self, inputs: Iterable[Input]) -> Array:
        """Return a float64 array with the total cost of each input over all its paths, or inf for none."""
        return self._total_costs(inputs, "forward")

    def backward(self, inputs: Iterable[Input]) -> Array:
        """Return the same totals as `forward`, computed from right to left.

        Pruning goes from left to right, so under a beam this is `forward`.
        """
        return self._total_costs(inputs, "forward" if self.backend.pruning else "backward")

    def reasons(self, inputs: Iterable[Input], method: str = "viterbi") -> list[str | None]:
        """Return why each input has no path, or None where it has one.

        Under a beam, sums and best paths can lose different inputs. `method="forward"` asks about the sums.
        """
        if method not in ("viterbi", "forward"):
            raise FstError(f'method={method!r} is neither "viterbi" nor "forward"')
        method = method if method in self.backend.supports else "forward"
        given, items = self._check(inputs, method)
        if self._looks_up and has_text(given):
            return self._lookup.reasons(given)
        if method == "viterbi":
            paths, failed = self._best_paths(given, items)
            reached = {index: steps for index, steps in failed.items() if paths[index].cost == np.inf}
        else:
            totals = self._totals(given, items, "forward")
            reached = {i: int(totals.reached[i]) for i in np.flatnonzero(totals.costs == np.inf).tolist()}
        return list(map(self._reasons(given, reached).get, range(len(items))))

    @refusing_if_too_large
    def expected_counts(self, inputs: Iterable[Input]) -> Counts:
        """Return how often each arc and final state is used, in expectation over each input's paths."""
        if self._by_arcs is not self:
            return self._by_arcs.expected_counts(inputs)
        given, items = self._check(inputs, "counts")
        costs, sums = np.empty(len(items)), self._blank_sums(of_arcs=True)
        channel = None if self.channel is None else np.zeros(self.channel.num_arcs)
        for part, own_costs, entry_counts in self._count(given, items, sums):
            costs[part.where] = own_costs
            if channel is not None and part.steps.channel_arc is not None:
                channel += np.bincount(part.steps.channel_arc + 1, entry_counts, len(channel) + 1)[1:]
        counts = Counts(sums.arcs, sums.finals[self.fst.final_states], costs, channel)
        raise_for_cycles(costs, DIVERGENT_CYCLE, counts)
        return counts

    def posteriors(self, inputs: Iterable[Input]) -> list[Array]:
        """Return the posterior of each label at each frame: the gradient of the total cost.

        Each array has the shape of its input's `costs`, or for a lattice of its `cost`. It is all zeros for
        an input with no path. Where the backend used emissions on a device, their posteriors are there too.
        """
        counts, results = self.gradients(inputs, of_arcs=False)
        raise_for_cycles(counts.costs, DIVERGENT_CYCLE, results)
        return results

    @refusing_if_too_large
    def gradients(self, inputs: Iterable[Input], of_arcs: bool = True) -> tuple[Counts, list[Array]]:
        """Return `expected_counts` and `posteriors` from one pass. A cycle shows as the cost -inf.

        With `of_arcs=False` it is faster, and of the counts only `costs` is filled in.
        """
        if of_arcs and self._by_arcs is not self:
            return self._by_arcs.gradients(inputs)
        given, items = self._check(inputs, "counts")
        decoder = self if of_arcs else self._for_totals(items)
        if any(isinstance(item, (str, *LABELS)) and len(self.encoder.check_one(item)) for item in items):
            raise FstError("posteriors need Emissions or confusion networks; a string's labels are certain")
        costs, sums = np.zeros(len(items)), decoder._blank_sums(of_arcs)
        results: list[Array] = [np.zeros(0)] * len(items)
        for part, own_costs, entry_counts in decoder._count(given, items, sums):
            costs[part.where] = own_costs
            if not isinstance(items[part.indices[0]], (str, *LABELS)):
                shapes = [each.cost.shape for each in part.steps.lattices]
                shapes = shapes or [items[i].shape for i in part.indices]
                _place(results, part.indices, part.steps.as_given(entry_counts, shapes))
        for index, (whole, item) in enumerate(zip(given, items, strict=True)):
            if isinstance(whole, Emissions) and len(whole) > len(item):
                results[index] = np.pad(results[index], ((0, len(whole) - len(item)), (0, 0)))
        final_states = (decoder.fst if of_arcs else decoder.backend.fst).final_states
        return Counts(sums.arcs, sums.finals[final_states], costs, None), results

    def forward_table(self, input: Input) -> Array:
        """Return the (steps + 1) x states array of the total cost from the start to each state."""
        return self._by_arcs._table(input, "forward")

    def backward_table(self, input: Input) -> Array:
        """Return the (steps + 1) x states array of the total cost from each state to the end, unpruned."""
        return (self._unpruned if self.backend.pruning else self)._by_arcs._table(input, "backward")

    def _check(self, inputs: Iterable[Input], algorithm: str) -> tuple[list[Input], list[Any]]:
        """Return the inputs as given and as checked. Lines of text are left to be labelled together."""
        if algorithm not in self.backend.supports:
            self.require(algorithm)
        if algorithm == "nbest":
            self._refuse_ties("lists of paths")
        given = inputs if type(inputs) is list else self.encoder.as_list(inputs)
        if set(map(type, given)) == {str}:
            return given, given
        items = self.encoder.check(given)
        for kind in set(map(type, items)).difference(LABELS):
            self.require("lattice inputs" if kind is InputLattice else "emissions")
            if algorithm == "viterbi":
                self._refuse_ties("lattices or scores as inputs")
        if not (self.backend.pruning or "huge" in self._said):
            frames = max((len(item) for item in items if isinstance(item, Emissions)), default=0)
            self._warn_if_huge(frames, algorithm)
        return given, items

    def _warn_if_huge(self, frames: int, algorithm: str) -> None:
        model = self.backend.fst
        states = model.attached.sizes()["states"] if frames and model.attached else model.num_states
        is_graph = model.speech.word_starts or states > _GRAPH_STATES
        prunes_itself = model.speech.is_transcript and algorithm == "viterbi"
        if is_graph and not prunes_itself and frames * states > HUGE_SEARCH:
            self._said.add("huge")
            log.warning(
                f"an exact search of {frames:,} frames through {states:,} states may take minutes; "
                "prune it with --beam on the cpu backend, as in --beam 16 --min-active 20"
            )

    def _batches(
        self, request: Request, given: list[Input], items: list[Any], logged: bool = True
    ) -> Iterator[tuple[SubBatch, Batch]]:
        """Yield the inputs in batches, each with the form of its label sets that the request needs."""
        algorithm, backend, explain = request.algorithm, self.backend, self.settings["explain"]
        for part in self.encoder.sub_batches(items, backend.max_positions(algorithm), backend, given):
            sets = part.steps.raw
            merges = part.steps.repeats and algorithm not in ("nbest", "lattices")
            if merges and not self._composes(part, algorithm):
                sets = part.steps.best if algorithm == "viterbi" else part.steps.summed
            batch = Batch(part.starts, part.rows, sets)
            if logged and (explain or log.isEnabledFor(logging.DEBUG)):
                line = f"plan for {algorithm}: {backend.plan(request, batch)}"
                log.log(logging.WARNING if explain and line not in self._said else logging.DEBUG, line)
                self._said.add(line)
            yield part, batch

    def _composes(self, part: SubBatch, algorithm: str = "") -> bool:
        """Tell whether a batch needs the backend's search over a `Cascade`."""
        needs = self._cascade.needs
        return bool(part.steps.lattices or (needs and (algorithm != "viterbi" or needs != (SPEECH_GRAPH,))))

    def _refuse_cascade(self, what: str) -> None:
        if self._cascade.needs:
            raise FstError(f"{what} cannot be had with {self._cascade.needs[0]}")

    def _refuse_ties(self, what: str) -> None:
        if self.settings["ties"] == "openfst":
            refuse_with_ties(what)

    @refusing_if_too_large
    def _best_paths(self, given: list[Input], items: list[Any]) -> tuple[list[Path], dict[int, int]]:
        """Return each input's best path and, for those that have none, how many steps some path reads."""
        paths: list[Any] = [None] * len(items)
        failed: dict[int, int] = {}
        for part, batch in self._batches(self._viterbi_request, given, items):
            if (as_openfst := self._viterbi_request.nbest) or self._composes(part, "viterbi"):
                (costs, reached), lists = self._path_lists(part, batch, as_openfst or NBestOptions(1))
                found = [own[0] for own in lists if own]
            else:
                best = self.backend.viterbi(batch)
                costs, reached = best.costs, best.reached
                found = self.writer.best_paths(best, batch, part.timed)
                self.backend.paths_written()
            if len(found) < len(part.indices):
                written = iter(found)
                found = [next(written) if math.isfinite(cost) else no_path(cost) for cost in costs.tolist()]
                for at in np.flatnonzero(~np.isfinite(costs)).tolist():
                    failed[part.indices[at]] = int(reached[at])
            for at, tokens in self._with_unseen_words(part, given):
                found[at] = self.writer.copy_unknown(found[at], tokens)
            if len(found) == len(items):
                return found, failed
            _place(paths, part.indices, found)
        return paths, failed

    @refusing_if_too_large
    def _lists(
        self, inputs: Iterable[Input], options: NBestOptions, distinct: bool, n: int
    ) -> list[list[Path]]:
        """Return each input's n best paths, among those that `options` asks the backend for."""
        if options.needs_whole_lattice:
            self.require("lattices")
        given, items = self._check(inputs, "nbest")
        if self._looks_up and has_text(given):
            return self._lookup.lists(given, options, distinct, n)
        lists: list[Any] = [None] * len(items)
        costs, cause = np.empty(len(items)), NEGATIVE_CYCLE
        for part, batch in self._batches(Request("nbest", self._cascade, options), given, items):
            own = options._replace(spelling=self.writer.spelling(batch.sets.outside) if distinct else None)
            merges = distinct and self.writer.word_rule is not None
            (costs[part.where], _), found = self._path_lists(part, batch, widened(own) if merges else own)
            if merges:
                found = [one_for_each_text(paths, options.summed)[: options.n] for paths in found]
            for at, tokens in self._with_unseen_words(part, given):
                found[at] = [self.writer.copy_unknown(path, tokens) for path in found[at]]
            _place(lists, part.indices, found)
        for index in range(len(lists)) if options.summed else ():
            lists[index] = sorted(lists[index], key=lambda path: path.cost)[:n]
            if lists[index] and lists[index][0].cost == -np.inf:
                costs[index], cause = -np.inf, DIVERGENT_CYCLE
        if self.allow_partial and (failed := np.flatnonzero(costs == np.inf).tolist()):
            found = despite_cycles(self._all_final._lists, [given[i] for i in failed], options, distinct, n)
            for index, paths in zip(failed, found, strict=True):
                lists[index] = [self.writer.as_partial(path) for path in paths if path.output is not None]
        for index in np.flatnonzero(costs == -np.inf).tolist():
            lists[index] = [no_path(-np.inf, cause)]
        raise_for_cycles(costs, cause, lists)
        return lists

    def _with_unseen_words(self, part: SubBatch, given: list[Input]) -> Iterator[tuple[int, Tokens | None]]:
        """Yield the inputs of a batch whose paths may write a stand-in, with the tokens of a string."""
        for at in range(len(part.indices)) if self.writer.later_copies_unknown else part.unseen:
            yield at, self.encoder.named(given[part.indices[at]]) if part.are_strings else None

    def _path_lists(
        self, part: SubBatch, batch: Batch, options: NBestOptions
    ) -> tuple[Totals, list[list[Path]]]:
        """Return the best cost of each input of a batch, and its list of paths."""
        merged = batch.sets if self._composes(part) else part.steps.best
        options = options._replace(all_arcs=part.timed or self.writer.copies_unknown)
        if options.n_if_cyclic:
            lists = all_outputs(self.backend, self._cascade, batch, merged, options)
        else:
            lists = self.backend.path_lists(self._cascade, batch, merged, options)
        costs, firsts, counts = lists.path_costs, lists.firsts, lists.counts
        if not batch.sets.plain:
            costs[ranges(firsts, firsts + counts)] += self._shift(batch).repeat(counts)
        arrays = PathArrays(self.writer, *lists[5:], batch.sets.outside, part.timed)
        paths = self.writer.from_arrays(costs, arrays)
        spans = zip(firsts.tolist(), (firsts + counts).tolist(), strict=True)
        return Totals(lists.costs, lists.reached), [paths[first:last] for first, last in spans]

    def _total_costs(self, inputs: Iterable[Input], algorithm: str) -> Array:
        given, items = self._check(inputs, algorithm)
        if self._looks_up and has_text(given):
            costs = self._lookup.totals(given, algorithm)
        else:
            costs = self._for_totals(items)._totals(given, items, algorithm).costs
        raise_for_cycles(costs, DIVERGENT_CYCLE, costs)
        return costs

    @refusing_if_too_large
    def _totals(self, given: list[Input], items: list[Any], algorithm: str) -> Totals:
        totals = Totals.blank(len(items))
        for part, batch in self._batches(Request(algorithm, self._cascade), given, items):
            if self._composes(part):
                costs, reached = self.backend.cascade_totals(self._cascade, batch, None)
            elif algorithm == "forward":
                costs, reached = self.backend.forward(batch)
            else:
                costs, reached = self.backend.backward(batch), np.zeros(len(batch), int)
            totals.costs[part.where], totals.reached[part.where] = costs + self._shift(batch), reached
        return totals

    def _shift(self, batch: Batch) -> Array:
        """Return what every path of each input pays beyond what the backend adds up."""
        if batch.sets.plain:
            return np.zeros(len(batch))
        return batch.input_sums(batch.sets.shift) + self._input_side.stop_cost

    def _blank_sums(self, of_arcs: bool) -> CountSums:
        fst = self.backend.fst
        return CountSums(np.zeros(fst.num_arcs), np.zeros(fst.num_states), np.zeros(0), of_arcs)

    def _count(
        self, given: list[Input], items: list[Any], sums: CountSums
    ) -> Iterator[tuple[SubBatch, Array, Array]]:
        """Add to `sums`, and yield each batch with its inputs' totals and the counts of its raw entries."""
        for part, batch in self._batches(Request("counts", self._cascade), given, items):
            sums.entries = np.zeros(len(batch.sets.cost))
            if self._composes(part):
                costs = self.backend.cascade_totals(self._cascade, batch, sums).costs
                yield part, costs + self._shift(batch), sums.entries
            else:
                costs = self.backend.counts(batch, sums)
                yield part, costs + self._shift(batch), part.steps.raw_counts(sums.entries)

    @refusing_if_too_large
    def _table(self, one: Input, kind: str) -> Array:
        self._refuse_cascade("a table")
        ((part, batch),) = self._batches(Request("tables", self._cascade), *self._check([one], "tables"))
        sets, rows, states = batch.sets, batch.rows, self.backend.fst.num_states
        if part.steps.lattices:
            raise FstError("a table has a row for each position, and a lattice has no positions")
        if (len(rows) + 1) * states > MAX_TABLE_CELLS:
            cause = f"a table of {len(rows) + 1} x {states} costs is past the limit of {MAX_TABLE_CELLS}"
            raise FstError(cause)
        table = np.array([column.dense(states) for column in self.backend.columns(sets, rows, kind)])
        shift = np.concatenate([[0.0], sets.shift[rows].cumsum()])
        shift = shift if kind == "forward" else shift[-1] - shift + self._input_side.stop_cost
        return (table + shift[:, None])[:, : self.fst.num_states]

    def _reasons(self, given: list[Input], reached: dict[int, int]) -> dict[int, str]:
        """Return why some inputs have no path, given how many steps of each some path reads.

        To tell whether pruning or a later machine is the cause, they are decoded again without it.
        """
        hints = dict.fromkeys(reached, self.explainer.pruning_hint(certain=False))
        # Only strings are cheap enough to search without a beam.
        pruned = reached if self.backend.pruning else {}
        strings = [i for i in pruned if isinstance(self.encoder.check_one(given[i]), LABELS)]
        if strings:
            paths = despite_cycles(self._unpruned.viterbi, [given[i] for i in strings], reasons=False)
            for i, path in zip(strings, paths, strict=True):
                hints[i] = "" if path.cost == np.inf else self.explainer.pruning_hint(certain=True)
        if not self.then or not reached:
            return {i: self.explainer.no_path(given[i], steps) + hints[i] for i, steps in reached.items()}
        number = len(self.then) + 1
        in_last = f"no path: machine {number} of the cascade accepts nothing that machine {number - 1} writes"
        place = " (in machine 1 of the cascade)" if number == 2 else ""
        earlier = zip(reached, self._without_last.reasons([given[i] for i in reached]), strict=True)
        return {i: in_last + hints[i] if reason is None else reason + place for i, reason in earlier}

    def _for_totals(self, items: list[Any]) -> "Decoder":
        """Return this decoder or, for many frames, one with duplicate states merged. Totals are equal."""
        if self._cascade.needs or self.backend.pruning or self.settings["boost"]:
            return self
        is_plain = not isinstance(self.fst, FactoredFst)
        if is_plain and items and isinstance(items[0], Emissions) and 0 < self.fst.num_arcs <= _MERGING_ARCS:
            return (self._merged if sum(map(len, items)) >= _MERGING_FRAMES else None) or self
        return self

    def _variant(self, fst: Fst, **changes: Any) -> "Decoder":
        settings: dict[str, Any] = self.settings | {"allow_partial": False, "boost": None, "explain": False}
        return Decoder(fst, **settings | changes)

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup(self)

    @cached_property
    def _merged(self) -> "Decoder | None":
        """The decoder with duplicate states merged, if that removes over a quarter of the arcs."""
        smaller = merge_duplicate_states(self.fst)
        if 4 * smaller.num_arcs >= 3 * self.fst.num_arcs:
            return None
        return self._variant(smaller, ties="default", explain=self.settings["explain"])

    @property
    def _by_arcs(self) -> "Decoder":
        """The decoder for results that go by the model's arcs or states. That composes a factored model."""
        return self._composed if isinstance(self.fst, FactoredFst) else self

    @cached_property
    def _composed(self) -> "Decoder":
        return self._variant(plain(self.fst), boost=self.settings["boost"], explain=self.settings["explain"])

    @cached_property
    def _unpruned(self) -> "Decoder":
        return self._variant(self.fst, beam=np.inf, max_active=None, boost=self.settings["boost"])

    @cached_property
    def _without_last(self) -> "Decoder":
        return self._variant(self.fst, then=self.then[:-1])

    @cached_property
    def _all_final(self) -> "Decoder":
        """The decoder for partial paths: every state of its machines is final."""
        first, *rest = map(ending_anywhere, self._machines)
        return self._variant(first, then=rest)


def _place(results: list[Any], indices: Sequence[int], found: list[Any]) -> None:
    for index, result in zip(indices, found, strict=True):
        results[index] = result


def _lattice_beam(beam: float | None) -> float:
    if beam is not None and not (isinstance(beam, int | float | np.number) and beam >= 0):
        raise FstError(f"beam={beam!r} is not a cost of 0 or more")
    return np.inf if beam is None else float(beam)
