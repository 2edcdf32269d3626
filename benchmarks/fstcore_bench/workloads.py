"""The machines and inputs that are timed. Each is built once, and kept as files that any process can open."""

import hashlib
import json
import logging
import os
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fstcore import Decoder, Emissions, Fst, FstError, read, write
from fstcore.factored import FactoredFst
from fstcore.formats import native
from fstcore.operations.compose import flattened
from fstcore_bench import sources
from fstcore_bench.reports.published import MODELS
from fstcore_bench.sources import GRAMMARS as GRAMMARS
from fstcore_bench.sources import Missing as Missing
from fstcore_bench.sources import data_file, data_folder

SPEECH, TAGGING = "wsj-den-numeric", "tagging"
CASCADE, MORPHOLOGY, NGRAM, DIGITS = "tutorial-cascade", "cree", "trigram", "digits"
RECOGNITION, LARGE_RECOGNITION, CTC_LOSS = "recognition", "recognition-4gram", "ctc-loss"
ALIGNMENT = "alignment"
#: For each dense HMM: its states, and the steps of its one input.
HMMS = {
    "hmm-2": (2, 10_000_000),
    "hmm-16": (16, 5_000_000),
    "hmm-100": (100, 500_000),
    "hmm-1440": (1440, 10_000),
}
#: For each English grammar of the `wetext` package, its name there.
ENGLISH_GRAMMARS = {"wetext-en-tagger": "tagger", "wetext-en-verbaliser": "verbalizer"}
JOBS = (
    *ENGLISH_GRAMMARS,
    DIGITS,
    CASCADE,
    MORPHOLOGY,
    NGRAM,
    RECOGNITION,
    LARGE_RECOGNITION,
    CTC_LOSS,
    *HMMS,
    ALIGNMENT,
)

# Raise this when a workload changes. It names the cache, and keeps asv from comparing unlike results.
VERSION = "1"

_MOST_COMPOSED_ARCS = 400_000_000


@dataclass(frozen=True)
class Workload:
    folder: Path

    @property
    def facts(self) -> dict[str, Any]:
        """What a report says about it."""
        return json.loads((self.folder / "facts.json").read_text("utf-8"))

    def model_file(self, factored: bool) -> Path:
        path = self.folder / ("factors.fstc" if factored else "composed.fstc")
        if not path.exists():
            raise Missing("the model has no channel" if factored else "the composition is too large to build")
        return path

    def model(self, factored: bool = False) -> Fst:
        return read(self.model_file(factored))

    def arpa_file(self) -> Path:
        """Return the language model of a speech workload: its own, or else the shared trigram."""
        own = self.folder / "lm.arpa"
        return own if own.exists() else data_file("speech/lm.arpa.gz")

    def later_models(self) -> list[Fst]:
        return list(map(read, self.folder.glob("then.fstc")))

    def inputs(self) -> list[Any]:
        if (self.folder / "inputs.npy").exists():
            return list(map(Emissions, np.load(self.folder / "inputs.npy")))
        if (self.folder / "inputs.npz").exists():
            return list(np.load(self.folder / "inputs.npz").values())
        return json.loads((self.folder / "inputs.json").read_text("utf-8"))


def europarl_files() -> list[Path]:
    """Return the French and the English text: the project's cut of Europarl, or its standard release."""
    root = os.environ.get("FSTCORE_DATA")
    patterns = "europarl/train.{}.gz", "europarl/europarl-v7.fr-en.{}", "europarl-v7.fr-en.{}"
    for pattern in patterns if root else ():
        files = [Path(root or "", pattern.format(side)) for side in ("fr", "en")]
        if all(path.is_file() for path in files):
            return files
    return []


def digest(files: list[Path]) -> str:
    """Tell data apart. No workload reads past the first 128 MiB of a file."""
    total = hashlib.sha256()
    for path in files:
        with open(path, "rb") as file:
            total.update(f"{path.name} {path.stat().st_size} ".encode() + file.read(1 << 27))
    return total.hexdigest()[:16]


def paper_names() -> list[str]:
    """Return the paper's four sizes, from Europarl if it is at hand."""
    return [f"{'europarl' if europarl_files() else 'synthetic'}-{size}" for size in MODELS]


def workload(name: str) -> Workload:
    """Return a workload by name, building it if it is not in the cache."""
    caches = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    root = os.environ.get("FSTCORE_CACHE") or Path(caches, "fstcore")
    files, make = _maker(name)
    folder = Path(root, f"workloads-{VERSION}-native-{native.VERSION}", f"{name}-{digest(files)}")
    if not folder.exists():
        logging.getLogger("fstcore").info(f"building {name}; it is kept in {folder.parent}")
        folder.parent.mkdir(parents=True, exist_ok=True)
        partial = Path(tempfile.mkdtemp(".partial", name, folder.parent))
        try:
            save(partial, name, *make(partial))
            if not folder.exists():
                partial.rename(folder)
        finally:
            shutil.rmtree(partial, ignore_errors=True)
    return Workload(folder)


def save(
    folder: Path, name: str, fst: Fst, inputs: Any, compose: bool = True, then: Fst | None = None
) -> Workload:
    facts = {"name": name, "factor_arcs": None} | _save_model(folder, fst, compose)
    if then is not None:
        write(then, folder / "then.fstc")
    if isinstance(inputs, np.ndarray):
        np.save(folder / "inputs.npy", inputs)
    elif isinstance(inputs, dict):
        np.savez(folder / "inputs.npz", **inputs)
    else:
        (folder / "inputs.json").write_text(json.dumps(inputs), "utf-8")
    (folder / "facts.json").write_text(json.dumps(facts), "utf-8")
    return Workload(folder)


def _save_model(folder: Path, fst: Fst, compose: bool) -> dict[str, Any]:
    """Store a model behind its channel and composed with it, and return its sizes.

    An n-gram model or a speech graph has no channel, and keeps its own factors, as it does for its users.
    """
    whole = folder / "composed.fstc"
    if isinstance(fst, FactoredFst):
        write(fst, whole)
        sizes = fst.factors.sizes()
        return {"states": sizes["states"], "arcs": sizes["arcs"], "file_bytes": whole.stat().st_size}
    facts = {"states": fst.num_states, "arcs": fst.num_arcs}
    if fst.channel is not None:
        write(fst, folder / "factors.fstc")
        row_arcs = Decoder(fst, "serial").encoder.input_side.for_strings.raw.row_sums(np.diff(fst.offsets))
        facts["arcs"] = int(row_arcs.sum()) + fst.num_epsilons
        facts["factor_arcs"] = fst.num_arcs + fst.channel.num_arcs
    if fst.channel is None or (compose and facts["arcs"] <= _MOST_COMPOSED_ARCS):
        write(composed := flattened(fst), whole)
        facts |= {"states": composed.num_states, "arcs": composed.num_arcs}
        facts["file_bytes"] = whole.stat().st_size
    return facts


def _maker(name: str) -> tuple[list[Path], Callable[[Path], tuple[Any, ...]]]:
    """Return the data that a workload is made from, and the function that makes it, given its folder."""
    text, _, size = name.partition("-")
    if text in ("europarl", "synthetic") and size in MODELS:
        files = europarl_files() if text == "europarl" else []
        if text == "europarl" and not files:
            raise Missing("FSTCORE_DATA does not point to a folder that holds Europarl")
        return files, lambda _: sources.translation(files, *MODELS[size])
    if name == DIGITS:
        return [], lambda _: sources.digits()
    if name in ENGLISH_GRAMMARS:
        files = [sources.english_grammar_file(each) for each in ENGLISH_GRAMMARS.values()]
        files.append(data_file("europarl/train.en.gz"))
        return files, lambda _: sources.english_grammar(ENGLISH_GRAMMARS[name], files[-1])
    if name in HMMS:
        return [], lambda _: sources.sticky_hmm(*HMMS[name])
    if name == LARGE_RECOGNITION:
        names = "europarl/train.en.gz", "speech/make_arpa.py", "speech/vocab.json", "speech/emissions.npz"
        files = list(map(data_file, names))
        return files, lambda folder: sources.large_recognition(folder / "lm.arpa", *files)
    makers: dict[str, tuple[str, Callable[[Path], tuple[Any, ...]]]] = {
        **{grammar: (f"transducers/{grammar}", sources.grammar) for grammar in GRAMMARS},
        SPEECH: (f"transducers/{SPEECH}", sources.speech),
        TAGGING: ("pos", sources.tagging),
        CASCADE: ("transducers/tutorial-lexicon", sources.cascade),
        MORPHOLOGY: ("morphology", sources.morphology),
        NGRAM: ("speech", sources.ngram),
        RECOGNITION: ("speech", sources.recognition),
        ALIGNMENT: ("speech", sources.alignment),
        CTC_LOSS: ("speech", sources.transcripts),
    }
    if name not in makers:
        raise FstError(f"there is no workload {name}; choose from {', '.join(all_names())}")
    part, make = makers[name]
    if (folder := data_folder(part)) is None:
        raise Missing(f"FSTCORE_DATA does not point to a folder that holds {part}")
    return sorted(path for path in folder.iterdir() if path.is_file()), lambda _: make(folder)


def all_names() -> list[str]:
    return [*paper_names(), *GRAMMARS, *JOBS, SPEECH, TAGGING]
