"""Imports run one way, the public names are listed, and importing is light."""

import ast
import subprocess
import sys

import fstcore
from tests.needs import ROOT

# Beside itself and fstcore, what each package may import.
MAY_IMPORT = {
    "fstcore": set(),
    "fstcore_serial": set(),
    "fstcore_cpu": set(),
    "fstcore_cuda": set(),
    "fstcore_sparse": {"fstcore_serial", "fstcore_cuda"},
    "fstcore_mpi": {"fstcore_serial", "fstcore_cpu"},
    "fstcore_bench": {"fstcore_cpu", "fstcore_cuda"},
}
# Within the core, a part imports only those before it. Other modules stand before all of these.
LAYERS = [
    "indexes",
    "ngrams",
    "speech",
    "formats",
    "operations",
    "backend",
    "inputs",
    "decoding",
    "building",
    "forced_alignment",
    "torch",
    "training",
    "drawing",
    "testing",
    "cli",
]
# The modules that stand in no folder.
LOOSE = "__init__ __main__ arrays compat drawing errors factored fst jit limits progress rules symbols"
LOOSE += " file_order hints training uncompiled"


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        names = (
            [node.module]
            if isinstance(node, ast.ImportFrom)
            else [a.name for a in getattr(node, "names", []) if isinstance(a, ast.alias)]
        )
        yield from (name.split(".") for name in names if name.startswith("fstcore"))


def test_packages_import_one_way():
    folders = [ROOT / "fstcore", *ROOT.glob("backends/fstcore_*"), ROOT / "benchmarks/fstcore_bench"]
    assert {folder.name for folder in folders} == set(MAY_IMPORT)
    wrong = {
        (path.relative_to(ROOT).as_posix(), name[0])
        for folder in folders
        for path in folder.rglob("*.py")
        for name in imports(path)
        if name[0] not in {"fstcore", folder.name, *MAY_IMPORT[folder.name]}
    }
    assert not wrong


def test_mpi_uses_one_module_of_cpu():
    used = {".".join(name) for path in ROOT.glob("backends/fstcore_mpi/**/*.py") for name in imports(path)}
    assert {name for name in used if name.startswith("fstcore_cpu")} == {"fstcore_cpu.mpi_api"}


def test_modules_stand_in_the_folder_of_their_job():
    assert {path.stem for path in ROOT.glob("fstcore/*.py")} == set(LOOSE.split())
    shared = {path.stem for path in ROOT.glob("backends/fstcore_cpu/dense/*.py")}
    assert shared == {"__init__", "cost_model", "graph", "tiles"}
    for own, other in ("viterbi", "sums"), ("sums", "viterbi"):
        for path in ROOT.glob(f"backends/fstcore_cpu/dense/{own}/*.py"):
            assert not any(name[1:3] == ["dense", other] for name in imports(path)), path


def test_the_core_is_layered():
    def layer(name):
        name = "backend" if name == "reference" else name  # the defaults of `Backend`, over its types
        return LAYERS.index(name) if name in LAYERS else -1

    for path in (ROOT / "fstcore").rglob("*.py"):
        own = path.relative_to(ROOT / "fstcore").parts[0].removesuffix(".py")
        for name in imports(path) if own not in ("__init__", "__main__", "compat") else ():
            assert name[0] != "fstcore" or layer(name[1] if name[1:] else "training") <= layer(own), (
                path,
                name,
            )


def test_the_public_names():
    promised = (
        "BackendError ConfusionNetwork Counts CycleError Decoder Emissions FormatError Fst FstError Path"
    )
    promised += " SymbolTable Training build compose invert read read_lines train write"
    assert set(promised.split()) <= set(fstcore.__all__) <= set(vars(fstcore))


def test_importing_loads_nothing_heavy():
    code = "import sys, fstcore.cli.decode; print(*{name.partition('.')[0] for name in sys.modules})"
    loaded = set(subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.split())
    assert "numpy" in loaded and not loaded & {
        "numba",
        "scipy",
        "mpi4py",
        "cupy",
        "torch",
        "matplotlib",
        *list(MAY_IMPORT)[1:],
    }
