"""N-best lists: what to ask a backend for, and what to keep of its answer."""

import logging

import numpy as np

from fstcore.arrays import Array
from fstcore.backend import Backend, Batch, Cascade, NBestOptions
from fstcore.decoding.results import Path, deferred_path, source_of
from fstcore.errors import FstError
from fstcore.limits import MAX_ENDLESS_OUTPUTS, MAX_NBEST

ALL_OUTPUTS = NBestOptions(MAX_NBEST + 1, n_if_cyclic=MAX_ENDLESS_OUTPUTS + 1)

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


def trimmed_counts(
    backend: Backend, cascade: Cascade, batch: Batch, counts: Array, options: NBestOptions
) -> Array:
    """Trim each list of all outputs to its limit, and warn.

    The backend was asked for one more than each limit, so a full list means that some were left out. An
    input without a cycle may happen to fill the lower limit exactly, so such a list is asked for again.
    """
    counts = counts.copy()
    for at in np.flatnonzero((counts == options.n) | (counts == options.n_if_cyclic)).tolist():
        if counts[at] < options.n:
            longer = options._replace(n=int(counts[at]) + 1, n_if_cyclic=0)
            again = backend.path_lists(cascade, batch.take(np.array([at])), batch.sets, longer)
            if again.counts[0] == counts[at]:
                continue
        counts[at] -= 1
        limit = f"{counts[at]:,}"
        log.warning(f"an input has more than {limit} outputs, perhaps endless ones; the best are listed")
    return counts
