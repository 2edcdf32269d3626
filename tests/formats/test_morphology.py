"""Flag diacritics, identity symbols and the binaries of HFST and foma, with those tools as oracles."""

import gzip
import subprocess
from contextlib import suppress

import numpy as np
import pytest

import fstcore
from fstcore import BackendError, Decoder, FstError
from tests import needs

FLAGS = [f"@{op}.{name}.{value}@" for op in "PNRDU" for name in "FG" for value in "xy"]
FLAGS += [f"@{op}.{name}@" for op in "RDC" for name in "FG"]
IDENTITY = "@_IDENTITY_SYMBOL_@"
WORDS = ["a", "b", "z", "ab", "ba", "az", "ch", "cha", "zz", "aab", "abz", "bchb"]


def tool(name, *arguments, given=b""):
    command = [needs.program(name), *map(str, arguments)]
    return subprocess.run(command, input=given, capture_output=True, check=True, timeout=60).stdout


def random_att(seed, identity=True):
    """Arcs that read nothing lead only onward, so every list of analyses ends."""
    rng, lines = np.random.default_rng(seed), ["0\t1\ta\ta", "0\t0\tb\tb", "0\t2\tch\tch"]
    for _ in range(10):
        source, target = rng.integers(5, size=2)
        pair = rng.choice(["a", "b", "ch"]), rng.choice(["a", "b", "+N", "@0@"])
        pair = (IDENTITY, IDENTITY) if identity and rng.random() < 0.25 else pair
        lines.append(f"{source}\t{target}\t{pair[0]}\t{pair[1]}")
    for _ in range(9):
        (source, target), flag = sorted(rng.choice(5, 2, replace=False)), rng.choice(FLAGS)
        lines.append(f"{source}\t{target}\t{flag}\t{flag}")
    return "\n".join([*sorted(lines, key=lambda line: line[0]), "3", "4", ""])


def analyses(text):
    found = {word: set() for word in WORDS}
    for word, output, *_ in (
        line.split("\t") for line in text.decode().splitlines() if line and "+?" not in line
    ):
        found[word].add(output)
    return found


def ours(path, backend="cpu"):
    lists = Decoder(fstcore.read(path), backend, tokens="chars").outputs(WORDS)
    return {word: {each.output for each in paths} for word, paths in zip(WORDS, lists, strict=True)}


def binaries(att):
    plain = tool("hfst-txt2fst", att)
    converted = {
        kind: tool("hfst-fst2fst", flag, given=plain) for kind, flag in (("ol", "-O"), ("olw", "-w"))
    }
    return {"hfst": plain, **converted}


@pytest.mark.parametrize("seed", range(25))
def test_random_machines_agree_with_hfst(file, seed):
    att = file(random_att(seed), "machine.att")
    files = {kind: file(data, kind) for kind, data in binaries(att).items()}
    expected = analyses(tool("hfst-lookup", "-q", files["olw"], given="\n".join([*WORDS, ""]).encode()))
    assert ours(att, "serial") == expected
    assert [ours(path) for path in (att, *files.values())] == [expected] * 4


@pytest.mark.parametrize("seed", range(25))
def test_random_machines_agree_with_foma(file, tmp_path, seed):
    att, saved = file(random_att(seed), "machine.att"), tmp_path / "machine.foma"
    tool("foma", "-e", f"read att {att}", "-e", f"save stack {saved}", "-s")
    assert ours(saved) == analyses(tool("flookup", "-i", saved, given="\n".join([*WORDS, ""]).encode()))


def test_a_damaged_binary_gets_a_clear_error_or_decodes(file, tmp_path):
    att, rng, refused = file(random_att(0), "machine.att"), np.random.default_rng(0), 0
    tool("foma", "-e", f"read att {att}", "-e", f"save stack {tmp_path / 'foma'}", "-s")
    for data in (*binaries(att).values(), gzip.decompress((tmp_path / "foma").read_bytes())):
        for _ in range(150):
            damaged = np.frombuffer(data, np.uint8).copy()
            damaged[rng.integers(len(data), size=2)] = rng.choice([0, 1, 45, 57, 128, 255], 2)
            size, refused = len(data) if rng.random() < 0.8 else rng.integers(len(data)), refused + 1
            with suppress(FstError):
                Decoder(fstcore.read(file(damaged[:size].tobytes(), "damaged"))).viterbi(WORDS)
                refused -= 1
    assert 150 < refused < 600


@pytest.mark.parametrize("name", ["crk-analyzer.hfstol", "crk-analyzer.att.gz"])
def test_plains_cree(tmp_path, name):
    rows = [line.split("\t") for line in fstcore.read_lines(needs.data("morphology/crk-analyses.tsv"))]
    fstcore.write(fstcore.read(needs.data(f"morphology/{name}")), tmp_path / "crk.fstc")
    decoder = Decoder(fstcore.read(tmp_path / "crk.fstc"), tokens="chars" if "att" in name else None)
    found = decoder.outputs([word for word, *_ in rows])
    assert [sorted(path.output for path in paths) for paths in found] == [sorted(row[1:]) for row in rows]


def test_lookup_format_and_an_endless_list(cli, file):
    done = cli("decode", file("0 1 a b\n1 1 <eps> c 1\n1\n"), "--format", "lookup", given="a\nx\n")
    lines = done.out.split("\n")
    assert lines[:2] == ["a\tb\t0.000000", "a\tb c\t1.000000"] and lines[1000:] == ["", "x\tx+?\tinf", "", ""]
    assert "more than 1,000 outputs" in done.err


def test_a_backend_without_flags_refuses_them(file):
    with pytest.raises(BackendError, match="flag diacritics"):
        Decoder(fstcore.read(file(random_att(0, identity=False))), "scipy")
