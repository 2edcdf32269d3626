"""The cpu backend's sums in lanes, which only large batches reach."""

import numpy as np
import pytest

from fstcore import Decoder, Emissions, Fst
from fstcore.testing import Conformance
from fstcore.testing.machines import LABELS, from_rows, random_machine, random_strings
from fstcore_cpu.dense import sums
from fstcore_cpu.dense.sums import ScaledForwardBackward
from tests.models import SOURCE_WORDS, random_bigram


@pytest.mark.parametrize(("epsilons", "one_label_a_state"), [(0, False), (10, False), (0, True)])
@pytest.mark.parametrize(("width", "groups_a_state"), [(8, 8), (16, 8), (8, 0)])
def test_frames_in_lanes(monkeypatch, epsilons, one_label_a_state, width, groups_a_state):
    """With no groups allowed a state, backward and counts go by slot and not by source."""
    monkeypatch.setattr("fstcore_cpu.plan.best_width", lambda *_: (width, True))
    monkeypatch.setattr("fstcore_cpu.plan._GROUPS_A_STATE", groups_a_state)
    rng = np.random.default_rng(0)
    fst = random_machine(rng, states=30, arcs=400, epsilons=epsilons, lowest=0)
    if one_label_a_state:
        finals = fst.final_states, fst.final_costs
        fst = Fst.from_arcs(
            fst.source, fst.target, fst.target % LABELS + 1, fst.olabel, fst.cost, fst.start, finals
        )
    inputs = [Emissions(rng.normal(size=(length, LABELS))) for length in rng.integers(30, size=20)]
    fast, serial = Decoder(fst, search="sweep", lanes=True), Decoder(fst, "serial")
    Conformance().close(np.concatenate(fast.posteriors(inputs)), np.concatenate(serial.posteriors(inputs)))
    expected, counts = serial.expected_counts(inputs), fast.expected_counts(inputs)
    for costs in fast.forward(inputs), fast.backward(inputs), counts.costs:
        Conformance().close(costs, expected.costs)
    Conformance().close(counts.arcs, expected.arcs)
    Conformance().close(counts.finals, expected.finals)
    monkeypatch.undo()
    Conformance().agrees_with_serial(fast, serial, inputs)


def test_counts_go_by_source_through_a_bigram_model(monkeypatch):
    rng, kernel, calls = np.random.default_rng(0), sums.count_by_source, []
    monkeypatch.setattr(sums, "count_by_source", lambda *given: calls.append(None) or kernel(*given))
    fst, inputs = random_bigram(rng), random_strings(rng, 30, 6, SOURCE_WORDS)
    Conformance().agrees_with_serial(Decoder(fst, search="sweep", lanes=True), Decoder(fst, "serial"), inputs)
    assert calls


@pytest.mark.parametrize(("inputs", "passes"), [([1] * 60, 1), ([1] * 60 + [2], 2), ([1] * 60 + [3] * 40, 2)])
def test_a_state_that_stays_far_behind_needs_no_second_pass(monkeypatch, inputs, passes):
    rows = [
        (0, 0, 1, 0, 10),
        (0, 1, 1, 0, 10),
        (1, 1, 1, 0, 0),
        (0, 1, 2, 0, 0),
        (0, 0, 3, 0, 0),
        (1, 1, 3, 0, 20),
    ]
    fst, run, calls = from_rows(rows, {0: 0, 1: 0}), ScaledForwardBackward.one_pass, []
    monkeypatch.setattr(ScaledForwardBackward, "one_pass", lambda *given: calls.append(given) or run(*given))
    Conformance().close(
        Decoder(fst, search="sweep").forward([inputs]), Decoder(fst, "serial").forward([inputs])
    )
    assert len(calls) == passes
