"""What a decoder returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from fstcore.arrays import Array


class Word(NamedTuple):
    """An output symbol, and the frames start:end from its first token to its last."""

    word: str
    start: int
    end: int


class PathSource(Protocol):
    def details(self, name: str, number: int) -> list[Any]:
        """Return the "olabels", "arcs" or "words" of one of some paths."""


class _Deferring:
    """A base that lets a path make its lists when they are first read. Most callers never read them."""

    __slots__ = ("_number", "_source")

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            if name not in ("olabels", "arcs", "words"):
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            object.__setattr__(self, name, self._source.details(name, self._number))
            return getattr(self, name)


@dataclass(frozen=True, slots=True)
class Path(_Deferring):
    """One accepting path. With no path the cost is inf, the output None, and `reason` gives the cause."""

    cost: float
    output: str | None
    olabels: list[int]  # without epsilons
    arcs: list[int]  # positions in the (first) model's arrays, epsilons included
    reason: str | None = None
    partial: bool = False  # it ends in no final state
    words: list[Word] = field(default_factory=list, compare=False)  # for emissions


def _restore(path: Path, state: list[Any]) -> None:
    """Unpickle a path. One from an earlier release lacks the later fields, which get their defaults."""
    Path.__init__(path, *state)


Path.__setstate__ = _restore  # type: ignore[attr-defined]


class _UnfrozenPath(Path):
    """A path that is made blank and then filled, which is much faster than a frozen class's constructor."""

    __slots__ = ()
    __init__, __setattr__, __delattr__ = object.__init__, object.__setattr__, object.__delattr__


def deferred_paths(costs: list[float], outputs: list[str], source: PathSource, partial: bool) -> list[Path]:
    """Return paths that get their lists from `source` when those are first read."""
    paths = []
    for number, cost in enumerate(costs):
        path: Any = _UnfrozenPath()
        path.cost, path.output, path.reason = cost, outputs[number], None
        path.partial, path._source, path._number = partial, source, number
        path.__class__ = Path
        paths.append(path)
    return paths


@dataclass(frozen=True, eq=False)
class Counts:
    """Expected counts, summed over the inputs that have a path."""

    arcs: Array  # for each arc of the model
    finals: Array  # for each of the model's `final_states`
    costs: Array  # the total cost of each input
    channel: Array | None = None  # for each arc of the channel
