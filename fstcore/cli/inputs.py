"""The inputs of a command: lines of text, or matrices of scores."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from fstcore.backend import Team
from fstcore.cli.options import Options
from fstcore.decoding.decoder import Decoder
from fstcore.decoding.emissions import Emissions
from fstcore.errors import FormatError, FstError, quoted
from fstcore.formats.lines import line_batches
from fstcore.formats.scores import holds_scores, read_scores

_BATCH_SCORES = 1 << 24


class Inputs(NamedTuple):
    items: list[Any]
    names: list[str | None]  # of the matrices in an archive


def input_batches(options: Options, decoder: Decoder, team: Team, held: bool = False) -> Iterator[Inputs]:
    """Read on rank 0, and yield each batch on every rank."""
    batches = _read(options, decoder, held)
    while True:
        batch = team.broadcast(next(batches, None) if team.rank == 0 else None)
        if batch is None:
            return
        yield batch


def _read(options: Options, decoder: Decoder, held: bool) -> Iterator[Inputs]:
    path = None if options["input"] == "-" else options["input"]
    if path is None or not holds_scores(path):
        if options["log_probs"]:
            raise FstError("--log-probs is for an INPUT in a .npy or .npz file")
        yield from (Inputs(lines, []) for lines in line_batches(path, options["encoding"], held))
        return
    batch, size = Inputs([], []), 0
    for number, (name, matrix) in enumerate(read_scores(path), 1):
        try:
            negate = options["log_probs"] and matrix.dtype.kind in "if"
            batch.items.append(decoder.encoder.check_one(Emissions(-matrix if negate else matrix)))
        except FstError as error:
            raise FormatError(
                f"{path}, matrix {number if name is None else quoted(name)}", str(error)
            ) from None
        batch.names.append(name)
        if (size := size + matrix.size + 1) >= _BATCH_SCORES:
            yield batch
            batch, size = Inputs([], []), 0
    if batch.items:
        yield batch
