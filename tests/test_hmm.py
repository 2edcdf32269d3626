"""Hidden Markov models, against hmmlearn and librosa."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from fstcore import Decoder, Emissions, FstError, hmm, read, write
from tests import needs


def parameters(states=5, symbols=4):
    rng = np.random.default_rng(states)
    moves = rng.random((states, states)) * (rng.random((states, states)) < 0.7) + 3 * np.eye(states)
    moves /= moves.sum(axis=1, keepdims=True)
    return rng.dirichlet(np.ones(states)), moves, rng.dirichlet(np.ones(symbols), states)


@pytest.mark.parametrize("steps", [1, 50, 5000])
@pytest.mark.parametrize("states", [2, 20])
def test_it_agrees_with_hmmlearn(states, steps):
    start, moves, emits = parameters(states, 30)
    model = needs.module("hmmlearn.hmm").CategoricalHMM(states, n_features=30)
    model.startprob_, model.transmat_, model.emissionprob_ = start, moves, emits
    symbols, _ = model.sample(steps, random_state=0)
    (best, expected), decoder = model.decode(symbols), Decoder(hmm(start, moves, emits))
    (path,) = decoder.viterbi([symbols.ravel() + 1])
    assert (path.olabel_array - 1).tolist() == expected.tolist()
    assert_allclose(
        [path.cost, *decoder.forward([symbols.ravel() + 1])], [-best, -model.score(symbols)], 1e-6
    )
    frames = Emissions.from_log_probs(np.log(emits.T[symbols.ravel()]))
    assert_allclose(
        Decoder(hmm(start, moves)).posteriors([frames])[0], model.predict_proba(symbols), atol=1e-5
    )


def test_it_agrees_with_librosa():
    sequence, (start, moves, _) = needs.module("librosa.sequence"), parameters(40)
    likelihoods = np.random.default_rng(0).random((40, 4500)) ** 4
    (path,) = Decoder(hmm(start, moves)).viterbi([Emissions.from_log_probs(np.log(likelihoods.T))])
    assert (path.olabel_array - 1).tolist() == sequence.viterbi(likelihoods, moves, p_init=start).tolist()


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.coo_matrix, sparse.lil_array, np.ndarray.tolist])
def test_every_kind_of_matrix_gives_the_same_machine(kind, tmp_path):
    start, moves, emits = parameters()
    write(hmm(kind(start[None]), kind(moves), kind(emits)), tmp_path / "hmm.fstc")
    found, expected = read(tmp_path / "hmm.fstc"), hmm(start, moves, emits)
    assert (found.checksum, found.channel.checksum) == (expected.checksum, expected.channel.checksum)
    assert found.num_arcs == 5 + np.count_nonzero(moves)


def test_a_sparse_matrix_is_never_made_dense():
    states = 200_000
    fst = hmm(sparse.coo_array(([1.0], ([0], [0])), (1, states)), sparse.eye_array(states, format="csr"))
    assert (fst.num_states, fst.num_arcs) == (states + 1, states + 1)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (([1, 0], [[1, 0]]), r"shape \(1, 2\), and must be states x states"),
        (([1], np.eye(2)), "start has 1 probabilities"),
        ((np.eye(2), np.eye(2)), "must be a vector"),
        (([1, 0], np.log([[0.5, 0.5]] * 2)), r"transitions\[0, 0\] is -0.69.*give their exp"),
        (([1, np.nan], np.eye(2)), r"start\[1\] is nan"),
        (([1, 0], np.eye(2), np.eye(3)), "a row for each of 2 states"),
        (([1, 0], [[1, 0], [1]]), "not an array of numbers"),
    ],
)
def test_bad_matrices(given, message):
    with pytest.raises(FstError, match=message):
        hmm(*given)


def test_doubtful_input_draws_a_warning(caplog):
    start, moves, emits = parameters()
    hmm(start, moves.T)
    assert "may be transposed" in caplog.text
    for symbols in [0, 1, 2], np.arange(300) % 3:
        caplog.clear()
        Decoder(hmm(start, moves, emits)).viterbi([symbols, symbols])
        assert caplog.text.count("add 1 to each") == 1


@pytest.mark.parametrize("dtype", [np.int16, np.int64, np.uint64])
def test_a_long_array_is_read_as_its_list_is(dtype):
    decoder, labels = Decoder(hmm(*parameters())), (np.arange(600) % 5).astype(dtype)
    unknown = labels.copy()
    unknown[400] = np.iinfo(dtype).max
    for array in labels, labels[::-2], unknown:
        assert decoder.viterbi([array, array[:9]]) == decoder.viterbi([array.tolist(), array[:9].tolist()])
    assert "unknown token" in decoder.reasons([unknown])[0]
