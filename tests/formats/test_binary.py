"""OpenFst's files and the native one: what OpenFst makes of ours, and what damage does."""

import contextlib
import math
import os
import struct
from pathlib import Path

import numpy as np
import pytest

import fstcore
from fstcore import Decoder, FormatError, FstError
from fstcore.formats import native
from fstcore.indexes.sweep_order import arcs_by_source
from fstcore.testing.machines import from_rows, random_machine, random_strings
from tests import needs
from tests.conftest import FIGURE_1
from tests.oracles import openfst_cost, same_machine, to_openfst

FST = random_machine(np.random.default_rng(0), epsilons=3)


@pytest.mark.parametrize("kind", ["vector", "const"])
@pytest.mark.parametrize("arc_type", ["standard", "log", "log64"])
def test_we_read_what_openfst_writes(tmp_path, kind, arc_type):
    other = needs.module("pywrapfst").convert(to_openfst(FST, arc_type), kind)
    other.write(str(tmp_path / "m"))
    assert same_machine(fstcore.read(tmp_path / "m"), FST) and same_machine(fstcore.read(other), FST)


def test_openfst_reads_what_we_write(file, tmp_path):
    pynini, rng = needs.module("pynini"), np.random.default_rng(1)
    for _ in range(10):
        fst, inputs = random_machine(rng, epsilons=4, cycles=True, lowest=0), random_strings(rng, 5, 4)
        fstcore.write(fst, tmp_path / "m.fst")
        other = pynini.Fst.read(str(tmp_path / "m.fst"))
        assert other.verify()
        costs = [path.cost for path in Decoder(fst).viterbi(inputs)]
        assert costs == pytest.approx([openfst_cost(other, each) for each in inputs], abs=1e-5)
    fstcore.write(fstcore.read(file(FIGURE_1)), tmp_path / "m.fst")
    assert pynini.Fst.read(str(tmp_path / "m.fst")).output_symbols().member("cat")


def test_a_pynini_grammar_decodes_as_it_is():
    pynini = needs.module("pynini")
    grammar = pynini.string_map([("1", "one"), ("é", "e")]).closure()
    assert Decoder(grammar, tokens="bytes").viterbi(["1é1"])[0].output == "oneeone"


def far(path, kind):
    pywrapfst = needs.module("pywrapfst")
    writer = pywrapfst.FarWriter.create(str(path), far_type=kind)
    writer["first"], writer["second"] = to_openfst(FST).invert(), to_openfst(FST)
    del writer


@pytest.mark.parametrize("kind", ["sttable", "stlist"])
def test_archives(tmp_path, kind):
    far(tmp_path / "m.far", kind)
    assert same_machine(fstcore.read(tmp_path / "m.far", key="second"), FST)
    for key in None, "third":
        with pytest.raises(FormatError, match=r"first.*second"):
            fstcore.read(tmp_path / "m.far", key=key)


@pytest.mark.parametrize("kind", ["native", "vector", "const", "sttable", "stlist"])
def test_damage_gives_an_error_or_a_machine_that_is_safe_to_decode(file, tmp_path, kind):
    path, key, fst = tmp_path / "m", "second" if kind.startswith("st") else None, fstcore.read(file(FIGURE_1))
    if key:
        far(path, kind)
    elif kind == "const":
        needs.module("pywrapfst").convert(to_openfst(FST), kind).write(str(path))
    else:
        fstcore.write(fst, path, "openfst" if kind == "vector" else kind)
    data, rng = path.read_bytes(), np.random.default_rng(0)
    for size in range(8, len(data) - 4 * (kind == "stlist"), 7):
        with pytest.raises(FormatError, match="damaged"):
            try:
                fstcore.read(file(data[:size], "damaged"), key=key)
            finally:
                os.unlink(tmp_path / "damaged")
    for at in rng.integers(len(data) - 4, size=300).tolist():
        word = rng.choice([b"\xff\xff\xff\x7f", b"\xff\xff\xff\xff", b"\0\0\0\0", rng.bytes(4)], 1).tobytes()[
            :4
        ]
        with contextlib.suppress(FstError):
            found = fstcore.read(file(data[:at] + word + data[at + 4 :], f"at{at}"), key=key)
            assert kind != "native" or same_machine(found, fst)
            Decoder(found).viterbi([[1, 2, 3]])


def test_a_native_file_with_sound_checksums_is_still_checked(file, tmp_path):
    fst = fstcore.read(file(FIGURE_1))
    object.__setattr__(fst, "source", fst.source + 2)
    fstcore.write(fst, tmp_path / "m")
    with pytest.raises(FormatError, match=r"source\[5\] is 6"):
        fstcore.read(tmp_path / "m")


def test_a_later_version_is_named(file):
    with pytest.raises(FormatError, match="upgrade"):
        fstcore.read(file(native.MAGIC + struct.pack("<IIQ", native.VERSION + 1, 0, 0)))


def test_version_1_opens_in_every_release():
    """The file is a checkpoint, so it holds every part of the format. Never write it again."""
    path = Path(__file__).parent / "version1.fstc"
    (best,) = Decoder(fstcore.read(path), "serial").viterbi(["Le chat Zoé"])
    assert (best.output, best.cost) == ("the cat zoé", pytest.approx(-math.log(1 / 3**3 * (2 / 3) ** 2 / 3)))
    assert native.read_native(path.read_bytes(), path)[1]["training"]["log_likelihoods"] == [-7.25]


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    (tmp_path / "m").write_text("old")
    monkeypatch.setattr(os, "fsync", lambda _: (_ for _ in ()).throw(KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        fstcore.write(FST, tmp_path / "m")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("m", "old")]


def test_version_2_opens_in_every_release():
    """The file has what version 2 added. Never write it again."""
    fst = fstcore.read(Path(__file__).parent / "version2.fstc")
    assert (fst.speech.beam, fst.speech.min_active, fst.failure, fst.flag_rules) == (16, 20, 9, "foma")
    assert len(fst.indexes["columns"].target) == 2
    assert Decoder(fst, "serial").viterbi([[3, 5]])[0].cost == 10


def test_version_3_opens_in_every_release():
    """The file has a sweep order, which version 3 added. Never write it again."""
    fst = fstcore.read(Path(__file__).parent / "version3.fstc")
    assert fst.indexes["sweep order of arcs"].states.tolist() == [1, 2, 0]
    decoder = Decoder(fst, search="sweep", lanes=True)
    assert [path.cost for path in decoder.viterbi([[1, 2], [2, 2, 1]])] == [1.5, 5.5]


def test_version_4_opens_in_every_release():
    """The files have the factors of a speech graph and of an n-gram model. Never write them again."""
    graph, model = (fstcore.read(Path(__file__).parent / f"version4{part}.fstc") for part in ("", "-ngrams"))
    (path,) = Decoder(graph, boost={"ba": 1.0}).viterbi(["a | a b | b a"])
    assert path.output == "a ab ba" and graph.speech.max_active == 2000
    assert path.cost + 1 == pytest.approx(Decoder(model).forward([path.output])[0]) == 4.25 * np.log(10)


def test_version_5_opens_in_every_release():
    """The files have an order of arcs, a stack and a union's members. Never write them again."""
    ordered, stack, union = (
        fstcore.read(Path(__file__).parent / f"version5{part}.fstc") for part in ("", "-stack", "-union")
    )
    assert Decoder(ordered, ties="openfst").viterbi([[1]])[0].olabels == [5]
    assert Decoder(stack).viterbi(["ab"])[0].output == "X"
    assert {path.output for path in Decoder(union).outputs(["ch"])[0]} == {"X", "ab"}


def test_a_released_speech_graph_decodes_as_it_did():
    """Release a719683 wrote the file, and gave these answers."""
    decoder = Decoder(fstcore.read(Path(__file__).parent / "version2-graph.fstc"), boost={"ab": 1.0})
    (path,) = decoder.viterbi([fstcore.Emissions(9 - 9 * np.eye(4)[[0, 2, 1, 2, 2, 3]])])
    assert (path.output, path.words, path.arcs) == (
        "a ab",
        [("a", 1, 2), ("ab", 3, 6)],
        [8, 0, 28, 24, 31, 32, 35],
    )
    assert path.cost == pytest.approx(2.25 * np.log(10) - 1) and decoder.backend.pruning == ("beam",)


@pytest.mark.parametrize("composed", [False, True])
def test_the_sweep_order_is_kept_in_the_file_and_checked(tmp_path, monkeypatch, composed):
    monkeypatch.setattr(native, "_INDEXED_ARCS", 0)
    monkeypatch.setattr(native, "_ORDERED_STATES", 0)
    rng, path = np.random.default_rng(0), tmp_path / "model.fstc"
    fst, inputs = random_machine(rng, 20, 400), random_strings(rng, 40, 6)
    if composed:
        table = from_rows([(0, 0, label, 1 + label % 3, label / 8) for label in range(1, 31)], {0: 0})
        fst = fstcore.compose(table, fst)
    name, expected = (
        f"sweep order of {'columns' if composed else 'arcs'}",
        Decoder(fst, "serial").viterbi(inputs),
    )

    def reopened(**changes):
        fst.indexes[name] = order._replace(**changes)
        fstcore.write(fst, path)
        return fstcore.read(path)

    fstcore.write(fst, path)
    order = fstcore.read(path).indexes[name]
    monkeypatch.setattr("fstcore.indexes.sweep_order._find", None)  # so only the file's order can serve
    shuffled = {"states": rng.permutation(order.states), "slots": rng.permutation(order.slots)}
    columns = fst.indexes["columns"]
    starts, source = (columns.starts, columns.source) if composed else (fst.groups.starts, fst.source)
    for opened in (
        reopened(),
        reopened(**shuffled, arcs=arcs_by_source(starts, source, shuffled["states"]).astype(np.int32)),
    ):
        assert Decoder(opened, search="sweep", lanes=True).viterbi(inputs) == expected
    for field, values in order._asdict().items():
        for wrong in values + 1, values - 1, values[1:], values // 2:
            with pytest.raises(FormatError, match="sweep order does not fit"):
                reopened(**{field: wrong})
    for changes in shuffled, {"arcs": order.arcs[::-1].copy()}:
        with pytest.raises(FormatError, match="sweep order does not fit"):
            reopened(**changes)


def test_columns_are_kept_in_the_file_and_checked(tmp_path, monkeypatch):
    monkeypatch.setattr(native, "_INDEXED_ARCS", 0)
    rng, path = np.random.default_rng(0), tmp_path / "model.fstc"
    table = from_rows([(0, 0, label, 1 + label % 3, label / 8) for label in range(1, 31)], {0: 0})
    fst = fstcore.compose(table, random_machine(rng, 20, 400))
    fstcore.write(fst, path)
    opened, inputs = fstcore.read(path), random_strings(rng, 40, 6, 30)
    assert opened.indexes["columns"] is not None and not opened.with_costs(2 * fst.cost).indexes
    assert Decoder(opened, search="sweep", lanes=True).viterbi(inputs) == Decoder(fst, "serial").viterbi(
        inputs
    )
    for name in ("starts", "target", "source", "of_group"):
        fst.indexes["columns"] = opened.indexes["columns"]._replace(
            **{name: getattr(opened.indexes["columns"], name) + 20}
        )
        fstcore.write(fst, tmp_path / "bad.fstc")
        with pytest.raises(FormatError, match="columns do not fit"):
            fstcore.read(tmp_path / "bad.fstc")
