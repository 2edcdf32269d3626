"""Forced alignment of text as people write it."""

import json

import numpy as np
import pytest

import fstcore
from fstcore import Decoder, Emissions, FstError, align, ctc_transcript
from tests import needs

LETTERS = ["<pad>", "|", "'", *"abcdefghijklmnopqrstuvwxyz"]


def spoken(tokens, vocabulary=LETTERS, held=1):
    """Return log-probabilities that are sure of these tokens. An underscore is a blank, in column 0."""
    columns = [0 if token == "_" else vocabulary.index(token) for token in tokens]
    logits = 12.0 * np.eye(len(vocabulary))[np.repeat(columns, held)]
    return logits - np.logaddexp.reduce(logits, axis=1, keepdims=True)


def speech(sentences, pause):
    """Return frames with a blank after each letter, and the frames of each sentence's words."""
    tokens, spans = ["_"] * pause, []
    for sentence in sentences:
        spans.append([])
        for word in sentence.split():
            spans[-1].append((len(tokens), len(tokens) + 2 * len(word) - 1))
            tokens += [*"_".join(word), "_", "|"]
        tokens += ["_"] * pause
    return spoken(tokens), spans


def shown(words):
    return " ".join(f"{word}:{start}-{end}" for word, start, end, _ in words)


@pytest.mark.parametrize(
    ("text", "heard", "timed"),
    [
        ("The cat, then.", "the|cat|then", "The:0-3 cat,:4-7 then.:8-12"),
        (
            "“Don’t!” — a well-known café",
            "don't|a|wel_l|known|cafe",
            "“Don’t!”:0-5 —:5-5 a:6-7 well-known:8-19 café:20-24",
        ),
        ("at 10 or 5% off", "at|_ten_|or|five|percent|of_f", "at:0-2 10:4-7 or:9-11 5%:12-24 off:25-29"),
        ("10 20", "_ten|twenty_", "10:1-4 20:5-11"),
        ("STRAßE co\u00adop U.S.", "stras_se|co_op|u|s", "STRAßE:0-8 co\u00adop:9-14 U.S.:15-18"),
        ("", "ab", ""),
        ("ab.\0", "ab", "ab.\0:0-2"),
        ("... ?", "ab", "...:0-0 ?:0-0"),
    ],
)
def test_words_come_back_as_they_were_written(text, heard, timed):
    words = align(text, spoken(heard), LETTERS)
    assert shown(words) == timed
    assert all(word.confidence > 0.99 for word in words) or text == "... ?"


@pytest.mark.parametrize(
    ("tokens", "text", "heard", "timed"),
    [
        ("▁the ▁c at s ▁cat ▁ca ts", "The cats.", "▁the _ ▁c at s", "The:0-1 cats.:2-5"),
        ("▁the ▁c at s ▁cat ▁ca ts", "The cats.", "▁the ▁ca ts _", "The:0-1 cats.:1-3"),
        ("▁The ▁the ▁cat ▁Cat , .", "the, CAT", "▁The , ▁cat .", "the,:0-1 CAT:2-3"),
        ("▁ten ▁twen ty ▁a", "a 10 20", "▁a ▁ten ▁twen ty", "a:0-1 10:1-2 20:2-4"),
        ("the c ##at ##s", "the cats", "the c ##at ##s", "the:0-1 cats:1-4"),
        ("▁caf ▁ten <0xC3> <0xA9> <0x31> <0x30> ▁", "10 café", "▁ten ▁caf <0xC3> <0xA9>", "10:0-1 café:1-4"),
        ("Ġcaf Ã© a Ġa", "a café a", "a Ġcaf Ã© Ġa", "a:0-1 café:1-3 a:3-4"),
        ("| 我 们 好 吗", "我们， 好龘吗？", "我 们 好 我 吗", "我们，:0-2 好龘吗？:2-5"),
        ("a b", "ab ba a", "a b _ b a _ a", "ab:0-2 ba:3-5 a:6-7"),
    ],
)
def test_kinds_of_vocabulary(tokens, text, heard, timed):
    tokens = ["<blk>", *tokens.split()]
    words = align(text, spoken(heard.split(), tokens), tokens)
    assert shown(words) == timed and min(word.confidence for word in words) > 0.99


def test_a_blank_that_is_not_listed():
    frames = spoken("a_|_b", ["?", "|", "a", "b"])[:, [1, 2, 3, 0]]
    assert shown(align("a b", frames, ["|", "a", "b"], blank=-1)) == "a:0-1 b:4-5"


SENTENCES = [
    "the quick brown fox jumps",
    "over a lazy dog",
    "pack my box with five dozen jugs",
    "how vexingly",
]
OTHERS = ["sphinx of black quartz judge my vow", "waltz bad nymph for quick jigs"]


@pytest.mark.parametrize("joint", ["\n", ". ", " "])
@pytest.mark.parametrize("place", [0, 2, 8])
@pytest.mark.parametrize("fault", ["unspoken", "many unspoken", "unwritten", "wrong"])
def test_a_mismatch_does_not_derail_the_rest(fault, place, joint):
    said = written = SENTENCES + [" ".join(each.split()[::-1]) for each in SENTENCES]
    added = {"many unspoken": OTHERS[:1] * 3, "unwritten": []}.get(fault, OTHERS[:1])
    unwritten = OTHERS[1:] if fault in ("unwritten", "wrong") else []
    # A skip takes a frame, and where nothing marks the sentences, they are skipped a few words at a time.
    frames, spans = speech([*said[:place], *unwritten, *said[place:]], pause=10 if joint == " " else 3)
    words = align(joint.join([*written[:place], *added, *written[place:]]), frames, LETTERS)
    first = len(" ".join(written[:place]).split())
    faulty = slice(first, first + len(" ".join(added).split()))
    assert all(word.confidence == 0 and word.start == word.end for word in words[faulty])
    del words[faulty], spans[place : place + len(unwritten)]
    assert [(word.start, word.end) for word in words] == [span for own in spans for span in own]
    assert min(word.confidence for word in words) > 0.99


def test_a_word_that_was_left_out_of_a_sentence():
    frames, (spans,) = speech(SENTENCES[:1], pause=20)
    words = align("The quick extraordinarily brown fox jumps.", frames, LETTERS)
    assert words[2].confidence == 0
    found = [(word.start, word.end) for word in (*words[:2], *words[3:])]
    assert np.abs(np.subtract(found, spans)).max() <= 2  # a skip takes a frame


def test_a_misheard_word_keeps_its_place_with_a_low_confidence():
    words = align("the cat sat", spoken("the|dog|sat"), LETTERS)
    assert shown(words) == "the:0-3 cat:4-7 sat:8-11" and words[1].confidence < 0.01


def test_real_speech_is_aligned_as_plain_ctc_aligns_it():
    columns = json.loads(needs.data("speech/vocab.json").read_text())
    archive, same = np.load(needs.data("speech/emissions.npz")), []
    for line in fstcore.read_lines(needs.data("speech/references.txt")):
        name, text = line.split(" ", 1)
        fst = ctc_transcript([columns[letter] for letter in text.replace(" ", "|") + "|"])
        (path,) = Decoder(fst, search="frontier").viterbi([Emissions.from_log_probs(archive[name])])
        at = 0
        for word, start, end, _ in align(text.capitalize() + ".", archive[name], columns):
            size = len(word.rstrip("."))
            same.append((start, end) == (path.words[at].start, path.words[at + size - 1].end))
            at += size + 1
    assert len(same) == 1319 and sum(same) >= 1315


@pytest.mark.parametrize("threads", [1, 2])
def test_pruning_keeps_the_best_path_of_minutes_of_real_speech(threads, monkeypatch):
    archive = np.load(needs.data("speech/emissions.npz"))
    lines = [line.split(" ", 1)[1] for line in fstcore.read_lines(needs.data("speech/references.txt"))]
    text = "\n".join([*lines[:10], lines[70], *lines[11:30], *lines[60:64], *lines[30:40], *lines[42:50]])
    given = text, np.concatenate(list(archive.values())[:50]), needs.data("speech/vocab.json")
    pruned = align(*given, threads=threads)
    monkeypatch.setattr("fstcore_cpu.left_to_right.search._FEW_CELLS", np.inf)
    assert pruned == align(*given)
    assert sum(not word.confidence for word in pruned) == len(" ".join([lines[70], *lines[60:64]]).split())


@pytest.mark.parametrize(
    ("text", "frames", "message"),
    [
        (
            "hello there",
            spoken("hello|there"),
            "too long for its frames: its tokens need at least 12, and there are 11",
        ),
        ("a", spoken("aaa") + 1, "from_log_probs"),
        ("a", spoken("a" * 40)[:, :5] - np.logaddexp.reduce(spoken("a")[0, :5]), "5 columns"),
        ("a", Emissions.from_log_probs(spoken("a" * 40).T), "transposed"),
        ("a", Emissions(np.full((3, 29), np.inf)), "before frame 1"),
        (["a"], spoken("a"), "must be a string"),
    ],
)
def test_bad_input(text, frames, message):
    with pytest.raises(FstError, match=message):
        align(text, frames, LETTERS)


@pytest.fixture
def aligning(cli, file):
    tokens = file("\n".join(LETTERS), "tokens.txt")
    return lambda text, *rest: cli("align", file(text, "text.txt"), *rest, "--ctc", tokens, "--log-probs")


def test_one_matrix_as_json_ctm_and_srt(aligning):
    np.save("my talk.npy", spoken("_hi|there|__bye", held=5))
    text = "— Hi,  there!\n\nNever said at all, this.\nBye.\n"
    (row,) = aligning(text, "my talk.npy", "--json").json
    assert row["words"][1] == {"word": "Hi,", "start": 5, "end": 15, "confidence": pytest.approx(1, abs=1e-3)}
    done = aligning(text, "my talk.npy")
    assert done.out.splitlines()[2] == "my_talk 1 0.400 0.500 there! 1.000"
    assert "--frame-seconds" in done.err and "5 of 9 words were not found" in done.err
    done = aligning(text, "my talk.npy", "--format", "srt", "--frame-seconds", 60.01)
    assert done.out == (
        "1\n00:05:00,050 --> 00:45:00,450\n— Hi, there!\n\n"
        "2\n00:45:00,450 --> 00:45:00,450\nNever said at all, this.\n\n"
        "3\n01:00:00,600 --> 01:15:00,750\nBye.\n\n"
    )
    assert "Never said" in done.err


@pytest.mark.parametrize("threads", [1, 2])
def test_an_archive_goes_on_past_a_bad_utterance(aligning, threads, monkeypatch):
    monkeypatch.setattr("fstcore.cli.align._THREAD_FRAMES", 0)
    np.savez("all.npz", a=spoken("hi|you"), b=spoken("no"), c=spoken("yes"), unused=spoken("x"))
    done = aligning(
        "c Yes.\na Hi\na you\nb far too long\nd lost\n", "all.npz", "--json", "--threads", threads
    )
    assert [(row["name"], len(row["words"]), "error" in row) for row in done.json] == [
        ("a", 2, False),
        ("b", 0, True),
        ("c", 1, False),
        ("d", 0, True),
    ]
    assert done.code == 1 and '"b": the text is too long' in done.err and 'no line for "unused"' in done.err


def test_matrices_without_names(aligning):
    np.savez("one.npz", spoken("hi"))
    np.save("batch.npy", np.stack([spoken("hi"), spoken("no")]))
    assert aligning("hi", "one.npz").out.startswith("one 1 0.000 0.040 hi")
    assert aligning("other no\narr_0 hi", "one.npz").out.startswith("arr_0 1 0.000 0.040 hi")
    assert [line[:1] for line in aligning("hi\nno\n", "batch.npy").out.splitlines()] == ["1", "2"]


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("far too long", ["one.npy"], "too long for its frames"),
        ("\n", ["one.npy"], "has no words"),
        ("hi", ["text.txt"], "TEXT and then EMISSIONS"),
        ("hi", ["none.npy"], "no such file"),
        ("hi", ["two.npz"], 'no line begins with the name of an utterance of two.npz, such as "a"'),
        ("a hi", ["two.npz", "--format", "srt"], "one recording"),
        ("hi", ["one.npy", "--json", "--format", "srt"], "only one of"),
        ("hi", ["one.npy", "--frame-seconds", "nan"], "not a positive number"),
    ],
)
def test_refusals(aligning, tmp_path, text, arguments, message):
    np.save("one.npy", spoken("hi"))
    np.savez("two.npz", a=spoken("hi"), b=spoken("no"))
    done = aligning(text, *arguments, "-o", "out.txt")
    assert done.code == 2 and message in done.err and not (tmp_path / "out.txt").exists()
