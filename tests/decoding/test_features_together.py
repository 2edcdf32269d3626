"""Cascades, failure arcs, identity symbols, boosts and emissions at once, against enumeration."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest

import fstcore
from fstcore import Decoder, Emissions, Fst, SymbolTable
from fstcore.formats.archives import read_lattices
from fstcore.formats.symbols import read_symbols
from fstcore.symbols import IDENTITY
from tests.models import arpa_text
from tests.speech.cases import LETTERS, bonus_of, heard, unigrams

BACKENDS = ["cpu", "serial"]
FAIL, FLAG, BLANK = "#0", "@P.F.x@", "-"
WORDS = ["new", "york", "um", "dog", "cat"]
TOKENS = [BLANK, "p", "q", "r"]


def machine(arcs, finals, inputs=None):
    """Make a machine from (source, target, input, output, cost). An empty symbol is epsilon."""
    source, target, reads, writes, cost = zip(*arcs, strict=True)
    table = SymbolTable.from_symbols(filter(None, [*(inputs or ()), *reads, *writes]))
    outputs = SymbolTable.from_symbols(filter(None, writes)) if inputs else table
    if inputs:
        table = SymbolTable.from_symbols(filter(None, [*inputs, *reads]))
    labels = ([own.get(name, 0) for name in names] for own, names in ((table, reads), (outputs, writes)))
    fst = Fst.from_arcs(source, target, *labels, cost, 0, finals, isymbols=table, osymbols=outputs)
    return replace(fst, failure=table.get(FAIL))


def cost(rng):
    return float(np.float32(rng.uniform(0, 2)))


class Recogniser:
    """Each word holds one token for some frames. History 1 lists few words, and backs off to history 0."""

    def __init__(self, rng):
        self.back_off, self.words = cost(rng), []
        for history, count in (0, 5), (1, 2):
            for word in rng.permutation(WORDS)[:count].tolist():
                self.words.append(
                    (history, word, str(rng.choice(TOKENS[1:])), cost(rng), int(rng.integers(2)))
                )

    def fst(self):
        arcs = [(0, 0, BLANK, "", 0), (1, 1, BLANK, "", 0), (1, 0, FAIL, FAIL, self.back_off)]
        for state, (history, word, token, paid, after) in enumerate(self.words, 2):
            arcs += [(history, state, token, word, paid), (state, state, token, "", 0)]
            arcs += [(state, after, *[FLAG if state % 2 else ""] * 2, 0)]
        return machine(arcs, {0: 0}, TOKENS)

    def readings(self, frames, history=0, start=0):
        """Yield the cost and the timed words of each path from a frame on."""
        if start == len(frames):
            yield self.back_off * history, []
            return
        for paid, words in self.readings(frames, history, start + 1):
            yield paid + frames[start, 0], words
        listed = {token for own, _, token, *_ in self.words if own == history}
        for own, word, token, paid, after in self.words:
            if own == history or (own < history and token not in listed):
                for end in range(start + 1, len(frames) + 1):
                    so_far = (
                        paid + self.back_off * (own < history) + frames[start:end, TOKENS.index(token)].sum()
                    )
                    for rest, words in self.readings(frames, after, end):
                        yield so_far + rest, [(word, start, end), *words]


class Rewriter:
    """Rules from some words to others. An identity arc copies the words that no rule names."""

    def __init__(self, rng, rules):
        self.rules = [(read.split(), written.split(), cost(rng)) for read, written in rules]
        self.copy, self.writes_late = cost(rng), rng.random() < 0.5

    def fst(self):
        arcs = [(0, 0, IDENTITY, IDENTITY, self.copy)]
        for read, written, paid in self.rules:
            size = max(len(read), len(written))
            padding = [""] * (size - len(written))
            written = padding + written if self.writes_late else written + padding
            states = [0, *range(len(arcs), len(arcs) + size - 1), 0]
            for k, pair in enumerate(zip(read + [""] * (size - len(read)), written, strict=True)):
                arcs.append((states[k], states[k + 1], *pair, 0 if k else paid))
        return machine(arcs, {0: 0})

    def readings(self, words):
        if not words:
            yield 0, []
            return
        if not any(words[0][0] in read + written for read, written, _ in self.rules):
            yield from ((paid + self.copy, [words[0], *rest]) for paid, rest in self.readings(words[1:]))
        for read, written, own in self.rules:
            if [word for word, _, _ in words[: len(read)]] == read:
                timed = [(word, words[0][1], words[len(read) - 1][2]) for word in written]
                yield from ((paid + own, timed + rest) for paid, rest in self.readings(words[len(read) :]))


class Bigram:
    """Copies every word. After `first` it lists only `second`, and backs off for all else."""

    def __init__(self, rng, first, second):
        self.first, self.second, self.pair, self.back_off = first, second, cost(rng), cost(rng)

    def fst(self):
        arcs = [
            (0, 0, IDENTITY, IDENTITY, 0),
            (0, 1, self.first, self.first, 0),
            (1, 0, FAIL, "", self.back_off),
        ]
        arcs += [(0, 0, self.second, self.second, 0), (1, 0, self.second, self.second, self.pair)]
        return machine(arcs, {0: 0})

    def readings(self, words):
        names = [word for word, _, _ in words]
        following = (
            after for word, after in zip(names, [*names[1:], None], strict=False) if word == self.first
        )
        yield sum(self.pair if after == self.second else self.back_off for after in following), words


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("seed", range(8))
def test_text_and_frames_against_enumeration(seed, backend):
    rng = np.random.default_rng(seed)
    rules = [("um", ""), ("new york", "NYC"), ("new", "new"), ("york", "York")]
    first, later = Recogniser(rng), [Rewriter(rng, rules), Bigram(rng, "dog", "new")]
    later += [Rewriter(rng, [("NYC", "the city"), ("cat", "cat"), ("cat York", "pet")])] if seed % 2 else []
    boost = [{"dog": 1.5, "new": 0.5}, {"dog new": 2.0, "cat": -0.5, "dog dog": 1.0}, None][seed % 3]
    frames = rng.uniform(0, 3, (4, len(TOKENS)))

    readings = list(first.readings(frames))
    for each in later:
        readings = [
            (paid + more, written) for paid, words in readings for more, written in each.readings(words)
        ]
    expected = {}
    for paid, words in readings:
        names = [word for word, _, _ in words]
        expected.setdefault(" ".join(names), []).append((paid - bonus_of(names, boost or {}), words))

    decoder = Decoder(first.fst(), backend, then=[each.fst() for each in later], boost=boost)
    (paths,), (best,) = decoder.outputs([Emissions(frames)]), decoder.viterbi([Emissions(frames)])
    assert sorted(path.output for path in paths) == sorted(expected) and len(paths) > 20
    assert best == paths[0] and max(best.arcs) < decoder.fst.num_arcs
    for path in best, *paths:
        least = min(paid for paid, _ in expected[path.output])
        assert path.cost == pytest.approx(least, abs=1e-5)
        assert path.words in [words for paid, words in expected[path.output] if paid < least + 1e-5]
    total = -np.logaddexp.reduce([-paid for own in expected.values() for paid, _ in own])
    assert decoder.forward([Emissions(frames)]) == pytest.approx([total], abs=1e-5)


def chain(pairs):
    """A machine of one path, and so of one rule."""
    pairs = [pair.split(":") for pair in pairs.split()]
    return machine([(k, k + 1, *pair, 0) for k, pair in enumerate(pairs)], {len(pairs): 0})


@pytest.mark.parametrize(
    ("pairs", "expected"),
    [
        ("a: b:a c:b :c", [("a", 0, 1), ("b", 1, 2), ("c", 2, 3)]),
        (":a a:b b:c c:", [("a", 0, 1), ("b", 1, 2), ("c", 2, 3)]),
        ("a:b b:c c:a", [("b", 0, 1), ("c", 1, 2), ("a", 2, 3)]),
        ("a: b:b c:", [("b", 1, 2)]),
        ("a: b:X c:c", [("X", 0, 2), ("c", 2, 3)]),
        ("a:a b:X c:", [("a", 0, 1), ("X", 1, 3)]),
        ("a:X b: c:Y", [("X", 0, 1), ("Y", 1, 3)]),
        ("a:a :X b: c:", [("a", 0, 1), ("X", 1, 3)]),
        ("a:a :X b:b c:c", [("a", 0, 1), ("X", 1, 1), ("b", 1, 2), ("c", 2, 3)]),
        (":X a:a b:b c:c :Y", [("X", 0, 0), ("a", 0, 1), ("b", 1, 2), ("c", 2, 3), ("Y", 3, 3)]),
    ],
)
def test_frames_within_one_rule(pairs, expected):
    first = machine([(0, 0, name, name, 0) for name in "abc"], {0: 0})
    (path,) = Decoder(first, then=[chain(pairs)]).viterbi([Emissions(9 - 9 * np.eye(3))])
    assert path.words == expected == pickle.loads(pickle.dumps(path)).words


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("partial", [False, True])
def test_a_speech_graph_before_rules(file, backend, partial):
    graph = fstcore.ctc_graph(file(arpa_text(unigrams("a", "b", "ab", "<unk>"))), LETTERS)
    rules = Rewriter(np.random.default_rng(0), [("ab", ""), ("a b", "X")]).fst()
    never = machine([(0, 0, IDENTITY, IDENTITY, 0)], {} if partial else {0: 0})
    decoder = Decoder(graph, backend, then=[rules, never], boost={"bab": 5.0}, allow_partial=True)
    (path,) = decoder.viterbi([frames := heard("_ab|a_|bb|bab|")])
    assert (path.words, path.partial) == ([("X", 4, 9), ("bab", 10, 13)], partial)
    unboosted = Decoder(graph, then=[rules, never], boost={"bab": 0.0}, allow_partial=True)
    assert path.cost == pytest.approx(unboosted.viterbi([frames])[0].cost - 5, abs=1e-5)


def test_emissions_need_no_column_for_an_added_unknown_word(file, caplog):
    model = fstcore.read(file(arpa_text(unigrams("a", "b") | {("a", "b"): (-0.5, 0.0)})))
    frames = np.full((2, max(model.isymbols["a"], model.isymbols["b"])), 9.0)
    frames[[0, 1], [model.isymbols["a"] - 1, model.isymbols["b"] - 1]] = 0
    assert model.isymbols["<unk>"] > frames.shape[1]
    for backend in BACKENDS:
        (path,) = Decoder(model, backend).viterbi([Emissions(frames)])
        assert path.words == [("a", 0, 1), ("b", 1, 2)]
        assert Decoder(model, backend).posteriors([Emissions(frames)])[0].shape == frames.shape
    assert "columns" not in caplog.text
    with pytest.raises(fstcore.FstError, match="columns"):
        Decoder(model).viterbi([Emissions(np.zeros((5, 1)))])


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_unseen_word_is_printed_through_any_cascade(backend):
    texts = ["le chat", "le chien", "un chat"], ["the cat", "the dog", "a cat"]
    forth, back = fstcore.build(*texts, smoothing=True), fstcore.build(*texts[::-1], smoothing=True)
    rules = Rewriter(np.random.default_rng(0), [("the", ""), ("cat", "big CAT")]).fst()
    for first, later, line, expected in (
        (forth, [rules], "le zorg chat blip chien", "zorg big CAT blip dog"),
        (forth, [rules, rules], "zorg le chien", "zorg dog"),
        (forth, [back], "le zorg chat", "le zorg chat"),
        (rules, [back], "the dog zorg", "chien zorg"),
    ):
        decoder = Decoder(first, backend, then=later)
        assert decoder.viterbi([line])[0].output == decoder.nbest([line], 2)[0][0].output == expected


def test_a_copied_word_has_one_label_in_an_archive(cli, file, tmp_path):
    model = file("0 1 x dog 2\n0 1 x cat 1\n0 1 y cow\n0 1 y cat\n1\n")
    post = file(f"0\t0\t{IDENTITY}\t{IDENTITY}\n0\t0\tq\tQ\n0\n", "post.att")
    for arguments, given, expected in (
        ([model, "--then", post], "x\ny\n", [{"cat", "dog"}, {"cat", "cow"}]),
        ([post], "hen q\nfox\n\nfox hen\n", [{"hen", "Q"}, {"fox"}, set(), {"fox", "hen"}]),
    ):
        for name in "l.far", "l.txt":
            done = cli("decode", *arguments, "--write-lattices", name, given=given)
            assert ("l.txt.syms" in done.err) == (name == "l.txt")
            lattices = [fst for _, fst in read_lattices(tmp_path / name)]
            tables = [fst.osymbols or read_symbols(tmp_path / "l.txt.syms") for fst in lattices]
            found = [
                set(table.names(fst.olabel[fst.olabel > 0].tolist()))
                for fst, table in zip(lattices, tables, strict=True)
            ]
            assert found == expected


def test_a_word_of_the_input_can_be_boosted(caplog):
    rules = Rewriter(np.random.default_rng(0), [("a", "b")]).fst()
    plain, boosted = (
        Decoder(rules, boost=boost).viterbi(["zoe a zoe"])[0] for boost in (None, {"zoe": 1, "b zoe": 4})
    )
    assert (boosted.output, boosted.cost) == ("zoe b zoe", pytest.approx(plain.cost - 6)) and not caplog.text
    Decoder(chain("x:y"), then=[rules], boost={"zoe": math.pi})
    assert 'never writes these boosted words: "zoe"' in caplog.text
