"""The `cusparse` and `scipy` backends: the paper's sparse-library baseline, over either library."""

from importlib.metadata import version
from typing import Any

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Batch, Epsilons, Status, Totals
from fstcore.fst import Fst
from fstcore_cuda import CudaBackend
from fstcore_cuda.device import Device
from fstcore_cuda.probe import device_status
from fstcore_sparse.products import Products


class ScipyBackend(Products):
    def __init__(self, fst: Fst, epsilons: Epsilons, threads: int | None = None) -> None:
        from scipy import sparse

        super().__init__(fst, epsilons, np, sparse, np.asarray)

    @classmethod
    def status(cls) -> Status:
        return Status(True, f"SciPy {version('scipy')}, one thread")


class CusparseBackend(Products):
    def __init__(
        self, fst: Fst, epsilons: Epsilons, threads: int | None = None, *, device: int | None = None
    ) -> None:
        import cupy
        from cupyx.scipy import sparse

        super().__init__(fst, epsilons, cupy, sparse, cupy.asnumpy)
        self.device = Device(device)

    @classmethod
    def status(cls) -> Status:
        return device_status(sparse=True)

    @classmethod
    def options_for_rank(cls, local_rank: int) -> dict[str, Any]:
        return CudaBackend.options_for_rank(local_rank)

    def forward(self, batch: Batch) -> Totals:
        with self.device.using():
            return super().forward(batch)

    def backward(self, batch: Batch) -> Array:
        with self.device.using():
            return super().backward(batch)
