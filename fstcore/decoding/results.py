"""What a decoder returns."""

from dataclasses import dataclass

from fstcore.arrays import Array


@dataclass(frozen=True, slots=True)
class Path:
    """One accepting path. With no path the cost is inf, the output None, and `reason` gives the cause."""

    cost: float
    output: str | None
    olabels: list[int]  # without epsilons
    arcs: list[int]  # positions in the model's arrays, epsilons included
    reason: str | None = None


@dataclass(frozen=True, eq=False)
class Counts:
    """Expected counts, summed over the inputs that have a path."""

    arcs: Array  # for each arc of the model
    finals: Array  # for each of the model's `final_states`
    costs: Array  # the total cost of each input
    channel: Array | None = None  # for each arc of the channel
