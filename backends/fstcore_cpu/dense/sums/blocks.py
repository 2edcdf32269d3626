"""Looking up the weights that the lanes of a step give to the slots, a block of slots at a time."""

from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.hints import prefetch
from fstcore.jit import Index, inline
from fstcore_cpu.dense.tiles import BLOCK
from fstcore_cpu.steps import SetArrays
from fstcore_cpu.vectors import spread, store
from fstcore_cpu.workers import Worker


class Block(NamedTuple):
    """The weights that each lane gives to a run of slots."""

    weights: Array  # slots x lanes, relative to the run's first slot
    marks: Array
    used: Array  # the slots that some lane reads
    cursors: Array  # for each lane: where its entries in this run begin and end, and where its row ends
    lanes: tuple[int, ...]
    sets: SetArrays  # with probabilities as weights
    leaving: Array  # groups x lanes, for `by_source`


def blank_block(worker: Worker, width: int, sets: SetArrays, groups: int = 0) -> Block:
    weights, marks = worker.array("weights", (BLOCK, width), float), worker.array("marks", BLOCK, np.uint8)
    weights[:], marks[:] = 0.0, 0
    used = worker.array("used", BLOCK + 1, np.uint32)
    cursors = worker.array("cursors", (width, 3), np.uint64)
    return Block(
        weights, marks, used, cursors, (0,) * width, sets, worker.array("leaving", (groups, width), float)
    )


@inline
def open_rows(rows: Array, block: Block) -> None:
    """Point each lane's cursors at the entries of its set."""
    for lane in range(len(block.lanes)):
        row = rows[lane]
        block.cursors[lane, 1] = block.sets.starts[row] if row >= 0 else 0
        block.cursors[lane, 2] = block.sets.starts[row + 1] if row >= 0 else 0


@inline
def next_block(block: Block) -> tuple[Any, Any]:
    """Lay out the next run of slots. Return its first slot and how many are used, which is 0 at the end.

    The caller resets the weights of the used slots before it asks for the next run.
    """
    cursors, base, top, width = block.cursors, np.uint32(0xFFFFFFFF), np.uint32(0), len(block.lanes)
    slots, weight, marks, used = block.sets.slot, block.sets.weight, block.marks, block.used
    for lane in range(width):
        if cursors[lane, 1] < cursors[lane, 2]:
            base = min(base, slots[cursors[lane, 1]])
    for lane in range(width):
        entry, end = cursors[lane, 1], cursors[lane, 2]
        cursors[lane, 0] = first = entry
        while entry < end:
            at = np.uint32(slots[entry] - base)
            if at >= BLOCK:
                break
            block.weights.flat[np.uint64(at * width + lane)], marks[at] = weight[entry], 1
            entry += np.uint64(1)
        cursors[lane, 1] = entry
        if entry > first:
            top = max(top, np.uint32(slots[entry - np.uint64(1)] - base + 1))
            next_end = min(np.int64(end), 2 * np.int64(entry) - np.int64(first))
            for ahead in range(np.int64(entry), next_end, 16):
                prefetch(slots, ahead)
                prefetch(weight, ahead)
    count = np.uint64(0)
    for slot in range(top):
        used[count] = slot
        count += marks[slot]
    for slot in range(top):
        marks[slot] = 0
    return base, count


@inline
def clear_used(of_slot: Array, block: Block, count: int) -> None:
    """Zero the rows of the slots that a block uses."""
    for at in range(count):
        store(of_slot, block.used[at], spread(0.0, of_slot, block.lanes))


@inline
def add_to_entries(first: Index, counts: Any, block: Block) -> None:
    """Add the posteriors of a block's slots, which begin at `first`, to the entries that each lane read."""
    for lane in range(len(block.lanes)):
        for entry in range(block.cursors[lane, 0], block.cursors[lane, 1]):
            counts.entries[entry] += counts.of_slot[np.uint32(block.sets.slot[entry] - first), lane]
