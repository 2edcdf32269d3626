"""The examples, and the code in the README and the docs."""

import gzip
import os
import re
import subprocess
import sys
import sysconfig
from itertools import islice
from pathlib import Path

import pytest

from fstcore import read_lines
from tests import needs


def example(name, *arguments, given=""):
    command = [sys.executable, needs.ROOT / "examples" / name, *arguments]
    done = subprocess.run(command, input=given, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def accuracy(output):
    return float(re.search(r"accuracy ([\d.]+)%", output)[1])


def test_translate(file):
    texts = file("le chat\nle chien\nun chat\n", "fr"), file("the cat\nthe dog\na cat\n", "en")
    assert example("translate.py", *texts, given="Un chien\n").startswith("a dog\t")


def test_tagger():
    assert (
        accuracy(
            example(
                "tagger.py", *(needs.data(f"pos/en_ewt-ud-{part}.conllu.gz") for part in ("train", "dev"))
            )
        )
        >= 88
    )


def test_cipher():
    assert accuracy(example("cipher.py", needs.data("europarl/unseen.en.gz"))) >= 95


def test_ctc():
    assert example("ctc.py").splitlines()[0].endswith("  hello world")


def test_rescore():
    assert example("rescore.py") == "the cot\tthe cat\n"


def test_normalise_gives_what_wetext_gives():
    wetext = needs.module("wetext")
    with gzip.open(needs.data("europarl/train.en.gz"), "rt", encoding="utf-8") as text:
        lines = list(islice((line.strip() for line in text if re.search(r"\d", line)), 300))
    lines += ["3/4/2021", "", "the year 2000", "$3.50", 'a\\b "4"']
    folder = Path(wetext.__file__).parent / "fsts/en/tn"
    found = example("normalise.py", folder / "tagger.fst", folder / "verbalizer.fst", given="\n".join(lines))
    assert found.splitlines() == list(map(wetext.Normalizer(lang="en").normalize, lines))
    assert found.splitlines()[300] == "the fourth of march twenty twenty one"


def test_normalise_passes_the_chinese_test_lines():
    """Two of them expect <oov> tags, which this verbaliser leaves to a further grammar."""
    folder, wetext = needs.data("transducers/wetext-zh-tn"), needs.module("wetext")
    written, spoken = zip(
        *(line.split(" => ") for line in read_lines(folder / "normalizer.txt")), strict=True
    )
    grammars = folder / "zh_tn_tagger.fst", folder / "zh_tn_verbalizer.fst"
    last = "--post", Path(wetext.__file__).parent / "fsts/tag_oov.fst"
    found = example("normalise.py", *grammars, "--lang", "zh", *last, given="\n".join(written))
    assert tuple(found.splitlines()) == spoken


def test_mmi():
    needs.module("torch")
    losses = [float(line.split()[-1]) for line in example("mmi.py").splitlines()]
    assert 0 < losses[-1] < losses[0] / 10


PAGES = ["commands", "python", "pynini", "backends", "speech", "language", "hmm", "alignment"]


@pytest.mark.parametrize("page", ["README.md", *(f"docs/{name}.md" for name in PAGES)])
def test_the_docs_print_what_they_say(page, tmp_path):
    """A console block is commands with their output. In Python, a comment after print is its output."""
    blocks = re.findall(
        r"^```(console|python)\n(.*?)^```", (needs.ROOT / page).read_text(), re.MULTILINE | re.DOTALL
    )
    assert blocks
    env = os.environ | {"PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]}

    def output(*command):
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines()

    for line, *expected in (
        each.splitlines() for kind, text in blocks if kind == "console" for each in text.split("$ ")[1:]
    ):
        assert output("sh", "-c", line) == expected
    if code := "".join(text for kind, text in blocks if kind == "python"):
        for peer in re.findall(r"^import (pynini|torch)$", code, re.MULTILINE):
            needs.module(peer)
        assert output(sys.executable, "-c", code) == re.findall(r"print\(.*\)  # (.*)", code)
