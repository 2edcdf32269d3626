"""`ties="openfst"` against pynini itself."""

import gzip
import pickle
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import fstcore
from fstcore import CycleError, Decoder, Emissions, FstError, OptionError
from fstcore.testing.machines import from_rows
from tests import needs

BACKENDS = ["cpu", "serial"]
TWO_WAYS = "0 1 1 7\n0 2 1 5\n1\n2\n"  # pynini writes 5 for it


@pytest.fixture
def pynini():
    return needs.module("pynini")


def pynini_path(pynini, machine, labels):
    """Return the output labels and the cost of pynini's path, or None."""
    lattice = pynini.accep("".join(f"[{label}]" for label in labels)) @ machine
    if not lattice.num_states():
        return None
    paths = pynini.shortestpath(lattice).paths()
    return list(filter(None, paths.olabels())), pytest.approx(float(paths.weight()), rel=1e-5, abs=1e-5)


def agree(pynini, machine, fst, inputs, backend="cpu"):
    found = Decoder(fst, backend, ties="openfst").viterbi(inputs)
    expected = [pynini_path(pynini, machine, labels) for labels in inputs]
    assert [None if path.output is None else (path.olabels, path.cost) for path in found] == expected
    return found


def random_rows(rng, weights, shape):
    """Return arcs and final weights with many ties. No epsilon cycle is negative."""
    states, rows = int(rng.integers(2, 9)), []
    heights = rng.integers(2, size=states) * (weights == "negative")
    choices = {"none": [0], "few": [0] * 12 + [1], "tenths": [0, 0.1, 0.2, 0.3]}.get(weights, [0, 1])
    for _ in range(int(rng.integers(states, rng.choice([4, 25]) * states))):
        (source, target), label = rng.integers(states, size=2).tolist(), int(rng.integers(3))
        if shape == "acyclic" or (label == 0 and shape == "no epsilon cycles"):
            source, target = sorted([source, target])
            target += source == target
        if target < states:
            cost = float(rng.choice(choices) + heights[source] - heights[target])
            rows.append((source, target, label, int(rng.integers(rng.choice([2, 9]))), cost))
    finals = {state: float(rng.choice([*choices, 1])) for state in rng.integers(states, size=3).tolist()}
    return states, rows, finals


def as_pynini(pynini, states, rows, finals):
    machine = pynini.Fst()
    machine.add_states(states)
    machine.set_start(0)
    for source, target, ilabel, olabel, cost in rows:
        machine.add_arc(source, pynini.Arc(ilabel, olabel, cost, target))
    for state, cost in finals.items():
        machine.set_final(state, cost)
    return machine


def random_inputs(rng):
    return [rng.integers(1, 3, size).tolist() for size in (0, 1, 2, 2, 3, 4, 6)]


@pytest.mark.parametrize("shape", ["acyclic", "no epsilon cycles", "epsilon cycles"])
@pytest.mark.parametrize("weights", ["none", "few", "whole", "tenths", "negative"])
def test_random_machines(pynini, weights, shape):
    differ = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        states, rows, finals = random_rows(rng, weights, shape)
        rows = sorted(rows, key=lambda row: row[2]) if seed % 2 else rows
        machine, inputs = as_pynini(pynini, states, rows, finals), random_inputs(rng)
        if seed % 3 == 0:
            machine.set_properties(pynini.FstProperties(0), pynini.ACYCLIC | pynini.TOP_SORTED)
        fst = fstcore.read(machine)
        found, by_serial = (agree(pynini, machine, fst, inputs, backend) for backend in BACKENDS)
        assert found == by_serial
        differ += found != Decoder(fst).viterbi(inputs)
    assert differ >= 3


@pytest.mark.parametrize("weights", ["none", "whole"])
def test_text_is_read_as_fstcompile_reads_it(pynini, weights, file):
    pywrapfst = needs.module("pywrapfst")
    for seed in range(60):
        rng = np.random.default_rng(seed)
        _, rows, finals = random_rows(rng, weights, "acyclic" if seed % 3 else "no epsilon cycles")
        rows = sorted(rows, key=lambda row: (row[1], row[0])) if seed % 2 else rows
        text = "".join(" ".join(map(str, row)) + "\n" for row in [(0, 1, 1, 1, 0), *rows, *finals.items()])
        compiler = pywrapfst.Compiler()
        compiler.write(text)
        machine = pynini.Fst.from_pywrapfst(compiler.compile())
        fst = fstcore.read(file(text))
        assert fst.file_order.known_acyclic == bool(machine.properties(pynini.ACYCLIC, False))
        agree(pynini, machine, fst, random_inputs(rng))


@pytest.mark.parametrize("name", ["m.fstc", "m.fst", "m.txt"])
def test_a_written_file_keeps_the_order(pynini, name, tmp_path):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        shape = "acyclic" if seed % 2 and name != "m.txt" else "no epsilon cycles"
        states, rows, finals = random_rows(rng, "none", shape)
        rows += [(0, 0, 1, 1, 0)] if shape != "acyclic" else []
        machine, inputs = as_pynini(pynini, states, rows, finals), random_inputs(rng)
        fstcore.write(machine, tmp_path / name)
        agree(pynini, machine, fstcore.read(tmp_path / name), inputs)
        if name == "m.fst":
            agree(pynini, pynini.Fst.read(str(tmp_path / name)), fstcore.read(machine), inputs)


def test_inverting_relabelling_and_pickling_keep_the_order(pynini):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        machine, inputs = as_pynini(pynini, *random_rows(rng, "whole", "acyclic")), random_inputs(rng)
        agree(pynini, pynini.invert(machine), fstcore.invert(machine), inputs)
        relabelled = machine.copy().relabel_pairs([(2, 0)], [])
        fst = fstcore.read(machine)
        agree(
            pynini, relabelled, fst.with_labels(np.where(fst.ilabel == 2, 0, fst.ilabel), fst.olabel), inputs
        )
        agree(pynini, machine, pickle.loads(pickle.dumps(fst)), inputs)


@pytest.mark.parametrize("arcs", [256, 257, 70_000])
def test_a_state_with_many_arcs(pynini, arcs, tmp_path):
    targets = (np.random.default_rng(0).permutation(arcs) + 1).tolist()
    rows = [(0, target, 1, target, 0) for target in targets] + [(1, 2, 2, 1, 0), (1, 2, 2, 2, 0)]
    machine = as_pynini(pynini, arcs + 1, rows, dict.fromkeys(targets, 0))
    fstcore.write(machine, tmp_path / "m.fstc")
    agree(pynini, machine, fstcore.read(tmp_path / "m.fstc"), [[1], [1, 2]])


def pynini_text(pynini, machine, line):
    lattice = pynini.escape(line) @ machine
    return pynini.shortestpath(lattice).string() if lattice.num_states() else None


@pytest.mark.parametrize(
    "name",
    [
        "nemo-it-tn/tokenize_and_classify.far",
        "wetext-zh-tn/zh_tn_tagger.fst",
        "wetext-zh-tn/zh_tn_verbalizer.fst",
        "sparrowhawk-cardinal/CARDINAL_NUMBER_NAME",
    ],
)
def test_real_grammars(pynini, name):
    path = needs.data(f"transducers/{name}")
    inputs = "inputs-verbalizer.txt" if "verbalizer" in name else "inputs.txt"
    lines = (path.parent / inputs).read_text("utf-8").splitlines()
    machine = pynini.Far(str(path)).get_fst() if name.endswith(".far") else pynini.Fst.read(str(path))
    found = Decoder(fstcore.read(path), tokens="bytes", ties="openfst").viterbi(lines)
    assert [each.output for each in found] == [pynini_text(pynini, machine, line) for line in lines]


@pytest.mark.parametrize("name", ["kaldi-hcl-const/hcl.fst.in", "openfst-layouts/const2.fst"])
def test_real_machines_of_numbers(pynini, name):
    path = needs.data(f"transducers/{name}")
    inputs = [list(map(int, line.split())) for line in (path.parent / "inputs.txt").read_text().splitlines()]
    agree(pynini, pynini.Fst.read(str(path)), fstcore.read(path), inputs[:12])


def test_english_grammars(pynini):
    wetext = needs.module("wetext")
    with gzip.open(needs.data("europarl/unseen.en.gz"), "rt", encoding="utf-8") as text:
        lines = ["the year 2000", *(line.strip() for line in text if re.search(r"\d", line))][:100]
    for name in "tagger", "verbalizer":
        path = Path(wetext.__file__).parent / f"fsts/en/tn/{name}.fst"
        machine, fst = pynini.Fst.read(str(path)), fstcore.read(path)
        expected = [pynini_text(pynini, machine, line) for line in lines]
        for threads in 1, 2:
            found = Decoder(fst, tokens="bytes", ties="openfst", threads=threads).viterbi(lines * 3)
            assert [each.output for each in found] == expected * 3
        assert [each.output for each in Decoder(fst, tokens="bytes").viterbi(lines)] != expected
        if name == "tagger":
            lines = [wetext.utils.reorder(tagged.strip(), "en", "tn") for tagged in expected]


def test_an_input_that_outgrows_the_buffers(file):
    decoder = Decoder(fstcore.read(file("0 1 1 7\n0 2 1 5\n1 0 0 0\n2 0 0 0\n0\n")), ties="openfst")
    short, long, last = decoder.viterbi([[1], [1] * 300_000, [1, 1]])
    assert len(set(short.olabels + long.olabels + last.olabels)) == 1 and len(long.olabels) == 300_000


@pytest.mark.parametrize("backend", BACKENDS)
def test_inputs_without_an_answer(backend, file):
    fst = fstcore.read(file("0 1 1 1\n1 2 1 1\n0 3 2 2\n3 3 0 0 -1\n2\n3\n"))
    inputs = [[1], [1, 1, 1], [9], [], [1, 1]]
    assert Decoder(fst, backend, ties="openfst").viterbi(inputs) == Decoder(fst, backend).viterbi(inputs)
    (partial,) = Decoder(fst, backend, ties="openfst", allow_partial=True).viterbi([[1]])
    assert (partial.output, partial.partial) == ("1", True)
    with pytest.raises(CycleError) as raised:
        Decoder(fst, backend, ties="openfst").viterbi([[1, 1], [2]])
    assert [path.cost for path in raised.value.results] == [0, -np.inf]
    assert Decoder(fstcore.Fst.empty(), backend, ties="openfst").viterbi([[]])[0].output is None


def test_a_cycle_that_gains_only_by_rounding_ends(file):
    fst = fstcore.read(file("0 1 1 1 0.3\n1 2 0 2 1000\n2 1 0 3 -1000\n1\n"))
    assert Decoder(fst, ties="openfst").viterbi([[1]])[0].olabels == [1]


def test_where_it_does_not_hold_it_is_refused(file):
    fst = fstcore.read(file(TWO_WAYS))
    table = from_rows([(0, 0, 1, 1, 0), (0, 0, 5, 5, 0)], {0: 0})
    older = fstcore.read(needs.ROOT / "tests/formats/version3.fstc")
    for lost in table, fstcore.compose(fst, table), fstcore.compose(table, fst), older:
        with pytest.raises(OptionError, match="order of the arcs"):
            Decoder(lost, ties="openfst")
    for keywords in {"then": [table]}, {"channel": table}, {"boost": {"5": 1}}, {"beam": 3}:
        with pytest.raises(OptionError, match="OpenFst's ties"):
            Decoder(fst, ties="openfst", **keywords)
    with pytest.raises(OptionError, match="failure arcs"):
        Decoder(replace(fstcore.read(file("0 1 1 1\n1\n")), failure=1), ties="openfst")
    with pytest.raises(FstError, match="neither"):
        Decoder(fst, ties="pynini")
    decoder = Decoder(fst, ties="openfst")
    for call in (
        lambda: decoder.nbest([[1]], 2),
        lambda: decoder.outputs([[1]]),
        lambda: decoder.viterbi([Emissions([[0.0]])]),
        lambda: decoder.viterbi([fst]),
        decoder.stream,
    ):
        with pytest.raises(OptionError, match="OpenFst's ties"):
            call()
    assert decoder.forward([[1]]) == pytest.approx([-np.log(2)])
    assert decoder.lattice([[1]])[0].num_arcs == 2
    assert decoder.plan([[1]]).search == "depth-first composition"


def test_the_flag(cli, file):
    file(TWO_WAYS)
    assert cli("decode", "model.txt", given="1\n").out == "7\n"
    assert cli("convert", "model.txt", "model.fstc").code == 0
    assert cli("decode", "model.fstc", "--ties", "openfst", given="1\n").out == "5\n"
    assert cli("score", "model.fstc", "--ties", "openfst", given="1\n").out == "-0.693147\n"
    assert cli("decode", "model.txt", "--ties", "openfst", "--nbest", 2, given="1\n").is_refusal("--ties")
