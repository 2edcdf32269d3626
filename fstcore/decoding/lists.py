"""N-best lists: what to ask a backend for, and what to keep of its answer."""

import logging
from collections.abc import Callable
from functools import partial

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Backend, Batch, Cascade, LabelSets, NBestOptions, PathLists
from fstcore.decoding.results import Path, deferred_path, source_of
from fstcore.errors import FstError
from fstcore.limits import MAX_ENDLESS_OUTPUTS, MAX_LISTED, MAX_NBEST

ALL_OUTPUTS = NBestOptions(MAX_NBEST + 1, n_if_cyclic=MAX_ENDLESS_OUTPUTS + 1)
#: A batch is searched for this many outputs of each input. Most words have fewer.
FEW_OUTPUTS = 32

# How much longer each further list is, and how far past MAX_LISTED the last one aims.
_GROWTH, _MARGIN = 16, 1.05

log = logging.getLogger("fstcore")


def nbest_options(n: int, summed: bool) -> NBestOptions:
    if not isinstance(n, int | np.integer) or not 1 <= n <= MAX_NBEST:
        raise FstError(f"n is {n!r}, but n-best lists hold from 1 to {MAX_NBEST} paths")
    return NBestOptions(4 * int(n) + 32, summed=True) if summed else NBestOptions(int(n))


def widened(options: NBestOptions) -> NBestOptions:
    """Ask for more paths than `one_for_each_text` will keep. Tokens can spell a text with extra spaces."""
    return options._replace(n=max(options.n, min(8 * options.n + 32, MAX_NBEST)))


def one_for_each_text(paths: list[Path], summed: bool) -> list[Path]:
    """Keep the first of some deferred paths that print alike. If `summed`, it gets the total of them all."""
    alike: dict[str | None, list[Path]] = {}
    for path in paths:
        alike.setdefault(path.output, []).append(path)
    if not summed:
        return [own[0] for own in alike.values()]
    totals = (-float(np.logaddexp.reduce([-path.cost for path in own])) for own in alike.values())
    firsts = zip((own[0] for own in alike.values()), totals, strict=True)
    return [deferred_path(path, *source_of(path), path.partial, total) for path, total in firsts]


def all_outputs(
    backend: Backend, cascade: Cascade, batch: Batch, merged: LabelSets, options: NBestOptions
) -> PathLists:
    """List each input's outputs up to their limits. Only an input that has many is searched again, alone."""
    few = options._replace(n=FEW_OUTPUTS + 1, n_if_cyclic=FEW_OUTPUTS + 1)
    lists = backend.path_lists(cascade, batch, merged, few)
    parts: list[tuple[Array | slice, PathLists]] = [(slice(None), lists)]
    for at in np.flatnonzero(lists.counts > FEW_OUTPUTS)[:, None]:
        ask = partial(backend.path_lists, cascade, batch.take(at), merged)
        parts.append((at, _up_to_limits(ask, options, _sizes(lists, at.item()))))
    return PathLists.joined(len(batch), parts) if parts[1:] else lists


def _up_to_limits(ask: Callable[[NBestOptions], PathLists], options: NBestOptions, sizes: Array) -> PathLists:
    """Ask for ever longer lists of one input, until one is whole or passes a limit. Then cut it, and warn.

    `sizes` are those of the paths that are known, from which the next length is chosen.
    """
    lists = None
    while True:
        fitting = int(_MARGIN * MAX_LISTED / max(sizes.mean(), 1)) + 2
        may_be_endless = len(sizes) <= MAX_ENDLESS_OUTPUTS
        most = MAX_ENDLESS_OUTPUTS + 1 if may_be_endless else min(_GROWTH * len(sizes), MAX_NBEST + 1)
        n = min(fitting, most)
        longer = ask(options._replace(n=n, n_if_cyclic=n if may_be_endless else 1))
        if lists is not None and longer.counts[0] == 1:  # the lattice has a cycle
            kept = MAX_ENDLESS_OUTPUTS
            break
        lists, sizes = longer, _sizes(longer, 0)
        kept = min(max(int(sizes.cumsum().searchsorted(MAX_LISTED, "right")), 1), MAX_NBEST)
        if kept < len(sizes):
            break
        if len(sizes) < n:
            return lists
    log.warning(f"an input has more than {kept:,} outputs, perhaps endless ones; the best are listed")
    return lists._replace(counts=np.array([kept]))


def _sizes(lists: PathLists, index: int) -> Array:
    """Return how many arcs and output labels each path of one input has."""
    paths = slice(lists.firsts[index], lists.firsts[index] + lists.counts[index] + 1)
    return np.diff(lists.arc_starts[paths]) + np.diff(lists.label_starts[paths])
