"""Emissions as models and pipelines leave them."""

import math

import numpy as np
import pytest

import fstcore
from fstcore import Decoder, Emissions, ctc_graph
from tests.models import arpa_text, random_ngrams
from tests.speech.cases import LETTERS, UNIGRAMS, WORDS, heard

LOGS = -heard("_ab|b_").costs


@pytest.fixture(params=[False, True], ids=["factors", "composed"])
def graph(file, request):
    return ctc_graph(file(arpa_text(UNIGRAMS)), [*LETTERS, "x", "z"], composed=request.param)


def wide(logs):
    return np.pad(logs, ((0, 0), (0, 2)), constant_values=-9)


@pytest.mark.parametrize("kind", [np.float16, np.float32, np.float64])
def test_rows_of_minus_100_are_padding(graph, kind):
    decoder, padded = Decoder(graph), np.vstack([wide(LOGS), np.full((5, 6), -100)]).astype(kind)
    plain, frames = Emissions.from_log_probs(wide(LOGS), 1.4), Emissions.from_log_probs(padded, 1.4)
    assert decoder.viterbi([frames]) == decoder.viterbi([plain])
    assert decoder.viterbi([Emissions(-padded)]) == decoder.viterbi([Emissions(-wide(LOGS))])
    (posteriors,) = decoder.posteriors([frames])
    assert posteriors.sum(axis=1) == pytest.approx([1] * 6 + [0] * 5)
    stream = decoder.stream()
    for chunk in padded[:8], padded[8:]:
        stream.feed(Emissions.from_log_probs(chunk, 1.4))
    assert [stream.finish()] == decoder.viterbi([plain])


def test_the_recorded_max_active_bounds_a_flat_stretch(file, monkeypatch):
    monkeypatch.setattr("fstcore.building.ctc.MAX_ACTIVE", 25)
    graph = ctc_graph(file(arpa_text(random_ngrams(np.random.default_rng(0), WORDS, 4))), LETTERS)
    flat = [Emissions(np.zeros((40, 4)))]
    pruned, exact = (Decoder(graph, **options) for options in ({}, {"beam": math.inf}))
    assert exact.backend.pruning == () and "max_active" in pruned.backend.pruning
    assert pruned.lattice(flat)[0].num_states < 30 * 40 < exact.lattice(flat)[0].num_states


def test_probabilities_draw_a_warning(graph, caplog):
    Decoder(graph).viterbi([Emissions.from_log_probs(wide(LOGS))])
    assert not caplog.text
    Decoder(graph).viterbi([Emissions.from_log_probs(np.exp(wide(LOGS)), 1.4)])
    assert "look like probabilities" in caplog.text


@pytest.mark.parametrize("frames", range(1, 9))
def test_an_array_as_wide_as_the_vocabulary_is_never_transposed(graph, frames):
    logs = np.log(np.random.default_rng(frames).dirichlet(np.ones(frames), 6)).T
    assert Decoder(graph).viterbi([Emissions.from_log_probs(logs)])[0].output is not None


def test_an_ignored_last_column_is_named_as_the_blank(graph, caplog):
    Decoder(graph).viterbi([Emissions(9 - 9 * np.eye(7)[[6, 2, 6, 6]])])
    assert "--blank 6" in caplog.text


def test_a_bad_utterance_fails_alone(cli, graph):
    fstcore.write(graph, "graph.fstc")
    bad = {
        "nan": np.full((2, 6), np.nan),
        "narrow": LOGS[:3, :2],
        "object": np.array([None]),
        "flat": LOGS[0],
    }
    np.savez("all.npz", first=wide(LOGS), **bad, last=wide(LOGS[:3]))
    done = cli("decode", "graph.fstc", "all.npz", "--log-probs")
    assert (done.code, done.out) == (1, "ab b\n\n\n\n\nab\n") and all(f'"{name}"' in done.err for name in bad)
    for command in ["decode"], ["decode", "--nbest", 2, "--write-lattices", "out.far"], ["score"]:
        rows = cli(*command, "graph.fstc", "all.npz", "--log-probs", "--json").json
        assert [row["name"] for row in rows if "error" in row and row["cost"] is None] == list(bad)
        assert rows[0]["cost"] > rows[-1]["cost"] > 0
    np.savez("bad.npz", **bad)
    assert cli("decode", "graph.fstc", "bad.npz", "--log-probs").is_refusal('"nan"')
    assert cli("train", "graph.fstc", "all.npz", "--log-probs", "-o", "out.fstc").is_refusal('"nan"')
