from dataclasses import replace
from typing import Any

import click

from fstcore.cli.options import format_option, model_options, open_model
from fstcore.errors import FormatError
from fstcore.formats import write
from fstcore.operations.compose import flattened
from fstcore.operations.invert import invert
from fstcore.rules import TextRules


@click.command("convert")
@click.argument("model")
@click.argument("file", required=False)
@click.option("-o", "--output", metavar="FILE", help="The same as FILE.")
@format_option
@click.option(
    "--part", type=click.Choice(["model", "channel", "composed"]), help="Of a model of two factors."
)
@click.option("--write-weights", type=click.Choice(["cost", "prob"]), default="cost", help="For a text file.")
@model_options
def command(model: str, file: str | None, output: str | None, part: str | None, **options: Any) -> None:
    """Write MODEL to FILE in another format. --tokens and --unknown are recorded in a native file."""
    path = file or output
    if path is None or (file and output):
        raise click.UsageError("name one file to write, as FILE or with -o")
    fst = open_model(model, options | {"invert": False})
    if part == "channel":
        if fst.channel is None:
            raise FormatError(model, "this model has no channel")
        fst = fst.channel.with_text(fst.text)
    elif part is not None:
        fst = flattened(fst) if part == "composed" else replace(fst, channel=None, text=TextRules())
    fst = invert(fst) if options["invert"] else fst
    write(fst, path, options["format"], weights=options["write_weights"])
