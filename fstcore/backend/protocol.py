"""The protocol that backends implement.

A backend holds numerical passes and nothing else. It gets a checked `Fst` with at least one state, and
batches whose indices are in range. A cost of inf means no path, and -inf means that an epsilon cycle on
an accepting path has no answer.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from fstcore.arrays import Array, starts_of
from fstcore.backend.batch import Batch, DeviceSets, LabelSets
from fstcore.backend.cascade import Cascade
from fstcore.backend.epsilon import Epsilons
from fstcore.backend.graphs import Item
from fstcore.backend.lattice import Lattice, PathLists, Wanted
from fstcore.backend.solving import Solving
from fstcore.backend.trellis import Column, Trellis
from fstcore.fst import Fst

T = TypeVar("T")

ALGORITHMS = ("viterbi", "forward", "backward", "counts", "nbest", "tables", "lattices")
#: What only a search over a `Cascade` can do. A backend with any of these has `lattices`.
SEARCH_FEATURES = ("cascades", "lattice inputs", "failure arcs", "flag diacritics", "identity symbols")
FEATURES = ("channel", "emissions", "epsilons", "epsilon cycles", *SEARCH_FEATURES, "streams")


class Status(NamedTuple):
    """Whether a backend can run here. `detail` says on what, or why not and how to mend that."""

    available: bool
    detail: str


class Totals(NamedTuple):
    costs: Array  # float64, for each input
    reached: Array  # the number of steps that some path reads; used only where there is no path

    @classmethod
    def blank(cls, size: int) -> "Totals":
        return cls(np.full(size, np.inf), np.zeros(size, np.int64))

    def completed(self, batch: Batch, redo: Callable[[Batch], "Totals"]) -> "Totals":
        """Fill in the inputs that a fast pass could not vouch for, and marked with NaN."""
        if len(left := np.flatnonzero(np.isnan(self.costs))):
            self.costs[left], self.reached[left] = redo(batch.take(left))
        return self


def completed(costs: Array, batch: Batch, redo: Callable[[Batch], Array]) -> Array:
    """`Totals.completed` for costs alone."""
    if len(left := np.flatnonzero(np.isnan(costs))):
        costs[left] = redo(batch.take(left))
    return costs


class BestPaths(NamedTuple):
    """The best path of each input. The core adds up the arcs, so any finite cost marks a path as found."""

    costs: Array
    reached: Array
    arcs: list[Array]

    @classmethod
    def blank(cls, size: int) -> "BestPaths":
        return cls(*Totals.blank(size), [np.zeros(0, np.int64)] * size)

    def put(self, indices: Array, part: "BestPaths") -> None:
        """Store the paths of some of the inputs."""
        self.costs[indices], self.reached[indices] = part.costs, part.reached
        for index, arcs in zip(indices.tolist(), part.arcs, strict=True):
            self.arcs[index] = arcs

    def flat(self) -> tuple[Array, Array]:
        """Return the offsets of the paths, and their arcs end to end."""
        return starts_of(list(map(len, self.arcs))), np.concatenate(self.arcs)


@dataclass
class CountSums:
    """Float64 arrays that a backend adds expected counts to. Inputs without a finite total add nothing."""

    arcs: Array  # for each arc
    finals: Array  # for each state
    entries: Array  # for each entry of the batch's label sets
    of_arcs: bool = True  # if not, `arcs` will not be read, and a backend may leave it

    def add(self, other: "CountSums") -> None:
        self.arcs += other.arcs
        self.finals += other.finals
        self.entries += other.entries

    def zeros_like(self) -> "CountSums":
        return CountSums(np.zeros(len(self.arcs)), np.zeros(len(self.finals)), np.zeros(len(self.entries)))


class Stream(Protocol):
    """A search that takes its steps a few at a time, and keeps only what its live paths need."""

    def feed(self, sets: LabelSets, rows: Array) -> None: ...

    def best(self, final: bool) -> tuple[float, int, Array, Array]:
        """Return the best path so far, or with `final` the best that ends in a final state.

        That is its cost, the steps reached, its arcs, and what each paid for its label, shift included.
        """


class Team:
    """The processes that run a command together. This one is a single process."""

    rank = 0
    size = 1

    def broadcast(self, value: T) -> T:
        """Return the value that rank 0 gave."""
        return value

    def scatter(self, values: Sequence[T]) -> T:
        """Return this rank's among the values that rank 0 gave."""
        return values[0]

    def collect(self, value: T) -> list[T]:
        """Return every rank's value on rank 0, and nothing on the others."""
        return [value]

    def check_same(self, what: str, summary: object) -> None:
        """Raise BackendError on every rank unless all gave equal summaries."""

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run a block on every rank. If it fails on one rank, it fails on all."""
        yield

    def map(self, function: Callable[[int], T], work: Sequence[int] | Array) -> list[T]:
        """Return function(i) for each i on every rank, sharing out the calls by their `work`."""
        return [function(index) for index in range(len(work))]


class Backend:
    """Numerical passes over one machine. Methods may be called from several threads at once."""

    #: The names in ALGORITHMS and FEATURES that work. An instance may narrow it.
    supports: frozenset[str] = frozenset()
    #: For a name that is not supported, the reason, if there is more to say than that.
    refusals: Mapping[str, str] = MappingProxyType({})
    #: Whether the backend spans the processes of an MPI job.
    distributed = False
    #: Options that choose different code, each of which `fstcore backends --check` tries.
    variants: Sequence[Mapping[str, Any]] = ({},)
    #: The options, such as "beam", that make this instance's search inexact.
    pruning: tuple[str, ...] = ()

    def __init__(self, fst: Fst, epsilons: Epsilons, threads: int | None = None) -> None:
        self.fst, self.epsilons = fst, epsilons
        self.team = Team()

    @classmethod
    def status(cls) -> Status:
        return Status(True, "")

    @classmethod
    def can_prune(cls, options: Mapping[str, Any]) -> bool:
        """Tell whether, with these options, it takes the `beam` and `min_active` of a speech graph."""
        return False

    @classmethod
    def default_team(cls) -> Team:
        """Return the processes that a command runs on, before there is a machine."""
        return Team()

    @classmethod
    def options_for_rank(cls, local_rank: int) -> dict[str, Any]:
        """Return the options that set this MPI rank apart from the others on its node, such as a device."""
        return {}

    @classmethod
    def graph_totals(cls, items: Sequence[Item], threads: int) -> Array | None:
        """Return the total of each item, or None if each graph needs an instance of its own."""
        return None

    @classmethod
    @contextmanager
    def on_stream(cls, device: int, stream: int) -> Iterator[None]:
        """Queue this thread's device work on a CUDA stream of the caller's, given by its handle."""
        yield

    def on_this_rank(self) -> "tuple[Backend, dict[str, Any]] | None":
        """If ranks only share out the inputs, return this one's own backend and the keywords that make it."""
        return None

    def sets_on_device(self, arrays: list[Any], factors: list[float]) -> DeviceSets | None:
        """Return a row for each frame of some device arrays, or None to have them copied to the host.

        A cost is a value times its array's factor. Column j is of label j + 1.
        """
        return None

    def max_positions(self, algorithm: str) -> int:
        """Return how many positions (steps, plus one for each input) a batch should hold at most."""
        return 1 << 20

    def viterbi(self, batch: Batch) -> BestPaths:
        """Find best paths. By default they are read from `columns`."""
        paths = BestPaths.blank(len(batch))
        for index in range(len(batch)):
            rows = batch.rows_of(index)
            trellis = Trellis(self.fst, batch.sets, rows, self.columns(batch.sets, rows, "best"))
            paths.costs[index], paths.reached[index] = trellis.cost, trellis.reached
            if np.isfinite(paths.costs[index]):
                paths.arcs[index] = np.array(trellis.best(1)[0].arcs, np.int64)
        return paths

    def paths_written(self) -> None:
        """Called once the core has read the arcs of the paths, for a backend that keeps few resident."""

    def forward(self, batch: Batch) -> Totals:
        raise NotImplementedError

    def backward(self, batch: Batch) -> Array:
        raise NotImplementedError

    def counts(self, batch: Batch, sums: CountSums) -> Array:
        """Add the expected counts to `sums`, and return the total cost of each input."""
        raise NotImplementedError

    def columns(self, sets: LabelSets, rows: Array, kind: str) -> list[Column]:
        """Return one input's scores at each position from 0 to len(rows).

        `kind` is "forward" or "backward" for "tables", and "best" for "nbest". The last is the best cost
        from the start, and may leave out states that are on no accepting path.
        """
        raise NotImplementedError

    def stream(self) -> Stream:
        raise NotImplementedError

    def lattices(self, cascade: Cascade, batch: Batch, beam: float) -> list[Lattice]:
        """Return each input's links that lie on a path within `beam` of its best.

        The cascade's first machine is the backend's own. A row of the sets may list a slot more than once.
        """
        raise NotImplementedError

    def path_lists(self, cascade: Cascade, batch: Batch, merged: LabelSets, wanted: Wanted) -> PathLists:
        """List each input's best paths. In `merged`, a row has each slot once, at its least cost.

        By default they are read from `columns` for a plain machine, and otherwise from `lattices`.
        """
        parts = []
        for i in range(len(batch)):
            if cascade.needs or batch.sets.hop is not None or wanted.summed or wanted.n_if_cyclic:
                (lattice,) = self.lattices(cascade, batch.take(np.array([i])), np.inf)
                found = PathLists.of_one(lattice.cost, lattice.reached)
                if np.isfinite(lattice.cost):
                    found = self._solving(lattice, batch).paths(wanted, self.fst.num_arcs)
            else:
                found = self._read_columns(batch.sets, merged, batch.rows_of(i), wanted)
            parts.append((slice(i, i + 1), found))
        return PathLists.joined(len(batch), parts)

    def cascade_totals(self, cascade: Cascade, batch: Batch, sums: CountSums | None) -> Totals:
        """Return totals, and add the first machine's counts to any `sums`.

        By default this uses `lattices`.
        """
        totals = Totals.blank(len(batch))
        for i in range(len(batch)):
            (lattice,) = self.lattices(cascade, batch.take(np.array([i])), np.inf)
            totals.costs[i], totals.reached[i] = lattice.cost, lattice.reached
            if np.isfinite(lattice.cost):
                solving = self._solving(lattice, batch)
                totals.costs[i] = solving.total() if sums is None else solving.count(sums)
        return totals

    def _solving(self, lattice: Lattice, batch: Batch) -> Solving:
        return Solving(lattice, batch.sets.cost, type(self))

    def _read_columns(self, sets: LabelSets, merged: LabelSets, rows: Array, wanted: Wanted) -> PathLists:
        fst, trellis = self.fst, Trellis(self.fst, sets, rows, self.columns(merged, rows, "best"))
        paths = []
        for path in (
            trellis.best(wanted.n, bool(wanted.spelling), wanted.spelling)
            if np.isfinite(trellis.cost)
            else ()
        ):
            arcs = np.array(path.arcs, np.int32)
            stop = fst.stop_costs[fst.target[arcs[-1]] if len(arcs) else fst.start]
            cost = fst.cost[arcs].sum(dtype=np.float64) + stop + sets.cost[path.entries].sum()
            paths.append((cost, arcs, fst.olabel[arcs][fst.olabel[arcs] != 0]))
        return PathLists.of_one(trellis.cost, trellis.reached, paths)
