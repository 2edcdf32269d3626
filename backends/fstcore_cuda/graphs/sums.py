"""The launches for a padded batch with a graph for each item, and what to do when it does not fit."""

import traceback

import numpy as np

from fstcore.arrays import Array, starts_of
from fstcore.backend.supervision import PaddedBatch
from fstcore_cuda.device import WARP, Device, OnDevice
from fstcore_cuda.graphs.layout import Layout

# A multiprocessor's 65,536 registers hold a block of this many threads at up to 128 registers each.
MOST_THREADS = 512
# A card that drives a display kills a long kernel, so a launch gives a multiprocessor about this many arcs.
_ARCS_A_LAUNCH = 1 << 27


def padded_totals(device: Device, batch: PaddedBatch) -> Array:
    """Return each item's total cost. It is NaN for one with no graph, with a bad frame, or with no room."""
    totals = np.full(len(batch.lengths), np.nan)
    waiting = [np.array(sorted(batch.graphs))] if batch.graphs else []
    with device.using():
        log_probs = device.cupy.from_dlpack(batch.log_probs)
        posteriors = None if batch.posteriors is None else device.cupy.from_dlpack(batch.posteriors)
        while waiting:
            items = waiting.pop()
            try:
                totals[items] = _totals(device, batch, items, log_probs, posteriors)
            except device.cupy.cuda.memory.OutOfMemoryError as error:
                traceback.clear_frames(error.__traceback__)
                waiting += np.array_split(items, 2) if len(items) > 1 else []
    return totals


def _totals(
    device: Device, batch: PaddedBatch, items: Array, log_probs: OnDevice, posteriors: OnDevice | None
) -> Array:
    layout, num_items, dtype = Layout(batch, items), len(items), log_probs.dtype
    own = layout.graphs[:num_items]
    tables = device.cupy.empty(layout.num_cells, np.float64)
    totals = device.cupy.empty(len(layout.graphs), np.float64)
    graphs = device.upload(layout.graphs.view(np.int64), np.int64)
    arcs, states = _upload(device, layout.arcs), _upload(device, layout.states)

    threads, positions = _threads_and_positions(device, layout)
    for first in range(0, int(own["frames"].max()) + 1, positions):
        arguments = graphs, *arcs, *states, log_probs, first, first + positions, tables, totals
        device.launch_blocks(f"sweep_graphs_{dtype}", len(layout.graphs), *arguments, threads=threads)

    def for_each_item(kernel: str, work: Array, *arguments: OnDevice) -> None:
        name = f"{kernel}_{dtype}"
        device.launch(name, int(work.max()), graphs, num_items, log_probs, *arguments, parts=num_items)

    for_each_item("check_frames", own["frames"] * own["frame_stride"], totals)
    if posteriors is not None:
        swept, groups = (tables, totals, *arcs), _upload(device, layout.groups)
        for_each_item("label_posteriors", own["frames"] * own["groups"], *swept, *groups, posteriors)
        if batch.counts is not None:
            first_arcs = starts_of(layout.arcs_of_graph[:num_items])
            counts = device.cupy.zeros(int(first_arcs[-1]), np.float64)
            for_each_item("arc_counts", np.diff(first_arcs), *swept, counts)
            for item, found in zip(items, np.split(device.download(counts), first_arcs[1:-1]), strict=True):
                batch.counts[item][batch.graphs[item].own_arc] = found
    return device.download(totals)[:num_items]


def _threads_and_positions(device: Device, layout: Layout) -> tuple[int, int]:
    """Return the threads of a block, and how many positions one launch may sweep."""
    widest_level = int(np.diff(layout.states.level_starts).max())
    threads = min(MOST_THREADS, -(-widest_level // WARP) * WARP)
    # All the threads of a block wait at each level, and for the state with the most arcs.
    levels = layout.graphs["last_level"] - layout.graphs["first_level"]
    most_arcs = np.maximum.reduceat(np.diff(layout.arcs.starts), layout.graphs["first_state"])
    work = layout.arcs_of_graph + threads * (levels + most_arcs)
    busiest = max(work.max(), work.sum() // device.profile.multiprocessors)
    return threads, max(1, _ARCS_A_LAUNCH // int(busiest))


def _upload(device: Device, arrays: tuple[Array, ...]) -> list[OnDevice]:
    return [device.upload(array, array.dtype) for array in arrays]
