"""The public transducers and the small hard cases, through the command line."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

import fstcore
from fstcore import Decoder, Fst
from fstcore.cli.options import open_model
from fstcore.inputs.tokens import Tokenizer
from tests import needs
from tests.backends.real_data import small_cases


def manifest():
    return json.loads(needs.data("transducers/manifest.json").read_text())


def is_a_tie(entry, line, output, cost):
    """Tell whether the model writes this output for the line at the best cost."""
    flags = dict.fromkeys(
        ("isymbols", "osymbols", "acceptor", "key", "channel", "tokens", "unknown", "encoding")
    )
    flags |= {name[2:]: value for name, value in zip(entry["flags"][::2], entry["flags"][1::2], strict=True)}
    fst = open_model(entry["model"], flags | {"weights": "cost"})
    labels = Tokenizer(fst.osymbols, fst.text.tokens).encode(output)
    places = np.arange(len(labels))
    wanted = Fst.from_arcs(places, places + 1, labels, labels, 0.0 * places, 0, {len(labels): 0})
    only = replace(fstcore.compose(fst, wanted), text=fst.text)
    return Decoder(only).viterbi([line])[0].cost == pytest.approx(cost, rel=1e-5, abs=1e-4)


def test_every_listed_model(cli, monkeypatch):
    for entry in manifest():
        monkeypatch.chdir(needs.data(f"transducers/{entry['folder']}"))
        with open(entry["expected"], encoding="utf-8", newline="\n") as file:
            rows = [line.rstrip("\n").split("\t") for line in file]
        best, totals = (
            cli(name, entry["model"], entry["inputs"], *entry["flags"], "--json").json
            for name in ("decode", "score")
        )
        for (line, output, cost, total), path, summed in zip(rows, best, totals, strict=True):
            assert path["cost"] == pytest.approx(float(cost), rel=1e-5, abs=1e-4), (entry, line)
            assert path["output"] == output or is_a_tie(entry, line, output, path["cost"]), (entry, line)
            if total != "cyclic":
                assert summed["cost"] == pytest.approx(float(total), rel=1e-5, abs=1e-3), (entry, line)


def test_every_other_file_loads_or_is_refused_in_one_line(cli):
    listed, refused = {(entry["folder"], entry["model"]) for entry in manifest()}, {}
    for path in sorted(needs.data("transducers").glob("*/*")):
        if (path.parent.name, path.name) not in listed and (done := cli("info", path)).code:
            assert done.is_refusal(path.name)
            refused[path.name] = done.err
    assert not {
        "const1.fst",
        "const1a.fst",
        "vector2.fst",
        "cycle.fst",
        "basic.fst.txt",
        "testfile.att",
        "unification_flags.txt",
        "identity-star.txt",
    } & set(refused)
    for name, cause in (
        ("graphone_model.fst", "ngram"),
        ("compact2.fst", "compact"),
    ):
        assert cause in refused[name]


@pytest.mark.parametrize("backend", ["serial", "cpu"])
def test_small_cases(cli, file, backend):
    for case in small_cases():
        line = " ".join([case["input"]] * case.get("repeat", 1)) + "\n"
        flags = (file(case["model"]), *case["flags"], "--json", "--backend", backend)
        for command, name in ("decode", "best"), ("score", "total"):
            done = cli(command, *flags, given=line)
            if case[name] == "error":
                assert done.code == 2 or (done.code, done.json[0]["cost"], "error" in done.json[0]) == (
                    1,
                    None,
                    True,
                )
                assert any(word in done.err for word in ("cycle", "not a weight")), case["name"]
            else:
                expected = None if case[name] is None else pytest.approx(case[name], rel=1e-6, abs=2e-6)
                assert (done.code, done.json[0]["cost"]) == (0, expected), case["name"]
                assert name == "total" or done.json[0]["output"] == case.get("output", done.json[0]["output"])
        if "nbest" in case:
            (answer,) = cli("decode", *flags, "--nbest", case["n"], given=line).json
            assert [path["cost"] for path in answer["paths"]] == pytest.approx(case["nbest"], abs=2e-6)


def test_a_line_of_2000_words():
    folder = needs.data("transducers/nemo-it-tn")
    decoder = Decoder(fstcore.read(folder / "tokenize_and_classify.far"), tokens="bytes")
    (path,) = decoder.viterbi([" ".join(["ho 25 gatti e"] * 500)])
    assert math.isfinite(path.cost) and path.output.count("venticinque") == 500
