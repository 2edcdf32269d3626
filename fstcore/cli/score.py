import logging
from typing import Any

import click
import numpy as np

from fstcore.cli.answering import Answer, answer_all, output_option, strict_option
from fstcore.cli.options import backend_options, input_options, json_option, model_options
from fstcore.decoding.decoder import Decoder
from fstcore.decoding.paths import DIVERGENT_CYCLE
from fstcore.errors import FstError, despite_cycles


@click.command("score")
@input_options
@output_option
@click.option("--perplexity", is_flag=True, help="Add a summary, with tokens counted as KenLM counts them.")
@model_options
@backend_options
@json_option
@strict_option
def command(perplexity: bool, **options: Any) -> int:
    """Print the total cost of each line of INPUT, over all its paths."""
    if perplexity:
        return answer_all(options, "forward", _totals, _plain, _count_tokens, _report_perplexity)
    return answer_all(options, "forward", _totals, _plain)


def _count_tokens(decoder: Decoder, items: list[Any], answers: list[Answer]) -> tuple[float, int, int]:
    """Return the cost, the tokens and the unknown words of the lines that have a cost.

    A line's end is a token.
    """
    if not all(isinstance(item, str) for item in items):
        raise FstError("--perplexity is for lines of text")
    encoder, scored = decoder.encoder, [k for k, answer in enumerate(answers) if answer["cost"] is not None]
    labels = [label for k in scored for label in encoder.check_one(items[k])]
    unknown = len(encoder.unreadable(labels))
    if encoder.rules.unknown is not None:
        unknown += labels.count(encoder.tokenizer.stand_in(encoder.rules.unknown))
    return sum(answers[k]["cost"] for k in scored), len(labels) + len(scored), unknown


def _report_perplexity(parts: list[tuple[float, int, int]]) -> None:
    cost, tokens, unknown = (sum(part[k] for part in parts) for k in range(3))
    with np.errstate(over="ignore"):
        perplexity = f"{np.exp(cost / tokens):.4f}" if tokens else "none"
    logging.getLogger("fstcore").info(f"perplexity {perplexity}, tokens {tokens}, unknown words {unknown}")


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
