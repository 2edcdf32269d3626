"""Fast, exact decoding of weighted finite-state transducers."""

import importlib
from types import ModuleType

from fstcore import compat
from fstcore.backend import Plan
from fstcore.building import build
from fstcore.building.ctc import ctc_graph, ctc_transcript
from fstcore.building.hmm import hmm
from fstcore.decoding.decoder import Decoder
from fstcore.decoding.results import Counts, Path, Word
from fstcore.decoding.streams import Stream
from fstcore.errors import BackendError, CycleError, FormatError, FstError, OptionError
from fstcore.forced_alignment.aligner import AlignedWord, align
from fstcore.formats import read, write
from fstcore.formats.lines import read_lines
from fstcore.fst import Fst
from fstcore.inputs.emissions import ConfusionNetwork, Emissions
from fstcore.operations.compose import compose
from fstcore.operations.invert import invert
from fstcore.symbols import SymbolTable
from fstcore.training import Training, train

__version__ = "0.1.0"

__all__ = [
    "AlignedWord", "BackendError", "ConfusionNetwork", "Counts", "CycleError", "Decoder", "Emissions",
    "FormatError", "Fst", "FstError", "OptionError", "Path", "Plan", "Stream", "SymbolTable", "Training",
    "Word", "align", "build", "compose", "ctc_graph", "ctc_transcript", "hmm", "invert", "read", "read_lines",
    "train", "write",
]  # fmt: skip

compat.install()


def __getattr__(name: str) -> ModuleType:
    if name == "torch" or f"fstcore.{name}" in compat.MOVED:
        return importlib.import_module(f"fstcore.{name}")
    raise AttributeError(f"module 'fstcore' has no attribute {name!r}")
