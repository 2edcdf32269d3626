"""Exact search of small random graphs, against enumerating their words and alignments."""

import math

import numpy as np
import pytest

import fstcore
from fstcore import Decoder, Emissions, ctc_graph
from tests import needs
from tests.models import arpa_text, closed, random_ngrams, sentence_cost
from tests.speech.cases import KINDS, LETTERS, WORDS, bonus_of, by_letters, enumerated, total, unigrams

PHRASES = ["a", "b", "ba", "bb", "a b", "b a", "a a", "b a b", "ba a", "ab ba"]


def assert_exact(decoder, costs, paths):
    """Check every kind of answer against the cost of each path of each text."""
    frames, best = Emissions(costs), {text: min(own) for text, own in paths.items()}
    (listed,), (path,) = decoder.outputs([frames]), decoder.viterbi([frames])
    assert {each.output: each.cost for each in listed} == pytest.approx(best, abs=1e-4)
    assert path.cost == pytest.approx(min(best.values()), abs=1e-4) == best[path.output]
    assert [word.word for word in path.words] == path.output.split()
    every = sorted(cost for own in paths.values() for cost in own)
    assert decoder.forward([frames])[0] == pytest.approx(total(every), abs=1e-4)
    assert [each.cost for each in decoder.nbest([frames], 20)[0]] == pytest.approx(every[:20], abs=1e-4)
    for each in decoder.nbest([frames], 3, summed=True)[0]:
        assert each.cost == pytest.approx(total(paths[each.output]), abs=1e-4)
    return path


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("kind", KINDS)
def test_boosted_search_agrees_with_kenlm(file, kind, seed):
    rng, (tokens, lexicon, readings) = np.random.default_rng(seed), KINDS[kind]
    ngrams = closed(random_ngrams(rng, [*WORDS, "<unk>"], 2 + seed % 3, 0.7))
    arpa = file(arpa_text(ngrams))
    kenlm = needs.module("kenlm").Model(str(arpa))
    chosen = rng.choice(PHRASES, seed % 4 * 2, replace=False).tolist()
    boost = {phrase: round(rng.uniform(-2, 6), 2) for phrase in chosen if not (lexicon and "bb" in phrase)}
    writable = {*WORDS, *(lexicon or ()), *" ".join(boost).split()}

    def cost_of(words):
        scored = -math.log(10) * kenlm.score(" ".join(words)) + 0.5 * len(words) - bonus_of(words, boost)
        return scored if writable.issuperset(words) else math.inf

    costs = rng.uniform(0, 4, (5 if kind == "subwords" else 6, len(tokens)))
    paths, graph = enumerated(costs, tokens, readings, cost_of), ctc_graph(arpa, tokens, lexicon, None, 0.5)
    decoder = Decoder(graph, beam=math.inf, boost=boost)
    path, stream = assert_exact(decoder, costs, paths), decoder.stream()
    for first in range(0, len(costs), 2):
        stream.feed(Emissions(costs[first : first + 2]))
        assert stream.partial().partial
    assert stream.finish() == path and stream.finish().words == path.words
    assert Decoder(graph, "serial", boost=boost).viterbi([Emissions(costs)])[0].cost == pytest.approx(
        path.cost, abs=1e-4
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("composed", [False, True])
def test_search_agrees_with_the_definition(file, kind, seed, composed):
    """Some histories are not listed. A composed graph is exact only if backing off is dear."""
    rng, (tokens, lexicon, readings) = np.random.default_rng(seed), KINDS[kind]
    ngrams = random_ngrams(rng, [*WORDS, "<unk>"], *((2, 1) if composed else (1 + seed, 0.4)))
    if composed:
        ngrams = {gram: (log, -30.0 * (len(gram) == 1)) for gram, (log, _) in ngrams.items()}
    else:
        ngrams |= {
            gram: (-math.inf, own[1]) for gram, own in ngrams.items() if gram[1:] and rng.random() < 0.1
        }

    def cost_of(words):
        is_writable = set(words) <= {*WORDS, *(lexicon or ())}
        return (
            sentence_cost(ngrams, [w if w in WORDS else "<unk>" for w in words]) if is_writable else math.inf
        )

    costs = rng.uniform(0, 4, (5, len(tokens)))
    decoder = Decoder(ctc_graph(file(arpa_text(ngrams)), tokens, lexicon, composed=composed), beam=math.inf)
    assert_exact(decoder, costs, enumerated(costs, tokens, readings, cost_of))


@pytest.mark.parametrize("seed", range(6))
def test_a_second_model_rescores_during_the_search(file, seed):
    """The second model lacks a word, which keeps its text. Boosts count once."""
    rng, boost = np.random.default_rng(seed), {"b a": 3.0, "ba": 4.0} if seed % 2 else {}
    first, second = random_ngrams(rng, [*WORDS, "<unk>"], 2), random_ngrams(rng, ["a", "b", "ab", "<unk>"], 3)

    def cost_of(words):
        if not set(words) <= {*WORDS, *boost}:
            return math.inf
        scores = (sentence_cost(lm, [w if (w,) in lm else "<unk>" for w in words]) for lm in (first, second))
        return sum(scores) - bonus_of(words, boost)

    graph, later = ctc_graph(file(arpa_text(first)), LETTERS), fstcore.read(file(arpa_text(second), "second"))
    costs = rng.uniform(0, 4, (6, len(LETTERS)))
    decoder = Decoder(graph, then=[later], beam=math.inf, boost=boost)
    assert_exact(decoder, costs, enumerated(costs, LETTERS, by_letters, cost_of))
    assert "composed" not in vars(graph.factors) and "composed" not in vars(later.factors)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("tokens", [LETTERS, ["<blk>", "▁a", "▁b", "a", "b"]], ids=["letters", "subwords"])
def test_a_model_over_tokens(file, tokens, seed):
    rng, boost = np.random.default_rng(seed), {"ab": 2.0, "a b": 1.5, "b": -1.0} if seed % 2 else {}
    ngrams = random_ngrams(rng, tokens[1:], 3)
    costs = rng.uniform(0, 4, (5, len(tokens)))

    def words_of(pieces):
        return "".join(pieces).replace("|", " ").replace("▁", " ").split()

    def cost_of(pieces):
        # A first word without its mark is not split as the tokeniser would split a phrase.
        is_marked = tokens is LETTERS or not pieces or pieces[0][0] == "▁"
        return sentence_cost(ngrams, pieces) - bonus_of(words_of(pieces)[0 if is_marked else 1 :], boost)

    best = {}
    for text, own in enumerated(costs, tokens, lambda pieces: [pieces], cost_of).items():
        words = " ".join(words_of(text.split()))
        best[words] = min(*own, best.get(words, math.inf))
    decoder = Decoder(ctc_graph(file(arpa_text(ngrams)), tokens), beam=math.inf, boost=boost)
    (listed,), (path,) = decoder.outputs([Emissions(costs)]), decoder.viterbi([Emissions(costs)])
    assert len(listed) == len(best)
    assert {each.output: each.cost for each in listed} == pytest.approx(best, abs=1e-4)
    assert path.cost == pytest.approx(listed[0].cost) and [w.word for w in path.words] == path.output.split()


@pytest.mark.parametrize(
    "limits", [{"beam": 2, "min_active": 0}, {"beam": 1, "min_active": 5}, {"max_active": 3}]
)
def test_both_searches_prune_alike(file, limits):
    rng = np.random.default_rng(0)
    graph = ctc_graph(file(arpa_text(random_ngrams(rng, WORDS, 3))), LETTERS)
    decoder, frames = Decoder(graph, **limits), list(map(Emissions, rng.uniform(0, 5, (200, 12, 4))))
    best, exact = decoder.viterbi(frames), Decoder(graph, beam=math.inf).viterbi(frames)
    listed = [own[0].cost if own else math.inf for own in decoder.nbest(frames, 2)]
    assert listed == pytest.approx([path.cost for path in best])
    assert 0 < sum(a.cost > b.cost + 1e-6 for a, b in zip(best, exact, strict=True)) < len(frames)


def test_a_large_vocabulary_is_narrowed_to_a_frames_best_columns(file):
    """Each token is a word. In the second frame the likeliest word has only the 70th best column."""
    rng, words = np.random.default_rng(0), [chr(0x4E00 + k) for k in range(400)]
    ngrams = {gram: (-rng.uniform(3, 4), 0.0) for gram in unigrams(*words)} | {(words[69],): (-0.1, 0.0)}
    graph = ctc_graph(file(arpa_text(ngrams)), ["<blk>", *words])
    ranked = np.append(50, np.arange(400) / 16)
    frames = [Emissions([ranked]), *map(Emissions, rng.uniform(0, 150, (20, 3, 401)))]
    pruned, wider, exact = (Decoder(graph, beam=beam) for beam in (16, 20, math.inf))
    best = exact.viterbi(frames)
    assert wider.viterbi(frames) == best and best[0].output == words[69]
    assert pruned.viterbi(frames)[1:] == best[1:] and pruned.viterbi(frames)[0].output in words[:64]
    assert [own[0].output for own in pruned.nbest(frames, 2)] == [
        path.output for path in pruned.viterbi(frames)
    ]


def test_a_position_with_many_tokens_gets_more_room(file, monkeypatch):
    rng = np.random.default_rng(0)
    graph = ctc_graph(file(arpa_text(random_ngrams(rng, WORDS, 3))), LETTERS)
    frames = Emissions(rng.uniform(0, 5, (30, 4)))
    expected = Decoder(graph).viterbi([frames])
    monkeypatch.setattr("fstcore_cpu.token_passing._FIRST_BUCKETS", 2)
    monkeypatch.setattr("fstcore_cpu.token_passing.stream._LEAST_TOKENS", 4)
    stream = Decoder(graph).stream()
    for first in range(30):
        stream.feed(Emissions(frames.costs[first : first + 1]))
        assert stream.partial().cost < math.inf
    assert [stream.finish()] == Decoder(graph).viterbi([frames]) == expected


def test_other_kinds_of_input(file):
    graph = ctc_graph(file(arpa_text(random_ngrams(np.random.default_rng(0), WORDS, 2))), LETTERS)
    decoder, costs = Decoder(graph, beam=math.inf), np.random.default_rng(1).uniform(0, 3, (4, 4))
    network = [dict(zip(LETTERS, row.tolist(), strict=True)) for row in costs]
    source, column = np.indices(costs.shape).reshape(2, -1)
    lattice = fstcore.Fst.from_arcs(source, source + 1, column + 1, column + 1, costs.ravel(), 0, {4: 0.0})
    paths = decoder.viterbi([Emissions(costs), network, lattice])
    assert [path.cost for path in paths] == pytest.approx([paths[0].cost] * 3, abs=1e-5)
    assert [path.output for path in decoder.viterbi(["a a <pad> a | b", "b b <pad> b", ""])] == [
        "aa b",
        None,
        "",
    ]
