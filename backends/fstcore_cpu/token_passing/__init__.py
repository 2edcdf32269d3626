"""Token passing: the search for machines where few states are alive, and for any pruned search.

`search` has the loop over positions. It calls `emitting` and `nonemitting`, which make `tokens` from the arcs
of an `index`, or `graph_tokens` for a speech graph. `stream` runs the same loop on steps as they arrive, and
`stretches` runs it between checkpoints.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from fstcore.arrays import Ragged
from fstcore.backend import Batch, BestPaths, Column, Epsilons, LabelSets, Request, StreamingSearch, Totals
from fstcore.errors import FstError
from fstcore.fst import Fst
from fstcore.jit import specialised
from fstcore.limits import MAX_STATES, usable_memory
from fstcore_cpu.outcome import Outcome, Part, over_spans
from fstcore_cpu.plan import CpuPlan
from fstcore_cpu.pruning import Pruning
from fstcore_cpu.speech_graph.layout import SearchGraph, search_graph
from fstcore_cpu.steps import SetArrays
from fstcore_cpu.token_passing.index import ArcIndex, Cycles, build_cycles, build_index, look_ahead_bits
from fstcore_cpu.token_passing.search import Job, decode
from fstcore_cpu.token_passing.stream import TokenPassingStream
from fstcore_cpu.token_passing.tokens import (
    COUNTERS,
    FORWARD_LINK,
    GRAPH_TOKEN,
    TOKEN,
    TokenMemory,
    widen_positions,
)
from fstcore_cpu.workers import NO_BUDGET, Worker, Workers

_FIRST_SIZE = 1 << 16
# The first size of the hash table of a speech graph's position.
_FIRST_BUCKETS = 1 << 12


class TokenPassingDecoder:
    """Runs token passing. With `scans`, a step reads all its labels' arcs, and needs no index by source."""

    def __init__(
        self,
        fst: Fst,
        epsilons: Epsilons,
        workers: Workers,
        pruning: Pruning,
        scans: bool,
        memory_budget: int,
    ) -> None:
        self.memory_budget = memory_budget
        self.fst, self._epsilons, self.workers, self._scans = fst, epsilons, workers, scans
        self.pruning = pruning if pruning.prunes else None
        self.token_type = GRAPH_TOKEN if fst.attached else TOKEN
        self._indexes: dict[tuple[bool, bool], ArcIndex] = {}
        self._kernels: dict[tuple[str, bool], Callable[..., int]] = {}
        self._cycles: dict[tuple[bool, bool], Cycles] = {}

    def run(self, plan: CpuPlan, request: Request, batch: Batch) -> Outcome:
        key = request.algorithm, self.looks_ahead(batch.sets)
        batch = batch.reversed() if request.algorithm == "backward" else batch
        parts = over_spans(self._decode_span, self.workers, plan, batch, request.sums, key)
        if plan.budget == NO_BUDGET:
            return Outcome(parts)
        return Outcome.leaving_undecided(parts, len(batch))

    def _decode_span(
        self, worker: Worker, first: int, last: int, batch: Batch, key: tuple[str, bool]
    ) -> list[Part]:
        """Decode inputs first:last. `key` has the algorithm, and whether to look ahead."""
        sets, sums, tropical = SetArrays.of(batch.sets), worker.sums, key[0] == "viterbi"
        parts: list[Part] = []
        while first < last:
            memory, size, counts = self.memory(worker, sums is not None), last - first, None
            if sums is not None:
                counts = sums.arcs, sums.finals, sums.entries, worker.array("beta", len(memory.tokens), float)
            costs, reached, starts = np.empty(size), np.empty(size, int), np.empty(size + 1, int)
            job = Job(batch.starts, batch.rows, first, costs, reached, starts)
            rest = self.graph(worker), sets, job, memory, self.pruning, tropical or None, counts
            if key not in self._kernels:
                backward = key[0] == "backward"
                machine = self.index(backward, key[1]), self.cycles(tropical, backward)
                self._kernels[key] = partial(specialised(decode, *machine, *rest), *machine)
            if done := self._kernels[key](*rest):
                if done < size:
                    costs, reached, starts = costs[:done], reached[:done], starts[: done + 1]
                arcs = Ragged(starts, memory.path_arcs[: starts.item(done)].copy())
                results = BestPaths(costs, reached, arcs) if tropical else Totals(costs, reached)
                parts.append((slice(first, first + done), results))
                first += done
            elif worker.stopped:
                break
            elif not _grow(worker, memory, self.memory_budget):
                from fstcore_cpu.token_passing.stretches import StretchSearch

                search = StretchSearch(self, worker, sets, batch.rows_of(first), key[1])
                parts.append((slice(first, first + 1), search.run()))
                first += 1
        return parts

    def columns(self, batch: Batch, kind: str) -> list[Column]:
        """`Backend.columns`, for a batch of one input."""
        tropical, backward = kind == "best", kind == "backward"
        index = self.index(backward, tropical and self.looks_ahead(batch.sets))
        cycles = self.cycles(tropical, backward)
        batch, positions = batch.reversed() if backward else batch, np.zeros(len(batch.rows) + 1, int)

        def decode_input(worker: Worker, sets: SetArrays) -> list[Column]:
            while True:
                memory = self.memory(worker, False)._replace(positions=positions)
                job = Job(batch.starts, batch.rows, 0, *Totals.blank(1), np.empty(2, int))
                if decode(index, cycles, None, sets, job, memory, self.pruning, tropical or None, None):
                    break
                if not _grow(worker, memory, int(min(usable_memory() / 2, NO_BUDGET))):
                    raise FstError("the scores of one input at all its positions do not fit in memory")
            spans = pairwise([*positions.tolist(), memory.counters["count"][0]])
            columns = (memory.tokens[low:high] for low, high in spans)
            by_state = (tokens[tokens["state"].argsort()] for tokens in columns)
            return [Column(tokens["state"].astype(np.int64), tokens["cost"].copy()) for tokens in by_state]

        (columns,) = self.workers.map(decode_input, [SetArrays.of(batch.sets)])
        return columns[::-1] if backward else columns

    def stream(self) -> StreamingSearch:
        return TokenPassingStream(self)

    def looks_ahead(self, sets: LabelSets) -> bool:
        """Tell whether to use label look-ahead. Only a step of one label can, so frames never do."""
        return not (self._scans or self.fst.attached or (sets.alike and len(sets.slot) > len(sets.shift)))

    def graph(self, worker: Worker) -> SearchGraph | None:
        return search_graph(self.fst.attached, worker) if self.fst.attached else None

    def index(self, backward: bool, look_ahead: bool) -> ArcIndex:
        if (backward, look_ahead) not in self._indexes:
            if look_ahead:
                index = self.index(backward, False)
                index = index._replace(ahead=look_ahead_bits(index.states, index.arcs, index.final_cost_of))
            else:
                index = build_index(self.fst, self._epsilons, backward, not self._scans)
            self._indexes[backward, look_ahead] = index
        return self._indexes[backward, look_ahead]

    def cycles(self, tropical: bool, backward: bool) -> Cycles | None:
        if self._epsilons.num_cycles and (tropical, backward) not in self._cycles:
            self._cycles[tropical, backward] = build_cycles(self._epsilons, tropical, backward)
        return self._cycles.get((tropical, backward))

    def memory(self, worker: Worker, with_links: bool) -> TokenMemory:
        kept = worker.kept
        memory: TokenMemory | None = kept.get("token memory")
        if memory is None or with_links != (len(memory.links) > 0):
            states = kept.setdefault("buckets", _FIRST_BUCKETS) if self.fst.attached else self.fst.num_states
            first_size = min(_FIRST_SIZE, self.memory_budget // 64 + 1)
            tokens = kept["tokens"] = max(kept.get("tokens", 0), 2 * states + first_size)
            links = kept.setdefault("links", first_size) if with_links else 0
            memory = kept["token memory"] = TokenMemory(
                worker.array("tokens", tokens, self.token_type),
                worker.array("token of", states, np.int32),
                worker.array("heap", states + 2, np.int64),
                worker.array("token queue", states, np.uint32),
                worker.array("queued", states, bool),
                worker.array("token costs", states, np.float64),
                worker.array("entry of", len(self.fst.labels), np.int64),
                worker.array("forward links", links, FORWARD_LINK),
                np.zeros(0, np.int64),
                worker.array("path arcs", tokens, np.int64),
                worker.array("token counters", 1, COUNTERS),
                worker.control,
            )
        return memory


def _grow(worker: Worker, memory: TokenMemory, budget: int) -> bool:
    """Enlarge what one input did not fit in, and tell whether a budget of so many bytes allowed that.

    With links, they and the tokens have half of it each. Pages that are never written cost nothing.
    """
    kept, counters, states = worker.kept, memory.counters[0], len(memory.token_of)
    del kept["token memory"]
    if counters["is_full"]:
        widen_positions(worker, memory)
        return True
    budget //= 2 if len(memory.links) else 1
    if 0 < len(memory.links) < counters["links"]:
        most = budget // FORWARD_LINK.itemsize
        kept["links"] = max(len(memory.links), min(2 * int(counters["links"]), most))
        if counters["links"] > most:
            return False
    if counters["count"] + states > len(memory.tokens):
        most = min(2 * states + budget // memory.tokens.itemsize, MAX_STATES)
        kept["tokens"] = max(len(memory.tokens), min(4 * len(memory.tokens), most))
        return len(memory.tokens) < most
    return True
