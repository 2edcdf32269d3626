"""The `cuda` backend: the paper's GPU decoder through CuPy, with one launch a step for a whole batch."""

from typing import Any
from weakref import WeakKeyDictionary

from fstcore.arrays import Array
from fstcore.backend import Backend, Batch, BestPaths, CountSums, Epsilons, LabelSets, Status, Totals
from fstcore.errors import BackendError
from fstcore.fst import Fst
from fstcore_cuda.best import viterbi
from fstcore_cuda.device import Device, device_count, device_status
from fstcore_cuda.layout import Schedule, Sets, upload_machine, upload_sets
from fstcore_cuda.profiles import BYTES_A_CELL, bytes_needed
from fstcore_cuda.sums import Pass, count


class CudaBackend(Backend):
    """`device` is the number of a GPU. `fast_math` takes exponentials and logarithms in float32."""

    supports = frozenset({"viterbi", "forward", "backward", "counts", "channel", "emissions", "epsilons"})
    refusals = {
        "epsilon cycles": "its kernels follow epsilons in order, and a cycle has none; use the cpu backend"
    }

    def __init__(
        self,
        fst: Fst,
        epsilons: Epsilons,
        threads: int | None = None,
        *,
        device: int | None = None,
        fast_math: bool = False,
    ) -> None:
        super().__init__(fst, epsilons, threads)
        self.device = Device(device, fast_math)
        if not self.device.profile.fits(fst.num_states, fst.num_arcs):
            needed = bytes_needed(fst.num_states, fst.num_arcs) / 2**30
            raise BackendError(
                f"the model needs {needed:.1f} GiB, and does not fit on {self.device.profile}; "
                "keep it as two factors, or use the cpu or mpi backend"
            )
        with self.device.using():
            self._forward, self._backward = upload_machine(self.device, fst, epsilons)
        self._sets: WeakKeyDictionary[LabelSets, tuple[Sets, Array]] = WeakKeyDictionary()

    @classmethod
    def status(cls) -> Status:
        return device_status()

    @classmethod
    def options_for_rank(cls, local_rank: int) -> dict[str, Any]:
        return {"device": local_rank % device_count()}

    def max_positions(self, algorithm: str) -> int:
        with self.device.using():
            free = self.device.free_bytes() * 3 // 4 - (8 * self.fst.num_arcs if algorithm == "counts" else 0)
        return max(
            1, min(free // (BYTES_A_CELL * (self.fst.num_states + 1)), super().max_positions(algorithm))
        )

    def viterbi(self, batch: Batch) -> BestPaths:
        with self.device.using():
            return viterbi(self.device, self._forward, self.fst.num_epsilons, self._schedule(batch))

    def forward(self, batch: Batch) -> Totals:
        with self.device.using():
            return Pass(self.device, self._forward, self._schedule(batch)).forward().results()

    def backward(self, batch: Batch) -> Array:
        with self.device.using():
            return (
                Pass(self.device, self._backward, self._schedule(batch.reversed())).forward().results().costs
            )

    def counts(self, batch: Batch, sums: CountSums) -> Array:
        with self.device.using():
            schedule = self._schedule(batch)
            alpha = Pass(self.device, self._forward, schedule, keep=True)
            return count(alpha, Pass(self.device, self._backward, schedule), self.fst.num_epsilons, sums)

    def _schedule(self, batch: Batch) -> Schedule:
        if batch.sets not in self._sets:
            self._sets[batch.sets] = upload_sets(self.device, self.fst, batch.sets)
        return Schedule(self.device, batch, *self._sets[batch.sets])
