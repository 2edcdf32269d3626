"""The boosts' part in the cost of a move: a step of the automaton of `fstcore.speech.phrases`."""

from fstcore.jit import inline, signed
from fstcore.ngrams.lookup import lower_bound
from fstcore.speech.graph import CONTINUES_WORD, PARTS_WORDS, Boosts
from fstcore.speech.phrases import BREAK, Phrases


@inline
def is_boosted(boosts: Boosts, label: int) -> bool:
    at = lower_bound(boosts.labels, 0, len(boosts.labels), label)
    return at < len(boosts.labels) and boosts.labels[at] == label


@inline
def after_word(boosts: Boosts, phrase: int, label: int) -> tuple[float, int]:
    """`after_label`, with the break that a token may stand for or begin with."""
    role, cost = signed(boosts.roles[label]) if label < len(boosts.roles) else CONTINUES_WORD, 0.0
    if role != CONTINUES_WORD and (phrase == 0 or boosts.phrases.label[phrase] != BREAK):
        cost, phrase = after_label(boosts.phrases, phrase, BREAK)
    if role == PARTS_WORDS:
        return cost, phrase
    more, phrase = after_label(boosts.phrases, phrase, label)
    return cost + more, phrase


@inline
def after_label(phrases: Phrases, state: int, label: int) -> tuple[float, int]:
    """Return what a label costs the phrases, which is negative for a bonus, and their next state."""
    refund = phrases.credit[state]
    while True:
        end = signed(phrases.first[state + 1])
        at = lower_bound(phrases.label, signed(phrases.first[state]), end, label)
        if at < end and phrases.label[at] == label:
            return refund - phrases.bonus[at] - phrases.credit[at], at
        if state == 0:
            return refund, 0
        state = signed(phrases.suffix[state])
