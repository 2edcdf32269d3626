import math
import xml.etree.ElementTree as xml

import numpy as np
import pytest

import fstcore
from fstcore.cli import commands
from tests import needs
from tests.conftest import FIGURE_1


@pytest.fixture
def model(file):
    return file(FIGURE_1), "--weights", "prob"


def test_every_command_has_help(cli):
    for name in commands.list_commands(None):
        assert name in cli("--help").out and cli(name, "--help").out.startswith(f"Usage: fstcore {name}")


def test_no_path_is_a_result_and_the_run_goes_on(cli, model):
    given = "le chien\nle chat </s>\n\nchat\n"
    done = cli("decode", *model, "--json", given=given)
    assert done.code == 0 and "3 of 4 inputs had no path" in done.err
    assert done.json[0] == {
        "line": 1,
        "output": None,
        "cost": None,
        "reason": 'unknown token "chien" at position 2',
    }
    assert done.json[1] == {"line": 2, "output": "the cat </s>", "cost": pytest.approx(-math.log(0.48))}
    assert 'token 1, "chat"' in done.json[3]["reason"]
    assert cli("decode", *model, "--strict", given=given)[:2] == (1, "\nthe cat </s>\n\n\n")
    assert cli("score", *model, given=given).out == "inf\n0.579818\ninf\ninf\n"


def test_nbest_and_unknown(cli, model):
    done = cli("decode", *model, "--nbest", 3, "--unknown", "chat", given="le chien </s>\n")
    assert done.out == "the cat </s>\t0.733969\ta cat </s>\t2.525729\n"


def test_another_kind_of_tokens_is_suggested(cli, file):
    assert "--tokens chars" in cli("decode", file("0 0 a x\n0 0 b y\n0\n"), given="ab\n").err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["decode", "absent.fst"], ["absent.fst", "No such file"]),
        (["decode", "model.txt", "absent"], ["absent", "No such file"]),
        (["decode", "model.txt", "--backend", "fast"], ["fast", "serial"]),
        (["decode", "model.txt", "--backend", "scipy"], ["viterbi", "minimum"]),
        (["decode", "model.txt", "--backend", "serial", "--beam", "3"], ["serial", "beam"]),
        (["decode", "model.txt", "--nbest", "0"], ["--nbest"]),
        (["decode", "model.txt", "--channel", "model.txt"], ["fstcore compose"]),
        (["decode", "model.txt", "--unknown", "dog"], ["dog"]),
        (["convert", "model.txt", "absent/m.fst"], ["absent/m.fst", "folder"]),
        (["compare", "model.txt", "-o", "out"], ["INPUT"]),
    ],
)
def test_a_bad_file_or_option_gives_one_line(cli, model, arguments, words):
    assert cli(*arguments).is_refusal(*words)


def test_a_line_past_the_limit_is_refused(cli, model):
    assert cli("decode", *model, given="a" * (2**24 + 1)).is_refusal("line 1", "limit")


def test_convert_info_and_compose(cli, model, file):
    assert cli("convert", *model, "m.fstc").code == cli("convert", "m.fstc", "back.fst", "--invert").code == 0
    assert (
        cli("info", "m.fstc", "--json").json[0].items() >= {"states": 6, "arcs": 6, "input_labels": 3}.items()
    )
    assert cli("compose", "m.fstc", "back.fst", "-o", "both.txt").code == 0
    assert cli("decode", "both.txt", given="le chat </s>").out == "le chat </s>\n"


def test_scores_in_npy_and_npz(cli, file):
    model, scores = file("0 0 1 1\n0 0 2 2\n0\n"), np.log([[0.9, 0.1], [0.2, 0.8]])
    np.save("one.npy", scores)
    np.savez("many.npz", a=-scores, b=-scores[1:])
    np.save("bad.npy", np.array([[0, np.nan]]))
    np.save("narrow.npy", np.zeros((2, 1)))
    assert cli("decode", model, "one.npy", "--log-probs").out == "1 2\n"
    assert [(each["name"], each["output"]) for each in cli("decode", model, "many.npz", "--json").json] == [
        ("a", "1 2"),
        ("b", "2"),
    ]
    assert cli("decode", model, "bad.npy").is_refusal("bad.npy", "frame 0, column 1")
    assert cli("decode", model, "narrow.npy").is_refusal("narrow.npy", "1 columns")


def test_train_reports_and_leaves_one_file(cli, file, tmp_path):
    done = cli(
        "train",
        file("0 0 a a\n0 0 b b\n0\n"),
        "-o",
        "out.txt",
        "--iterations",
        2,
        "--json",
        given="a a b\nz\n",
    )
    assert [each["skipped"] for each in done.json] == [1, 1] and "line 2 is left out" in done.err
    assert np.exp(-fstcore.read("out.txt").cost) == pytest.approx([0.5, 0.25])
    assert {path.name for path in tmp_path.iterdir()} == {"model.txt", "out.txt"}


def test_symbols_stay_text_in_a_drawing(cli, file):
    needs.program("dot")
    odd = ['"];x[label="', "<b>&amp;", "\\N\\"]
    model = file("".join(f"{at} {at + 1} {symbol} o\n" for at, symbol in enumerate(odd)) + "3\n")
    for flags in [], ["--input", " ".join(odd)]:
        assert cli("draw", model, "-o", "m.svg", *flags).code == 0
        texts = [each.text for each in xml.parse("m.svg").iter("{http://www.w3.org/2000/svg}text")]
        assert all(any(text.startswith(f"{symbol}:o") for text in texts) for symbol in odd), texts
    assert cli("draw", model, "--max-arcs", 2).is_refusal("--max-arcs")


def test_backends_says_why_one_cannot_run(cli):
    found = {each["name"]: each for each in cli("backends", "--json").json}
    assert (
        found["cpu"]["default"] and found["cpu"]["available"] and "viterbi" not in found["scipy"]["supports"]
    )
    assert (
        found["cuda"]["available"]
        or "install" in found["cuda"]["detail"]
        or "visible" in found["cuda"]["detail"]
    )


def test_demo(cli):
    assert "the dog" in cli("demo", "-o", "demo.fstc").out
    assert cli("decode", "demo.fstc", given="Le chien regarde Zoé.").out == "the dog watches zoé .\n"


def test_then_key_chooses_from_an_archive(cli, file, tmp_path):
    first = file("0 0 a b\n0\n")
    cli("decode", file("0 0 b c\n0 0 c d\n0\n", "next.txt"), "--write-lattices", "later.far", given="b\nc\n")
    then, one, two = ("--then", "later.far"), ("--then-key", "000000001"), ("--then-key", "000000002")
    for later in (
        [*then, *one, *then, *two],
        ["--then", "next.txt", *then, *two],
        [*then, *one, "--then", "next.txt", "--then-key", ""],
    ):
        assert cli("decode", first, *later, given="a\n").out == "d\n"
    assert cli("decode", first, *then).is_refusal("choose one with --then-key", "000000002")
    assert cli("decode", first, *then, *then, *one).is_refusal("give one for each")
    assert cli("decode", first, *one).is_refusal("--then")
