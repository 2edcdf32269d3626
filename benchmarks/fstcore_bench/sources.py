"""What each workload is made from. A maker returns the arguments of `workloads.save`: a model and inputs."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fstcore import Decoder, Fst, FstError, build, ctc_graph, ctc_transcript, read, read_lines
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
_TAGS = 17
_LOSS_BATCH = 32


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


def grammar(folder: Path) -> tuple[Fst, list[str]]:
    file, symbols, tokens = GRAMMARS[folder.name]
    table = None if symbols is None else folder / symbols
    lines = read_lines(folder / "inputs.txt")
    return read(folder / file, table, table).with_text(TextRules(tokens)), _repeated(lines)


def speech(folder: Path) -> tuple[Fst, Any]:
    """The scores are random, as a network's are before training."""
    fst = read(folder / "den_fsm_wsj.txt")
    scores = np.random.default_rng(0).normal(size=(128, 700, int(fst.labels.max())))
    return fst, (np.logaddexp.reduce(scores, axis=2, keepdims=True) - scores).astype(np.float32)


def tagging(folder: Path) -> tuple[Fst, list[list[int]], bool]:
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


def cascade(folder: Path) -> tuple[Fst, list[str], bool, Fst]:
    """The lexicon turns the letters of a sentence into words, and the language model reads those."""
    words = folder / "wotw.syms"
    lexicon = read(folder / "lexicon_opt.txt.gz", folder / "ascii.syms", words)
    model = read(data_file("transducers/tutorial-wotw-lm/wotw.lm.gz"), words, words)
    sentences = read_lines(data_file("transducers/tutorial-wotw-lm/inputs.txt"))
    spelled = [" <space> ".join(map(" ".join, line.split())) + " <space>" for line in sentences]
    paths = Decoder(lexicon, then=[model]).viterbi(spelled)
    return lexicon, _repeated([line for line, p in zip(spelled, paths, strict=True) if p.output]), True, model


def morphology(folder: Path) -> tuple[Fst, list[str]]:
    words = [line.partition("\t")[0] for line in read_lines(folder / "crk-analyses.tsv")]
    return read(folder / "crk-analyzer.hfstol"), words


def ngram(folder: Path) -> tuple[Fst, list[str]]:
    lines = read_lines(data_file("europarl/unseen.en.gz"))
    return read(folder / "lm.arpa.gz"), [" ".join(line.upper().split()) for line in lines]


def recognition(folder: Path) -> tuple[Fst, dict[str, Any]]:
    return ctc_graph(folder / "lm.arpa.gz", folder / "vocab.json"), dict(np.load(folder / "emissions.npz"))


def transcripts(folder: Path) -> tuple[Fst, dict[str, Any]]:
    """Each side makes its own graphs. The first utterance's stands as the model."""
    utterances = list(np.load(folder / "emissions.npz").items())[:_LOSS_BATCH]
    return ctc_transcript(reference_tokens()[0]), dict(utterances)


def references() -> list[list[str]]:
    return [line.split()[1:] for line in read_lines(data_file("speech/references.txt"))]


def reference_tokens() -> list[list[int]]:
    columns = read_tokens(data_file("speech/vocab.json"), None)
    return [[columns[letter] for letter in "|".join(words)] for words in references()]


def _repeated(lines: list[str]) -> list[str]:
    return (lines * _GRAMMAR_LINES)[:_GRAMMAR_LINES]
