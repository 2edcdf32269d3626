"""Compiling CUDA source with NVRTC, which needs no GPU, and counting the instructions in its loops."""

import ctypes
import locale
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fstcore import FstError
from fstcore_bench.workloads import Missing


class Loop(NamedTuple):
    """A kernel, or a loop in it. `instructions` leaves out those of the loops within."""

    instructions: list[str]
    loops: list["Loop"]

    def everything(self) -> Iterator[str]:
        yield from self.instructions
        for loop in self.loops:
            yield from loop.everything()


def find_nvrtc() -> Path:
    """Return the folder that holds the package nvidia-cuda-nvrtc-cu12."""
    for folder in Path(sys.prefix, "cuda/cuda12"), *map(Path, sys.path):
        if any(folder.glob("nvidia/cuda_nvrtc/lib/libnvrtc.so.*")):
            return folder
    raise Missing("nvidia-cuda-nvrtc-cu12 is not installed")


def nvrtc(folder: Path, code: str, options: Sequence[str]) -> str:
    """Return the PTX of some source. A warning counts as an error."""
    libraries = folder / "nvidia/cuda_nvrtc/lib"
    ctypes.CDLL(str(next(libraries.glob("libnvrtc-builtins.so.*"))))
    library, program = ctypes.CDLL(str(next(libraries.glob("libnvrtc.so.*")))), ctypes.c_void_p()
    library.nvrtcCreateProgram(ctypes.byref(program), code.encode(), b"kernels.cu", 0, None, None)
    encoded = (ctypes.c_char_p * len(options))(*(option.encode() for option in options))
    before = locale.setlocale(locale.LC_ALL)
    failed = library.nvrtcCompileProgram(program, len(options), encoded)
    locale.setlocale(locale.LC_ALL, before)  # NVRTC changes it for the whole process

    def fetch(what: str) -> str:
        size = ctypes.c_size_t()
        library[f"nvrtcGet{what}Size"](program, ctypes.byref(size))
        text = ctypes.create_string_buffer(size.value)
        library[f"nvrtcGet{what}"](program, text)
        return text.value.decode()

    if failed or "kernels.cu" in fetch("ProgramLog"):
        raise FstError(fetch("ProgramLog"))
    return fetch("PTX")


def loops_of(ptx: str, kernel: str) -> Loop:
    """Return a kernel's nested loops: the strong components of its flow graph, found recursively."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    body = ptx[ptx.index(f".entry {kernel}(") :].partition("\n{")[2].partition("\n}")[0]
    instructions: list[str] = []
    labels: dict[str, int] = {}
    for line in map(str.strip, body.splitlines()):
        if line.endswith(":"):
            labels[line[:-1]] = len(instructions)
        elif line.endswith(";") and not line.startswith((".", "//")):
            instructions.append(line)
    edges = []
    for at, line in enumerate(instructions):
        if jump := re.search(r"\bbra\S*\s+(\S+);", line):
            edges.append((at, labels[jump[1]]))
        if not line.startswith(("bra", "ret")):
            edges.append((at, at + 1))

    def nest(members: set[int], heads: set[int]) -> Loop:
        inside = np.array([(a, b) for a, b in edges if a in members and b in members - heads]).reshape(-1, 2)
        graph = csr_array((np.ones(len(inside)), inside.T), shape=(len(instructions),) * 2)
        component = connected_components(graph, connection="strong")[1]
        cyclic = np.flatnonzero(np.bincount(component) > 1)
        cycles = [set(np.flatnonzero(component == c).tolist()) for c in cyclic]
        loops = [nest(each, {b for a, b in edges if b in each and a not in each}) for each in cycles]
        return Loop([instructions[at] for at in sorted(members.difference(*cycles))], loops)

    return nest(set(range(len(instructions))), set())
