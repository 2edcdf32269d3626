"""What goes wrong is said, with the flag that mends it."""

import pickle

import numpy as np
import pytest

import fstcore
from fstcore import Decoder, Emissions, SymbolTable
from fstcore.inputs.tokens import Tokenizer, split_text
from fstcore.testing.machines import from_rows, random_machine, random_strings, random_table

FORK = from_rows([(0, 1, 1, 7, 0), (0, 2, 1, 8, 20), (1, 1, 2, 0, 0), (2, 3, 2, 0, 0)], {3: 0})


@pytest.mark.parametrize(("option", "flag"), [({"beam": 5}, "--beam"), ({"max_active": 1}, "--max-active")])
def test_pruning_is_blamed_only_for_what_it_dropped(option, flag):
    decoder, inputs = Decoder(FORK, **option), [[1, 2], [2], Emissions([[0, np.inf], [np.inf, 0]])]
    for reasons in decoder.reasons(inputs), [path.reason for path in decoder.viterbi(inputs)]:
        assert [flag in reason for reason in reasons] == [True, False, True]


def test_a_model_of_few_numbered_words_asks_for_their_table(cli, file):
    done = cli("decode", file("".join(f"0 0 {n} {n} 1\n" for n in range(1, 200)) + "0\n"), given="at\n")
    assert "--isymbols" in done.err and "bytes" not in done.err
    assert "--tokens bytes" in cli("decode", file("0 0 97 97\n0 0 116 116\n0\n"), given="at\n").err


def test_sound_emissions_get_no_warning(caplog):
    Decoder(FORK).viterbi([Emissions(-np.log([[0.5, 0.5], [0.1, 0.9]])), Emissions([[-3.0, -1.0]])])
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


def test_a_decoder_pickles_with_its_channel_and_options():
    rng = np.random.default_rng(0)
    decoder = Decoder(random_machine(rng, arcs=40), "cpu", random_table(rng), beam=0.5, separator="|")
    inputs = random_strings(rng, 30, 5)
    assert pickle.loads(pickle.dumps(decoder)).viterbi(inputs) == decoder.viterbi(inputs)
    assert any("|" in (path.output or "") for path in decoder.viterbi(inputs))


def test_words_keep_their_marks_and_joiners():
    words = ["बिल्ली", "தமிழ்", "می\u200cخواهم", "।"]
    assert split_text(" ".join(words)) == words
    assert fstcore.build(words[:1], ["cat"]).channel.isymbols.find("बिल्ली") == 1


def test_a_model_whose_words_were_cut_at_marks_still_reads_them():
    pieces = split_text("बिल्ली", cut_at_marks=True)
    assert len(pieces) == 6 and Tokenizer(SymbolTable.from_symbols(pieces), "text").split("बिल्ली") == pieces
