"""Composition."""

from dataclasses import replace
from typing import Any

import numpy as np

from fstcore.arrays import Array, frozen, owners, ranges, run_starts, split_by_size, stable_order, starts_of
from fstcore.errors import FstError
from fstcore.factored import plain
from fstcore.formats import AnyFst, as_fst
from fstcore.fst import Fst
from fstcore.limits import MAX_ARCS
from fstcore.operations.matching import is_table, relabel_to_match, without_channel
from fstcore.operations.trim import ArcList, trimmed


def compose(first: AnyFst, second: AnyFst) -> Fst:
    """Return the machine that feeds the output of `first` to `second`, without dead states.

    Each pair of paths counts once, whatever their epsilons, so totals are right as well as best paths.
    Symbols match by name if both sides have tables. A model of two factors stands for their composition.
    """
    first, second = as_fst(first), as_fst(second)
    if special := (*first.special, *second.special):
        cause = f"cannot compose machines with {special[0]}; apply them in a row, with --then or then="
        raise FstError(cause)
    first, second = flattened(first), flattened(second)
    if not first.num_states or not second.num_states:
        result = Fst.empty()
    else:
        middle = relabel_to_match(first, second)
        result = (_through_table if is_table(first) else _product)(first, middle, second)
    return replace(result, isymbols=first.isymbols, osymbols=second.osymbols, text=first.text)


def flattened(model: Fst) -> Fst:
    """Return a model as plain arcs, with its channel, if it has one, composed in."""
    if model.channel is None:
        return plain(without_channel(model, "compose"))
    return compose(replace(model.channel, text=model.text), replace(model, channel=None))


def _check_size(num_arcs: int) -> None:
    if num_arcs > MAX_ARCS:
        cause = f"the composition has over {MAX_ARCS} arcs; if one side is a table, use it as a channel"
        raise FstError(cause)


def _through_table(table: Fst, middle: Array, model: Fst) -> Fst:
    """Copy the model's arcs once for each table arc that writes their label.

    The model is trimmed first and the copies are written in their final order, so memory is the result's.
    """
    ilabel = model.ilabel
    written = np.isin(ilabel, np.append(middle[table.cost < np.inf], 0))
    arcs = ArcList(model.source, model.target, ilabel, model.olabel, np.where(written, model.cost, np.inf))
    model = trimmed(arcs, model.start, model.final_cost_of + table.final_costs[0])
    slots = model.slots(middle)
    used = (slots >= 0) & (table.cost < np.inf)
    slots, label, extra = slots[used], table.ilabel[used], table.cost[used]
    if model.num_epsilons:
        slots, label, extra = (np.insert(part, 0, 0) for part in (slots, label, extra))

    groups = model.groups
    group = ranges(groups.of_slot[slots], groups.of_slot[slots + 1])
    origin = owners(starts_of(np.diff(groups.of_slot)[slots]))
    order = stable_order(label[origin], groups.target[group])
    group, origin = group[order], origin[order]
    sizes = np.diff(groups.starts)[group]
    starts = starts_of(sizes)
    _check_size(starts[-1])
    originals = (model.source, model.target, model.olabel, model.cost)
    copies = [np.empty(starts[-1], part.dtype) for part in originals]
    for first, last in split_by_size(starts, 1 << 20):
        copied = ranges(groups.starts[group[first:last]], groups.starts[group[first:last] + 1])
        for original, copy in zip(originals, copies, strict=True):
            copy[starts[first] : starts[last]] = original[copied]
        copies[3][starts[first] : starts[last]] += extra[origin[first:last]].repeat(sizes[first:last])
    runs = run_starts(label[origin])
    source, target, olabel, cost = map(frozen, copies)
    index: dict[str, Any] = {"labels": label[origin[runs[:-1]]], "offsets": starts[runs]}
    return replace(model, source=source, target=target, olabel=olabel, cost=cost, file_order=None, **index)


class _Side:
    """One machine's arcs, sorted by source and by the label that meets the other machine."""

    def __init__(self, fst: Fst, label: Array) -> None:
        arcs = np.flatnonzero((label >= 0) & (fst.cost < np.inf))
        self.arcs = arcs[stable_order(fst.source[arcs], label[arcs])]
        self.label = label[self.arcs]
        self.keys = (fst.source[self.arcs].astype(np.int64) << 32) | self.label
        bounds = np.arange(fst.num_states + 1) << 32
        self.first = self.keys.searchsorted(bounds)
        self.labelled = self.keys.searchsorted(bounds[:-1] + 1)  # where a state's epsilons end
        self.degree = self.first[1:] - self.labelled

    def epsilons(self, pairs: Array, states: Array) -> tuple[Array, Array]:
        first, last = self.first[states[pairs]], self.labelled[states[pairs]]
        return pairs.repeat(last - first), self.arcs[ranges(first, last)]

    def match(
        self, other: "_Side", pairs: Array, states: Array, other_states: Array
    ) -> tuple[Array, Array, Array]:
        """Look up this side's labelled arcs in the other, for some of the state pairs."""
        own = ranges(self.labelled[states[pairs]], self.first[states[pairs] + 1])
        pairs = pairs.repeat(self.degree[states[pairs]])
        wanted = (other_states[pairs] << 32) | self.label[own]
        first, last = other.keys.searchsorted(wanted), other.keys.searchsorted(wanted, "right")
        _check_size(int((last - first).sum()))
        matches = last - first
        return pairs.repeat(matches), self.arcs[own].repeat(matches), other.arcs[ranges(first, last)]


def _product(first: Fst, middle: Array, second: Fst) -> Fst:
    """Explore state pairs breadth first, a whole frontier at a time.

    Between two matched labels, `first` takes all its output epsilons before `second` takes any input
    epsilon. A state's `late` bit says that `second` has begun, and so each interleaving counts once.
    """
    left, right, ilabel = _Side(first, middle), _Side(second, second.ilabel), first.ilabel
    has_epsilons = left.labelled > left.first[:-1]

    def key(p: Array, q: Array, late: Array | bool) -> Array:
        return (p.astype(np.int64) << 32) | (q.astype(np.int64) << 1) | late

    frontier = key(np.array([first.start]), np.array([second.start]), False)
    number = {int(frontier[0]): 0}
    parts: list[ArcList] = []
    num_arcs = 0
    while len(frontier):
        p, q, late = frontier >> 32, (frontier & 0xFFFFFFFF) >> 1, frontier & 1
        fewer = left.degree[p] <= right.degree[q]
        by_left = left.match(right, np.flatnonzero(fewer), p, q)
        pairs, b, a = right.match(left, np.flatnonzero(~fewer), q, p)
        both, a, b = (np.concatenate(ends) for ends in zip(by_left, (pairs, a, b), strict=True))
        only_left, c = left.epsilons(np.flatnonzero(late == 0), p)
        only_right, d = right.epsilons(np.arange(len(q)), q)
        waiting = p[only_right]
        after_both = key(first.target[a], second.target[b], False)
        after_left = key(first.target[c], q[only_left], False)
        after_right = key(waiting, second.target[d], has_epsilons[waiting])
        moves = [
            (both, after_both, ilabel[a], second.olabel[b], first.cost[a] + second.cost[b]),
            (only_left, after_left, ilabel[c], np.zeros_like(c, np.int32), first.cost[c]),
            (only_right, after_right, np.zeros_like(d, np.int32), second.olabel[d], second.cost[d]),
        ]
        pair, targets, *rest = (np.concatenate(column) for column in zip(*moves, strict=True))
        _check_size(num_arcs := num_arcs + len(pair))
        known = len(number)
        distinct = np.sort(targets)
        distinct = distinct[run_starts(distinct)[:-1]]
        numbers = np.array([number.setdefault(k, len(number)) for k in distinct.tolist()], np.int32)
        source = (pair + known - len(frontier)).astype(np.int32)
        parts.append(ArcList(source, numbers[distinct.searchsorted(targets)], *rest))
        frontier = distinct[numbers >= known]
    keys = np.fromiter(number, np.int64, len(number))
    final_cost_of = first.final_cost_of[keys >> 32] + second.final_cost_of[(keys & 0xFFFFFFFF) >> 1]
    return trimmed(ArcList(*map(np.concatenate, zip(*parts, strict=True))), 0, final_cost_of)
