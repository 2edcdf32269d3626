"""From the arcs that a backend found to the paths that users get."""

import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fstcore.arrays import Array, reduce_runs, starts_of
from fstcore.backend.batch import LabelSets
from fstcore.decoding.encoding import Encoder, Input
from fstcore.decoding.results import Path
from fstcore.decoding.tokens import Speller
from fstcore.errors import quoted

NEGATIVE_CYCLE = "a negative epsilon cycle lies on an accepting path, so there is no best path"
DIVERGENT_CYCLE = "an epsilon cycle on an accepting path has probability 1 or more, so the total diverges"


class PathWriter:
    def __init__(self, encoder: Encoder, separator: str | None = None) -> None:
        self.encoder, self.fst = encoder, encoder.input_side.model
        self._speller = Speller(self.fst.osymbols, encoder.rules.tokens, separator)

    def step_costs(self, starts: Array, arcs: Array, sets: LabelSets, rows: Array) -> Array | float:
        """Return what each path pays for the labels that it reads. `rows` are the steps of all the paths."""
        if sets.plain:
            return 0.0
        reads = arcs >= self.fst.num_epsilons
        slots = self.fst.offsets.searchsorted(arcs[reads], "right") - 1
        costs = np.zeros(len(arcs))
        costs[reads] = sets.costs_of(rows, slots)
        return reduce_runs(np.add, costs, starts, 0.0)

    def write(self, starts: Array, arcs: Array, step_costs: Array | float) -> list[Path]:
        """Return the paths whose arcs are `arcs[starts[i]:starts[i + 1]]`, with float64 costs."""
        fst = self.fst
        last = np.full(len(starts) - 1, fst.start)
        moved = starts[1:] > starts[:-1]
        last[moved] = fst.target[arcs[starts[1:][moved] - 1]]
        costs = reduce_runs(np.add, fst.cost[arcs].astype(np.float64), starts, 0.0)
        costs += fst.stop_costs[last] + (step_costs + self.encoder.input_side.stop_cost)
        olabels = fst.olabel[arcs]
        cuts, label_cuts = starts.tolist(), starts_of(olabels != 0)[starts].tolist()
        arc_list, label_list = arcs.tolist(), olabels[olabels != 0].tolist()
        paths = []
        for i, cost in enumerate(costs.tolist()):
            labels = label_list[label_cuts[i] : label_cuts[i + 1]]
            paths.append(Path(cost, self._speller.spell(labels), labels, arc_list[cuts[i] : cuts[i + 1]]))
        return paths

    def copy_unknown(self, path: Path, given: Input, item: Any) -> Path:
        """Put each unseen token in the place of the stand-in that its arc wrote."""
        rules = self.encoder.rules
        if not (rules.copy_unknown and isinstance(item, list)) or not len(
            unseen := self.encoder.unreadable(item)
        ):
            return path
        tokens, pieces = self.encoder.tokens(given), self._speller.pieces(path.olabels)
        arcs = np.array(path.arcs)
        writes = self.fst.olabel[arcs] != 0
        readers = np.flatnonzero(arcs >= self.fst.num_epsilons)[unseen]
        for position, at, piece in zip(unseen, readers, writes.cumsum()[readers] - 1, strict=True):
            if writes[at] and pieces[piece] == rules.unknown:
                pieces[piece] = tokens[position]
        return Path(path.cost, self._speller.separator.join(pieces), path.olabels, path.arcs)

    def no_path(self, given: Input, item: Sequence[int], reached: int) -> str:
        """Say why an input has no path, given how many of its steps some path reads."""
        if not isinstance(item, list):
            place = f"frame {reached + 1}"
        else:
            tokens, unseen = self.encoder.tokens(given), self.encoder.unreadable(item)
            if len(unseen) and self.encoder.rules.unknown is None:
                return f"unknown token {quoted(tokens[unseen[0]])} at position {unseen[0] + 1}"
            place = f"token {reached + 1}, {quoted(tokens[reached])}" if reached < len(item) else ""
        if reached < len(item):
            return f"no path: the last one ends before {place}{self._hint}"
        return f"no path: none that reads the whole input ends in a final state{self._hint}"

    @cached_property
    def _hint(self) -> str:
        """Kaldi's graphs have disambiguation symbols, which no input holds."""
        fst = self.fst
        names = [] if fst.isymbols is None else fst.isymbols.names(fst.labels.tolist())
        if not (found := sorted(name for name in names if re.fullmatch("#[0-9]+", name))):
            return ""
        flags = " ".join(f"--epsilon '{name}'" for name in found[:3]) + (" and so on" if found[3:] else "")
        return f"; the model has {found[0]} arcs, which read no input only with {flags}"
