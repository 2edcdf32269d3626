"""From what a user gives a decoder to the row of machines that its backend searches."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from fstcore.backend.cascade import passes_words_on
from fstcore.decoding.boosting import with_bonuses
from fstcore.errors import BackendError
from fstcore.factored import FactoredFst, plain
from fstcore.fst import Fst
from fstcore.speech.boosts import with_boosts
from fstcore.speech.graph import CtcGraph


def machines_in_row(
    first: Fst, then: Sequence[Fst], boost: Mapping[str, float] | None, reads_factors: bool
) -> list[Fst]:
    """Return the machines, boosted. They are plain unless the backend `reads_factors`.

    A speech graph takes the boosts itself if only language models follow it. Otherwise the last machine does.
    """
    machines = [first, *(factor for each in then for factor in _later_factors(each))]
    if boost is not None and isinstance(first, FactoredFst) and isinstance(first.factors, CtcGraph):
        if first.factors.writes_tokens and not (reads_factors or then):
            raise BackendError(
                "only the cpu backend boosts words in a graph whose language model is over tokens"
            )
        if all(map(passes_words_on, machines[1:])):
            machines[0] = with_boosts(first, boost)
            # Plain arcs keep the graph's new words, but not its bonuses, so those are added below.
            boost = None if reads_factors else boost
    machines = machines if reads_factors else list(map(plain, machines))
    machines = [each if _has_states(each) else replace(each, num_states=1, start=0) for each in machines]
    return machines if boost is None else [*machines[:-1], *with_bonuses(machines[-1], boost)]


def searched(fst: Fst) -> Fst:
    """Return a machine as it stands in a `Cascade`."""
    return fst.label_loop() if isinstance(fst, FactoredFst) else fst


def ending_anywhere(fst: Fst) -> Fst:
    """Return the machine in which every state is final, at no cost."""
    if isinstance(fst, FactoredFst):
        return fst.changed(factors=fst.factors.ending_anywhere())
    return fst.with_all_final()


def _has_states(fst: Fst) -> bool:
    return isinstance(fst, FactoredFst) or fst.num_states > 0


def _later_factors(fst: Fst) -> list[Fst]:
    """Return a later model as machines of the cascade: its channel, if it has one, and then itself."""
    if isinstance(fst, FactoredFst) and isinstance(fst.factors, CtcGraph):
        return [fst.plain]
    if fst.channel is None:
        return [fst]
    return [fst.channel.with_text(fst.text), replace(fst, channel=None, text=replace(fst.text, unknown=None))]
