"""The translation table P(f | e), as a one-state transducer from f to e."""

import logging
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, run_starts
from fstcore.building.corpus import UNKNOWN
from fstcore.fst import Fst
from fstcore.symbols import SymbolTable


class Pairs(NamedTuple):
    """Distinct pairs of source and target labels, with their counts."""

    source: Array
    target: Array
    counts: Array


def count_links(source: Array, target: Array) -> Pairs:
    pairs, counts = np.unique((source.astype(np.int64) << 32) | target, return_counts=True)
    return Pairs(pairs >> 32, pairs & 0xFFFFFFFF, counts.astype(np.float64))


def fill_to_size(pairs: Pairs, model: Fst, arcs: int) -> Pairs:
    """Keep pairs by falling count until their composition with `model` has `arcs` arcs.

    Each source word's best pair comes first, so that no word is left untranslatable. `pairs` must be
    sorted by source.
    """
    runs = run_starts(pairs.source)
    is_best = pairs.counts == np.maximum.reduceat(pairs.counts, runs[:-1]).repeat(np.diff(runs))
    best = np.flatnonzero(is_best)
    priority = pairs.counts.copy()
    priority[best[run_starts(pairs.source[best])[:-1]]] = np.inf
    order = np.argsort(-priority, kind="stable")
    sizes = np.diff(model.offsets)[model.slots(pairs.target[order])].cumsum() + model.num_epsilons
    kept = max(int(sizes.searchsorted(arcs)) + 1, len(runs) - 1)
    if kept > len(order):
        message = f"all the word pairs together make only {sizes[-1]} arcs, not {arcs}"
        logging.getLogger("fstcore").warning(message)
    return Pairs(*(column[order[:kept]] for column in pairs))


def translation_table(pairs: Pairs, source: SymbolTable, target: SymbolTable, pass_unknown: bool) -> Fst:
    if pass_unknown:
        pairs = Pairs(*map(np.append, pairs, (source[UNKNOWN], target[UNKNOWN], 1.0)))
    with np.errstate(divide="ignore"):
        cost = 0.0 - np.log(pairs.counts / np.bincount(pairs.target, pairs.counts)[pairs.target])
    state = np.zeros(len(cost), np.int32)
    arcs = state, state, pairs.source, pairs.target, cost
    return Fst.from_arcs(*arcs, 0, {0: 0.0}, isymbols=source, osymbols=target)
