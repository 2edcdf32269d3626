"""What a decoder returns."""

from contextlib import suppress
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from fstcore.arrays import Array, frozen
from fstcore.errors import FstError
from fstcore.factored import FactoredFst


class Word(NamedTuple):
    """An output symbol, and the frames start:end from its first token to its last."""

    word: str
    start: int
    end: int


class PathSource(Protocol):
    @property
    def factored(self) -> FactoredFst | None:
        """The model, if its factors were searched. Its "arcs" are then costly, and its "moves" are not."""

    def details(self, name: str, number: int) -> Any:
        """Return the "output", "olabels", "olabel_array", "arcs", "moves" or "words" of one of some paths."""


class _Deferring:
    """A base that lets a path make its lists, and a long path its text, when they are first read."""

    __slots__ = ("_number", "_source")
    _number: int
    _source: PathSource

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            if name not in ("output", "olabels", "arcs", "words"):
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            object.__setattr__(self, name, self._source.details(name, self._number))
            return getattr(self, name)


@dataclass(frozen=True, slots=True)
class Path(_Deferring):
    """One accepting path. With no path the cost is inf, the output None, and `reason` gives the cause.

    Reading the `arcs` of a factored model composes it. Printing, comparing and pickling a path do not.
    """

    cost: float
    output: str | None
    olabels: list[int]  # without epsilons
    arcs: list[int]  # positions in the (first) model's arrays, epsilons included
    reason: str | None = None
    partial: bool = False  # it ends in no final state
    words: list[Word] = field(default_factory=list, compare=False)  # for emissions

    @property
    def olabel_array(self) -> Array:
        """`olabels` as a read-only int32 array, which a long path gives much sooner than the list."""
        source = getattr(self, "_source", None)
        if source is None or isinstance(source, _PickledMoves):
            return frozen(self.olabels, np.int32)
        return source.details("olabel_array", self._number)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Path):
            return NotImplemented
        names = "cost", "output", "olabels", "reason", "partial"
        if any(getattr(self, name) != getattr(other, name) for name in names):
            return False
        own, others = _moves(self), _moves(other)
        return self.arcs == other.arcs if own is None or others is None else own == others

    def __repr__(self) -> str:
        names = (each.name for each in fields(self))
        shown = {
            name: "..." if name == "arcs" and _is_costly(self) else repr(getattr(self, name))
            for name in names
        }
        return f"Path({', '.join(f'{name}={value}' for name, value in shown.items())})"


@dataclass(frozen=True)
class _PickledMoves:
    """The source of a pickled path whose model was too large to compose for it."""

    moves: list[int]
    factored = None

    def details(self, name: str, number: int) -> list[Any]:
        if name != "moves":
            raise FstError("this path was pickled without its arcs; read path.arcs before pickling it")
        return self.moves


def _moves(path: Path) -> list[int] | None:
    """Return what stands for a path's arcs if it is of a factored model."""
    source = getattr(path, "_source", None)
    has_moves = source is not None and (source.factored is not None or isinstance(source, _PickledMoves))
    return source.details("moves", path._number) if source and has_moves else None


def _is_costly(path: Path) -> bool:
    """Tell whether reading a path's arcs would compose a large model."""
    with suppress(AttributeError):
        object.__getattribute__(path, "arcs")
        return False
    source = path._source
    return isinstance(source, _PickledMoves) or not (
        source.factored is None or source.factored.factors.is_small
    )


def _pickled(path: Path) -> list[Any]:
    arcs = _PickledMoves(_moves(path) or []) if _is_costly(path) else path.arcs
    return [arcs if each.name == "arcs" else getattr(path, each.name) for each in fields(path)]


def _restore(path: Path, state: list[Any]) -> None:
    """Unpickle a path. One from an earlier release lacks the later fields, which get their defaults."""
    Path.__init__(path, *state)
    if isinstance(moves := state[3], _PickledMoves):
        object.__delattr__(path, "arcs")
        object.__setattr__(path, "_source", moves)
        object.__setattr__(path, "_number", 0)


Path.__getstate__ = _pickled  # type: ignore[method-assign, assignment]
Path.__setstate__ = _restore  # type: ignore[attr-defined]


class _UnfrozenPath(Path):
    """A path that is made blank and then filled, which is much faster than a frozen class's constructor."""

    __slots__ = ()
    __init__, __setattr__, __delattr__ = object.__init__, object.__setattr__, object.__delattr__


def deferred_paths(
    costs: list[float], outputs: list[str] | None, source: PathSource, partial: bool
) -> list[Path]:
    """Return paths that get their lists from `source` when those are first read, and any missing text."""
    paths = []
    for number, cost in enumerate(costs):
        path: Any = _UnfrozenPath()
        path.cost, path.reason = cost, None
        if outputs is not None:
            path.output = outputs[number]
        path.partial, path._source, path._number = partial, source, number
        path.__class__ = Path
        paths.append(path)
    return paths


def source_of(path: Path) -> tuple[Any, int]:
    """Return the source of a deferred path, and its number there."""
    return path._source, path._number


def deferred_path(
    like: Path,
    source: PathSource,
    number: int,
    partial: bool,
    cost: float | None = None,
    output: str | None = None,
) -> Path:
    """Return a path that has by default the cost and the output of another."""
    text = (like.output or "") if output is None else output
    (path,) = deferred_paths([like.cost if cost is None else cost], [text], source, partial)
    object.__setattr__(path, "_number", number)
    return path


@dataclass(frozen=True, eq=False)
class Counts:
    """Expected counts, summed over the inputs that have a path."""

    arcs: Array  # for each arc of the model
    finals: Array  # for each of the model's `final_states`
    costs: Array  # the total cost of each input
    channel: Array | None = None  # for each arc of the channel
