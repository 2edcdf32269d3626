"""Forward-backward for a graph for each input, in float64 logs.

The backward pass carries each state's posterior, which it shares out among the arcs into that state.
"""

import math
from collections.abc import Sequence

import numpy as np

from fstcore.arrays import Array
from fstcore.backend.supervision import Supervision
from fstcore.jit import Index, inline, kernel
from fstcore.limits import check_memory
from fstcore_cpu.interrupts import must_stop
from fstcore_cpu.plan import threads_for
from fstcore_cpu.workers import Worker, Workers

_LOST = 37.0  # a term this far behind the best does not change a float64 sum
_NEGLIGIBLE = 1e-30  # as a posterior
_ARC_WORK = 6  # an arc here takes as long as this many of a dense search


def totals(items: Sequence[Supervision], most_threads: int) -> Array:
    """Return each supervision's total cost, and add to its posteriors and counts if it has room for them."""
    work = np.array([(len(item.log_probs) + 1) * len(item.costs) for item in items]) * _ARC_WORK
    order, costs = np.argsort(-work), np.empty(len(items))
    costs[order] = Workers().map(_total, [items[i] for i in order], threads_for(work.sum(), most_threads))
    return costs


def _total(worker: Worker, item: Supervision) -> float:
    states, weights = len(item.graph.final_cost_of), item.costs[item.graph.own_arc]
    kept_rows = len(item.log_probs) + 1 if len(item.posteriors) else 2
    check_memory(8 * kept_rows * states, "the gradient of one item", "cut it into shorter ones")
    alpha = worker.array("alpha", (kept_rows, states), np.float64)
    cost = _forward(item, weights, alpha, worker.control)
    if len(item.posteriors) and cost < np.inf:
        _backward(item, weights, alpha, cost, np.zeros((2, states)), worker.control)
    return cost


@inline
def _through(item: Supervision, weights: Array, alpha: tuple[Array, Array], t: int, k: Index) -> float:
    """Return the cost of reaching an arc's target at position t by that arc."""
    column, source = item.graph.column[k], item.graph.source[k]
    if column < 0:
        return alpha[1][source] + weights[k]
    return alpha[0][source] + weights[k] - item.log_probs[t - 1, np.uint32(column)] if t else np.inf


@inline
def _join(least: float, share: float, cost: float) -> tuple[float, float]:
    """Add a cost to a sum that is kept as `share` times the probability of its `least` cost."""
    if cost < least:
        return cost, 1 + share * math.exp(cost - least) if least - cost < _LOST else 1.0
    return least, share + math.exp(least - cost) if cost - least < _LOST else share


@kernel
def _forward(item: Supervision, weights: Array, alpha: Array, control: Array) -> float:
    graph, steps = item.graph, len(item.log_probs)
    for t in range(steps + 1):
        if must_stop(control, _ARC_WORK * len(weights)):
            return np.inf
        columns = alpha[(t - 1) % len(alpha)], alpha[t % len(alpha)]
        for state in range(len(graph.final_cost_of)):
            least, share = 0.0 if t == 0 and state == graph.start else np.inf, 1.0
            for k in range(graph.starts[state], graph.starts[state + 1]):
                least, share = _join(least, share, _through(item, weights, columns, t, k))
            columns[1][state] = least - math.log(share) if share > 1 else least
    least, share = np.inf, 1.0
    for state in range(len(graph.final_cost_of)):
        least, share = _join(least, share, alpha[steps % len(alpha), state] + graph.final_cost_of[state])
    return least - math.log(share)


@kernel
def _backward(
    item: Supervision, weights: Array, alpha: Array, total: float, posteriors: Array, control: Array
) -> None:
    graph, steps = item.graph, len(item.log_probs)
    for state in range(len(graph.final_cost_of)):
        posteriors[steps % 2, state] = math.exp(total - alpha[steps, state] - graph.final_cost_of[state])
    for t in range(steps, -1, -1):
        if must_stop(control, _ARC_WORK * len(weights)):
            return
        here, before, columns = posteriors[t % 2], posteriors[(t - 1) % 2], (alpha[t - 1], alpha[t])
        for state in range(len(here) - 1, -1, -1):
            posterior, here[state] = here[state], 0.0
            if posterior < _NEGLIGIBLE:
                continue
            for k in range(graph.starts[state], graph.starts[state + 1]):
                share = posterior * math.exp(alpha[t, state] - _through(item, weights, columns, t, k))
                item.counts[graph.own_arc[k]] += share
                if graph.column[k] < 0:
                    here[graph.source[k]] += share
                elif t:
                    before[graph.source[k]] += share
                    item.posteriors[t - 1, graph.column[k]] += share
