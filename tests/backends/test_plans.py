"""The cpu backend's plans. They are made from numbers alone, so no machine is built and no kernel runs."""

from dataclasses import FrozenInstanceError
from types import SimpleNamespace

import numpy as np
import pytest

from fstcore.backend import NBestOptions, Request
from fstcore.errors import OptionError
from fstcore.factored import NGRAM_MODEL, SPEECH_GRAPH
from fstcore_cpu.dense.cost_model import Size
from fstcore_cpu.plan import (
    BACKOFF_SCORER,
    BOUNDS_16,
    BOUNDS_32,
    CHUNKS,
    DENSE_VITERBI,
    DEPTH_FIRST,
    FEW_STATES,
    LAZY_COMPOSITION,
    LEFT_TO_RIGHT,
    PYTHON,
    REFERENCE,
    SCALED_SUMS,
    TOKEN_PASSING,
    Options,
    make_plan,
)


def machine(states, arcs, step_arcs, sources, **changes):
    """Return the facts of a machine, of which each step reads `step_arcs` arcs from `sources` states."""
    facts = {"size": Size(states, arcs, states), "labels": 100, "epsilons": 0, "epsilon_cycles": 0}
    facts |= {"negative_epsilons": False, "is_indexed_by_source": False, "shared_size": None}
    facts |= {"is_speech_graph": False, "band": None, "matrix": None}
    sets = SimpleNamespace(most_arcs=step_arcs, mean_arcs=step_arcs, mean_visits=step_arcs, sources=sources)
    return SimpleNamespace(**facts | {"register_bytes": 32, "sets": sets} | changes)


GRAMMAR = machine(100_000, 400_000, 5_000, 5_000)
BIGRAM = machine(40_000, 1_700_000, 400_000, 40_000)
SMALL_BIGRAM = machine(3_500, 16_000, 8_000, 3_000)
COMPOSED = machine(40_000, 150_000_000, 400_000, 40_000, shared_size=BIGRAM.size)
UNREPEATED = machine(40_000, 150_000_000, 400_000, 40_000)
HMM = machine(3_000, 50_000, 50_000, 3_000)
CYCLIC = machine(3_000, 50_000, 50_000, 3_000, epsilon_cycles=1)
SMALL_HMM = machine(5, 20, 20, 5, matrix=SimpleNamespace(slot=[0] * 4))
TRANSCRIPT = machine(100_000, 250_000, 250_000, 100_000, band=object())
SPEECH = machine(1, 32, 32, 1, is_speech_graph=True)

VITERBI, FORWARD, COUNTS = map(Request, ("viterbi", "forward", "counts"))
TEN_BEST, ALL = (Request("nbest", nbest=each) for each in (NBestOptions(10), NBestOptions(9, n_if_cyclic=5)))
OPENFST_TIES = Request("viterbi", nbest=NBestOptions(1, openfst_ties=True))


def needing(request, feature):
    return request._replace(cascade=SimpleNamespace(needs=(feature,)))


def planned(facts, request, kind, lengths, is_cold=False, after=None, repeats=False, **options):
    lengths = np.array(lengths)
    visits = lengths * facts.sets.mean_arcs
    shape = SimpleNamespace(kind=kind, inputs=len(lengths), steps=int(lengths.sum()), repeats=repeats)
    vars(shape).update(lengths=lengths, visits=visits, work=int(visits.sum()), sets=facts.sets)
    vars(shape).update(reads_every_label=kind == "frames", has_table=True)
    return make_plan(facts, request, shape, Options(**{"threads": 2} | options), is_cold, after)


BATCH, ONE, FRAMES = [25] * 2000, [25], [700] * 128
AFTER_BOUNDS = BOUNDS_32, DENSE_VITERBI

# fmt: off
TABLE = [
    # machine, request, kind, lengths, more: search, lanes, threads, fallbacks
    (GRAMMAR, VITERBI, "strings", ONE, {}, TOKEN_PASSING, 1, 1, ()),
    (GRAMMAR, VITERBI, "strings", ONE, {"is_cold": True}, PYTHON, 1, 1, (TOKEN_PASSING,)),
    (GRAMMAR, VITERBI, "strings", ONE * 20, {}, TOKEN_PASSING, 1, 1, (TOKEN_PASSING,)),
    (GRAMMAR, VITERBI, "strings", ONE * 20, {"threads": 1}, TOKEN_PASSING, 1, 1, ()),
    (GRAMMAR, VITERBI, "strings", BATCH, {"is_cold": True}, TOKEN_PASSING, 1, 2, ()),
    (GRAMMAR, VITERBI, "strings", BATCH, {"search": "python"}, PYTHON, 1, 1, ()),
    (GRAMMAR, VITERBI, "strings", ONE, {"is_cold": True, "search": "sweep"}, DENSE_VITERBI, 1, 1, ()),
    (GRAMMAR, FORWARD, "strings", BATCH, {}, TOKEN_PASSING, 1, 2, ()),
    (GRAMMAR, TEN_BEST, "strings", BATCH, {}, LAZY_COMPOSITION, 1, 2, (REFERENCE,)),
    (GRAMMAR, OPENFST_TIES, "strings", BATCH, {"is_cold": True}, DEPTH_FIRST, 1, 2, (REFERENCE,)),
    (GRAMMAR, needing(VITERBI, "cascades"), "strings", BATCH, {}, LAZY_COMPOSITION, 1, 2, ()),
    (GRAMMAR, needing(COUNTS, "flag diacritics"), "strings", ONE, {}, LAZY_COMPOSITION, 1, 1, (REFERENCE,)),
    (GRAMMAR, needing(FORWARD, "failure arcs"), "strings", ONE, {}, BACKOFF_SCORER, 1, 1, (LAZY_COMPOSITION, REFERENCE)),  # noqa: E501
    (BIGRAM, VITERBI, "lattices", ONE, {}, LAZY_COMPOSITION, 1, 1, ()),
    (BIGRAM, VITERBI, "sets", BATCH, {}, BOUNDS_16, 32, 2, AFTER_BOUNDS),
    (BIGRAM, VITERBI, "sets", ONE, {"threads": 1}, BOUNDS_16, 1, 1, AFTER_BOUNDS),
    (BIGRAM, VITERBI, "sets", [210] * 99, {}, BOUNDS_32, 16, 2, (DENSE_VITERBI,)),
    (BIGRAM, VITERBI, "sets", BATCH, {"lanes": False}, DENSE_VITERBI, 1, 2, ()),
    (BIGRAM, VITERBI, "sets", BATCH, {"prunes": True}, TOKEN_PASSING, 1, 2, ()),
    (BIGRAM, VITERBI, "sets", BATCH, {"search": "frontier"}, TOKEN_PASSING, 1, 2, ()),
    (BIGRAM, TEN_BEST, "sets", BATCH, {}, BOUNDS_16, 32, 2, (BOUNDS_32, LAZY_COMPOSITION, REFERENCE)),
    (BIGRAM, TEN_BEST, "sets", BATCH, {"repeats": True}, LAZY_COMPOSITION, 1, 2, (REFERENCE,)),
    (BIGRAM, ALL, "sets", ONE, {}, LAZY_COMPOSITION, 1, 1, (REFERENCE,)),
    (BIGRAM, COUNTS, "sets", BATCH, {}, SCALED_SUMS, 8, 2, (TOKEN_PASSING,)),
    (SMALL_BIGRAM, VITERBI, "sets", ONE, {}, DENSE_VITERBI, 1, 1, ()),
    (COMPOSED, VITERBI, "strings", BATCH, {}, BOUNDS_16, 32, 2, AFTER_BOUNDS),
    (COMPOSED, VITERBI, "strings", BATCH, {"share": False}, DENSE_VITERBI, 1, 2, ()),
    (UNREPEATED, VITERBI, "strings", BATCH, {}, DENSE_VITERBI, 1, 2, ()),
    (UNREPEATED, TEN_BEST, "strings", BATCH, {}, REFERENCE, 1, 1, ()),
    (HMM, FORWARD, "frames", FRAMES, {}, SCALED_SUMS, 16, 2, (TOKEN_PASSING,)),
    (HMM, VITERBI, "frames", [300], {"is_cold": True, "prunes": True}, PYTHON, 1, 1, (TOKEN_PASSING,)),
    (SPEECH, VITERBI, "frames", [300], {"is_cold": True, "prunes": True}, TOKEN_PASSING, 1, 1, ()),
    (SPEECH, needing(TEN_BEST, SPEECH_GRAPH), "frames", FRAMES, {}, LAZY_COMPOSITION, 1, 2, ()),
    (GRAMMAR, needing(FORWARD, NGRAM_MODEL), "strings", ONE, {}, BACKOFF_SCORER, 1, 1, ()),
    (CYCLIC, FORWARD, "frames", FRAMES, {}, TOKEN_PASSING, 1, 2, ()),
    (HMM, VITERBI, "frames", [100_000], {}, CHUNKS, 16, 2, (DENSE_VITERBI,)),
    (HMM, VITERBI, "frames", [100_000, 9], {}, CHUNKS, 16, 2, (BOUNDS_16, *AFTER_BOUNDS)),
    (HMM, COUNTS, "frames", [100_000], {}, CHUNKS, 16, 2, (SCALED_SUMS, TOKEN_PASSING)),
    (HMM, FORWARD, "frames", [5000] * 128, {}, SCALED_SUMS, 16, 2, (TOKEN_PASSING,)),
    (HMM, VITERBI, "frames", [100_000], {"prunes": True}, TOKEN_PASSING, 1, 1, ()),
    (BIGRAM, VITERBI, "sets", [20_000], {}, CHUNKS, 1, 2, (DENSE_VITERBI,)),
    (BIGRAM, VITERBI, "sets", [20_000], {"threads": 1}, DENSE_VITERBI, 1, 1, ()),
    (BIGRAM, COUNTS, "sets", [2000], {}, CHUNKS, 1, 2, (SCALED_SUMS, TOKEN_PASSING)),
    (SMALL_HMM, VITERBI, "sets", [1_000_000], {}, FEW_STATES, 4, 1, ()),
    (SMALL_HMM, VITERBI, "sets", [10_000_000], {"threads": 8}, CHUNKS, 16, 8, (DENSE_VITERBI,)),
    (SMALL_HMM, VITERBI, "sets", [1_000_000], {"lanes": False}, CHUNKS, 1, 2, (DENSE_VITERBI,)),
    (TRANSCRIPT, VITERBI, "frames", [180_000], {}, LEFT_TO_RIGHT, 8, 2, ()),
]
# fmt: on


@pytest.mark.parametrize("row", TABLE)
def test_the_table_of_plans(row):
    chosen = planned(*row[:4], **row[4])
    assert (chosen.search, chosen.lanes, chosen.threads, chosen.fallbacks) == row[5:]
    assert chosen.share == (row[0] is COMPOSED and chosen.search == BOUNDS_16)
    assert chosen.search in str(chosen) and chosen.why in str(chosen)
    with pytest.raises(FrozenInstanceError):
        chosen.lanes = 2


def test_the_cuts_of_a_sum_do_not_depend_on_the_threads_or_ranks():
    for request in FORWARD, COUNTS:
        plans = [planned(HMM, request, "frames", [50_000], threads=n, ranks=n) for n in (1, 2, 7)]
        assert len({each.cuts for each in plans}) == 1


def test_the_steps_that_a_budget_paid_for_set_the_threads_of_the_rest():
    first = planned(GRAMMAR, VITERBI, "strings", ONE * 100, threads=64)
    rest = [planned(GRAMMAR, VITERBI, "strings", ONE * n, after=first, threads=64) for n in (10, 90, 100)]
    assert [each.threads for each in rest] == [1, 9, 64] and not any(each.fallbacks for each in rest)


def test_an_input_too_long_for_the_lanes_is_tried_in_fewer():
    huge = machine(400_000, 4_000_000, 2_000_000, 400_000)
    first = planned(huge, VITERBI, "sets", [*BATCH, 150])
    second = planned(huge, VITERBI, "sets", [150], after=first)
    assert (first.lanes, first.fallbacks[0]) == (32, BOUNDS_16) and first.max_steps < 150
    assert (second.search, second.lanes, second.fallbacks) == (BOUNDS_16, 1, AFTER_BOUNDS)


def test_a_call_that_a_forced_search_cannot_serve_is_refused():
    with pytest.raises(OptionError, match="far behind the best"):
        planned(BIGRAM, ALL, "sets", ONE, search="sweep")
    with pytest.raises(OptionError, match="prunes only emissions"):
        planned(GRAMMAR, VITERBI, "strings", ONE, search="python", prunes=True)
