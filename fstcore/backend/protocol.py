"""The protocol that backends implement.

A backend gets a checked `Fst` with at least one state, and batches whose indices are in range. It runs the
numerical passes, on whatever threads, ranks or device it has. A cost of inf means no path, and -inf means
that an epsilon cycle on an accepting path has no answer. `fstcore.reference.ties` says which path wins a tie.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol

from fstcore.arrays import Array
from fstcore.backend.batch import Batch, DeviceSets, LabelSets
from fstcore.backend.cascade import Cascade
from fstcore.backend.lattice import Lattice, NBestOptions, PathLists
from fstcore.backend.plan import Plan, Request
from fstcore.backend.results import BestPaths, Column, CountSums, Totals
from fstcore.backend.supervision import PaddedBatch, Supervision
from fstcore.backend.team import Team
from fstcore.fst import Fst
from fstcore.indexes.epsilons import Epsilons
from fstcore.reference import defaults

ALGORITHMS = ("viterbi", "forward", "backward", "counts", "nbest", "tables", "lattices")
#: What only a search over a `Cascade` can do. A backend with any of these has `lattices`.
SEARCH_FEATURES = ("cascades", "lattice inputs", "failure arcs", "flag diacritics", "identity symbols")
FEATURES = (
    "channel",
    "emissions",
    "epsilons",
    "epsilon cycles",
    *SEARCH_FEATURES,
    "streams",
    "OpenFst's ties",
)


class Status(NamedTuple):
    """Whether a backend can run here. `detail` says on what, or why not and how to mend that."""

    available: bool
    detail: str


class StreamingSearch(Protocol):
    """A search that takes its steps a few at a time, and keeps only what its live paths need."""

    def feed(self, sets: LabelSets, rows: Array) -> None: ...

    def best(self, final: bool) -> tuple[float, int, Array, Array]:
        """Return the best path so far, or with `final` the best that ends in a final state.

        That is its cost, the steps reached, its arcs, and what each paid for its label, shift included.
        The cost of a speech graph's path has those payments already, so only their shifts are listed.
        """


class Allocator(Protocol):
    """Another library's device memory, such as PyTorch's."""

    def allocate(self, size: int) -> tuple[int, object]:
        """Return the address of so many bytes, and an object that holds them. Or raise MemoryError."""

    def idle_bytes(self) -> int:
        """Return how much it has taken from the driver and is not using."""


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
        """Tell whether, with these options, it takes the pruning that a speech graph records."""
        return False

    @classmethod
    def check_pruning(cls, recorded_beam: float | None, options: Mapping[str, Any]) -> None:
        """Raise BackendError to refuse the beam of a graph or of the options, before anything is built."""

    @classmethod
    def reads_factors(cls, options: Mapping[str, Any]) -> bool:
        """Tell whether, with these options, it searches what is `attached` to a machine.

        If not, it gets plain arcs. For a speech graph, a best path's arcs are the graph's moves, and its cost
        is whole but for the shifts.
        """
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
    def graph_totals(cls, items: Sequence[Supervision], threads: int) -> Array | None:
        """Return the total cost of each supervision, or None if each graph needs a backend of its own."""
        return None

    @classmethod
    def padded_totals(cls, batch: PaddedBatch, device: int) -> Array:
        """Return the total cost of each item on a device, or NaN for one that is left to the host."""
        raise NotImplementedError

    @classmethod
    @contextmanager
    def on_stream(cls, device: int, stream: int, allocator: Allocator | None = None) -> Iterator[None]:
        """Queue this thread's device work on the caller's CUDA stream, and take memory from its allocator."""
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

    def plan(self, request: Request, batch: Batch) -> Plan:
        """Return how a batch would be decoded, without decoding it. This is never collective."""
        return Plan(f"{type(self).__name__}'s {request.algorithm}", "that backend has one search for it")

    def viterbi(self, batch: Batch) -> BestPaths:
        """Return each input's best path. By default they are read from `columns`."""
        return defaults.viterbi(self, batch)

    def paths_written(self) -> None:
        """Called after the core has read the paths' arcs, so that a backend can drop their mapped pages."""

    def forward(self, batch: Batch) -> Totals:
        """Return each input's total cost over all its paths, without the shifts of its sets."""
        raise NotImplementedError

    def backward(self, batch: Batch) -> Array:
        """Return the same costs as `forward`, added up from right to left."""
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

    def stream(self) -> StreamingSearch:
        """Return a new search for one best path."""
        raise NotImplementedError

    def lattices(self, cascade: Cascade, batch: Batch, beam: float) -> list[Lattice]:
        """Return each input's links that lie on a path within `beam` of its best.

        The cascade's first machine is the backend's own. A row of the sets may list a slot more than once.
        """
        raise NotImplementedError

    def path_lists(
        self, cascade: Cascade, batch: Batch, merged: LabelSets, wanted: NBestOptions
    ) -> PathLists:
        """List each input's best paths. In `merged`, a row has each slot once, at its least cost.

        By default they are read from `columns` for a plain machine, and otherwise from `lattices`.
        For OpenFst's ties, the default needs only `viterbi`.
        """
        return defaults.path_lists(self, cascade, batch, merged, wanted)

    def cascade_totals(self, cascade: Cascade, batch: Batch, sums: CountSums | None) -> Totals:
        """Return totals, and add the first machine's counts to any `sums`. By default it uses `lattices`."""
        return defaults.cascade_totals(self, cascade, batch, sums)
