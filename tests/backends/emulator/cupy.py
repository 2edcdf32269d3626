"""A strict stand-in for the part of CuPy that the backends use. It checks what the real one does not."""

import ctypes
import locale
import os
import sys
import threading
import weakref
from collections import Counter
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace

import numpy as np

from fstcore_cuda.profiles import PROFILES
from tests.backends.emulator import compiler
from tests.backends.emulator.arrays import DeviceArray, DeviceMatrix, elementwise

_FAULTS = {1: "threads wait at a barrier that others never reach", 2: "a partial warp mask", 3: "a bad block"}
_one_launch = threading.Lock()


class OutOfMemoryError(MemoryError):
    pass


class Gpu:
    """The emulated devices, and a log of what is done with them. `modules` holds the stand-ins."""

    def __init__(
        self, profile=PROFILES["P100"], count=1, edit=lambda code: code, missing=(), limit=0, nvrtc=(12, 9)
    ):
        """`missing` names parts of the toolkit, and `limit` is what CUPY_GPU_MEMORY_LIMIT would be."""
        self.profile, self.count, self.edit, self.missing, self.limit = profile, count, edit, missing, limit
        self.log, self.allocated, self.current, self.opened, self.process = [], 0, 0, set(), None
        self.architectures = {11: (35, 52, 60, 90), 12: (50, 52, 60, 90, 120), 13: (75, 80, 90, 120)}[
            nvrtc[0]
        ]
        self.kernels, self.stream, self.streams = set(), 0, set()
        self.idle, self.allocator = (
            [],
            None,
        )  # the sizes of the pool's free blocks, and its replacement
        self.resets_locale = nvrtc[0] == 11
        runtime = SimpleNamespace(
            getDeviceCount=lambda: self._start() or self.count,
            getDevice=lambda: self.current,
            setDevice=self._select,
            getDeviceProperties=self._properties,
            memGetInfo=lambda: (profile.memory - self.allocated - sum(self.idle), profile.memory),
        )
        pool = SimpleNamespace(
            free_bytes=lambda: sum(self.idle),
            used_bytes=lambda: self.allocated,
            get_limit=lambda: limit,
            free_all_blocks=self.idle.clear,
        )
        cupy = SimpleNamespace(
            __version__="14.3.0",
            cuda=SimpleNamespace(
                runtime=runtime,
                driver=SimpleNamespace(ctxGetCurrent=lambda: int(self.current in self.opened)),
                nvrtc=SimpleNamespace(
                    getVersion=lambda: self._need("nvrtc") or nvrtc,
                    getSupportedArchs=lambda: self.architectures,
                ),
                Stream=SimpleNamespace(from_external=self._on_stream),
                memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
                using_allocator=self._using_allocator,
                UnownedMemory=lambda ptr, size, owner, device_id: (ptr, size, owner),
                MemoryPointer=lambda memory, offset: memory,
            ),
            get_default_memory_pool=lambda: pool,
            from_dlpack=self._from_dlpack,
            ascontiguousarray=self._contiguous,
            RawModule=self._module,
            asarray=self._upload,
            asnumpy=self._download,
            empty=self._empty,
            full=self._full,
            zeros=lambda shape, dtype=float: self._full(shape, 0, dtype),
            where=elementwise(np.where),
            maximum=elementwise(np.maximum),
        )
        scipy = SimpleNamespace(sparse=SimpleNamespace(csr_matrix=partial(DeviceMatrix, wait=self._wait)))
        self.modules = {"cupy": cupy, "cupyx": SimpleNamespace(scipy=scipy), "cupyx.scipy": scipy}
        self.modules["cupyx.cusparse"] = SimpleNamespace()
        self.modules["cuda.pathfinder"] = SimpleNamespace(
            find_nvidia_header_directory=lambda name: None if "headers" in missing else "include",
            load_nvidia_dynamic_lib=self._need,
        )

    @contextmanager
    def _on_stream(self, other):
        version, self.stream = other.__cuda_stream__()
        assert version == 0
        try:
            yield
        finally:
            self.stream = 0

    @contextmanager
    def _using_allocator(self, allocator):
        before, self.allocator = self.allocator, allocator
        try:
            yield
        finally:
            self.allocator = before

    def _from_dlpack(self, array):
        return array if isinstance(array, DeviceArray) else DeviceArray(np.from_dlpack(array), self.current)

    def _wait(self):
        self.log.append(("download", self.current))

    def _need(self, part):
        if part in self.missing:
            raise RuntimeError(f"Failure finding {part}")

    def _start(self):
        self._need("driver")
        self.process = self.process or os.getpid()
        if self.process != os.getpid():
            raise RuntimeError("cudaErrorInitializationError")

    def _select(self, number):
        """As in CUDA 12, selecting a device opens it."""
        self._start()
        self.current = number
        self.opened.add(number)

    def _contiguous(self, array, dtype):
        fits = array.memory.flags.c_contiguous and array.dtype == dtype
        return array if fits else self._full(array.shape, array.memory, dtype)

    def install(self, monkeypatch):
        for name, module in self.modules.items():
            monkeypatch.setitem(sys.modules, name, module)
        monkeypatch.setattr("fstcore_cuda.probe._started_by", [])
        return self

    def events(self):
        return Counter(kind for kind, _ in self.log)

    def _properties(self, device):
        name, (major, minor), multiprocessors, _, memory = self.profile
        sizes = {"multiProcessorCount": multiprocessors, "totalGlobalMem": memory}
        return {"name": name.encode(), "major": major, "minor": minor, **sizes}

    def _empty(self, shape, dtype=float):
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        memory = self._borrowed(size) if self.allocator and size else self._pooled(size)
        memory[:] = 0xC5  # a negative index, and a cost that would win
        return DeviceArray(memory.view(dtype).reshape(shape), self.current)

    def _borrowed(self, size):
        address, given, owner = self.allocator(size)
        block = (ctypes.c_uint8 * given).from_address(address)
        block.owner = owner
        return np.frombuffer(block, np.uint8)

    def _pooled(self, size):
        """As CuPy's pool does, reuse a free block, and give the others back only when memory runs out."""
        room = min(self.profile.memory, self.limit or np.inf) - self.allocated
        if size > room:
            raise OutOfMemoryError(f"allocating {size} bytes")
        if size in self.idle:
            self.idle.remove(size)
        elif size > room - sum(self.idle):
            self.idle.clear()
        memory = np.empty(size, np.uint8)
        self.allocated += size
        weakref.finalize(memory, self._free, size)
        return memory

    def _free(self, size):
        self.allocated -= size
        self.idle.append(size)

    def _full(self, shape, fill_value, dtype):
        array = self._empty(shape, dtype)
        array.memory[...] = fill_value
        return array

    def _upload(self, a):
        self.log.append(("upload", self.current))
        return self._full(a.shape, a, a.dtype)

    def _download(self, a):
        self.log.append(("download", self.current))
        return a.memory.copy()

    def _module(self, *, code, options):
        major, minor = self.profile.capability
        self._need("nvrtc"), self._need("headers")
        if 10 * major + minor < min(self.architectures):
            raise RuntimeError("invalid value for --gpu-architecture")
        if self.resets_locale:
            locale.setlocale(locale.LC_ALL, "C")
        defines = (f"-D__CUDA_ARCH__={major}{minor}0", *(each for each in options if each.startswith("-D")))
        library = compiler.load(self.edit(code), defines)
        return SimpleNamespace(get_function=lambda name: self._kernel(library, name))

    def _kernel(self, library, name):
        signature = library[f"signature_{name}"]
        signature.restype = ctypes.c_char_p
        codes, function = signature().decode().split(), library[f"call_{name}"]

        def launch(grid, block, args):
            if not all(type(sizes) is tuple and len(sizes) == 1 and sizes[0] > 0 for sizes in (grid, block)):
                raise TypeError("the grid and the block must each be a tuple of one positive size")
            if len(args) != len(codes):
                raise TypeError(f"{name} takes {len(codes)} arguments, not {len(args)}")
            words = np.array([_word(*pair) for pair in zip(codes, args, strict=True)], np.uint64)
            self.log.append(("launch", self.current))
            self.kernels.add(name)
            self.streams.add(self.stream)
            with _one_launch:
                fault = library.launch(function, ctypes.c_void_p(words.ctypes.data), *grid, *block)
            if fault:
                raise RuntimeError(f"{name}: {_FAULTS[fault]}")

        return launch


def _word(code, value):
    if code[0] != "*":
        if not isinstance(value, np.generic) or value.dtype != code:
            raise TypeError(f"expected a NumPy scalar of type {code}, not {value!r}")
        return int.from_bytes(value.tobytes(), "little")
    if not isinstance(value, DeviceArray):
        raise TypeError(f"expected a device array, not a {type(value).__name__}")
    if value.memory.dtype != code[1:] or not value.memory.flags.c_contiguous:
        raise TypeError(f"expected a contiguous array of {code[1:]}, not one of {value.memory.dtype}")
    return value.memory.ctypes.data
