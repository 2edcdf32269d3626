"""The hardware and software that a run is made on."""

import os
import platform
import re
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from fstcore.backend.registry import backend_status
from fstcore.limits import usable_cores

_PEERS = ("pynini", "hmmlearn", "librosa", "kaldi-decoder", "flashlight-text", "kenlm", "torch", "wetext")
_PACKAGES = ("fstcore", "numpy", "numba", "scipy", "mpi4py", "mpich", *_PEERS)


def hardware() -> dict[str, Any]:
    """Describe the machine. Its name is that of its GPU, or else of its processor."""
    cpu = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        cpu = re.findall(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)[0]
    gpu = status.detail if (status := backend_status("cuda")).available else None
    return {
        "name": f"{cpu}, {usable_cores()} cores" if gpu is None else gpu.partition(",")[0],
        "cpu": cpu,
        "cores": usable_cores(),
        "memory_bytes": os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"),
        "gpu": gpu,
        "system": f"{platform.system()} {platform.machine()}",
    }


def versions() -> dict[str, str]:
    found = {"Python": platform.python_version()}
    for name in _PACKAGES:
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found
