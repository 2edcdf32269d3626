"""The kernels under NVIDIA's real compilers, and our use of CuPy against the real package."""

import ast
import ctypes
import json
import locale
import os
import re
import subprocess
import sys

import pytest

from fstcore_cuda.device import compile_options, source_code
from tests import needs

TARGETS = [("cuda11", 35), ("cuda12", 52), ("cuda12", 60), ("cuda12", 80), ("cuda12", 90)]


def nvrtc(folder, code, options):
    """Return the PTX of some source."""
    libraries = folder / "nvidia/cuda_nvrtc/lib"
    ctypes.CDLL(str(next(libraries.glob("libnvrtc-builtins.so.*"))))
    library, program = ctypes.CDLL(str(next(libraries.glob("libnvrtc.so.*")))), ctypes.c_void_p()
    assert library.nvrtcCreateProgram(ctypes.byref(program), code.encode(), b"kernels.cu", 0, None, None) == 0
    encoded = (ctypes.c_char_p * len(options))(*(option.encode() for option in options))
    before = locale.setlocale(locale.LC_ALL)
    failed = library.nvrtcCompileProgram(program, len(options), encoded)
    locale.setlocale(locale.LC_ALL, before)  # NVRTC changes it for the whole process

    def fetch(what):
        size = ctypes.c_size_t()
        library[f"nvrtcGet{what}Size"](program, ctypes.byref(size))
        text = ctypes.create_string_buffer(size.value)
        library[f"nvrtcGet{what}"](program, text)
        return text.value.decode()

    assert not failed and "kernels.cu" not in fetch("ProgramLog"), fetch("ProgramLog")
    return fetch("PTX")


@pytest.mark.parametrize("fast_math", [False, True])
@pytest.mark.parametrize(("toolkit", "target"), TARGETS)
def test_kernels_compile_without_spills(toolkit, target, fast_math, tmp_path):
    folder, ptx = needs.cuda_package(toolkit), tmp_path / "kernels.ptx"
    options = [*compile_options(fast_math), "-ftz=true", f"-arch=compute_{target}"]  # CuPy adds the last two
    ptx.write_text(nvrtc(folder, source_code(), options))
    ptxas = [folder / "nvidia/cuda_nvcc/bin/ptxas", "-v", f"-arch=sm_{target}", ptx, "-o", tmp_path / "cubin"]
    report = subprocess.run(ptxas, capture_output=True, text=True, check=True).stderr
    kernels = re.findall(r"^KERNEL (\w+)", source_code(), re.MULTILINE)
    assert sorted(re.findall(r"Compiling entry function '(\w+)'", report)) == sorted(kernels)
    spills = re.findall(r"(\d+) bytes spill (?:stores|loads)", report)
    assert len(spills) >= 2 * len(kernels) and set(spills) == {"0"}


def test_the_compiler_refuses_what_an_old_card_lacks():
    code = source_code().replace("__CUDA_ARCH__ >= 600", "1")
    with pytest.raises(AssertionError, match="atomicAdd"):
        nvrtc(needs.cuda_package("cuda11"), code, ["-arch=compute_35"])


ALIASES = {"cupy": "cupy", "arrays": "cupy", "_arrays": "cupy", "_sparse": "cupyx.scipy.sparse"}
# What the backends use of the objects that CuPy returns.
MEMBERS = [
    "cupy.RawModule.get_function",
    "cupy.cuda.Device.__enter__",
    "cupy.cuda.MemoryPool.free_bytes",
    *(f"cupy.ndarray.{name}" for name in ("max", "min", "__gt__", "__truediv__", "__setitem__")),
    *(f"cupyx.scipy.sparse.csr_matrix.{name}" for name in ("T", "__matmul__")),
]
CHECK = """
import functools, inspect, json, re, sys
import cupy, cupyx.scipy.sparse

def wrong(name, positional, keywords):
    top, *rest = name.split(".")
    try:
        found = functools.reduce(getattr, rest, sys.modules[top])
    except AttributeError:
        return True
    if positional is None:
        return False
    try:
        signature = inspect.signature(found)
    except ValueError:  # compiled code has its signature at the head of its documentation
        return not all(re.search(rf"\\b{word}\\b", found.__doc__.split(")\\n")[0]) for word in keywords)
    try:
        signature.bind(*range(positional), **dict.fromkeys(keywords))
    except TypeError:
        return True

print(json.dumps([use[0] for use in json.load(sys.stdin) if wrong(*use)]))
"""


def uses_of_cupy():
    """Yield each dotted name of CuPy's in the backends, with its arguments where it is called."""
    for path in [
        *needs.ROOT.glob("backends/fstcore_cuda/*.py"),
        *needs.ROOT.glob("backends/fstcore_sparse/*.py"),
    ]:
        for node in ast.walk(ast.parse(path.read_text())):
            called = isinstance(node, ast.Call)
            name = ast.unparse(node.func if called else node)
            found = re.fullmatch(rf"(?:\w+\.)*?({'|'.join(ALIASES)})((?:\.\w+)+)", name)
            if found and isinstance(node, ast.Call | ast.Attribute):
                arguments = (len(node.args), [each.arg for each in node.keywords]) if called else (None, [])
                yield ALIASES[found[1]] + found[2], *arguments


def with_real_cupy(code, given=""):
    env = os.environ | {"PYTHONPATH": str(needs.cuda_package("cupy"))}
    done = subprocess.run([sys.executable, "-c", code], input=given, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_every_cupy_name_and_keyword_is_real():
    uses = [*uses_of_cupy(), *((name, None, []) for name in MEMBERS)]
    assert ("cupy.RawModule", 0, ["code", "options"]) in uses and ("cupy.where", 3, []) in uses
    made_up = [("cupy.no_such", None, []), ("cupy.RawModule", 0, ["flags"]), ("cupy.full", 2, ["kind"])]
    assert with_real_cupy(CHECK, json.dumps(uses + made_up)) == [name for name, _, _ in made_up]


def test_real_cupy_gives_a_device_or_a_remedy():
    code = "import json, fstcore_cuda; print(json.dumps(fstcore_cuda.CudaBackend.status()))"
    available, detail = with_real_cupy(code)
    assert "compute capability" in detail if available else "driver" in detail or "visible" in detail
