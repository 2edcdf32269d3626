"""Checking a list of inputs, and cutting it into batches that fit in memory."""

import logging
import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen, split_by_size, starts_of
from fstcore.backend import Backend, Batch, LabelSets
from fstcore.errors import FstError, quoted
from fstcore.formats import as_fst
from fstcore.fst import Fst
from fstcore.inputs.alphabet import alphabet_of
from fstcore.inputs.bulk import BulkTokenizer
from fstcore.inputs.channel import InputSets, InputSide
from fstcore.inputs.emissions import ConfusionNetwork, Emissions, EmissionsChecker
from fstcore.inputs.lattices import InputLattice, lattice_steps
from fstcore.inputs.tokens import Tokenizer
from fstcore.limits import MAX_LABEL, check_memory
from fstcore.rules import TextRules

_Sequences = Sequence[str] | Sequence[int] | Sequence[Mapping[Any, float]] | Array
Input = str | _Sequences | Emissions | ConfusionNetwork | Fst

# Weighted inputs become explicit entries, of about so many bytes each while a batch is made and decoded.
_ENTRY_BYTES, _FRAME_ENTRY_BYTES = 80, 20
_MAX_ENTRIES = 1 << 24
# An array of this many labels stays an array. A shorter one is checked sooner as a list.
_LONG_ARRAY = 256

#: The types of a string once it is checked: its labels, without epsilons.
LABELS = list, np.ndarray


class Tokens(NamedTuple):
    """The steps of a string by name, for messages and for copying unknown words."""

    names: list[str]
    unseen: list[int]  # the steps whose token no arc reads


@dataclass(slots=True, eq=False)
class SubBatch:
    """Some inputs of one kind, ready for a backend."""

    indices: Sequence[int]  # where they stand in the caller's list
    starts: Array
    rows: Array
    steps: InputSets
    unseen: Sequence[int] = ()  # those of them that hold an unknown word, if the model copies such words
    timed: bool = False  # whether they are emissions, whose words have frames
    are_strings: bool = True

    @property
    def where(self) -> slice | Sequence[int]:
        """`indices`, as the fastest index into an array."""
        indices = self.indices
        return slice(indices.start, indices.stop) if isinstance(indices, range) else indices

    def batch(self, sets: LabelSets) -> Batch:
        return Batch(self.starts, self.rows, sets)


class Encoder:
    """Turns inputs into batches. Tokens that only identity arcs read are numbered from `first_outside`.

    A lattice's words that a language model lacks are numbered from `first_unseen`, to keep their text.
    `later` are the machines after the first, whose symbols may split a line too.
    """

    def __init__(
        self,
        input_side: InputSide,
        rules: TextRules,
        first_outside: int | None = None,
        first_unseen: int | None = None,
        later: Sequence[Fst] = (),
    ) -> None:
        self.input_side, self.rules, self._first_outside = input_side, rules, first_outside
        self._first_unseen = first_unseen
        self._warns_of_zeros = input_side.channel is not None and input_side.reader.isymbols is None
        reader = input_side.reader
        alphabet = alphabet_of(reader, later) if rules.tokens == "chars" else None
        self.tokenizer = Tokenizer(reader.isymbols, rules.tokens, rules.ascii_spaces, alphabet)
        self._bulk, self._checker = BulkTokenizer(self.tokenizer), EmissionsChecker(reader)
        self._empty_row = self._unknown_row = len(reader.labels)
        if rules.unknown is not None:
            self._unknown_row = int(reader.slots(np.array([self.tokenizer.stand_in(rules.unknown)]))[0])
            if self._unknown_row < 0:
                raise FstError(f"no arc of the model reads the unknown-word symbol {quoted(rules.unknown)}")

    def check(self, inputs: Iterable[Input]) -> list[Any]:
        """Return each input as its labels without epsilons, or as the weighted input that it is."""
        items: list[Any] = []
        for item in self.as_list(inputs):
            try:
                items.append(self.check_one(item))
            except FstError as error:
                raise FstError(f"inputs[{len(items)}]: {error}") from None
        return items

    @staticmethod
    def as_list(inputs: Iterable[Input]) -> list[Input]:
        if isinstance(inputs, str | bytes | Emissions | ConfusionNetwork) or not isinstance(inputs, Iterable):
            cause = "inputs must be a list with one item for each input; write [input] for a single one"
            raise FstError(cause)
        return list(inputs)

    def sub_batches(
        self,
        items: list[Any],
        max_positions: int,
        backend: Backend | None = None,
        given: Sequence[Input] = (),
    ) -> Iterable[SubBatch]:
        """Cut checked inputs into batches of one kind. `given` are the same inputs before `check`."""
        if items and isinstance(items[0], str):
            return self._strings(range(len(items)), *self._bulk.encode(items), max_positions, items)
        return self._by_kind(items, max_positions, backend, given or items)

    def _by_kind(
        self, items: list[Any], max_positions: int, backend: Backend | None, given: Sequence[Input]
    ) -> Iterator[SubBatch]:
        kinds: dict[object, list[int]] = {}
        for index, item in enumerate(items):
            kind = (item.shape[1], item.on_device is None) if isinstance(item, Emissions) else type(item)
            kinds.setdefault(kind, []).append(index)
        for indices in kinds.values():
            own = [items[index] for index in indices]
            starts = starts_of(list(map(len, own)))
            if isinstance(own[0], LABELS):
                if isinstance(own[0], list):
                    labels = np.fromiter(chain.from_iterable(own), np.int32, int(starts[-1]))
                else:
                    labels = _joined(own)
                yield from self._strings(indices, starts, labels, max_positions, given)
                continue
            entries = sum(math.prod(item.shape) for item in own) * self._fan_out()
            limit = min(max_positions, _MAX_ENTRIES * (int(starts[-1]) + len(own)) // max(entries, 1))
            for first, last in split_by_size(starts + np.arange(len(starts)), limit):
                if last - first == 1 and getattr(own[first], "on_device", None) is None:
                    self._check_size(own[first])
                cuts = frozen(starts[first : last + 1] - starts[first])
                sets, timed = self._weighted(own[first:last], backend), isinstance(own[0], Emissions)
                yield SubBatch(indices[first:last], cuts, frozen(np.arange(cuts[-1])), sets, (), timed, False)

    def _check_size(self, item: Any) -> None:
        """Refuse a weighted input whose entries would not fit in memory."""
        if (entries := math.prod(item.shape)) > _MAX_ENTRIES // self._fan_out():
            is_plain = isinstance(item, Emissions) and self.input_side.channel is None
            needed = entries * (_FRAME_ENTRY_BYTES if is_plain else _ENTRY_BYTES * self._fan_out())
            check_memory(
                needed, f"an input of {entries:,} scores", "cut it into shorter ones", announces=False
            )

    def tokens(self, item: Input) -> list[str]:
        """Return the name of each step of a string or a sequence."""
        return self.named(item).names

    def named(self, item: Input) -> Tokens:
        if isinstance(item, str):
            tokens: list[Any] = self.tokenizer.split(item)
            labels = self.tokenizer.encode(item, tokens)
        else:
            assert not isinstance(item, Emissions | ConfusionNetwork | Fst)
            tokens = list(item)
            labels = self._labels(tokens)
        names = [str(token) for token, label in zip(tokens, labels, strict=True) if label]
        return Tokens(names, self.unreadable(list(filter(None, labels))).tolist())

    def unreadable(self, labels: list[int]) -> Array:
        """Return the positions of the labels that no arc reads."""
        given = np.array(labels, np.int64)
        unread = self.slots(given) < 0
        return np.flatnonzero(unread if self._first_outside is None else unread & (given >= 0))

    def slots(self, labels: Array) -> Array:
        """Return the slot of each label in the machine that reads the input, or -1."""
        if self._slot_table is None:
            return self.input_side.reader.slots(labels)
        return self._slot_table.take(labels, None, None, "clip")

    def check_one(self, item: Any, whole: bool = True) -> Any:
        """`check` for one input. A chunk of a stream is not `whole`."""
        if isinstance(item, str):
            return self.tokenizer.steps(item)
        if isinstance(item, Emissions):
            return self._checker.checked(item, whole)
        if isinstance(item, ConfusionNetwork):
            if 0 in self._labels(item.tokens):
                raise FstError("a step of a confusion network cannot hold epsilon")
            return item
        if isinstance(item, InputLattice):
            return item
        if isinstance(item, Fst) or hasattr(item, "write_to_string"):
            return InputLattice(as_fst(item))
        if isinstance(item, np.ndarray) and item.ndim != 1:
            cause = f"an array of shape {item.shape} is not a sequence of labels; use Emissions for scores"
            raise FstError(cause)
        if not isinstance(item, Sequence | np.ndarray):
            raise FstError(
                f"a {type(item).__name__} is not a string, a sequence of symbols or labels, Emissions "
                "or an Fst"
            )
        if isinstance(item, np.ndarray) and item.dtype.kind in "iu" and len(item) >= _LONG_ARRAY:
            return self._label_array(item)
        tokens = item.tolist() if isinstance(item, np.ndarray) else list(item)
        if tokens and isinstance(tokens[0], Mapping):
            return self.check_one(ConfusionNetwork(tokens))
        labels = list(filter(None, self._labels(tokens)))
        if len(labels) < len(tokens):
            self._warn_of_zeros()
        return labels

    def _label_array(self, numbers: Array) -> Array:
        """`check_one` for an array of integers. It copies nothing if they are all labels."""
        if numbers.min() > 0 and int(numbers.max()) <= MAX_LABEL:
            return numbers.astype(np.int64, copy=False)
        if not numbers.all():
            self._warn_of_zeros()
        labels = numbers[numbers != 0].astype(np.int64)
        labels[(labels < 0) | (labels > MAX_LABEL)] = -1
        return labels

    def _warn_of_zeros(self) -> None:
        """Warn once if the input's labels may be an HMM's symbols, which count from 0."""
        if self._warns_of_zeros:
            self._warns_of_zeros = False
            logging.getLogger("fstcore").warning(
                "an input has the label 0, which is epsilon and is skipped; for symbols that count from 0, "
                "add 1 to each"
            )

    @cached_property
    def _slot_table(self) -> Array | None:
        """The slot of each label, unless labels are sparse. Both ends are -1, for clipped labels."""
        reader = self.input_side.reader
        highest = int(reader.labels.max(initial=0))
        return reader.slots(np.arange(highest + 2)) if highest < 4 * len(reader.labels) + 70_000 else None

    def _fan_out(self) -> int:
        """Return about how many entries the channel makes of one input label."""
        channel = self.input_side.channel
        return 1 if channel is None else channel.num_arcs // max(len(channel.labels), 1) + 1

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

    def _strings(
        self, indices: Sequence[int], starts: Array, labels: Array, max_positions: int, given: Sequence[Input]
    ) -> list[SubBatch]:
        """Return the batches of some strings, whose labels stand end to end."""
        rows, sets = self.slots(labels), self.input_side.for_strings
        unseen: Sequence[int] = ()
        if len(rows) and rows.item(rows.argmin()) < 0:
            unread = np.flatnonzero(rows < 0)
            rows[unread], holders = self._unknown_row, starts.searchsorted(unread, "right") - 1
            unseen = sorted(set(holders.tolist())) if self.rules.copy_unknown else []
            if self._first_outside is not None and (outside := labels[unread] < 0).any():
                unread, holders = unread[outside], holders[outside]
                names = {i: self.tokens(given[indices[i]]) for i in set(holders.tolist())}
                places = zip(holders.tolist(), (unread - starts[holders]).tolist(), strict=True)
                numbers, tokens = _numbered(names[i][at] for i, at in places)
                rows[unread], sets = self._empty_row + 1 + numbers, self._with_outside_rows(tokens)
        if len(rows) + len(indices) <= max_positions:
            for array in starts, rows:  # Make them read-only. A keyword would be three times as slow.
                array.setflags(False)  # type: ignore[call-arg]
            return [SubBatch(indices, starts, rows, sets, unseen)]
        batches = []
        for first, last in split_by_size(starts + np.arange(len(starts)), max_positions):
            cuts, own = starts[first : last + 1] - starts[first], rows[starts[first] : starts[last]]
            own_unseen = [i - first for i in unseen[bisect_left(unseen, first) : bisect_left(unseen, last)]]
            batches.append(SubBatch(indices[first:last], frozen(cuts), frozen(own), sets, own_unseen))
        return batches

    def _with_outside_rows(self, tokens: tuple[str, ...]) -> InputSets:
        """Return the sets for strings, with one more row for each token that only identity arcs read."""
        sets, more = self.input_side.for_strings.raw, np.arange(len(tokens))
        starts = np.append(sets.starts, len(sets.slot) + 1 + more)
        slots = np.append(sets.slot, more + (self._first_outside or 0))
        return InputSets(replace(LabelSets.from_costs(starts, slots, np.zeros(len(slots))), outside=tokens))

    def _weighted(self, items: list[Any], backend: Backend | None) -> InputSets:
        side = self.input_side
        if isinstance(items[0], InputLattice):
            matched = [item.matched(side.reader) for item in items]
            tokens = [name for _, names in matched for name in names]
            labels = np.concatenate([labels for labels, _ in matched])
            keeps = self._first_unseen is not None and 0 < len(tokens) == np.count_nonzero(labels < 0)
            first = self._first_unseen if keeps else self._first_outside
            slots, outside = self._with_stand_ins(labels, tokens, first)
            return lattice_steps(side, items, slots, outside)
        if isinstance(items[0], ConfusionNetwork):
            tokens = [token for item in items for token in item.tokens]
            labels = np.array(self._labels(tokens), np.int64)
            unknown = [str(tokens[k]) for k in np.flatnonzero(labels < 0)]
            slots, outside = self._with_stand_ins(labels, unknown, self._first_outside)
            starts = starts_of([size for item in items for size in item.sizes])
            steps = side.expand(starts, slots, np.concatenate([item.costs for item in items]))
            return replace(steps, raw=replace(steps.raw, outside=outside)) if outside else steps
        if items[0].on_device is not None and backend and side.channel is None:
            sets = backend.sets_on_device([item.on_device for item in items], [item.factor for item in items])
            if sets is not None:
                return InputSets(sets)
        return side.expand_frames(_joined([item.costs for item in items]))

    def _with_stand_ins(
        self, labels: Array, unknown_tokens: list[str], first: int | None
    ) -> tuple[Array, tuple[str, ...]]:
        """Return the slots of some labels, and the outside tokens among those of label -1."""
        slots = self.slots(labels)
        if self.rules.unknown is not None:
            slots[(slots < 0) & (labels != 0)] = self._unknown_row
        if first is None:
            return slots, ()
        numbers, tokens = _numbered(unknown_tokens)
        slots[labels < 0] = first + numbers
        return slots, tokens


def _joined(arrays: list[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _numbered(tokens: Iterable[str]) -> tuple[Array, tuple[str, ...]]:
    known: dict[str, int] = {}
    return np.array([known.setdefault(token, len(known)) for token in tokens], np.int64), tuple(known)
