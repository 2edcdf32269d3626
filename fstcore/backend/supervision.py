"""A graph for each input, as a loss needs: many small machines that each read one array of frames."""

from typing import NamedTuple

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
