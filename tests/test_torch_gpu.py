"""fstcore.torch on the emulated device. CPU tensors stand in for CUDA tensors, which need a GPU."""

import weakref
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import fstcore
from fstcore import FstError, ctc_transcript
from fstcore.testing.machines import from_rows, random_machine
from fstcore_cuda.profiles import PROFILES
from tests import needs
from tests.backends.test_emulated import mutated, sanitized
from tests.test_torch import agrees_with_ctc_loss, total_cost

STREAM = 7


@pytest.fixture
def torch():
    return needs.module("torch")


@pytest.fixture
def pretend(torch, gpu, monkeypatch):
    """Return a function that starts an emulated device, and has every tensor count as being on it."""
    from_dlpack = torch.from_dlpack

    def start(*arguments, **keywords):
        monkeypatch.setattr(fstcore.torch.gpu, "number_of", lambda tensor: 0)
        monkeypatch.setattr(torch.cuda, "current_stream", lambda device: SimpleNamespace(cuda_stream=STREAM))
        monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 0)
        monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 0)
        monkeypatch.setattr(torch, "from_dlpack", lambda array: from_dlpack(array.memory))
        monkeypatch.setattr(torch.Tensor, "__dlpack_device__", lambda tensor: (2, 0))
        return gpu(*arguments, **keywords)

    return start


def results(torch, graphs, scores, lengths, costs=None):
    """Return the totals, and their gradients under unequal weights."""
    inputs = [each.detach().requires_grad_() for each in (scores, costs) if each is not None]
    totals = total_cost(graphs, inputs[0], lengths, *inputs[1:])
    return totals.detach(), *torch.autograd.grad(totals, inputs, torch.arange(1.0, len(lengths) + 1))


def random_batch(torch, seed, dtype="float64"):
    """Return graphs with chains of epsilons, parallel arcs and impossible labels, and inputs for them."""
    torch.manual_seed(seed)
    rng, dtype = np.random.default_rng(seed), getattr(torch, dtype)
    sizes = [(1, 2, 0), (4, 16, 4), (40, 200, 60), (70, 150, 0), (9, 30, 20), (3, 1, 0)]
    graphs = [*(random_machine(rng, *each) for each in sizes), from_rows([], {0: 1.5})]
    scores = 3 * torch.randn(len(graphs), 9, 4, dtype=dtype)
    scores[torch.rand(scores.shape) < 0.1] = -torch.inf
    costs = 2 * torch.rand(sum(fst.num_arcs for fst in graphs), dtype=dtype) - 0.5
    costs[torch.rand(costs.shape) < 0.05] = torch.inf
    return graphs, scores, [*rng.permutation([0, 1, 5, 8, 9, 9]).tolist(), 0], costs


def operations_of_pytorch(torch):
    """Return a context that lists each operation which would be a launch or a wait on a GPU."""
    from torch.utils._python_dispatch import TorchDispatchMode

    class Listing(TorchDispatchMode):
        names = []

        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            if not operation.is_view and "empty" not in operation.__name__:
                self.names.append(operation.__name__)
            return operation(*args, **kwargs or {})

    return Listing()


def test_a_ctc_loss_of_32_by_700_takes_few_launches(torch, pretend):
    device, rng = pretend(), np.random.default_rng(0)
    torch.manual_seed(0)
    transcripts = [rng.integers(1, 32, n).tolist() for n in (270, *rng.integers(1, 30, 31))]
    lengths, scores = [700, *rng.integers(600, 701, 31).tolist()], torch.randn(32, 700, 32).log_softmax(2)
    graphs, weights = list(map(ctc_transcript, transcripts)), torch.ones(32)
    with operations_of_pytorch(torch) as operations:
        totals = total_cost(graphs, scores.requires_grad_(), lengths)
        (gradient,) = torch.autograd.grad(totals, scores, weights)
    events = device.events()
    assert events["launch"] == 3 and events["launch"] + len(operations.names) <= 20
    assert events["download"] == 1 and not any("scalar_dense" in name for name in operations.names)
    assert device.streams == {STREAM}

    precise, targets = scores.detach().double().requires_grad_(), torch.tensor(np.concatenate(transcripts))
    sizes = lengths, list(map(len, transcripts))
    theirs = torch.nn.functional.ctc_loss(precise.transpose(0, 1), targets, *sizes, reduction="none")
    torch.testing.assert_close(totals, theirs.float())
    # PyTorch's gradient has that of a log-softmax folded in.
    inside = torch.arange(700)[:, None] < torch.tensor(lengths)[:, None, None]
    expected = torch.autograd.grad(theirs.sum(), precise)[0] - precise.exp() * inside
    torch.testing.assert_close(gradient, expected.float())


def test_transcripts_in_float64(torch, pretend):
    pretend()
    torch.manual_seed(0)
    transcripts = [[2, 2, 2], [], [1, 1, 3], [4], [1, 2, 3, 3, 1, 4]]
    costs = agrees_with_ctc_loss(torch, 5 * torch.randn(5, 14, 5), [9, 6, 3, 14, 11], transcripts)
    assert costs.isinf().tolist() == [False, False, True, False, False]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("seed", range(4))
def test_random_graphs_agree_with_the_cpu(torch, pretend, seed, dtype):
    batch = random_batch(torch, seed, dtype)
    expected = results(torch, *batch)
    assert expected[0].isfinite().sum() >= 3
    device = pretend(PROFILES["K40"]._replace(multiprocessors=1) if seed % 2 else PROFILES["P100"])
    torch.testing.assert_close(results(torch, *batch), expected)
    assert device.events()["launch"] == 4 and device.events()["download"] == 2
    with torch.no_grad():
        torch.testing.assert_close(total_cost(*batch), expected[0])


def test_the_kernels_under_sanitizers():
    needs.module("torch")
    done = sanitized("random_graphs and float64", path=__file__)
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_missing_barrier_is_caught(torch, pretend):
    batch = random_batch(torch, 0)
    expected = results(torch, *batch)
    pretend(edit=mutated("no barrier"))
    with pytest.raises(AssertionError, match="not close"):
        torch.testing.assert_close(results(torch, *batch), expected)


def test_an_answer_depends_on_neither_the_batch_nor_the_launches(torch, pretend, monkeypatch):
    device, (graphs, scores, lengths, _) = pretend(), random_batch(torch, 1, "float32")
    totals, gradient = results(torch, graphs, scores, lengths)
    alone = results(torch, graphs[:1], scores[:1], lengths[:1])
    assert torch.equal(alone[0], totals[:1]) and torch.equal(alone[1], gradient[:1])
    monkeypatch.setattr("fstcore_cuda.graphs.sums._ARCS_A_LAUNCH", 1)
    device.log.clear()
    assert all(map(torch.equal, results(torch, graphs, scores, lengths), (totals, gradient)))
    assert torch.equal(total_cost(graphs, scores, lengths), totals)
    assert device.events()["launch"] == 2 * 10 + 3


@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
def test_narrow_types_strides_and_padding(torch, pretend, dtype):
    torch.manual_seed(0)
    scores = torch.randn(6, 3, 4).to(getattr(torch, dtype)).transpose(0, 1)
    scores[:, 4:] = torch.nan
    batch = list(map(ctc_transcript, ([1], [2, 2], []))), scores, [4, 2, 0]
    expected = results(torch, *batch)
    pretend()
    torch.testing.assert_close(results(torch, *batch), expected)


def test_huge_costs_give_no_gradient_above_one_for_each_arc(torch, pretend):
    pretend()
    torch.manual_seed(0)
    totals, gradient = results(torch, [ctc_transcript([1, 2])], -1e30 * torch.rand(1, 9, 3), [9])
    assert totals.isfinite().all() and gradient.abs().max() <= 9


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_frame_is_named(torch, pretend, bad):
    pretend()
    scores = torch.zeros(3, 5, 4)
    scores[2, 3, 3] = bad  # a column that no graph reads
    with pytest.raises(FstError, match="item 2: frame 3, column 3"):
        total_cost([ctc_transcript([1])] * 3, scores, [5, 5, 4])


def unsuitable_graphs():
    cyclic = from_rows([(0, 0, 1, 1, 1), (0, 1, 0, 0, 1), (1, 0, 0, 0, 1), (1, 1, 2, 2, 1)], {1: 0})
    failing = replace(from_rows([(0, 0, 1, 1, 1), (0, 1, 9, 0, 0.5), (1, 0, 2, 2, 1)], {0: 0}), failure=9)
    return cyclic, failing


def record_copies(torch, monkeypatch):
    """Return a list that gets the shape of each tensor of frames that is copied to the host."""
    shapes = []
    monkeypatch.setattr(torch.Tensor, "cpu", lambda x: x if x.ndim < 3 else shapes.append(x.shape) or x)
    return shapes


def test_other_graphs_go_to_the_host_in_one_copy(torch, pretend, monkeypatch):
    torch.manual_seed(0)
    cyclic, failing = unsuitable_graphs()
    graphs, scores = [cyclic, ctc_transcript([1]), failing, ctc_transcript([2, 1])], torch.randn(4, 6, 3)
    batches = [
        (graphs, scores, [6, 5, 4, 6], 1 + torch.rand(sum(fst.num_arcs for fst in graphs))),
        (cyclic, scores, [6, 5, 4, 6], 1 + torch.rand(4)),
    ]
    expected = [results(torch, *batch) for batch in batches]
    device, copies = pretend(), record_copies(torch, monkeypatch)
    torch.testing.assert_close([results(torch, *batch) for batch in batches], expected)
    assert copies == [(2, 6, 3), (4, 6, 3)] and device.events()["launch"] == 4


def test_a_batch_that_does_not_fit_is_halved_and_then_left_to_the_host(torch, pretend, monkeypatch):
    torch.manual_seed(0)
    graphs = [ctc_transcript([1, 2] * n) for n in (2, 2, 10, 2, 2)]
    batch, empty = (graphs, torch.randn(5, 30, 3), [30] * 5), torch.empty
    expected = results(torch, *batch)

    def limited(size, **keywords):
        if keywords.get("dtype") == torch.uint8 and size > 10_000:
            raise torch.cuda.OutOfMemoryError
        return empty(size, **keywords)

    device, copies = pretend(), record_copies(torch, monkeypatch)
    monkeypatch.setattr(torch, "empty", limited)
    torch.testing.assert_close(results(torch, *batch), expected)
    assert copies == [(1, 30, 3)] and device.events()["download"] == 2


@pytest.mark.parametrize("arcs", [50, 2500])
def test_a_shared_graph_takes_only_pytorchs_memory_and_gives_it_back(torch, pretend, monkeypatch, arcs):
    torch.manual_seed(0)
    fst = random_machine(np.random.default_rng(0), 12, arcs, 3, lowest=0)
    batch = fst, torch.randn(4, 6, 3), [6, 0, 5, 6], torch.rand(fst.num_arcs)
    expected = results(torch, *batch)
    device, blocks = pretend(), []
    allocate = fstcore.torch.gpu.TorchAllocator.allocate

    def watched(allocator, size):
        address, block = allocate(allocator, size)
        blocks.append(weakref.ref(block))
        return address, block

    monkeypatch.setattr(fstcore.torch.gpu.TorchAllocator, "allocate", watched)
    torch.testing.assert_close(results(torch, *batch), expected)
    assert ("sweep_graphs_float32" in device.kernels) == (arcs == 50) and device.streams == {STREAM}
    assert device.allocated == sum(device.idle) == 0
    assert blocks and not any(block() is not None for block in blocks)


def test_what_pytorch_has_cached_counts_as_free(torch, pretend, monkeypatch):
    from fstcore_cuda import CudaBackend
    from fstcore_cuda.device import Device

    pretend(PROFILES["P100"]._replace(memory=1000))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 700)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 200)
    with CudaBackend.on_stream(0, STREAM, fstcore.torch.gpu.TorchAllocator(torch.device("cpu"))):
        assert Device(0).free_bytes() == 1500
    assert Device(0).free_bytes() == 1000


@pytest.mark.gpu
@pytest.mark.parametrize("shared", [False, True])
def test_cuda_tensors(shared):
    torch = pytest.importorskip("torch")
    if not torch.cuda.is_available():
        pytest.skip("PyTorch sees no CUDA device")
    graphs, scores, lengths, _ = random_batch(torch, 0)
    graphs = random_machine(np.random.default_rng(0), 60, 2500) if shared else graphs
    expected = results(torch, graphs, scores, lengths)
    with torch.cuda.stream(torch.cuda.Stream()):
        there = scores.cuda().requires_grad_()
        totals = total_cost(graphs, there, lengths)
        totals.backward(torch.arange(1.0, len(lengths) + 1).cuda())
        torch.testing.assert_close((totals.detach().cpu(), there.grad.cpu()), expected)
