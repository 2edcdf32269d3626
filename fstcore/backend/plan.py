"""What a call asks of a backend, and how the backend means to do it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from fstcore.backend.batch import LabelSets
from fstcore.backend.cascade import Cascade
from fstcore.backend.lattice import NBestOptions
from fstcore.backend.results import CountSums


class Request(NamedTuple):
    algorithm: str  # one of ALGORITHMS, or "streams"
    cascade: Cascade | None = None  # None stands for the backend's own machine, with no special arcs
    nbest: NBestOptions | None = None  # for "nbest"
    beam: float = math.inf  # for "lattices"
    merged: LabelSets | None = None  # for "nbest": see `Backend.path_lists`. No plan depends on it,
    sums: CountSums | None = None  # nor on this, to which "counts" adds


@dataclass(frozen=True)
class Plan:
    """How one batch is decoded. The choice changes the time that it takes, and no answer."""

    search: str
    why: str
    precision: str = "float64"  # of the numbers that the search works in
    lanes: int = 1  # how many inputs one vector instruction serves
    threads: int = 1
    fallbacks: tuple[str, ...] = ()  # the searches that take, in turn, the inputs that this one leaves
    share: bool = False  # whether it sweeps the shared columns of a composed machine

    def __str__(self) -> str:
        shared = " over shared columns" if self.share else ""
        lanes = f"{self.lanes} lanes, " if self.lanes > 1 else ""
        threads = f"{self.threads} threads" if self.threads > 1 else "1 thread"
        fallbacks = f"; falls back on {', then '.join(self.fallbacks)}" if self.fallbacks else ""
        return f"{self.search}{shared} ({self.precision}, {lanes}{threads}), because {self.why}{fallbacks}"
