"""One CUDA device through CuPy: its memory, and launching the kernels on it."""

import locale
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.resources import files
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fstcore.arrays import Array
from fstcore.errors import BackendError
from fstcore_cuda.memory import free_bytes, release_idle_blocks
from fstcore_cuda.probe import device_count, device_status, one_line, refuse_after_fork
from fstcore_cuda.profiles import Profile

__all__ = [
    "WARP", "Device", "OnDevice", "compile_options", "device_count", "device_status", "shared_device",
    "source_code",
]  # fmt: skip

#: A `cupy.ndarray`.
OnDevice = Any

WARP = 32
_SOURCES = ("common.cuh", "frames.cu", "arcs/kernels.cu", "lanes/kernels.cu", "graphs/kernels.cu")
_shared: dict[int, "Device"] = {}


@cache
def source_code() -> str:
    return "\n".join(files("fstcore_cuda").joinpath(name).read_text("utf-8") for name in _SOURCES)


def compile_options(fast_math: bool) -> tuple[str, ...]:
    return ("--std=c++11", *(("--use_fast_math", "-DFAST_MATH") if fast_math else ()))


class Device:
    """The device with this number, or the current one. Work with it inside `using`."""

    def __init__(self, number: int | None, fast_math: bool = False, code: str | None = None) -> None:
        import cupy

        count = device_count()
        if number is not None and number not in range(count):
            raise BackendError(f"device={number!r} is not one of the {count} CUDA devices")
        self.cupy, self.fast_math, self._code = cupy, fast_math, code
        self.number = cupy.cuda.runtime.getDevice() if number is None else number
        self.profile = Profile.from_properties(cupy.cuda.runtime.getDeviceProperties(self.number))
        self._module: Any = None
        self._kernels: dict[str, Any] = {}

    @contextmanager
    def using(self) -> Iterator[None]:
        """Make this the thread's current device for a block, and then restore the device and the locale.

        Selecting a device opens it, so the earlier one is restored only if it was open. NVRTC 11.8 resets the
        locale whenever CuPy compiles. The memory that the block has finished with goes back to the driver.
        """
        refuse_after_fork()
        cuda, language = self.cupy.cuda, locale.setlocale(locale.LC_ALL)
        before = cuda.runtime.getDevice() if cuda.driver.ctxGetCurrent() else self.number
        try:
            cuda.runtime.setDevice(self.number)
            yield
            release_idle_blocks(self.cupy)
        except cuda.memory.OutOfMemoryError as error:
            traceback.clear_frames(error.__traceback__)
            release_idle_blocks(self.cupy)
            cause = f"{self.profile.name} is out of memory ({error}); use shorter inputs or the cpu backend"
            raise BackendError(cause) from None
        except Exception as error:
            if type(error).__module__.partition(".")[0] not in ("cupy", "cupy_backends", "cuda"):
                raise
            raise BackendError(f"CUDA failed: {one_line(error)}; run fstcore backends --check") from error
        finally:
            if locale.setlocale(locale.LC_ALL) != language:
                locale.setlocale(locale.LC_ALL, language)
            if before != self.number:
                cuda.runtime.setDevice(before)

    def adopted(self, handle: int) -> Any:
        """Return another library's stream as CuPy's. CuPy 14 changed how."""
        cuda = self.cupy.cuda
        if not hasattr(cuda.Stream, "from_external"):
            return cuda.ExternalStream(handle)
        return cuda.Stream.from_external(SimpleNamespace(__cuda_stream__=lambda: (0, handle)))

    def free_bytes(self) -> int:
        return free_bytes(self.cupy)

    def upload(self, values: ArrayLike, dtype: DTypeLike) -> OnDevice:
        return self.cupy.asarray(np.ascontiguousarray(values, dtype))

    def download(self, array: OnDevice) -> Array:
        return self.cupy.asnumpy(array)

    def launch(self, name: str, threads: int, *arguments: OnDevice, parts: int = 1) -> None:
        """Run a kernel over this many threads' work, in each of some `parts` that take the blocks in turn."""
        if threads:
            self.launch_blocks(name, self.profile.launch(threads, parts)[0], *arguments)

    def launch_blocks(self, name: str, blocks: int, *arguments: OnDevice, threads: int | None = None) -> None:
        """Launch a kernel on so many blocks, by default of a thread for each core.

        A Python int is passed as a 64-bit integer.
        """
        if name not in self._kernels:
            options = compile_options(self.fast_math)
            if self._module is None:
                self._module = self.cupy.RawModule(code=self._code or source_code(), options=options)
            self._kernels[name] = self._module.get_function(name)
        exact = tuple(np.int64(each) if type(each) is int else each for each in arguments)
        self._kernels[name]((blocks,), (threads or self.profile.cores,), exact)


def shared_device(number: int) -> Device:
    """Return one `Device` for all callers, as the driver can take milliseconds to describe it."""
    import cupy

    if number not in _shared or _shared[number].cupy is not cupy:
        _shared[number] = Device(number)
    return _shared[number]
