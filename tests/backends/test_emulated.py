"""The GPU backends on the CPU: their own host code and kernels, under a strict stand-in for CuPy."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from fstcore import BackendError, Decoder
from fstcore.testing import Conformance
from fstcore.testing.machines import from_rows, random_machine, random_strings, random_table
from fstcore_cuda import CudaBackend
from fstcore_cuda.profiles import PROFILES
from tests import needs
from tests.backends.emulator.compiler import SANITIZING
from tests.backends.real_data import RealData, europarl

MUTATIONS = {
    "plain minimum": ("atomicMin(cell, ordered(cost));", "*cell = ordered(cost);"),
    "plain swap": (
        "seen = atomicCAS((u64 *)cell, assumed, (u64)__double_as_longlong(joined));",
        "*cell = joined;",
    ),
    "plain sum": ("atomicAdd(cell, value);", "*cell += value;"),
    "no barrier": ("__syncthreads();", ""),
    "no bound on arcs": ("if (place >= (unsigned)step[ARCS]) return arc;", ""),
    "no bound on tasks": ("task < tasks;", "task <= tasks;"),
    "no bound on links": ("if (near && at < input[ROOM])", "if (near)"),
    "no upper bound": ("if (Sums::is_small(value)) doubts[lane] = 1;", ""),
}


def mutated(name):
    def edit(code):
        assert MUTATIONS[name][0] in code
        return code.replace(*MUTATIONS[name])

    return edit


class Emulated(Conformance):
    profile = PROFILES["P100"]

    @pytest.fixture(autouse=True)
    def device(self, gpu):
        gpu(self.profile)


class TestCuda(Emulated, RealData):
    backend, options, sentences = "cuda", {"lanes": False}, 8


class TestCudaLanes(Emulated, RealData):
    backend, options, sentences = "cuda", {"lanes": True, "share": True}, 8


class TestCudaOnOneSmallMultiprocessor(Emulated):
    """Without atomicAdd for doubles, and with so few blocks that each thread takes several arcs."""

    backend, options, seeds = "cuda", {"lanes": False}, 3
    profile = PROFILES["K40"]._replace(multiprocessors=1)


class TestCudaLanesOnOneSmallMultiprocessor(TestCudaOnOneSmallMultiprocessor):
    options, seeds = {"lanes": True, "share": True}, 1


class TestCudaFastMath(Emulated):
    backend, options, seeds, tolerance = "cuda", {"fast_math": True, "lanes": False}, 2, 2e-5


class TestCudaLanesFastMath(TestCudaFastMath):
    options = {"fast_math": True, "lanes": True}


class TestCusparse(Emulated, RealData):
    backend = "cusparse"


def check_a_crowded_machine():
    rng = np.random.default_rng(0)
    fst, inputs = random_machine(rng, states=6, arcs=900, epsilons=200), random_strings(rng, 9, 4)
    tied = random_machine(rng, states=6, arcs=2500, epsilons=200, lowest=0, whole=True)
    for machine, lanes in (fst, False), (replace(fst, cost=abs(fst.cost)), True), (tied, True):
        decoder = Decoder(machine, "cuda", lanes=lanes)
        Conformance().agrees_with_serial(decoder, Decoder(machine, "serial"), [*inputs, *[[1, 2]] * 4])


def test_a_crowded_machine(gpu):
    gpu(edit=mutated(name)) if (name := os.environ.get("FSTCORE_TEST_MUTATION")) else gpu()
    check_a_crowded_machine()


@pytest.mark.parametrize("name", ["plain minimum", "plain swap", "plain sum", "no barrier"])
def test_a_race_is_caught(gpu, name):
    gpu(PROFILES["Titan X"]._replace(capability=(6, 1)), edit=mutated(name))
    with pytest.raises(AssertionError, match=r"Not equal to tolerance|Path\("):
        check_a_crowded_machine()


def sanitized(selection, mutation="", path=__file__):
    ask = [needs.program("g++"), "-print-file-name=libasan.so"]
    library = subprocess.run(ask, capture_output=True, text=True).stdout.strip()
    needs.need(os.path.isabs(library), "g++ has no AddressSanitizer")
    settings = {"LD_PRELOAD": library, "ASAN_OPTIONS": "detect_leaks=0", SANITIZING: "1"}
    return subprocess.run(
        [sys.executable, "-m", "pytest", "-qs", "-p", "no:cacheprovider", path, "-k", selection],
        env=os.environ | settings | {"FSTCORE_TEST_MUTATION": mutation},
        capture_output=True,
        text=True,
        timeout=400,
    )


def test_under_address_and_undefined_behaviour_sanitizers():
    done = sanitized("(OneSmallMultiprocessor and not long and not behind) or crowded")
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("name", ["no bound on arcs", "no bound on tasks", "no bound on links"])
def test_a_missing_bounds_check_is_caught(name):
    done = sanitized("crowded", name)
    assert done.returncode != 0
    assert "heap-buffer-overflow" in done.stderr and "kernels.cu" in done.stderr


@pytest.mark.parametrize("count", [1, 31, 32, 33, 100])
def test_lanes_with_inputs_of_unequal_lengths(gpu, count):
    device, rng = gpu(), np.random.default_rng(count)
    for epsilons, channel in (0, None), (6, None), (3, random_table(rng)):
        fst, inputs = random_machine(rng, 9, 60, epsilons, lowest=0), random_strings(rng, count, 9)
        decoder = Decoder(fst, "cuda", channel, lanes=True)
        Conformance().agrees_with_serial(decoder, Decoder(fst, "serial", channel), inputs)
    assert "pull_bounds" in device.kernels and not {"relax_arcs", "add_arcs"} & device.kernels


@pytest.mark.parametrize("composed", [False, True])
def test_lanes_give_the_paths_of_cpu_on_europarl(gpu, composed):
    device, (*forms, lines) = gpu(), europarl()
    decoder = Decoder(forms[composed], "cuda", lanes=True, share=True)
    assert decoder.viterbi(lines) == Decoder(forms[composed], "cpu").viterbi(lines)
    assert "relax_arcs" not in device.kernels


def test_a_state_that_underflows_is_lost_without_the_upper_bound(gpu):
    fst = from_rows(
        [(0, 1, 1, 1, 0), (0, 2, 1, 2, 100), (1, 1, 1, 0, 0), (2, 2, 1, 0, 100), (2, 2, 2, 0, 0)], {2: 0}
    )
    gpu()
    assert Decoder(fst, "cuda", lanes=True).forward([[1] * 9 + [2]]) == pytest.approx([900])
    gpu(edit=mutated("no upper bound"))
    assert Decoder(fst, "cuda", lanes=True).forward([[1] * 9 + [2]]) == [np.inf]


@pytest.mark.parametrize("lanes", [False, True])
def test_a_near_tie_does_not_depend_on_the_batch(gpu, lanes):
    gpu()
    rows = [(0, 1, 1, 0, 0), (0, 2, 1, 0, 10000), (0, 3, 1, 0, 10000), (2, 4, 2, 1, 1e-7), (3, 4, 2, 2, 0)]
    decoder = Decoder(from_rows([*rows, *[(0, 4, 3, 0, 1)] * 70_000], {4: 0}), "cuda", lanes=lanes)
    assert decoder.viterbi([[1, 2]])[0].cost == decoder.viterbi([[1, 2], [3]])[0].cost == 10000


@pytest.mark.parametrize(("method", "each_step"), [("viterbi", 4), ("forward", 4), ("expected_counts", 10)])
def test_launches_follow_the_longest_input_and_copies_follow_nothing(gpu, method, each_step):
    device, rng = gpu(), np.random.default_rng(0)
    run = getattr(Decoder(random_machine(rng, epsilons=3), "cuda", lanes=False), method)
    run([[1]])
    events = []
    for inputs in [[1]], [*random_strings(rng, 99, 30), [1] * 30]:
        device.log.clear()
        run(inputs)
        events.append(device.events())
        kinds = "".join(kind[0] for kind, _ in device.log)
        assert "d" not in kinds[: kinds.count("l") - 1], "a copy to the host came between the steps"
    assert 30 <= events[1]["launch"] <= each_step * 31 + 3 < sum(map(len, inputs)) / 4
    assert (events[0]["upload"], events[0]["download"]) == (events[1]["upload"], events[1]["download"])


def test_batches_are_cut_to_the_free_memory(gpu):
    rng = np.random.default_rng(0)
    fst, inputs = random_machine(rng, states=40, arcs=300), random_strings(rng, 150, 12)
    gpu(PROFILES["P100"]._replace(memory=150_000))
    decoder = Decoder(fst, "cuda")
    Conformance().agrees_with_serial(decoder, Decoder(fst, "serial"), inputs)
    with pytest.raises(BackendError, match="out of memory"):
        decoder.viterbi([[1] * 2000])
    gpu(PROFILES["P100"]._replace(memory=5_000))
    with pytest.raises(BackendError, match="does not fit"):
        Decoder(fst, "cuda")


def test_ranks_take_the_devices_in_turn(gpu):
    device = gpu(count=2)
    assert [CudaBackend.options_for_rank(rank)["device"] for rank in range(3)] == [0, 1, 0]
    fst = from_rows([(0, 0, 1, 1, 1)], {0: 0})
    Decoder(fst, "cuda", device=1).viterbi([[1]])
    assert {number for _, number in device.log} == {1}
    with pytest.raises(BackendError, match="not one of the 2"):
        Decoder(fst, "cuda", device=2)


def test_status_and_auto(gpu):
    gpu(PROFILES["K40"])
    assert CudaBackend.status() == (True, "Tesla K40, compute capability 3.5, 15 x 192 cores, 12 GiB")
    assert Decoder(from_rows([], {0: 0})).backend_name == "cpu"
    gpu(count=0)
    assert "no CUDA device" in CudaBackend.status().detail


def test_profiles_size_launches():
    assert [profile.launch(1000) for profile in PROFILES.values()] == [(6, 192), (8, 128), (16, 64)]
    assert all(
        each.fits(39420, 150_971_615) and not each.fits(39420, 2 * 10**9) for each in PROFILES.values()
    )


def test_the_stand_in_is_strict(gpu):
    cupy = gpu().modules["cupy"]
    code = (
        '#define KERNEL extern "C" __global__ void\nKERNEL scale(float *values, float by) { *values *= by; }'
    )
    scale = cupy.RawModule(code=code, options=()).get_function("scale")
    values, by = cupy.full(4, 1e-30, np.float32), np.float32(1e-10)
    host, doubles = np.ones(1, np.float32), cupy.zeros(4)
    for wrong in (values,), (values, 1e-10), (host, by), (values[::2], by), (doubles, by):
        with pytest.raises(TypeError):
            scale((1,), (1,), wrong)
    for convert in np.asarray, bool, lambda array: array / host:
        with pytest.raises(TypeError):
            convert(values)
    scale((1,), (1,), (values, by))
    assert (
        cupy.asnumpy(values)[0] == 0 == cupy.asnumpy(values / np.float32(1e10))[1] != np.float32(1e-30) * by
    )
