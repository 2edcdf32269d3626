"""ARPA files as models, and failure arcs."""

import gzip
import itertools
import math
import os
import threading
from dataclasses import replace

import numpy as np
import pytest

import fstcore
from fstcore import BackendError, Decoder, FormatError, FstError
from fstcore.ngrams.model import checked_model, with_words_renumbered
from fstcore.testing.machines import from_rows
from tests import needs
from tests.models import arpa_text, closed, random_ngrams, sentence_cost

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


@pytest.mark.parametrize("seed", range(8))
def test_marks_odd_spaces_and_impossible_ngrams_score_as_in_kenlm(file, seed, monkeypatch):
    """The lines of each order are shuffled, and the file is read in chunks of less than a line."""
    monkeypatch.setattr("fstcore.formats.streaming._CHUNK", 64)
    monkeypatch.setattr("fstcore.formats.arpa._BATCH_WORDS", 9)
    rng, words = (
        np.random.default_rng(seed),
        ["a", "x\u00a0y", "x\vy", "a-word-of-many-bytes", "<unk>"][: 4 + seed % 2],
    )
    listed = list(closed(random_ngrams(rng, words, 2 + seed % 3, 0.7)).items())
    listed = [
        (gram, (-math.inf if gram[1:] and rng.random() < 0.1 else log, backoff))
        for gram, (log, backoff) in listed
    ]
    path = file(arpa_text(dict(listed[k] for k in rng.permutation(len(listed)))))
    spoken = [*words, "<s>", "</s>", "x", "a\u3000a", "a\fa", "b-word-of-many-bytes"]
    lines = [" ".join(rng.choice(spoken, rng.integers(5))) for _ in range(300)]
    kenlm, fst = needs.module("kenlm").Model(str(path)), fstcore.read(path)
    expected = pytest.approx([-math.log(10) * kenlm.score(line) for line in lines], rel=1e-5)
    assert Decoder(fst).forward(lines).tolist() == expected
    assert [path.cost for path in Decoder(fst).viterbi(lines)] == expected
    assert "composed" not in vars(fst.factors)
    assert (
        Decoder(fst, "serial").forward(lines).tolist()
        == Decoder(fst.plain).forward(lines).tolist()
        == expected
    )


@pytest.mark.parametrize(
    "number", ["-1.5e-2", "-.25", "+0.5", "-3.", "-1E1", "-0.1234567890123456789012345", "-0", "-Infinity"]
)
def test_numbers_are_read_as_python_reads_them(file, number):
    fst = fstcore.read(file(f"\\data\\\nngram 1=2\n\\1-grams:\n0 </s>\n{number} a\n\\end\\\n"))
    assert Decoder(fst).forward(["a"])[0] == pytest.approx(-math.log(10) * float(number))


@pytest.mark.parametrize("number", ["-1,5", "nan", "inf", "-", "-1e", "1.2.3", "-infi", "."])
def test_what_is_no_number_is_refused(file, number):
    with pytest.raises(FormatError, match=r"line 5.*log-probabilities"):
        fstcore.read(file(f"\\data\\\nngram 1=2\n\\1-grams:\n0 </s>\n{number} a\n\\end\\\n"))


def test_words_can_be_renumbered(file, monkeypatch):
    monkeypatch.setattr("fstcore.ngrams.model._BLOCK", 5)
    rng = np.random.default_rng(0)
    fst = fstcore.read(file(arpa_text(random_ngrams(rng, WORDS, 5))))
    model, number = fst.factors, rng.permutation(6)
    other = replace(
        model,
        ngrams=checked_model(with_words_renumbered(model.ngrams, number)),
        labels=model.labels[number.argsort()],
    )
    assert (
        Decoder(fst.changed(factors=other)).forward(SENTENCES).tolist()
        == Decoder(fst).forward(SENTENCES).tolist()
    )


def test_a_pipe_is_read_as_it_streams(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    writer = threading.Thread(target=(tmp_path / "pipe").write_bytes, args=[gzip.compress(TEXT.encode())])
    writer.start()
    assert Decoder(fstcore.read(tmp_path / "pipe")).forward(["a c"]) == pytest.approx(
        sentence_cost(NGRAMS, "ac")
    )
    writer.join()


def test_a_kenlm_binary_is_refused_by_name(cli, file):
    assert cli("score", file(b"mmap lm http://kheafield.com/code format version 5\n\0\0")).is_refusal(
        "KenLM", "ARPA"
    )


@pytest.mark.parametrize("backend", ["serial", "cpu"])
def test_rescoring_keeps_the_text_of_an_unseen_word(file, backend):
    model = fstcore.read(file(TEXT))
    lattice = fstcore.read(file("0 1 a a\n1 2 Zorg Zorg\n1 2 Blip Blip 1\n2\n", "lattice"))
    expected = [("a Zorg", pytest.approx(Decoder(model).forward(["a <unk>"])[0]))]
    expected.append(("a Blip", pytest.approx(expected[0][1].expected + 1)))
    (rescored,) = Decoder(model, backend).nbest([lattice], 3, distinct=True)
    assert [(path.output, path.cost) for path in rescored] == expected
    assert rescored[0].olabels == [model.osymbols["a"], model.osymbols["<unk>"]]
    twice = Decoder(lattice, backend, then=[model, model], boost={"a Blip": 1.0, "Zorg": 0.5})
    assert [(path.output, path.cost) for path in twice.viterbi(["a Zorg", "a Blip"])] == [
        (output, pytest.approx(2 * rescored[0].cost - bonus))
        for output, bonus in (("a Zorg", 0.5), ("a Blip", 0))
    ]


def test_a_paths_arcs_are_those_of_the_acceptor(file):
    fst = fstcore.read(file(TEXT))
    assert Decoder(fst).viterbi(SENTENCES)[-1].arcs
    assert [path.arcs for path in Decoder(fst).viterbi(SENTENCES)] == [
        path.arcs for path in Decoder(fst.plain).viterbi(SENTENCES)
    ]


def test_a_model_of_unigrams_is_a_plain_machine(file, tmp_path):
    fst = fstcore.read(file(arpa_text(random_ngrams(np.random.default_rng(0), WORDS, 1))))
    fstcore.write(fst, tmp_path / "lm.fst")
    stream, expected = Decoder(fst).stream(), Decoder(fst).forward(["a b"])[0]
    stream.feed("a b")
    assert stream.finish().cost == pytest.approx(expected) == Decoder(fst, "scipy").forward(["a b"])[0]


def test_info_needs_no_plain_arcs_for_a_large_model(cli, file, monkeypatch):
    (small,) = cli("info", file(TEXT), "--json").json
    monkeypatch.setattr("fstcore.ngrams.language_model._FEW_NGRAMS", 0)
    (large,) = cli("info", file(TEXT), "--json").json
    names = "states", "arcs", "start", "final_states", "input_labels", "input_epsilons"
    assert [large[name] for name in names] == [small[name] for name in names] and large["least_cost"] is None
