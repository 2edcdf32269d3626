import logging
from typing import Any

import click

from fstcore.building.ctc import ctc_graph
from fstcore.cli.options import encoding_option, output_options
from fstcore.formats import check_writable, write


@click.command("graph")
@click.argument("lm")
@click.option(
    "--ctc", "tokens", metavar="TOKENS", required=True, help="The model's vocab.json or tokens.txt."
)
@click.option("--lexicon", metavar="FILE", help="A word and its tokens on each line.")
@click.option("--blank", metavar="TOKEN", help="The blank, if it is not <blk>, <blank> or <pad>.")
@click.option(
    "--word-penalty", type=float, default=0.0, metavar="C", help="Add this to the cost of each word."
)
@output_options
@encoding_option
def command(lm: str, output: str, format: str | None, **options: Any) -> None:
    """Build the graph that decodes a CTC model's frames into the words of LM, an ARPA language model."""
    native, log = check_writable(output, format, factors=False) == "native", logging.getLogger("fstcore")
    graph = ctc_graph(lm, **options)
    write(graph, output, format)
    log.info(f"wrote {output}: {graph.num_states:,} states, {graph.num_arcs:,} arcs")
    if not native:
        log.warning(f"only a .fstc file records the beam; give --beam {graph.speech.beam:g} when you decode")
