"""The kernels under NVIDIA's real compilers, and our use of CuPy against the real package."""

import ast
import json
import os
import re
import struct
import subprocess
import sys

import pytest

from fstcore import FstError
from fstcore_bench import gpu_work, paper_gpu, workloads
from fstcore_bench.ptx import loops_of, nvrtc
from fstcore_cuda.device import compile_options, source_code
from fstcore_cuda.graphs.sums import MOST_THREADS
from tests import needs

TARGETS = [("cuda11", 35), ("cuda12", 52), ("cuda12", 60), ("cuda12", 80), ("cuda12", 90)]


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
    registers = re.findall(r"entry function 'sweep_graphs.*?Used (\d+) registers", report, re.DOTALL)
    assert len(registers) == 2 and MOST_THREADS * max(map(int, registers)) <= 65_536


# The kernels whose rounding decides a tie.
DECIDING = "take_float32 take_float64 relax_arcs point_arcs close_best end_best open_bounds mark_links"


def fused_kernels(code, toolkit, target, fast_math, folder):
    """Return the deciding kernels in which NVRTC fuses a product, or ptxas does when it is let."""
    tools, ptx, cubin = needs.cuda_package(toolkit), folder / "kernels.ptx", folder / "cubin"
    ptx.write_text(nvrtc(tools, code, [*compile_options(fast_math), "-ftz=true", f"-arch=compute_{target}"]))
    bodies = dict(re.findall(r"\.entry (\w+)(.*?)\n}", ptx.read_text(), re.DOTALL))

    def machine_code(fusing):
        ptxas = [tools / "nvidia/cuda_nvcc/bin/ptxas", f"-arch=sm_{target}", f"--fmad={fusing}"]
        subprocess.run([*ptxas, "-e", DECIDING.replace(" ", ","), ptx, "-o", cubin], check=True)
        return elf_sections(cubin.read_bytes())

    fused, apart = machine_code("true"), machine_code("false")
    return [
        name
        for name in DECIDING.split()
        if re.search(r"\b(fma|mad)\.\S*f(32|64)", bodies[name])
        or fused[f".text.{name}"] != apart[f".text.{name}"]
    ]


def elf_sections(elf):
    (table,), (size, count, of_names) = struct.unpack_from("<Q", elf, 40), struct.unpack_from("<3H", elf, 58)
    headers = [struct.unpack_from("<I20xQQ", elf, table + number * size) for number in range(count)]
    names = elf[headers[of_names][1] :]
    return {
        names[name : names.index(0, name)].decode(): elf[at : at + length] for name, at, length in headers
    }


@pytest.mark.parametrize(
    ("toolkit", "target", "fast_math"), [("cuda11", 35, False), ("cuda12", 60, True), ("cuda12", 90, False)]
)
def test_nothing_that_decides_a_tie_is_fused(toolkit, target, fast_math, tmp_path):
    assert fused_kernels(source_code(), toolkit, target, fast_math, tmp_path) == []


def test_a_fused_product_is_caught(tmp_path):
    code = source_code().replace("__dmul_rn(factor, value)", "factor * value")
    assert fused_kernels(code, "cuda12", 80, False, tmp_path) == ["take_float32", "take_float64"]


def test_the_compiler_refuses_what_an_old_card_lacks():
    code = source_code().replace("__CUDA_ARCH__ >= 600", "1")
    with pytest.raises(FstError, match="atomicAdd"):
        nvrtc(needs.cuda_package("cuda11"), code, ["-arch=compute_35"])


def test_the_papers_kernels_compile():
    assert ".entry paper_viterbi" in nvrtc(
        needs.cuda_package("cuda11"), paper_gpu.source_code(), ["-arch=compute_35"]
    )


def test_the_inner_loops_are_lean(tmp_path, monkeypatch):
    needs.cuda_package("cuda12")
    for loop in gpu_work.arc_loops(loops_of(gpu_work.compiled(), "pull_bounds")):
        assert not loop.loops and not re.search(r"f64|div|rem|atom|shfl", " ".join(loop.instructions))
    monkeypatch.setenv("FSTCORE_CACHE", str(tmp_path))
    viterbi, forward = gpu_work.count_work(workloads.workload("synthetic-1k"))
    assert 4 < viterbi["instructions_an_arc"] <= 16 and 4 < forward["instructions_an_arc"] <= 20


ALIASES = {
    "cupy": "cupy",
    "cuda": "cupy.cuda",
    "arrays": "cupy",
    "_arrays": "cupy",
    "_sparse": "cupyx.scipy.sparse",
}
# What the backends use of the objects that CuPy returns.
MEMBERS = [
    "cupy.RawModule.get_function",
    "cupy.cuda.Device.id",
    *(
        f"cupy.cuda.MemoryPool.{name}"
        for name in ("free_bytes", "used_bytes", "get_limit", "free_all_blocks")
    ),
    *(
        f"cupy.ndarray.{name}"
        for name in ("max", "min", "__gt__", "__truediv__", "__setitem__", "__iadd__", "device", "get")
    ),
    *(f"cupyx.scipy.sparse.csr_matrix.{name}" for name in ("T", "__matmul__", "has_canonical_format")),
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
        *needs.ROOT.glob("backends/fstcore_cuda/**/*.py"),
        needs.ROOT / "benchmarks/fstcore_bench/paper_gpu.py",
        *needs.ROOT.glob("backends/fstcore_sparse/*.py"),
    ]:
        for node in ast.walk(ast.parse(path.read_text())):
            called = isinstance(node, ast.Call)
            name = ast.unparse(node.func if called else node)
            found = re.fullmatch(rf"(?:\w+\.)*?({'|'.join(ALIASES)})((?:\.\w+)+)", name)
            if found and isinstance(node, ast.Call | ast.Attribute):
                arguments = (len(node.args), [each.arg for each in node.keywords]) if called else (None, [])
                yield ALIASES[found[1]] + found[2], *arguments


def with_real_cupy(code, given="", package="cupy", **variables):
    env = os.environ | {"PYTHONPATH": str(needs.cuda_package(package))} | variables
    done = subprocess.run([sys.executable, "-c", code], input=given, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("package", ["cupy", "cupy13"])
def test_every_cupy_name_and_keyword_is_real(package):
    uses = [*uses_of_cupy(), *((name, None, []) for name in MEMBERS)]
    assert ("cupy.RawModule", 0, ["code", "options"]) in uses and ("cupy.where", 3, []) in uses
    made_up = [("cupy.no_such", None, []), ("cupy.RawModule", 0, ["flags"]), ("cupy.full", 2, ["kind"])]
    asked_first = (
        ["cupy.cuda.Stream.from_external"] * 2 if package == "cupy13" else []
    )  # a name, and its call
    wrong = with_real_cupy(CHECK, json.dumps(uses + made_up), package)
    assert wrong == [*asked_first, *(name for name, _, _ in made_up)]


def test_cupys_own_wrapper_compiles_the_kernels():
    code = """
import json, cupy.cuda.compiler as compiler, cuda.pathfinder as finder
from fstcore_cuda.device import compile_options, source_code
assert finder.find_nvidia_header_directory and finder.load_nvidia_dynamic_lib
options = (*compile_options(False), "-ftz=true", "-arch=sm_60", "--device-as-default-execution-space")
program = compiler._NVRTCProgram(source_code(), "kernels.cu", method="cubin")
print(json.dumps(b"pull_bounds" in program.compile(options)[0]))
"""
    assert with_real_cupy(code, LD_LIBRARY_PATH=str(needs.cuda_package("cuda12") / "nvidia/cuda_nvrtc/lib"))


def test_real_cupy_with_a_cache_that_cannot_be_written(file):
    code = "import json, fstcore_cuda; print(json.dumps(fstcore_cuda.CudaBackend.status()))"
    detail = with_real_cupy(code, CUPY_CACHE_DIR=str(file("") / "cache"))[1]
    assert "CUPY_CACHE_DIR" in detail and "driver" not in detail and "pip" not in detail


def test_real_cupy_gives_a_device_or_a_remedy():
    code = "import json, fstcore_cuda; print(json.dumps(fstcore_cuda.CudaBackend.status()))"
    available, detail = with_real_cupy(code)
    assert "compute capability" in detail if available else "driver" in detail or "visible" in detail
