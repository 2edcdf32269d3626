"""A graph for each input, as a loss needs: many small machines that each read one array of frames."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from fstcore.arrays import Array


class SupervisionGraph(NamedTuple):
    """States are numbered so that epsilons lead to higher ones, and arcs stand in order of target."""

    starts: Array  # of the arcs into each state
    source: Array
    column: Array  # that each arc reads, or -1
    own_arc: Array  # the machine's number for each arc
    start: int
    final_cost_of: Array


class Supervision(NamedTuple):
    """A graph and its frames. A backend adds to `posteriors` and `counts`, unless `posteriors` is empty."""

    graph: SupervisionGraph
    costs: Array  # float64, of the machine's arcs
    log_probs: Array  # frames x columns
    posteriors: Array
    counts: Array


class PaddedBatch(NamedTuple):
    """Items whose frames are on a device. A backend fills in `posteriors` and `counts`, which hold zeros."""

    graphs: Mapping[int, SupervisionGraph]  # of the items that have one
    costs: Sequence[Array]  # of each item's machine's arcs
    lengths: Sequence[int]
    log_probs: Any  # contiguous items x frames x columns of float32 or float64, with DLPack
    posteriors: Any | None  # like `log_probs`, or None if only the totals are wanted
    counts: Sequence[Array] | None  # like `costs`, on the host, or None if they are not wanted
