"""Hidden Markov models as machines."""

import logging
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array
from fstcore.errors import FstError
from fstcore.fst import Fst

# A row that sums to within this of 1 draws no warning.
_ROUNDING = 1e-3


class _Matrix(NamedTuple):
    """The entries of a matrix of probabilities that are not 0."""

    shape: tuple[int, int]
    row: Array
    column: Array
    cost: Array


def hmm(start: Any, transitions: Any, emissions: Any | None = None) -> Fst:
    """Return the machine of a hidden Markov model. It writes label i + 1 for each step in state i.

    Without `emissions` it reads that label too, so its input is `Emissions` with a column for each state.
    With them it reads label k + 1 for symbol k, through a channel. An input may end in any state.

    Parameters
    ----------
    start : the probability of each state at the first step.
    transitions : states x states. Row i has the probabilities of going from state i.
    emissions : states x symbols. Row i has the probabilities of the symbols in state i.

    Each holds probabilities, and is an array, nested lists or a SciPy sparse matrix.
    """
    moves = _matrix("transitions", transitions)
    states = moves.shape[0]
    if moves.shape != (states, states) or not states:
        raise FstError(f"transitions has the shape {moves.shape}, and must be states x states")
    first = _matrix("start", start, is_vector=True)
    if first.shape[1] != states:
        raise FstError(f"start has {first.shape[1]} probabilities, but transitions has {states} states")

    # State 0 stands before the first step, and state i + 1 is the model's state i.
    source, target = np.append(first.row, moves.row + 1), np.append(first.column, moves.column) + 1
    finals = np.arange(states + 1), np.zeros(states + 1)
    fst = Fst.from_arcs(source, target, target, target, np.append(first.cost, moves.cost), 0, finals)
    if emissions is None:
        return fst
    table = _matrix("emissions", emissions)
    if table.shape[0] != states:
        raise FstError(
            f"emissions has the shape {table.shape}, and must have a row for each of {states} states"
        )
    loops = np.zeros(len(table.cost), np.int32)
    channel = Fst.from_arcs(loops, loops, table.column + 1, table.row + 1, table.cost, 0, {0: 0.0})
    return replace(fst, channel=channel)


def _matrix(name: str, given: Any, is_vector: bool = False) -> _Matrix:
    """Check a matrix of probabilities, or a vector as a matrix of one row."""
    is_sparse = hasattr(given, "tocoo")
    try:
        matrix: Any = given if is_sparse else np.asarray(given, np.float64)
    except (TypeError, ValueError):
        raise FstError(f"{name} is not an array of numbers") from None
    if is_vector and matrix.shape in ((np.prod(matrix.shape),), (np.prod(matrix.shape), 1)):
        matrix = matrix.reshape(1, -1)
    if matrix.ndim != 2 or (is_vector and matrix.shape[0] != 1):
        raise FstError(
            f"{name} has the shape {matrix.shape}, and must be a {'vector' if is_vector else 'matrix'}"
        )
    if is_sparse:
        entries = matrix.tocoo(copy=True)
        entries.sum_duplicates()
        entries.eliminate_zeros()
        row, column, values = entries.row, entries.col, entries.data.astype(np.float64)
    else:
        row, column = matrix.nonzero()
        values = matrix[row, column]

    if len(bad := np.flatnonzero(~((values > 0) & (values < np.inf)))):
        place = f"{column[bad[0]]}" if is_vector else f"{row[bad[0]]}, {column[bad[0]]}"
        remedy = "; if these are logarithms, give their exp" if values[bad[0]] < 0 else ""
        raise FstError(f"{name}[{place}] is {values[bad[0]]}, which is not a probability{remedy}")
    sums = np.bincount(row, values, matrix.shape[0])
    if len(off := np.flatnonzero(abs(sums - 1) > _ROUNDING)):
        is_turned = (abs(np.bincount(column, values, matrix.shape[1]) - 1) <= _ROUNDING).all()
        advice = "its columns do, so it may be transposed" if is_turned else "it is used as it is"
        what = name if is_vector else f"row {off[0]} of {name}"
        logging.getLogger("fstcore").warning(f"{what} sums to {sums[off[0]]:.4g}, and not to 1; {advice}")
    return _Matrix(matrix.shape, row, column, 0.0 - np.log(values))
