"""Inputs that give a cost to many labels at each step."""

import logging
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fstcore.arrays import Array, frozen
from fstcore.errors import FstError
from fstcore.formats.relabel import label_of
from fstcore.fst import Fst
from fstcore.limits import check_memory
from fstcore.ngrams.language_model import BEGIN, END
from fstcore.symbols import NO_SYMBOLS

#: What Hugging Face's trainer fills the rows past an utterance's end with.
PADDING = -100.0
_HOST_DEVICES = (1, 3, 11)  # DLPack's numbers for the CPU and for pinned memory


class Emissions:
    """A frames x labels array of costs. Column j is the cost of label j + 1, and inf rules a label out.

    An array on a GPU (CuPy's, or any with DLPack) stays there, as `on_device`, for a backend that can use it.
    """

    on_device: Any = None
    factor = 1.0  # the costs are the given values times this
    may_be_padded = True  # whether rows of -100 at the end are taken for padding

    def __init__(self, costs: ArrayLike | Any) -> None:
        self._take(costs, 1.0)

    @classmethod
    def from_log_probs(cls, array: ArrayLike | Any, scale: float = 1.0) -> "Emissions":
        """Make the costs -scale x array. Raw logits serve too: they add the same to every path."""
        if not isinstance(scale, int | float | np.number) or not 0 < scale < np.inf:
            raise FstError(f"scale={scale!r} is not a positive number")
        emissions = cls.__new__(cls)
        emissions._take(array, -float(scale))
        return emissions

    def _take(self, values: Any, factor: float) -> None:
        values = values.detach() if hasattr(values, "detach") else values
        self.factor = factor
        if hasattr(values, "__dlpack_device__") and values.__dlpack_device__()[0] not in _HOST_DEVICES:
            self.on_device, self.shape = values, tuple(values.shape)
            if len(self.shape) != 2:
                raise FstError(f"emissions must be a frames x labels array, not of shape {self.shape}")
        else:
            self.costs = _checked(values, factor)
            self.shape = self.costs.shape

    @cached_property
    def costs(self) -> Array:
        """The costs on the host. For an array on a device, this copies it."""
        array = self.on_device
        if hasattr(array, "get") or hasattr(array, "cpu"):
            return _checked(array.get() if hasattr(array, "get") else array.cpu(), self.factor)
        return _checked(np.from_dlpack(array, device="cpu"), self.factor)

    def __len__(self) -> int:
        return self.shape[0]

    def without_padding(self) -> "Emissions":
        """Return the emissions without the rows at their end that are PADDING throughout."""
        costs, padding = self.costs, -PADDING * abs(self.factor)
        if not (self.may_be_padded and len(self) and self.shape[1] > 1 and costs.item(-1) == padding):
            return self
        frames = np.flatnonzero((costs != padding).any(axis=1)).max(initial=-1) + 1
        shorter = Emissions.__new__(Emissions)
        shorter.factor, shorter.costs, shorter.shape = self.factor, costs[:frames], costs[:frames].shape
        return shorter

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.on_device is None:
            self.costs, self.shape = frozen(self.costs), self.costs.shape


def _checked(values: Any, factor: float) -> Array:
    try:
        array = np.asarray(values.float() if "bfloat16" in str(getattr(values, "dtype", "")) else values)
    except ValueError:
        raise FstError("emissions must be a frames x labels array, but the rows differ in length") from None
    if array.ndim != 2 or array.dtype.kind not in "iuf":
        raise FstError(
            f"emissions must be a frames x labels array of numbers, not {array.dtype} of shape {array.shape}"
        )
    dtype = np.dtype(np.float32 if array.dtype == np.float32 and abs(factor) == 1 else np.float64)
    check_memory(array.size * dtype.itemsize, "a copy of the emissions", "cut them shorter", announces=False)
    costs: Array = array.astype(dtype)
    if factor != 1:
        costs *= factor
    if not costs.min(initial=0) > -np.inf:
        frame, column = np.argwhere(~(costs > -np.inf))[0]
        place = f"frame {frame}, column {column} of the emissions"
        if factor < 0:
            raise FstError(f"{place} is {array[frame, column]}; a log-probability is never NaN or +inf")
        raise FstError(_not_a_cost(place, array[frame, column]))
    return frozen(costs)


def columns_needed(fst: Fst) -> int:
    """Return the highest label that emissions must have a column for.

    None is needed for the failure label, flags, identity symbols, the unknown-word symbol or sentence marks.
    """
    stand_in = -1 if fst.text.unknown is None else label_of(fst.text.unknown, fst.isymbols)
    return max(set(fst.input_labels[-4:].tolist()).difference([stand_in, *_sentence_marks(fst)]), default=0)


def _sentence_marks(fst: Fst) -> list[int]:
    """Return the labels of an n-gram model's <s> and </s>."""
    table = fst.isymbols if fst.isymbols and fst.text.ascii_spaces else NO_SYMBOLS
    return [table.get(mark, -1) for mark in (BEGIN, END)]


class EmissionsChecker:
    """Refuses emissions of the wrong shape for a model, and warns once about a doubtful width or sign."""

    def __init__(self, fst: Fst) -> None:
        self._fst, self._warned = fst, set[str]()

    @cached_property
    def _needed(self) -> int:
        return columns_needed(self._fst)

    @cached_property
    def _expected(self) -> int:
        """The most columns that have a meaning."""
        labels = {0, *self._fst.labels[-3:].tolist(), *(self._fst.isymbols or {}).values()}
        return max(labels.difference(_sentence_marks(self._fst)))

    def checked(self, item: Emissions, whole: bool) -> Emissions:
        """Return emissions without padding. A stream's chunk is not `whole`, and may have any length."""
        self.check(item, whole)
        is_speech_graph = self._fst.speech.word_starts > 0
        if is_speech_graph or (item.factor < 0 and item.on_device is None):
            item = item.without_padding()
        if item.on_device is None and min(item.shape):
            self._check_values(item)
        return item

    def check(self, item: Emissions, whole: bool) -> None:
        """Refuse emissions of the wrong shape."""
        frames, columns = item.shape
        advice = "give frames x labels, with label j + 1 in column j"
        if (whole or columns < self._needed) and self._looks_transposed(item):
            raise FstError(
                f"the emissions have {frames} rows and {columns} columns, which looks transposed; {advice}"
            )
        if columns < self._needed:
            raise FstError(
                f"the emissions have {columns} columns, but the model reads labels up to "
                f"{self._needed}; {advice}"
            )
        if columns > self._expected and not self._fst.speech.is_transcript:
            self._warn(
                "width",
                f"the emissions have {columns} columns, but the model's labels end at {self._expected}, "
                "so the rest are ignored; label j + 1 belongs in column j",
            )

    def _check_values(self, item: Emissions) -> None:
        costs, speech = item.costs, self._fst.speech
        if speech.word_starts and speech.fillers and item.shape[1] > self._expected:
            best = costs[:: len(costs) // 64 + 1].argmin(axis=1)
            if 2 * np.count_nonzero(best == item.shape[1] - 1) > len(best):
                self._warn(
                    "blank",
                    f"most frames favour the last column, {item.shape[1] - 1}, which is no token; it is "
                    f"likely the blank, so give --blank {item.shape[1] - 1} with the tokens",
                )
        may_be_probabilities = item.factor < 0 and 0 <= costs.item(0) / item.factor <= 1
        if may_be_probabilities and _are_probabilities(costs[:8] / item.factor):
            self._warn(
                "probabilities",
                "the emissions are read as log-probabilities, but they look like probabilities; take their "
                "logarithm first",
            )
        if costs.item(0) < 0 and sums_to_one(costs[:8]):
            self._warn(
                "sign",
                "the emissions are read as costs, but as such they look like log-probabilities; "
                "negate those, as --log-probs does, and give costs without that flag",
            )

    def _looks_transposed(self, item: Emissions) -> bool:
        frames, columns = item.shape
        if frames not in (self._needed, self._expected) or frames < 2:
            return False
        if columns == self._expected and self._fst.isymbols is not None:
            return False
        # One column more than a speech graph's tokens may be a blank that is not listed.
        is_far_off = frames == self._expected and columns not in (frames, frames + 1)
        if columns < self._needed or (is_far_off and self._fst.speech.word_starts):
            return True
        if item.on_device is not None or columns < (8 if columns == frames else 2):
            return False
        logs = item.costs / -abs(item.factor)
        return sums_to_one(logs.T[:64]) and not sums_to_one(logs[:64])

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            logging.getLogger("fstcore").warning(message)


def sums_to_one(logs: Array) -> bool:
    return bool(np.abs(np.logaddexp.reduce(logs, axis=1)).max(initial=0) < 0.02)


def _are_probabilities(rows: Array) -> bool:
    return rows.shape[1] > 1 and rows.min() >= 0 and bool(np.abs(rows.sum(axis=1) - 1).max() < 0.02)


class ConfusionNetwork:
    """Sparse steps: for each position, a mapping from symbol or label to cost."""

    def __init__(self, steps: Sequence[Mapping[Any, float]]) -> None:
        for position, step in enumerate(steps):
            if not isinstance(step, Mapping):
                cause = f"step {position} of the confusion network is not a mapping from symbol to cost"
                raise FstError(cause)
            for token, cost in step.items():
                if not isinstance(cost, int | float | np.number) or not cost > -np.inf:
                    raise FstError(
                        _not_a_cost(f"{token!r} in step {position} of the confusion network", cost)
                    )
        self.sizes = [len(step) for step in steps]
        self.tokens = [token for step in steps for token in step]
        self.costs: Array = frozen([cost for step in steps for cost in step.values()], np.float64)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.costs.shape

    def __len__(self) -> int:
        return len(self.sizes)


def _not_a_cost(place: str, value: object) -> str:
    return f"{place} is {value}; a cost is a number or +inf, never NaN or -inf"
