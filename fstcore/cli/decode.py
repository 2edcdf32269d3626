from typing import Any

import click
import numpy as np

from fstcore.cli.answering import Answer, answer_all, output_option, strict_option
from fstcore.cli.options import backend_options, input_options, json_option, model_options
from fstcore.decoding.decoder import Decoder
from fstcore.decoding.emissions import Emissions
from fstcore.decoding.results import Path
from fstcore.errors import FstError, despite_cycles
from fstcore.limits import MAX_NBEST


@click.command("decode")
@input_options
@output_option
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
@click.option("--boost", metavar="FILE", help="A word and its bonus on each line.")
@click.option(
    "--write-lattices", metavar="FILE", help="Also write each input's lattice: a .far, or else Kaldi's text."
)
@click.option(
    "--lattice-beam", type=click.FloatRange(0), metavar="B", help="Keep in it the paths this near the best."
)
@model_options
@backend_options
@json_option
@strict_option
def command(nbest: int | None, distinct: bool, summed: bool, every: bool, format: str, **options: Any) -> int:
    """Print the best output for each line of INPUT (standard input by default)."""
    lookup, detailed = format == "lookup", options["as_json"]
    every = every or (lookup and nbest is None and not summed)
    for clash, message in (
        (distinct and nbest is None and not (every or summed), "--distinct needs --nbest N"),
        (every and (nbest is not None or summed), "--all lists every output; leave out --nbest and --sum"),
        (lookup and detailed, "give only one of --json and --format lookup"),
        (
            options["lattice_beam"] is not None and not options["write_lattices"],
            "--lattice-beam needs --write-lattices FILE",
        ),
    ):
        if clash:
            raise FstError(message)

    def fields(path: Path, item: Any) -> Answer:
        if path.output is None:
            return {"output": None, "cost": None, "reason" if path.cost == np.inf else "error": path.reason}
        answer: Answer = {"output": path.output, "cost": path.cost}
        if detailed and isinstance(item, Emissions):
            answer["words"] = [word._asdict() for word in path.words]
        return answer | {"partial": path.partial} if options["allow_partial"] else answer

    def best(decoder: Decoder, items: list[Any]) -> list[Answer]:
        return list(map(fields, despite_cycles(decoder.viterbi, items), items))

    def lists(decoder: Decoder, items: list[Any]) -> list[Answer]:
        found = (
            despite_cycles(decoder.outputs, items)
            if every
            else despite_cycles(decoder.nbest, items, nbest or 1, distinct, summed)
        )
        failed = iter(decoder.viterbi([item for item, paths in zip(items, found, strict=True) if not paths]))
        return [
            fields(paths[0] if paths else next(failed), item)
            | {"paths": [fields(path, item) for path in paths if path.output is not None]}
            | ({"input": item if isinstance(item, str) else ""} if lookup else {})
            for item, paths in zip(items, found, strict=True)
        ]

    if nbest is None and not (every or summed):
        return answer_all(options, "viterbi", best, _output)
    return answer_all(options, "nbest", lists, _lookup if lookup else _columns if nbest or every else _output)


def _output(answer: Answer) -> str:
    return (answer["output"] or "").replace("\n", "\\n").replace("\r", "\\r")


def _columns(answer: Answer) -> str:
    outputs = (_output(path).replace("\t", "\\t") for path in answer["paths"])
    return "\t".join(
        f"{text}\t{path['cost']:.6f}" for text, path in zip(outputs, answer["paths"], strict=True)
    )


def _lookup(answer: Answer) -> str:
    word = answer["input"]
    lines = (f"{word}\t{_output(path)}\t{path['cost']:.6f}\n" for path in answer["paths"])
    return "".join(lines) or f"{word}\t{word}+?\tinf\n"
