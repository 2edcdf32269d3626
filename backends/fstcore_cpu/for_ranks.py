from fstcore_cpu import vectors
from fstcore_cpu.dense.cost_model import HISTORY_BYTES, CostModel
from fstcore_cpu.dense.graph import Graph, build_graph
from fstcore_cpu.dense.sums import Accept, ScaledForwardBackward, blank_results, passes
from fstcore_cpu.dense.sums.blocks import blank_block
from fstcore_cpu.dense.sums.counts import Counts, open_counts, push_counts
from fstcore_cpu.dense.sums.passes import LANE_ROWS, MOVED, TOTAL, Pass, Results
from fstcore_cpu.dense.sums.probabilities import Probabilities
from fstcore_cpu.dense.tiles import Tile, lay_out
from fstcore_cpu.dense.viterbi import MAX_STEPS_IN_16_BITS
from fstcore_cpu.dense.viterbi.bounds import Bounds
from fstcore_cpu.dense.viterbi.exact import best_arc
from fstcore_cpu.dense.viterbi.lanes import Schedule, Scratch, sweep_step
from fstcore_cpu.dense.viterbi.layout import layout_for_lanes
from fstcore_cpu.dense.viterbi.quantized import QuantizedFst
from fstcore_cpu.dense.viterbi.schedule import Part
from fstcore_cpu.dense.viterbi.sweeper import Quantized, Sweeper
from fstcore_cpu.dense.viterbi.swept_arcs import SweptArcs
from fstcore_cpu.steps import Sets
from fstcore_cpu.workers import CACHE_LINE, Worker, Workers

__all__ = [
    "CACHE_LINE",
    "HISTORY_BYTES",
    "LANE_ROWS",
    "MAX_STEPS_IN_16_BITS",
    "MOVED",
    "TOTAL",
    "Accept",
    "Bounds",
    "CostModel",
    "Counts",
    "Graph",
    "Part",
    "Pass",
    "Probabilities",
    "Quantized",
    "QuantizedFst",
    "Results",
    "ScaledForwardBackward",
    "Schedule",
    "Scratch",
    "Sets",
    "Sweeper",
    "SweptArcs",
    "Tile",
    "Worker",
    "Workers",
    "best_arc",
    "blank_block",
    "blank_results",
    "build_graph",
    "lay_out",
    "layout_for_lanes",
    "open_counts",
    "passes",
    "push_counts",
    "sweep_step",
    "vectors",
]
