"""What the cuda backend does around its kernels, under the stand-in for CuPy."""

import locale
import os
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import fstcore
from fstcore import BackendError, Decoder, Emissions, FstError, OptionError
from fstcore.rules import SpeechRules
from fstcore.testing import Conformance
from fstcore.testing.machines import LABELS, from_rows, random_machine, random_strings
from fstcore_bench.paper_gpu import PaperGpu
from fstcore_cuda import CudaBackend
from fstcore_cuda.profiles import PROFILES
from fstcore_sparse import CusparseBackend
from tests import needs
from tests.backends.test_emulated import mutated

LOOP = from_rows([(0, 0, 1, 1, 1)], {0: 0})


@pytest.mark.parametrize(
    ("fault", "remedy"),
    [
        ({"missing": ["driver"]}, "NVIDIA's driver"),
        ({"missing": ["nvrtc"]}, "NVRTC, CUDA's compiler, is missing; install again"),
        ({"missing": ["headers"]}, "headers"),
        ({"nvrtc": (13, 0)}, r"cannot compile for Tesla P100; uninstall.*\[cuda12\]"),
    ],
)
def test_what_is_missing_is_named_before_any_work(gpu, fault, remedy):
    device = gpu(**fault)
    with pytest.raises(BackendError, match=remedy) as raised:
        Decoder(LOOP, "cuda")
    assert ("driver" in str(raised.value)) == ("driver" in remedy) and not device.opened
    assert "uninstall" in str(raised.value) or "pip install" not in str(raised.value)


def test_only_cusparse_needs_cusparse(gpu):
    gpu(missing=["cusparse"])
    assert CudaBackend.status().available and "cuSPARSE is missing" in CusparseBackend.status().detail


@pytest.mark.parametrize("lanes", [False, True])
def test_a_batch_whose_label_sets_pass_the_pools_limit_is_split(gpu, lanes, monkeypatch):
    rng = np.random.default_rng(0)
    fst = random_machine(rng, states=3, arcs=300, lowest=0)
    fst = fst.with_labels(rng.integers(1, 200, 300), fst.olabel)
    inputs = [Emissions(rng.normal(size=(5, 199))) for _ in range(16)]
    device, serial = gpu(limit=60_000), Decoder(fst, "serial")
    decoder = Decoder(fst, "cuda", lanes=lanes)
    assert decoder.backend.max_positions("counts") < 16 * 6
    monkeypatch.setattr(decoder.backend, "max_positions", lambda _: 1000)
    Conformance().agrees_with_serial(decoder, serial, inputs)
    Conformance().close(decoder.posteriors(inputs), serial.posteriors(inputs))
    assert device.allocated < 60_000


def test_a_model_of_many_states_fits():
    assert PROFILES["P100"].fits(50_000_000, 150_000_000)


def test_compiling_leaves_the_locale_as_it_was(gpu):
    gpu(PROFILES["K40"])
    before = locale.setlocale(locale.LC_ALL)
    try:
        chosen = locale.setlocale(locale.LC_CTYPE, "C.UTF-8")
        Decoder(LOOP, "cuda").viterbi([[1]])
        assert locale.setlocale(locale.LC_CTYPE) == chosen
    finally:
        locale.setlocale(locale.LC_ALL, before)


@pytest.mark.parametrize("backend", ["cuda", "cusparse"])
def test_only_the_chosen_device_is_opened_and_the_callers_is_kept(gpu, backend):
    device = gpu(count=3)
    Decoder(LOOP, backend, device=1).forward([[1]])
    assert device.opened == {1}
    Decoder(LOOP, backend, device=2).forward([[1]])
    assert (device.opened, device.current) == ({1, 2}, 1)


def test_a_fork_is_refused(gpu, monkeypatch):
    gpu()
    decoder, child = Decoder(LOOP, "cuda"), os.getpid() + 1
    monkeypatch.setattr(os, "getpid", lambda: child)
    for attempt in lambda: decoder.viterbi([[1]]), lambda: Decoder(LOOP, "cuda"):
        with pytest.raises(BackendError, match=r"fork.*spawn"):
            attempt()


@pytest.mark.parametrize("lanes", [False, True])
def test_emissions_on_the_device_stay_there(gpu, lanes, monkeypatch):
    device, rng = gpu(), np.random.default_rng(0)
    cupy, fst = device.modules["cupy"], random_machine(rng, arcs=40, epsilons=3, lowest=0)
    arrays = [
        rng.normal(size=(n, LABELS)).astype(kind) for n, kind in ((4, "f4"), (0, "f8"), (7, "f2"), (9, "f8"))
    ]
    there = [Emissions.from_log_probs(cupy.asarray(array), 0.5) for array in arrays]
    here, serial = [Emissions.from_log_probs(array, 0.5) for array in arrays], Decoder(fst, "serial")
    decoder = Decoder(fst, "cuda", lanes=lanes)
    assert decoder.viterbi(there) == serial.viterbi(here)
    Conformance().close(decoder.forward(there), serial.forward(here))
    for found, expected in zip(decoder.posteriors(there), serial.posteriors(here), strict=True):
        Conformance().close(cupy.asnumpy(found), expected)
    assert not any("costs" in vars(each) for each in there)
    assert serial.viterbi(there) == serial.viterbi(here)
    with pytest.raises(FstError, match=r"frame 1 .*NaN"):
        decoder.forward([there[0], Emissions(cupy.asarray(np.array([[0, 0, 0], [0, np.nan, 0]])))])


def test_the_papers_scheme_gives_the_same_answers(gpu):
    gpu()
    rng = np.random.default_rng(0)
    fst, inputs = random_machine(rng, arcs=300, lowest=0), [*random_strings(rng, 6, 5), [9]]
    fst = replace(fst, final_costs=abs(fst.final_costs))
    paper, serial = Decoder(fst, PaperGpu), Decoder(fst, "serial")
    assert [path.arcs for path in paper.viterbi(inputs)] == [path.arcs for path in serial.viterbi(inputs)]
    for answer in Decoder.forward, Decoder.backward, lambda d, x: d.expected_counts(x).arcs:
        Conformance().close(answer(paper, inputs), answer(serial, inputs), 1e-4)


@pytest.mark.parametrize(("mutation", "code", "word"), [(None, 0, "ok"), ("plain minimum", 1, "FAILED")])
def test_the_self_test(gpu, cli, monkeypatch, mutation, code, word):
    gpu(edit=mutated(mutation)) if mutation else gpu()
    monkeypatch.setattr("fstcore.cli.backends.backend_names", lambda: ["cpu", "cuda", "scipy"])
    done = cli("backends", "--check")
    assert done.code == code
    assert [line.split()[:2] for line in done.out.splitlines()] == [
        ["cpu", "ok"],
        ["cuda", word],
        ["scipy", "ok"],
    ]


def test_emissions_on_the_device_may_lack_the_unknown_words_column(gpu):
    gpu()
    import cupy

    fst = from_rows([(0, 0, label, label, label) for label in (1, 2, 3)], {0: 0})
    frames = np.array([[5.0, 0], [0, 5]])
    found = Decoder(fst, "cuda", unknown="3").viterbi([Emissions(cupy.asarray(frames))])
    assert found == Decoder(fst, "serial", unknown="3").viterbi([Emissions(frames)]) and found[0].cost == 3


@pytest.mark.parametrize(("built_for", "extra"), [("13.0", "cuda13"), ("12.6", "cuda12"), (None, "cuda12")])
def test_the_hint_names_the_extra_that_suits_pytorch(monkeypatch, built_for, extra):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setitem(sys.modules, "torch", SimpleNamespace(version=SimpleNamespace(cuda=built_for)))
    hint = CudaBackend.status().detail
    assert f'pip install ".[{extra}]"' in hint and "torch.version.cuda" in hint


@pytest.mark.parametrize("method", ["viterbi", "forward", "posteriors"])
def test_growing_batches_leave_no_idle_memory(gpu, monkeypatch, method):
    device, rng = gpu(), np.random.default_rng(0)
    run = getattr(Decoder(random_machine(rng, 30, 90, lowest=0), "cuda"), method)

    def held_after_growing_batches(most_idle):
        monkeypatch.setattr("fstcore_cuda.memory.MOST_IDLE_BYTES", most_idle)
        for frames in range(10, 20):
            run([Emissions(rng.normal(size=(frames, LABELS))) for _ in range(8)])
        return sum(device.idle)

    assert held_after_growing_batches(np.inf) > 50_000
    assert held_after_growing_batches(1000) < 10_000


@pytest.mark.parametrize("method", ["forward", "backward"])
def test_cusparse_waits_for_the_device_only_at_the_end_of_an_input(gpu, method):
    device = gpu()
    run = getattr(Decoder(random_machine(np.random.default_rng(0), arcs=60), "cusparse"), method)
    assert np.isfinite(run([[1, 2, 3] * 20]))
    assert device.events()["download"] == 3


@pytest.mark.parametrize("options", [{"backend": "cuda"}, {"backend": "mpi", "local": "cuda"}])
def test_a_recorded_beam_is_refused_before_anything_is_built(gpu, monkeypatch, options):
    device, graph = gpu(), LOOP.with_speech(SpeechRules(beam=16.0, min_active=20, max_active=2000))
    if options["backend"] == "mpi":
        needs.module("mpi4py")
    monkeypatch.setattr("fstcore.decoding.decoder.machines_in_row", None)
    with pytest.raises(BackendError, match=r"records a beam of 16.*cpu backend.*--beam inf"):
        Decoder(graph, **options)
    with pytest.raises(OptionError, match=r"cannot prune.*cpu backend"):
        Decoder(graph, beam=8, **options)
    assert not device.opened


def test_an_exact_search_can_be_asked_for(gpu, cli, tmp_path):
    gpu()
    fstcore.write(LOOP.with_speech(SpeechRules(beam=16.0, max_active=2000)), tmp_path / "graph.fstc")
    np.save(tmp_path / "frames.npy", np.zeros((3, 1)))
    command = "decode", tmp_path / "graph.fstc", tmp_path / "frames.npy", "--log-probs", "--backend"
    assert "--beam inf" in cli(*command, "cuda").err
    assert cli(*command, "cuda", "--beam", "inf").out == cli(*command, "cpu").out == "1 1 1\n"
