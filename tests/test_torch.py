"""fstcore.torch, against PyTorch's own CTC loss and numerical gradients."""

import gc
import tracemalloc
import weakref
from dataclasses import replace

import numpy as np
import pytest

import fstcore
from fstcore import Decoder, Emissions, FstError, ctc_transcript
from fstcore.decoding import losses
from fstcore.testing.machines import from_rows, random_machine
from fstcore_bench.sources import reference_tokens
from tests import needs


@pytest.fixture
def torch():
    return needs.module("torch")


def total_cost(*arguments):
    return fstcore.torch.total_cost(*arguments)


def agrees_with_ctc_loss(torch, logits, lengths, transcripts):
    logits = logits.double().requires_grad_()
    ours = total_cost(list(map(ctc_transcript, transcripts)), logits.log_softmax(2), lengths)
    targets = torch.tensor([token for tokens in transcripts for token in tokens], dtype=torch.long)
    theirs = torch.nn.functional.ctc_loss(
        logits.log_softmax(2).transpose(0, 1), targets, lengths, list(map(len, transcripts)), 0, "none", True
    )
    torch.testing.assert_close(ours.where(ours.isfinite(), 0), theirs)
    weights = torch.arange(1.0, len(lengths) + 1)
    torch.testing.assert_close(*(torch.autograd.grad(each, logits, weights)[0] for each in (ours, theirs)))
    return ours


@pytest.mark.parametrize("seed", range(5))
def test_random_transcripts(torch, seed):
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    transcripts = [[2, 2, 2], [], [1, 1, 3], *(rng.integers(1, 4, n).tolist() for n in (1, 4, 6))]
    costs = agrees_with_ctc_loss(torch, 5 * torch.randn(6, 14, 5), [9, 6, 3, 14, 11, 14], transcripts)
    assert costs.isinf().tolist() == [False, False, True, False, False, False]


def test_the_shared_utterances(torch):
    frames = list(map(torch.from_numpy, np.load(needs.data("speech/emissions.npz")).values()))[:32]
    logits = torch.nn.utils.rnn.pad_sequence(frames, batch_first=True)
    agrees_with_ctc_loss(torch, logits, list(map(len, frames)), reference_tokens()[:32])


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize(("epsilons", "cycles"), [(0, False), (4, False), (4, True)])
def test_gradcheck(torch, shared, epsilons, cycles):
    torch.manual_seed(0)
    rng = np.random.default_rng(1)
    graphs = [random_machine(rng, 4, 16, epsilons, cycles, lowest=1) for _ in range(1 if shared else 2)]
    scores = torch.randn(2, 3, 3, dtype=torch.float64, requires_grad=True)
    costs = (1 + torch.rand(sum(fst.num_arcs for fst in graphs), dtype=torch.float64)).requires_grad_()

    def function(scores, costs):
        return total_cost(graphs[0] if shared else graphs, scores, [3, 2], costs)

    assert function(scores, costs).isfinite().all()
    assert torch.autograd.gradcheck(function, (scores, costs))


def test_a_large_shared_graph_gives_what_copies_of_it_do(torch):
    torch.manual_seed(0)
    fst = random_machine(np.random.default_rng(0), 60, 2500)
    scores, costs = torch.randn(12, 9, 3, requires_grad=True), torch.rand(2500, requires_grad=True)
    lengths, weights = [9, 0, *range(10)], torch.tensor([1.0] * 9 + [2.0, -3.0, 2.0])
    one, each = total_cost(fst, scores, lengths, costs), total_cost([fst] * 12, scores, lengths, [costs] * 12)
    torch.testing.assert_close(one, each)
    torch.testing.assert_close(*(torch.autograd.grad(x, (scores, costs), weights) for x in (one, each)))


@pytest.mark.parametrize("dtype", ["float16", "bfloat16", "float32", "float64"])
def test_types_strides_and_padding(torch, dtype):
    torch.manual_seed(0)
    clean = torch.randn(6, 3, 4).to(getattr(torch, dtype)).transpose(0, 1)
    scores, graphs, lengths = clean.clone(), list(map(ctc_transcript, ([1], [2, 2], []))), [4, 2, 0]
    scores[:, 4:] = torch.nan
    costs = total_cost(graphs, scores.requires_grad_(), lengths)
    (costs.where(costs.isfinite(), 0) ** 2 + costs).sum().backward()
    assert not scores.is_contiguous() and scores.grad.dtype == scores.dtype
    assert costs.tolist() == pytest.approx(total_cost(graphs, clean.double(), lengths).tolist())
    assert costs[1:].tolist() == [np.inf, 0] and scores.grad[0, :4].any()
    assert not scores.grad[1:].any() and not scores.grad[:, 4:].any()


def test_wrong_arguments_name_what_is_expected(torch):
    fst, scores = ctc_transcript([1, 2]), torch.zeros(2, 5, 3)
    for arguments, message in (
        ((fst, scores[0], [5]), "batch x frames x labels"),
        ((fst, scores[:, :, :2], [5, 5]), "at least 3 labels"),
        ((fst, scores, [5]), r"shape \(2,\)"),
        ((fst, scores, [5, 6]), r"lengths\[1\] is 6"),
        (([fst], scores, [5, 5]), "1 graphs for a batch of 2"),
        ((fst, scores, [5, 5], torch.zeros(3)), rf"shape \({fst.num_arcs},\)"),
        ((fst, scores, [5, 5], torch.zeros(fst.num_arcs) / 0), "arc_costs holds NaN"),
        ((fst, scores / 0, [5, 5]), "item 0: frame 0"),
    ):
        with pytest.raises(FstError, match=message):
            total_cost(*arguments)


def test_a_decoder_is_built_once_and_goes_with_its_graph(torch):
    fst, scores = random_machine(np.random.default_rng(0), 60, 2500), torch.zeros(1, 2, 3)
    total_cost(fst, scores, [2])
    (decoder,) = map(weakref.ref, losses._decoders[fst].values())
    total_cost(fst, scores, [2])
    assert list(losses._decoders[fst].values()) == [decoder()]
    del fst
    gc.collect(), gc.collect()
    assert decoder() is None


def test_a_thousand_steps_leave_memory_flat(torch):
    shared, used = random_machine(np.random.default_rng(0), 60, 2500), []
    scores = torch.zeros(2, 8, 3, requires_grad=True)
    tracemalloc.start()
    for step in range(1001):
        own = total_cost([ctc_transcript([1, 2]), ctc_transcript([2])], scores, [8, 7])
        (own - total_cost(shared, scores, [8, 7])).sum().backward()
        if step == 0:
            tracemalloc.clear_traces()
        if step in (200, 1000):
            gc.collect()
            used.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert used[1] - used[0] < 100_000


@pytest.mark.parametrize("by", ["scores", "costs", "weights"])
@pytest.mark.parametrize("of", ["scores", "costs"])
def test_a_second_derivative_raises(torch, of, by):
    fst = ctc_transcript([1, 2])
    inputs = {"scores": torch.zeros(1, 4, 3), "costs": torch.zeros(fst.num_arcs), "weights": torch.ones(1)}
    scores, costs, weights = (each.requires_grad_() for each in inputs.values())
    totals = total_cost(fst, scores.log_softmax(2), [4], costs)
    (plain,) = torch.autograd.grad(totals, inputs[of], weights, retain_graph=True)
    (first,) = torch.autograd.grad(totals, inputs[of], weights, create_graph=True)
    torch.testing.assert_close(first, plain)
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.grad(first.square().sum(), inputs[by])


def test_the_totals_may_be_changed_in_place(torch):
    scores = torch.zeros(2, 2, 3, requires_grad=True)
    costs = total_cost([ctc_transcript([1]), ctc_transcript([1, 1])], scores, [2, 2])
    costs[costs.isinf()] = 0
    costs.sum().backward()
    assert scores.grad.sum(dim=(1, 2)).tolist() == pytest.approx([-2, 0])


@pytest.mark.parametrize("compiler", ["eager", "aot_eager"])
def test_a_compiled_training_step(torch, compiler):
    def step(logits, transcripts, lengths):
        graphs = [ctc_transcript(tokens) for tokens in transcripts]
        loss = total_cost(graphs, logits.log_softmax(2), lengths).sum()
        loss.backward()
        return loss.detach()

    torch.manual_seed(0)
    torch.compiler.reset()
    compiled = torch.compile(step, backend=compiler)
    for frames in range(5, 17):  # more shapes than PyTorch will compile a function for
        transcripts = [([1, 2] * 8)[: frames - 2], [2] * (frames % 2)]
        ours = torch.randn(2, frames, 3, requires_grad=True)
        theirs, lengths = ours.detach().clone().requires_grad_(), torch.tensor([frames, 4])
        torch.testing.assert_close(compiled(ours, transcripts, lengths), step(theirs, transcripts, lengths))
        torch.testing.assert_close(ours.grad, theirs.grad)


def test_a_transcripts_best_path_is_a_forced_alignment():
    frames = Emissions(9 - 9.0 * np.eye(3)[[0, 1, 1, 0, 1, 2, 2, 0]])
    (path,) = Decoder(ctc_transcript([1, 1, 2])).viterbi([frames])
    assert [word[1:] for word in path.words] == [(1, 3), (4, 5), (5, 7)]


def test_a_divergent_cycle_is_an_error(torch):
    with pytest.raises(fstcore.CycleError):
        total_cost(from_rows([(0, 0, 0, 0, -1)], {0: 0}), torch.zeros(1, 1, 1, requires_grad=True), [0])


def test_a_failure_label_needs_no_column(torch):
    fst = replace(from_rows([(0, 0, 1, 1, 1), (0, 1, 9, 0, 0.5), (1, 0, 2, 2, 1)], {0: 0}), failure=9)
    log_probs = torch.zeros(1, 1, 2, dtype=torch.float64, requires_grad=True)
    (cost,) = total_cost(fst, log_probs, [1])
    cost.backward()
    assert cost.item() == pytest.approx(-np.logaddexp(-1, -1.5))
    assert log_probs.grad.sum().item() == pytest.approx(-1)
