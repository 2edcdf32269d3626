"""Pictures of a small machine, or of one input's trellis, in Graphviz's DOT language."""

import shutil
import subprocess
from collections.abc import Iterable

import numpy as np

from fstcore.arrays import ranges
from fstcore.decoding.decoder import Decoder
from fstcore.errors import FstError, printable
from fstcore.fst import Fst
from fstcore.symbols import SymbolTable

_MARKED = ', color="#c0392b", fontcolor="#c0392b", penwidth=2.5'


def machine_dot(fst: Fst, max_arcs: int) -> str:
    _check_size("the machine", fst.num_arcs + len(fst.final_states), max_arcs)
    lines = ["start [shape=point];", f"start -> {fst.start};"] if fst.num_states else []
    for state, cost in zip(fst.final_states.tolist(), fst.final_costs.tolist(), strict=True):
        lines.append(f"{state} [shape=doublecircle, label={_string(f'{state}{_cost(cost)}')}];")
    for arc, label in enumerate(fst.ilabel.tolist()):
        text = _arc_text(fst, _name(fst.isymbols, label), arc, fst.cost[arc])
        lines.append(f"{fst.source[arc]} -> {fst.target[arc]} [label={text}];")
    return _graph(lines)


def trellis_dot(decoder: Decoder, line: str, max_arcs: int) -> str:
    """Draw the states that each prefix of the line reaches, with the best path marked."""
    fst, encoder = decoder.fst, decoder.encoder
    alive, (path,) = decoder.forward_table(line) < np.inf, decoder.viterbi([line])
    (part,) = encoder.sub_batches(encoder.check([line]), len(alive))
    sets, tokens = part.steps.best, encoder.tokens(line)
    positions = np.cumsum([arc >= fst.num_epsilons for arc in path.arcs], dtype=int).tolist()
    best = set(zip(positions, path.arcs, strict=True))
    lines: list[str] = []
    for t in range(len(alive)):
        moves = [(t, _name(None, 0), np.arange(fst.num_epsilons), np.zeros(fst.num_epsilons))]
        if t:
            entries = sets.entries(part.rows[t - 1])
            first, last = fst.offsets[sets.slot[entries]], fst.offsets[sets.slot[entries] + 1]
            extra = (sets.cost[entries] + sets.shift[part.rows[t - 1]]).repeat(last - first)
            moves.append((t - 1, tokens[t - 1], ranges(first, last), extra))
        for before, token, arcs, extra in moves:
            costs = fst.cost[arcs] + extra
            used = alive[before, fst.source[arcs]] & (costs < np.inf)
            _check_size("the trellis", len(lines) + int(used.sum()), max_arcs)
            for arc, cost in zip(arcs[used].tolist(), costs[used].tolist(), strict=True):
                style = f"label={_arc_text(fst, token, arc, cost)}{_MARKED if (t, arc) in best else ''}"
                lines.append(f"t{before}_{fst.source[arc]} -> t{t}_{fst.target[arc]} [{style}];")
    for t, state in np.argwhere(alive).tolist():
        stops = t == len(alive) - 1 and fst.final_cost_of[state] < np.inf
        lines.append(f't{t}_{state} [label="{state}"{", shape=doublecircle" if stops else ""}];')
    return _graph(lines)


def render_svg(dot: str) -> str:
    program = shutil.which("dot")
    if program is None:
        raise FstError("SVG needs Graphviz's dot on the PATH; install graphviz, or write a .dot file")
    done = subprocess.run([program, "-Tsvg"], input=dot.encode(), capture_output=True, check=False)
    if done.returncode:
        raise FstError(f"Graphviz failed: {printable(done.stderr.decode(errors='replace').strip())}")
    return done.stdout.decode()


def _check_size(what: str, size: int, max_arcs: int) -> None:
    if size > max_arcs:
        raise FstError(f"{what} has more than {max_arcs} arcs, too many to read; --max-arcs raises the limit")


def _graph(lines: Iterable[str]) -> str:
    return "\n  ".join(["digraph fst {", "rankdir=LR;", "node [shape=circle];", *lines]) + "\n}\n"


def _name(symbols: SymbolTable | None, label: int) -> str:
    return "ε" if label == 0 else str(label) if symbols is None else symbols.name(label)


def _cost(cost: float) -> str:
    return f"/{cost:.4g}" if cost else ""


def _arc_text(fst: Fst, read: str, arc: int, cost: float) -> str:
    return _string(f"{read}:{_name(fst.osymbols, int(fst.olabel[arc]))}{_cost(cost)}")


def _string(text: str) -> str:
    """Quote text so that Graphviz reads neither an escape nor an entity in it."""
    return '"' + printable(text).replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") + '"'
