from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from fstcore import FormatError, Fst, read, train
from fstcore.testing.machines import from_rows, random_machine, random_strings, random_table
from tests import needs


@pytest.mark.parametrize("backend", ["serial", "cpu"])
def test_five_iterations_match_hmmlearn(backend):
    rng, tags, words = np.random.default_rng(0), 4, 6
    moves, emits = rng.dirichlet(np.ones(tags), tags + 1), rng.dirichlet(np.ones(words), tags)
    inputs = [rng.integers(1, words + 1, length) for length in rng.integers(1, 15, 30)]
    theirs = needs.module("hmmlearn.hmm").CategoricalHMM(tags, n_iter=5, tol=0, init_params="")
    theirs.startprob_ = moves[0].copy()
    theirs.transmat_ = moves[1:].copy()
    theirs.emissionprob_ = emits.copy()
    theirs.fit(np.concatenate(inputs)[:, None] - 1, list(map(len, inputs)))

    (source, tag), (emitter, word) = (np.indices(each.shape).reshape(2, -1) for each in (moves, emits))
    hmm = Fst.from_arcs(
        source, tag + 1, tag + 1, tag + 1, -np.log(moves).ravel(), 0, dict.fromkeys(range(5), 0)
    )
    table = Fst.from_arcs(0 * word, 0 * word, word + 1, emitter + 1, -np.log(emits).ravel(), 0, {0: 0})
    ours = train(hmm, inputs, table, keep_finals=True, iterations=5, backend=backend)
    hmm, table = ours.fst, ours.fst.channel
    assert ours.log_likelihoods == pytest.approx(list(theirs.monitor_.history), rel=1e-6)
    expected = np.vstack([theirs.startprob_, theirs.transmat_])[hmm.source, hmm.target - 1]
    assert np.exp(-hmm.cost) == pytest.approx(expected, abs=1e-5)
    assert np.exp(-table.cost) == pytest.approx(
        theirs.emissionprob_[table.olabel - 1, table.ilabel - 1], abs=1e-5
    )


@pytest.mark.parametrize("normalize", ["state", "label"])
@pytest.mark.parametrize("update", ["model", "channel", "both"])
def test_the_likelihood_never_falls(update, normalize):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        fst, table = random_machine(rng, arcs=30, epsilons=3), random_table(rng, arcs=14)
        done = train(fst, random_strings(rng, 15, 6), table, update=update, normalize=normalize, iterations=7)
        rises = np.diff(done.log_likelihoods[1:])  # the first is of weights that are not yet probabilities
        assert rises.min() > -1e-4 and len(rises) == 5
        assert (done.fst.cost == fst.cost).all() == (update == "channel")
        assert (done.fst.channel.cost == table.cost).all() == (update == "model")


def test_smoothing_convergence_and_inputs_with_no_path():
    fst = from_rows([(0, 0, 1, 1, 1), (0, 0, 2, 2, 1)], {0: 0})
    done = train(fst, [[1, 1], [3]], smoothing=1, tolerance=1e-6)
    assert np.exp(-done.fst.cost) == pytest.approx([3 / 6, 1 / 6])
    assert (done.skipped, done.converged, len(done.log_likelihoods)) == ([1], True, 3)


def test_an_interrupted_run_resumes(tmp_path):
    rng = np.random.default_rng(0)
    fst, inputs, seen = random_machine(rng, arcs=30), random_strings(rng, 15, 6), []

    def interrupt(state):
        seen.append(len(state.log_likelihoods))
        if seen == [1, 2]:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(fst, inputs, iterations=4, checkpoint=tmp_path / "c", on_iteration=interrupt)
    resumed = train(fst, inputs, iterations=4, checkpoint=tmp_path / "c", on_iteration=interrupt)
    assert (
        seen == [1, 2, 3, 4] and resumed.log_likelihoods == train(fst, inputs, iterations=4).log_likelihoods
    )
    with pytest.raises(FormatError, match="another model"):
        train(replace(fst, cost=fst.cost + 1), inputs, checkpoint=tmp_path / "c")


def test_a_version_1_checkpoint_resumes(file):
    """`version1.fstc` is this run's checkpoint, so it fails if the digest of a run ever changes."""
    saved = file((Path(__file__).parent / "formats/version1.fstc").read_bytes(), "c")
    fst = read(file("0 1 the the 1\n1 0 <eps> <eps> 0.5\n0 1 cat cat 2\n0 1 <unk> <unk> 3\n1 0.25\n"))
    table, seen = read(file("0 0 le the 0\n0 0 chat cat 0\n0 0 <unk> <unk> 0\n0\n")), []
    done = train(fst, ["Le chat Zoé"], table, iterations=2, checkpoint=saved, on_iteration=seen.append)
    assert len(seen) == 1 and done.log_likelihoods == pytest.approx([-7.25, np.log(4 / 3**6)])
