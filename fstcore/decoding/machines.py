"""From what a user gives a decoder to the row of machines that its backend searches."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fstcore.backend.cascade import passes_words_on
from fstcore.decoding.boosting import with_bonuses
from fstcore.errors import BackendError
from fstcore.factored import FactoredFst, plain
from fstcore.fst import Fst
from fstcore.speech.boosts import with_boosts
from fstcore.speech.graph import CtcGraph
from fstcore.speech.phrases import check_bonuses
from fstcore.symbols import IDENTITY, NO_SYMBOLS, UNKNOWN


def machines_in_row(
    first: Fst, then: Sequence[Fst], boost: Mapping[str, float] | None, reads_factors: bool
) -> list[Fst]:
    """Return the machines, boosted. They are plain unless the backend `reads_factors`.

    A speech graph takes the boosts itself if only language models follow it. Otherwise the last machine does.
    """
    check_bonuses({} if boost is None else boost)
    later = [factor for each in (*first.stack, *then) for factor in _later_factors(each)]
    machines = [first.without_stack(), *later]
    machines[-1] = _as_looked_up(machines[-1])
    if boost is not None and isinstance(first, FactoredFst) and isinstance(first.factors, CtcGraph):
        if first.factors.writes_tokens and not (reads_factors or then):
            raise BackendError(
                "only the cpu backend boosts words in a graph whose language model is over tokens"
            )
        if all(map(passes_words_on, machines[1:])):
            machines[0] = with_boosts(first, boost)
            # Plain arcs keep the graph's new words, but not its bonuses, so those are added below.
            boost = None if reads_factors else boost
        elif not first.factors.writes_tokens:
            # The graph must learn the words that it lacks, and pays for their phrases if they pass unchanged.
            new = {phrase: bonus for phrase, bonus in boost.items() if _is_new(str(phrase), machines)}
            machines[0] = with_boosts(first, new) if new else first
            if reads_factors:
                boost = {phrase: bonus for phrase, bonus in boost.items() if phrase not in new}
    machines = machines if reads_factors else list(map(plain, machines))
    machines = [each if _has_states(each) else replace(each, num_states=1, start=0) for each in machines]
    return machines if not boost else [*machines[:-1], *with_bonuses(machines[-1], boost, machines[:-1])]


def searched(fst: Fst) -> Fst:
    """Return a machine as it stands in a `Cascade`."""
    return fst.label_loop() if isinstance(fst, FactoredFst) else fst


def ending_anywhere(fst: Fst) -> Fst:
    """Return the machine in which every state is final, at no cost."""
    if isinstance(fst, FactoredFst):
        return fst.changed(factors=fst.factors.ending_anywhere())
    return fst.with_all_final()


def _as_looked_up(fst: Fst) -> Fst:
    """Where an optimised-lookup machine writes the unknown symbol, `hfst-lookup` prints what was read."""
    if not fst.text.optimised_lookup or fst.isymbols is None or fst.osymbols is None:
        return fst
    arcs = np.flatnonzero(fst.olabel == fst.osymbols.get(UNKNOWN, -1))
    if not len(arcs):
        return fst
    ilabel, olabel = fst.ilabel, fst.olabel.copy()
    arcs = arcs[ilabel[arcs] != 0]
    names = [IDENTITY if name == UNKNOWN else name for name in fst.isymbols.names(ilabel[arcs].tolist())]
    table = fst.osymbols.extended(names)
    olabel[arcs] = [table[name] for name in names]
    return replace(fst, olabel=olabel, osymbols=table).with_members(fst.members)


def _is_new(phrase: str, machines: Sequence[Fst]) -> bool:
    """Tell whether the first machine lacks a word of a phrase, and all the later ones copy its words."""
    words = [{word, word.upper(), word.lower()} for word in phrase.split()]
    for fst in machines[1:]:
        is_known = any(name in (fst.isymbols or NO_SYMBOLS) for cases in words for name in cases)
        if not (passes_words_on(fst) or ("identity symbols" in fst.special and not is_known)):
            return False
    table = machines[0].osymbols or NO_SYMBOLS
    return not all(any(table.find(name) > 0 for name in cases) for cases in words)


def _has_states(fst: Fst) -> bool:
    return isinstance(fst, FactoredFst) or fst.num_states > 0


def _later_factors(fst: Fst) -> list[Fst]:
    """Return a later model as machines of the cascade: any channel, itself, and then any stack."""
    if fst.stack:
        return [*_later_factors(fst.without_stack()), *fst.stack]
    if isinstance(fst, FactoredFst) and isinstance(fst.factors, CtcGraph):
        return [fst.plain]
    if fst.channel is None:
        return [fst]
    return [fst.channel.with_text(fst.text), replace(fst, channel=None, text=replace(fst.text, unknown=None))]
