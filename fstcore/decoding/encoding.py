"""Checking a list of inputs, and cutting it into batches that fit in memory."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from fstcore.arrays import Array, frozen, split_by_size, starts_of
from fstcore.backend import Backend, Batch, LabelSets
from fstcore.decoding.emissions import ConfusionNetwork, Emissions
from fstcore.decoding.steps import InputSide, Steps
from fstcore.decoding.tokens import Tokenizer
from fstcore.errors import FstError, quoted
from fstcore.limits import MAX_LABEL
from fstcore.rules import TextRules

Input = (
    str | Sequence[str] | Sequence[int] | Sequence[Mapping[Any, float]] | Array | Emissions | ConfusionNetwork
)

# Weighted inputs become explicit entries, of some 50 bytes each while a batch is made and decoded.
_MAX_ENTRIES = 1 << 24

log = logging.getLogger("fstcore")


@dataclass(frozen=True, eq=False)
class SubBatch:
    """Some inputs of one kind, ready for a backend."""

    indices: list[int]  # where they stand in the caller's list
    starts: Array
    rows: Array
    steps: Steps

    def batch(self, sets: LabelSets) -> Batch:
        return Batch(self.starts, self.rows, sets)


class Encoder:
    def __init__(self, input_side: InputSide, rules: TextRules) -> None:
        self.input_side, self.rules = input_side, rules
        self.front = input_side  # its released name
        self.tokenizer = Tokenizer(input_side.reader.isymbols, rules.tokens)
        self._warned: set[str] = set()
        self._empty_row = len(input_side.reader.labels)
        self._unknown_row = self._empty_row
        if rules.unknown is not None:
            self._unknown_row = int(
                input_side.reader.slots(np.array([self.tokenizer.stand_in(rules.unknown)]))[0]
            )
            if self._unknown_row < 0:
                raise FstError(f"no arc of the model reads the unknown-word symbol {quoted(rules.unknown)}")

    def check(self, inputs: Iterable[Input]) -> list[Any]:
        """Return each input as a list of labels without epsilons, as Emissions or as a ConfusionNetwork."""
        if isinstance(inputs, str | bytes | Emissions | ConfusionNetwork) or not isinstance(inputs, Iterable):
            raise FstError(
                "inputs must be a list with one item for each input; write [input] for a single one"
            )
        items: list[Any] = []
        for item in inputs:
            try:
                items.append(self.check_one(item))
            except FstError as error:
                raise FstError(f"inputs[{len(items)}]: {error}") from None
        return items

    def sub_batches(
        self, items: list[Any], max_positions: int, backend: Backend | None = None
    ) -> Iterator[SubBatch]:
        kinds: dict[object, list[int]] = {}
        for index, item in enumerate(items):
            kind = (item.shape[1], item.on_device is None) if isinstance(item, Emissions) else type(item)
            kinds.setdefault(kind, []).append(index)
        for indices in kinds.values():
            limit = max_positions
            if not isinstance(items[indices[0]], list):
                steps = sum(len(items[index]) + 1 for index in indices)
                entries = sum(math.prod(items[index].shape) for index in indices) * self._fan_out()
                limit = min(limit, _MAX_ENTRIES * steps // max(entries, 1))
            positions = starts_of([len(items[index]) + 1 for index in indices])
            for first, last in split_by_size(positions, limit):
                starts = frozen(positions[first : last + 1] - positions[first] - np.arange(last - first + 1))
                yield self._sub_batch(
                    indices[first:last], [items[index] for index in indices[first:last]], starts, backend
                )

    pieces = sub_batches  # its released name

    def tokens(self, item: Input) -> list[str]:
        """Return the name of each step of a string or a sequence, for messages and for copying."""
        if isinstance(item, str):
            tokens: list[Any] = self.tokenizer.split(item)
            labels = self.tokenizer.encode(item)
        else:
            assert not isinstance(item, Emissions | ConfusionNetwork)
            tokens = list(item)
            labels = self._labels(tokens)
        return [str(token) for token, label in zip(tokens, labels, strict=True) if label]

    def unreadable(self, labels: list[int]) -> Array:
        """Return the positions of the labels that no arc reads."""
        return np.flatnonzero(self.input_side.reader.slots(np.array(labels, np.int64)) < 0)

    def _fan_out(self) -> int:
        channel = self.input_side.channel
        return 1 if channel is None else channel.num_arcs // max(len(channel.labels), 1) + 1

    def check_one(self, item: Any) -> Any:
        if isinstance(item, str):
            labels = self.tokenizer.encode(item)
            if self.rules.tokens == "bytes" and "\0" in item:
                return [label or -1 for label in labels]
        elif isinstance(item, Emissions):
            needed = int(self.input_side.reader.labels.max(initial=0))
            if item.shape[1] < needed:
                raise FstError(
                    f"the emissions have {item.shape[1]} columns, but the model reads labels up to "
                    f"{needed}; give frames x labels, with label j + 1 in column j"
                )
            self._warn_about(item, needed)
            return item
        elif isinstance(item, ConfusionNetwork):
            if 0 in self._labels(item.tokens):
                raise FstError("a step of a confusion network cannot hold epsilon")
            return item
        elif isinstance(item, np.ndarray) and item.ndim != 1:
            raise FstError(
                f"an array of shape {item.shape} is not a sequence of labels; use Emissions for scores"
            )
        elif isinstance(item, Sequence | np.ndarray):
            tokens = item.tolist() if isinstance(item, np.ndarray) else list(item)
            if tokens and isinstance(tokens[0], Mapping):
                return self.check_one(ConfusionNetwork(tokens))
            labels = self._labels(tokens)
        else:
            raise FstError(
                f"a {type(item).__name__} is not a string, a sequence of symbols or labels, or Emissions"
            )
        return [label for label in labels if label] if 0 in labels else labels

    def _warn_about(self, item: Emissions, needed: int) -> None:
        """Point out, once each, emissions that seem made for another model or with the other sign."""
        if item.shape[1] > needed and "width" not in self._warned:
            self._warned.add("width")
            named = max((self.tokenizer.symbols or {}).values(), default=0)
            if item.shape[1] > named:
                log.warning(
                    f"the emissions have {item.shape[1]} columns, but the model's labels end at "
                    f"{max(needed, named)}, so the rest are ignored; label j + 1 belongs in column j"
                )
        sample = item.costs[:8] if item.on_device is None else np.zeros((0, 0))
        negative = "sign" not in self._warned and sample.max(initial=0) <= 0 > sample.min(initial=0)
        if negative and np.abs(np.logaddexp.reduce(sample, axis=1)).max() < 0.02:
            self._warned.add("sign")
            log.warning(
                "the emissions are read as costs, but as such they look like log-probabilities; "
                "negate those, as --log-probs does, and give costs without that flag"
            )

    def _labels(self, tokens: list[Any]) -> list[int]:
        kinds = set(map(type, tokens))
        if kinds <= {str}:
            return self.tokenizer.label(tokens)
        if kinds == {int} and min(tokens) >= 0 and max(tokens) <= MAX_LABEL:
            return tokens
        return [self._label(token) for token in tokens]

    def _label(self, token: object) -> int:
        if isinstance(token, str):
            return self.tokenizer.label([token])[0]
        if isinstance(token, bool) or not isinstance(token, int | np.integer):
            raise FstError(f"{token!r} is neither a symbol nor an integer label")
        return int(token) if 0 <= token <= MAX_LABEL else -1

    def _rows(self, labels: Iterable[int], count: int) -> Array:
        rows = self.input_side.reader.slots(np.fromiter(labels, np.int32, count))
        rows[rows < 0] = self._unknown_row
        return rows

    def _sub_batch(
        self, indices: list[int], items: list[Any], starts: Array, backend: Backend | None
    ) -> SubBatch:
        if isinstance(items[0], list):
            rows = self._rows(chain.from_iterable(items), int(starts[-1]))
            return SubBatch(indices, starts, frozen(rows, np.int64), self.input_side.for_strings)
        rows = frozen(np.arange(starts[-1]), np.int64)
        if getattr(items[0], "on_device", None) is not None and backend and self.input_side.channel is None:
            sets = backend.sets_on_device([item.on_device for item in items], [item.factor for item in items])
            if sets is not None:
                return SubBatch(indices, starts, rows, Steps(sets))
        costs = np.concatenate([item.costs for item in items])
        if isinstance(items[0], Emissions):
            steps = self.input_side.expand_frames(costs)
        else:
            slots = self._rows(chain.from_iterable(self._labels(item.tokens) for item in items), len(costs))
            slots[slots == self._empty_row] = -1
            steps = self.input_side.expand(
                starts_of([size for item in items for size in item.sizes]), slots, costs
            )
        return SubBatch(indices, starts, rows, steps)


Piece = SubBatch  # its released name
