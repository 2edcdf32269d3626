"""Lists, lattices and cascades against OpenFst. The conformance suite checks them against enumeration."""

import gzip
import math

import numpy as np
import pytest

import fstcore
from fstcore import Decoder, FstError
from fstcore.testing.machines import from_rows, random_lattice, random_machine, random_strings
from tests import needs
from tests.oracles import to_openfst

KALDI = "utt\n0 1 1 1.5,2.25,3_3_4\n0 1 2 1,4,5\n1 0,0,\n\n"


def composed(given, machines, arc_type="standard"):
    pynini = needs.module("pynini")
    if isinstance(given, list):
        result = pynini.accep("".join(f"[{n}]" for n in given), arc_type=arc_type)
    else:
        result = to_openfst(given, arc_type)
    for fst in machines:
        result = pynini.compose(result, to_openfst(fst, arc_type))
    return result


def distance(machine):
    costs = needs.module("pynini").shortestdistance(machine, delta=1e-9, reverse=True)
    return float(costs[machine.start()]) if len(costs) else math.inf


def listed(machine, n, unique):
    machine = machine.copy().project("output").rmepsilon() if unique else machine
    best = needs.module("pynini").shortestpath(machine, nshortest=n, unique=unique, delta=1e-7)
    return sorted(cost for cost in map(float, best.paths().weights()) if cost < math.inf)


def finite(fst):
    return fst.with_costs(np.minimum(fst.cost, 9))


@pytest.mark.parametrize("count", [1, 2, 3])
def test_cascades_of_strings_and_lattices(count):
    pynini, rng, with_paths = needs.module("pynini"), np.random.default_rng(count), 0
    for _ in range(10):
        machines = [finite(random_machine(rng, 3, 10, 2)) for _ in range(count)]
        decoder = Decoder(machines[0], then=machines[1:])
        for given in (*random_strings(rng, 3, 3), random_lattice(rng)):
            best, summed = composed(given, machines), composed(given, machines, "log")
            assert decoder.forward([given])[0] == pytest.approx(distance(summed), abs=1e-4)
            for unique in False, True:
                costs = [path.cost for path in decoder.nbest([given], 6, unique)[0]]
                assert costs == pytest.approx(listed(best, 6, unique), abs=1e-4)
            for path in decoder.nbest([given], 2, summed=True)[0]:
                output = pynini.accep("".join(f"[{n}]" for n in path.olabels), arc_type="log")
                assert path.cost == pytest.approx(distance(pynini.compose(summed, output)), abs=1e-4)
                with_paths += 1
    assert with_paths > 20


def test_openfst_reads_the_archive_that_is_written(cli, tmp_path):
    pynini, rng = needs.module("pynini"), np.random.default_rng(0)
    fst, inputs = finite(random_machine(rng, 4, 20, 3)), random_strings(rng, 12, 4)
    fstcore.write(fst, tmp_path / "model.fstc")
    given = "".join(" ".join(map(str, labels)) + "\n" for labels in inputs)
    assert cli("decode", "model.fstc", "--write-lattices", "out.far", given=given).code == 0
    lattices = [lattice for _, lattice in pynini.Far(str(tmp_path / "out.far"))]
    decoder = Decoder(fst)
    assert list(map(distance, lattices)) == pytest.approx([p.cost for p in decoder.viterbi(inputs)], abs=1e-4)
    totals = [distance(pynini.arcmap(lattice, map_type="to_log")) for lattice in lattices]
    assert totals == pytest.approx(decoder.forward(inputs).tolist(), abs=1e-4)


@pytest.mark.parametrize("name", ["out.far", "out.txt", "out.ark.gz"])
def test_written_lattices_are_read_back(cli, file, name):
    first, second = file("0 0 1 1 1\n0 0 1 2 2\n0\n"), file("0 0 1 7 5\n0 0 2 8 1\n0\n", "second.txt")
    cli("decode", first, "--write-lattices", name, given="1 1\n1\n")
    answers = cli("decode", second, name, "--lattices", "--json").json
    assert [(each["output"], each["cost"], int(each["name"])) for each in answers] == [
        ("8 8", 6, 1),
        ("8", 3, 2),
    ]


@pytest.mark.parametrize(("scale", "best"), [(1, ("1", 3.75)), (0.1, ("2", 1.4))])
def test_the_acoustic_scale_weighs_kaldis_second_cost(cli, file, scale, best):
    flags = file("0 0 1 1\n0 0 2 2\n0\n"), file(KALDI, "lat.txt"), "--lattices", "--acoustic-scale", scale
    (answer,) = cli("decode", *flags, "--json").json
    assert (answer["name"], answer["output"], answer["cost"]) == ("utt", best[0], pytest.approx(best[1]))


def test_distinct_means_as_printed(file):
    fst = fstcore.read(file("0 2 x ch 1\n0 1 x c 2\n1 2 <eps> h 0\n0 2 x k 3\n2\n"))
    assert [path.output for path in Decoder(fst, tokens="chars").nbest(["x"], 3, True)[0]] == ["ch", "k"]


def test_a_googol_of_paths_with_one_output():
    fst = from_rows([(0, 0, 1, 1, cost / 8) for cost in range(10)], {0: 0})
    assert len(Decoder(fst).nbest([[1] * 100], 5, distinct=True)[0]) == 1


def test_an_input_with_a_cycle_is_refused():
    loop = from_rows([(0, 0, 1, 1, 1)], {0: 0})
    with pytest.raises(FstError, match="cycle"):
        Decoder(loop).viterbi([loop])


def test_the_reason_names_the_machine():
    copy, only_two = from_rows([(0, 0, 1, 1, 0)], {0: 0}), from_rows([(0, 0, 2, 2, 0)], {0: 0})
    for machines, name in (
        ([only_two, copy, copy], 1),
        ([copy, only_two, copy], 2),
        ([copy, copy, only_two], 3),
    ):
        assert f"machine {name} of" in Decoder(machines[0], then=machines[1:]).viterbi([[1]])[0].reason


def test_a_lattice_past_the_limit_names_the_beam():
    source, target = np.indices((200, 200)).reshape(2, -1)
    fst = fstcore.Fst.from_arcs(source, target, 1 + 0 * source, target, 0.0 * source, 0, {0: 0})
    with pytest.raises(FstError, match="beam"):
        Decoder(fst).lattice([[1] * 500])


def test_no_pair_of_a_node_and_a_text_is_taken_for_another():
    rows = [(n, 301, 1, c, 0) for n in range(300) for c in range(97, 123)]
    rows += [(302, n, 0, 1000 + n, 0) for n in range(300)]
    assert len(Decoder(from_rows(rows, {301: 0}, 302), tokens="chars").outputs([[1]])[0]) == 300 * 26


@pytest.mark.parametrize(
    ("start", "program"),
    [
        (b"\xd6\xfd\xb2\x7e\x06\0\0\0vector\x10\0\0\0compactlattice44", "lattice-copy"),
        (b"\0B\xd6\xfd\xb2\x7e\x06\0\0\0vector\x08\0\0\0lattice4", "lattice-copy"),
        (b"\xd6\xfd\xb2\x7e\x06\0\0\0vector\x08\0\0\0standard", "fstcopy"),
        (b"\0BFM \x04", ".npz"),
    ],
)
def test_a_binary_kaldi_archive_is_refused_by_name(cli, file, start, program):
    data, model = b"utt-1 " + start + bytes(40), file("0 0 1 1\n0\n")
    for content in data, gzip.compress(data):
        archive = file(content, "lat.1")
        for arguments in [model, archive, "--lattices"], [model, "--lattices"], [model, archive], [archive]:
            assert cli("decode", *arguments, given=content).is_refusal("Kaldi", program, "ark,t")
