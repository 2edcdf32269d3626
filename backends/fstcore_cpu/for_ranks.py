"""All that `mpi` may use of this backend: the parts of a step, between which ranks exchange scores."""

from fstcore_cpu import vectors
from fstcore_cpu.steps import Sets, unsigned
from fstcore_cpu.sweep.graph import Graph, build_graph
from fstcore_cpu.sweep.sums import Judge, Summing, blank_results, passes
from fstcore_cpu.sweep.sums.counts import Counts, open_counts, push_counts
from fstcore_cpu.sweep.sums.passes import LANE_ROWS, MOVED, TOTAL, Pass, Results
from fstcore_cpu.sweep.sums.probabilities import Probabilities
from fstcore_cpu.sweep.tiles import Block, Tile, blank_block, lay_out
from fstcore_cpu.sweep.viterbi.bounds import Bounds, sweep_step
from fstcore_cpu.sweep.viterbi.exact import best_arc
from fstcore_cpu.sweep.viterbi.guided import UNDECIDED
from fstcore_cpu.sweep.viterbi.lanes import Lanes, Rounded
from fstcore_cpu.sweep.viterbi.sharing import share_columns
from fstcore_cpu.sweep.work import HISTORY_BYTES, Work
from fstcore_cpu.workers import Worker, Workers

__all__ = [
    "HISTORY_BYTES",
    "LANE_ROWS",
    "MOVED",
    "TOTAL",
    "UNDECIDED",
    "Block",
    "Bounds",
    "Counts",
    "Graph",
    "Judge",
    "Lanes",
    "Pass",
    "Probabilities",
    "Results",
    "Rounded",
    "Sets",
    "Summing",
    "Tile",
    "Work",
    "Worker",
    "Workers",
    "best_arc",
    "blank_block",
    "blank_results",
    "build_graph",
    "lay_out",
    "open_counts",
    "passes",
    "push_counts",
    "share_columns",
    "sweep_step",
    "unsigned",
    "vectors",
]
