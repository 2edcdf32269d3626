"""ARPA files as models, and failure arcs."""

import gzip
import itertools
import math
from dataclasses import replace

import numpy as np
import pytest

import fstcore
from fstcore import BackendError, Decoder, FormatError, FstError
from fstcore.testing.machines import from_rows
from tests import needs
from tests.models import arpa_text, random_ngrams, sentence_cost

WORDS = ["a", "b", "c"]
SENTENCES = [words for n in range(5) for words in itertools.product(WORDS, repeat=n)]
NGRAMS = random_ngrams(np.random.default_rng(0), WORDS, 3)
TEXT = arpa_text(NGRAMS)


@pytest.mark.parametrize("backend", ["serial", "cpu"])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_scores_are_those_of_the_definition(file, tmp_path, order, backend):
    ngrams = random_ngrams(np.random.default_rng(order), WORDS, order)
    fstcore.write(fstcore.read(file(arpa_text(ngrams))), tmp_path / "lm.fstc")
    decoder, lines = Decoder(fstcore.read(tmp_path / "lm.fstc"), backend), list(map(" ".join, SENTENCES))
    expected = pytest.approx([sentence_cost(ngrams, words) for words in SENTENCES], abs=1e-5)
    assert decoder.forward(lines).tolist() == expected
    assert [path.cost for (path,) in decoder.nbest(lines, 3)] == expected
    assert decoder.expected_counts(lines).costs.tolist() == expected


@pytest.mark.parametrize(
    "saved",
    [
        gzip.compress(TEXT.encode()),
        f"written by a toolkit\n\n{TEXT}",
        TEXT.replace("\t", "  "),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("=", " = ").rstrip(),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-8-sig"),
    ],
    ids=range(7),
)
def test_the_ways_that_it_is_saved(file, saved):
    assert Decoder(fstcore.read(file(saved))).forward(["a c b"]) == pytest.approx(
        sentence_cost(NGRAMS, "acb")
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace("ngram 1=5", "ngram 1=6"), "line 13.*5 1-grams.*counts 6"),
        (TEXT[: TEXT.index("\\3-grams") + 30], "line .*cut off"),
        (TEXT.replace("\\end\\", ""), "cut off"),
        (TEXT.replace("\tc\t", "\td\t"), 'line .*"c" is not among'),
    ],
    ids=range(4),
)
def test_a_fault_is_placed(file, text, message):
    with pytest.raises(FormatError, match=message):
        fstcore.read(file(text))


def test_backing_off_sums_to_one(file):
    """After "a", the word b has 0.7, and the rest share 0.3 as their unigrams do."""
    log = math.log10
    unigrams = {("<s>",): (-99, 0.0), ("</s>",): (log(0.2), 0.0), ("b",): (log(0.3), 0.0)}
    ngrams = unigrams | {("a",): (log(0.5), log(0.3 / 0.7)), ("a", "b"): (log(0.7), 0.0)}
    frames = [fstcore.ConfusionNetwork([{"a": 0.0, "b": 0.0}] * n) for n in range(150)]
    exact, loose = (fstcore.read(file(arpa_text(ngrams)), backoff=way) for way in ("failure", "epsilon"))
    assert np.exp(-Decoder(exact).forward(frames)).sum() == pytest.approx(1, abs=1e-5)
    assert np.exp(-Decoder(loose).forward(frames)).sum() > 1.1


def test_the_shared_model_scores_as_kenlm_does(cli, file):
    path = needs.data("speech/lm.arpa.gz")
    model = needs.module("kenlm").Model(str(path))
    lines = [
        " ".join(line.upper().split()) for line in fstcore.read_lines(needs.data("europarl/unseen.en.gz"))
    ]
    scores = [list(model.full_scores(line)) for line in lines]
    expected = [-math.log(10) * sum(score for score, *_ in each) for each in scores]
    done = cli("score", path, file("\n".join(lines) + "\n"), "--perplexity")
    assert list(map(float, done.out.split())) == pytest.approx(expected, abs=1e-3)
    tokens, unknown = sum(map(len, scores)), sum(oov for each in scores for *_, oov in each)
    for figure in f"{math.exp(sum(expected) / tokens):.1f}"[:-2], str(tokens), str(unknown):
        assert figure in done.err.replace(",", "")


@pytest.mark.parametrize(
    ("rows", "message"),
    [([(0, 1, 9, 0, 0), (1, 0, 9, 0, 0)], "cycle"), ([(0, 1, 9, 0, 0), (0, 2, 9, 0, 0)], "2 failure arcs")],
)
def test_failure_arcs_that_make_no_sense(rows, message):
    with pytest.raises(FstError, match=message):
        replace(from_rows(rows, {1: 0}), failure=9)


def test_what_cannot_honour_failure_arcs_refuses(file, tmp_path):
    fst = fstcore.read(file(TEXT))
    with pytest.raises(BackendError, match="failure arcs"):
        Decoder(fst, "scipy")
    for call in (
        fstcore.invert,
        lambda f: fstcore.compose(f, f),
        lambda f: fstcore.write(f, tmp_path / "a.fst"),
    ):
        with pytest.raises(FstError, match="failure arcs"):
            call(fst)
