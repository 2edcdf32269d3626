"""Carmel's format: parenthesised arcs with probabilities, and one final state."""

import math
import re
from typing import NoReturn

import numpy as np

from fstcore.errors import FormatError, quoted
from fstcore.formats.files import FilePath, atomic_write
from fstcore.formats.text_writer import arcs_from_start, label_names
from fstcore.fst import Fst
from fstcore.symbols import EPSILON, SymbolTable, folded, in_quotes

_QUOTED = r'"(?:[^"\\\n]|\\.)*"'
_NAME = rf'{_QUOTED}|\*[^\s*()"][^*\n()"]*(?<!\s)\*(?=[\s()!]|$)|[^\s()"]+'
_TOKEN = re.compile(rf"^[ \t]*%.*|({_NAME}|\S)", re.MULTILINE)
_OPENING = re.compile(rf"(?:\s*%.*\n)*\s*(?:{_NAME})\s*(?:%.*\n\s*)*\(\s*(?:{_NAME})".encode())
_NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_WEIGHT = re.compile(rf"(?:(e\^|10\^)({_NUMBER}|-inf)|({_NUMBER})(ln|log)?)(?:![0-9]*)?")
_LOCK = re.compile(r"![0-9]*$")


def looks_like_carmel(data: bytes) -> bool:
    """Tell whether text opens with a name and then "(state". No AT&T line has a bracket so early."""
    return _OPENING.match(data[:65536]) is not None


def carmel_cost(token: str) -> float | None:
    """Return the cost of a weight in any of Carmel's notations, or None if the token is not one."""
    match = _WEIGHT.fullmatch(token)
    if match is None:
        return None
    base, value = match[1] or match[4], float(match[2] or match[3])
    if base is None:
        return math.nan if value < 0 else 0.0 - math.log(value) if value else math.inf
    return 0.0 - value * (1 if base in ("e^", "ln") else math.log(10))


def read_carmel(data: bytes, path: object) -> Fst:
    return _Parser(data.decode(), path).machine()


class _Parser:
    def __init__(self, text: str, path: object) -> None:
        self.text, self.path = text, path
        self.matches = (match for match in _TOKEN.finditer(text) if match[1])
        self.token, self.at = "", 0
        self.states: dict[str, int] = {}
        self.tables = _Symbols(), _Symbols()
        self.arcs: list[tuple[int, int, int, int, float]] = []
        self.take()

    def take(self) -> str:
        token, match = self.token, next(self.matches, None)
        self.token, self.at = ("", len(self.text.rstrip())) if match is None else (match[1], match.start())
        return token

    def fail(self, cause: str) -> NoReturn:
        raise FormatError(self.path, cause, self.text.count("\n", 0, self.at) + 1)

    def expect(self, bracket: str | None) -> str:
        """Take this bracket, or a name if None."""
        if self.token != bracket and (bracket is not None or self.token in ("(", ")", '"', "")):
            found = quoted(self.token) if self.token else "the end of the file"
            expected = quoted(bracket) if bracket else "a name"
            self.fail(f"expected {expected} in this Carmel file, but found {found}")
        return self.take()

    def state(self) -> int:
        return self.states.setdefault(self.expect(None), len(self.states))

    def machine(self) -> Fst:
        final = self.expect(None)
        while self.token:
            self.expect("(")
            source = self.state()
            if self.token not in ("(", ")"):
                self.arcs_to_a_state(source)
                continue
            while self.token == "(":
                self.take()
                self.arcs_to_a_state(source)
            self.expect(")")
        if final not in self.states:
            raise FormatError(
                self.path, f"the final state {quoted(final)} is on no arc; if it is a title, remove it"
            )
        table = np.array(self.arcs).reshape(-1, 5)
        source_, target_, ilabel, olabel = table[:, :4].T.astype(np.int64)
        isymbols, osymbols = (table.finished() for table in self.tables)
        finals = {self.states[final]: 0.0}
        columns = source_, target_, ilabel, olabel, table[:, 4]
        return Fst.from_arcs(*columns, 0, finals, isymbols=isymbols, osymbols=osymbols)

    def arcs_to_a_state(self, source: int) -> None:
        """Read a state, its one arc or its bracketed arcs, and the closing bracket."""
        target = self.state()
        if self.token != "(":
            self.arc(source, target)
            return
        while self.token == "(":
            self.take()
            self.arc(source, target)
        self.expect(")")

    def arc(self, source: int, target: int) -> None:
        """Read "in out weight)", where any of the three may be missing."""
        names = []
        while self.token != ")":
            names.append(self.expect(None))
        if names and not names[-1].endswith('"'):  # a lock only affects Carmel's training
            names[-1:] = _LOCK.sub("", names[-1]).splitlines()
        cost = carmel_cost(names[-1]) if names else None
        if names and re.fullmatch(r"[0-9]*,[0-9]+", names[-1]):
            self.fail(f"{quoted(names[-1])} is not a weight; write it with a decimal point")
        if (cost is None and len(names) > 2) or (cost is not None and not cost > -1e38):
            self.fail(f"{quoted(names[-1])} is not a probability")
        if cost is not None:
            names.pop()
        if len(names) > 2:
            self.fail("an arc has an input, an output and a weight, and no more")
        self.take()
        names = names or ["*e*"]
        ilabel, olabel = self.tables[0].label(names[0]), self.tables[1].label(names[-1])
        self.arcs.append((source, target, ilabel, olabel, cost or 0.0))


class _Symbols:
    """The symbols of one side, by their spelling."""

    def __init__(self) -> None:
        self.labels = {"*e*": 0, EPSILON: 0}
        self.spellings = [EPSILON]

    def label(self, spelling: str) -> int:
        spelling = in_quotes(_unquoted(spelling)) if spelling[0] == '"' else spelling
        label = self.labels.setdefault(folded(spelling), len(self.spellings))
        if label == len(self.spellings):
            self.spellings.append(spelling)
        return label

    def finished(self) -> SymbolTable:
        def name(spelling: str) -> str:
            keeps = spelling[0] != '"' or folded(_unquoted(spelling)) in self.labels
            return spelling if keeps else _unquoted(spelling)

        names = list(map(name, self.spellings))
        bare = (own for own, spelling in zip(names, self.spellings, strict=True) if own == spelling)
        return SymbolTable(zip(names, range(len(names)), strict=True), bare)


def _unquoted(spelling: str) -> str:
    return re.sub(r'\\(["\\])', r"\1", spelling[1:-1])


def write_carmel(fst: Fst, path: FilePath) -> None:
    """Write the machine with a new final state, which each final state reaches by an epsilon arc."""
    ilabel = fst.ilabel
    inputs, outputs = (
        {
            label: "*e*" if not label else in_quotes(name) if symbols is None else symbols.spelling(name)
            for label, name in label_names(labels, symbols).items()
        }
        for labels, symbols in ((ilabel, fst.isymbols), (fst.olabel, fst.osymbols))
    )
    if any("\n" in name or "\r" in name for name in (*inputs.values(), *outputs.values())):
        raise FormatError(path, "a Carmel file cannot hold a symbol with a line break; use a binary format")

    def line(source: object, target: object, reads: str, writes: str, cost: float) -> str:
        weight = "0" if cost == math.inf else f"e^{0.0 - cost:.9g}"
        return f"({source} ({target} {reads} {writes} {weight}))\n"

    with atomic_write(path) as file:
        file.write(b"FINAL\n")
        finals = dict(zip(fst.final_states.tolist(), fst.final_costs.tolist(), strict=True))
        if not finals or not (fst.source == fst.start).any():  # the first source named is the start
            final_cost = finals.pop(fst.start, math.inf)
            file.write(line(max(fst.start, 0), "FINAL", "*e*", "*e*", final_cost).encode())
        for arcs in arcs_from_start(fst):
            columns = (part[arcs].tolist() for part in (fst.source, fst.target, ilabel, fst.olabel, fst.cost))
            rows = zip(*columns, strict=True)
            file.write("".join(line(s, t, inputs[i], outputs[o], c) for s, t, i, o, c in rows).encode())
        final_lines = (line(state, "FINAL", "*e*", "*e*", cost) for state, cost in finals.items())
        file.write("".join(final_lines).encode())
