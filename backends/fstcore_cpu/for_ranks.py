"""All that `mpi` may use of this backend: the halves of a step, between which ranks exchange scores."""

from fstcore_cpu.steps import Sets
from fstcore_cpu.sweep.graph import Graph, build_graph
from fstcore_cpu.sweep.sums import Judge, Summing, blank_results, passes
from fstcore_cpu.sweep.sums.counts import Counts, open_counts, push_counts
from fstcore_cpu.sweep.sums.passes import LANE_ROWS, MOVED, TOTAL, Pass, Results
from fstcore_cpu.sweep.sums.probabilities import Probabilities
from fstcore_cpu.sweep.tiles import Tile, blank_block, lay_out
from fstcore_cpu.sweep.viterbi.exact import BackPointers, Candidates, relax, settle, trace
from fstcore_cpu.sweep.work import HISTORY_BYTES, Work
from fstcore_cpu.workers import Worker, Workers

__all__ = [
    "HISTORY_BYTES",
    "LANE_ROWS",
    "MOVED",
    "TOTAL",
    "BackPointers",
    "Candidates",
    "Counts",
    "Graph",
    "Judge",
    "Pass",
    "Probabilities",
    "Results",
    "Sets",
    "Summing",
    "Tile",
    "Work",
    "Worker",
    "Workers",
    "blank_block",
    "blank_results",
    "build_graph",
    "lay_out",
    "open_counts",
    "passes",
    "push_counts",
    "relax",
    "settle",
    "trace",
]
