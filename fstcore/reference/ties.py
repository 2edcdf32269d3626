"""The tie rule, which every search keeps.

Costs are added from the start in float64, each arc's before its label's, and are compared at every state.
Among paths of exactly equal cost, the winner is chosen from the end backward. First the lowest final state
wins. Then, into each state, the arc with the lowest `tie_key` wins.

A search that tries arcs in order of that key, and replaces only on a strictly lower cost, keeps the rule too.
"""

from typing import Any

from fstcore.backend.lattice import EPSILON

_AFTER_EVERY_ENTRY = 2**31 - 3


def tie_key(arc: Any, entry: Any, is_loop: Any) -> Any:
    """Rank the ways into a state: arcs that read a label, then epsilons, then epsilon loops, each by number.

    `arc` and `entry` are as in `LINK`, so the start and final weights come before all of those. Entries stand
    in order of label, as arcs do. The arguments are int64 numbers or arrays, in Python or in a kernel.
    """
    reads, is_epsilon = entry >= 0, entry == EPSILON
    unread = (arc >= 0) * (_AFTER_EVERY_ENTRY + is_epsilon * (1 + is_loop))
    return (reads * entry + (1 - reads) * unread) << 32 | abs(arc)
