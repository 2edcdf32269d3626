"""Totals, counts and best paths of one lattice. This is slow, but is right for a lattice with cycles too.

For sums, the lattice becomes a machine whose arcs are all epsilons, and a backend decodes the empty input.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from fstcore.arrays import Array, frozen, owners
from fstcore.backend.batch import Batch, LabelSets
from fstcore.backend.lattice import FINAL, Lattice, NBestOptions, OutputStrings, PathLists
from fstcore.backend.results import CountSums
from fstcore.fst import Fst
from fstcore.indexes.epsilons import Epsilons
from fstcore.reference.nbest import Choices, best_paths, ranked
from fstcore.reference.ties import tie_key

if TYPE_CHECKING:
    from fstcore.backend.protocol import Backend

_NO_ROWS = frozen([], np.int64)
_NO_SETS = LabelSets.from_costs(np.zeros(1, int), _NO_ROWS, np.zeros(0))
_EMPTY_INPUT = Batch(frozen([0, 0], np.int64), _NO_ROWS, _NO_SETS)

Solver = Callable[[Fst, Epsilons], "Backend"]


class LatticeShortestDistance:
    """Sums and lists over a lattice that may have cycles. `solver` makes a backend that searches exactly."""

    def __init__(self, lattice: Lattice, entry_costs: Array, solver: Solver) -> None:
        self.lattice, self.links, self.solver = lattice, lattice.links, solver
        self.entry_costs, self.costs = entry_costs, lattice.whole_costs(entry_costs)
        self.source = self.links["source"]
        self.target = owners(lattice.starts)
        self.last = len(lattice.starts) - 2

    def total(self) -> float:
        return self._total(self.source, self.target, self.costs, self.last)

    def count(self, sums: CountSums) -> float:
        """Add the first machine's expected counts to `sums`, and return the total."""
        backend = self._backend(self.source, self.target, self.costs, self.last)
        own = CountSums(np.zeros(len(self.links)), np.zeros(backend.fst.num_states), np.zeros(0))
        (total,) = backend.counts(_EMPTY_INPUT, own)
        links = self.links[backend.fst.olabel]
        places = links["arc"], FINAL - links["arc"], links["entry"]
        for counts, at in zip((sums.arcs, sums.finals, sums.entries), places, strict=True):
            counted = (at >= 0) & (at < len(counts))
            np.add.at(counts, at[counted], own.arcs[counted])
        return float(total)

    def total_of(self, text: bytes, spelling: OutputStrings) -> float:
        """Return the total of the paths that write a text, by pairing each node with each place in it."""
        parts = []
        for label in np.unique(self.links["olabel"]).tolist():
            links, piece = np.flatnonzero(self.links["olabel"] == label), spelling.of(label)
            places = np.array([at for at in range(len(text) + 1) if text.startswith(piece, at)], np.int64)
            links, before = links.repeat(len(places)), np.tile(places, len(links)) * (self.last + 1)
            after = before + len(piece) * (self.last + 1)
            parts.append((self.source[links] + before, self.target[links] + after, self.costs[links]))
        source, target, costs = map(np.concatenate, zip(*parts, strict=True))
        return self._total(source, target, costs, self.last + len(text) * (self.last + 1))

    def best_costs(self, backward: bool = False) -> Array:
        """Return the best cost from the start to each node, or from each node to the end."""
        source, target = (self.target, self.source) if backward else (self.source, self.target)
        costs, first = np.full(self.last + 1, np.inf), self.last if backward else 0
        costs[first] = 0.0
        for _ in range(self.last + 2):  # Bellman-Ford, which leaves alone what only rounding would improve
            through = costs[source] + self.costs
            better = through < costs[target] - np.where(self.source >= self.target, 1e-6, 0)
            if not better.any():
                return costs
            np.minimum.at(costs, target[better], through[better])
        return np.full(self.last + 1, -np.inf)

    def pruned(self, beam: float) -> Lattice:
        through = self.best_costs()[self.source] + self.costs + self.best_costs(backward=True)[self.target]
        return self.lattice.keeping(through <= with_rounding(self.lattice.cost, beam))

    def paths(self, options: NBestOptions, num_arcs: int) -> PathLists:
        alpha, links, spelling = self.best_costs(), self.links, options.spelling

        def choices(node: int) -> Choices:
            into = np.arange(*self.lattice.starts[node : node + 2])
            arc, entry = (links[name][into].astype(np.int64) for name in ("arc", "entry"))
            costs = alpha[self.source[into]] + self.costs[into]
            keys = tie_key(arc, entry, self.source[into] == node)
            return ranked(costs, keys, lambda k: (int(into[k]), int(self.source[into[k]]) or None))

        n = options.n_if_cyclic if options.n_if_cyclic and (self.source >= self.target).any() else options.n
        spell = None if spelling is None else lambda link: spelling.of(links["olabel"][link])
        paths = []
        for path in best_paths(self.last, choices, n, spell):
            arcs, olabels, cost = links["arc"][path], links["olabel"][path], float(self.costs[path].sum())
            if options.summed and spelling is not None:
                cost = self.total_of(b"".join(map(spelling.of, olabels)), spelling)
            paths.append((cost, arcs[(arcs >= 0) & (arcs < num_arcs)], olabels[olabels != 0]))
        return PathLists.of_one(self.lattice.cost, self.lattice.reached, paths)

    def _total(self, source: Array, target: Array, costs: Array, last: int) -> float:
        return float(self._backend(source, target, costs, last).forward(_EMPTY_INPUT).costs[0])

    def _backend(self, source: Array, target: Array, costs: Array, last: int) -> "Backend":
        """Return a backend for these links as epsilon arcs. An arc's output label is its link's number."""
        numbers = np.arange(len(costs))
        fst = Fst.from_arcs(source, target, 0 * numbers, numbers, costs, 0, {last: 0.0})
        return self.solver(fst, Epsilons(fst))


def with_rounding(best: float, beam: float) -> float:
    """Return the highest cost within the beam, allowing for sums that are taken in different orders."""
    return min(best + beam + 1e-9 + 1e-12 * abs(best), 1e300)
