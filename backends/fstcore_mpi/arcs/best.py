"""Viterbi with the arcs split: each rank relaxes its groups, a reduction joins them, and all ranks settle.

A message packs, for each target of each input's label, a float64 score and a 32-bit back-pointer. Only the
rank that holds a group writes it, and the others leave zeros, so a bitwise or joins them without rounding.
"""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fstcore.arrays import Array, starts_of
from fstcore.backend import Batch, BestPaths
from fstcore.jit import inline, kernel
from fstcore_cpu.for_ranks import BackPointers, Candidates, Graph, Sets, Worker, relax, settle, trace
from fstcore_mpi.arcs.share import Share, input_groups
from fstcore_mpi.team import MpiTeam

_MOST_POINTERS = 1 << 26


class _InputGroup(NamedTuple):
    """Inputs, longest first, with their back-pointers end to end and the places for their results."""

    starts: Array
    rows: Array
    joint: Array  # for each step
    pointers: BackPointers
    pointer_starts: Array
    costs: Array
    reached: Array
    arcs: Array  # each path from last to first, placed as its input's steps are


class _Message(NamedTuple):
    """Each input's candidates: those of joint steps, and then the rest, which are not sent."""

    joint: Candidates
    alone: Candidates
    firsts: Array


@inline
def _candidates(message: _Message, joint: bool, i: int) -> Candidates:
    found, first = message.joint if joint else message.alone, message.firsts[i]
    return Candidates(found.costs[first:], found.arcs[first:])


@kernel
def _advance(
    graphs: tuple[Graph, Graph, Graph],
    to_machine: Array,
    sets: Sets,
    group: _InputGroup,
    t: int,
    arrived: _Message,
    leaving: _Message,
    scores: Array,
) -> None:
    """Settle position t of each input, and then relax its next step or trace its path."""
    for i in range(len(arrived.firsts)):
        first, last = group.starts[i], group.starts[i + 1]
        rows, low, whole = group.rows[first:last], group.pointer_starts[i], graphs[2]
        pointers = BackPointers(
            group.pointers.states[low:], group.pointers.arcs[low:], group.pointers.ends[first + 2 * i :]
        )
        found = _candidates(arrived, t > 0 and group.joint[first + t - 1], i)
        if group.reached[i] < t - 1 or not settle(whole, sets, rows, t, found, scores, pointers):
            continue
        group.reached[i] = t
        if t == len(rows):
            group.costs[i] = trace(whole, scores, pointers, t, group.arcs[first:last])[0]
            continue
        graph = graphs[1] if group.joint[first + t] else graphs[0]
        found, at = _candidates(leaving, group.joint[first + t], i), 0
        relax(graph, sets, rows[t], scores, found)
        for slot in sets.slot[sets.starts[rows[t]] : sets.starts[rows[t] + 1]]:
            at -= graph.of_slot[slot]
            own = found.arcs[at + graph.first[slot] : at + graph.last[slot]]
            for k in range(len(own)):
                own[k] += to_machine[slot]
            at += graph.of_slot[slot + 1]


def viterbi(share: Share, team: MpiTeam, worker: Worker, batch: Batch) -> BestPaths:
    paths, rows = BestPaths.blank(len(batch)), share.rows(batch.sets)
    for inputs in input_groups(batch, _MOST_POINTERS // (int(rows.groups[batch.rows].max(initial=0)) + 1)):
        paths.put(inputs, _decode(share, team, worker, batch.take(inputs)))
    return paths


def _decode(share: Share, team: MpiTeam, worker: Worker, batch: Batch) -> BestPaths:
    size, (groups, joint), lengths = len(batch), share.rows(batch.sets), batch.lengths
    pointer_starts = starts_of(batch.input_sums(groups) + 1)
    states, arcs = (worker.array(name, int(pointer_starts[-1]), np.uint32) for name in ("states", "arcs"))
    pointers = BackPointers(states, arcs, np.zeros(len(batch.rows) + 2 * size, np.int64))
    paths, path_arcs = BestPaths.blank(size), np.zeros(len(batch.rows), np.int64)
    group = _InputGroup(
        batch.starts, batch.rows, joint[batch.rows], pointers, pointer_starts, *paths[:2], path_arcs
    )
    graphs, sets = (share.alone, share.joint, share.whole), Sets.of(batch.sets)
    scores = worker.array("scores", share.fst.num_states, np.float64)

    def message(t: int, sizes: Array, is_joint: Array) -> tuple[Array, _Message]:
        firsts, parts = np.zeros(len(sizes), np.int64), []
        for chosen, name in (is_joint, "joint"), (~is_joint, "alone"):
            starts = starts_of(sizes[chosen])
            firsts[chosen], count = starts[:-1], int(starts[-1])
            words = worker.array(f"{name} {t % 2}", (3 * count + 1) // 2, np.uint64)
            parts.append((words, Candidates(words[:count].view(np.float64), words[count:].view(np.uint32))))
        parts[0][0][:] = 0
        return parts[0][0], _Message(parts[0][1], parts[1][1], firsts)

    _, arrived = message(-1, np.zeros(size, np.int64), np.zeros(size, bool))
    for t in range(int(lengths[0]) + 1):
        rows = batch.rows[batch.starts[:-1][lengths > t] + t]
        words, leaving = message(t, groups[rows], joint[rows])
        _advance(graphs, share.to_machine, sets, group, t, arrived, leaving, scores)
        if len(words):
            team.reduce(words, MPI.BOR)
        arrived = leaving
    paths.arcs[:] = [path[::-1] for path in np.split(path_arcs, batch.starts[1:-1])]
    return paths
