"""Saying why an input has no path."""

import re
from functools import cached_property

from fstcore.decoding.encoding import Encoder, Input
from fstcore.decoding.lattices import InputLattice
from fstcore.errors import quoted


class Explainer:
    def __init__(self, encoder: Encoder) -> None:
        self.encoder = encoder

    def no_path(self, given: Input, reached: int) -> str:
        """Explain it by how many of its steps some path reads."""
        item = self.encoder.check_one(given)
        if isinstance(item, InputLattice):
            return f"no path: the model accepts none of the lattice's outputs{self._hint}"
        if not isinstance(item, list):
            place = f"frame {reached + 1}"
        else:
            tokens, unseen = self.encoder.tokens(given), self.encoder.unreadable(item)
            if len(unseen) and self.encoder.rules.unknown is None:
                return f"unknown token {quoted(tokens[unseen[0]])} at position {unseen[0] + 1}"
            place = f"token {reached + 1}, {quoted(tokens[reached])}" if reached < len(item) else ""
        return self.stopped(place if reached < len(item) else None)

    def stopped(self, place: str | None) -> str:
        if place is not None:
            return f"no path: the last one ends before {place}{self._hint}"
        return f"no path: none that reads the whole input ends in a final state{self._hint}"

    @cached_property
    def _hint(self) -> str:
        """Kaldi's graphs have disambiguation symbols, which no input holds."""
        fst = self.encoder.input_side.model
        names = (
            [] if fst.isymbols is None else fst.isymbols.names(fst.labels[fst.labels != fst.failure].tolist())
        )
        if not (found := sorted(name for name in names if re.fullmatch("#[0-9]+", name))):
            return ""
        flags = " ".join(f"--epsilon '{name}'" for name in found[:3]) + (" and so on" if found[3:] else "")
        other = f" or --failure '{found[0]}'" if len(found) == 1 else ""
        return f"; the model has {found[0]} arcs, which read no input only with {flags}{other}"
