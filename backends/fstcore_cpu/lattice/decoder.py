"""Running lazy composition on threads, and reading what a request wants from each lattice."""

import numpy as np

from fstcore.arrays import Array, frozen
from fstcore.backend import Batch, Cascade, Request
from fstcore.backend.lattice import TooManyLinks
from fstcore_cpu.lattice.active_lattice import LATTICES, Buffers
from fstcore_cpu.lattice.connect import Lattices
from fstcore_cpu.lattice.lazy_compose import compose
from fstcore_cpu.lattice.links import POSITION, LatticeJob
from fstcore_cpu.lattice.machines import build_machines, language_models
from fstcore_cpu.lattice.results import read_lattices, reference_can_list
from fstcore_cpu.outcome import Outcome, Part, over_spans
from fstcore_cpu.plan import CpuPlan
from fstcore_cpu.pruning import Pruning
from fstcore_cpu.speech_graph.layout import search_graph
from fstcore_cpu.steps import SetArrays
from fstcore_cpu.workers import Worker, Workers

_NO_HOPS, _NO_STOPS = frozen([], np.int32), frozen([], np.float64)


class LatticeDecoder:
    def __init__(self, cascade: Cascade, workers: Workers, pruning: Pruning) -> None:
        self._cascade, self._workers, self._pruning = cascade, workers, pruning
        self._machines = build_machines(cascade)
        self._models = tuple(model.ngrams for model in language_models(cascade).values()) or None

    def run(self, plan: CpuPlan, request: Request, batch: Batch) -> Outcome:
        """Search a batch. Sums leave an input whose lattice has a cycle, and add no counts for it."""
        order = np.arange(len(batch))
        if plan.shares_prefixes:
            batch = batch.take(order := _by_prefix(batch))
        sets, stage, arrays = batch.sets, self._cascade.stages[0], SetArrays.of(batch.sets)
        machines = self._machines._replace(slot_of=self._cascade.slot_of(sets.outside))
        direct = sets.hop is None and not sets.outside and stage.failure_slot < 0
        hops = (_NO_HOPS, _NO_STOPS) if sets.hop is None or sets.stop is None else (sets.hop, sets.stop)
        manner = *hops, direct, self._pruning, plan.shares_prefixes
        positions = int(batch.lengths.max()) + 2

        def decode_span(worker: Worker, first: int, last: int, batch: Batch) -> list[Part]:
            buffers, parts = Buffers(worker), list[Part]()
            graph = None if self._cascade.graph is None else search_graph(self._cascade.graph, worker)
            while first < last and not worker.stopped:
                active = buffers.active(len(machines.first_key))
                lattices = Lattices.within(buffers, last - first)
                costs = worker.array("node costs", len(active.nodes), float)
                scratch = worker.array("positions", positions, POSITION), costs
                job = LatticeJob(batch.starts[first:], batch.rows, arrays, *manner, *scratch, worker.control)
                done = compose(machines, graph, self._models, job, active, lattices)
                if not done or buffers.counters["overflow"][0] != LATTICES:
                    buffers.grow()
                # Those that were composed within the budget are finished outside it.
                spent = worker.lift_budget()
                if done:
                    results = read_lattices(
                        buffers, lattices, done, arrays, request, self._cascade.first_arcs
                    )
                    inputs = slice(first, first + done)
                    parts.append((order[inputs] if plan.shares_prefixes else inputs, results))
                first = last if spent else first + done
            return parts

        try:
            parts = over_spans(decode_span, self._workers, plan, batch, request.sums)
        except TooManyLinks:
            if not reference_can_list(request, batch):
                raise
            parts = []
        return Outcome.leaving_undecided(parts, len(batch))


def _by_prefix(batch: Batch) -> Array:
    """Return an order in which inputs that begin alike stand together: by a byte of each of 16 steps."""
    steps = batch.starts[:-1, None] + np.arange(16)
    prefixes = np.where(steps < batch.starts[1:, None], batch.rows.take(steps, mode="clip") % 255 + 1, 0)
    return prefixes.astype(np.uint8).view("S16").ravel().argsort(kind="stable")
