import logging
from typing import Any

import click

from fstcore.building import build
from fstcore.cli.options import encoding_option, output_options, tokens_option
from fstcore.formats import check_writable, write
from fstcore.formats.lines import read_lines
from fstcore.operations.compose import flattened


@click.command("build")
@click.argument("source")
@click.argument("target")
@output_options
@click.option("--lines", type=click.IntRange(1), metavar="N", help="Use only the first N lines.")
@click.option(
    "--alignments", metavar="FILE", help="GIZA++ or Pharaoh alignments, in place of the built-in ones."
)
@click.option(
    "--arcs", type=click.IntRange(1), metavar="N", help="Keep word pairs until the composition has N arcs."
)
@click.option("--smoothing", is_flag=True, help="Back off to unigrams, and pass unknown words through.")
@click.option("--composed", is_flag=True, help="Write the composition, not the two factors.")
@click.option("--iterations", type=click.IntRange(1), default=5, show_default=True, help="Of the aligner.")
@tokens_option
@encoding_option
def command(
    source: str,
    target: str,
    output: str,
    format: str | None,
    lines: int | None,
    composed: bool,
    **options: Any,
) -> None:
    """Build a model that translates the language of SOURCE into that of TARGET, two parallel texts."""
    check_writable(output, format, factors=not composed)
    texts = [read_lines(path, options["encoding"], lines) for path in (source, target)]
    fst = build(*texts, progress=True, **options)
    fst = flattened(fst) if composed else fst
    write(fst, output, format)
    table = "" if fst.channel is None else f", and a table of {fst.channel.num_arcs:,} word pairs"
    size = f"{fst.num_states:,} states, {fst.num_arcs:,} arcs"
    logging.getLogger("fstcore").info(f"wrote {output}: {size}{table}")
