import logging
from typing import Any

import click

from fstcore.building.ctc import UNITS, ctc_graph
from fstcore.cli.options import choice_option, encoding_option, output_options, vocabulary_options
from fstcore.factored import FactoredFst, plain
from fstcore.formats import check_writable, write


@click.command("graph")
@click.argument("lm")
@vocabulary_options
@click.option("--lexicon", metavar="FILE", help="A word and its tokens on each line.")
@click.option(
    "--word-penalty", type=float, default=0.0, metavar="C", help="Add this to the cost of each word."
)
@click.option("--composed", is_flag=True, help="Make plain arcs, and not two factors.")
@choice_option("--units", UNITS, "What LM is over, if its words do not tell.")
@output_options
@encoding_option
def command(lm: str, output: str, format: str | None, **options: Any) -> None:
    """Build the graph that decodes a CTC model's frames into the words of LM, an ARPA language model."""
    native, log = check_writable(output, format, factors=False) == "native", logging.getLogger("fstcore")
    graph = ctc_graph(lm, **options)
    graph = graph if native else plain(graph)
    write(graph, output, format)
    if isinstance(graph, FactoredFst):
        log.info(f"wrote {output}: {graph.factors!r}")
    else:
        log.info(f"wrote {output}: {graph.num_states:,} states, {graph.num_arcs:,} arcs")
    if not native:
        log.warning(f"only a .fstc file records the beam; give --beam {graph.speech.beam:g} when you decode")
