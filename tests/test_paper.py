"""The paper's own figures, and its 1k model against OpenFst."""

import math

import numpy as np
import pytest

import fstcore
from fstcore import Decoder
from tests.backends.real_data import europarl
from tests.conftest import FIGURE_1
from tests.oracles import openfst_cost, to_openfst

LANGUAGE_MODEL = "0 1 the the 0.8\n0 2 a a 0.2\n1 3 cat cat 1\n2 3 cat cat 1\n3 4 </s> </s> 1\n4 1\n"
TABLE = "0 0 the le 0.6\n0 0 a le 0.4\n0 0 cat chat 1\n0 0 </s> </s> 1\n0 1\n"


def test_the_arrays_of_figure_2(file):
    fst = fstcore.read(file(FIGURE_1), weights="prob")
    assert fst.offsets.tolist() == [0, 2, 4, 6]
    assert fst.source.tolist() == [0, 0, 1, 2, 3, 4]
    assert fst.target.tolist() == [1, 2, 3, 4, 5, 5]
    assert fst.osymbols.names(fst.olabel.tolist()) == ["the", "a", "cat", "cat", "</s>", "</s>"]
    assert np.exp(-fst.cost) == pytest.approx([0.48, 0.08, 1, 1, 1, 1])


@pytest.mark.parametrize("backend", ["serial", "cpu"])
def test_figure_1_and_the_factors_of_figure_3(file, backend):
    whole, model, table = (
        fstcore.read(file(text), weights="prob") for text in (FIGURE_1, LANGUAGE_MODEL, TABLE)
    )
    table = fstcore.invert(table)
    for decoder in (
        Decoder(whole, backend),
        Decoder(model, backend, table),
        Decoder(fstcore.compose(table, model), backend),
    ):
        (path,) = decoder.viterbi(["le chat </s>"])
        assert (path.output, math.exp(-path.cost)) == ("the cat </s>", pytest.approx(0.48))
        assert np.exp(-decoder.forward(["le chat </s>"])) == pytest.approx([0.56])


def test_europarl_agrees_with_openfst_composed_or_not():
    factors, composed, french = europarl()
    labels = Decoder(composed).encoder.check(french)
    best, total = (
        [openfst_cost(m, x) for x in labels] for m in (to_openfst(composed), to_openfst(composed, "log64"))
    )
    for decoder in Decoder(factors), Decoder(composed):
        assert [path.cost for path in decoder.viterbi(french)] == pytest.approx(best, rel=1e-5)
        assert decoder.forward(french) == pytest.approx(total, rel=1e-5)
