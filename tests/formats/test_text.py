"""AT&T text, symbol tables and inputs, as tools write them and as people save them."""

import gzip
import math
import unicodedata

import numpy as np
import pytest

import fstcore
from fstcore import Decoder, FormatError
from fstcore.testing.machines import random_machine
from tests.oracles import same_machine

MODEL = "1 0 café thé 0.5\n0 0 b c\n0 0.25\n"
SYMBOLS = "<eps> 0\ncafé 1\nthé 2\nb 3\nc 4\n"
LINES = "café b\n\ncafé\n"
SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-be"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "runs of spaces": lambda text: text.replace(" ", "   ").replace("\n", " \n").encode(),
    "no last newline": lambda text: text[:-1].encode(),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("which", range(3), ids=["model", "symbols", "input"])
@pytest.mark.parametrize("how", SAVED)
def test_files_as_people_save_them(cli, file, how, which):
    model, symbols, lines = (
        file(SAVED[how](text) if at == which else text, f"file{at}")
        for at, text in enumerate((MODEL, SYMBOLS, LINES))
    )
    done = cli("decode", model, lines, "--isymbols", symbols, "--osymbols", symbols, "--backend", "serial")
    assert unicodedata.normalize("NFC", done.out) == "thé c\n\nthé\n"


def test_a_legacy_encoding_is_named_or_given(cli, file):
    model, lines = file(MODEL.encode("cp1252")), file(LINES.encode("cp1252"), "in")
    assert cli("decode", model, lines).is_refusal("model.txt, line 1", "--encoding")
    assert cli("decode", model, lines, "--encoding", "cp1252").out == "thé c\n\nthé\n"
    assert cli("decode", file(MODEL), lines).is_refusal("in, line 1", "--encoding")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 1 a b 1\n\n1 2 a b 1,5\n", "line 3.*decimal point"),
        ("My grammar\n0 1 a b\n", "line 1.*title"),
        ("0 1 a b nan\n", "line 1.*not a weight"),
        ("0 1 a b -inf\n", "line 1.*not a weight"),
        ("0 1 a b 1\n0 1 a b 1 2\n", "line 2.*more than 5"),
        ("0 1 a b 1\n0 1 a b 1\n1 2 c\n", "line 3.*3 columns"),
        ("0 -1 a b\n", "line 1.*not a state"),
        ("0 1 4294967296 1\n", "line 1.*outside"),
        ("0\t1\t@E.CASE.NOM@\t@E.CASE.NOM@\n1\n", "line 1.*@E.CASE.NOM@"),
        ("\\data\\\nngram 1=2\n", "line 2.*cut off"),
    ],
)
def test_a_bad_line_is_named(file, text, message):
    with pytest.raises(FormatError, match=message):
        fstcore.read(file(text))


@pytest.mark.parametrize(
    ("text", "line", "output", "cost"),
    [
        ("5 3 1 2 1\n3 0.5\n", "1", "2", 1.5),
        ("3 1\n0 3 1 1 1\n3 0 2 4 1\n", "2 1", "4 1", 3),
        ("0 1 7\n1 2 8 0.25\n2\n", "7 8", "7 8", 0.25),
        ("0 1 1 1\n1 9\n1 2\n", "1", "1", 2),
        ("0 1 1 1 Infinity\n1\n", "1", None, math.inf),
        ("0 1999999999 5 2147483647 1e-1\n1999999999\n", "5", "2147483647", 0.1),
        ("0 1 0 3 1\n1 2 1 0 -4\n2\n", "1", "3", -3),
        ("0\t1\ta\tx\n1\n--\n0\t1\tb\ty\t2\n1\n", "b", "y", 2),
    ],
)
def test_what_the_lines_mean(file, text, line, output, cost):
    (path,) = Decoder(fstcore.read(file(text)), "serial").viterbi([line])
    assert (path.output, path.cost) == (output, pytest.approx(cost))


@pytest.mark.parametrize("name", ["m.txt", "m.txt.gz", "m.fst", "m.fstc"])
def test_round_trips_are_exact(tmp_path, name):
    for seed in range(10):
        fst = random_machine(np.random.default_rng(seed), epsilons=3, cycles=True)
        fstcore.write(fst, tmp_path / name)
        assert same_machine(fstcore.read(tmp_path / name), fst)


def test_a_large_file_takes_the_compiled_scan(tmp_path):
    fst = random_machine(np.random.default_rng(0), states=900, arcs=20_000)
    fstcore.write(fst, tmp_path / "m.txt")
    assert same_machine(fstcore.read(tmp_path / "m.txt"), fst)


def test_carmel_round_trip(file, tmp_path):
    fst = fstcore.read(file('F\n(S (A "a b" "\\"" 0.5) (F *e* x e^-3))\n(A (F "c" *e* -1log))\n'))
    fstcore.write(fst, tmp_path / "m.carmel")
    for each in fst, fstcore.read(tmp_path / "m.carmel"):
        paths = Decoder(each, "serial").viterbi([["a b", "c"], []])
        assert [(p.output, p.cost) for p in paths] == [
            ('"', pytest.approx(math.log(20))),
            ("x", pytest.approx(3)),
        ]


def test_an_empty_model_is_pointed_out(cli, file):
    assert "model.txt: the machine is empty" in cli("decode", file(""), given="a\n").err
