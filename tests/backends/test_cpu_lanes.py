"""What only large batches reach in the cpu backend: every width of lanes, and what they leave undecided."""

from dataclasses import replace

import numpy as np
import pytest

from fstcore import Decoder, Emissions, Fst, compose
from fstcore.testing import Conformance
from fstcore.testing.machines import LABELS, from_rows, random_machine, random_strings
from fstcore_cpu.sweep import viterbi as paths
from fstcore_cpu.sweep.sums import Summing
from fstcore_cpu.sweep.viterbi.lanes import Lanes


@pytest.mark.parametrize(
    ("dtype", "width"), [(np.uint16, 2), (np.uint16, 16), (np.uint16, 32), (np.uint32, 16)]
)
def test_every_width_is_exact_and_decides_most_inputs(monkeypatch, dtype, width):
    monkeypatch.setattr(paths, "_ROUNDS", [(dtype, (width,), np.inf)])
    alone, left = paths.PathFinder._alone, []
    monkeypatch.setattr(paths.PathFinder, "_alone", lambda *given: left.extend(given[3]) or alone(*given))
    for seed in range(6):
        rng = np.random.default_rng(seed)
        fst = random_machine(rng, states=40, arcs=500, epsilons=20 * (seed % 2), lowest=0)
        cost = fst.cost * np.float32(10.0 ** (seed - 2))
        cost[rng.random(len(cost)) < 0.005] = 1e30
        fst, inputs = replace(fst, cost=cost), random_strings(rng, 70, 40)
        assert Decoder(fst, search="sweep", lanes=True).viterbi(inputs) == Decoder(fst, "serial").viterbi(
            inputs
        )
    assert len(left) < 6 * 70 / 5


def test_differences_finer_than_the_bounds():
    rng = np.random.default_rng(0)
    fst = random_machine(rng, states=12, arcs=400, lowest=0)
    fst, inputs = replace(fst, cost=5 + fst.cost / 1e4), [*random_strings(rng, 20, 30), [1, 2] * 200]
    assert Decoder(fst, search="sweep", lanes=True).viterbi(inputs) == Decoder(fst, "serial").viterbi(inputs)


@pytest.mark.parametrize(("epsilons", "one_label_a_state"), [(0, False), (10, False), (0, True)])
def test_frames_in_lanes(epsilons, one_label_a_state):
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
    Conformance().agrees_with_serial(fast, serial, inputs)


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
    fst, run, calls = from_rows(rows, {0: 0, 1: 0}), Summing.run, []
    monkeypatch.setattr(Summing, "run", lambda *given: calls.append(given) or run(*given))
    Conformance().close(
        Decoder(fst, search="sweep").forward([inputs]), Decoder(fst, "serial").forward([inputs])
    )
    assert len(calls) == passes


TABLE = [
    (0, 0, label, 1 + (label + k) % 3, k + label / 4) for label in range(1, 13) for k in range(1 + label % 2)
]


@pytest.mark.parametrize("whole", [False, True], ids=["real costs", "ties"])
@pytest.mark.parametrize("form", ["plain", "factors", "composed"])
def test_lazy_bounds_give_the_paths_of_serial(monkeypatch, whole, form):
    rng, decided = np.random.default_rng(0), []
    fst, table = random_machine(rng, 150, 9000, lowest=0), from_rows(TABLE, {0: 0})
    fst = fst.with_costs(np.round(20 * fst.cost) if whole else 8 * fst.cost)
    fst = {"plain": fst, "factors": replace(fst, channel=table), "composed": compose(table, fst)}[form]
    lazily = Lanes.lazily

    def counted(*arguments):
        paths = lazily(*arguments)
        decided.extend(np.isfinite(paths.costs))
        return paths

    monkeypatch.setattr(Lanes, "lazily", counted)
    decoder, inputs = Decoder(fst, search="sweep", lanes=True, share=True), random_strings(rng, 30, 12)
    assert [decoder.viterbi([each])[0] for each in inputs] == Decoder(fst, "serial").viterbi(inputs)
    assert sum(decided) > 10
