"""A call's plan can be seen and forced, and nothing that came before the call changes its answer."""

import logging
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from dataclasses import replace

import numpy as np
import pytest

import fstcore
from fstcore import BackendError, Decoder, Emissions, FstError, SymbolTable
from fstcore.inputs.bulk import BulkTokenizer
from fstcore.inputs.tokens import Tokenizer
from fstcore.rules import TextRules
from fstcore.testing.machines import LABELS, from_rows, random_machine, random_strings
from tests.models import SOURCE_WORDS, random_bigram

LOOP = from_rows([(0, 0, 1, 1, 1), (0, 0, 2, 2, 1)], {0: 0})


def test_a_plan_loads_no_compiler_and_changes_no_later_plan():
    code = """if True:
        import sys, fstcore
        decoder = fstcore.Decoder(fstcore.Fst.from_arcs([0], [1], [1], [1], [0.5], finals={1: 0}))
        assert decoder.plan(["1"]) == decoder.plan(["1"], "viterbi")
        searches = decoder.plan(["1"]).search, decoder.plan(["1"], "forward").search
        print(*searches, "numba" in sys.modules, sep="|")
        import numba
        print(decoder.plan(["1"]).search)
    """
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed == "token passing in Python|token passing|False\ntoken passing in Python\n"


@pytest.mark.parametrize("backend", ["cpu", "serial"])
@pytest.mark.parametrize(
    ("method", "more"),
    [
        ("viterbi", {}),
        ("forward", {}),
        ("backward", {}),
        ("expected_counts", {}),
        ("outputs", {}),
        ("nbest", {"n": 3}),
        ("nbest", {"n": 3, "summed": True}),
        ("lattice", {"beam": 2.0}),
    ],
)
def test_a_call_logs_the_plan_that_was_foretold(caplog, backend, method, more):
    rng = np.random.default_rng(0)
    decoder, inputs = Decoder(random_machine(rng, 9, 90), backend), random_strings(rng, 5, 3)
    getattr(decoder, method)(inputs, **more)
    with caplog.at_level(logging.DEBUG, "fstcore"):
        plan = decoder.plan(inputs, method, **more)
        assert not caplog.messages
        getattr(decoder, method)(inputs, **more)
    assert isinstance(plan, fstcore.Plan) and caplog.messages[0].endswith(f": {plan}")


def test_a_method_without_a_plan_is_refused():
    with pytest.raises(FstError, match="'fast' is not a method"):
        Decoder(LOOP).plan(["1"], "fast")


@pytest.mark.parametrize(("command", "printed"), [("decode", "x\n"), ("score", "0.000000\n")])
def test_explain_prints_each_plan_once(cli, file, command, printed):
    done = cli(command, file("0 1 a x\n1\n"), "--explain", "--threads", 1, given="a\n" * 40_000)
    assert done.out == printed * 40_000 and done.err.count("\n") == 1
    assert (
        done.err.startswith("fstcore: plan for") and "token passing (float64, 1 thread), because" in done.err
    )


@pytest.mark.parametrize(
    ("fst", "options", "call", "message"),
    [
        (LOOP, {"search": "sweep", "beam": 5}, None, "cannot prune"),
        (LOOP, {"lanes": True, "max_active": 5}, None, "lanes=True asks for a sweep"),
        (LOOP, {"search": "frontier", "lanes": True}, None, "are for a sweep"),
        (LOOP, {"search": "sweep", "then": [LOOP]}, None, 'cascades: the search that search="sweep"'),
        (from_rows([(0, 1, 0, 0, -1)], {1: 0}), {"search": "sweep"}, None, "negative cost"),
        (from_rows([(0, 0, 0, 0, 1)], {0: 0}), {"search": "python"}, None, "epsilon cycles"),
        (LOOP, {"search": "python"}, "forward", 'forward: the search that search="python"'),
        (LOOP, {"search": "python", "beam": 5}, "viterbi", "prunes only emissions"),
        (LOOP, {"search": "sweep"}, "outputs", "cannot serve this call"),
    ],
)
def test_an_option_that_cannot_be_obeyed_is_an_error(fst, options, call, message):
    with pytest.raises(BackendError, match=message):
        decoder = Decoder(fst, **options)
        if call:
            getattr(decoder, call)([[1]])


def test_a_forced_search_is_obeyed_however_much_work_it_is(monkeypatch):
    monkeypatch.setattr("fstcore_cpu.plan._PYTHON_BUDGET", 0)
    monkeypatch.setattr("fstcore_cpu.searches.Searches.token_passing", None)
    assert Decoder(LOOP, search="python").viterbi([[1] * 600])[0].cost == 600


def cases(seed):
    """Yield machines with many ties, and their options and inputs."""
    rng = np.random.default_rng(seed)
    names = SymbolTable.from_symbols(["a", "\u037e", "<unk>"])
    fst = random_machine(rng, 8, 40, epsilons=4, whole=True, lowest=0)
    fst = replace(fst, isymbols=names, osymbols=names, text=TextRules("words", "<unk>", copy_unknown=True))
    lines = [" ".join(rng.choice(["a", ";", "zorglub"], length)) for length in rng.integers(9, size=40)]
    frames = [Emissions(rng.choice([0.1, 0.2, 0.3, 0.7], (length, LABELS))) for length in (0, 3, 9, 30)]
    yield fst, {}, lines
    yield fst, {"beam": 1}, frames
    yield random_machine(rng, 30, 35), {}, random_strings(rng, 30, 4)
    yield random_bigram(rng, whole=True), {}, random_strings(rng, 20, 8, SOURCE_WORDS)


FIRST_CALLS = """if True:
    import pickle, sys, fstcore
    fst, options, inputs = pickle.load(sys.stdin.buffer)
    pickle.dump(fstcore.Decoder(fst, **options).viterbi(inputs), sys.stdout.buffer)
"""


@pytest.mark.parametrize("seed", range(2))
def test_a_first_call_a_tenth_call_and_a_stream_agree(seed):
    for fst, options, inputs in cases(seed):
        given = pickle.dumps((fst, options, inputs))
        first = pickle.loads(subprocess.check_output([sys.executable, "-c", FIRST_CALLS], input=given))
        decoder = Decoder(fst, **options)
        assert [decoder.viterbi(inputs) for _ in range(10)] == [first] * 10
        for item, path in zip(inputs, first, strict=True):
            stream, steps = decoder.stream(), item.costs if isinstance(item, Emissions) else item
            steps = steps.split() if isinstance(item, str) else steps
            for at in range(0, len(steps), 2):
                stream.feed(
                    Emissions(steps[at : at + 2]) if isinstance(item, Emissions) else steps[at : at + 2]
                )
            assert stream.finish() == path == decoder.viterbi([item])[0]


@pytest.mark.parametrize("kind", ["words", "chars"])
def test_both_tokenisers_give_the_same_labels(kind):
    Decoder(LOOP).forward([[1]])  # the table of words is used only once a kernel has been loaded
    rng, symbols = np.random.default_rng(0), ["a", "ab", "\u037e", "\u212a", "\u1fef", "e\u0301", "\u00e2"]
    tokenizer = Tokenizer(SymbolTable.from_symbols(symbols), kind)
    pieces = [*symbols, ";", "K", "`", "\u00e9", "a\u0302", "b", "<eps>", " ", " ", " ", "\t", "\u00a0"]
    lines = ["".join(rng.choice(pieces, length)) for length in rng.integers(6, size=3000)]
    starts, labels = BulkTokenizer(tokenizer).encode(lines)
    assert [own.tolist() for own in np.split(labels, starts[1:-1])] == list(map(tokenizer.steps, lines))


def test_under_a_beam_reasons_follow_viterbi_and_backward_follows_forward():
    lost = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        fst, inputs = random_machine(rng, 12, 60, lowest=0), random_strings(rng, 20, 6)
        decoder = Decoder(fst, beam=0.3)
        paths, totals = decoder.viterbi(inputs), decoder.forward(inputs)
        assert decoder.reasons(inputs) == [path.reason for path in paths]
        assert [each is None for each in decoder.reasons(inputs, "forward")] == np.isfinite(totals).tolist()
        assert decoder.backward(inputs).tolist() == totals.tolist()
        lost += sum(
            (path.reason is None) != (total < np.inf) for path, total in zip(paths, totals, strict=True)
        )
    assert lost, "the seeds must have inputs that only one of the two searches loses"


@pytest.mark.parametrize("method", ["viterbi", "outputs", "expected_counts"])
def test_inputs_past_a_budget_are_decoded_once_on_threads(monkeypatch, caplog, method):
    rng = np.random.default_rng(0)
    fst, inputs = random_machine(rng, 40, 150, lowest=0), random_strings(rng, 100, 6)
    expected = getattr(Decoder(fst, threads=1, search="frontier"), method)(inputs)
    monkeypatch.setattr("fstcore_cpu.plan.THREAD_WORK", 10_000)
    with caplog.at_level(logging.DEBUG, "fstcore"):
        found = getattr(Decoder(fst, threads=8, search="frontier"), method)(inputs)
    assert any("that were left" in line for line in caplog.messages)
    assert found.arcs == pytest.approx(expected.arcs) if method == "expected_counts" else found == expected


@pytest.mark.parametrize("search", ["frontier", "sweep"])
def test_counts_on_threads_are_the_same_to_the_last_digit(search):
    rng = np.random.default_rng(0)
    decoder = Decoder(random_machine(rng, 60, 9000), threads=3, search=search)
    inputs = random_strings(rng, 300, 20)
    assert len({decoder.expected_counts(inputs).arcs.tobytes() for _ in range(5)}) == 1


@pytest.mark.parametrize("options", [{"search": "frontier"}, {"lanes": True}, {"lanes": False}])
def test_posteriors_on_threads_equal_those_on_one(options):
    rng = np.random.default_rng(0)
    fst = random_machine(rng, 60, 3000)
    inputs = [Emissions(rng.uniform(0, 5, (n, int(fst.labels.max())))) for n in rng.integers(20, 60, 100)]
    alone, shared = (Decoder(fst, threads=threads, **options) for threads in (1, 3))
    assert shared.plan(inputs, "posteriors").threads > 1 or options == {"search": "frontier"}
    expected, found = (np.concatenate(decoder.posteriors(inputs)) for decoder in (alone, shared))
    assert np.allclose(found, expected, rtol=1e-9, atol=0) and np.allclose(found.sum(axis=1), 1)


@pytest.mark.parametrize("then", [0, 1])
@pytest.mark.parametrize("failure", [None, 3])
def test_words_that_share_prefixes_get_the_results_that_they_get_alone(then, failure):
    rng = np.random.default_rng(then)
    rows = [
        (q, rng.integers(6), a, rng.integers(3), rng.integers(3))
        for q in range(6)
        for a in (1, 2, 1)
        if rng.random() < 0.8
    ]
    fst = from_rows([*rows, (0, 1, 0, 1, 1), (2, 4, 0, 0, 0), (3, 5, 3, 0, 1)], {1: 0, 4: 1})
    decoder = Decoder(replace(fst, failure=failure), then=[LOOP] * then, threads=1)
    words = [*random_strings(rng, 250, 5, 2), [1, 9], [1, 9, 1]]
    assert decoder.plan(words, "outputs").shares_prefixes
    assert sum(map(bool, decoder.outputs(words))) > 20
    for method in decoder.outputs, decoder.viterbi, decoder.reasons:
        assert method(words) == [method([word])[0] for word in words]


class Interrupt(Exception):
    pass


SLOW_CALLS = {
    "token passing": ({"search": "frontier"}, lambda decoder, steps: decoder.viterbi([steps])),
    "threads": ({"search": "frontier", "threads": 2}, lambda decoder, steps: decoder.forward([steps] * 2)),
    "a stream": ({}, lambda decoder, steps: decoder.stream().feed(steps)),
    "dense Viterbi": ({"lanes": False}, lambda decoder, steps: decoder.viterbi([steps])),
    "bounds": ({"lanes": True}, lambda decoder, steps: decoder.viterbi([steps[:150]] * (len(steps) // 10))),
    "dense sums": ({}, lambda decoder, steps: decoder.expected_counts([steps])),
    "lazy composition": (
        {"search": "frontier"},
        lambda decoder, steps: decoder.nbest([steps[:3]] * 150 * (len(steps) // 5000 + 1), 2),
    ),
}


@pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="it sends SIGUSR1")
@pytest.mark.parametrize("name", SLOW_CALLS)
def test_a_signal_is_handled_inside_a_kernel(monkeypatch, name):
    """The call would take minutes. It must end having done little work, which the kernels count."""
    options, call = SLOW_CALLS[name]
    fst = random_machine(np.random.default_rng(0), states=300, arcs=900_000)
    decoder, workers = Decoder(fst, **{"threads": 1} | options), []
    call(decoder, [1, 2] * 5) if name != "lazy composition" else decoder.nbest([[1]], 2)
    pool = decoder.backend._searches._workers
    take = pool.take
    monkeypatch.setattr(pool, "take", lambda *given: workers.append(take(*given)) or workers[-1])
    at_signal = []

    def send():
        while not (workers and workers[0].control[1] > 10**7):
            time.sleep(0.001)
        os.kill(os.getpid(), signal.SIGUSR1)
        at_signal.append(int(workers[0].control[1]))

    def handle(*_):
        raise Interrupt

    previous, sender = signal.signal(signal.SIGUSR1, handle), threading.Thread(target=send, daemon=True)
    try:
        sender.start()
        with pytest.raises(Interrupt):
            call(decoder, [1, 2] * 50_000)
    finally:
        signal.signal(signal.SIGUSR1, previous)
    sender.join()
    assert workers[0].control[1] - at_signal[0] < 10**8
    assert decoder.viterbi([[1, 2]]) == Decoder(fst, "serial").viterbi([[1, 2]])


def test_an_interrupted_stream_refuses_to_go_on(monkeypatch):
    stream = Decoder(LOOP).stream()
    monkeypatch.setattr(stream._search, "feed", lambda *_: signal.default_int_handler(signal.SIGINT, None))
    with pytest.raises(KeyboardInterrupt):
        stream.feed([1])
    with pytest.raises(FstError, match="was interrupted"):
        stream.finish()


@pytest.mark.parametrize("flags", [["decode"], ["decode", "--format", "lookup"], ["score"]])
def test_the_command_line_explains_only_the_failures_that_it_prints(monkeypatch, cli, file, flags):
    explained, reasons = [], Decoder._reasons
    monkeypatch.setattr(Decoder, "_reasons", lambda *given: explained.extend(given[2]) or reasons(*given))
    done = cli(*flags, file("0 1 a x\n1\n"), given="a\n" + "a a\n" * 30_000)
    assert len(explained) == done.err.count("ends before token 2") == 10 and "30000 of 30001" in done.err
