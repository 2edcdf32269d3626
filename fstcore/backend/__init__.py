"""What a backend is. docs/backends.md shows how to write one."""

from fstcore.backend.batch import Batch, DeviceSets, LabelSets
from fstcore.backend.epsilon import Epsilons
from fstcore.backend.protocol import (
    ALGORITHMS,
    FEATURES,
    Backend,
    BestPaths,
    CountSums,
    Status,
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
    "Column",
    "CountSums",
    "DeviceSets",
    "Epsilons",
    "LabelSets",
    "Status",
    "Team",
    "Totals",
    "completed",
]
