"""The limits of `outputs` and `--all`."""

import resource
import subprocess
import sys

import pytest

import fstcore
from fstcore import Decoder
from fstcore.decoding import lists
from tests import needs

TWO_CHOICES = "0 0 a x\n0 0 a y 1\n0 0 b z\n0\n"


@pytest.mark.parametrize("backend", ["cpu", "serial"])
def test_each_limit_cuts_only_what_passes_it(file, monkeypatch, caplog, backend):
    monkeypatch.setattr(lists, "MAX_ENDLESS_OUTPUTS", 63)
    monkeypatch.setattr(lists, "MAX_NBEST", 256)
    monkeypatch.setattr(lists, "MAX_LISTED", 10_000)
    decoder = Decoder(fstcore.read(file(TWO_CHOICES + "0 1 c c\n1 1 <eps> d 1\n1\n")), backend)
    whole = ["a " * count for count in (0, 5, 6, 8)]
    assert list(map(len, decoder.outputs(whole))) == [1, 32, 64, 256] and not caplog.text
    cut = ["a " * 9, "c", "a " * 8 + "b " * 42, "a " * 6 + "b " * 2494]
    found = decoder.outputs(cut)
    assert list(map(len, found)) == [256, 63, 100, 2] and caplog.text.count("more than") == 4
    for line, paths in zip(cut, found, strict=True):
        assert paths == decoder.nbest([line], len(paths), distinct=True)[0]


def test_long_lists_keep_their_places(cli, file):
    given = "a a a a a a\nb\nq\na a a a a a b\na a a a a a\n"
    done = cli("decode", file(TWO_CHOICES), "--all", "--json", given=given)
    assert [(row["line"], len(row["paths"])) for row in done.json] == [
        (1, 64),
        (2, 1),
        (3, 0),
        (4, 64),
        (5, 64),
    ]
    lines = cli("decode", "model.txt", "--all", given=given).out.splitlines()
    assert [len(line.split("\t")) // 2 for line in lines] == [64, 1, 0, 64, 64]


def test_lines_of_a_real_grammar_fit_in_memory():
    folder = needs.data("transducers/nemo-it-tn")
    line = " ".join(fstcore.read_lines(folder / "inputs.txt"))[:175].strip()
    command = ["decode", folder / "tokenize_and_classify.far", "--tokens", "bytes", "--all", "--threads", "1"]
    done = subprocess.run(
        [sys.executable, "-m", "fstcore", *command],
        input=f"{line}\n".encode() * 3,
        capture_output=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30)),
    )
    assert done.returncode == 0 and done.stderr.count(b"the best are listed") == 3, done.stderr
    assert [20_000 < each.count(b"\t") // 2 < 22_000 for each in done.stdout.splitlines()] == [True] * 3
