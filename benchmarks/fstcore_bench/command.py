import logging
import os
import shlex
import signal
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from fstcore.backend.registry import backend_class
from fstcore.cli.options import Options, model_options, open_model
from fstcore.errors import FormatError
from fstcore.formats import check_writable
from fstcore.formats.files import reporting, write_text
from fstcore.formats.lines import read_lines
from fstcore_bench.reports.advice import speeds
from fstcore_bench.reports.results import Run, read_results, write_results
from fstcore_bench.reports.sections import run_names, sections
from fstcore_bench.reports.text import as_markdown, as_terminal

log = logging.getLogger("fstcore")


@click.command("compare")
@click.argument("model", required=False)
@click.argument("input", required=False)
@click.option("-o", "--output", metavar="DIR", required=True, help="The folder for the results and reports.")
@click.option("--quick", is_flag=True, help="The smallest size, or 100 lines; Viterbi and forward only.")
@click.option("--workload", metavar="NAME", multiple=True, help="Only this workload, such as europarl-10k.")
@click.option("--backend", metavar="NAME", multiple=True, help="Only this backend, beside the peers.")
@click.option("--repeats", type=click.IntRange(1), default=5, show_default=True)
@click.option(
    "--timeout",
    type=click.FloatRange(0, min_open=True),
    default=600,
    show_default=True,
    help="Seconds for a run.",
)
@click.option("--merge", metavar="JSON", multiple=True, help="Time nothing, and report on these results.")
@model_options
def command(output: str, merge: tuple[str, ...], **options: Any) -> int:
    """Time the backends and their peers on MODEL and INPUT, or on the paper's workloads."""
    if (options["model"] is None) != (options["input"] is None):
        raise click.UsageError("give both MODEL and INPUT, or neither")
    if sum(map(bool, (options["model"], options["workload"], merge))) > 1:
        raise click.UsageError("give only one of MODEL, --workload and --merge")
    merged = [run for path in merge for run in read_results(path)]
    folder, runs = Path(output), [run for at, run in enumerate(merged) if run not in merged[:at]]
    with reporting(folder):
        folder.mkdir(parents=True, exist_ok=True)
    results = folder / "results.json"
    check_writable(results, None, factors=False)
    if results.exists() and not any(results.samefile(path) for path in merge):
        raise FormatError(results, "earlier results are here; name another folder, or remove them")
    for run in () if merge else _measure(options):
        write_results(results, runs := [run])
    write_results(results, runs)

    report = sections(runs)
    write_text(folder / "report.md", as_markdown(report))
    try:
        from fstcore_bench.reports.page import as_html
    except ModuleNotFoundError:
        log.warning('report.html needs the report extra; pip install ".[report]", then use --merge')
    else:
        write_text(folder / "report.html", as_html(report, speeds(runs, run_names(runs))))
    click.echo(as_terminal(report))
    log.info(f"the results and reports are in {folder}")
    statuses = {row["status"] for run in runs for row in run["rows"]}
    if "ok" not in statuses:
        log.error("nothing was timed; the last table says why")
    return int("wrong" in statuses or "ok" not in statuses)


def _measure(options: Options) -> Iterator[Run]:
    from fstcore_bench.comparison import Comparison

    for name in options["backend"]:
        backend_class(name)
    settings = (options[name] for name in ("quick", "repeats", "timeout", "backend"))
    comparison = Comparison(_command_line(), *settings)
    previous = signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # a side that dies must not end the run
    try:
        if options["model"] is None:
            yield from comparison.of_named(options["workload"])
            return
        fst = open_model(options["model"], options)
        if not (lines := read_lines(options["input"], options["encoding"])):
            raise FormatError(options["input"], "there is no line to decode")
        yield from comparison.of_own(os.path.basename(options["model"]), fst, lines)
    finally:
        signal.signal(signal.SIGPIPE, previous)


def _command_line() -> str:
    context = click.get_current_context()
    words = ["fstcore", "compare"]
    for parameter in context.command.params:
        if context.get_parameter_source(str(parameter.name)) is click.core.ParameterSource.COMMANDLINE:
            given = context.params[str(parameter.name)]
            flag = parameter.opts[:1] if isinstance(parameter, click.Option) else []
            for value in given if isinstance(given, tuple) else (given,):
                if isinstance(value, bool):
                    words += flag if value else parameter.secondary_opts
                else:
                    words += [*flag, str(value)]
    return shlex.join(words)
