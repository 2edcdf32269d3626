import json
import logging
import os
from contextlib import suppress
from typing import Any

import click

from fstcore.backend import Team
from fstcore.cli.inputs import input_batches
from fstcore.cli.options import (
    Options,
    backend_options,
    input_options,
    json_option,
    model_options,
    output_options,
    running,
)
from fstcore.decoding.decoder import Decoder
from fstcore.errors import CycleError, FstError
from fstcore.formats import check_writable, write
from fstcore.formats.files import is_written_in_place
from fstcore.training import NORMALIZATIONS, UPDATES, Training, train

log = logging.getLogger("fstcore")


@click.command("train")
@input_options
@output_options
@click.option("--update", type=click.Choice(UPDATES), help="What to train; by default, all that there is.")
@click.option(
    "--normalize",
    type=click.Choice(NORMALIZATIONS),
    default="state",
    show_default=True,
    help="Arcs sum to 1 for each state, or for each state and input label.",
)
@click.option("--keep-finals", is_flag=True, help="Leave the final weights as they are.")
@click.option("--smoothing", type=click.FloatRange(0), default=0.0, metavar="K", help="Add K to each count.")
@click.option("--iterations", type=click.IntRange(1), default=10, show_default=True)
@click.option(
    "--tolerance", type=click.FloatRange(0), default=0.0, help="Stop when the log-likelihood moves less."
)
@click.option(
    "--checkpoint", metavar="FILE", help="By default OUTPUT.checkpoint, which is removed at the end."
)
@model_options
@backend_options
@json_option
def command(output: str, format: str | None, checkpoint: str | None, **options: Any) -> None:
    """Fit the weights of MODEL to INPUT by EM. Run it again to resume after an interruption."""
    with running(options) as (team, decoder, keywords):
        saved = checkpoint or (None if is_written_in_place(output) else f"{output}.checkpoint")
        if team.rank == 0:
            check_writable(output, format, factors=decoder.channel is not None)
        if team.rank == 0 and saved is not None:
            check_writable(saved, "native", factors=False)
        done = _train(team, decoder, keywords, saved, options)
        if team.rank == 0:
            write(done.fst, output, format)
            if checkpoint is None and saved is not None:
                with suppress(FileNotFoundError):
                    os.unlink(saved)


def _train(team: Team, decoder: Decoder, keywords: Options, saved: str | None, options: Options) -> Training:
    items = [item for batch in input_batches(options, decoder, team, held=True) for item in batch.items]
    reported: set[int] = set()

    def report(state: Training) -> None:
        new = [index for index in state.skipped if index not in reported]
        reasons = decoder.reasons([items[index] for index in new[:10]], "forward")
        for index, reason in zip(new, reasons, strict=False):
            log.warning(f"line {index + 1} is left out: {reason or 'training has ruled out all its paths'}")
        if new:
            log.warning(f"{len(state.skipped)} of {len(items)} inputs have no path")
        reported.update(new)
        number, value = len(state.log_likelihoods), state.log_likelihoods[-1]
        fields = {"iteration": number, "log_likelihood": value, "skipped": len(state.skipped)}
        if team.rank == 0:
            line = f"iteration {number}: log-likelihood {value:.6f}"
            click.echo(json.dumps(fields) if options["as_json"] else line)

    names = ("update", "normalize", "keep_finals", "smoothing", "iterations", "tolerance")
    try:
        keywords = keywords | {name: options[name] for name in names}
        return train(decoder.fst, items, checkpoint=saved, progress=True, on_iteration=report, **keywords)
    except CycleError as error:
        raise FstError(f"line {error.inputs[0] + 1}: {error.cause}") from None
