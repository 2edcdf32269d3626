"""Exact Viterbi with the arcs split. A rank settles its own targets, and keeps only their back-pointers.

A step's one message is the least score of each state. Paths are traced together at the end: for each step,
every rank offers its own best arc into the path's state, and the cheapest, then the first, is taken.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fstcore.arrays import Array, Ragged, starts_of
from fstcore.backend import Batch, BestPaths
from fstcore.jit import kernel
from fstcore_cpu.mpi_api import DenseFst, SetArrays, best_arc
from fstcore_mpi.arcs.share import Share, input_groups
from fstcore_mpi.team import MpiTeam

_POINTER = np.dtype([("cost", "f8"), ("state", "u4"), ("source", "u4"), ("arc", "i8")])
_MOST_POINTERS, _MOST_SCORES = 1 << 24, 1 << 19  # of a group of inputs


class _Pointers(NamedTuple):
    """Every improvement that this rank made to a state, in order."""

    items: Array
    spans: Array  # steps x 2
    ends: Array  # for each input, where its next one goes


@kernel
def _advance(
    graphs: tuple[DenseFst, DenseFst],
    to_machine: Array,
    sets: SetArrays,
    steps: Array,
    rows: Array,
    joint: Array,
    scores: tuple[Array, Array],
    pointers: _Pointers,
) -> None:
    """Take one step of each input, through the groups that this rank sweeps."""
    for i in range(len(steps)):
        row, before, after, size = rows[steps[i]], scores[0][i], scores[1][i], pointers.ends[i]
        graph = graphs[1] if joint[row] else graphs[0]
        for state in range(len(after)):
            after[state] = np.inf
        for entry in range(sets.starts[row], sets.starts[row + 1]):
            slot = sets.slot[entry]
            for group in range(graph.first[slot], graph.last[slot]):
                cost, arc = best_arc(graph, before, group, sets.weight[entry])
                state, pointer = graph.target[group], pointers.items[size]
                pointer.cost, pointer.state, pointer.source = cost, state, graph.source[arc]
                pointer.arc = np.int64(arc) + to_machine[slot]
                size += cost < after[state]
                after[state] = min(after[state], cost)
        pointers.spans[steps[i], 0], pointers.spans[steps[i], 1] = pointers.ends[i], size
        pointers.ends[i] = size


@kernel
def _offer(pointers: _Pointers, steps: Array, states: Array, offers: Array) -> None:
    """Find this rank's back-pointer of a state after each of some steps."""
    for i in range(len(steps)):
        offers[i].cost, offers[i].source, offers[i].arc = np.inf, 0, 0
        for at in range(pointers.spans[steps[i], 1] - 1, pointers.spans[steps[i], 0] - 1, -1):
            if pointers.items[at].state == states[i]:
                offers[i] = pointers.items[at]
                break


def viterbi(share: Share, team: MpiTeam, batch: Batch) -> BestPaths:
    paths, groups = BestPaths.blank(len(batch)), share.rows(batch.sets).groups
    most_positions = _MOST_POINTERS // (int(groups[batch.rows].max(initial=0)) + 1)
    chosen = input_groups(batch, most_positions, max(1, _MOST_SCORES // share.fst.num_states))
    team.in_turns(_decode(share, team, batch.take(inputs), inputs, paths) for inputs in chosen)
    return paths


def _decode(
    share: Share, team: MpiTeam, batch: Batch, inputs: Array, paths: BestPaths
) -> Iterator[MPI.Request]:
    """Decode inputs that stand longest first, yielding each message."""
    fst, lengths, firsts, rows = share.fst, batch.lengths, batch.starts[:-1], share.rows(batch.sets)
    room = starts_of(batch.input_sums(rows.own_groups) + 1)
    pointers = _Pointers(np.empty(room[-1], _POINTER), np.empty((len(batch.rows), 2), np.int64), room[:-1])
    before, after = np.full((2, len(batch), fst.num_states), np.inf)
    before[:, fst.start] = 0.0
    graphs, sets = (share.alone, share.joint), SetArrays.of(batch.sets)
    costs, states = np.full(len(batch), np.inf), np.zeros(len(batch), np.uint32)
    is_joint = rows.joint[batch.rows] & (team.size > 1)
    for t in range(int(lengths[0]) + 1):
        for i in np.flatnonzero(lengths == t).tolist() if len(fst.final_states) else ():
            ending = before[i, fst.final_states] + fst.final_costs
            costs[i], states[i] = ending.min(), fst.final_states[ending.argmin()]
        steps = firsts[lengths > t] + t
        read = steps, batch.rows, rows.joint
        team.attempt(_advance, graphs, share.to_machine, sets, *read, (before, after), pointers)
        if is_joint[steps].any():
            yield team.comm.Iallreduce(MPI.IN_PLACE, after[: len(steps)], MPI.MIN)
        before, after = after, before

    alive, arcs = (pointers.spans[:, 1] > pointers.spans[:, 0]).astype(np.int64), np.zeros_like(batch.rows)
    if is_joint.any():
        yield team.comm.Iallreduce(MPI.IN_PLACE, alive, MPI.MAX)
    for t in range(int(lengths[0]) - 1, -1, -1):
        steps = firsts[lengths > t] + t
        offers = np.zeros(len(steps), _POINTER)
        team.attempt(_offer, pointers, steps, states, offers)
        if is_joint[steps].any():
            every = np.empty((team.size, len(steps)), _POINTER)
            yield team.comm.Iallgather([offers.view(np.uint8), MPI.BYTE], [every.view(np.uint8), MPI.BYTE])
            offers = every[np.lexsort((every["arc"], every["cost"]), axis=0)[0], np.arange(len(steps))]
        arcs[steps], states[: len(steps)] = offers["arc"], offers["source"]
    paths.put(inputs, BestPaths(costs, np.diff(starts_of(alive)[batch.starts]), Ragged(batch.starts, arcs)))
