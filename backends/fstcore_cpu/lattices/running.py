"""Running the search over a cascade on threads, and a pass over each lattice that it makes."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fstcore.arrays import frozen
from fstcore.backend import Batch, Cascade, CountSums, Lattice, PathLists, Totals, Wanted
from fstcore_cpu.lattices import results
from fstcore_cpu.lattices.graph import KEPT, Lattices, Room
from fstcore_cpu.lattices.machines import Machines, build_machines
from fstcore_cpu.lattices.search import Inputs, search
from fstcore_cpu.lattices.walk import WALKERS, Walkable, walk, walkable
from fstcore_cpu.pruning import Pruning
from fstcore_cpu.steps import Sets
from fstcore_cpu.workers import Pace, Worker, Workers

_WALKED_STEP = 30  # nanoseconds
_NO_HOPS, _NO_STOPS = frozen([], np.int32), frozen([], np.float64)


class LatticeSearch:
    def __init__(self, cascade: Cascade, workers: Workers, pruning: Pruning) -> None:
        self.cascade, self.workers, self.pruning = cascade, workers, pruning
        self._pace = Pace(1000 + cascade.machines[0].num_arcs // 100)

    @cached_property
    def machines(self) -> Machines:
        return build_machines(self.cascade)

    @cached_property
    def _walkable(self) -> Walkable | None:
        return walkable(self.cascade)

    def walk(self, batch: Batch) -> Totals | None:
        """Return the totals of strings, if the machine offers them no choice."""
        if not batch.sets.plain or (machine := self._walkable) is None:
            return None
        totals = Totals.blank(len(batch))

        def run(_: Worker, span: tuple[int, int]) -> None:
            own = (each[span[0] : span[1]] for each in totals)
            walk(
                machine,
                batch.starts[span[0] :],
                batch.rows,
                next(own),
                next(own),
                np.empty((WALKERS, 3), np.int64),
            )

        work = (batch.lengths + 1) * _WALKED_STEP
        self.workers.run(run, self.workers.spans(work), work.sum())
        return totals

    def path_lists(self, batch: Batch, wanted: Wanted) -> PathLists:
        sets, num_arcs, parts = Sets.of(batch.sets), self.cascade.machines[0].num_arcs, []

        def finish(room: Room, kept: Lattices, first: int, last: int) -> None:
            parts.append(
                (slice(first, last), results.list_paths(room, kept, last - first, sets, wanted, num_arcs))
            )

        self._run(batch, finish)
        return PathLists.joined(len(batch), parts)

    def lattices(self, batch: Batch, beam: float) -> list[Lattice]:
        sets, lattices = Sets.of(batch.sets), [Lattice.without_path(0)] * len(batch)

        def finish(room: Room, kept: Lattices, first: int, last: int) -> None:
            lattices[first:last] = results.take_lattices(room, kept, last - first, sets, beam)

        self._run(batch, finish)
        return lattices

    def totals(self, batch: Batch, sums: CountSums | None) -> Totals:
        """An input whose lattice has a cycle gets NaN, and adds no counts."""
        sets, totals = Sets.of(batch.sets), Totals.blank(len(batch))

        def finish(room: Room, kept: Lattices, first: int, last: int) -> None:
            results.add_up(room, kept, sets, totals.costs[first:last])
            totals.reached[first:last] = kept.reached[: last - first]

        self._run(batch, finish, sums)
        return totals

    def _run(
        self, batch: Batch, finish: Callable[[Room, Lattices, int, int], None], sums: CountSums | None = None
    ) -> None:
        """Call `finish` with the lattices of each run of inputs that fits in a thread's arrays."""
        sets, stage = batch.sets, self.cascade.stages[0]
        machines = self.machines._replace(slot_of=self.cascade.slot_of(sets.outside))
        direct = sets.hop is None and not sets.outside and stage.failure_slot < 0
        shape = (_NO_HOPS, _NO_STOPS) if sets.hop is None or sets.stop is None else (sets.hop, sets.stop)
        positions = int(batch.lengths.max()) + 2

        def run(worker: Worker, span: tuple[int, int]) -> None:
            (first, last), room = span, Room(worker)
            while first < last and not worker.stop[0]:
                met, kept = room.met(machines.words), room.lattices(last - first)
                scratch = (
                    worker.array("heads", (positions, 2), np.int32),
                    worker.array("costs", len(met.nodes), float),
                )
                inputs = Inputs(batch.starts, batch.rows, Sets.of(sets), *shape, direct, *scratch)
                done = search(machines, inputs, self.pruning, met, kept, first, last, worker.stop)
                if done == first or room.tally["short_of"][0] != KEPT:
                    room.grow()
                if done > first:
                    finish(room, kept, first, done)
                first = done

        self._pace.run(self.workers, run, batch, sums)
