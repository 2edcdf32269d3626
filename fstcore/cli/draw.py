from typing import Any

import click

from fstcore.cli.options import model_options, open_model
from fstcore.decoding.decoder import Decoder
from fstcore.drawing import machine_dot, render_svg, trellis_dot
from fstcore.formats.files import write_text
from fstcore.operations.matching import without_channel


@click.command("draw")
@click.argument("model")
@click.option("--input", "line", metavar="TEXT", help="Draw this input's trellis, with its best path marked.")
@click.option(
    "--lattice-beam",
    type=click.FloatRange(0),
    metavar="B",
    help="With --input, draw its lattice of this beam.",
)
@click.option("-o", "--output", metavar="FILE", help="The file to write; standard output by default.")
@click.option(
    "--format", type=click.Choice(["dot", "svg"]), help="By default svg for a .svg file, or else dot."
)
@click.option(
    "--max-arcs", type=click.IntRange(1), default=2000, show_default=True, help="Refuse a larger picture."
)
@model_options
def command(
    model: str, line: str | None, output: str | None, format: str | None, max_arcs: int, **options: Any
) -> None:
    """Draw a small MODEL, or the trellis or the lattice of one input."""
    fst = open_model(model, options)
    if line is not None and (options["lattice_beam"] is not None or fst.special or fst.stack):
        (fst,), line = Decoder(fst, "serial").lattice([line], options["lattice_beam"]), None
    if line is None:
        picture = machine_dot(without_channel(fst, "draw"), max_arcs)
    else:
        picture = trellis_dot(Decoder(fst, "serial"), line, max_arcs)
    if format == "svg" or (format is None and (output or "").lower().endswith(".svg")):
        picture = render_svg(picture)
    if output is None:
        click.echo(picture, nl=False)
    else:
        write_text(output, picture)
