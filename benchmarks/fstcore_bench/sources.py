"""What each workload is made from. A maker returns the arguments of `workloads.save`: a model and inputs."""

import importlib
import importlib.util
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fstcore import Decoder, Fst, FstError, build, ctc_graph, ctc_transcript, hmm, read, read_lines
from fstcore.formats.vocabulary import read_tokens
from fstcore.rules import TextRules
from fstcore_bench.synthetic import parallel_text

#: For each real grammar: its file, its symbol table and its kind of tokens.
GRAMMARS = {
    "nemo-it-tn": ("tokenize_and_classify.far", None, "bytes"),
    "wetext-zh-tn": ("zh_tn_tagger.fst", None, "bytes"),
    "tutorial-wotw-lm": ("wotw.lm.gz", "wotw.syms", "words"),
}

_LONGEST_SENTENCE = 80
_GRAMMAR_LINES = 500
_SENTENCES_WITH_DIGITS = 300
_TAGS = 17
_LOSS_BATCH = 32
_HMM_SYMBOLS = 32


class Missing(FstError):
    """Something that a benchmark needs is not here, so it is skipped."""


def data_folder(name: str) -> Path | None:
    root = os.environ.get("FSTCORE_DATA")
    return Path(root, name) if root and Path(root, name).is_dir() else None


def data_file(name: str) -> Path:
    part, _, file = name.rpartition("/")
    if (folder := data_folder(part)) is None or not (folder / file).is_file():
        raise Missing(f"FSTCORE_DATA does not point to a folder that holds {name}")
    return folder / file


def translation(europarl: list[Path], lines: int, states: int, arcs: int) -> tuple[Fst, list[str]]:
    """Build a model, and take training sentences that have a path, so that no side can stop early."""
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


def grammar(folder: Path) -> tuple[Fst, list[str]]:
    file, symbols, tokens = GRAMMARS[folder.name]
    table = None if symbols is None else folder / symbols
    lines = read_lines(folder / "inputs.txt")
    return read(folder / file, table, table).with_text(TextRules(tokens)), _repeated(lines)


def english_grammar_file(name: str) -> Path:
    package = importlib.util.find_spec("wetext")
    if package is None or package.origin is None:
        raise Missing("wetext is not installed")
    return Path(package.origin).parent / f"fsts/en/tn/{name}.fst"


def english_grammar(name: str, text: Path) -> tuple[Fst, list[str]]:
    """Return the tagger and sentences with digits, or the verbaliser and what wetext gives it for those."""
    sentences = [line.strip() for line in read_lines(text) if any(map(str.isdigit, line))]
    lines = sentences[:_SENTENCES_WITH_DIGITS]
    if name != "tagger":
        wetext = importlib.import_module("wetext.utils")
        tagged = filter(None, (wetext.tag(line, "en", "tn") for line in lines))
        lines = [wetext.reorder(line, "en", "tn") for line in tagged]
    return read(english_grammar_file(name)).with_text(TextRules("bytes")), lines


def speech(folder: Path) -> tuple[Fst, Any]:
    """Return a denominator graph and random scores, like those of a network before training."""
    fst = read(folder / "den_fsm_wsj.txt")
    scores = np.random.default_rng(0).normal(size=(128, 700, int(fst.labels.max())))
    return fst, (np.logaddexp.reduce(scores, axis=2, keepdims=True) - scores).astype(np.float32)


def tagging(folder: Path) -> tuple[Fst, list[list[int]], bool]:
    """A random HMM over the corpus's words. State 0 starts, and the others are entered by their own label."""
    numbers: dict[str, int] = {}
    blocks = "\n".join(read_lines(folder / "en_ewt-ud-train.conllu.gz")).strip().split("\n\n")
    rows = ([line.split("\t") for line in block.split("\n")] for block in blocks)
    words = ([row[1] for row in each if row[0].isdigit()] for each in rows)
    inputs = [[numbers.setdefault(word, len(numbers) + 1) for word in each] for each in words]
    rng = np.random.default_rng(0)
    moves = -np.log(rng.dirichlet(np.ones(_TAGS), _TAGS + 1))
    emits = -np.log(rng.dirichlet(np.ones(len(numbers)), _TAGS))
    (source, tag), (emitter, word) = (np.indices(each.shape).reshape(2, -1) for each in (moves, emits))
    table = Fst.from_arcs(0 * word, 0 * word, word + 1, emitter + 1, emits.ravel(), 0, {0: 0.0})
    finals = dict.fromkeys(range(_TAGS + 1), 0.0)
    tagger = Fst.from_arcs(source, tag + 1, tag + 1, tag + 1, moves.ravel(), 0, finals)
    return replace(tagger, channel=table), inputs, False


def sticky_hmm(states: int, steps: int) -> tuple[Fst, dict[str, Any], bool]:
    """A dense random HMM that keeps its state with probability 0.9, and symbols that are drawn from it."""
    rng = np.random.default_rng(states)
    moves = rng.uniform(0.05, 1, (states, states)) * (1 - np.eye(states))
    moves = 0.1 * moves / moves.sum(axis=1, keepdims=True) + 0.9 * np.eye(states)
    emits = rng.dirichlet(np.ones(_HMM_SYMBOLS), states)
    stays, visited = rng.geometric(0.1, steps // 9 + 1000), [0]
    leaving = (moves * (1 - np.eye(states))).cumsum(axis=1)
    for draw in rng.uniform(0, 0.1 - 1e-9, len(stays) - 1).tolist():
        visited.append(int(leaving[visited[-1]].searchsorted(draw, "right")))
    path = np.repeat(visited, stays)[:steps]
    # With state i's shares moved to i:i + 1, one search draws every symbol.
    shares = (emits.cumsum(axis=1) + np.arange(states)[:, None]).ravel()
    symbols = shares.searchsorted(path + rng.uniform(1e-9, 1 - 1e-9, steps)) % _HMM_SYMBOLS
    return hmm(np.full(states, 1 / states), moves, emits), {"symbols": symbols.astype(np.uint8)}, False


def cascade(folder: Path) -> tuple[Fst, list[str], bool, Fst]:
    """Return a lexicon that turns letters into words, its inputs, and the language model after it."""
    words = folder / "wotw.syms"
    lexicon = read(folder / "lexicon_opt.txt.gz", folder / "ascii.syms", words)
    model = read(data_file("transducers/tutorial-wotw-lm/wotw.lm.gz"), words, words)
    sentences = read_lines(data_file("transducers/tutorial-wotw-lm/inputs.txt"))
    spelled = [" <space> ".join(map(" ".join, line.split())) + " <space>" for line in sentences]
    paths = Decoder(lexicon, then=[model]).viterbi(spelled)
    return lexicon, _repeated([line for line, p in zip(spelled, paths, strict=True) if p.output]), True, model


def digits() -> tuple[Fst, list[str]]:
    """The closure of a `string_map` from each digit to its weighted word, and strings of ten digits."""
    arcs: list[tuple[int, int, int, int, float]] = []
    for digit, word in enumerate(b"zero one two three four five six seven eight nine".split()):
        states = [0, *range(len(arcs) - digit + 1, len(arcs) - digit + 1 + len(word)), 0]
        for k, byte in enumerate(word + b" "):
            arcs.append((states[k], states[k + 1], 0 if k else ord("0") + digit, byte, digit / 64))
    source, target, ilabel, olabel, cost = zip(*arcs, strict=True)
    fst = Fst.from_arcs(source, target, ilabel, olabel, cost, 0, {0: 0.0}).with_text(TextRules("bytes"))
    return fst, [f"{n:010d}" for n in np.random.default_rng(0).integers(10**10, size=_GRAMMAR_LINES)]


def morphology(folder: Path) -> tuple[Fst, list[str]]:
    words = [line.partition("\t")[0] for line in read_lines(folder / "crk-analyses.tsv")]
    return read(folder / "crk-analyzer.hfstol"), words


def ngram(folder: Path) -> tuple[Fst, list[str]]:
    lines = read_lines(data_file("europarl/unseen.en.gz"))
    return read(folder / "lm.arpa.gz"), [" ".join(line.upper().split()) for line in lines]


def recognition(folder: Path) -> tuple[Fst, dict[str, Any]]:
    return ctc_graph(folder / "lm.arpa.gz", folder / "vocab.json"), dict(np.load(folder / "emissions.npz"))


def large_recognition(
    arpa: Path, text: Path, script: Path, tokens: Path, emissions: Path
) -> tuple[Fst, dict[str, Any]]:
    """Write an unpruned 4-gram model of the text to `arpa`, and return its graph and the utterances."""
    subprocess.run([sys.executable, script, text, arpa], check=True, capture_output=True)
    return ctc_graph(arpa, tokens), dict(np.load(emissions))


def transcripts(folder: Path) -> tuple[Fst, dict[str, Any]]:
    """Return emissions and transcripts. Each side makes its own graphs, so the model is only the first."""
    utterances = list(np.load(folder / "emissions.npz").items())[:_LOSS_BATCH]
    return ctc_transcript(reference_tokens()[0]), dict(utterances)


def alignment(folder: Path) -> tuple[Fst, dict[str, Any]]:
    """Return the utterances that an hour is put together from. The model is only the first's transcript."""
    return ctc_transcript(reference_tokens()[0]), dict(np.load(folder / "emissions.npz"))


def references() -> list[list[str]]:
    return [line.split()[1:] for line in read_lines(data_file("speech/references.txt"))]


def reference_tokens() -> list[list[int]]:
    columns = read_tokens(data_file("speech/vocab.json"), None)
    return [[columns[letter] for letter in "|".join(words)] for words in references()]


def _repeated(lines: list[str]) -> list[str]:
    return (lines * _GRAMMAR_LINES)[:_GRAMMAR_LINES]
