"""What a backend is. docs/backends.md shows how to write one."""

from fstcore.backend.batch import Batch, DeviceSets, LabelSets
from fstcore.backend.cascade import Cascade
from fstcore.backend.lattice import Lattice, NBestOptions, PathLists
from fstcore.backend.plan import Plan, Request
from fstcore.backend.protocol import ALGORITHMS, FEATURES, Allocator, Backend, Status, StreamingSearch
from fstcore.backend.results import BestPaths, Column, CountSums, Totals, completed
from fstcore.backend.team import Team
from fstcore.indexes.epsilons import Epsilons

__all__ = [
    "ALGORITHMS", "FEATURES", "Allocator", "Backend", "Batch", "BestPaths", "Cascade", "Column", "CountSums",
    "DeviceSets", "Epsilons", "LabelSets", "Lattice", "NBestOptions", "PathLists", "Plan", "Request",
    "Status", "StreamingSearch", "Team", "Totals", "completed",
]  # fmt: skip
