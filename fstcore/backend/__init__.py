"""What a backend is. docs/backends.md shows how to write one."""

from fstcore.backend.batch import Batch, DeviceSets, LabelSets
from fstcore.backend.cascade import Cascade
from fstcore.backend.epsilon import Epsilons
from fstcore.backend.lattice import Lattice, PathLists, Wanted
from fstcore.backend.protocol import (
    ALGORITHMS,
    FEATURES,
    Backend,
    BestPaths,
    CountSums,
    Status,
    Stream,
    Team,
    Totals,
    completed,
)
from fstcore.backend.trellis import Column

__all__ = [
    "ALGORITHMS",
    "FEATURES",
    "Backend",
    "Batch",
    "BestPaths",
    "Cascade",
    "Column",
    "CountSums",
    "DeviceSets",
    "Epsilons",
    "LabelSets",
    "Lattice",
    "PathLists",
    "Status",
    "Stream",
    "Team",
    "Totals",
    "Wanted",
    "completed",
]
