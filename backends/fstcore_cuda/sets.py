"""Label sets on the device: uploaded from the host, or made from emissions that are there already."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen, starts_of
from fstcore.backend import DeviceSets, LabelSets
from fstcore.errors import FstError
from fstcore.fst import Fst
from fstcore_cuda.device import WARP, Device, OnDevice


class Sets(NamedTuple):
    starts: OnDevice
    slots: OnDevice
    costs: OnDevice


def upload_sets(device: Device, sets: LabelSets) -> Sets:
    upload = device.upload
    return Sets(upload(sets.starts, np.int64), upload(sets.slot, np.int32), upload(sets.cost, np.float64))


@dataclass(frozen=True, eq=False, kw_only=True)
class Frames(DeviceSets):
    device: Device
    on_device: Sets
    columns: OnDevice  # of the labels that the model reads
    shapes: list[tuple[int, int]]
    counts: list[OnDevice] = field(default_factory=list)  # of the entries, once they are asked for

    def entry_costs(self, entries: Array) -> Array:
        with self.device.using():
            return self.device.download(self.on_device.costs[self.device.upload(entries, np.int64)])

    def entry_counts(self) -> OnDevice:
        if not self.counts:
            self.counts.append(self.device.cupy.zeros(len(self.slot), np.float64))
        return self.counts[0]

    def posteriors(self) -> list[OnDevice]:
        device, used, width = self.device, self.columns.shape[0], self.shapes[0][1]
        starts = starts_of([frames for frames, _ in self.shapes]).tolist()
        with device.using():
            joined = device.cupy.zeros((starts[-1], width), np.float64)
            sizes = starts[-1], width, self.columns, used
            device.launch("give_posteriors", starts[-1] * used, self.entry_counts(), *sizes, joined)
        spans = zip(starts, self.shapes, strict=False)
        return [joined[first : first + frames] for first, (frames, _) in spans]


def take_frames(device: Device, fst: Fst, arrays: list[Any], factors: list[float]) -> Frames:
    """Gather the model's columns on the device. Only each frame's least cost comes to the host."""
    cupy, slots = device.cupy, np.flatnonzero((fst.labels > 0) & (fst.labels <= arrays[0].shape[1]))
    columns, column_slots = device.upload(fst.labels[slots] - 1, np.int32), device.upload(slots, np.int32)
    firsts, used = starts_of([array.shape[0] for array in arrays]).tolist(), len(slots)
    starts = np.arange(firsts[-1] + 1) * used
    entry_slots, entry_costs = (cupy.empty(int(starts[-1]), kind) for kind in (np.int32, np.float64))
    sets = Sets(device.upload(starts, np.int64), entry_slots, entry_costs)
    shifts = cupy.empty(firsts[-1], np.float64)
    for first, given, factor in zip(firsts, arrays, factors, strict=False):
        array = cupy.from_dlpack(given.float() if "bfloat16" in str(getattr(given, "dtype", "")) else given)
        if array.device.id != device.number:
            cause = f"the emissions are on GPU {array.device.id}, and the decoder on GPU {device.number}"
            raise FstError(cause)
        dtype = np.dtype(np.float64 if array.dtype == np.float64 else np.float32)
        frames, width = array.shape
        values = cupy.ascontiguousarray(array, dtype)
        given_part = values, frames, width, np.float64(factor), columns, column_slots
        own_part = sets.slots[first * used :], sets.costs[first * used :], shifts[first:]
        device.launch(f"take_{dtype}", WARP * frames, *given_part, used, *own_part)
    shift = device.download(shifts)
    if np.isnan(shift).any():
        frame = int(np.isnan(shift).argmax())
        frame -= max(first for first in firsts if first <= frame)
        cause = f"frame {frame} of some emissions has NaN, a cost of -inf or a log-probability of +inf"
        raise FstError(cause)
    host = frozen(starts), frozen(np.tile(slots.astype(np.int32), firsts[-1])), np.zeros(0), frozen(shift)
    shapes = [tuple(array.shape) for array in arrays]
    return Frames(*host, alike=True, device=device, on_device=sets, columns=columns, shapes=shapes)
