"""The token lists that acoustic models have, and the files that hold them."""

import io
import json
import math
import re

import numpy as np
import pytest

import fstcore
from fstcore import Decoder, FormatError, FstError, ctc_graph
from fstcore.formats.vocabulary import read_vocabulary
from fstcore.speech.alphabet import find_alphabet
from fstcore.speech.splitter import Splitter
from tests import needs
from tests.models import arpa_text
from tests.speech.cases import heard, unigrams

LETTERS = list("abcdefghijklmnopqrstuvwxyz")


@pytest.mark.parametrize("composed", [False, True])
@pytest.mark.parametrize(
    ("tokens", "words", "spoken", "timed"),
    [
        ("the c ##at ##s at", "the cat cats at", "the c ##at ##s at", "the:0-1 cats:1-4 at:4-5"),
        ("don ' t ##t 我 们", "don't 我们", "don ' t 我 们", "don't:0-3 我们:3-5"),
        ("▁caf ▁a <0xC3> <0xA9>", "a café", "▁a ▁caf <0xC3> <0xA9>", "a:0-1 café:1-4"),
        ("▁ ▁HE LLO 我 们 好", "我们 好 hello", "▁ 我 们 好 ▁HE LLO 好", "我们:0-3 好:3-4 hello:4-6 好:6-7"),
        ("| 我 们 好", "我们 好", "我 们 好 | 好", "我们:0-2 好:2-3 好:4-5"),
        ("<space> a b", "a ab", "a <space> _ <space> a b <space>", "a:0-1 ab:4-6"),
        ("Ġcaf Ã© a Ġa", "a café", "a Ġcaf Ã© Ġa", "a:0-1 café:1-3 a:3-4"),
        ("| e ́", "é e", "e ́ | e", "é:0-2 e:3-4"),
        # These language models are over tokens.
        ("▁the ▁c at s", "▁the ▁c at s", "▁the _ ▁c at at s", "the:0-1 cats:2-6"),
        ("the c ##at", "the c ##at", "c ##at the", "cat:0-2 the:2-3"),
        ("▁a <0xC3> <0xA9>", "▁a <0xC3> <0xA9>", "▁a <0xC3> <0xA9> ▁a", "aé:0-3 a:3-4"),
        ("| a b", "a b <space>", "a b | b", "ab:0-2 b:3-4"),
        (" ".join(["|", *LETTERS]), " ".join(LETTERS), "| g o | _ | o n", "go:1-3 on:6-8"),
    ],
)
def test_kinds_of_vocabulary(file, tmp_path, tokens, words, spoken, timed, composed):
    tokens = ["<blk>", *tokens.split()]
    fstcore.write(
        ctc_graph(file(arpa_text(unigrams(*words.split()))), tokens, composed=composed), tmp_path / "g"
    )
    (path,) = Decoder(fstcore.read(tmp_path / "g")).viterbi([heard(spoken.split(), tokens)])
    assert " ".join(f"{word}:{start}-{end}" for word, start, end in path.words) == timed
    assert path.output == " ".join(word.word for word in path.words)


def test_units_overrule_what_the_words_suggest(cli, file):
    tokens, model = file("<blk>\n|\na\nb\n", "tokens"), file(arpa_text(unigrams("a", "b")))
    np.save("frames.npy", heard("aab|b").costs)
    for flags, output in ([], "a b\n"), (["--units", "tokens"], "ab b\n"):
        assert ("--units tokens" in cli("graph", model, "--ctc", tokens, "-o", "g.fstc", *flags).err) != bool(
            flags
        )
        assert cli("decode", "g.fstc", "frames.npy").out == output
    assert (
        "--units words"
        in cli("graph", file(arpa_text(unigrams("a", "|"))), "--ctc", tokens, "-o", "g.fstc").err
    )


TOKENIZER = {"added_tokens": [{"id": 2, "content": "<pad>"}], "model": {"vocab": [["▁a", -1.5], ["b", -2]]}}


@pytest.mark.parametrize(
    ("text", "tokens"),
    [
        (" \na\n<blk>\n", [" ", "a", "<blk>"]),
        ("a\r\n<blk>\r\n \r\n", ["a", "<blk>", " "]),
        ("a\n\nb\n\n<blk>\n\n", ["a", "b", "<blk>"]),
        ("a 0\n  1\n<blk> 2\n", ["a", " ", "<blk>"]),
        ("<blk>\t0\n▁a\t-0\nb\t-1e+01\n", ["<blk>", "▁a", "b"]),
        ('["", " ", "a"]', ["", " ", "a"]),
        ('{"eng": {"a": 0, "<pad>": 1}}', ["a", "<pad>"]),
        (json.dumps(TOKENIZER), ["▁a", "b", "<pad>"]),
    ],
)
def test_files_of_tokens(file, text, tokens):
    assert read_vocabulary(file(text)).columns == {token: column for column, token in enumerate(tokens)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("| 94802\nE 51860\nT 38431\n", "fairseq"),
        ('{"eng": {"a": 0}, "fra": {"a": 0}}', '"eng", "fra"'),
        ('{"model": {"vocab": [1]}}', "tokenizer.json"),
        ("a 0\nb x\n", "line 2"),
        ("\n", "no tokens"),
    ],
)
def test_files_that_are_refused(file, text, message):
    with pytest.raises(FormatError, match=message):
        read_vocabulary(file(text))


def test_nothing_is_dropped_without_a_message(file, caplog):
    model = file(arpa_text(unigrams("a", "ax", "[noise]")))
    ctc_graph(model, file("<blk>\na\nb\n\na\n", "tokens"), {"a": "a", "bb": "b b", "q": "q"})
    for said in (
        "empty line is read as column 3",
        'only their first column is read: "a"',
        '"ax", "[noise]", "q"',
        "no <unk>",
    ):
        assert said in caplog.text


@pytest.mark.parametrize(("tokens", "column"), [(["<unk>", "▁a", "b"], 3), (["▁a", "b", "<blk>"], 2)])
def test_the_last_column_as_the_blank(file, tokens, column):
    graph = ctc_graph(file(arpa_text(unigrams("a", "ab"))), tokens, blank=-1)
    spoken = [tokens.index("▁a"), column, tokens.index("b"), column]
    assert Decoder(graph).viterbi([fstcore.Emissions(9 - 9 * np.eye(column + 1)[spoken])])[0].output == "ab"
    for blank in -2, 10**9, 1.5, "<none>":
        with pytest.raises(FstError, match=r"blank|limit"):
            ctc_graph(file(""), tokens, blank=blank)


def test_a_lexicon_of_phones_with_variants(file):
    """The words below a node are then scattered, more widely than its ranges can follow."""
    rng, phones = np.random.default_rng(0), ["<blk>", *"pqrs"]
    lexicon = {f"w{k}": [rng.choice(phones[1:], 4).tolist() for _ in range(3)] for k in range(60)}
    ngrams = {gram: (-rng.uniform(1, 3), -rng.uniform(0, 1)) for gram in unigrams(*lexicon)}
    ngrams |= {(f"w{a}", f"w{b}"): (-rng.uniform(0, 4), 0.0) for a, b in rng.integers(60, size=(500, 2))}
    graph = ctc_graph(file(arpa_text(ngrams)), phones, lexicon)
    frames = list(map(fstcore.Emissions, rng.uniform(0, 6, (5, 16, 5))))
    assert np.diff(graph.factors.tree.nodes["ranges"]).max() == 8
    found, plain = (Decoder(fst, beam=math.inf).viterbi(frames) for fst in (graph, graph.plain))
    assert [path.cost for path in found] == pytest.approx([path.cost for path in plain], abs=1e-4)


@pytest.mark.parametrize("kind", ["bpe", "unigram"])
def test_words_keep_the_splits_of_sentencepiece(file, kind):
    sentencepiece, model = needs.module("sentencepiece"), io.BytesIO()
    lines = [
        " ".join(re.findall(r"\w+", line)) for line in fstcore.read_lines(needs.data("europarl/unseen.en.gz"))
    ]
    options = {"model_type": kind, "vocab_size": 800, "byte_fallback": True, "character_coverage": 0.999}
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(lines),
        model_writer=model,
        minloglevel=2,
        normalization_rule_name="identity",
        **options,
    )
    tokeniser = sentencepiece.SentencePieceProcessor(model_proto=model.getvalue())
    listed = "".join(f"{tokeniser.id_to_piece(k)}\t{tokeniser.get_score(k)}\n" for k in range(800))
    words = sorted(set(" ".join(lines[:400]).split()))
    graph = ctc_graph(file(arpa_text(unigrams(*words))), file(listed, "m.vocab"), blank=-1)
    splits = [tokeniser.encode(word) for word in words]
    spoken = [[label for column in split for label in (column + 1, 801)] for split in splits]
    assert [path.output for path in Decoder(graph).viterbi(spoken)] == words

    # A composed graph keeps only a few splits, and boosts over tokens only one.
    vocabulary = read_vocabulary(file(listed, "m.vocab"))
    splitter = Splitter(find_alphabet(vocabulary.columns, -1, vocabulary.scores))
    for word, split in zip(words, splits, strict=True):
        (form,), _ = splitter.forms(word)
        assert tuple(split) in splitter.splits(form, 1) and tuple(split) == splitter.own_split(form), word
