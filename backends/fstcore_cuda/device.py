"""One CUDA device through CuPy: finding it, its memory, and launching the kernels on it."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fstcore.backend import Status
from fstcore.errors import BackendError
from fstcore_cuda.profiles import Profile

#: A `cupy.ndarray`.
OnDevice = Any

_INSTALL = 'in the checkout, pip install ".[cuda12]" (cuda11 for a K40, cuda13 for CUDA 13)'


def source_code() -> str:
    return files("fstcore_cuda").joinpath("kernels.cu").read_text("utf-8")


def compile_options(fast_math: bool) -> tuple[str, ...]:
    return ("--std=c++11", *(("--use_fast_math", "-DFAST_MATH") if fast_math else ()))


def device_count() -> int:
    import cupy

    return cupy.cuda.runtime.getDeviceCount()


def device_status() -> Status:
    try:
        if not device_count():
            return Status(False, "no CUDA device is visible; check CUDA_VISIBLE_DEVICES")
        return Status(True, str(Device(None).profile))
    except ModuleNotFoundError:
        return Status(False, f"CuPy is not installed; {_INSTALL}")
    except Exception as error:  # what a missing driver raises depends on the version of CuPy
        cause = " ".join(str(error).split())
        return Status(False, f"no usable CUDA device ({cause}); install NVIDIA's driver, and {_INSTALL}")


class Device:
    """The device with this number, or the current one. Work with it inside `using`."""

    def __init__(self, number: int | None, fast_math: bool = False) -> None:
        import cupy

        if number is not None and number not in range(device_count()):
            raise BackendError(f"device={number!r} is not one of the {device_count()} CUDA devices")
        self.cupy, self._fast_math = cupy, fast_math
        self.number = cupy.cuda.runtime.getDevice() if number is None else number
        self.profile = Profile.from_properties(cupy.cuda.runtime.getDeviceProperties(self.number))
        self._module: Any = None
        self._kernels: dict[str, Any] = {}

    @contextmanager
    def using(self) -> Iterator[None]:
        try:
            with self.cupy.cuda.Device(self.number):
                yield
        except self.cupy.cuda.memory.OutOfMemoryError as error:
            raise BackendError(
                f"{self.profile.name} is out of memory ({error}); use shorter inputs or the cpu backend"
            ) from None

    def free_bytes(self) -> int:
        return self.cupy.cuda.runtime.memGetInfo()[0] + self.cupy.get_default_memory_pool().free_bytes()

    def upload(self, values: ArrayLike, dtype: DTypeLike) -> OnDevice:
        return self.cupy.asarray(np.ascontiguousarray(values, dtype))

    def launch(self, name: str, threads: int, *arguments: OnDevice) -> None:
        """Run a kernel over this many threads' work. A Python int is passed as a 64-bit integer."""
        if not threads:
            return
        if name not in self._kernels:
            self._module = self._module or self.cupy.RawModule(
                code=source_code(), options=compile_options(self._fast_math)
            )
            self._kernels[name] = self._module.get_function(name)
        grid, block = self.profile.launch(threads)
        exact = tuple(np.int64(each) if type(each) is int else each for each in arguments)
        self._kernels[name]((grid,), (block,), exact)
