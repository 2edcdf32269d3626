"""The prefix tree of a graph's words.

A node is a prefix of some forms, and an edge is a token that extends one prefix to another. With subword
tokens several edges enter a node, so every split of a word is there, and splits meet again. A word's last
token writes it, and leads back to the root, which is node 0.
"""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, distinct, frozen, owners, run_starts, stable_order, starts_of
from fstcore.errors import FstError
from fstcore.speech.spellings import UNSCORED, Spellings
from fstcore.speech.splitter import Splitter

#: `edges` and `ranges` are where a node's own begin. `least` is the least unigram cost of the words below it,
#: and `share` is how much of the look-ahead a path has paid there.
NODE = np.dtype([("edges", "<u4"), ("ranges", "<u4"), ("least", "<f4"), ("share", "<f4")])
#: An edge to the root writes `label`, for which the language model reads `word`. `cost` leaves out that
#: model's part.
EDGE = np.dtype([("column", "<u4"), ("target", "<u4"), ("cost", "<f4"), ("label", "<u4"), ("word", "<u4")])
#: The language model's words low:high.
RANGE = np.dtype([("low", "<u4"), ("high", "<u4")])
#: The type of each array of `PrefixTree`, as a native file keeps them.
TYPES = {"nodes": NODE, "edges": EDGE, "ranges": RANGE}

MAX_EDGES = 2**28
_RANGES_A_NODE = 8


class PrefixTree(NamedTuple):
    """A node's edges are in order of column. Its ranges hold all the words below it, and perhaps others."""

    nodes: Array  # with one more at the end, for the offsets
    edges: Array
    ranges: Array


def build_tree(
    spellings: Spellings,
    splitter: Splitter,
    unigram_costs: Array,
    advance: Array | None = None,
    apart: int = 0,
) -> PrefixTree:
    """Return the tree of some spellings, which are sorted by form. Costs are pushed towards the root.

    With `advance`, it is a tree of boosted words. Each spelling then earns so much of a bonus early, and pays
    its look-ahead, in step with the part of it that has been read. The spellings from number `apart` on are
    sorted among themselves, and share no node with the others.
    """
    owner = owners(spellings.starts)  # of each character
    depth, length = np.arange(len(owner)) - spellings.starts[owner], np.diff(spellings.starts)[owner]
    node, is_new = _nodes(spellings, owner, depth, apart)
    nodes = np.zeros(np.count_nonzero(is_new) + 2, NODE)
    inner = np.flatnonzero(depth)

    def least_below(values: Array) -> Array:
        least = np.full(len(nodes), np.inf)
        np.minimum.at(least, node[inner], values)
        least[[0, -1]] = 0.0
        return least

    words, costs = spellings.word[owner[inner]], spellings.cost.astype(np.float64)
    nodes["least"] = least_below(unigram_costs[words].astype(np.float64))
    nodes["share"] = 1.0 if advance is None else least_below(depth[inner] / length[inner])
    paid = nodes["share"] * least_below((costs if advance is None else costs - advance)[owner[inner]])
    range_nodes, ranges = _ranges(node[inner], words)
    nodes["ranges"] = range_nodes.searchsorted(np.arange(len(nodes)))

    start, size, column = splitter.all_matches(spellings.text, length - depth)
    writes = depth[start] + size == length[start]
    kept = np.flatnonzero(writes | is_new.take(start + size, mode="clip"))
    if len(kept) >= MAX_EDGES:
        raise FstError(f"the words need {len(kept):,} edges, and the limit is {MAX_EDGES - 1:,}")
    kept = kept[stable_order(node[start[kept]], column[kept])]
    start, writes, edges = start[kept], writes[kept], np.zeros(len(kept), EDGE)
    edges["column"], edges["target"] = column[kept], node.take(start + size[kept], mode="clip") * ~writes
    edges["cost"] = np.where(writes, costs[owner[start]], paid[edges["target"]]) - paid[node[start]]
    edges["label"] = spellings.label[owner[start]] * writes
    edges["word"] = spellings.word[owner[start]] * writes
    nodes["edges"] = node[start].searchsorted(np.arange(len(nodes)))
    return PrefixTree(frozen(nodes), frozen(edges), frozen(ranges))


def _nodes(spellings: Spellings, owner: Array, depth: Array, apart: int) -> tuple[Array, Array]:
    """Return the node before each character, and whether its form is the first to pass through it."""
    starts, text = spellings.starts, spellings.text
    above = starts[np.maximum(owner - 1, 0)] + depth  # the same place in the form before
    has_above = (above < starts[owner]) & (owner != apart)
    differences = starts_of(~has_above | (text != text.take(above, mode="clip")))
    is_new = (depth > 0) & ~(has_above & (differences[:-1] == differences[starts[owner]]))
    by_depth, node = stable_order(depth), np.empty(len(depth), np.int64)
    node[by_depth] = is_new[by_depth].cumsum()
    return node, is_new


def _ranges(node: Array, word: Array) -> tuple[Array, Array]:
    """Cover each node's words with a few ranges, between its widest gaps. Return each range's node too."""
    pairs = distinct(node << 32 | word)
    node, word = pairs >> 32, pairs & 0xFFFFFFFF
    gap = np.diff(pairs, prepend=-2)  # a node's first word has the widest
    gaps = np.flatnonzero(gap > 1)
    gaps = gaps[np.lexsort((-gap[gaps].astype(np.float64), np.diff(node, prepend=-1)[gaps] == 0, node[gaps]))]
    runs = run_starts(node[gaps])
    firsts = np.sort(gaps[np.arange(len(gaps)) - runs[owners(runs)] < _RANGES_A_NODE])
    ranges = np.empty(len(firsts), RANGE)
    ranges["low"], ranges["high"] = word[firsts], word[np.append(firsts, len(word))[1:] - 1] + 1
    return node[firsts], ranges


def checked_tree(tree: PrefixTree, num_words: int, num_columns: int) -> PrefixTree:
    """Check everything that kernels rely on to stay within their arrays."""
    nodes, edges, ranges = tree
    fits = (
        len(nodes) > 1
        and 0 < len(edges) < MAX_EDGES
        and (nodes["edges"][-1], nodes["ranges"][-1]) == (len(edges), len(ranges))
        and all((nodes[name][1:] >= nodes[name][:-1]).all() for name in ("edges", "ranges"))
        and edges["target"].max() < len(nodes) - 1
        and edges["column"].max() < num_columns
        and ((edges["word"] < num_words) | (edges["word"] == UNSCORED)).all()
        and np.isfinite(edges["cost"]).all()
        and np.isfinite(nodes["share"]).all()
        and nodes["least"].min() > -np.inf
    )
    if not fits:
        raise FstError("its prefix tree does not fit together")
    return tree
