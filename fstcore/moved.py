"""The names that modules had in earlier releases. Importing one gives a view of where its contents went."""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_REPORTS = ("", ".document", ".page", ".published", ".results", ".sections", ".text")
_SWEEP = "fstcore_cpu.sweep"

MOVED: dict[str, tuple[str, ...]] = {
    "fstcore_cpu.frontier.lattice": ("fstcore_cpu.frontier.tokens",),
    "fstcore_cuda.best": ("fstcore_cuda.arcs.viterbi",),
    "fstcore_cuda.layout": ("fstcore_cuda.arcs.layout",),
    "fstcore_cuda.sums": ("fstcore_cuda.arcs.sums",),
    "fstcore.batch": ("fstcore.backend.batch",),
    "fstcore.cli.compare": ("fstcore_bench.command",),
    "fstcore.epsilon": ("fstcore.backend.epsilon",),
    "fstcore.launcher": ("fstcore.backend.launcher",),
    "fstcore.registry": ("fstcore.backend.registry", "fstcore.limits"),
    "fstcore.tokens": ("fstcore.rules", "fstcore.decoding.tokens"),
    "fstcore.trellis": ("fstcore.backend.trellis",),
    **{f"fstcore.reports{name}": (f"fstcore_bench.reports{name}",) for name in _REPORTS},
    f"{_SWEEP}.arranged": (f"{_SWEEP}.layout",),
    f"{_SWEEP}.best": (f"{_SWEEP}.viterbi.exact",),
    f"{_SWEEP}.paths": (f"{_SWEEP}.viterbi",),
    f"{_SWEEP}.totals": (f"{_SWEEP}.sums",),
    **{
        f"{_SWEEP}.{name}": (f"{_SWEEP}.viterbi.{name}",) for name in ("bounds", "guided", "lanes", "sharing")
    },
    **{f"{_SWEEP}.{name}": (f"{_SWEEP}.sums.{name}",) for name in ("counts", "probabilities")},
}


class _Finder:
    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        if name not in MOVED:
            return None
        loader: Any = self
        return ModuleSpec(name, loader, is_package=name == "fstcore.reports")

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for name in MOVED[module.__name__]:
            contents = vars(importlib.import_module(name))
            vars(module).update({key: value for key, value in contents.items() if not key.startswith("__")})


def install() -> None:
    sys.meta_path.append(_Finder())
