"""Boosts under a beam, and on machines that are no speech graphs. `test_exact_search` checks their costs."""

import math

import numpy as np
import pytest

import fstcore
from fstcore import Decoder, Emissions, ctc_graph
from fstcore.formats.vocabulary import read_boosts
from fstcore_bench.sources import references
from tests import needs
from tests.models import arpa_text
from tests.speech.cases import LETTERS, bonus_of, heard, unigrams


def test_a_bonus_acts_before_the_beam_can_lose_the_word(file):
    """Each letter of the name is 3 worse than the common word's, and the name's <unk> costs 14."""
    tokens = [*LETTERS, "c", "d"]
    graph = ctc_graph(file(arpa_text(unigrams("abababab") | {("<unk>",): (-6.0, 0.0)})), tokens)
    frames = Emissions(np.minimum(heard("abababab|", tokens).costs, 3 + heard("cdcdcdcd|", tokens).costs))
    path = Decoder(graph, beam=4, min_active=0, boost={"cdcdcdcd": 37.0}).viterbi([frames])[0]
    assert (path.output, path.words) == ("cdcdcdcd", [("cdcdcdcd", 0, 8)])
    assert path.cost == pytest.approx(24 + 7 * math.log(10) - 37)


def test_a_large_bonus_does_not_crowd_out_a_word_that_begins_alike(file):
    graph = ctc_graph(file(arpa_text(unigrams("abb", "abababab", "<unk>"))), LETTERS)
    frames = Emissions(np.where(heard("ab_b|").costs, np.inf, 0))
    assert Decoder(graph, beam=8, min_active=0, boost={"abababab": 20.0}).viterbi([frames])[0].output == "abb"


def test_a_boost_list_shares_the_models_memory(file):
    graph = ctc_graph(file(arpa_text(unigrams("a", "b", "<unk>"))), [*LETTERS, "z"])
    decoder = Decoder(graph, boost={"a Baz": 5.0})
    boosted = decoder.backend.fst.attached
    assert boosted.ngrams is graph.factors.ngrams and boosted.tree is graph.factors.tree
    frames = heard("a|baz", [*LETTERS, "z"])
    assert decoder.viterbi([frames])[0].output == "a Baz" and "Baz" not in graph.osymbols
    (lattice,) = decoder.lattice([frames], 0.1)
    assert lattice.osymbols.names(sorted(set(lattice.olabel.tolist()))) == ["<eps>", "a", "Baz"]


def test_what_cannot_be_written_is_reported(file, caplog):
    Decoder(ctc_graph(file(arpa_text(unigrams("a"))), LETTERS), boost={"a 42": 1.0, "bab": 1.0})
    assert 'no tokens spell them: "a 42"' in caplog.text and 'cost 230, as in KenLM: "bab"' in caplog.text


def test_a_word_that_only_the_lexicon_lacks_has_its_own_cost(file):
    graph = ctc_graph(file(arpa_text(unigrams("a", "ab") | {("<unk>",): (-5.0, 0.0)})), LETTERS, {"a": "a"})
    assert Decoder(graph, boost={"ab": 0.0}).viterbi([heard("ab")])[0].cost == pytest.approx(2 * math.log(10))


@pytest.mark.parametrize("backend", ["serial", "cpu"])
def test_phrases_in_any_machine(file, backend):
    fst = fstcore.read(file("0 0 x a 1\n0 0 x b 2\n0 0 x c 2.5\n0\n"))
    boost = read_boosts(file("a b a\t4\nb a 0.75\nc -1\nb  b 3\n", "boost"))
    (paths,) = Decoder(fst, backend, boost=boost).outputs(["x x x x"])
    assert len(paths) == 81 and set(boost) == {"a b a", "b a", "c", "b b"}
    for path in paths:
        words = path.output.split()
        assert path.cost == pytest.approx(
            sum({"a": 1, "b": 2, "c": 2.5}[w] for w in words) - bonus_of(words, boost)
        )


def test_the_shared_utterances_get_the_words_that_their_model_lacks():
    folder = needs.data("speech")
    graph = ctc_graph(folder / "lm.arpa.gz", folder / "vocab.json")
    frames = [Emissions.from_log_probs(each, 1.4) for each in np.load(folder / "emissions.npz").values()]
    names = {word for words in references() for word in words if word not in graph.osymbols}
    written = " ".join(
        path.output for path in Decoder(graph, boost=dict.fromkeys(names, 5.0)).viterbi(frames)
    )
    assert len(names) == 10 and len(names & set(written.split())) >= 8
