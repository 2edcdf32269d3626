import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import fstcore
from fstcore import ConfusionNetwork, CycleError, Decoder, Emissions, FstError
from fstcore.testing.machines import from_rows, random_machine, random_strings
from fstcore.testing.reference import all_paths, as_steps

LOOP = from_rows([(0, 0, 1, 1, 1), (0, 0, 2, 2, 1)], {0: 0})


def test_counts_are_finite_differences_of_the_total():
    rng = np.random.default_rng(0)
    fst, inputs, step = random_machine(rng, arcs=30, epsilons=3), random_strings(rng, 6, 4), 2.0**-9

    def total(arc, by):
        costs = Decoder(replace(fst, cost=fst.cost + np.float32(by) * (np.arange(33) == arc))).forward(inputs)
        return costs[costs < np.inf].sum()

    slopes = [(total(arc, step) - total(arc, -step)) / (2 * step) for arc in range(33)]
    assert Decoder(fst).expected_counts(inputs).arcs == pytest.approx(slopes, abs=1e-3) and sum(slopes) > 5


@pytest.mark.parametrize("backend", ["serial", "cpu"])
def test_distinct_nbest_has_the_best_path_of_each_output(backend):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        fst, labels, best = random_machine(rng, arcs=25, epsilons=3), [1, 2, 1], {}
        for walk in all_paths(fst, as_steps(labels)):
            best.setdefault(tuple(filter(None, fst.olabel[list(walk.arcs)].tolist())), walk.cost)
        (paths,) = Decoder(fst, backend).nbest([labels], 6, distinct=True)
        assert [tuple(path.olabels) for path in paths] == list(best)[:6]
        assert [path.cost for path in paths] == pytest.approx(list(best.values())[:6])


@pytest.mark.parametrize(("output", "distinct", "found"), [(0, False, 50), (0, True, 1), (7, True, 50)])
def test_nbest_ends_among_endless_ties(output, distinct, found):
    fst = from_rows([(0, 0, 0, output, 0), (0, 1, 1, 1, 2)], {1: 0})
    assert [path.cost for path in Decoder(fst).nbest([[1]], 50, distinct)[0]] == [2] * found


def test_a_cycle_error_keeps_the_other_answers():
    with pytest.raises(CycleError, match=r"inputs\[1\].*negative") as caught:
        Decoder(from_rows([(0, 1, 1, 1, 1), (1, 1, 0, 0, -1)], {0: 3, 1: 0})).viterbi([[], [1]])
    assert [path.cost for path in caught.value.results] == [3, -np.inf]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: "1 2", "must be a list"),
        (lambda: [[1], [1.5]], r"inputs\[1\]"),
        (lambda: [np.zeros((2, 2))], "use Emissions"),
        (lambda: [Emissions(np.zeros(3))], "frames x labels"),
        (lambda: [Emissions([[0.0]])], "1 columns"),
        (lambda: [Emissions([[0, np.nan]])], "frame 0, column 1"),
        (lambda: [ConfusionNetwork([{0: 1.0}])], "epsilon"),
    ],
)
def test_bad_inputs_are_refused(make, message):
    with pytest.raises(FstError, match=message):
        Decoder(LOOP).viterbi(make())


def test_labels_out_of_range_never_reach_a_kernel():
    assert Decoder(LOOP).forward([[-1], [3], [2**40], "9" * 30]).tolist() == [np.inf] * 4


def test_characters_take_the_longest_symbol(file):
    fst = fstcore.read(file("0\t0\t<\tL\n0\t0\t<n>\tN\n0\t0\tn\tx\n0\t0\t@_SPACE_@\t@0@\n0\n"))
    assert Decoder(fst, tokens="chars").viterbi(["<n> <n"])[0].output == "NLx"


@pytest.mark.parametrize("pruning", [{"beam": 4}, {"max_active": 1}])
def test_pruning_is_off_by_default_and_inexact(pruning):
    fst = from_rows([(0, 1, 1, 1, 0), (0, 2, 1, 2, 5), (1, 3, 2, 0, 9), (2, 3, 2, 0, 0)], {3: 0})
    wide = {name: 2 * value for name, value in pruning.items()}
    assert [Decoder(fst, **each).viterbi([[1, 2]])[0].cost for each in ({}, pruning, wide)] == [5, 9, 5]


@pytest.fixture(params=["sweep", "frontier"])
def busy(request):
    """A decoder, inputs that are work enough for threads, and their paths."""
    rng = np.random.default_rng(0)
    fst, inputs = random_machine(rng, states=60, arcs=9000, whole=True), random_strings(rng, 200, 30)
    return Decoder(fst, threads=3, search=request.param), inputs, Decoder(fst, "serial").viterbi(inputs)


def test_one_decoder_serves_several_threads(busy):
    decoder, inputs, expected = busy
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda first: decoder.viterbi(inputs[first:]), range(0, 160, 20)))
    assert found == [expected[first:] for first in range(0, 160, 20)]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_it_works_after_a_fork(busy):
    decoder, inputs, expected = busy
    assert decoder.viterbi(inputs) == expected
    child = multiprocessing.get_context("fork").Process(
        target=lambda: os._exit(decoder.viterbi(inputs) != expected)
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_threads_follow_the_affinity(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 5, 9}, raising=False)
    assert Decoder(LOOP).backend._options.threads == 3


def test_many_frames_get_the_same_totals_from_a_machine_without_twins():
    rng = np.random.default_rng(0)
    half = random_machine(rng, 6, 40, 2, lowest=0)
    source, target = np.append(half.source, half.source + 6), np.tile(half.target + 6 * (half.olabel % 2), 2)
    arcs = (np.tile(each, 2) for each in (half.ilabel, half.olabel, half.cost))
    fst = fstcore.Fst.from_arcs(source, target, *arcs, half.start, dict.fromkeys(range(11), 0.5))
    decoder, frames = Decoder(fst), list(map(fstcore.Emissions, rng.uniform(0, 3, (20, 100, 3))))
    np.testing.assert_allclose(decoder.forward(frames), [decoder.forward([each])[0] for each in frames])
    np.testing.assert_allclose(
        decoder.posteriors(frames), [decoder.posteriors([x])[0] for x in frames], atol=1e-9
    )
    assert decoder._merged.fst.num_states == 7
