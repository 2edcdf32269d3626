import logging
import math
from functools import partial
from typing import Any

import click
import numpy as np

from fstcore.cli.answering import answer_all
from fstcore.cli.failures import Answers
from fstcore.cli.options import answer_options
from fstcore.decoding.decoder import Decoder
from fstcore.decoding.paths import DIVERGENT_CYCLE
from fstcore.errors import FstError, despite_cycles
from fstcore.inputs.encoding import Input


@click.command("score")
@click.option("--perplexity", is_flag=True, help="Add a summary, with tokens counted as KenLM counts them.")
@answer_options
def command(perplexity: bool, **options: Any) -> int:
    """Print the total cost of each line of INPUT, over all its paths."""
    totals = partial(_totals, as_json=options["as_json"])
    if perplexity:
        return answer_all(options, "forward", totals, _count_tokens, _report_perplexity)
    return answer_all(options, "forward", totals)


def _count_tokens(decoder: Decoder, items: list[Input], costs: list[float]) -> tuple[float, int, int]:
    """Return the cost, tokens and unknown words of the lines that have a cost. A line's end is a token."""
    if not all(isinstance(item, str) for item in items):
        raise FstError("--perplexity is for lines of text")
    encoder, scored = decoder.encoder, np.flatnonzero(np.isfinite(costs)).tolist()
    labels = [label for k in scored for label in encoder.check_one(items[k])]
    unknown = len(encoder.unreadable(labels))
    if encoder.rules.unknown is not None:
        unknown += labels.count(encoder.tokenizer.stand_in(encoder.rules.unknown))
    return sum(costs[k] for k in scored), len(labels) + len(scored), unknown


def _report_perplexity(parts: list[tuple[float, int, int]]) -> None:
    cost, tokens, unknown = (sum(part[k] for part in parts) for k in range(3))
    with np.errstate(over="ignore"):
        perplexity = f"{np.exp(cost / tokens):.4f}" if tokens else "none"
    logging.getLogger("fstcore").info(f"perplexity {perplexity}, tokens {tokens}, unknown words {unknown}")


def _totals(decoder: Decoder, items: list[Input], as_json: bool) -> Answers:
    costs = despite_cycles(decoder.forward, items).tolist()
    causes = {i: DIVERGENT_CYCLE for i, cost in enumerate(costs) if cost == -math.inf}
    if as_json:
        return Answers(costs, [{"cost": cost if math.isfinite(cost) else None} for cost in costs], causes)
    return Answers(costs, ["" if cost == -math.inf else f"{cost:.6f}" for cost in costs], causes)
