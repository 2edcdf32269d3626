"""Favouring some words without building a graph again."""

import logging
import math
from collections.abc import Mapping

import numpy as np

from fstcore.errors import FstError, quoted
from fstcore.formats.relabel import label_of
from fstcore.fst import Fst


def boosted(fst: Fst, bonuses: Mapping[str, float]) -> Fst:
    """Return the machine with each word's bonus taken off the arcs that write it."""
    if not isinstance(bonuses, Mapping):
        raise FstError("boost must be a mapping from word to bonus")
    by_label: dict[int, float] = {}
    labels: dict[str, int] = {}
    for word, bonus in bonuses.items():
        if not isinstance(bonus, int | float | np.number) or not math.isfinite(bonus):
            raise FstError(f"the bonus of {quoted(str(word))} is {bonus!r}, and not a finite number")
        forms = (word, word.upper(), word.lower()) if isinstance(word, str) else (word,)
        labels[word] = next((label for form in forms if (label := label_of(form, fst.osymbols)) > 0), -1)
        by_label[labels[word]] = float(bonus)
    arcs = np.flatnonzero(np.isin(fst.olabel, list(by_label)))
    written = fst.olabel[arcs].tolist()
    present = set(written)
    if lacking := [quoted(str(word)) for word in bonuses if labels[word] not in present]:
        more = f" and {len(lacking) - 10} more" if len(lacking) > 10 else ""
        words = ", ".join(lacking[:10]) + more
        logging.getLogger("fstcore").warning(f"the model never writes these boosted words: {words}")
    cost = fst.cost.copy()
    cost[arcs] = cost[arcs] - np.array([by_label[label] for label in written])
    return fst.with_costs(cost)
