"""Tests that every rank of an MPI job runs together. test_mpi.py starts the job."""

from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
from mpi4py import MPI

from fstcore import BackendError, Decoder, compose, train
from fstcore.limits import usable_cores
from fstcore.testing import Conformance
from fstcore.testing.machines import from_rows, random_machine, random_strings, random_table
from fstcore_serial import SerialBackend
from tests.backends import long_cases
from tests.backends.real_data import RealData
from tests.models import SOURCE_WORDS, random_bigram

WORLD = MPI.COMM_WORLD
LOOP = from_rows([(0, 0, 1, 1, 1), (0, 0, 1, 2, 1)], {0: 0})


class TestInputs(Conformance):
    backend, options, seeds = "mpi", {"split": "inputs"}, 3


class TestArcs(Conformance):
    backend, options, seeds = "mpi", {"split": "arcs", "least_split": 0}, 3


class TestTime(Conformance):
    backend, options, seeds = "mpi", {"split": "time", "chunk": 2}, 3


@pytest.mark.parametrize("kind", long_cases.KINDS)
def test_stretches_on_ranks_give_the_very_numbers_of_one_process(kind):
    fst, inputs = long_cases.case(kind, seed=1, steps=300)
    alone, shared = Decoder(fst, threads=1, chunk=4), Decoder(fst, "mpi", split="time", chunk=4)
    assert f"a stretch on each of {WORLD.size} ranks" in shared.plan(inputs).search
    assert shared.viterbi(inputs) == alone.viterbi(inputs)
    assert long_cases.sums(shared, inputs[:1]) == long_cases.sums(alone, inputs[:1])


def test_a_long_input_is_split_by_time_and_short_ones_are_shared_out():
    fst, symbols = long_cases.sticky_hmm(np.random.default_rng(0), states=20, steps=20_000)
    inputs, decoder = [symbols[:9], symbols, symbols[:70]], Decoder(fst, "mpi", split="time")
    assert "a stretch on each" in decoder.plan(inputs).search
    assert decoder.viterbi(inputs) == Decoder(fst, search="frontier").viterbi(inputs)
    np.testing.assert_allclose(
        decoder.forward(inputs), Decoder(fst, search="frontier").forward(inputs), 1e-12
    )
    with pytest.raises(BackendError, match="leave out local"):
        Decoder(fst, "mpi", split="time", local="serial")


@pytest.mark.skipif(WORLD.size != 2, reason="long inputs are slow with more ranks than cores")
class TestArcsWithSmallLabelsWhole(Conformance, RealData):
    backend, options, seeds, sentences = "mpi", {"split": "arcs", "least_split": 7}, 3, 40


@pytest.mark.parametrize("split", ["arcs", "inputs"])
def test_more_ranks_than_arcs_or_inputs_and_a_tie(split):
    assert Decoder(LOOP, "mpi", split=split, least_split=0).viterbi([[1, 1]])[0].arcs == [0, 0]


def test_a_rank_holds_its_share_of_the_arcs():
    fst = random_machine(np.random.default_rng(0), states=300, arcs=30_000)
    held = WORLD.allgather(len(Decoder(fst, "mpi", split="arcs").backend.parts.share.alone.source))
    assert sum(held) == 30_000 and max(held) < 1.05 * 30_000 / WORLD.size


def test_small_labels_need_no_message(monkeypatch):
    decoder = Decoder(LOOP, "mpi", split="arcs")
    monkeypatch.setattr(decoder.backend.team, "comm", Mock(Iallgather=WORLD.Iallgather, spec=[]))
    assert decoder.viterbi([[1, 1]])[0].cost == 2


@pytest.mark.parametrize("split", ["arcs", "inputs"])
def test_counts_add_up_across_ranks_in_training(split):
    rng = np.random.default_rng(0)
    fst, inputs = random_machine(rng, arcs=40), random_strings(rng, 30, 6)
    found = train(fst, inputs, iterations=3, backend="mpi", split=split, least_split=0)
    expected = train(fst, inputs, iterations=3, backend="serial")
    np.testing.assert_allclose(found.log_likelihoods, expected.log_likelihoods, rtol=1e-6)


def test_a_communicator_of_the_callers():
    half = WORLD.Split(WORLD.rank % 2)
    decoder, length = Decoder(LOOP, "mpi", comm=half, local="serial"), WORLD.rank % 2 + 1
    assert decoder.backend.team.size == half.size
    assert [path.cost for path in decoder.viterbi([[1] * length] * 3)] == [length] * 3


def test_threads_share_the_cores_and_the_local_backend_gets_its_rank():
    class Placed(SerialBackend):
        def __init__(self, fst, epsilons, threads, *, device):
            super().__init__(fst, epsilons)
            self.given = threads, device

        @classmethod
        def options_for_rank(cls, local_rank):
            return {"device": local_rank}

    threads, devices = zip(
        *WORLD.allgather(Decoder(LOOP, "mpi", local=Placed).backend.parts.local.given), strict=True
    )
    assert sum(threads) <= max(WORLD.size, sum(WORLD.allgather(usable_cores())) // WORLD.size)
    assert devices == tuple(range(WORLD.size))


def test_auto_splits_the_arcs_of_a_model_too_large_for_a_node(monkeypatch):
    assert Decoder(LOOP, "mpi").backend.split == "inputs"
    monkeypatch.setattr("os.sysconf", lambda name: 1)
    assert Decoder(LOOP, "mpi").backend.split == ("arcs" if WORLD.size > 1 else "inputs")


@pytest.mark.skipif(WORLD.size == 1, reason="one rank cannot disagree")
def test_a_failure_on_one_rank_is_raised_on_all_and_work_goes_on():
    class Failing(SerialBackend):
        def forward(self, batch):
            return 1 / 0 if WORLD.rank == 1 else super().forward(batch)

    decoder = Decoder(LOOP, "mpi", local=Failing)
    with pytest.raises(BackendError, match="rank 1 failed: ZeroDivisionError"):
        decoder.forward([[1]] * 8)
    with pytest.raises(BackendError, match="same inputs"):
        decoder.viterbi([[1] * WORLD.rank])
    assert decoder.viterbi([[1]])[0].cost == 1


@pytest.mark.parametrize("one_node", [True, False])
@pytest.mark.parametrize("form", ["plain", "composed", "bigram", "composed bigram"])
def test_lanes_with_threads_give_the_paths_of_serial(monkeypatch, one_node, form):
    rng = np.random.default_rng(0)
    fst = random_machine(rng, states=200, arcs=90_000, lowest=0)
    fst = compose(random_table(rng, inputs=12, arcs=30, outputs=3), fst) if form == "composed" else fst
    inputs, options = random_strings(rng, 150, 4), {}
    if "bigram" in form:
        fst, inputs = random_bigram(rng), random_strings(rng, 150, 8, SOURCE_WORDS)
        options = {"least_split": 0}
    if form == "composed bigram":
        fst = compose(fst.channel, replace(fst, channel=None))
    decoder = Decoder(fst, "mpi", threads=1 + WORLD.rank % 2, split="arcs", **options)
    if not one_node:
        monkeypatch.setattr(decoder.backend.team, "window", None)
    assert decoder.viterbi(inputs) == Decoder(fst, "serial").viterbi(inputs)
    plan = decoder.plan(inputs)
    assert plan.lanes > 1 and plan.share == (form == "composed bigram")
