"""The peer "paper GPU": the paper's kernels, in float32, launched as the paper launches them."""

from collections.abc import Iterator
from importlib.resources import files

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Backend, Batch, BestPaths, CountSums, Epsilons, Status, Totals
from fstcore.errors import BackendError
from fstcore.fst import Fst
from fstcore_bench.paper import PaperSerial
from fstcore_cuda.device import Device, OnDevice
from fstcore_cuda.probe import device_status

_NOTHING = np.uint64(0x7F800000_FFFFFFFF)


def source_code() -> str:
    return files("fstcore_bench").joinpath("paper_gpu.cu").read_text("utf-8")


class PaperGpu(Backend):
    supports, refusals = PaperSerial.supports, PaperSerial.refusals

    def __init__(self, fst: Fst, epsilons: Epsilons, threads: int | None = None) -> None:
        super().__init__(fst, epsilons)
        if min(fst.least_cost, fst.final_costs.min(initial=0)) < 0:
            raise BackendError("the paper's packed atomic cannot order negative costs")
        self.device = device = Device(None, code=source_code())
        self._offsets = [*fst.offsets.tolist(), fst.num_arcs]  # with one more, empty, label for unknown words
        with device.using():
            self._arcs = [device.upload(each, each.dtype) for each in (fst.source, fst.target, fst.cost)]
            # The final weights, as arcs into state 0 of one more row.
            finals = fst.final_states, np.zeros_like(fst.final_states), fst.final_costs
            self._finals = [device.upload(each, each.dtype) for each in finals]
            self._stop_costs = device.upload(fst.final_cost_of, np.float32)

    @classmethod
    def status(cls) -> Status:
        return device_status()

    def viterbi(self, batch: Batch) -> BestPaths:
        device, paths, states = self.device, BestPaths.blank(len(batch)), self.fst.num_states
        with device.using():
            for i in range(len(batch)):
                length = int(batch.lengths[i])
                words = device.cupy.full((length + 2, states), _NOTHING, np.uint64)
                words[0, self.fst.start] = 0
                self._sweep("paper_viterbi", batch.rows_of(i), words)
                path = device.cupy.empty(length + 1, np.int32)
                device.launch("paper_trace", 1, self._arcs[0], self._finals[0], words, states, length, path)
                *arcs, found = device.download(path)
                paths.put_one(i, 0.0 if found else np.inf, 0, np.array(arcs, np.int64))
        return paths

    def forward(self, batch: Batch) -> Totals:
        with self.device.using():
            totals = (self._alpha(batch.rows_of(i))[-1, :1] for i in range(len(batch)))
            costs = [self.device.download(total)[0] for total in totals]
        return Totals(np.array(costs, float), batch.lengths)

    def backward(self, batch: Batch) -> Array:
        start = slice(self.fst.start, self.fst.start + 1)
        with self.device.using():
            totals = (self._beta(batch.rows_of(i))[0, start] for i in range(len(batch)))
            costs = [self.device.download(total)[0] for total in totals]
        return np.array(costs, float)

    def counts(self, batch: Batch, sums: CountSums) -> Array:
        device, costs = self.device, np.empty(len(batch))
        with device.using():
            counts = device.cupy.zeros(self.fst.num_arcs, np.float64)
            for i in range(len(batch)):
                alpha, beta = self._alpha(batch.rows_of(i)), self._beta(batch.rows_of(i))
                for t, first, last in self._steps(batch.rows_of(i)):
                    tables = alpha[t], beta[t + 1], alpha[-1], counts
                    device.launch("paper_count", last - first, *self._arcs, first, last, *tables)
                costs[i] = device.download(alpha[-1, :1])[0]
            sums.arcs += device.download(counts)
        return costs

    def _steps(self, rows: Array) -> Iterator[tuple[int, int, int]]:
        return ((t, self._offsets[row], self._offsets[row + 1]) for t, row in enumerate(rows.tolist()))

    def _sweep(self, kernel: str, rows: Array, table: OnDevice) -> None:
        for t, first, last in self._steps(rows):
            self.device.launch(kernel, last - first, *self._arcs, first, last, table[t], table[t + 1])
        finals = len(self.fst.final_states)
        self.device.launch(kernel, finals, *self._finals, 0, finals, table[-2], table[-1])

    def _alpha(self, rows: Array) -> OnDevice:
        alpha = self.device.cupy.full((len(rows) + 2, self.fst.num_states), np.inf, np.float32)
        alpha[0, self.fst.start] = 0
        self._sweep("paper_sum", rows, alpha)
        return alpha

    def _beta(self, rows: Array) -> OnDevice:
        beta = self.device.cupy.full((len(rows) + 1, self.fst.num_states), np.inf, np.float32)
        beta[-1], (source, target, cost) = self._stop_costs, self._arcs
        for t, first, last in reversed(list(self._steps(rows))):
            columns = beta[t + 1], beta[t]
            self.device.launch("paper_sum", last - first, target, source, cost, first, last, *columns)
        return beta
