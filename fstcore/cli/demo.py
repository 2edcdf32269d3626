from importlib.resources import files

import click

from fstcore.building import build
from fstcore.decoding.decoder import Decoder
from fstcore.formats import write

# None of these is in the text that the model is built from.
_SENTENCES = (
    "Le chien regarde la lune.",
    "Ma sœur aime le fromage.",
    "Nous cherchons un petit jardin.",
    "Le boulanger ouvre la fenêtre.",
    "Mon frère mange une pomme avec Zoé.",
)


@click.command("demo")
@click.argument("sentences", nargs=-1)
@click.option("-o", "--output", metavar="FILE", help="Keep the model, for fstcore decode.")
@click.option("--backend", metavar="NAME", default="auto", help="See fstcore backends.")
def command(sentences: tuple[str, ...], output: str | None, backend: str) -> None:
    """Build a small French-to-English model, and translate SENTENCES or some examples."""
    text = files("fstcore.cli").joinpath("demo.tsv").read_text("utf-8")
    french, english = zip(*(line.split("\t") for line in text.splitlines()), strict=True)
    fst = build(list(french), list(english), smoothing=True)
    size = f"{fst.num_states} states and {fst.num_arcs} arcs"
    click.echo(f"Built a model of {size} from {len(french)} sentence pairs.")
    if output is not None:
        write(fst, output)
    sentences = sentences or _SENTENCES
    for sentence, path in zip(sentences, Decoder(fst, backend).viterbi(sentences), strict=True):
        click.echo(f"\n{sentence}\n  {path.reason or path.output}  (cost {path.cost:.2f})")
