"""Reading AT&T text, as OpenFst, HFST, foma and lttoolbox write it."""

import logging
import re
from dataclasses import replace
from typing import NoReturn

import numpy as np

from fstcore.arrays import Array, distinct
from fstcore.errors import FormatError, quoted
from fstcore.file_order import FileOrder
from fstcore.formats.dialects import SYMBOLIC, Dialect, detect_dialect, with_plain_fields
from fstcore.formats.fields import Fields, parse_weight, split_fields
from fstcore.formats.special import ATT_EPSILONS, EPSILONS, unsupported_symbol
from fstcore.formats.symbols import unescape
from fstcore.formats.union import union_of
from fstcore.fst import Fst
from fstcore.limits import MAX_LABEL
from fstcore.symbols import EPSILON, IDENTITY, UNKNOWN, SymbolTable

_INTEGER = re.compile(r"[-+]?[0-9]{1,99}")
_FRACTION = re.compile(r"[-+]?[0-9]*[.,][0-9]+(e[-+]?[0-9]+)?|[0-9]e[-+][0-9]+|Infinity")
_FIRST_LINES = 10_000

log = logging.getLogger("fstcore")


def read_text(
    data: bytes,
    path: object,
    isymbols: SymbolTable | None,
    osymbols: SymbolTable | None,
    acceptor: bool | None,
    weights: str,
    key: str | None,
    dialect: str | None = None,
) -> Fst:
    """Read UTF-8 text in a dialect of OpenFst or of the morphology tools."""
    found = detect_dialect(data, path) if dialect is None else Dialect(dialect, True)
    fields = split_fields(with_plain_fields(data, path, found, asked=dialect is not None))
    if acceptor is None and dialect in SYMBOLIC:
        acceptor = False
    reader = _Reader(fields, path, weights == "prob", found)
    has_identity = isymbols is None and osymbols is None and not {IDENTITY, UNKNOWN}.isdisjoint(fields.words)
    machines = []
    # An identity symbol goes by its own machine's alphabet, so such machines are read one by one.
    for each in reader.keys() if has_identity and key is None and found.name in SYMBOLIC else [key]:
        fst = reader.read(isymbols, osymbols, acceptor, each)
        fst = _with_one_alphabet(fst) if has_identity else fst
        machines.append(replace(fst, flag_rules="foma") if dialect == "foma" else fst)
    return machines[0] if len(machines) == 1 else union_of(machines)


def _with_one_alphabet(fst: Fst) -> Fst:
    """Give each table the other's symbols, since an identity arc matches only what is in neither."""
    if fst.isymbols is None or fst.osymbols is None:
        return fst
    inputs, outputs = fst.isymbols.extended(fst.osymbols), fst.osymbols.extended(fst.isymbols)
    return replace(fst, isymbols=inputs, osymbols=outputs)


def _leads_forward(states: Array, is_arc: Array, source: Array, target: Array) -> bool:
    """Tell whether every arc leads to a state that is first named later than its source.

    Only then does `fstcompile` know that a machine is acyclic. `states` has the first column of each line.
    """
    count = _FIRST_LINES
    while True:  # most machines fail on their first lines
        lines = np.flatnonzero(is_arc[:count])
        columns = [states[:count], source[: len(lines)], target[: len(lines)]]
        highest = int(max(column.max(initial=0) for column in columns))
        if highest > 2 * len(states):
            used = distinct(np.concatenate(columns))
            columns, highest = [used.searchsorted(column) for column in columns], len(used)
        first_named = np.full(highest + 1, 2 * len(states))
        np.minimum.at(first_named, columns[0], 2 * np.arange(len(columns[0])))
        np.minimum.at(first_named, columns[2], 2 * lines + 1)
        if (first_named[columns[2]] <= first_named[columns[1]]).any():
            return False
        if count >= len(states):
            return True
        count *= 8


def _rows(column: Array, lines: Array) -> Array:
    """Return column[lines] for increasing lines, as a view if they are consecutive."""
    is_one_run = len(lines) and lines[-1] - lines[0] < len(lines)
    return column[lines[0] : lines[-1] + 1] if is_one_run else column[lines]


class _Reader:
    def __init__(self, fields: Fields, path: object, probabilities: bool, dialect: Dialect) -> None:
        self.fields, self.path, self.probabilities, self.dialect = fields, path, probabilities, dialect
        self.is_att = dialect.name in SYMBOLIC

    def read(
        self,
        isymbols: SymbolTable | None,
        osymbols: SymbolTable | None,
        acceptor: bool | None,
        key: str | None,
    ) -> Fst:
        fields = self.fields
        lines, machine = self._select(key)
        if not len(lines):
            log.warning(f"{self.path}: the machine is empty, so it accepts nothing")
            return replace(Fst.empty(), isymbols=isymbols, osymbols=osymbols)
        count = fields.count[lines]
        is_arc = count > 2
        states = self._states(0, lines)
        arcs, finals = lines[is_arc], lines[~is_arc]
        self._refuse(lines, count > 5, "there are more than 5 columns")
        target = self._states(1, arcs)
        acceptor = self._is_acceptor(arcs, acceptor, osymbols)
        weight_column = 3 if acceptor else 4
        cost, final_cost = self._costs(weight_column, arcs), self._costs(1, finals)
        ilabel, olabel, isymbols, osymbols = self._labels(arcs, acceptor, isymbols, osymbols)

        heads = np.flatnonzero(np.diff(machine, prepend=-1))
        starts = states[heads]
        if self.dialect.name in ("hfst", "foma"):  # they start at state 0, wherever it stands
            starts[np.isin(machine[heads], machine[states == 0])] = 0
        order = None
        if len(heads) > 1:  # the union, entered from a new state 0
            both = np.concatenate([states, target, starts])
            both = np.unique(both, return_inverse=True)[1] + 1
            both += np.concatenate([machine, machine[is_arc], machine[heads]]) * both.max()
            states, target = both[: len(states)], both[len(states) :]
            source = np.append(states[is_arc], np.zeros(len(heads), int))
            ilabel, olabel, cost = (np.pad(part, (0, len(heads))) for part in (ilabel, olabel, cost))
            starts[0] = 0
        else:
            source = states[is_arc]
            order = FileOrder.as_listed(source, _leads_forward(states, is_arc, source, target))
        ends = (states[~is_arc], final_cost)
        if self.dialect.name == "lttoolbox":  # of two final lines for a state, it keeps the first
            ends = (ends[0][::-1], ends[1][::-1])
        columns = source, target, ilabel, olabel, cost
        start = int(starts[0])
        return Fst.from_arcs(*columns, start, ends, isymbols=isymbols, osymbols=osymbols, file_order=order)

    def keys(self) -> list[str | None]:
        """Return the key of each machine that has a line."""
        return [str(number + 1) for number in np.unique(self._select(None)[1]).tolist()]

    def _fail(self, line: int, cause: str) -> NoReturn:
        raise FormatError(self.path, cause, int(line) + 1)

    def _refuse(self, lines: Array, bad: Array, cause: str) -> None:
        if bad.any():
            self._fail(lines[bad.argmax()], cause)

    def _select(self, key: str | None) -> tuple[Array, Array]:
        """Return the lines to read and the machine of each. Lines of dashes part the machines."""
        fields = self.fields
        numbered = enumerate(fields.words)
        dashes = [-1 - i for i, word in numbered if word.startswith("--") and not word.strip("-")]
        parting = (fields.count == 1) & np.isin(fields.codes[0], dashes)
        used = (fields.count > 0) & ~parting
        machine = parting.cumsum() if dashes else np.zeros(len(used), np.int8)
        if key is not None:
            total = int(parting.sum()) + 1
            if not (_INTEGER.fullmatch(key) and 1 <= int(key) <= total):
                raise FormatError(
                    self.path, f"there is no machine {quoted(key)}; --key runs from 1 to {total} here"
                )
            used &= machine == int(key) - 1
        return np.flatnonzero(used), machine[used]

    def _words_in(self, codes: Array, lines: Array | slice = slice(None)) -> list[tuple[int, str]]:
        if not self.fields.words:
            return []
        codes = codes[lines]
        used = np.zeros(len(self.fields.words), bool)
        used[-1 - codes[codes < 0]] = True
        return [(index, self.fields.words[index]) for index in np.flatnonzero(used).tolist()]

    def _integers(self, column: int, lines: Array) -> Array:
        """Return a column as integers, with -1 for anything else. Spellings such as 007 and +1 count."""
        codes = _rows(self.fields.codes[column], lines)
        if codes.min(initial=0) < 0:
            codes, values = codes.copy(), np.full(len(self.fields.words), -1)
            for index, word in self._words_in(codes):
                values[index] = int(word) if _INTEGER.fullmatch(word) and 0 <= int(word) < 2**63 else -1
            codes[codes < 0] = values[-1 - codes[codes < 0]]
        return codes

    def _states(self, column: int, lines: Array) -> Array:
        states = self._integers(column, lines)
        if states.min(initial=0) < 0:
            line = lines[states.argmin()]
            first = not self.fields.count[:line].any()
            remedy = "; if the line is a title or a comment, remove it" if first or not column else ""
            self._fail(line, f"{quoted(self.fields.text(column, line))} is not a state number{remedy}")
        return states

    def _is_acceptor(self, arcs: Array, acceptor: bool | None, osymbols: SymbolTable | None) -> bool:
        count = self.fields.count[arcs]
        three, five = count == 3, count == 5
        if acceptor is None and three.any() != five.any():
            return bool(three.any())
        if acceptor is None and three.any():
            odd, usual = (three, five) if three.sum() <= five.sum() else (five, three)
            cause = f"{count[odd][0]} columns here, but {count[usual][0]} on line {arcs[usual][0] + 1}"
            self._refuse(arcs, odd, cause)
        if acceptor is None:  # four columns throughout: weights if the last holds numbers, with fractions
            words = [word for _, word in self._words_in(self.fields.codes[3], arcs)]
            numbers = all(_FRACTION.fullmatch(w) or _INTEGER.fullmatch(w) or w == "nan" for w in words)
            if osymbols is not None or not numbers or not any(map(_FRACTION.fullmatch, words)):
                return False
            if not (self.is_att and self.dialect.certain):
                taken, flag = ("outputs", "--acceptor") if self.is_att else ("weights", "--no-acceptor")
                remedy = f"{flag} reads it the other way"
                log.warning(f"{self.path}: the fourth column is read as {taken}; {remedy}")
            return not self.is_att
        if acceptor:
            self._refuse(arcs, five, "5 columns, but an acceptor's arcs have 3 or 4; leave out --acceptor")
        else:
            self._refuse(arcs, three, "3 columns, but a transducer's arcs have 4 or 5; is it an acceptor?")
        return acceptor

    def _costs(self, column: int, lines: Array) -> Array:
        fields = self.fields
        codes = _rows(fields.codes[column], lines)
        values = fields.weight[lines] if column == 4 else codes.astype(np.float64)
        if codes.min(initial=0) < 0:
            parsed = np.zeros(len(fields.words))
            for index, word in self._words_in(codes):
                parsed[index] = parse_weight(word)
            values[codes < 0] = parsed[-1 - codes[codes < 0]]
        with np.errstate(all="ignore"):
            costs = (0.0 - np.log(values) if self.probabilities else values).astype(np.float32)
        costs[fields.count[lines] <= column] = 0.0
        if not costs.min(initial=0) > -np.inf:
            line = lines[np.argmin(costs > -np.inf)]
            word = fields.text(column, line)
            if re.fullmatch(r"[-+]?[0-9]*,[0-9]+([eE][-+]?[0-9]+)?", word):
                remedy = "write it with a decimal point, or give --dialect kaldi"
                self._fail(line, f"{quoted(word)} is not a weight; {remedy}")
            kind = "a probability is 0 or more" if self.probabilities else "a cost is a number or Infinity"
            self._fail(line, f"{quoted(word)} is not a weight; {kind}, never NaN or -Infinity")
        return costs

    def _labels(
        self, arcs: Array, acceptor: bool, isymbols: SymbolTable | None, osymbols: SymbolTable | None
    ) -> tuple[Array, Array, SymbolTable | None, SymbolTable | None]:
        tables = {2: isymbols or osymbols} if acceptor else {2: isymbols, 3: osymbols}
        words = {column: self._words_in(self.fields.codes[column], arcs) for column in tables}
        for column in tables:
            if found := unsupported_symbol(word for _, word in words[column]):
                code = -1 - self.fields.words.index(found[0])
                self._refuse(arcs, self.fields.codes[column][arcs] == code, found[1])
        untabled = [word for column in tables if tables[column] is None for _, word in words[column]]
        symbolic = not all(map(_INTEGER.fullmatch, untabled)) or (self.is_att and self.dialect.certain)
        if self.is_att and not symbolic and len(arcs) and None in tables.values():
            log.warning(
                f"{self.path}: its labels are read as numbers, with 0 as epsilon; if the digits are symbols, "
                "give --dialect hfst, and if not, --dialect openfst"
            )
        epsilons = set(EPSILONS)
        if self.dialect.name == "lttoolbox":
            epsilons.add("ε")
        elif "ε" in untabled and not self.dialect.certain and epsilons.isdisjoint(untabled):
            # It is lttoolbox's epsilon, and everywhere else a letter.
            alone = self.is_att and set(re.findall("[\u0370-\u03ff]", "".join(untabled))) == {"ε"}
            taken, other = ("epsilon", "hfst") if alone else ("a letter", "lttoolbox")
            log.warning(f'{self.path}: "ε" is read as {taken}; --dialect {other} reads it the other way')
            epsilons |= {"ε"} if alone else set()
        labels = {}
        for column, table in tables.items():
            if table is None and not symbolic:
                labels[column] = self._numeric_labels(column, arcs)
            else:
                labels[column], tables[column] = self._symbolic_labels(column, arcs, table, epsilons)
        last = max(tables)
        return labels[2], labels[last], tables[2], tables[last]

    def _numeric_labels(self, column: int, arcs: Array) -> Array:
        labels = self._integers(column, arcs)
        if labels.min(initial=0) < 0 or labels.max(initial=0) > MAX_LABEL:
            line = arcs[((labels < 0) | (labels > MAX_LABEL)).argmax()]
            self._fail(line, f"label {self.fields.text(column, line)} is outside 0 to {MAX_LABEL}")
        return labels.astype(np.int32)

    def _symbolic_labels(
        self, column: int, arcs: Array, table: SymbolTable | None, epsilons: set[str]
    ) -> tuple[Array, SymbolTable]:
        codes = self.fields.codes[column][arcs]
        numbers = np.unique(codes[codes >= 0])
        words = self._words_in(codes)
        names = [unescape(word) for _, word in words] + list(map(str, numbers.tolist()))
        if table is None:
            table = self._own_table(names, numbers, epsilons, column)
            known = [0 if name in epsilons else table[name] for name in names]
        else:
            implied = ATT_EPSILONS | (epsilons - EPSILONS)
            known = [0 if name in implied and name not in table else table.find(name) for name in names]
        lookup = np.full(len(self.fields.words) + len(numbers), -1, np.int32)
        lookup[[index for index, _ in words]] = known[: len(words)]
        lookup[len(self.fields.words) :] = known[len(words) :]
        positions = -1 - codes
        positions[codes >= 0] = len(self.fields.words) + numbers.searchsorted(codes[codes >= 0])
        labels = lookup[positions]
        if labels.min(initial=0) < 0:
            line = arcs[labels.argmin()]
            side = "input" if column == 2 else "output"
            self._fail(line, f"{quoted(self.fields.text(column, line))} is not in the {side} symbol table")
        return labels, table

    def _own_table(self, names: list[str], numbers: Array, epsilons: set[str], column: int) -> SymbolTable:
        if len(numbers) and len(numbers) == sum(name not in epsilons for name in names):
            if numbers[0] > 0 and numbers[-1] <= MAX_LABEL:  # so that emissions and integer inputs line up
                return SymbolTable({EPSILON: 0} | {str(number): number for number in numbers.tolist()})
            if numbers[0] == 0 and len(numbers) == len(names) and not self.is_att:
                log.warning(
                    f'{self.path}: the model has symbols, so "0" in column {column + 1} is read as a symbol; '
                    "if it means epsilon, write <eps> or give a symbol table for the other side"
                )
        return SymbolTable.from_symbols(name for name in names if name not in epsilons)
