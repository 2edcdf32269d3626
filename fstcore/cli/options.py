"""Options that several commands share, and opening what they name."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import click

from fstcore.backend import Team
from fstcore.backend.launcher import is_alone, launched_as
from fstcore.backend.registry import available_backend
from fstcore.decoding.decoder import Decoder
from fstcore.decoding.ties import TIE_RULES
from fstcore.errors import BackendError, FormatError, FstError
from fstcore.formats import FORMATS, read
from fstcore.formats.archives import is_far
from fstcore.formats.dialects import DIALECTS
from fstcore.formats.vocabulary import read_boosts
from fstcore.fst import Fst
from fstcore.operations.invert import invert
from fstcore.rules import TOKEN_KINDS, TextRules

Decorator = Callable[[Any], Any]
Options = dict[str, Any]


def _all_of(*options: Decorator) -> Decorator:
    def decorate(function: Any) -> Any:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


def choice_option(name: str, choices: Sequence[str], help: str, default: str | None = None) -> Decorator:
    return click.option(name, type=click.Choice(choices), default=default, help=help)


encoding_option = click.option("--encoding", metavar="NAME", help="Of text files, if not UTF-8 or UTF-16.")
tokens_option = choice_option("--tokens", TOKEN_KINDS, "How lines are split.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
weights_option = choice_option("--weights", ["cost", "prob"], "What a text model's weights are.", "cost")
threads_option = click.option("--threads", type=click.IntRange(1), help="Threads for each process.")
format_option = choice_option("--format", FORMATS, "The format to write, if the name does not tell.")
output_options = _all_of(
    click.option("-o", "--output", metavar="FILE", required=True, help="The file to write."), format_option
)
reading_options = _all_of(
    choice_option("--dialect", DIALECTS, "Whose text a model is, if that is unclear."),
    click.option("--acceptor/--no-acceptor", default=None, help="Whether a text model has one label an arc."),
    weights_option,
    click.option("--epsilon", metavar="SYMBOL", multiple=True, help="Read this symbol as epsilon."),
    click.option("--failure", metavar="SYMBOL", help="Take this symbol's arcs only where no other matches."),
    choice_option("--backoff", ["failure", "epsilon"], "How an ARPA model backs off.", "failure"),
)
model_options = _all_of(
    click.option("--isymbols", metavar="FILE", help="Input symbol table."),
    click.option("--osymbols", metavar="FILE", help="Output symbol table."),
    reading_options,
    click.option("--key", metavar="NAME", help="The machine to take from an archive."),
    click.option("--channel", metavar="TABLE", help="A one-state table to put in front of the model."),
    click.option("--invert", is_flag=True, help="Swap the model's inputs and outputs."),
    tokens_option,
    click.option("--unknown", metavar="SYMBOL", help="The symbol that stands in for unseen tokens."),
    encoding_option,
)
backend_options = _all_of(
    click.option("--backend", metavar="NAME", default="auto", help="See fstcore backends."),
    threads_option,
    click.option("--beam", type=click.FloatRange(0), help="Drop states this far behind the best (inexact)."),
    click.option("--max-active", type=click.IntRange(1), help="Keep this many states a step (inexact)."),
    click.option("--min-active", type=click.IntRange(0), help="Keep this many states despite the beam."),
    choice_option("--split", ["auto", "arcs", "inputs", "time"], "What MPI ranks share out."),
    click.option("--local", metavar="NAME", help="The backend of each MPI rank."),
    click.option("--fast-math", is_flag=True, default=None, help="Faster, rougher sums on a GPU."),
)
vocabulary_options = _all_of(
    click.option(
        "--ctc",
        "tokens",
        metavar="TOKENS",
        required=True,
        help="The model's vocab.json, tokenizer.json, .vocab or tokens.txt.",
    ),
    click.option(
        "--blank",
        metavar="TOKEN",
        help="The blank, if it is not <blk>, <blank> or <pad>; -1 is the last column.",
    ),
)
then_option = _all_of(
    click.option("--then", metavar="MODEL", multiple=True, help="Apply this machine to the output."),
    click.option(
        "--then-key", metavar="NAME", multiple=True, help="The machine to take from a --then archive."
    ),
)
ties_option = choice_option("--ties", TIE_RULES, "openfst chooses among equal paths as pynini does.")
input_options = _all_of(
    click.argument("model"),
    click.argument("input", required=False),
    click.option("--log-probs", is_flag=True, help="Emissions are log-probabilities, and not costs."),
    click.option("--lattices", is_flag=True, help="INPUT is a FAR, or a Kaldi text archive of lattices."),
    click.option(
        "--acoustic-scale",
        type=click.FloatRange(0),
        default=1.0,
        metavar="S",
        help="Weigh emissions, or a Kaldi lattice's second cost.",
    ),
    then_option,
)
output_option = click.option("-o", "--output", metavar="FILE", help="Write here, and not to standard output.")
strict_option = click.option("--strict", is_flag=True, help="Exit with 1 if an input has no path.")
explain_option = click.option("--explain", is_flag=True, help="Print the search's plan on standard error.")
answer_options = _all_of(
    input_options,
    output_option,
    model_options,
    backend_options,
    json_option,
    strict_option,
    explain_option,
    ties_option,
)


def how_to_read(options: Options) -> Options:
    """Return the keywords of `read` that `reading_options` and `encoding_option` give."""
    names = ("dialect", "acceptor", "weights", "epsilon", "failure", "backoff", "encoding")
    return {name: options[name] for name in names if name in options}


def open_model(path: str, options: Options) -> Fst:
    """Read a model as `model_options` describe it, with its channel and its rules for text."""
    weights, encoding = options["weights"], options["encoding"]
    fst = read(path, options["isymbols"], options["osymbols"], key=options["key"], **how_to_read(options))
    fst = invert(fst) if options.get("invert") else fst
    if options["channel"] is not None:
        channel = read(options["channel"], weights=weights, encoding=encoding)
        fst = replace(fst, channel=channel, text=channel.text if fst.text == TextRules() else fst.text)
    given = {name: options[name] for name in ("tokens", "unknown") if options[name] is not None}
    return fst.with_text(replace(fst.text, **given))


def later_machines(options: Options) -> list[Fst]:
    """Read each `--then`. Symbol tables, a key, a dialect and --acceptor describe only the first model."""
    shared: Options = how_to_read(options) | {"dialect": None, "acceptor": None}
    machines = []
    for path, key in zip(options["then"], _later_keys(options["then"], options["then_key"]), strict=True):
        try:
            machines.append(read(path, key=key, **shared))
        except FormatError as error:  # the readers' remedies name the first model's flag
            raise FormatError(re.sub(r"(?<= )--key\b", "--then-key", str(error))) from None
    return machines


def _later_keys(paths: Sequence[str], keys: Sequence[str]) -> list[str | None]:
    """Give the keys in turn to all the later machines or, if there are fewer, to those named .far."""
    takes_key = [len(keys) == len(paths) or (bool(keys) and is_far(path)) for path in paths]
    if sum(takes_key) != len(keys):
        raise FstError(
            f"{len(keys)} --then-key cannot be paired with {len(paths)} --then; "
            'give one for each, in the same order, with "" for a file that needs none'
        )
    in_turn = iter(keys)
    return [(next(in_turn) or None) if takes else None for takes in takes_key]


@contextmanager
def running(options: Options) -> Iterator[tuple[Team, Decoder, Options]]:
    """Yield the processes that run the command, a decoder, and its keywords. An error ends them all."""
    name, ranks = options["backend"], launched_as()[1]
    names = ["threads", "beam", "max_active", "min_active", "fast_math", "separator", "allow_partial"]
    names += ["explain", "ties"]
    if ranks == 1 and name in ("auto", "mpi") and is_alone():
        name = options["local"] or "auto"
    else:
        names += ["split", "local"]
        name = "mpi" if name == "auto" and (ranks > 1 or options["split"] or options["local"]) else name
    chosen = available_backend(name)
    if ranks > 1 and not chosen.distributed:
        cause = f"backend {name} would run {ranks} times over; use --backend mpi --local {name}, or --alone"
        raise BackendError(cause)
    team, keywords = chosen.default_team(), {n: options[n] for n in names if options.get(n) is not None}
    with team.together():
        fst = open_model(options["model"], options)
        keywords |= {"then": later} if (later := later_machines(options)) else {}
        if options.get("boost"):
            keywords["boost"] = read_boosts(options["boost"], options["encoding"])
        yield team, Decoder(fst, name, **keywords), keywords | {"backend": name}
