import json
import logging
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import click

from fstcore.cli.answering import printer
from fstcore.cli.options import (
    Options,
    choice_option,
    encoding_option,
    json_option,
    output_option,
    threads_option,
    vocabulary_options,
)
from fstcore.errors import FormatError, FstError, examples, printable, quoted
from fstcore.forced_alignment.aligner import AlignedWord, Aligner
from fstcore.formats.lines import read_lines
from fstcore.formats.scores import holds_scores, read_scores_or_faults
from fstcore.formats.timings import ctm_lines, line_spans, srt_cues
from fstcore.inputs.emissions import Emissions
from fstcore.limits import usable_cores
from fstcore.progress import inner_progress, progress_bar

_FRAME_SECONDS = 0.02
# A shorter utterance is mostly work in Python, which threads do not speed up.
_THREAD_FRAMES = 3000

log = logging.getLogger("fstcore")


class _Utterance(NamedTuple):
    name: str | None  # None for a file's only matrix
    lines: list[str]
    matrix: Any  # or a string that says why there is none


@click.command("align")
@click.argument("text")
@click.argument("emissions")
@vocabulary_options
@click.option("--log-probs", is_flag=True, help="Emissions are log-probabilities or logits, and not costs.")
@json_option
@choice_option("--format", ["ctm", "srt"], "A line for each word (the default), or a cue for each line.")
@click.option(
    "--frame-seconds", type=float, metavar="S", help=f"The length of a frame; {_FRAME_SECONDS} by default."
)
@output_option
@threads_option
@encoding_option
def command(text: str, emissions: str, **options: Any) -> int:
    """Print when each word of TEXT is spoken in EMISSIONS, a CTC model's .npy or .npz file.

    With one matrix, all of TEXT is its transcript. With an archive, each line begins with an utterance's
    name.
    """
    if options["as_json"] and options["format"]:
        raise FstError("give only one of --json and --format")
    if options["frame_seconds"] is not None and not 0 < options["frame_seconds"] < math.inf:
        raise FstError(f"--frame-seconds {options['frame_seconds']} is not a positive number")
    if not holds_scores(emissions):
        cause = "this is not a .npy or .npz file" if Path(emissions).exists() else "no such file"
        raise FormatError(emissions, f"{cause}; the arguments are TEXT and then EMISSIONS")
    aligner = Aligner(options["tokens"], options["blank"], options["encoding"])
    utterances = _utterances(text, read_lines(text, options["encoding"]), emissions, options["format"])
    if not options["as_json"] and options["frame_seconds"] is None:
        log.info(f"a frame is taken to last {_FRAME_SECONDS} s, as in wav2vec2; if not, give --frame-seconds")

    failures = total = unspoken = 0
    with printer(options["output"]) as write:
        for utterance, found in _aligned(aligner, utterances, options):
            if isinstance(found, str):
                if utterance.name is None:
                    raise FormatError(emissions, found)
                failures += 1
                log.error(printable(f"{emissions}, utterance {quoted(utterance.name)}: {found}"))
            else:
                total, unspoken = total + len(found), unspoken + sum(not word.confidence for word in found)
            write(_shown(utterance, found, Path(emissions).stem, options))
    if unspoken:
        log.warning(
            f"{unspoken:,} of {total:,} words were not found in the speech, and have the confidence 0"
        )
    return int(failures > 0)


def _utterances(text: str, lines: list[str], path: str, format: str | None) -> Iterator[_Utterance]:
    """Pair each matrix with its lines. Without names, several matrices have a line each."""
    matrices = read_scores_or_faults(path)
    if not (first := list(islice(matrices, 2))):
        raise FormatError(path, "the file holds no matrix")
    rows = [[*line.split(None, 1), ""][:2] for line in lines if line.strip()]
    if not rows:
        raise FormatError(text, "the file has no words")
    if len(first) == 1 and all(name != first[0][0] for name, _ in rows):
        yield _Utterance(None, lines, first[0][1])
        return
    if len(first) > 1 and format == "srt":
        raise FstError(
            f"--format srt is for one recording, and {path} has several; use --format ctm or --json"
        )
    if first[0][0] is None:
        every = [matrix for _, matrix in chain(first, matrices)]
        if len(every) != len(lines):
            raise FormatError(text, f"there are {len(lines)} lines for the {len(every)} matrices of {path}")
        yield from (_Utterance(str(k), [line], every[k - 1]) for k, line in enumerate(lines, 1))
        return

    transcripts: dict[str, list[str]] = {}
    for name, words in rows:
        transcripts.setdefault(name, []).append(words)
    waiting, lacking = dict(transcripts), []
    for own, matrix in chain(first, matrices):
        if own in waiting:
            yield _Utterance(own, waiting.pop(own), matrix)
        else:
            lacking.append(str(own))
    if len(waiting) == len(transcripts):
        cause = f"no line begins with the name of an utterance of {path}, such as {quoted(lacking[0])}"
        raise FormatError(text, cause)
    yield from (
        _Utterance(name, own, "the archive has no matrix of this name") for name, own in waiting.items()
    )
    if lacking:
        log.warning(f"{text} has no line for {examples(lacking)}")


def _aligned(
    aligner: Aligner, utterances: Iterator[_Utterance], options: Options
) -> Iterator[tuple[_Utterance, list[AlignedWord] | str]]:
    """Yield each utterance with its words, or with the cause of its failure."""
    threads = options["threads"] or usable_cores()

    def align(utterance: _Utterance, own_threads: int = 1) -> list[AlignedWord] | str:
        if isinstance(utterance.matrix, str):
            return utterance.matrix
        try:
            frames = (Emissions.from_log_probs if options["log_probs"] else Emissions)(utterance.matrix)
            return aligner.align("\n".join(utterance.lines), frames, own_threads)
        except FstError as error:
            return str(error)

    with ThreadPoolExecutor(threads) as pool, progress_bar("aligning", None, " utterances") as advance:
        while some := list(islice(utterances, 2 * threads)):
            if len(some) == 1 or threads == 1 or max(map(_frames, some)) < _THREAD_FRAMES:
                for utterance in some:
                    with inner_progress(True):
                        found = align(utterance, threads)
                    yield utterance, found
            else:
                yield from zip(some, pool.map(align, some), strict=True)
            if some[0].name is not None:
                advance(len(some))


def _frames(utterance: _Utterance) -> int:
    return next(iter(getattr(utterance.matrix, "shape", ())), 0)


def _shown(utterance: _Utterance, found: list[AlignedWord] | str, default_name: str, options: Options) -> str:
    seconds = options["frame_seconds"] or _FRAME_SECONDS
    if options["as_json"]:
        fields: dict[str, Any] = {} if utterance.name is None else {"name": utterance.name}
        if isinstance(found, str):
            fields |= {"words": [], "error": found}
        else:
            fields["words"] = [word._asdict() | {"confidence": round(word.confidence, 4)} for word in found]
        return json.dumps(fields, ensure_ascii=False) + "\n"
    if isinstance(found, str):
        return ""
    if options["format"] != "srt":
        return "".join(ctm_lines(utterance.name or default_name, found, seconds))
    if missing := [
        utterance.lines[k] for k, start, end in line_spans(utterance.lines, found) if start == end
    ]:
        log.warning(
            f"these lines were not found in the speech, so their cues last no time: {examples(missing)}"
        )
    return "".join(srt_cues(utterance.lines, found, seconds))
