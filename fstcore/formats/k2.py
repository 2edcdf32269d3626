"""k2's text: scores in place of costs, and arcs of label -1 into the one final state."""

import logging
import math
import re

from fstcore.errors import FormatError, FstError, quoted
from fstcore.formats.fields import parse_weight
from fstcore.fst import Fst

_FINAL_ARC = re.compile(rb"^[ \t]*[0-9]+[ \t]+([0-9]+)[ \t]+-1(?:[ \t]|$)", re.MULTILINE)
_NOT_NUMERIC = re.compile(rb"[^-+.0-9eEinf\[\]\s]")
_INTEGER = re.compile(r"-1|[0-9]+")


def looks_like_k2(data: bytes) -> bool:
    """Tell whether the last line is a state alone, which the arcs of label -1 enter."""
    last = data[-200:].rstrip().rpartition(b"\n")[2].strip()
    if not last.isdigit() or (b" -1" not in data and b"\t-1" not in data):
        return False
    return set(_FINAL_ARC.findall(data)) == {last} and _NOT_NUMERIC.search(data) is None


def read_k2(data: bytes, path: object, acceptor: bool | None) -> Fst:
    """Read k2's text. The output is the first auxiliary label, or the first bracketed list of them."""
    spaced = data.decode().replace("[", " [ ").replace("]", " ] ")
    lines = [(n, line.split()) for n, line in enumerate(spaced.split("\n"), 1)]
    lines = [(number, fields) for number, fields in lines if fields]
    if not lines:
        return Fst.empty()
    *arcs, (last_number, last) = lines
    if len(last) != 1 or not last[0].isdecimal():
        raise FormatError(path, "k2's text ends with its final state, alone on a line", last_number)
    final = int(last[0])
    for number, fields in arcs:
        if len(fields) < 3 or not (fields[0] + fields[1]).isdecimal() or not _INTEGER.fullmatch(fields[2]):
            raise FormatError(path, 'expected an arc such as "0 1 5 -0.5"', number)
    scored = _has_scores([fields for _, fields in arcs], path, acceptor)
    spare = 1 + max([final, *(int(state) for _, fields in arcs for state in fields[:2])])
    rows: list[tuple[int, int, int, int, float]] = []
    finals: dict[int, float] = {}
    for number, fields in arcs:
        source, target, label = map(int, fields[:3])
        rest, cost = fields[3:], 0.0
        if scored and rest and rest[-1] != "]":
            cost = 0.0 - parse_weight(rest.pop())
        if not cost > -math.inf:
            raise FormatError(path, f"{quoted(fields[-1])} is not a score", number)
        if (label == -1) != (target == final):
            cause = "in k2's text the arcs into the final state, and no others, read -1"
            raise FormatError(path, cause, number)
        outputs = _outputs(rest, label, path, number)
        if label == -1 and not outputs and source not in finals:
            finals[source] = cost
            continue
        label = max(label, 0)
        for output in outputs[:-1]:
            rows.append((source, spare, label, output, cost))
            source, spare, label, cost = spare, spare + 1, 0, 0.0
        rows.append((source, target, label, outputs[-1] if outputs else 0, cost))
    source_, target_, ilabel, olabel, costs = zip(*rows, strict=True) if rows else ((),) * 5
    try:
        return Fst.from_arcs(source_, target_, ilabel, olabel, costs, 0, finals | {final: 0.0})
    except FstError as error:
        raise FormatError(path, str(error)) from None


def _has_scores(arcs: list[list[str]], path: object, acceptor: bool | None) -> bool:
    """Tell whether a fourth column holds scores or outputs. If all are whole numbers, it may be either."""
    if any(len(fields) > 4 for fields in arcs):
        if acceptor:
            raise FormatError(path, "these arcs have outputs; leave out --acceptor")
        return True
    if acceptor is not None:
        return acceptor
    if not all(len(fields) == 4 and _INTEGER.fullmatch(fields[3]) for fields in arcs):
        return True
    outputs = all(fields[3] == "-1" for fields in arcs if fields[2] == "-1")
    if any(fields[3] != "0" for fields in arcs):
        taken, flag = ("outputs", "--acceptor") if outputs else ("scores", "--no-acceptor")
        message = f"the fourth column of this k2 text is read as {taken}; {flag} reads it the other way"
        logging.getLogger("fstcore").warning(f"{path}: {message}")
    return not outputs


def _outputs(rest: list[str], label: int, path: object, number: int) -> list[int]:
    if rest and rest[0] == "[":
        if "]" not in rest:
            raise FormatError(path, "a list of labels has no closing bracket", number)
        names = rest[1 : rest.index("]")]
    else:
        names = rest[:1] or [str(label)]
    if not all(map(_INTEGER.fullmatch, names)):
        raise FormatError(path, f"{quoted(' '.join(names))} is not an output label", number)
    return [int(name) for name in names if int(name) > 0]
