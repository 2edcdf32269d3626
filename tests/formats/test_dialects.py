"""Text that each tool writes in its own way is read as that tool means it, or with a warning."""

import gzip
import subprocess

import pytest

import fstcore
from fstcore import Decoder, FormatError
from tests import needs


@pytest.mark.parametrize(
    ("name", "text", "flags", "line", "output", "cost", "warning"),
    [
        ("m.att", "0\t1\tr\tRoute 66\n1\n", [], "r", "Route 66", 0, "--dialect"),
        ("m.txt", "0\t1\tr\tRoute 66\n1\n", [], "r", "Route", 66, "--dialect foma"),
        ("m.txt", "0\t1\tr\tRoute 66\n1\n", ["--dialect", "foma"], "r", "Route 66", 0, ""),
        ("m.att", "0\t1\tr\tRoute 66\n1\n", ["--dialect", "hfst"], "r", "Route", 66, ""),
        ("m.txt", "0\t1\tr\tNew York\n1\t2\t \t \n2\n", [], "r ", "New York ", 0, ""),
        ("m.txt", "0\t1\ta\tb 0.5\n1\t2\ta\tb\t1\n2\n", [], "aa", "bb", 1.5, ""),
        ("m.txt", "0\t1\ta\ta\n1\t2\tb\t\n2\t3\t\tc\n3\n", [], "ab", "ac", 0, ""),
        ("m.txt", "0\t1\ta\t\t0.5\n1\t2\tb\tc\t1\n2\n", [], "ab", "c", 1.5, "--dialect"),
        ("m.txt", "0\t1\ta\t0.5\n1\t2\tb\t\n2\t\t\t\n", [], "ab", "ab", 0.5, ""),
        ("m.txt", "0\t\t1\t\ta\t\tb\t\t1\n1\n", [], "a", "b", 1, ""),
        ("m.txt", "0\t1\t1\t0\t0.500000\t\n1\t0.000000\n1\t2.000000\n", [], "1", "0", 0.5, ""),
        ("m.txt", "3\t0\tε\tμ\t\n0\n", [], "", "μ", 0, ""),
        ("m.txt", "0\t1\t0\t@0@\n1\t2\t1\t0\n2\n", [], "01", "0", 0, ""),
        ("m.att", "0\t1\ta\tε\n1\n", [], "a", "", 0, "--dialect hfst"),
        ("m.att", "0\t1\ta\tε\n1\n", ["--dialect", "hfst"], "a", "ε", 0, ""),
        ("m.txt", "0 1 a 0.5\n1\n", [], "a", "a", 0.5, "--no-acceptor"),
        ("m.txt", "0 1 97 -0.5\n1 2 -1 -1e-1\n2\n", [], "a", "a", 0.6, ""),
        ("m.txt", "0 1 97 98\n1 2 -1 -1\n2\n", [], "a", "b", 0, "--acceptor"),
        ("m.txt", "0 1 97 [ 98 99 ] -1\n1 2 -1 [ -1 ] 0\n2\n", [], "a", "bc", 1, ""),
        ("m.txt", "utt\n0 1 97 98 1,2.5\n1 0.5,0\n\n", [], "a", "b", 4, ""),
        ("m.txt", "0 1 97 1,2\n1\n", ["--dialect", "kaldi"], "a", "a", 3, ""),
        ("m.txt", "0 1 a #0 1\n1 2 #1 b 1\n2\n", ["--epsilon", "#0", "--epsilon", "#1"], "a", "b", 2, ""),
        ("m.txt", "0 1 a b\n1\n", ["--epsilon", "#0"], "a", "b", 0, "no arc has"),
        ("m.wfst", '"the end"\n("the start" "the end" a b!3)\n', [], "a", "b", 0, ""),
        ("m.wfst", 'F\n(S F (a "<eps>" 1!))\n', [], "a", '"<eps>"', 0, ""),
    ],
)
def test_a_dialect(cli, file, name, text, flags, line, output, cost, warning):
    done = cli(
        "decode",
        file(text, name),
        "--tokens",
        "chars",
        "--json",
        "--backend",
        "serial",
        *flags,
        given=line + "\n",
    )
    assert (done.json[0]["output"], done.json[0]["cost"]) == (output, pytest.approx(cost))
    assert warning in done.err if warning else not done.err


def test_an_epsilon_by_number_in_a_binary_file(file, tmp_path):
    fstcore.write(fstcore.read(file("0 1 9 9 1\n1 2 1 9 1\n2\n")), tmp_path / "G.fst")
    (path,) = Decoder(fstcore.read(tmp_path / "G.fst", epsilon=[9]), "serial").viterbi(["1"])
    assert (path.output, path.cost) == ("9", 2)


def test_hfst_and_foma_read_a_written_att(file, tmp_path):
    fst = fstcore.read(file("2 1 a <eps> 1\n2 1 c c Infinity\n1 0 <eps> x\n0 3 b 0 0.5\n3\n"))
    fstcore.write(fst, tmp_path / "m.att")

    def run(*command):
        return subprocess.run(
            command, input="ab\ncb\n", cwd=tmp_path, capture_output=True, text=True, check=True
        ).stdout

    run(needs.program("hfst-txt2fst"), "m.att", "-o", "m.hfst")
    assert run("hfst-lookup", "-q", "m.hfst").split()[:5] == ["ab", "x0", "1.500000", "cb", "cb+?"]
    run(needs.program("foma"), "-e", "read att m.att", "-e", "save stack m.foma", "-s")
    assert run("flookup", "-i", "m.foma").split() == ["ab", "x0", "cb", "+?"]


@pytest.mark.parametrize("name", ["m.wfst", "m.fstc"])
def test_carmel_spellings_survive_converting(file, tmp_path, name):
    text = 'F\n(S (F a x 0.5) (F "a" "x" 0.25) (F "b c" y) (F *Full Stop* "z"))\n'
    fstcore.write(fstcore.read(file(text)), tmp_path / name)
    fstcore.write(fstcore.read(tmp_path / name), tmp_path / "again.wfst")
    paths = Decoder(fstcore.read(tmp_path / "again.wfst"), "serial").viterbi(
        ["a", '"a"', '"b c"', "*FULL stop*"]
    )
    assert [path.output for path in paths] == ["x", '"x"', "y", "z"]
    assert '*Full Stop* "z"' in (tmp_path / "again.wfst").read_text()


@pytest.mark.parametrize(
    ("data", "lines"),
    [
        (b"a\rb\nc\r\n\r\nd\r", ["a b", "c", "", "d"]),
        (b"a\rb\r\rc", ["a", "b", "", "c"]),
        (b"a" * 70_000 + b"\rb\n", ["a" * 70_000 + " b"]),
        (b"a" * 65_535 + b"\r\nb\n", ["a" * 65_535, "b"]),
    ],
    ids=["mixed", "no line feed", "late line feed", "across reads"],
)
def test_a_lone_carriage_return_ends_a_line_only_where_no_line_feed_does(file, data, lines):
    assert fstcore.read_lines(file(data)) == lines
    assert fstcore.read(file(b"0 1 a\rb\n1\n")).num_arcs == 1


def test_a_gzip_that_expands_too_far_is_refused(file, tmp_path):
    bomb = file(gzip.compress((b"0" * 999 + b"\n") * 20_000) * 300, "bomb.gz")
    for reader in fstcore.read, fstcore.read_lines:
        with pytest.raises(FormatError, match=r"bomb\.gz.*256 MiB"):
            reader(bomb)
