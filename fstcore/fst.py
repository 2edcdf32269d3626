"""The transducer: the paper's CSR/COO arrays, checked once and never changed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fstcore.arrays import Array, checksum_of, chunks, find, frozen, run_starts, stable_order
from fstcore.errors import FstError
from fstcore.file_order import FileOrder
from fstcore.limits import MAX_ARCS, MAX_LABEL, MAX_STATES
from fstcore.rules import SpeechRules, TextRules
from fstcore.symbols import IDENTITY, NO_SYMBOLS, UNKNOWN, SymbolTable

ARRAY_TYPES = {
    "labels": "<i4",
    "offsets": "<i8",
    "source": "<i4",
    "target": "<i4",
    "olabel": "<i4",
    "cost": "<f4",
    "final_states": "<i4",
    "final_costs": "<f4",
}


class Groups(NamedTuple):
    """The runs of arcs that share an input label and a target."""

    starts: Array  # group g holds arcs starts[g]:starts[g + 1]
    target: Array
    of_slot: Array  # labels[slot] has groups of_slot[slot]:of_slot[slot + 1]


@dataclass(frozen=True, eq=False, repr=False)
class Fst:
    """A weighted transducer. Costs are negative natural logarithms, and label 0 is epsilon.

    Arcs are sorted by input label, then by target. `labels` lists the distinct input labels, and a
    label's position there is its *slot*: its arcs are `offsets[slot]:offsets[slot + 1]` (the paper's R)
    of `source` (S), `target` (T), `olabel` (O) and `cost` (P). An arc's position is its number in paths
    and counts. A machine with no states has start -1.

    `channel` and `text` are what a model file records for `Decoder`: a table to put in front of the
    machine, and how to turn text into labels. A speech graph also records `speech`.

    An arc whose input label is `failure` is taken only where no other arc reads the next label. Flag
    diacritics and identity symbols are told by their names, and `flag_rules` says whether HFST's or foma's
    hold.

    A machine from one of OpenFst's files has that file's `file_order`, which `ties="openfst"` needs. The
    first network of a foma file has the others as its `stack`, and they are applied after it.
    """

    num_states: int
    start: int
    labels: Array
    offsets: Array
    source: Array
    target: Array
    olabel: Array
    cost: Array
    final_states: Array
    final_costs: Array
    isymbols: SymbolTable | None = None
    osymbols: SymbolTable | None = None
    channel: "Fst | None" = None
    text: TextRules = field(default_factory=TextRules)
    speech: SpeechRules = field(default_factory=SpeechRules)
    failure: int | None = None
    flag_rules: str = "hfst"
    file_order: FileOrder | None = None
    stack: tuple["Fst", ...] = ()
    groups: Groups = field(init=False)
    least_cost: float = field(init=False)  # of any arc; inf if there is none
    #: For the stand-in of a factored machine, the factors that a search reads. See `fstcore.factored`.
    attached: ClassVar[Any] = None
    #: For the union of a file's machines, those machines. A copy with other arcs or costs has none.
    members: ClassVar[tuple["Fst", ...]] = ()

    def __post_init__(self) -> None:
        for name, dtype in ARRAY_TYPES.items():
            values = getattr(self, name)
            if not isinstance(values, np.ndarray) or values.dtype != dtype or values.ndim != 1:
                raise FstError(f"{name} must be a flat {np.dtype(dtype)} array; Fst.from_arcs converts")
            object.__setattr__(self, name, frozen(values.copy() if values.flags.writeable else values))
        self._check()
        object.__setattr__(self, "groups", self._find_groups())
        if self.flag_rules not in ("hfst", "foma"):
            raise FstError(f'flag_rules={self.flag_rules!r} is neither "hfst" nor "foma"')
        if self.failure is not None:
            self._check_failure_arcs()
        if self.file_order is not None and len(self.file_order.place) != self.num_arcs:
            object.__setattr__(self, "file_order", None)  # `dataclasses.replace` has given it other arcs

    @classmethod
    def from_arcs(
        cls,
        source: ArrayLike,
        target: ArrayLike,
        ilabel: ArrayLike,
        olabel: ArrayLike,
        cost: ArrayLike,
        start: int = 0,
        finals: Mapping[int, float] | tuple[ArrayLike, ArrayLike] | None = None,
        *,
        isymbols: Mapping[str, int] | None = None,
        osymbols: Mapping[str, int] | None = None,
        file_order: FileOrder | None = None,
    ) -> "Fst":
        """Make a machine from arcs in any order. `finals` is {state: cost} or (states, costs).

        States keep their numbers, unless those are so sparse that they would waste memory; then they are
        renumbered from 0 in the same order. A `file_order` is of the arcs as they are given.
        """
        if finals is None or isinstance(finals, Mapping):
            finals = (list(finals or {}), list((finals or {}).values()))
        any_state = 2**63 - 1
        sources, targets = _integers("source", source, any_state), _integers("target", target, any_state)
        ilabels, olabels = _integers("ilabel", ilabel, MAX_LABEL), _integers("olabel", olabel, MAX_LABEL)
        costs, final_costs = _costs("cost", cost), _costs("finals", finals[1])
        final_states = _integers("finals", finals[0], any_state)
        first = _integers("start", [start], any_state)
        lengths = [len(column) for column in (sources, targets, ilabels, olabels, costs)]
        if len(set(lengths)) > 1 or len(final_states) != len(final_costs):
            raise FstError(f"the arc arrays (of lengths {lengths}) or the final arrays differ in length")

        states = [sources, targets, final_states, first]
        num_states = max(int(column.max(initial=0)) for column in states) + 1
        if num_states > min(2 * sum(map(len, states)) + 1024, MAX_STATES):
            used = np.unique(np.concatenate(states))
            sources, targets, final_states, first = (used.searchsorted(column) for column in states)
            num_states = len(used)

        final_states, last = np.unique(final_states[::-1], return_index=True)  # the last mention wins
        final_costs = final_costs[::-1][last]
        order = stable_order(ilabels, targets, sources)
        ilabels = ilabels.take(order)
        offsets = run_starts(ilabels)
        return cls(
            num_states,
            int(first[0]),
            frozen(ilabels[offsets[:-1]], np.int32),
            frozen(offsets, np.int64),
            frozen(sources.astype(np.int32, copy=False).take(order)),
            frozen(targets.astype(np.int32, copy=False).take(order)),
            frozen(olabels.astype(np.int32, copy=False).take(order)),
            frozen(costs.take(order)),
            frozen(final_states[final_costs != np.inf], np.int32),
            frozen(final_costs[final_costs != np.inf]),
            as_symbols(isymbols),
            as_symbols(osymbols),
            file_order=file_order and file_order.take(order),
        )

    @classmethod
    def empty(cls) -> "Fst":
        """Return the machine with no states, which accepts nothing."""
        order = FileOrder.as_listed(np.zeros(0, int), True)
        return replace(cls.from_arcs([], [], [], [], [], file_order=order), num_states=0, start=-1)

    @property
    def num_arcs(self) -> int:
        return len(self.source)

    @cached_property
    def num_epsilons(self) -> int:
        """The number of input-epsilon arcs. They are the first arcs."""
        return int(self.offsets[1]) if len(self.labels) and self.labels[0] == 0 else 0

    @property
    def ilabel(self) -> Array:
        """The input label of each arc, made on request."""
        return np.repeat(self.labels, np.diff(self.offsets))

    @cached_property
    def final_cost_of(self) -> Array:
        """The final cost of every state in float64, inf where it is not final."""
        costs = np.full(self.num_states, np.inf)
        costs[self.final_states] = self.final_costs
        return frozen(costs)

    @cached_property
    def special(self) -> tuple[str, ...]:
        """Which of failure arcs, flag diacritics and identity symbols the machine has."""
        inputs, outputs = self.isymbols or NO_SYMBOLS, self.osymbols or NO_SYMBOLS
        has = {
            "failure arcs": self.failure is not None and self.failure in self.labels,
            "flag diacritics": (inputs.flags and np.isin(list(inputs.flags), self.labels).any())
            or (outputs.flags and np.isin(self.olabel, list(outputs.flags)).any()),
            "identity symbols": any(inputs.get(name, -1) in self.labels for name in (IDENTITY, UNKNOWN)),
        }
        return tuple(name for name, present in has.items() if present)

    @cached_property
    def input_labels(self) -> Array:
        """The labels that an input can hold: not epsilon, flags, the failure label or identity symbols."""
        table = self.isymbols or NO_SYMBOLS
        special = [0, self.failure or 0, *table.flags, table.get(IDENTITY, 0), table.get(UNKNOWN, 0)]
        return frozen(self.labels[~np.isin(self.labels, special)])

    @cached_property
    def checksum(self) -> int:
        """The CRC-32 of the arrays. A native file has it ready."""
        return checksum_of(getattr(self, name) for name in ARRAY_TYPES)

    @cached_property
    def indexes(self) -> dict[str, Any]:
        """What has been worked out from all the arcs, or came ready in a native file. See fstcore.indexes."""
        return {}

    def arcs_reading(self, label: int) -> slice:
        first, last = self.offsets[self.labels.searchsorted([label, label + 1])].tolist()
        return slice(first, last)

    def arcs_by_source(self) -> Array:
        """Return the arcs in the order in which a file should list them, which keeps OpenFst's ties."""
        if self.file_order is None:
            return stable_order(self.source)
        return self.file_order.as_written(self.source, self.ilabel, self.olabel)

    def slots_of_arcs(self, arcs: Array) -> Array:
        return self.offsets.searchsorted(arcs, "right") - 1

    def slots(self, labels: Array) -> Array:
        """Return the slot of each label, or -1 for epsilon and for labels that no arc reads."""
        return np.where(labels > 0, find(self.labels, labels), -1)

    def with_text(self, text: TextRules) -> "Fst":
        """Return the machine with other rules for text. Unlike `replace`, this checks nothing again."""
        return self._unchecked(text=text)

    def with_speech(self, speech: SpeechRules) -> "Fst":
        return self._unchecked(speech=speech)

    def with_attached(self, factors: Any, kind: str) -> "Fst":
        """Return the machine as the stand-in of some factors. `special` then names their `kind`."""
        return self._unchecked(attached=factors, special=(kind,))

    def with_members(self, members: Sequence["Fst"]) -> "Fst":
        return self._unchecked(members=tuple(members))

    def without_stack(self) -> "Fst":
        return self._unchecked(stack=()) if self.stack else self

    def with_costs(self, cost: ArrayLike) -> "Fst":
        """Return the machine with other costs on its arcs. Unlike `replace`, this checks only those."""
        costs = frozen(_costs("cost", cost).copy())
        if len(costs) != self.num_arcs:
            raise FstError(f"there are {len(costs)} costs for {self.num_arcs} arcs")
        return self._unchecked(cost=costs, least_cost=float(costs.min(initial=np.inf)))

    def with_all_final(self) -> "Fst":
        """Return the machine in which every state is final, at no cost."""
        states, costs = np.arange(self.num_states, dtype=np.int32), np.zeros(self.num_states)
        finals = {"final_states": frozen(states), "final_costs": frozen(costs, np.float32)}
        return self._unchecked(**finals, final_cost_of=frozen(costs))

    def _unchecked(self, **changes: Any) -> "Fst":
        other = object.__new__(Fst)
        vars(other).update(vars(self), indexes=self.indexes, **changes)
        if not ARRAY_TYPES.keys().isdisjoint(changes):
            vars(other).pop("checksum", None)
            vars(other).pop("indexes")
            vars(other).pop("members", None)
        if "isymbols" in changes:
            vars(other).pop("input_labels", None)
        return other

    def with_labels(self, ilabel: Array, olabel: Array) -> "Fst":
        """Return the machine with other labels on its arcs, which puts them in another order."""
        finals = self.final_states, self.final_costs
        columns = self.source, self.target, ilabel, olabel, self.cost
        arcs = Fst.from_arcs(*columns, self.start, finals, file_order=self.file_order)
        arrays = {name: getattr(arcs, name) for name in ("num_states", "start", "file_order", *ARRAY_TYPES)}
        return replace(self, **arrays)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Freeze the unpickled arrays, and add the fields that a pickle of an earlier release lacks."""
        given = {each.name: state[each.name] for each in fields(self) if each.init and each.name in state}
        vars(self).update(vars(Fst(**given)), members=state.get("members", ()))

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("members", *(f.name for f in fields(self) if f.init))}

    def __repr__(self) -> str:
        return f"<Fst of {self.num_states} states and {self.num_arcs} arcs>"

    def _check(self) -> None:
        """Check everything that kernels rely on to stay within their arrays."""
        states, arcs = self.num_states, self.num_arcs
        if not 0 <= states <= MAX_STATES or arcs > MAX_ARCS:
            raise FstError(f"{states} states and {arcs} arcs: the limit is {MAX_STATES} of each")
        if not (0 <= self.start < states or (self.start == -1 and states == 0)):
            raise FstError(f"the start state {self.start} is not one of the {states} states")
        if not len(self.target) == len(self.olabel) == len(self.cost) == arcs:
            raise FstError("the arc arrays differ in length")
        if len(self.final_states) != len(self.final_costs):
            raise FstError("the final arrays differ in length")
        if len(self.offsets) != len(self.labels) + 1 or self.offsets[0] != 0 or self.offsets[-1] != arcs:
            raise FstError("the label offsets do not span the arcs")
        for name in ("offsets", "labels", "final_states"):
            values = getattr(self, name)
            if (values[1:] <= values[:-1]).any():
                raise FstError(f"{name} is not in increasing order")
        bounds = {"source": states, "target": states, "final_states": states}
        for name in (*bounds, "labels", "olabel"):
            bound = bounds.get(name, MAX_LABEL + 1)
            for offset, piece in chunks(getattr(self, name)):
                if piece.view(np.uint32).max() >= bound:
                    at = int(piece.view(np.uint32).argmax())
                    raise FstError(f"{name}[{offset + at}] is {piece[at]}, outside 0 to {bound - 1}")
        object.__setattr__(self, "least_cost", _check_costs("cost", self.cost))
        _check_costs("final_costs", self.final_costs)

    def _check_failure_arcs(self) -> None:
        if not isinstance(self.failure, int) or not 0 <= self.failure <= MAX_LABEL:
            raise FstError(f"failure={self.failure!r} is not a label")
        arcs = self.arcs_reading(self.failure)
        source, target = self.source[arcs], self.target[arcs]
        if (counts := np.bincount(source, minlength=1)).max() > 1:
            cause = f"state {counts.argmax()} has {counts.max()} failure arcs, and a state may have one"
            raise FstError(cause)
        after = np.arange(self.num_states)
        after[source] = target
        for _ in range(len(source).bit_length()):  # each round doubles the arcs followed
            if ((further := after[after]) == after).all():
                break
            after = further
        if (endless := np.isin(after[source], source)).any():
            raise FstError(f"state {after[source[endless.argmax()]]} lies on a cycle of failure arcs")

    def _find_groups(self) -> Groups:
        cuts = [self.offsets]
        for offset, piece in chunks(self.target[1:]):
            cuts.append(np.flatnonzero(piece != self.target[offset : offset + len(piece)]) + offset + 1)
        starts = np.sort(np.concatenate(cuts))
        starts = starts[run_starts(starts)[:-1]]
        target = np.empty(len(starts) - 1, np.int32)
        for offset, piece in chunks(self.target):
            first, last = starts.searchsorted([offset, offset + len(piece)])
            target[first:last] = piece[starts[first:last] - offset]
        of_slot = starts.searchsorted(self.offsets)
        falls = target[1:] <= target[:-1]
        falls[of_slot[1:-1] - 1] = False
        if falls.any():
            raise FstError("the arcs of a label are not sorted by target; Fst.from_arcs sorts them")
        return Groups(frozen(starts, np.int64), frozen(target), frozen(of_slot, np.int64))


def as_symbols(table: Mapping[str, int] | None) -> SymbolTable | None:
    return table if table is None or isinstance(table, SymbolTable) else SymbolTable(table)


def _integers(name: str, values: ArrayLike, highest: int) -> Array:
    array = np.asarray(values)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        cause = f"{name} must be a flat sequence of integers, not {array.dtype} of shape {array.shape}"
        raise FstError(cause)
    if array.size and not 0 <= int(array.min()) <= int(array.max()) <= highest:
        at = int(array.argmin() if array.min() < 0 else array.argmax())
        raise FstError(f"{name}[{at}] is {array[at]}, outside 0 to {highest}")
    return array if array.dtype == np.int32 else array.astype(np.int64, copy=False)


def _costs(name: str, values: ArrayLike) -> Array:
    array = np.asarray(values)
    if array.ndim != 1 or array.dtype.kind not in "iuf":
        raise FstError(f"{name} must be a flat sequence of numbers, not {array.dtype} of shape {array.shape}")
    with np.errstate(over="ignore"):
        array = array.astype(np.float32, copy=False)
    _check_costs(name, array)
    return array


def _check_costs(name: str, costs: Array) -> float:
    """Refuse NaN and -inf, and return the least cost."""
    least = np.inf
    for offset, piece in chunks(costs):
        least = min(float(piece.min()), least)
        if not least > -np.inf:
            at = int(np.argmin(piece > -np.inf))
            cause = f"{name}[{offset + at}] is {piece[at]}; a cost is a number or +inf, never NaN or -inf"
            raise FstError(cause)
    return least
