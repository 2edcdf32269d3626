from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest

from fstcore import Fst, FstError
from fstcore.arrays import stable_order
from tests.oracles import same_machine

ARCS = [[1, 0, 0], [2, 2, 1], [2, 1, 1], [7, 8, 9]]


def machine(**changes):
    given = dict(zip(("source", "target", "ilabel", "olabel"), ARCS, strict=True))
    return Fst.from_arcs(**given | {"cost": [1.0, 2.0, 3.0], "finals": {2: 0.5}} | changes)


@pytest.mark.parametrize("dtype", ["i1", "u1", ">i2", "u4", "i8", "u8"])
def test_any_order_and_any_integer_type(dtype):
    fst = Fst.from_arcs(*np.array(ARCS, dtype)[:, ::-1], [3, 2, 1], finals={2: 0.5})
    assert same_machine(fst, machine()) and fst.olabel.tolist() == [9, 8, 7]


def test_it_cannot_be_changed():
    cost = np.ones(3, np.float32)
    fst = replace(machine(), cost=cost)
    cost[0] = 5
    assert fst.cost[0] == 1
    with pytest.raises(ValueError, match="read-only"):
        fst.source[0] = 9
    with pytest.raises(FrozenInstanceError):
        fst.start = 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"source": [0, -1, 0]}, r"source\[1\] is -1"),
        ({"target": [0.5, 1, 2]}, "integers"),
        ({"ilabel": [1, 2**31, 1]}, r"ilabel\[1\]"),
        ({"cost": [0, np.nan, 0]}, r"cost\[1\] is nan"),
        ({"cost": [0, 0, -np.inf]}, "-inf"),
        ({"cost": [0, 0]}, "differ in length"),
        ({"finals": {1: np.nan}}, "nan"),
    ],
)
def test_bad_arcs_are_refused(changes, message):
    with pytest.raises(FstError, match=message):
        machine(**changes)


@pytest.mark.parametrize(
    "changes",
    [{"start": 3}, {"num_states": 2}, {"offsets": np.array([0, 4, 3])}, {"target": np.int32([2, 1, 2])}],
)
def test_arrays_that_would_mislead_a_kernel_are_refused(changes):
    with pytest.raises(FstError):
        replace(machine(), **changes)


def test_memory_follows_the_arcs_and_not_the_state_numbers():
    assert machine(target=[2, 10**15, 1]).num_states == 4


@pytest.mark.parametrize("highest", [3, 2**20, 2**62])
@pytest.mark.parametrize("presorted", [False, True])
def test_stable_order_is_lexsort(highest, presorted):
    keys = np.random.default_rng(0).integers(highest, size=(3, 70_000))
    if presorted:
        keys[2].sort()
    assert (stable_order(*keys) == np.lexsort(keys[::-1])).all()
