"""Saying why an input has no path."""

import re
from functools import cached_property

from fstcore.errors import quoted
from fstcore.inputs.encoding import LABELS, Encoder, Input, Tokens
from fstcore.inputs.lattices import InputLattice


class Explainer:
    """Words the reason why an input has no path. `pruning` names the options that make a search inexact."""

    def __init__(self, encoder: Encoder, pruning: tuple[str, ...] = ()) -> None:
        self.encoder = encoder
        self._flags = " or ".join(f"--{name.replace('_', '-')}" for name in pruning)

    def no_path(self, given: Input, reached: int) -> str:
        """Return why an input has no path, given how many of its steps some path reads."""
        item = given if isinstance(given, str) else self.encoder.check_one(given)
        if isinstance(item, InputLattice):
            return f"no path: the model accepts none of the lattice's outputs{self._hint}"
        if not isinstance(item, (str, *LABELS)):
            return self.stopped(reached, len(item), None)
        tokens = self.encoder.named(given)
        return self.stopped(reached, len(tokens.names), tokens)

    def stopped(self, reached: int, steps: int, tokens: Tokens | None) -> str:
        """`no_path` for an input of so many steps. Frames have no `tokens`."""
        if tokens is not None and tokens.unseen and self.encoder.rules.unknown is None:
            step = tokens.unseen[0]
            return f"unknown token {quoted(tokens.names[step])} at position {step + 1}"
        if reached >= steps:
            return f"no path: none that reads the whole input ends in a final state{self._hint}"
        place = f"token {reached + 1}, {quoted(tokens.names[reached])}" if tokens else f"frame {reached + 1}"
        return f"no path: the last one ends before {place}{self._hint}"

    def pruning_hint(self, certain: bool) -> str:
        """Return what to add to a reason if the search is pruned. `certain` says that there was a path."""
        if certain:
            return f"; pruning dropped one, so give a larger {self._flags}"
        return f"; pruning may have dropped it, so try a larger {self._flags}" if self._flags else ""

    @cached_property
    def _hint(self) -> str:
        """Advice for a graph that still has Kaldi's disambiguation symbols, which no input holds."""
        fst = self.encoder.input_side.model
        labels = fst.labels[fst.labels != fst.failure].tolist()
        names = [] if fst.isymbols is None else fst.isymbols.names(labels)
        if not (found := sorted(name for name in names if re.fullmatch("#[0-9]+", name))):
            return ""
        flags = " ".join(f"--epsilon '{name}'" for name in found[:3]) + (" and so on" if found[3:] else "")
        other = f" or --failure '{found[0]}'" if len(found) == 1 else ""
        return f"; the model has {found[0]} arcs, which read no input only with {flags}{other}"
