"""A graph of two factors serves wherever a composed graph did."""

import dataclasses
import math
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

import fstcore
from fstcore import Decoder, Emissions, FormatError, Fst, FstError, ctc_graph
from fstcore.formats import native
from tests import needs
from tests.backends.test_mpi import CONSENT
from tests.models import arpa_text, random_ngrams
from tests.speech.cases import LETTERS, WORDS, heard

FRAMES = list(map(Emissions, np.random.default_rng(1).uniform(0, 4, (8, 9, 4))))


@pytest.fixture
def graph(file):
    return ctc_graph(file(arpa_text(random_ngrams(np.random.default_rng(0), WORDS, 3)), "lm.arpa"), LETTERS)


def answers(fst, *arguments, **options):
    return [(p.output, round(p.cost, 4)) for p in Decoder(fst, *arguments, **options).viterbi(FRAMES)]


def is_composed(graph):
    return "composed" in vars(graph.factors)


def test_searching_storing_and_printing_compose_nothing(graph, tmp_path, monkeypatch):
    monkeypatch.setattr("fstcore.speech.graph._EXACT_ARCS", 0)
    decoder = Decoder(graph, allow_partial=True, boost={"a b": 1})
    paths = decoder.viterbi([*FRAMES, "a <pad> a <pad> a"]) + decoder.nbest(FRAMES, 3)[0]
    decoder.lattice(FRAMES, 3), decoder.forward(FRAMES), decoder.posteriors(FRAMES), decoder.plan(FRAMES)
    assert (
        pickle.loads(pickle.dumps(paths)) == paths
        and "arcs=..." in repr(paths[0])
        and "n-grams" in repr(graph)
    )
    with pytest.raises(FstError, match="pickled without its arcs"):
        print(pickle.loads(pickle.dumps(paths[0])).arcs)
    fstcore.write(graph, tmp_path / "graph.fstc")
    for copy in fstcore.read(tmp_path / "graph.fstc"), pickle.loads(pickle.dumps(graph)):
        assert answers(copy) == answers(graph) and copy.checksum == graph.checksum and not is_composed(copy)
    assert pickle.loads(pickle.dumps(decoder)).viterbi(FRAMES) == paths[: len(FRAMES)]
    assert not is_composed(graph)


def test_plain_arcs_give_the_same_answers(graph, tmp_path):
    expected = answers(graph, beam=math.inf)
    fstcore.write(graph, tmp_path / "graph.fst")
    same = Fst.from_arcs(*np.zeros((2, 4), int), *[[1, 2, 3, 4]] * 2, np.zeros(4), 0, {0: 0.0})
    assert answers(graph, "serial") == answers(fstcore.read(tmp_path / "graph.fst")) == expected
    assert answers(graph, search="sweep", beam=math.inf) == answers(fstcore.compose(same, graph)) == expected
    assert answers(same, then=[graph.with_costs(graph.cost)]) == answers(same, then=[graph]) == expected
    copy = dataclasses.replace(graph, flag_rules="foma")
    assert type(copy) is Fst and isinstance(graph, Fst) and copy.num_arcs == graph.num_arcs
    assert Decoder(copy).viterbi([heard("_aa_a|_b")])[0].words == [("aa", 1, 5), ("b", 7, 8)]


def test_arcs_counts_and_tables_are_those_of_the_plain_machine(graph):
    decoder, serial = Decoder(graph, beam=math.inf), Decoder(graph, "serial")
    for path, frames in zip(decoder.viterbi(FRAMES), FRAMES, strict=True):
        labels = graph.ilabel[path.arcs]
        paid = graph.cost[path.arcs].sum() + frames.costs[range(len(frames)), labels[labels > 0] - 1].sum()
        assert paid + graph.final_cost_of[graph.target[path.arcs[-1]]] == pytest.approx(path.cost, abs=1e-4)
        assert pickle.loads(pickle.dumps(path)).arcs == path.arcs
    assert decoder.expected_counts(FRAMES).arcs == pytest.approx(serial.expected_counts(FRAMES).arcs)
    assert decoder.posteriors(FRAMES)[0] == pytest.approx(serial.posteriors(FRAMES)[0], abs=1e-5)
    assert decoder.forward_table(FRAMES[0]).shape == (10, graph.num_states)
    assert fstcore.train(graph, FRAMES, iterations=1).fst.num_arcs == graph.num_arcs


def test_the_loss(graph):
    torch = needs.module("torch")
    logs = torch.tensor(-np.array([each.costs for each in FRAMES]))
    expected = Decoder(graph, beam=math.inf).forward(FRAMES)
    assert fstcore.torch.total_cost(graph, logs, [9] * 8).numpy() == pytest.approx(expected, abs=1e-4)


def test_a_large_graph_is_composed_with_epsilons_and_says_so(graph, monkeypatch, caplog, tmp_path):
    monkeypatch.setattr("fstcore.speech.graph._EXACT_ARCS", 0)
    assert graph.num_arcs == ctc_graph(tmp_path / "lm.arpa", LETTERS, composed=True).num_arcs
    assert caplog.text.count("back off by epsilons") == 1


def test_composing_that_would_not_fit_is_refused(graph, cli, file, monkeypatch):
    monkeypatch.setattr("fstcore.speech.composed._BYTES_A_TOKEN", 10**12)
    fstcore.write(graph, "graph.fstc")
    assert cli("convert", "graph.fstc", "graph.fst").is_refusal("GB is free", "two factors")
    with pytest.raises(FstError, match="GB is free"):
        Decoder(graph, "serial")


def test_a_partial_path_writes_a_word_that_is_whole_or_certain(file):
    graph = ctc_graph(
        file(arpa_text({(w,): (-1.0, 0.0) for w in ("<s>", "</s>", "a", "aab", "bab")})), LETTERS
    )
    for spoken, output in ("a|a", "a a"), ("a|ba", "a bab"), ("a|a_a", "a aab"):
        stream = Decoder(graph).stream()
        stream.feed(heard(spoken))
        assert (
            stream.partial().output == output and [w.word for w in stream.partial().words] == output.split()
        )


def test_a_damaged_file_never_reaches_a_kernel(graph, tmp_path, monkeypatch):
    """Each word of the body is changed in turn, with its checksum made right."""
    monkeypatch.setattr(native, "_checksum", lambda array: 0)
    fstcore.write(graph, tmp_path / "graph.fstc")
    data, refused = (tmp_path / "graph.fstc").read_bytes(), 0
    for at in range(24 + int.from_bytes(data[16:24], "little"), len(data), 4):
        try:
            fst = native.read_native(data[:at] + b"\xf0\xff\xff\x0f" + data[at + 4 :], "graph.fstc")[0]
        except FormatError:
            refused += 1
        else:
            assert len(Decoder(fst).viterbi(FRAMES[:1])) == 1
    assert refused > 100


def test_under_mpirun(graph, cli, file):
    fstcore.write(graph, "graph.fstc")
    np.savez("frames.npz", **{f"u{k}": each.costs for k, each in enumerate(FRAMES)}, bad=np.zeros((3, 2)))
    arguments = ["decode", "graph.fstc", "frames.npz", "--json", "--boost", str(file("a ba 9\n", "boost"))]
    launcher = [needs.program("mpiexec"), "-n", "2", sys.executable, "-m", "fstcore"]
    for more in [], ["--nbest", "2", "--then", "lm.arpa"]:
        done = subprocess.run(
            [*launcher, *arguments, *more], env=os.environ | CONSENT, capture_output=True, text=True
        )
        assert done.stdout == cli(*arguments, *more).out and done.stdout.count("\n") == 9
