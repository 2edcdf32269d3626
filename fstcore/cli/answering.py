"""What `decode` and `score` share: one answer for each input, streamed and in order.

Where MPI ranks share out the inputs, each answers and formats its own, and rank 0 only reads and writes.
"""

import json
import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from fstcore.cli.failures import Answer, Answers, FailureReport, Summary
from fstcore.cli.inputs import Inputs, input_batches
from fstcore.cli.options import Options, output_option, running, strict_option
from fstcore.decoding.decoder import Decoder
from fstcore.errors import despite_cycles
from fstcore.formats import check_writable
from fstcore.formats.archives import lattice_writer, packed_lattice
from fstcore.formats.files import atomic_write
from fstcore.inputs.encoding import Input
from fstcore.progress import progress_bar

__all__ = ["Answer", "answer_all", "output_option", "printer", "strict_option"]

log = logging.getLogger("fstcore")


class _Answered(NamedTuple):
    """What a rank made of some inputs."""

    text: str
    summary: Summary
    lattices: list[tuple[str, bytes]]
    warnings: list[str]
    measured: Any


def answer_all(
    options: Options,
    algorithm: str,
    answer: Callable[[Decoder, list[Input]], Answers],
    measure: Callable[[Decoder, list[Input], list[float]], Any] = lambda *_: None,
    summarise: Callable[[list[Any]], None] = lambda _: None,
) -> int:
    """Print the answer to each input, and return the exit code.

    `measure` gets each batch and its costs, on the rank that answered it. `summarise` gets all its results.
    """
    with running(options) as (team, whole, _), ExitStack() as files:
        archive, leads = options.get("write_lattices"), team.rank == 0
        whole.require(algorithm, *(["lattices"] if archive else []))
        decoder = whole.on_this_rank()
        shared_out = decoder is not whole and team.size > 1
        report = FailureReport(decoder, "forward" if algorithm == "forward" else "viterbi")
        measured, warned = [], set[str]()
        write = files.enter_context(printer(options["output"])) if leads else None
        add_lattice = files.enter_context(lattice_writer(archive)) if leads and archive else None

        def answered(inputs: Inputs) -> _Answered:
            if faults := inputs.faults():  # an empty input keeps the place of each
                inputs = inputs._replace(items=[[] if i in faults else x for i, x in enumerate(inputs.items)])
            with _warnings_of_other_ranks(shared_out and not leads) as warnings:
                answers = answer(decoder, inputs.items)
                lattices = _lattices(decoder, inputs, archive, options["lattice_beam"]) if archive else []
            for i, cause in faults.items():
                answers.fail(i, cause)
            lattices = [lattice for i, lattice in enumerate(lattices) if i not in faults]
            summary = report.summarise(inputs, answers, every_cause=options["as_json"])
            lines = _json_lines(inputs, answers) if options["as_json"] else answers.shown
            measurement = measure(decoder, inputs.items, answers.costs)
            return _Answered("\n".join([*lines, ""]), summary, lattices, warnings, measurement)

        shows_progress = leads and (bool(options["output"]) or not sys.stdout.isatty())
        with progress_bar("decoding", None, " lines", shows_progress) as advance:
            for inputs in input_batches(options, decoder, team, shared_out=shared_out):
                for part in team.collect(answered(inputs)) if shared_out else [answered(inputs)]:
                    for warning in set(part.warnings) - warned:
                        warned.add(warning)
                        log.warning(warning)
                    report.add(part.summary)
                    measured.append(part.measured)
                    if write is not None:
                        write(part.text)
                    for key, lattice in part.lattices if add_lattice else ():
                        add_lattice(key, lattice)  # type: ignore[misc]
                    advance(part.summary.count)
        report.sum_up()
        summarise(measured)
    return int(report.total.errors > 0 or (options["strict"] and report.total.no_path > 0))


def _json_lines(inputs: Inputs, answers: Answers) -> Iterator[str]:
    encode = json.JSONEncoder(ensure_ascii=False).encode
    for i, (cost, fields) in enumerate(zip(answers.costs, answers.shown, strict=True)):
        name = {"name": inputs.names[i]} if inputs.names and inputs.names[i] is not None else {}
        cause = {"reason" if cost > 0 else "error": answers.causes[i]} if i in answers.causes else {}
        yield encode({"line": inputs.first + i} | name | fields | cause)


def _lattices(decoder: Decoder, inputs: Inputs, path: str, beam: float | None) -> list[tuple[str, bytes]]:
    """Return each input's key and packed lattice. A key is its name, or else its padded number."""
    names = inputs.names or [None] * len(inputs.items)
    keys = [name or f"{number:09d}" for number, name in enumerate(names, inputs.first)]
    lattices = despite_cycles(decoder.lattice, inputs.items, beam)
    return [(key, packed_lattice(fst, path)) for key, fst in zip(keys, lattices, strict=True)]


@contextmanager
def printer(path: str | None) -> Iterator[Callable[[str], object]]:
    def to_standard_output(text: str) -> None:
        sys.stdout.write(text)
        sys.stdout.flush()

    if path is None or path == "-":
        yield to_standard_output
        return
    check_writable(path, None, factors=False)
    with atomic_write(path) as file:
        yield lambda text: file.write(text.encode(errors="backslashreplace"))


@contextmanager
def _warnings_of_other_ranks(listening: bool) -> Iterator[list[str]]:
    """Collect this rank's warnings, to be sent to rank 0, which alone prints."""
    warnings: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if listening and record.levelno >= logging.WARNING:
            warnings.append(record.getMessage())
        return True

    log.addFilter(note)
    try:
        yield warnings
    finally:
        log.removeFilter(note)
