"""All that the mpi backend uses of this one. It runs these steps on its ranks' shares of the work."""

# ruff: noqa: F401
from fstcore_cpu import CpuBackend, vectors
from fstcore_cpu.dense.cost_model import best_width
from fstcore_cpu.dense.graph import DenseFst, build_graph
from fstcore_cpu.dense.sums import Acceptance, ScaledForwardBackward, blank_results, passes
from fstcore_cpu.dense.sums.blocks import blank_block
from fstcore_cpu.dense.sums.counts import CountMemory, open_counts, push_counts
from fstcore_cpu.dense.sums.passes import LANE_ROWS, MOVED, TOTAL, PassMemory, Results
from fstcore_cpu.dense.sums.probabilities import Probabilities, TwoFloors
from fstcore_cpu.dense.tiles import HISTORY_BYTES, Tile, lay_out
from fstcore_cpu.dense.viterbi.bounds import Bounds, BoundType
from fstcore_cpu.dense.viterbi.exact import best_arc
from fstcore_cpu.dense.viterbi.lanes import Schedule, SweepMemory, sweep_step
from fstcore_cpu.dense.viterbi.layout import layout_for_lanes
from fstcore_cpu.dense.viterbi.quantized import QuantizedFst
from fstcore_cpu.dense.viterbi.schedule import StateRange
from fstcore_cpu.dense.viterbi.sweeper import Quantized, Sweeper
from fstcore_cpu.dense.viterbi.swept_arcs import SweptArcs
from fstcore_cpu.outcome import Part
from fstcore_cpu.plan import (
    BOUNDS_16,
    DENSE_VITERBI,
    MAX_STEPS_IN_16_BITS,
    SCALED_SUMS,
    CpuPlan,
    lanes_may_pay,
)
from fstcore_cpu.stats import BatchShape, MachineStats
from fstcore_cpu.steps import SetArrays
from fstcore_cpu.workers import CACHE_LINE, Worker, Workers
