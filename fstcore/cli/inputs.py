"""The inputs of a command: lines of text, matrices of scores, or lattices."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import starts_of
from fstcore.backend import Team
from fstcore.cli.options import Options
from fstcore.decoding.decoder import Decoder
from fstcore.errors import FormatError, FstError, quoted
from fstcore.formats.archives import read_lattices
from fstcore.formats.lines import line_batches
from fstcore.formats.scores import holds_scores, read_scores_or_faults
from fstcore.inputs.emissions import Emissions

# What a batch holds at most for one process, and for each of several ranks.
_BATCH_SCORES, _BATCH_ARCS, _RANK_CHARACTERS = 1 << 24, 1 << 18, 1 << 18


@dataclass(frozen=True)
class BadInput:
    """Stands for a matrix that cannot be decoded, so that the rest of its archive can be."""

    cause: str
    shape = (0,)

    def __len__(self) -> int:
        return 0


class Inputs(NamedTuple):
    items: list[Any]
    names: list[str | None]  # of the matrices or lattices in an archive
    first: int = 1  # the number of the first item

    def faults(self) -> dict[int, str]:
        """Return the cause of each `BadInput`, by its place."""
        items = self.items if self.names else ()  # lines of text have no names, and none is bad
        return {i: item.cause for i, item in enumerate(items) if isinstance(item, BadInput)}

    def shares(self, count: int) -> list["Inputs"]:
        """Cut the items into runs of about equal length."""
        done = starts_of(np.fromiter(map(len, self.items), np.int64, len(self.items)) + 1)
        cuts = pairwise(done.searchsorted(np.linspace(0, done[-1], count + 1)).tolist())
        return [Inputs(self.items[a:b], self.names[a:b], self.first + a) for a, b in cuts]


def input_batches(
    options: Options, decoder: Decoder, team: Team, held: bool = False, shared_out: bool = False
) -> Iterator[Inputs]:
    """Read on rank 0, and yield on every rank each batch or, if `shared_out`, the rank's share."""
    batches, first = _read(options, decoder, held, team.size if shared_out else 1), 1
    while True:
        batch = next(batches, None) if team.rank == 0 else None
        if batch is not None:
            batch, first = batch._replace(first=first), first + len(batch.items)
        if shared_out:
            batch = team.scatter([None] * team.size if batch is None else batch.shares(team.size))
        else:
            batch = team.broadcast(batch)
        if batch is None:
            return
        yield batch


def _read(options: Options, decoder: Decoder, held: bool, ranks: int) -> Iterator[Inputs]:
    path, scale = None if options["input"] == "-" else options["input"], options["acoustic_scale"]
    is_scores = path is not None and holds_scores(path)
    if options["log_probs"] and not is_scores:
        raise FstError("--log-probs is for an INPUT in a .npy or .npz file")
    if options["lattices"]:
        yield from _batched(_lattices(path, options, decoder), _BATCH_ARCS * ranks)
    elif path is not None and is_scores:
        matrices = _matrices(path, options["log_probs"], scale, decoder)
        yield from _unless_all_bad(_batched(matrices, _BATCH_SCORES * min(ranks, 8)), held)
    elif scale != 1:
        raise FstError("--acoustic-scale is for emissions, or for Kaldi's lattices with --lattices")
    else:
        size = None if ranks == 1 else _RANK_CHARACTERS * ranks
        yield from (Inputs(lines, []) for lines in line_batches(path, options["encoding"], held, size))


def _matrices(path: str, log_probs: bool, scale: float, decoder: Decoder) -> Iterator[tuple[str | None, Any]]:
    for number, (name, matrix) in enumerate(read_scores_or_faults(path), 1):
        try:
            if isinstance(matrix, str):
                raise FstError(matrix)
            frames = Emissions.from_log_probs(matrix, scale) if log_probs else Emissions(matrix)
            if not log_probs and scale != 1:
                frames = Emissions.from_log_probs(-frames.costs, scale)
            yield name, decoder.encoder.check_one(frames)
        except FstError as error:
            yield name, BadInput(f"{path}, matrix {number if name is None else quoted(name)}: {error}")


def _unless_all_bad(batches: Iterator[Inputs], must_be_whole: bool) -> Iterator[Inputs]:
    """Refuse a file whose first batch has no good input. If it `must_be_whole`, refuse it for any bad one."""
    for number, batch in enumerate(batches):
        faults = list(batch.faults().values())
        if faults and (must_be_whole or (number == 0 and len(faults) == len(batch.items))):
            raise FormatError(faults[0])
        yield batch


def _lattices(path: str | None, options: Options, decoder: Decoder) -> Iterator[tuple[str | None, Any]]:
    table = decoder.encoder.tokenizer.symbols
    unsure = table is not None and options["isymbols"] is None
    lattices = read_lattices(path, options["acoustic_scale"], options["encoding"])
    for number, (name, fst) in enumerate(lattices, 1):
        if unsure and fst.num_arcs and fst.osymbols is None:
            unsure = False
            logging.getLogger("fstcore").warning(
                "the lattices have no symbols, so their labels match the model's by number; "
                "if the model does not number its words as they do, give their table as --isymbols"
            )
        try:
            yield name, decoder.encoder.check_one(fst)
        except FstError as error:
            place = f"{path or 'standard input'}, lattice {number if name is None else quoted(name)}"
            raise FormatError(place, str(error)) from None


def _batched(named: Iterable[tuple[str | None, Any]], most: int) -> Iterator[Inputs]:
    batch, size = Inputs([], []), 0
    for name, item in named:
        batch.items.append(item)
        batch.names.append(name)
        if (size := size + int(np.prod(item.shape)) + 1) >= most:
            yield batch
            batch, size = Inputs([], []), 0
    if batch.items:
        yield batch
