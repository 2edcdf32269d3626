"""Spelling out the arcs of a language model, with a prefix tree for each of its states.

A word leaves its state's tree at the first token that no other word shares. That edge writes it, and a chain
spells the rest. Chains are shared among all the words that end alike and lead to the same state. An edge in a
tree pays as much as the cheapest word below it, so a search meets the costs early.
"""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, distinct, find, run_starts, stable_order


class Words(NamedTuple):
    """The arcs of a language model, once for each spelling."""

    source: Array
    target: Array
    spelling: Array  # its place among the sorted spellings
    olabel: Array
    cost: Array


class Edges(NamedTuple):
    """The first nodes are the language model's states. One token enters each of the others."""

    source: Array
    target: Array
    token: Array
    olabel: Array
    cost: Array


def spell_out(words: Words, spellings: list[tuple[int, ...]], num_states: int) -> tuple[Edges, int]:
    """Return the edges, and the number of nodes. The spellings must be sorted."""
    endings: dict[tuple[int, ...], int] = {}
    tokens, ending = (np.zeros((len(spellings), max(map(len, spellings))), np.int32) for _ in range(2))
    for number, spelling in enumerate(spellings):
        tokens[number, : len(spelling)] = spelling
        suffixes = (spelling[k:] for k in range(len(spelling)))
        ending[number, : len(spelling)] = [endings.setdefault(each, len(endings)) for each in suffixes]
    lengths = np.array(list(map(len, spellings)))

    # Each word walks down its tree: `source` is the node that it is at, and `paid` what that has cost.
    left = _taken(words, stable_order(words.source, words.spelling))
    paid = np.zeros(len(words.cost))
    count = num_states
    trees, exits = [], []
    for depth in range(tokens.shape[1]):
        token, goes_on = tokens[left.spelling, depth], np.flatnonzero(lengths[left.spelling] > depth + 1)
        sizes = np.diff(run_starts(left.source[goes_on].astype(np.int64) << 32 | token[goes_on]))
        stays, sizes = goes_on[(sizes > 1).repeat(sizes)], sizes[sizes > 1]
        leaves = np.ones(len(token), bool)
        leaves[stays] = False
        chain = ending[left.spelling[leaves], depth].astype(np.int64) << 32 | left.target[leaves]
        unpaid = (left.cost - paid)[leaves]
        exits.append(Edges(left.source[leaves], chain, token[leaves], left.olabel[leaves], unpaid))
        if not len(stays):
            break
        firsts, nodes = sizes.cumsum() - sizes, count + np.arange(len(sizes), dtype=np.int32)
        least, heads = np.minimum.reduceat(left.cost[stays], firsts), stays[firsts]
        trees.append(Edges(left.source[heads], nodes, token[heads], 0 * nodes, least - paid[heads]))
        left = _taken(left, stays)._replace(source=nodes.repeat(sizes))
        paid = least.repeat(sizes)
        count = count + len(sizes)

    leaving = Edges(*map(np.concatenate, zip(*exits, strict=True)))
    entered, chains = _chains(leaving.target, list(endings), endings, count)
    parts = zip(*trees, leaving._replace(target=entered), chains, strict=True)
    kinds = (np.int32,) * 4 + (np.float32,)
    edges = Edges(*(np.concatenate(part).astype(kind) for part, kind in zip(parts, kinds, strict=True)))
    return edges, count + len(chains.source)


def _taken(words: Words, chosen: Array) -> Words:
    return Words(*(column[chosen] for column in words))


def _chains(
    keys: Array, endings: list[tuple[int, ...]], number: dict[tuple[int, ...], int], first: int
) -> tuple[Array, Edges]:
    """Return the node of each key, and the edges of the chains, whose nodes are numbered from `first`.

    A key is an ending, which begins with the token that was just read, above the state that it leads to.
    """
    shorter = np.array([number.get(ending[1:], -1) for ending in endings], np.int64)
    next_token = np.array([ending[1] if ending[1:] else -1 for ending in endings])

    def onward(some: Array) -> Array:
        return shorter[some >> 32] << 32 | some & 0xFFFFFFFF

    levels = [distinct(keys[shorter[keys >> 32] >= 0])]
    while len(levels[-1]):
        later = distinct(onward(levels[-1]))
        levels.append(later[shorter[later >> 32] >= 0])
    inner = distinct(np.concatenate(levels))

    def node_of(some: Array) -> Array:
        places = find(inner, some)
        return np.where(places >= 0, first + places, some & 0xFFFFFFFF)

    nodes = first + np.arange(len(inner))
    edges = Edges(nodes, node_of(onward(inner)), next_token[inner >> 32], 0 * nodes, np.zeros(len(inner)))
    return node_of(keys), edges
