"""The states and arcs that CTC needs around a spelled-out language model."""

import numpy as np

from fstcore.arrays import Array, distinct, find, ranges, stable_order, starts_of
from fstcore.fst import Fst
from fstcore.speech.alphabet import Alphabet
from fstcore.speech.spelled_out import Edges


class Topology:
    """Gives each node the states of CTC: one holds the token that entered it, and one the blanks after it.

    A state of the language model has a state *between words* for each token that enters it, and for the
    blank. Backing off leads to copies that have no loops, so that a path can back off at one frame only. Such
    a state's key is (whether it is a copy, the model's state, the last token).
    """

    def __init__(
        self, model: Fst, backs_off: Array, edges: Edges, num_nodes: int, alphabet: Alphabet
    ) -> None:
        self.model, self.edges, self.num_nodes, self.alphabet = model, edges, num_nodes, alphabet
        self.backoff = np.flatnonzero(backs_off & (model.cost < np.inf))
        ending = edges.target < model.num_states
        self.first_tokens = distinct(edges.token[edges.source < model.num_states])
        entered = distinct(np.append(edges.target[ending], model.start))
        keys = [_key(0, edges.target[ending], edges.token[ending])]
        fillers = alphabet.blank, alphabet.boundary
        keys += [_key(0, entered, filler) for filler in fillers if filler is not None]
        self.between = new = distinct(np.concatenate(keys))
        while len(new):
            reached = distinct(self._backing_off(new)[2])
            new = reached[find(self.between, reached) < 0]
            self.between = np.sort(np.append(self.between, new))

    def graph(self) -> Fst:
        model, edges, blank, boundary = self.model, self.edges, self.alphabet.blank, self.alphabet.boundary
        is_copy, state, last = _fields(self.between)
        inner, token = np.arange(model.num_states, self.num_nodes), np.zeros(self.num_nodes, np.int32)
        token[edges.target] = edges.token
        own = np.flatnonzero(~is_copy)
        # Every state that has loops, with its token, and the state for blanks after it.
        holding, held = np.append(own, self._state(inner)), np.append(last[own], token[inner])
        waiting = np.append(find(self.between, _key(0, state[own], blank)), self._state(inner) + 1)
        parts = [_arcs(holding, holding, held), _arcs(holding[held != blank], waiting[held != blank], blank)]
        parts.append(_arcs(self._state(inner) + 1, self._state(inner) + 1, blank))
        if boundary is not None:  # any number of them may stand between words
            again = own[last[own] != boundary]
            parts.append(_arcs(again, find(self.between, _key(0, state[again], boundary)), boundary))

        between_words = find(self.between, _key(0, edges.target, edges.token))
        target = np.where(edges.target < model.num_states, between_words, self._state(edges.target))
        at, taken = _pairs(state, edges.source)
        within = np.flatnonzero(edges.source >= model.num_states)
        source = self._state(edges.source[within])
        in_words = (source, within, token[edges.source[within]]), (source + 1, within, blank)
        for sources, chosen, before in (at, taken, last[at]), *in_words:
            differs = edges.token[chosen] != before
            chosen = chosen[differs]
            labels = edges.token[chosen], edges.olabel[chosen]
            parts.append(_arcs(sources[differs], target[chosen], *labels, edges.cost[chosen]))

        at, arcs, keys = self._backing_off(self.between)
        written = np.where(arcs < model.num_epsilons, model.olabel[arcs], 0)
        parts.append(_arcs(at, find(self.between, keys), -1, written, model.cost[arcs]))
        end = int(self._state(np.array(self.num_nodes)))
        finals = [(np.arange(len(state)), model.final_cost_of[state]), ([end], [0.0])]
        if boundary is not None:  # the last word need not have its boundary
            closing = np.flatnonzero((edges.token == boundary) & (edges.target < model.num_states))
            costs = edges.cost[closing] + self._ending_costs()[edges.target[closing]]
            writes = edges.olabel[closing] != 0
            for sources in self._state(edges.source[closing]), self._state(edges.source[closing]) + 1:
                finals.append((sources[~writes], costs[~writes]))
                parts.append(_arcs(sources[writes], end, -1, edges.olabel[closing[writes]], costs[writes]))
        start = int(find(self.between, _key(0, np.array([model.start]), blank))[0])
        source, target, ilabel, olabel, cost = map(np.concatenate, zip(*parts, strict=True))
        parts.clear()
        final_states, final_costs = map(np.concatenate, zip(*finals, strict=True))
        return Fst.from_arcs(source, target, ilabel, olabel, cost, start, (final_states, final_costs))

    def _state(self, node: Array) -> Array:
        """Return the state that holds an inner node's token. The next one is for blanks."""
        return len(self.between) + 2 * (node - self.model.num_states)

    def _backing_off(self, keys: Array) -> tuple[Array, Array, Array]:
        """For each arc that backs off from a key, return its place, the arc, and the key that it enters."""
        _, state, last = _fields(keys)
        at, taken = _pairs(state, self.model.source[self.backoff])
        # Only a token that can begin a word can be doubled across words.
        last = np.where(np.isin(last, self.first_tokens), last, self.alphabet.blank)
        return at, self.backoff[taken], _key(1, self.model.target[self.backoff[taken]], last[at])

    def _ending_costs(self) -> Array:
        """Return the least cost of ending from each state of the model, by backing off if need be."""
        model, costs = self.model, self.model.final_cost_of.copy()
        source, target, cost = (column[self.backoff] for column in (model.source, model.target, model.cost))
        for _ in range(model.num_states):
            if not (better := cost + costs[target] < costs[source]).any():
                break
            np.minimum.at(costs, source[better], (cost + costs[target])[better])
        return costs


def _key(is_copy: int, state: Array, token: Array | int) -> Array:
    return is_copy << 62 | state.astype(np.int64) << 31 | token


def _fields(keys: Array) -> tuple[Array, Array, Array]:
    return keys >> 62 == 1, keys >> 31 & 0x7FFFFFFF, keys & 0x7FFFFFFF


def _pairs(left: Array, right: Array) -> tuple[Array, Array]:
    """Return the places of every pair of equal values, one from each array."""
    order = stable_order(right)
    starts = starts_of(np.bincount(right, minlength=int(left.max(initial=0)) + 1))
    first, last = starts[left], starts[left + 1]
    return np.arange(len(left)).repeat(last - first), order[ranges(first, last)]


def _arcs(
    source: Array,
    target: Array | int,
    column: Array | int,
    olabel: Array | int = 0,
    cost: Array | float = 0.0,
) -> list[Array]:
    columns = np.broadcast_arrays(source, target, np.add(column, 1), olabel, cost)
    return [each.astype(np.float32 if each is columns[-1] else np.int32) for each in columns]
