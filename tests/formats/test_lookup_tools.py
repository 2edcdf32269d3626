"""From text to text against `hfst-lookup` and `flookup`: splitting, unions, stacks and spellers."""

import pickle
import unicodedata

import numpy as np
import pytest

import fstcore
from fstcore import Decoder, FstError
from fstcore.symbols import IDENTITY, UNKNOWN
from tests.formats.test_morphology import tool

ACUTE, RING, VOWEL_SIGN = "\u0301", "\u030a", "\u093f"  # foma does not take the last for a combining mark
# No precomposed letter is among them, since a machine without identity arcs reads one in either form.
SYMBOLS = ["a", "b", "c", "h", "ch", "abc", "hh", "^N", "^", "N", ACUTE, f"a{ACUTE}", f"h{RING}", VOWEL_SIGN]
PIECES = [*SYMBOLS, "z", RING, "ab"]


def random_att(rng, wild):
    """A small machine that reads much. Arcs that read nothing lead only onward, so every list ends."""
    own, lines = rng.choice(SYMBOLS, 6, replace=False).tolist(), []
    for number in range(14):
        source, target = (
            (0, 0) if number < 3 else sorted(rng.integers(3, size=2).tolist(), reverse=number % 2)
        )
        pair = [rng.choice(own[:5]), rng.choice([*own, "@0@"])]
        if wild and number % 4 == 0:
            kinds = [[IDENTITY] * 2] * 3 + [[UNKNOWN] * 2, [UNKNOWN, pair[1]], [pair[0], UNKNOWN]]
            pair = kinds[rng.integers(len(kinds))]
        elif source < target and number % 3 == 0:
            pair = ["@0@", pair[0]] if number % 2 else [rng.choice(["@P.F.x@", "@R.F.x@", "@D.F@"])] * 2
        if "@0@" in pair[1] and source >= target:
            pair[1] = pair[0] if pair[0] != UNKNOWN else own[0]
        lines.append((source, f"{source}\t{target}\t{pair[0]}\t{pair[1]}\n"))
    return "".join(line for _, line in sorted(lines)) + "0\n2\n"


def random_words(rng, atts):
    """Words of the machines' own symbols, and some with others. Enough of them to be labelled in bulk."""
    used = [symbol for symbol in SYMBOLS if any(f"\t{symbol}\t" in att for att in atts)]
    words = ("".join(rng.choice(used if k % 3 else PIECES, rng.integers(1, 5))) for k in range(600))
    return list(dict.fromkeys(words))


def looked_up(name, *arguments, words):
    printed = tool(name, *arguments, given="\n".join([*words, ""]).encode()).decode()
    groups = [[line.split("\t") for line in group.splitlines()] for group in printed.split("\n\n")[:-1]]
    return [{row[1] for row in rows if row[1] != "+?" and row[-1] != "inf"} for rows in groups]


def check(fst, words, expected, tokens=None):
    """Compare the lists in bulk, and the other methods and the serial backend on some of the words."""
    decoder = Decoder(fst, tokens=tokens)
    assert dict(zip(words, outputs(decoder, words), strict=True)) == dict(zip(words, expected, strict=True))
    few, wanted = words[:12], expected[:12]
    assert outputs(Decoder(fst, "serial", tokens=tokens), few) == wanted
    assert all(path.output in (own or [None]) for path, own in zip(decoder.viterbi(few), wanted, strict=True))
    assert np.isfinite(decoder.forward(few)).tolist() == list(map(bool, wanted))
    assert [len(paths) for paths in decoder.nbest(few, 2, distinct=True)] == [
        min(len(own), 2) for own in wanted
    ]
    return sum(map(bool, expected))


def outputs(decoder, words):
    lists = [[path.output for path in paths] for paths in decoder.outputs(words)]
    assert all(len(own) == len(set(own)) for own in lists)
    return list(map(set, lists))


def stored(fst, tmp_path):
    fstcore.write(fst, tmp_path / "stored.fstc")
    return pickle.loads(pickle.dumps(fstcore.read(tmp_path / "stored.fstc")))


@pytest.mark.parametrize("wild", [False, True], ids=["closed", "identity"])
@pytest.mark.parametrize("machines", [1, 2, 3])
def test_hfst_lookup(file, tmp_path, machines, wild, seeds=range(5)):
    analysed = 0
    for seed in seeds:
        rng = np.random.default_rng([seed, machines])
        atts = [random_att(rng, wild) for _ in range(machines)]
        words, att = random_words(rng, atts), file("--\n".join(atts), "m.att")
        plain = file(tool("hfst-txt2fst", att), "m.hfst")
        optimised = file(tool("hfst-fst2fst", "-w", plain), "m.hfstol")
        inverse = file(tool("hfst-invert", plain), "inverse.hfst")
        expected, by_optimised, backward = (
            looked_up("hfst-lookup", "-q", path, words=words) for path in (plain, optimised, inverse)
        )
        analysed += check(fstcore.read(plain), words, expected)
        check(fstcore.read(att), words, expected, "chars")
        check(stored(fstcore.read(optimised), tmp_path), words, by_optimised)
        check(stored(fstcore.invert(fstcore.read(plain)), tmp_path), words, backward)
        if not wild:  # with identity arcs, an optimised file is another relation
            check(fstcore.invert(fstcore.read(optimised)), words, backward)
        if machines == 1:
            fstcore.write(fstcore.read(plain), tmp_path / "again.att")
            check(fstcore.read(tmp_path / "again.att"), words, expected, "chars")
    assert analysed > 100


def foma_stack(tmp_path, atts):
    commands = []
    for number, att in enumerate(atts):
        (tmp_path / f"{number}.att").write_text(att, "utf-8")
        commands += ["-e", f"read att {tmp_path}/{number}.att"]
    tool("foma", *commands, "-e", f"save stack {tmp_path}/m.bin", "-s")
    return tmp_path / "m.bin"


@pytest.mark.parametrize("wild", [False, True], ids=["closed", "identity"])
@pytest.mark.parametrize("machines", [1, 2, 3])
def test_flookup(tmp_path, machines, wild, seeds=range(6)):
    analysed = 0
    for seed in seeds:
        rng = np.random.default_rng([seed, machines])
        atts = [random_att(rng, wild) for _ in range(machines)]
        words, path = random_words(rng, atts), foma_stack(tmp_path, atts)
        fst, expected = stored(fstcore.read(path), tmp_path), looked_up("flookup", "-i", path, words=words)
        analysed += check(fst, words, expected)
        analysed += check(fstcore.invert(fst), words, looked_up("flookup", path, words=words))
        if machines == 1:
            check(fstcore.read(tmp_path / "0.att", dialect="foma"), words, expected, "chars")
    assert analysed > (0 if machines == 3 else 20)


def test_unicode_forms(tmp_path, file):
    """Identity arcs take another form for other characters, as in the tools. Otherwise both are read."""
    words = ["\u00e1", f"a{ACUTE}"]
    for symbol in words:
        closed = f"0\t0\t{symbol}\tX\n0\n"
        path = foma_stack(tmp_path, [f"0\t0\t{IDENTITY}\t{IDENTITY}\n{closed}"])
        check(fstcore.read(path), words, looked_up("flookup", "-i", path, words=words))
        path = file(tool("hfst-txt2fst", tmp_path / "0.att"), "m.hfst")
        check(fstcore.read(path), words, looked_up("hfst-lookup", "-q", path, words=words))
        check(fstcore.read(foma_stack(tmp_path, [closed])), words, [{"X"}] * 2)


def test_every_mark_that_foma_keeps(tmp_path):
    path = foma_stack(tmp_path, [f"0\t0\t{IDENTITY}\t{IDENTITY}\n0\t0\ta\te\n0\n"])
    marks = [point for point in range(0x300, 0xFFF0) if unicodedata.category(chr(point))[0] == "M"]
    words = list(dict.fromkeys(f"a{chr(point + step)}" for point in marks for step in (-1, 0, 1)))
    check(fstcore.read(path), words, looked_up("flookup", "-i", path, words=words))


def test_a_stack_in_other_places(cli, file, tmp_path):
    path = foma_stack(tmp_path, ["0\t0\ta\tb\n0\t0\ta\tx\n0\t0\ty\ty\n0\n", "0\t0\tb\tc\n0\n"])
    fst = fstcore.read(path)
    assert [path.output for path in Decoder(fst).viterbi(["aa", ["a"], "y", "z"])] == ["cc", "c", None, None]
    assert Decoder(fst).reasons(["y", "z"]) == [
        'unknown token "y" at position 1 (in network 2 of the stack)',
        'unknown token "z" at position 1 (in network 1 of the stack)',
    ]
    assert cli("decode", path, "--key", 2, given="b\n").out == "c\n"
    assert cli("decode", path, "--then", file("0 0 c d\n0\n"), given="a\n").out == "d\n"
    assert cli("decode", file("0 0 w a\n0\n"), "--then", path, given="w\n").out == "c\n"
    assert cli("decode", file("0 0 w b\n0\n"), "--then", path, "--then-key", 2, given="w\n").out == "c\n"
    assert cli("info", path, "--json").json[0]["later_networks"] == 1
    for command in ["convert", path, "m.att"], ["compose", path, path, "-o", "m.fstc"], ["draw", path]:
        assert cli(*command).is_refusal("stack", "--key")


def regex(file, text, name):
    return file(tool("hfst-regexp2fst", given=text.encode()), name)


ERROR_MODELS = [
    "?* [?:? | ?:0 | 0:?]::1 ?* | ?*",
    "[? | [?:? | ?:0 | 0:?]::1 | a:o::0.5 | t:?::0.25]*",
    "?* [?:? - ?]::1 ?*",
]


@pytest.mark.parametrize("backend", ["cpu", "serial"])
@pytest.mark.parametrize("between", [False, True], ids=["", "through rules"])
@pytest.mark.parametrize("errors", ERROR_MODELS)
def test_a_speller_is_hfsts_composition(file, errors, between, backend):
    rules = ["k -> c"] if between else []
    texts = [errors, *rules, "{cat}|{cart}::0.125|{dog}|{do}|ch {at}|{cot}::2|{é}"]
    first, *later = paths = [regex(file, text, f"{k}.hfst") for k, text in enumerate(texts)]
    for path in later:
        file(tool("hfst-compose", first, path), "composed.hfst")
        first = first.parent / "composed.hfst"
    words = ["cat", "cot", "kat", "ct", "dogs", "chat", "chaz", "zzzzz", "e", "d", "crat"]
    composed = Decoder(fstcore.read(first))
    speller = Decoder(fstcore.read(paths[0]), backend, then=list(map(fstcore.read, later)))
    found, expected = (
        [{p.output: p.cost for p in own} for own in d.outputs(words)] for d in (speller, composed)
    )
    assert found == expected and sum(map(bool, found)) >= 5


def test_the_speller_command(cli, file):
    errors, lexicon = regex(file, ERROR_MODELS[0], "e.hfst"), regex(file, "{cat}|{cut}::0.5|{dog}", "l.hfst")
    optimised = file(tool("hfst-fst2fst", "-w", errors), "e.hfstol")
    for model in errors, optimised:
        done = cli("decode", model, "--then", lexicon, "--nbest", 5, "--distinct", given="cot\ndog\nxx\n")
        assert done.out == "cat\t1.000000\tcut\t1.500000\ndog\t0.000000\n\n"
    with pytest.raises(FstError, match="needs a symbol table"):
        Decoder(fstcore.read(errors), then=[fstcore.read(file("0 0 1 1\n0\n"))])
