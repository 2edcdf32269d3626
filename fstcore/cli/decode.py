from functools import partial
from typing import Any

import click
import numpy as np

from fstcore.cli.answering import answer_all
from fstcore.cli.failures import Answer, Answers
from fstcore.cli.options import answer_options
from fstcore.decoding.decoder import Decoder
from fstcore.decoding.lists import FEW_OUTPUTS
from fstcore.decoding.paths import no_path
from fstcore.decoding.results import Path
from fstcore.errors import FstError, despite_cycles
from fstcore.inputs.emissions import Emissions
from fstcore.inputs.encoding import Input
from fstcore.limits import MAX_NBEST

_MISSING = no_path(np.inf)


@click.command("decode")
@click.option("--nbest", type=click.IntRange(1, MAX_NBEST), metavar="N", help="List the N best paths.")
@click.option("--distinct", is_flag=True, help="With --nbest, list each output once.")
@click.option("--sum", "summed", is_flag=True, help="Rank outputs by the total of their paths.")
@click.option("--all", "every", is_flag=True, help="List every distinct output.")
@click.option(
    "--format",
    type=click.Choice(["plain", "lookup"]),
    default="plain",
    help="lookup prints as hfst-lookup does.",
)
@click.option("--separator", metavar="TEXT", help="What joins the symbols of an output.")
@click.option(
    "--allow-partial", is_flag=True, default=None, help="Take a path that ends in no final state, if need be."
)
@click.option("--boost", metavar="FILE", help="A word or a phrase, and its bonus, on each line.")
@click.option(
    "--write-lattices", metavar="FILE", help="Also write each input's lattice: a .far, or else Kaldi's text."
)
@click.option(
    "--lattice-beam", type=click.FloatRange(0), metavar="B", help="Keep in it the paths this near the best."
)
@answer_options
def command(nbest: int | None, distinct: bool, summed: bool, every: bool, format: str, **options: Any) -> int:
    """Print the best output for each line of INPUT (standard input by default)."""
    lookup, detailed = format == "lookup", options["as_json"]
    every = every or (lookup and nbest is None and not summed)
    if distinct and nbest is None and not (every or summed):
        raise FstError("--distinct needs --nbest N")
    if every and (nbest is not None or summed):
        raise FstError("--all lists every output; leave out --nbest and --sum")
    if lookup and detailed:
        raise FstError("give only one of --json and --format lookup")
    if options["lattice_beam"] is not None and not options["write_lattices"]:
        raise FstError("--lattice-beam needs --write-lattices FILE")

    def fields(path: Path, item: Input) -> Answer:
        if path.output is None:
            return {"output": None, "cost": None}
        answer: Answer = {"output": path.output, "cost": path.cost}
        if isinstance(item, Emissions):
            answer["words"] = [word._asdict() for word in path.words]
        return answer | {"partial": path.partial} if options["allow_partial"] else answer

    def best(decoder: Decoder, items: list[Input]) -> Answers:
        paths = despite_cycles(decoder.viterbi, items, reasons=detailed)
        return _answers(paths, list(map(fields, paths, items) if detailed else map(_output, paths)))

    def listed_fields(item: Input, paths: list[Path]) -> Answer:
        first = paths[0] if paths else _MISSING
        return fields(first, item) | {"paths": [fields(path, item) for path in paths]}

    def plain(_: Input, paths: list[Path]) -> str:
        return _columns(paths) if nbest or every else _output(paths[0] if paths else _MISSING)

    shown = listed_fields if detailed else _lookup if lookup else plain

    def all_shown(decoder: Decoder, item: Input) -> Any:
        return shown(item, decoder.outputs([item])[0])

    def lists(decoder: Decoder, items: list[Input]) -> Answers:
        if every:
            found = despite_cycles(decoder.nbest, items, FEW_OUTPUTS + 1, distinct=True)
        else:
            found = despite_cycles(decoder.nbest, items, nbest or 1, distinct, summed)
        firsts = [paths[0] if paths else _MISSING for paths in found]
        if (answers := _answers(firsts, [])).causes:
            found = [[] if first.reason else paths for first, paths in zip(firsts, found, strict=True)]
        answers.shown.extend(map(shown, items, found))
        for i in [i for i, paths in enumerate(found) if len(paths) > FEW_OUTPUTS] if every else ():
            answers.shown[i] = partial(all_shown, decoder, items[i])  # made alone, when it is printed
        return answers

    if nbest is None and not (every or summed):
        return answer_all(options, "viterbi", best)
    return answer_all(options, "nbest", lists)


def _answers(best: list[Path], shown: list[Any]) -> Answers:
    return Answers([path.cost for path in best], shown, {i: p.reason for i, p in enumerate(best) if p.reason})


def _output(path: Path) -> str:
    return (path.output or "").replace("\n", "\\n").replace("\r", "\\r")


def _columns(paths: list[Path]) -> str:
    return "\t".join(_output(path).replace("\t", "\\t") + f"\t{path.cost:.6f}" for path in paths)


def _lookup(item: Input, paths: list[Path]) -> str:
    word = item if isinstance(item, str) else ""
    if not paths:
        return f"{word}\t{word}+?\tinf\n"
    return "".join([f"{word}\t{_output(path)}\t{path.cost:.6f}\n" for path in paths])
