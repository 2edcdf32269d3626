from typing import Any

import click
import numpy as np

from fstcore.cli.answering import Answer, answer_all, strict_option
from fstcore.cli.options import backend_options, input_options, json_option, model_options
from fstcore.decoding.decoder import Decoder
from fstcore.decoding.paths import DIVERGENT_CYCLE
from fstcore.errors import despite_cycles


@click.command("score")
@input_options
@model_options
@backend_options
@json_option
@strict_option
def command(**options: Any) -> int:
    """Print the total cost of each line of INPUT, over all its paths."""
    return answer_all(options, "forward", _totals, _plain)


def _totals(decoder: Decoder, items: list[Any]) -> list[Answer]:
    costs = despite_cycles(decoder.forward, items).tolist()
    reasons = iter(decoder.reasons([item for item, cost in zip(items, costs, strict=True) if cost == np.inf]))

    def answer(cost: float) -> Answer:
        if cost == np.inf:
            return {"cost": None, "reason": next(reasons)}
        return {"cost": None, "error": DIVERGENT_CYCLE} if cost == -np.inf else {"cost": cost}

    return list(map(answer, costs))


def _plain(answer: Answer) -> str:
    return "" if "error" in answer else "inf" if "reason" in answer else f"{answer['cost']:.6f}"
