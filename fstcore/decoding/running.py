"""Running a backend's passes over checked inputs, a batch at a time. `Decoder` makes results of them."""

import logging
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from fstcore.arrays import Array, ranges
from fstcore.backend import Backend, Cascade, CountSums, LabelSets, Totals, Wanted
from fstcore.decoding.emissions import Emissions
from fstcore.decoding.encoding import Encoder, Input, SubBatch
from fstcore.decoding.lattices import InputLattice
from fstcore.decoding.paths import Listing, PathWriter
from fstcore.decoding.results import Path
from fstcore.decoding.steps import InputSide
from fstcore.errors import BackendError, FstError
from fstcore.fst import Fst
from fstcore.limits import MAX_TABLE_CELLS

# An exact search of more frames x states than this gets a warning.
HUGE_SEARCH = 50_000_000

log = logging.getLogger("fstcore")


class Runner:
    fst: Fst
    backend: Backend
    backend_name: str
    encoder: Encoder
    writer: PathWriter
    _cascade: Cascade
    _input_side: InputSide
    _warned = False

    def require(self, *names: str) -> None:
        """Raise BackendError unless the backend supports all these algorithms and features."""
        for name in names:
            if name not in self.backend.supports:
                why = self.backend.refusals.get(name, "use the cpu backend")
                raise BackendError(f"backend {self.backend_name} does not support {name}: {why}")

    def _check(self, inputs: Iterable[Input], algorithm: str) -> tuple[list[Input], list[Any]]:
        """Return the inputs as given and as checked. Lines of text are left to be labelled together."""
        self.require(algorithm)
        given = self.encoder.as_list(inputs)
        if set(map(type, given)) == {str}:
            return given, given
        items = self.encoder.check(given)
        for kind in set(map(type, items)) - {list}:
            self.require("lattice inputs" if kind is InputLattice else "emissions")
        frames = max((len(item) for item in items if isinstance(item, Emissions)), default=0)
        if frames * self.fst.num_states > HUGE_SEARCH and not (self.backend.pruning or self._warned):
            self._warned = True
            log.warning(
                f"an exact search of {frames:,} frames through {self.fst.num_states:,} states may "
                "take minutes and "
                "gigabytes; prune it with --beam on the cpu backend, as in --beam 16 --min-active 20"
            )
        return given, items

    def _sub_batches(self, given: list[Input], items: list[Any], algorithm: str) -> Iterator[SubBatch]:
        return self.encoder.sub_batches(items, self.backend.max_positions(algorithm), self.backend, given)

    def _is_plain(self, part: SubBatch) -> bool:
        return not self._cascade.needs and not part.steps.lattices

    def _refuse_cascade(self, what: str) -> None:
        if self._cascade.needs:
            raise FstError(f"{what} cannot be had with {self._cascade.needs[0]}")

    def _best_paths(self, part: SubBatch, items: list[Any]) -> tuple[Totals, list[Path]]:
        """Return which inputs have a best path, and those paths."""
        if not self._is_plain(part):
            totals, firsts, _, paths = self._listed(part, items, Wanted(1))
            return totals, [paths[first] for first in firsts[np.isfinite(totals.costs)].tolist()]
        batch = part.batch(part.steps.best)
        best = self.backend.viterbi(batch)
        totals, found, rows = Totals(best.costs, best.reached), np.isfinite(best.costs), batch.rows
        if (count := np.count_nonzero(found)) < len(found):
            best = best._replace(arcs=[best.arcs[i] for i in np.flatnonzero(found)])
            rows = rows[found.repeat(batch.lengths)]
        if not count:
            return totals, []
        starts, arcs = best.flat()
        timed = isinstance(items[part.indices[0]], Emissions)
        return totals, self.writer.write(
            starts, arcs, self.writer.step_costs(starts, arcs, batch.sets, rows), timed
        )

    def _listed(
        self, part: SubBatch, items: list[Any], wanted: Wanted
    ) -> tuple[Totals, Array, Array, list[Path]]:
        """Return each input's best cost, where its paths begin and how many it has, and all the paths."""
        sets = part.steps.raw
        merged = part.steps.best if self._is_plain(part) else sets
        lists = self.backend.path_lists(self._cascade, part.batch(sets), merged, wanted)
        costs = lists.path_costs
        if not sets.plain:
            costs[ranges(lists.firsts, lists.firsts + lists.counts)] += self._shift(part, sets).repeat(
                lists.counts
            )
        listing = Listing(
            self.writer, *lists[5:], sets.outside, isinstance(items[part.indices[0]], Emissions)
        )
        return (
            Totals(lists.costs, lists.reached),
            lists.firsts,
            lists.counts,
            self.writer.listed(costs, listing),
        )

    def _cut(self, part: SubBatch, counts: Array, wanted: Wanted) -> Array:
        """Lists of all outputs are asked for with one to spare, which shows that there were more."""
        batch, counts = part.batch(part.steps.raw), counts.copy()
        for at in np.flatnonzero((counts == wanted.n) | (counts == wanted.n_if_cyclic)).tolist():
            more = wanted._replace(
                n=int(counts[at]) + 1, n_if_cyclic=0, spelling=self.writer.spelling(batch.sets.outside)
            )
            if (
                counts[at] == wanted.n
                or self.backend.path_lists(
                    self._cascade, batch.take(np.array([at])), batch.sets, more
                ).counts[0]
                > counts[at]
            ):
                counts[at] -= 1
                log.warning(
                    f"an input has more than {counts[at]:,} outputs, perhaps endless ones; the best "
                    "are listed"
                )
        return counts

    def _totals(self, given: list[Input], items: list[Any], algorithm: str) -> Totals:
        totals = Totals.blank(len(items))
        for part in self._sub_batches(given, items, algorithm):
            sets = part.steps.summed if self._is_plain(part) else part.steps.raw
            if not self._is_plain(part):
                costs, reached = self.backend.cascade_totals(self._cascade, part.batch(sets), None)
            elif algorithm == "forward":
                costs, reached = self.backend.forward(part.batch(sets))
            else:
                costs, reached = self.backend.backward(part.batch(sets)), np.zeros(len(part.indices), int)
            where = part.where
            totals.costs[where], totals.reached[where] = costs + self._shift(part, sets), reached
        return totals

    def _shift(self, part: SubBatch, sets: LabelSets) -> Array:
        """Return what every path of each input pays beyond what the backend adds up."""
        if sets.plain:
            return np.zeros(len(part.indices))
        return part.batch(sets).input_sums(sets.shift) + self._input_side.stop_cost

    def _blank_sums(self) -> CountSums:
        return CountSums(
            np.zeros(self.fst.num_arcs), np.zeros(self._input_side.model.num_states), np.zeros(0)
        )

    def _count(
        self, given: list[Input], items: list[Any], sums: CountSums, costs: Array
    ) -> Iterator[tuple[SubBatch, Array]]:
        """Add to `sums` and fill `costs`, yielding each part with the counts of its raw entries."""
        for part in self._sub_batches(given, items, "counts"):
            sets = part.steps.summed if self._is_plain(part) else part.steps.raw
            sums.entries = np.zeros(len(sets.cost))
            if self._is_plain(part):
                own = self.backend.counts(part.batch(sets), sums)
            else:
                own = self.backend.cascade_totals(self._cascade, part.batch(sets), sums).costs
            costs[part.where] = own + self._shift(part, sets)
            yield part, part.steps.raw_counts(sums.entries) if self._is_plain(part) else sums.entries

    def _table(self, one: Input, kind: str) -> Array:
        self._refuse_cascade("a table")
        given, items = self._check([one], "tables")
        (part,) = self._sub_batches(given, items, "tables")
        sets, states = part.steps.summed, self._input_side.model.num_states
        if part.steps.lattices:
            raise FstError("a table has a row for each position, and a lattice has no positions")
        if (len(part.rows) + 1) * states > MAX_TABLE_CELLS:
            raise FstError(
                f"a table of {len(part.rows) + 1} x {states} costs is past the limit of {MAX_TABLE_CELLS}"
            )
        table = np.array([column.dense(states) for column in self.backend.columns(sets, part.rows, kind)])
        shift = np.concatenate([[0.0], sets.shift[part.rows].cumsum()])
        shift = shift if kind == "forward" else shift[-1] - shift + self._input_side.stop_cost
        return (table + shift[:, None])[:, : self.fst.num_states]
