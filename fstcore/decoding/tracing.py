"""Following a path through a later machine of a cascade: which of the symbols that it read gave each output.

A transducer does not say that, since an output may lag behind its input or lead it. So the path is cut into
*rules* at the start state and at final states, where a grammar has finished with what it read. Within a rule:

- A symbol that is written as itself is *kept*, even if it is written some arcs early or late.
- Between two kept symbols, an output comes from the last symbol that was read. A symbol that gives no output
  is merged into the next that does, or else into the last.
- If there is no output between them, the symbols there are dropped. If there is no symbol, the outputs are
  inserted.
"""

from bisect import bisect_left
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.backend.cascade import COPY, Stage
from fstcore.decoding.results import Word
from fstcore.symbols import NO_SYMBOLS

# How many symbols are searched for the one that an early or a late output repeats.
_MOST_LAG = 32


class Origin(NamedTuple):
    """An output, and the symbols first:last that it came from. For an insertion there are none."""

    name: str | None  # None for a copy by an identity arc
    first: int
    last: int
    is_kept: bool


class _Output(NamedTuple):
    name: str | None
    symbols_read: int  # up to and including its arc
    own_symbol: int | None  # the one that its arc read


def origins(stage: Stage, arcs: Array) -> list[Origin]:
    """Return the origin of each output of one machine's arcs."""
    fst, (reads, writes) = stage.fst, stage.reads_and_writes(arcs)
    read_names = (fst.isymbols or NO_SYMBOLS).names(fst.labels[fst.slots_of_arcs(arcs[reads])].tolist())
    written_names = (fst.osymbols or NO_SYMBOLS).names(fst.olabel[arcs].tolist())
    targets, counts = fst.target[arcs], [0, *reads.cumsum().tolist()]
    ends_rule = (targets == fst.start) | (fst.final_cost_of[targets] < np.inf)
    found = []
    for low, high in pairwise([0, *(np.flatnonzero(ends_rule[:-1]) + 1).tolist(), len(arcs)]):
        outputs = [
            _Output(
                None if stage.writes[arcs[k]] == COPY else written_names[k],
                counts[k + 1],
                counts[k] if reads[k] else None,
            )
            for k in range(low, high)
            if writes[k]
        ]
        found += _within_rule(range(counts[low], counts[high]), read_names, outputs)
    return found


def _within_rule(symbols: range, names: list[str], outputs: list[_Output]) -> list[Origin]:
    """Return the origins of a rule's outputs. `names` are those of all the symbols that the path reads."""
    found, done, first = [], 0, symbols.start
    for at, symbol in [*sorted(_kept(symbols, names, outputs).items()), (len(outputs), symbols.stop)]:
        found += _rewritten(range(first, symbol), outputs[done:at])
        if at < len(outputs):
            found.append(Origin(outputs[at].name, symbol, symbol + 1, True))
        done, first = at + 1, symbol + 1
    return found


def _kept(symbols: range, names: list[str], outputs: list[_Output]) -> dict[int, int]:
    """Find the outputs that repeat a symbol which was read. Map each one's place to that symbol's."""
    kept = {
        at: own for at, (name, _, own) in enumerate(outputs) if own is not None and name in (None, names[own])
    }
    by_own_arc, silent = [*kept.values(), symbols.stop], set(symbols).difference(own for _, _, own in outputs)
    earliest = symbols.start
    for at, (name, _, own) in enumerate(outputs):
        if at not in kept:
            # A late output is of a symbol whose arc wrote nothing. An early one has no symbol of its own.
            may_be_early = own is None or own < earliest
            near = range(earliest, min(earliest + _MOST_LAG, by_own_arc[bisect_left(by_own_arc, earliest)]))
            same = (symbol for symbol in near if names[symbol] == name and (may_be_early or symbol in silent))
            if (symbol := next(same, None)) is not None:
                kept[at] = symbol
                silent.update([] if own is None else [own])
        earliest = max(earliest, kept.get(at, -1 if own is None else own) + 1)
    return kept


def _rewritten(symbols: range, outputs: list[_Output]) -> list[Origin]:
    """Share out the symbols between two kept ones among the outputs between those."""
    if not (symbols and outputs):
        return [Origin(output.name, symbols.start, symbols.start, False) for output in outputs]
    sources = [min(max(output.symbols_read - 1, symbols.start), symbols.stop - 1) for output in outputs]
    distinct = sorted(set(sources))
    cuts = pairwise([symbols.start, *(source + 1 for source in distinct[:-1]), symbols.stop])
    spans = dict(zip(distinct, cuts, strict=True))
    return [
        Origin(output.name, *spans[source], False) for output, source in zip(outputs, sources, strict=True)
    ]


def retimed(words: list[Word], traced: list[Origin]) -> list[Word]:
    """Return the frames of a machine's outputs, given those of its inputs. An inserted word has none."""
    timed, frame = [], words[0].start if words else 0
    for name, first, last, _ in traced:
        start, frame = (words[first].start, words[last - 1].end) if first < last else (frame, frame)
        timed.append(Word(name or "", start, frame))
    return timed
