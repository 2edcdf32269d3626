"""The names that modules had in earlier releases. Importing one gives a view of where its contents went."""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_REPORTS = ("", ".document", ".page", ".published", ".results", ".sections", ".text")
_SWEEP, _DENSE = "fstcore_cpu.sweep", "fstcore_cpu.dense"
_SWEEP_MODULES = {
    **{name: (name,) for name in ("", ".graph", ".sums", ".viterbi", ".viterbi.exact")},
    **{name: (name,) for name in (".sums.counts", ".sums.passes", ".sums.probabilities")},
    **{name: (".sums" + name,) for name in (".counts", ".probabilities")},
    **dict.fromkeys((".layout", ".arranged"), (".sums.layout",)),
    **dict.fromkeys((".bounds", ".viterbi.bounds"), (".viterbi.bounds", ".viterbi.lanes")),
    **dict.fromkeys((".lanes", ".viterbi.lanes"), (".viterbi.sweeper",)),
    **dict.fromkeys((".sharing", ".viterbi.sharing"), (".viterbi.swept_arcs",)),
    **dict.fromkeys((".guided", ".viterbi.guided", ".viterbi.marking"), (".viterbi.prune_lattice",)),
    ".viterbi.lazy": (".viterbi.one_input",),
    ".tiles": (".tiles", ".sums.blocks"),
    ".best": (".viterbi.exact",),
    ".paths": (".viterbi",),
    ".totals": (".sums",),
    ".work": (".cost_model",),
}
# In a moved module, each of these classes also has its old name.
_RENAMED = {"DenseViterbi": "PathFinder", "ScaledForwardBackward": "Summing", "CostModel": "Work"}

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
    **{_SWEEP + old: tuple(_DENSE + name for name in new) for old, new in _SWEEP_MODULES.items()},
}


class _Finder:
    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        if name not in MOVED:
            return None
        loader: Any = self
        return ModuleSpec(name, loader, is_package=any(other.startswith(name + ".") for other in MOVED))

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for name in MOVED[module.__name__]:
            contents = vars(importlib.import_module(name))
            vars(module).update({key: value for key, value in contents.items() if not key.startswith("__")})
            vars(module).update({old: contents[new] for new, old in _RENAMED.items() if new in contents})


def install() -> None:
    sys.meta_path.append(_Finder())
