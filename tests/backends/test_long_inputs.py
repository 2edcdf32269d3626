"""One long input: chunks, checkpoints, few states and left-to-right machines, against the serial backend."""

import os
import subprocess
import sys
from functools import cache
from textwrap import dedent

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fstcore import Decoder, Emissions, Fst, FstError, ctc_transcript, hmm, train
from fstcore.testing.machines import LABELS, random_machine
from fstcore_cpu.checkpoints import Checkpoint, stretches_backward
from fstcore_cpu.chunks import scan
from fstcore_cpu.plan import CHUNKS, FEW_STATES, LEFT_TO_RIGHT
from tests.backends.long_cases import KINDS, case, sticky_hmm, sums

SETTINGS = {
    "chunks of 1": {"chunk": 1},
    "chunks of 7": {"chunk": 7},
    "chunks of 60": {"chunk": 60},
    "chunks without lanes": {"chunk": 25, "lanes": False},
    "token passing with checkpoints": {"search": "frontier", "memory_budget": 2000},
    "dense search with checkpoints": {"search": "sweep", "lanes": False, "memory_budget": 2000},
    "a tiny budget": {"memory_budget": 300},
}


@cache
def solved(kind, seed):
    fst, inputs = case(kind, seed, steps=250)
    serial = Decoder(fst, "serial")
    return fst, inputs, serial.viterbi(inputs), sums(serial, inputs), serial.reasons(inputs, "forward")


@pytest.mark.parametrize("kind", KINDS)
def test_tiny_chunks_and_budgets_agree_with_serial(kind):
    for seed in range(4):
        fst, inputs, paths, numbers, reasons = solved(kind, seed)
        assert (paths[0].cost == np.inf) == (kind == "dying")
        for name, options in SETTINGS.items():
            decoder = Decoder(fst, **options)
            assert decoder.viterbi(inputs) == paths, (seed, name)
            assert_allclose(sums(decoder, inputs), numbers, 1e-9, 1e-9, err_msg=f"{seed}, {name}")
            assert decoder.reasons(inputs, "forward") == reasons


@pytest.mark.parametrize("kind", KINDS)
def test_threads_change_no_digit(kind):
    fst, inputs = case(kind, seed=5, steps=600)
    one, three = (Decoder(fst, chunk=5, threads=threads) for threads in (1, 3))
    assert one.viterbi(inputs[:1]) == three.viterbi(inputs[:1])
    assert sums(one, inputs[:1]) == sums(three, inputs[:1])


@pytest.mark.parametrize(
    ("kind", "ways"), [("dense", set()), ("two parts", {"prefix"}), ("long period", {"in turn"})]
)
def test_each_way_to_join_chunks_serves_its_machines(kind, ways, monkeypatch):
    used, by_prefix, tile = set(), scan._by_prefix, scan.Sweeper.tile
    monkeypatch.setattr(scan, "_by_prefix", lambda *given: used.add("prefix") or by_prefix(*given))

    def spy(sweeper, worker, spans, starts, lanes, *rest):
        used.update(["in turn"] if lanes == 1 else [])
        return tile(sweeper, worker, spans, starts, lanes, *rest)

    monkeypatch.setattr(scan.Sweeper, "tile", spy)
    monkeypatch.setattr("fstcore_cpu.searches.Searches._new", lambda searches, *_: searches.chunks)
    fst, inputs = case(kind, seed=0, steps=6000)
    decoder, expected = Decoder(fst, chunk=200), Decoder(fst, "serial")
    assert decoder.viterbi(inputs[:1]) == expected.viterbi(inputs[:1])
    assert_allclose(decoder.forward(inputs[:1]), expected.forward(inputs[:1]), 1e-12)
    assert used == ways


@pytest.mark.parametrize("states", [1, 2, 5, 16, 31])
def test_the_defaults_on_a_long_input(states):
    rng = np.random.default_rng(states)
    fst, symbols = sticky_hmm(rng, states, 9000)
    bare = Fst.from_arcs(fst.source, fst.target, fst.ilabel, fst.olabel, fst.cost.round(), 0, {states: 0})
    frames = rng.integers(4, size=(9000, states)) / 10
    dying = np.where(np.arange(9000)[:, None] == 8990, np.inf, frames)
    for model, inputs in (fst, [symbols, symbols[:3], []]), (bare, [Emissions(frames), Emissions(dying)]):
        decoder, plain = Decoder(model, threads=2), Decoder(model, search="frontier")
        assert decoder.plan(inputs).search == (FEW_STATES if states <= 16 else CHUNKS)
        assert decoder.viterbi(inputs) == plain.viterbi(inputs)
        assert states == 1 or decoder.plan(inputs, "forward").search == CHUNKS
        assert_allclose(sums(decoder, inputs), sums(plain, inputs), 1e-8, 1e-8)


def test_a_few_failed_seams_are_swept_again_in_a_narrow_tile(monkeypatch):
    monkeypatch.setattr(scan, "_MANY_STATES", 0)
    fst, symbols = sticky_hmm(np.random.default_rng(0), 6, 1000)
    decoder, serial = Decoder(fst, chunk=130), Decoder(fst, "serial")
    assert decoder.viterbi([symbols]) == serial.viterbi([symbols])
    assert_allclose(sums(decoder, [symbols]), sums(serial, [symbols]), 1e-9, 1e-9)


@pytest.mark.parametrize("lanes", [None, False])
def test_label_sets_that_make_no_table(lanes, monkeypatch):
    monkeypatch.setattr("fstcore.backend.batch._SMALL_TABLE", 0)
    rng = np.random.default_rng(0)
    emits = np.eye(9, 12) + np.eye(9, 12, 3) + np.eye(9, 12, 2) * (np.arange(9) % 2)[:, None]
    fst = hmm(np.full(9, 1 / 9), rng.dirichlet(np.ones(9), 9), emits / emits.sum(axis=1, keepdims=True))
    inputs = [rng.integers(1, 13, 500)]
    decoder, serial = Decoder(fst, chunk=20, lanes=lanes), Decoder(fst, "serial")
    assert decoder.viterbi(inputs) == serial.viterbi(inputs)
    assert_allclose(sums(decoder, inputs), sums(serial, inputs), 1e-9, 1e-9)


def test_a_cost_far_above_the_chunks_guess_widens_the_margin():
    fst, inputs = case("tenths", seed=2, steps=400)
    costs = inputs[0].costs.copy()
    costs[3, :-1], costs[3, -1] = 1e9, 0
    fst = fst.with_costs(np.where(fst.ilabel == LABELS, np.inf, fst.cost))
    given = [Emissions(costs)]
    assert Decoder(fst, chunk=5).viterbi(given) == Decoder(fst, "serial").viterbi(given)


@pytest.mark.parametrize("options", [{"beam": 3.0}, {"max_active": 3}, {}])
def test_checkpoints_change_nothing_under_a_beam_or_with_cycles(options):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        fst = random_machine(rng, 9, 80, epsilons=7, cycles=True, lowest=1)
        inputs = [Emissions(rng.uniform(0, 4, (200, LABELS))), rng.integers(1, LABELS + 1, 300)]
        small, large = Decoder(fst, memory_budget=500, **options), Decoder(fst, **options)
        assert small.viterbi(inputs) == large.viterbi(inputs)
        assert_allclose(sums(small, inputs), sums(large, inputs), 1e-9, 1e-9)


def test_training_on_one_long_input():
    fst, symbols = sticky_hmm(np.random.default_rng(0), 4, 5000)
    found, expected = (train(fst, [symbols], iterations=3, **own) for own in ({}, {"search": "frontier"}))
    assert_allclose(found.log_likelihoods, expected.log_likelihoods, 1e-9)
    assert_allclose(found.fst.channel.cost, expected.fst.channel.cost, 1e-5)


def test_checkpoints_that_pass_the_budget_are_thinned():
    swept, alive = [], []

    def advance(begin, stop):
        swept.append(begin.position)
        return Checkpoint(begin.position + 1, np.zeros(10))

    for begin, end in stretches_backward(Checkpoint(0, np.zeros(10)), 5000, advance, budget=1):
        assert swept[-1] == begin.position == end.position - 1
        alive.append(begin.position)
    assert alive == list(range(5000))[::-1]
    assert 2 * 5000 < len(swept) < 4 * 5000


def left_to_right(rng, states, whole):
    """Return a machine with self-loops, short arcs and a few long ones, some of them of other labels."""
    label, every = rng.integers(1, 7, states), np.arange(states)
    source = np.concatenate([every, every, every[::2], rng.integers(states, size=states // 8)])
    length = [
        every * 0,
        every * 0 + 1,
        rng.integers(2, 4, len(every[::2])),
        rng.integers(30, size=states // 8),
    ]
    target = np.minimum(source + np.concatenate(length), states - 1)
    labels = np.append(label[target[: -states // 16]], rng.integers(1, 7, -(-states // 16)))
    labels = labels if rng.random() < 0.3 else label[target]
    costs = rng.integers(2, size=len(source)) if whole else rng.uniform(-0.3, 1, len(source))
    return Fst.from_arcs(source, target, labels, target + 1, costs, 0, {states - 1: 0.5, states - 2: -1})


@pytest.mark.parametrize("budget", [1, 1 << 28])
def test_left_to_right_machines_agree_with_serial(budget, monkeypatch):
    monkeypatch.setattr("fstcore_cpu.left_to_right.search._BEAM", 0.5)
    monkeypatch.setattr("fstcore_cpu.left_to_right.search._FEW_CELLS", 0)
    monkeypatch.setattr("fstcore_cpu.left_to_right.passes._STRETCH_FRAMES", 3)
    outcomes = set()
    for seed in range(60):
        rng = np.random.default_rng(seed)
        tokens = rng.integers(1, 6, 40)
        fst = left_to_right(rng, 96, whole=seed % 2) if seed % 3 else ctc_transcript(tokens)
        frames = [rng.integers(30, size=(steps, 6)) / (10 if seed % 4 else 1) for steps in (150, 60, 12, 0)]
        frames[1][rng.random((60, 6)) < 0.1 * (seed % 5)] = np.inf
        inputs, decoder = list(map(Emissions, frames)), Decoder(fst, memory_budget=budget)
        assert decoder.plan(inputs).search == LEFT_TO_RIGHT
        paths = decoder.viterbi(inputs)
        assert paths == Decoder(fst, "serial").viterbi(inputs), seed
        outcomes |= {(path.reason or "")[:15] for path in paths}
    assert len(outcomes) == 3, "the seeds must cover paths that end, die, and reach no final state"


def test_a_sentence_that_was_never_spoken_loses_no_path():
    rng = np.random.default_rng(0)
    tokens = rng.integers(1, 20, 900)
    best = np.zeros(2400, int)
    best[::3] = np.delete(tokens, np.s_[300:400])
    frames = [Emissions(15 - 15 * np.eye(20)[best] + rng.random((2400, 20)))]
    fst = ctc_transcript(tokens)
    assert Decoder(fst).viterbi(frames) == Decoder(fst, search="frontier").viterbi(frames)


def test_a_long_path_makes_its_text_when_it_is_read():
    (path,) = Decoder(hmm([1.0], [[1.0]])).viterbi([np.ones(5000, np.uint8)])
    with pytest.raises(AttributeError):
        object.__getattribute__(path, "output")
    assert path.olabel_array.tolist() == path.olabels == [1] * 5000
    assert path.output == " ".join("1" * 5000)


def test_a_search_that_runs_out_of_memory_is_refused(monkeypatch):
    def fail(*_):
        raise MemoryError

    decoder = Decoder(hmm([1.0], [[1.0]]))
    monkeypatch.setattr(decoder.backend, "_solve", fail)
    for method in decoder.viterbi, decoder.forward, decoder.expected_counts, decoder.posteriors:
        with pytest.raises(FstError, match="does not fit in memory"):
            method([Emissions([[0.0]])])


def test_serial_refuses_at_once_what_it_cannot_keep(monkeypatch):
    monkeypatch.setattr("fstcore.limits.usable_memory", lambda: 1e8)
    fst, symbols = sticky_hmm(np.random.default_rng(0), 3, 1_000_000)
    with pytest.raises(FstError, match="use the cpu backend"):
        Decoder(fst, "serial").forward([symbols])


def test_emissions_that_would_not_fit_are_refused(monkeypatch):
    monkeypatch.setattr("fstcore.limits.usable_memory", lambda: 2e8)
    with pytest.raises(FstError, match=r"a copy of the emissions takes about 80\.0 GB"):
        Emissions(np.broadcast_to(0.0, (10**9, 10)))
    frames = Emissions(np.zeros((2_000_000, 10), np.float32))
    with pytest.raises(FstError, match="an input of 20,000,000 scores takes"):
        Decoder(hmm(np.eye(10)[0], np.eye(10))).viterbi([frames])


@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's count of memory")
def test_memory_stays_within_the_budget():
    """Without checkpoints, each of these searches would keep 400 MB or more."""
    code = """
        import re, numpy as np, fstcore
        def peak():
            return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1000
        states, rng = 400, np.random.default_rng(0)
        ring = (np.eye(states) + np.roll(np.eye(states), 1, axis=1)) / 2
        fst = fstcore.hmm(np.full(states, 1 / states), ring, rng.dirichlet(np.full(5, 50), states))
        symbols = rng.integers(1, 6, 130_000)
        def work(budget, share):
            for options, steps in ({}, 130_000), ({"search": "frontier"}, 45_000):
                decoder = fstcore.Decoder(fst, threads=1, memory_budget=budget, **options)
                assert len(decoder.viterbi([symbols[: steps // share]])[0].arcs) == steps // share
                steps //= share * (3 if options else 1)
                assert abs(decoder.expected_counts([symbols[:steps]]).arcs.sum() - steps) < 1e-3
        work(1 << 20, 20)  # which loads the kernels
        before = peak()
        work(1 << 24, 1)
        print(peak() - before)
    """
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run([sys.executable, "-c", dedent(code)], capture_output=True, text=True, env=env)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) < 150
