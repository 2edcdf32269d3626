"""The cpu backend's sweep for bounds, and the search back from them."""

import os
import platform
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from fstcore import Decoder, Emissions, Fst
from fstcore.operations.compose import flattened
from fstcore.testing.machines import LABELS, random_machine, random_strings
from fstcore_cpu import plan
from fstcore_cpu.dense.viterbi import exact, schedule, sweeper
from tests.models import SOURCE_WORDS, random_bigram
from tests.needs import ROOT

SWEEP = {"search": "sweep", "lanes": True, "share": True}


@pytest.fixture
def use_lanes(monkeypatch):
    """Give a function that allows only one width, and only one type of bound."""

    def use(width, dtype=np.uint16):
        monkeypatch.setattr(plan, "lane_widths", lambda *_: (width,) * 3)
        monkeypatch.setattr(plan, "MAX_STEPS_IN_16_BITS", 10**9 if dtype == np.uint16 else 0)

    return use


@pytest.fixture
def undecided(monkeypatch):
    """Collect the lengths of the inputs that go to plain Viterbi."""
    inputs, decode_span = [], exact.ExactViterbi.decode_span

    def collecting(self, worker, first, last, batch, pushes):
        inputs.extend(batch.lengths[first:last].tolist())
        return decode_span(self, worker, first, last, batch, pushes)

    monkeypatch.setattr(exact.ExactViterbi, "decode_span", collecting)
    return inputs


@pytest.fixture
def swept_tiles(monkeypatch):
    """Collect the layout and a copy of each swept tile."""
    tiles, traceback = [], sweeper.Sweeper.traceback

    def collecting(self, worker, quantized, batch, tile, bounds):
        tiles.append((self, quantized, batch, tile, bounds._make(map(np.copy, bounds))))
        return traceback(self, worker, quantized, batch, tile, bounds)

    monkeypatch.setattr(sweeper.Sweeper, "traceback", collecting)
    return tiles


@pytest.mark.parametrize(
    ("width", "dtype"),
    [(1, np.uint16), (16, np.uint16), (32, np.uint16), (64, np.uint16), (1, np.uint32), (16, np.uint32)],
)
def test_every_width_is_exact_and_decides_most_inputs(use_lanes, undecided, width, dtype):
    use_lanes(width, dtype)
    for seed in range(6):
        rng = np.random.default_rng(seed)
        fst = random_machine(rng, states=40, arcs=500, epsilons=20 * (seed % 2), lowest=0)
        cost = fst.cost * np.float32(10.0 ** (seed - 2))
        cost[rng.random(len(cost)) < 0.005] = 1e30
        fst, inputs = replace(fst, cost=cost), random_strings(rng, 70, 40)
        assert Decoder(fst, **SWEEP).viterbi(inputs) == Decoder(fst, "serial").viterbi(inputs)
    assert len(undecided) < 6 * 70 / 5


@pytest.mark.parametrize("width", [1, 16, 32, 64])
@pytest.mark.parametrize("form", ["factors", "composed", "back-off", "composed back-off"])
def test_a_bigram_model_gives_the_paths_lists_and_lattices_of_serial(
    monkeypatch, use_lanes, undecided, swept_tiles, form, width
):
    use_lanes(width)
    monkeypatch.setattr(schedule, "_CACHED_HISTORY_BYTES", 0)
    rng = np.random.default_rng(width)
    fst = random_bigram(rng, backoff="back-off" in form)
    fst = flattened(fst) if "composed" in form else fst
    fast, serial = Decoder(fst, **SWEEP), Decoder(fst, "serial")
    inputs = [*random_strings(rng, 90, 9, SOURCE_WORDS), [1, SOURCE_WORDS + 1, 2]]
    assert fast.viterbi(inputs) == serial.viterbi(inputs) and not undecided
    for own, quantized, *_ in swept_tiles:
        assert (own.swept.columns is not None) == ("composed" in form)
        assert width == 1 or (own.layout.num_pieces and quantized.lookup.one_to_one)

    few = [each[:4] for each in inputs[:5]]
    for found, expected in zip(fast.nbest(few, 40), serial.nbest(few, 40), strict=True):
        assert [path.cost for path in found] == pytest.approx([path.cost for path in expected])
    by_token_passing = Decoder(fst, search="frontier").lattice(few, 3.0)
    for found, expected in zip(fast.lattice(few, 3.0), by_token_passing, strict=True):
        assert sorted(found.cost) == pytest.approx(sorted(expected.cost))


@pytest.mark.parametrize("width", [1, 16, 32])
@pytest.mark.parametrize("form", ["bigram", "any labels"])
def test_bounds_are_tight_from_below_and_never_means_no_path(use_lanes, swept_tiles, form, width):
    use_lanes(width)
    rng = np.random.default_rng(0)
    if form == "bigram":
        fst, inputs = random_bigram(rng, backoff=True), random_strings(rng, 50, 6, SOURCE_WORDS)
    else:
        fst, inputs = random_machine(rng, 90, 300, epsilons=20, lowest=0), random_strings(rng, 50, 6)
    Decoder(fst, threads=1, **SWEEP).viterbi(inputs)
    serial, checked = Decoder(fst, "serial").backend, 0
    for own, quantized, batch, tile, bounds in swept_tiles:
        rows = own.layout.row_of_state
        for end, lane in zip(*np.nonzero(tile.ending >= 0), strict=True):
            steps = batch.rows_of(tile.ending[end, lane])
            base, checked = 0.0, checked + 1
            for t, column in enumerate(serial.columns(batch.sets, steps, "best")):
                position, cost = end - len(steps) + t, column.dense(fst.num_states) - t * own.swept.shift
                values = np.where(bounds.written[position, rows], bounds.values[position, rows, lane], 0xFFFF)
                assert ((values == 0xFFFF) == (cost == np.inf)).all()
                slack = (cost - base - values * quantized.unit)[cost < np.inf]
                assert (slack >= -1e-9).all() and (slack <= 5 * (t + 1) * quantized.unit).all()
                base += bounds.least[position, lane] * quantized.unit
    assert checked == len(inputs)


@pytest.mark.parametrize("epsilons", [0, 30])
@pytest.mark.parametrize("kind", ["emissions", "strings", "table"])
def test_ties_break_the_same_way_alone_and_in_a_batch(kind, epsilons):
    """Sums of these decimals tie or differ by the order in which they are added."""
    rng, decimals = np.random.default_rng(epsilons), [0.1, 0.2, 0.3, 0.7]
    fst = random_machine(rng, states=60, arcs=900, epsilons=epsilons, lowest=0, whole=True)
    inputs = random_strings(rng, 300, 12)
    if kind == "emissions":
        inputs = [Emissions(rng.choice(decimals, (10, LABELS))) for _ in range(300)]
    elif kind == "table":
        fst, inputs = (
            random_bigram(rng, backoff=epsilons > 0, whole=True),
            random_strings(rng, 100, 8, SOURCE_WORDS),
        )
    else:
        fst = fst.with_costs(rng.choice(decimals, fst.num_arcs))

    def arcs(paths):
        return [path.arcs for path in paths]

    expected = arcs(Decoder(fst, "serial").viterbi(inputs))
    assert sum(map(bool, expected)) > len(inputs) / 2
    for options in {}, SWEEP, {"search": "sweep", "lanes": False}, {"search": "frontier"}:
        for threads in 1, 2:
            decoder = Decoder(fst, threads=threads, **options)
            assert arcs(decoder.viterbi(inputs)) == expected, options
        assert arcs(decoder.viterbi([each])[0] for each in inputs) == expected, options


@pytest.mark.parametrize("backoff", [False, True])
def test_steps_that_push_keep_the_tie_rule(backoff):
    """The later source words have few translations, so few states are alive after them."""
    rng = np.random.default_rng(0)
    fst = random_bigram(rng, words=300, arcs=20_000, backoff=backoff, whole=True)
    decoder, inputs = Decoder(fst, search="sweep", lanes=False), random_strings(rng, 200, 10, SOURCE_WORDS)
    assert decoder.plan(inputs).pushes
    assert decoder.viterbi(inputs) == Decoder(fst, "serial").viterbi(inputs)


def test_differences_finer_than_the_bounds():
    rng = np.random.default_rng(0)
    fst = random_machine(rng, states=12, arcs=400, lowest=0)
    fst, inputs = replace(fst, cost=5 + fst.cost / 1e4), [*random_strings(rng, 20, 30), [1, 2] * 200]
    assert Decoder(fst, **SWEEP).viterbi(inputs) == Decoder(fst, "serial").viterbi(inputs)


def test_an_input_whose_paths_all_tie_goes_to_plain_viterbi(undecided):
    source, target = np.indices((50, 50)).reshape(2, -1)
    fst = Fst.from_arcs(
        source, target, 1 + 0 * source, 1 + target, 0 * source, 0, dict.fromkeys(range(50), 0)
    )
    inputs = [[1] * 30, [1]]
    assert Decoder(fst, **SWEEP).viterbi(inputs) == Decoder(fst, "serial").viterbi(inputs)
    assert undecided == [30]


@pytest.mark.parametrize("width", [1, 32])
@pytest.mark.parametrize("form", ["many states", "many labels into each state"])
def test_more_rows_and_slots_than_16_bits_or_one_block_hold(use_lanes, undecided, form, width):
    use_lanes(width)
    rng = np.random.default_rng(0)
    fst = (
        random_bigram(rng, words=70_000, arcs=200_000) if form == "many states" else random_bigram(rng, 1500)
    )
    if form != "many states":
        fst = fst.with_labels(rng.integers(1, 1501, fst.num_arcs), fst.olabel)
    inputs = random_strings(rng, 40, 4, SOURCE_WORDS)
    assert Decoder(fst, **SWEEP).viterbi(inputs) == Decoder(fst, search="frontier").viterbi(inputs)
    assert not undecided


def test_a_small_batch_with_long_inputs_takes_tiles_of_two_widths(monkeypatch, swept_tiles):
    monkeypatch.setattr(plan, "lane_widths", lambda *_: (1, 16, 32))
    rng = np.random.default_rng(0)
    fst = random_bigram(rng, arcs=40_000)
    inputs = [rng.integers(1, 4, length).tolist() for length in [60] * 5 + [*rng.integers(30, size=120)]]
    assert Decoder(fst, threads=2, **SWEEP).viterbi(inputs) == Decoder(fst, search="frontier").viterbi(inputs)
    (narrow, tall), (wide, short) = sorted(tile.rows.shape[::-1] for *_, tile, _ in swept_tiles)
    assert (narrow, wide) == (16, 32) and tall >= 61 > short


def test_a_history_stays_within_its_budget(monkeypatch, undecided, swept_tiles):
    budget = 1_000_000
    for module in "dense.tiles", "plan":
        monkeypatch.setattr(f"fstcore_cpu.{module}.HISTORY_BYTES", budget)
    monkeypatch.setattr("fstcore_cpu.dense.tiles._TILE_BYTES", 0)
    rng = np.random.default_rng(0)
    fst, inputs = random_bigram(rng), [[1] * 150, *random_strings(rng, 400, 6, SOURCE_WORDS)]
    assert Decoder(fst, threads=1, **SWEEP).viterbi(inputs) == Decoder(fst, search="frontier").viterbi(inputs)
    assert {tile.rows.shape[1] for *_, tile, _ in swept_tiles if len(tile.rows) > 150} == {1}
    assert not undecided and max(bounds.values.nbytes for *_, bounds in swept_tiles) < 1.2 * budget


ON_ANOTHER_PROCESSOR = """
import sys, numba, numpy as np
from fstcore import Decoder
from fstcore_cpu.dense.viterbi import quantized, sweeper
from fstcore_cpu.plan import lane_widths
from fstcore_cpu.vectors import register_bytes
from tests.models import random_bigram

def compile_only(*arguments):
    signature = tuple(map(numba.typeof, arguments))
    kernel.compile(signature)
    print(any("vpaddusw" in line and "zmm" in line for line in kernel.inspect_asm(signature).splitlines()))
    sys.exit()

print(lane_widths(2, 100, register_bytes()), lane_widths(2, 10**5, register_bytes()))
fst, inputs = random_bigram(np.random.default_rng(0)), [[1, 2, 1, k % 9 + 1] for k in range(200)]
if sys.argv[1] == "compile":  # this processor may be unable to run any kernel
    kernel, sweeper.sweep_lanes = sweeper.sweep_lanes, compile_only
    quantized._copy_entries = quantized._sort_entries = quantized._quantize_costs = lambda *_: None
paths = Decoder(fst, threads=1, search="sweep", lanes=True).viterbi(inputs)
print(paths == Decoder(fst, "serial").viterbi(inputs))
"""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it names x86 processors")
@pytest.mark.parametrize(
    ("name", "features", "action", "widths"),
    [
        ("x86-64", "", "run", "(1, 16, 32) (1, 16, 32)"),
        ("skylake-avx512", "+avx2,+avx512f,+avx512bw", "compile", "(1, 32, 64) (1, 16, 32)"),
    ],
)
def test_the_sweep_runs_without_avx_and_compiles_to_avx_512(tmp_path, name, features, action, widths):
    env = {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features, "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", ON_ANOTHER_PROCESSOR, action]
    assert subprocess.check_output(command, cwd=ROOT, env=os.environ | env, text=True) == f"{widths}\nTrue\n"
