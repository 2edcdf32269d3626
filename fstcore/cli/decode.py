from typing import Any

import click
import numpy as np

from fstcore.cli.answering import Answer, answer_all, strict_option
from fstcore.cli.options import backend_options, input_options, json_option, model_options
from fstcore.decoding.decoder import Decoder
from fstcore.decoding.results import Path
from fstcore.errors import FstError, despite_cycles
from fstcore.limits import MAX_NBEST


@click.command("decode")
@input_options
@click.option("--nbest", type=click.IntRange(1, MAX_NBEST), metavar="N", help="List the N best paths.")
@click.option("--distinct", is_flag=True, help="With --nbest, list each output once.")
@click.option("--separator", metavar="TEXT", help="What joins the symbols of an output.")
@model_options
@backend_options
@json_option
@strict_option
def command(nbest: int | None, distinct: bool, **options: Any) -> int:
    """Print the best output for each line of INPUT (standard input by default)."""
    if nbest is None:
        if distinct:
            raise FstError("--distinct needs --nbest N")
        return answer_all(options, "viterbi", _best, lambda answer: _one_line(answer["output"] or ""))

    def lists(decoder: Decoder, items: list[Any]) -> list[Answer]:
        found = despite_cycles(decoder.nbest, items, nbest, distinct)
        failed = iter(decoder.viterbi([item for item, paths in zip(items, found, strict=True) if not paths]))
        return [
            _answer(paths[0] if paths else next(failed))
            | {"paths": [_answer(path) for path in paths if path.output is not None]}
            for paths in found
        ]

    return answer_all(options, "nbest", lists, _columns)


def _best(decoder: Decoder, items: list[Any]) -> list[Answer]:
    return list(map(_answer, despite_cycles(decoder.viterbi, items)))


def _answer(path: Path) -> Answer:
    if path.output is not None:
        return {"output": path.output, "cost": path.cost}
    return {"output": None, "cost": None, "reason" if path.cost == np.inf else "error": path.reason}


def _one_line(output: str) -> str:
    return output.replace("\n", "\\n").replace("\r", "\\r")


def _columns(answer: Answer) -> str:
    outputs = (_one_line(path["output"]).replace("\t", "\\t") for path in answer["paths"])
    return "\t".join(
        f"{text}\t{path['cost']:.6f}" for text, path in zip(outputs, answer["paths"], strict=True)
    )
