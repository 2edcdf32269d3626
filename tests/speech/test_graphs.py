"""CTC graphs, and the controls of speech decoding."""

import gc
import json
import math
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fstcore
from fstcore import Decoder, Emissions, FstError, ctc_graph
from fstcore.rules import SpeechRules
from fstcore.testing.machines import random_machine
from fstcore_bench.contenders.speech import word_error
from tests import needs
from tests.models import arpa_text
from tests.speech.cases import LETTERS, UNIGRAMS, heard, unigrams


@pytest.fixture(params=[False, True], ids=["factors", "composed"])
def graph(file, request):
    return ctc_graph(file(arpa_text(UNIGRAMS)), LETTERS, composed=request.param)


def test_words_run_from_their_first_token_to_their_last(graph):
    (path,) = Decoder(graph).viterbi([heard("__aa_a__||_ab_|__b__")])
    assert path.words == [("aa", 2, 6), ("ab", 11, 13), ("b", 17, 18)]


def test_a_boosted_word_wins_where_it_narrowly_lost(graph, caplog):
    frames = Emissions([[9, 9, 0, 0.5]])
    outputs = [
        Decoder(graph, boost=boost).viterbi([frames])[0] for boost in (None, {"b": 0.4}, {"b": 1, "c": 1})
    ]
    assert [path.output for path in outputs] == ["a", "a", "b"]
    assert outputs[2].cost == pytest.approx(outputs[0].cost - 0.5) and '"c"' in caplog.text


def test_a_partial_path_is_marked(file):
    graph = ctc_graph(file(arpa_text({(w,): (-1.0, 0.0) for w in ("<s>", "</s>", "ab", "bab")})), LETTERS)
    frames = Emissions(np.where(heard("ab|ba").costs, np.inf, 0))
    assert Decoder(graph).viterbi([frames])[0].output is None
    (path,) = Decoder(graph, allow_partial=True).viterbi([frames])
    assert path.partial and path.output.startswith("ab")


def test_min_active_keeps_what_the_beam_would_drop(file):
    fst = fstcore.read(file("0 1 1 1 0\n0 2 1 2 5\n1 3 1 1 9\n2 3 1 2 0\n3\n"))
    assert [Decoder(fst, beam=1, min_active=n).viterbi([[1, 1]])[0].cost for n in (0, 2)] == [9, 5]


def test_kinds_of_array(graph):
    logs, decoder = -heard("_ab|b__").costs, Decoder(graph)
    for array in logs.astype(np.float16), logs + 7, logs.tolist():
        assert decoder.viterbi([Emissions.from_log_probs(array)])[0].output == "ab b"
    with pytest.raises(FstError, match="transposed"):
        decoder.viterbi([Emissions.from_log_probs(logs.T)])


def test_a_huge_exact_search_is_announced(graph, caplog, monkeypatch):
    monkeypatch.setattr("fstcore.decoding.decoder.HUGE_SEARCH", 10)
    Decoder(graph).viterbi([heard("_ab__")])
    assert "--beam" not in caplog.text
    Decoder(graph, beam=math.inf).viterbi([heard("_ab__")])
    assert "--beam" in caplog.text


def test_a_stream_keeps_little_more_than_its_path(graph):
    stream, chunk = Decoder(graph).stream(), heard("_ab|b_|aa_a|" * 50)
    stream.feed(chunk)
    tracemalloc.start()
    for _ in range(299):  # an hour of 20 ms frames
        stream.feed(chunk)
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    # A frame makes some 20 nodes of 32 bytes. The path has one or two, and room is kept for three times that.
    assert held < 2 * 3 * 32 * 180_000
    assert stream.finish().output == " ".join(["ab b aa"] * 15_000)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(("gap", "end"), [(" ", "\n"), ("\t", "\r\n"), ("  ", " \n\n")])
def test_token_lexicon_and_boost_files_as_people_save_them(cli, file, encoding, gap, end):
    def saved(text, name):
        return file(text.replace(" ", gap).replace("\n", end).encode(encoding), name)

    files = saved("<blk> 0\nx 1\ny 2\n", "tokens"), "--lexicon", saved("a x\nb y\nb y x\n", "lexicon")
    done = cli("graph", file(arpa_text(UNIGRAMS)), "--ctc", *files, "-o", "graph.fstc")
    assert done.code == 0 and "<blk>" in done.err and '"ab"' in done.err
    np.save("frames.npy", [[-9, -1, -1.5], [0, -9, -9]])
    flags = "--log-probs", "--boost", saved("b 1\n", "boost")
    assert cli("decode", "graph.fstc", "frames.npy", *flags).out == "b\n"


def test_the_case_of_the_words_is_matched(cli, file):
    tokens = file(
        json.dumps({token.upper() if len(token) == 1 else token: j for j, token in enumerate(LETTERS)}),
        "v.json",
    )
    assert "case" in cli("graph", file(arpa_text(UNIGRAMS)), "--ctc", tokens, "-o", "graph.fstc").err
    assert Decoder(fstcore.read("graph.fstc")).viterbi([heard("_ab__")])[0].output == "ab"
    assert "beam" in cli("info", "graph.fstc").out


def test_the_shared_utterances(cli):
    folder = needs.data("speech")
    assert cli("graph", folder / "lm.arpa.gz", "--ctc", folder / "vocab.json", "-o", "graph.fstc").code == 0
    done = cli("decode", "graph.fstc", folder / "emissions.npz", "--log-probs", "--acoustic-scale", 1.4)
    assert len(done.out.splitlines()) == 80 and word_error(done.out.splitlines()) <= 9.0

    decoder = Decoder(fstcore.read("graph.fstc"))
    arrays = list(np.load(folder / "emissions.npz").values())[:6]
    frames = [Emissions.from_log_probs(array, 1.4) for array in arrays]
    whole = decoder.viterbi(frames)

    def streamed(array, size):
        stream = decoder.stream()
        for first in range(0, len(array), size):
            stream.feed(Emissions.from_log_probs(array[first : first + size], 1.4))
        assert stream.partial().partial
        return stream.finish()

    with ThreadPoolExecutor(3) as pool:
        for size in 1, 7, 10_000:
            paths = list(pool.map(streamed, arrays, [size] * 6))
            assert paths == whole and [path.words for path in paths] == [path.words for path in whole]
    lists, lattices = decoder.nbest(frames, 5, distinct=True), decoder.lattice(frames, beam=4)
    assert [paths[0].output for paths in lists] == [path.output for path in whole]
    assert all(len(paths) > 1 for paths in lists) and all(lattice.num_arcs for lattice in lattices)


@pytest.mark.parametrize(
    "limits", [{"beam": 1.5}, {"beam": 0.5, "min_active": 6}, {"beam": 3, "max_active": 4}]
)
def test_a_small_job_prunes_as_compiled_code_does(tmp_path, monkeypatch, limits):
    monkeypatch.setattr("fstcore.formats.native._INDEXED_ARCS", 0)
    rng = np.random.default_rng(0)
    for _ in range(10):
        fstcore.write(random_machine(rng, 30, 150, 20).with_speech(SpeechRules(9.0)), tmp_path / "graph.fstc")
        fst, frames = (
            fstcore.read(tmp_path / "graph.fstc"),
            list(map(Emissions, rng.uniform(0, 3, (5, 12, 3)))),
        )
        assert "leaving" in fst.indexes
        interpreted, compiled = (Decoder(fst, search=way, **limits) for way in ("python", "frontier"))
        assert interpreted.viterbi(frames) == compiled.viterbi(frames)
        assert "_frontier" not in vars(interpreted.backend)


@pytest.mark.parametrize("beam", [4.0, np.inf])
def test_checkpoints_change_no_path_through_a_graph(file, beam):
    graph = ctc_graph(file(arpa_text(unigrams("a", "ab", "ba", "abb"))), ["<blk>", "|", "a", "b"])
    frames = [fstcore.Emissions(np.random.default_rng(seed).uniform(0, 3, (3000, 4))) for seed in range(2)]
    small, large = (Decoder(graph, beam=beam, boost={"ab ba": 1.0}, memory_budget=n) for n in (1000, 10**9))
    assert small.viterbi(frames) == large.viterbi(frames)
