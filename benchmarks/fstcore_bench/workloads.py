"""The machines and inputs that are timed. Each is built once, and kept as files that any process can open."""

import hashlib
import json
import logging
import os
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fstcore import Decoder, Emissions, Fst, FstError, read, write
from fstcore.building import build
from fstcore.formats.lines import read_lines
from fstcore.operations.compose import flattened
from fstcore.rules import TextRules
from fstcore_bench.reports.published import MODELS
from fstcore_bench.synthetic import parallel_text

#: For each real grammar: its file, its symbol table and its kind of tokens.
GRAMMARS = {
    "nemo-it-tn": ("tokenize_and_classify.far", None, "bytes"),
    "wetext-zh-tn": ("zh_tn_tagger.fst", None, "bytes"),
    "tutorial-wotw-lm": ("wotw.lm.gz", "wotw.syms", "words"),
}
SPEECH, TAGGING = "wsj-den-numeric", "tagging"

# Raise this when a workload changes. It names the cache, and keeps asv from comparing unlike results.
VERSION = "1"

_LONGEST_SENTENCE = 80
_GRAMMAR_LINES = 500
_TAGS = 17
_MOST_COMPOSED_ARCS = 400_000_000


class Missing(FstError):
    """Something that a benchmark needs is not here, so it is skipped."""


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

    def inputs(self) -> list[Any]:
        if (self.folder / "inputs.npy").exists():
            return list(map(Emissions, np.load(self.folder / "inputs.npy")))
        return json.loads((self.folder / "inputs.json").read_text("utf-8"))


def data_folder(name: str) -> Path | None:
    root = os.environ.get("FSTCORE_DATA")
    return Path(root, name) if root and Path(root, name).is_dir() else None


def europarl_files() -> list[Path]:
    """Return the French and the English text: the project's cut of Europarl, or its standard release."""
    root = os.environ.get("FSTCORE_DATA")
    for pattern in (
        ("europarl/train.{}.gz", "europarl/europarl-v7.fr-en.{}", "europarl-v7.fr-en.{}") if root else ()
    ):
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
    root = os.environ.get("FSTCORE_CACHE") or Path(
        os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "fstcore"
    )
    files, make = _maker(name)
    folder = Path(root, f"workloads-{VERSION}", f"{name}-{digest(files)}")
    if not folder.exists():
        logging.getLogger("fstcore").info(f"building {name}; it is kept in {folder.parent}")
        folder.parent.mkdir(parents=True, exist_ok=True)
        partial = Path(tempfile.mkdtemp(".partial", name, folder.parent))
        try:
            save(partial, name, *make())
            if not folder.exists():
                partial.rename(folder)
        finally:
            shutil.rmtree(partial, ignore_errors=True)
    return Workload(folder)


def save(folder: Path, name: str, fst: Fst, inputs: Any, compose: bool = True) -> Workload:
    facts: dict[str, Any] = {
        "name": name,
        "states": fst.num_states,
        "arcs": fst.num_arcs,
        "factor_arcs": None,
    }
    if fst.channel is not None:
        write(fst, folder / "factors.fstc")
        row_arcs = Decoder(fst, "serial").encoder.input_side.for_strings.raw.row_sums(np.diff(fst.offsets))
        facts |= {
            "arcs": int(row_arcs.sum()) + fst.num_epsilons,
            "factor_arcs": fst.num_arcs + fst.channel.num_arcs,
        }
    if fst.channel is None or (compose and facts["arcs"] <= _MOST_COMPOSED_ARCS):
        composed = flattened(fst)
        write(composed, folder / "composed.fstc")
        size = (folder / "composed.fstc").stat().st_size
        facts |= {"states": composed.num_states, "arcs": composed.num_arcs, "file_bytes": size}
    if isinstance(inputs, np.ndarray):
        np.save(folder / "inputs.npy", inputs)
    else:
        (folder / "inputs.json").write_text(json.dumps(inputs), "utf-8")
    (folder / "facts.json").write_text(json.dumps(facts), "utf-8")
    return Workload(folder)


def _maker(name: str) -> tuple[list[Path], Callable[[], tuple[Any, ...]]]:
    """Return the data that a workload is made from, and the function that makes it."""
    text, _, size = name.partition("-")
    if text in ("europarl", "synthetic") and size in MODELS:
        files = europarl_files() if text == "europarl" else []
        if text == "europarl" and not files:
            raise Missing("FSTCORE_DATA does not point to a folder that holds Europarl")
        return files, lambda: _translation(files, *MODELS[size])
    makers: dict[str, tuple[str, Callable[[Path], tuple[Any, ...]]]] = {
        **{grammar: (f"transducers/{grammar}", _grammar) for grammar in GRAMMARS},
        SPEECH: (f"transducers/{SPEECH}", _speech),
        TAGGING: ("pos", _tagging),
    }
    if name not in makers:
        raise FstError(f"there is no workload {name}; choose from {', '.join(all_names())}")
    part, make = makers[name]
    if (folder := data_folder(part)) is None:
        raise Missing(f"FSTCORE_DATA does not point to a folder that holds {part}")
    return sorted(path for path in folder.iterdir() if path.is_file()), lambda: make(folder)


def all_names() -> list[str]:
    return [*paper_names(), *GRAMMARS, SPEECH, TAGGING]


def _translation(europarl: list[Path], lines: int, states: int, arcs: int) -> tuple[Fst, list[str]]:
    """The inputs are training sentences that have a path, so that no side gains by stopping early."""
    if not europarl:
        source, target = parallel_text(lines, states - 1)
    else:
        source, target = (read_lines(path, None, lines) for path in europarl)
    fst = build(source, target, arcs=arcs, progress=True)
    decoder = Decoder(fst, "cpu")
    sentences = [
        line for line in source[:3000] if 0 < len(decoder.encoder.check_one(line)) <= _LONGEST_SENTENCE
    ]
    paths = decoder.viterbi(sentences)
    return fst, [line for line, path in zip(sentences, paths, strict=True) if path.cost < np.inf]


def _grammar(folder: Path) -> tuple[Fst, list[str]]:
    file, symbols, tokens = GRAMMARS[folder.name]
    table = None if symbols is None else folder / symbols
    lines = read_lines(folder / "inputs.txt")
    return read(folder / file, table, table).with_text(TextRules(tokens)), (lines * _GRAMMAR_LINES)[
        :_GRAMMAR_LINES
    ]


def _speech(folder: Path) -> tuple[Fst, Any]:
    """The scores are random, as a network's are before training."""
    fst = read(folder / "den_fsm_wsj.txt")
    scores = np.random.default_rng(0).normal(size=(128, 700, int(fst.labels.max())))
    return fst, (np.logaddexp.reduce(scores, axis=2, keepdims=True) - scores).astype(np.float32)


def _tagging(folder: Path) -> tuple[Fst, list[list[int]], bool]:
    """A random HMM over the corpus's words. State 0 starts, and the others are entered by their own label."""
    numbers: dict[str, int] = {}
    blocks = "\n".join(read_lines(folder / "en_ewt-ud-train.conllu.gz")).strip().split("\n\n")
    rows = ([line.split("\t") for line in block.split("\n")] for block in blocks)
    inputs = [
        [numbers.setdefault(row[1], len(numbers) + 1) for row in each if row[0].isdigit()] for each in rows
    ]
    rng = np.random.default_rng(0)
    moves, emits = (
        -np.log(rng.dirichlet(np.ones(n), m)) for m, n in ((_TAGS + 1, _TAGS), (_TAGS, len(numbers)))
    )
    (source, tag), (emitter, word) = (np.indices(each.shape).reshape(2, -1) for each in (moves, emits))
    table = Fst.from_arcs(0 * word, 0 * word, word + 1, emitter + 1, emits.ravel(), 0, {0: 0.0})
    hmm = Fst.from_arcs(
        source, tag + 1, tag + 1, tag + 1, moves.ravel(), 0, dict.fromkeys(range(_TAGS + 1), 0.0)
    )
    return replace(hmm, channel=table), inputs, False
