from dataclasses import replace

import numpy as np
import pytest

import fstcore
from fstcore import Decoder, compose, invert
from fstcore.testing.machines import random_machine, random_strings
from tests import needs
from tests.oracles import openfst_cost, same_machine, to_openfst


def test_totals_equal_openfsts_with_epsilons_on_both_sides():
    pynini, finite = needs.module("pynini"), 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        first = random_machine(rng, epsilons=4)
        second = random_machine(rng, epsilons=4)
        inputs = random_strings(rng, 5, 3)
        theirs = pynini.compose(to_openfst(first, "log64"), to_openfst(second, "log64"))
        ours = compose(first, second)
        totals = Decoder(ours, "serial").forward(inputs)
        assert totals == pytest.approx([openfst_cost(theirs, each) for each in inputs], abs=1e-5)
        assert not ours.num_states or to_openfst(ours).connect().num_states() == ours.num_states
        finite += np.isfinite(totals).sum()
    assert finite > 100


def test_symbols_match_by_name(file):
    first = fstcore.read(file("0 1 a x 1\n0 1 b y 1\n1\n"))
    second = fstcore.read(file("0 1 y Y 2\n0 1 x X 3\n1\n"))
    assert [(p.output, p.cost) for p in Decoder(compose(first, second)).viterbi(["a", "b"])] == [
        ("X", 4),
        ("Y", 3),
    ]


def test_invert():
    fst = random_machine(np.random.default_rng(0), epsilons=3)
    assert same_machine(invert(fst), fstcore.read(to_openfst(fst).invert()))
    with pytest.raises(fstcore.FstError, match="two factors"):
        invert(replace(fst, channel=fst))
