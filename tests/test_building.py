import math

import numpy as np
import pytest

import fstcore
from fstcore import Decoder, build, read_lines
from fstcore.operations.compose import flattened
from tests import needs
from tests.oracles import same_machine

FRENCH, ENGLISH = ["le chat", "le chien", "un chat"], ["the cat", "the dog", "a cat"]
GIZA = "".join(
    f"# Sentence pair (1) source length 2 target length 2 alignment score : 0.1\n{french}\n"
    f"NULL ({{ }}) {english.split()[0]} ({{ 1 }}) {english.split()[1]} ({{ 2 }})\n"
    for french, english in zip(FRENCH, ENGLISH, strict=True)
)


@pytest.mark.parametrize("alignments", [None, "0-0 1-1\n" * 3, GIZA], ids=["built in", "Pharaoh", "GIZA++"])
@pytest.mark.parametrize("form", [[], ["--composed"]])
def test_probabilities_are_relative_frequencies(cli, file, alignments, form):
    texts = file("\n".join(FRENCH), "fr"), file("\n".join(ENGLISH), "en")
    flags = [] if alignments is None else ["--alignments", file(alignments, "links")]
    assert cli("build", *texts, "-o", "m", *flags, *form).code == 0
    found, lacking = cli("decode", "m", "--json", given="le chien\nun chien\n").json
    assert (found["output"], found["cost"]) == ("the dog", pytest.approx(-math.log(2 / 3 * 1 / 2)))
    assert lacking["output"] is None


def test_texts_and_alignments_that_do_not_match(cli, file):
    texts = file("a b\nc\n", "fr"), file("x\ny\n", "en")
    assert cli("build", texts[0], file("x\n", "short"), "-o", "m").is_refusal("2", "1", "lines")
    assert cli("build", *texts, "--alignments", file("0-0\n0-5\n", "links"), "-o", "m").is_refusal(
        "links, line 2"
    )


def test_smoothing_backs_off_and_passes_unknown_words():
    paths = Decoder(build(FRENCH, ENGLISH, smoothing=True)).viterbi(["Un chien", "le Zèbre"])
    assert [path.output for path in paths] == ["a dog", "the zèbre"]


def test_europarl_fills_to_a_size_and_translates_unseen_text(tmp_path):
    french, english, unseen = (
        read_lines(needs.data(f"europarl/{name}.gz"), None, 1000)
        for name in ("train.fr", "train.en", "unseen.fr")
    )
    composed = flattened(build(french, english, arcs=443_527))
    fstcore.write(composed, tmp_path / "m")
    assert composed.num_arcs == pytest.approx(443_527, rel=0.01)
    assert (tmp_path / "m").stat().st_size <= 24 * composed.num_arcs
    assert np.isfinite(Decoder(build(french, english, smoothing=True)).forward(unseen[:200])).all()


def test_blank_lines_at_the_end_of_one_text_change_nothing():
    assert same_machine(build([*FRENCH, "", " "], ENGLISH), build(FRENCH, ENGLISH))
