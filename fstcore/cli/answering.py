"""What `decode` and `score` share: one answer for each input, streamed and in order.

Where MPI ranks share out the inputs, each answers and formats its own, and rank 0 only reads and writes.
"""

import json
import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from typing import Any, NamedTuple

from fstcore.cli.failures import Answer, Answers, FailureReport, Summary, made
from fstcore.cli.inputs import Inputs, input_batches
from fstcore.cli.lattices import Packed, archive_writer, packed_lattices
from fstcore.cli.options import Options, output_option, running, strict_option
from fstcore.decoding.decoder import Decoder
from fstcore.formats import check_writable
from fstcore.formats.files import atomic_write, is_written_in_place
from fstcore.inputs.encoding import Input
from fstcore.progress import progress_bar

__all__ = ["Answer", "answer_all", "output_option", "printer", "strict_option"]

log = logging.getLogger("fstcore")


class _Answered(NamedTuple):
    """What a rank made of some inputs."""

    text: Iterable[str]  # in pieces, which one process alone makes as it writes them
    summary: Summary
    lattices: list[Packed]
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
        add_lattice = files.enter_context(archive_writer(decoder, archive)) if leads and archive else None

        def answered(inputs: Inputs) -> _Answered:
            if faults := inputs.faults():  # an empty input keeps the place of each
                inputs = inputs._replace(items=[[] if i in faults else x for i, x in enumerate(inputs.items)])
            with _warnings_of_other_ranks(shared_out and not leads) as warnings:
                answers = answer(decoder, inputs.items)
                if shared_out:
                    answers.shown[:] = map(made, answers.shown)
                lattices = (
                    packed_lattices(decoder, inputs, archive, options["lattice_beam"]) if archive else []
                )
            for i, cause in faults.items():
                answers.fail(i, cause)
            lattices = [lattice for i, lattice in enumerate(lattices) if i not in faults]
            summary = report.summarise(inputs, answers, every_cause=options["as_json"])
            text = _pieces(inputs, answers, options["as_json"])
            measurement = measure(decoder, inputs.items, answers.costs)
            return _Answered(list(text) if shared_out else text, summary, lattices, warnings, measurement)

        shows_progress = leads and (bool(options["output"]) or not sys.stdout.isatty())
        with progress_bar("decoding", None, " lines", shows_progress) as advance:
            for inputs in input_batches(options, decoder, team, shared_out=shared_out):
                for part in team.collect(answered(inputs)) if shared_out else [answered(inputs)]:
                    for warning in set(part.warnings) - warned:
                        warned.add(warning)
                        log.warning(warning)
                    report.add(part.summary)
                    measured.append(part.measured)
                    for piece in part.text:
                        if write is not None:
                            write(piece)
                    for lattice in part.lattices if add_lattice else ():
                        add_lattice(lattice)  # type: ignore[misc]
                    advance(part.summary.count)
        report.sum_up()
        summarise(measured)
    return int(report.total.errors > 0 or (options["strict"] and report.total.no_path > 0))


def _pieces(inputs: Inputs, answers: Answers, as_json: bool) -> Iterator[str]:
    """Yield the text of a batch. An answer that is still to be made may be huge, so it stands alone."""
    late = [i for i, shown in enumerate(answers.shown) if callable(shown)]
    for first, last in pairwise(sorted({0, *late, *(i + 1 for i in late), len(answers.shown)})):
        shown = [made(answers.shown[first]), *answers.shown[first + 1 : last]]
        yield "\n".join([*(_json_lines(inputs, answers, first, shown) if as_json else shown), ""])


def _json_lines(inputs: Inputs, answers: Answers, first: int, shown: list[Answer]) -> Iterator[str]:
    encode = json.JSONEncoder(ensure_ascii=False).encode
    for i, fields in enumerate(shown, first):
        cost = answers.costs[i]
        name = {"name": inputs.names[i]} if inputs.names and inputs.names[i] is not None else {}
        cause = {"reason" if cost > 0 else "error": answers.causes[i]} if i in answers.causes else {}
        yield encode({"line": inputs.first + i} | name | fields | cause)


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
        is_stream = is_written_in_place(path)

        def to_file(text: str) -> None:
            file.write(text.encode(errors="backslashreplace"))
            if is_stream:
                file.flush()

        yield to_file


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
