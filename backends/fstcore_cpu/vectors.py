"""A vector of lanes as a Numba type. LLVM lowers it to whatever registers the processor has.

`lanes` is a tuple whose length, being part of its type, fixes the width when a kernel is compiled. So one
kernel serves one lane or sixty-four. An array of rows x lanes is read a row at a time, with no bounds check.
Vectors take +, -, * and /, with a vector or a number on the right. Unsigned ones take + and -, and saturate.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import config
from numba.core.cgutils import get_or_insert_function
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from fstcore_cpu.workers import CACHE_LINE

Lanes = tuple[int, ...]
Vector = Any  # a value of `VectorType`, which exists only in compiled code
_INDEX = ir.IntType(32)


@functools.cache
def register_bytes() -> int:
    """Return the size of an integer vector register on the processor that Numba compiles for."""
    features = config.CPU_FEATURES if config.CPU_FEATURES is not None else get_host_cpu_features()
    enabled = features.split(",")
    if "+avx512bw" in enabled:
        return 64
    return 32 if "+avx2" in enabled else 16


class VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"VectorType({dtype} x {count})")


@register_model(VectorType)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: VectorType) -> None:
        lane = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(lane, kind.count))


def _intrinsic(definition: Callable[..., Any]) -> Any:
    return intrinsic(definition)


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes))


def _as_vector(context: Any, builder: Any, value: Any, given: Any, kind: VectorType) -> Any:
    if isinstance(given, VectorType):
        return value
    blank = ir.Constant(context.get_value_type(kind), ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, given, kind.dtype), _INDEX(0))
    return _shuffle(builder, first, [0] * kind.count)


def _less(builder: Any, kind: VectorType, left: Any, right: Any) -> Any:
    compare = builder.fcmp_ordered if isinstance(kind.dtype, types.Float) else builder.icmp_unsigned
    return compare("<", left, right)


def _item_address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def _address(context: Any, builder: Any, signature: Any, args: Any, kind: VectorType) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    row = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, context.get_value_type(kind).as_pointer()), [row])


@_intrinsic
def load(typing: Any, array: Any, row: Any, lanes: Any) -> Any:
    kind = VectorType(array.dtype, lanes.count)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, kind)
        return builder.load(address, align=2, typ=context.get_value_type(kind))

    return kind(array, row, lanes), emit


@_intrinsic
def load_run(typing: Any, array: Any, first: Any, lanes: Any) -> Any:
    """Return the consecutive items of a flat array from `first`, one in each lane."""
    kind = VectorType(array.dtype, lanes.count)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(kind)
        at = context.cast(builder, args[1], first, types.intp)
        address = _item_address(context, builder, array, args[0], at)
        return builder.load(builder.bitcast(address, vector.as_pointer()), align=2, typ=vector)

    return kind(array, first, lanes), emit


@_intrinsic
def gather(typing: Any, array: Any, indices: Any, first: Any, lanes: Any) -> Any:
    """Return array.flat[indices[first + lane]] in each lane. The indices are unsigned."""
    kind = VectorType(array.dtype, lanes.count)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.Constant(context.get_value_type(kind), ir.Undefined)
        at = context.cast(builder, args[2], first, types.intp)
        for lane in range(kind.count):
            place = _item_address(context, builder, indices, args[1], builder.add(at, at.type(lane)))
            index = context.cast(builder, builder.load(place), indices.dtype, types.intp)
            item = builder.load(_item_address(context, builder, array, args[0], index))
            vector = builder.insert_element(vector, item, _INDEX(lane))
        return vector

    return kind(array, indices, first, lanes), emit


@_intrinsic
def store(typing: Any, array: Any, row: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, vector), align=2)

    return (types.none(array, row, vector), emit) if array.dtype == vector.dtype else None


@_intrinsic
def store_run(typing: Any, array: Any, first: Any, vector: Any) -> Any:
    """Store the lanes as the consecutive items of a flat array from `first`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _item_address(
            context, builder, array, args[0], context.cast(builder, args[1], first, types.intp)
        )
        builder.store(args[2], builder.bitcast(address, args[2].type.as_pointer()), align=2)

    return (types.none(array, first, vector), emit) if array.dtype == vector.dtype else None


@_intrinsic
def widened(typing: Any, vector: Any) -> Any:
    """Return float32 lanes as float64."""
    kind = VectorType(types.float64, vector.count)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fpext(args[0], context.get_value_type(kind))

    return kind(vector), emit


@_intrinsic
def as_bytes(typing: Any, vector: Any) -> Any:
    """Return float lanes that hold small whole numbers as uint8."""
    kind = VectorType(types.uint8, vector.count)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = builder.fptosi(args[0], ir.VectorType(_INDEX, vector.count))
        return builder.trunc(whole, context.get_value_type(kind))

    return kind(vector), emit


@_intrinsic
def store_past_cache(typing: Any, array: Any, row: Any, vector: Any) -> Any:
    """Store a row straight to memory, with a non-temporal store. The array must start on a cache line."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        row_bytes = vector.count * vector.dtype.bitwidth // 8
        address = _address(context, builder, signature, args, vector)
        stored = builder.store(args[2], address, align=min(row_bytes, CACHE_LINE))
        stored.set_metadata("nontemporal", builder.module.add_metadata([_INDEX(1)]))

    return (types.none(array, row, vector), emit) if array.dtype == vector.dtype else None


@_intrinsic
def fence(typing: Any) -> Any:
    """Wait until other threads can see what `store_past_cache` wrote."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.fence("seq_cst")

    return types.none(), emit


@_intrinsic
def spread(typing: Any, value: Any, array: Any, lanes: Any) -> Any:
    """Return a number in every lane, in the type of the array."""
    kind = VectorType(array.dtype, lanes.count)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _as_vector(context, builder, args[0], value, kind)

    return kind(value, array, lanes), emit


@_intrinsic
def highest(typing: Any, array: Any) -> Any:
    """Return the highest number of an array's unsigned type, as a constant that the compiler can fold."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_constant(types.int64, array.dtype.maxval)

    return types.int64(array), emit


@_intrinsic
def across(typing: Any, vector: Any) -> Any:
    """Return the sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, count = args[0], vector.count
        while count := count // 2:
            halves = (_shuffle(builder, value, list(range(first, first + count))) for first in (0, count))
            value = builder.fadd(*halves)
        return builder.extract_element(value, _INDEX(0))

    return vector.dtype(vector), emit


@_intrinsic
def least_lane(typing: Any, vector: Any) -> Any:
    """Return the least of the lanes, which are unsigned or floats."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operation, lane = ("fmin", "f") if isinstance(vector.dtype, types.Float) else ("umin", "i")
        name = f"llvm.vector.reduce.{operation}.v{vector.count}{lane}{vector.dtype.bitwidth}"
        kind = ir.FunctionType(args[0].type.element, [args[0].type])
        return builder.call(get_or_insert_function(builder.module, kind, name), args)

    return vector.dtype(vector), emit


@_intrinsic
def lanes_less(typing: Any, vector: Any, limit: Any) -> Any:
    """Return a bit for each lane, set where it is below a number. There are at most 64 lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        below = _less(builder, vector, args[0], _as_vector(context, builder, args[1], limit, vector))
        return builder.zext(builder.bitcast(below, ir.IntType(vector.count)), ir.IntType(64))

    return types.uint64(vector, limit), emit


@_intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """Return the place of the lowest bit that is set."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return bits(bits), emit


@_intrinsic
def where_less(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the lanes where left < right, and `otherwise` in the rest. Any may be a number."""
    kinds = (left, right, then, otherwise)
    kind = next(given for given in kinds if isinstance(given, VectorType))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, c, d = (_as_vector(context, builder, *pair, kind) for pair in zip(args, kinds, strict=True))
        return builder.select(_less(builder, kind, a, b), c, d)

    return kind(*kinds), emit


@_intrinsic
def minimum(typing: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        other = _as_vector(context, builder, args[1], right, left)
        if isinstance(left.dtype, types.Float):  # a select before a store would become a slow masked store
            name, kind = f"llvm.minnum.v{left.count}f{left.dtype.bitwidth}", other.type
            function = get_or_insert_function(builder.module, ir.FunctionType(kind, [kind, kind]), name)
            return builder.call(function, [args[0], other], fastmath=("nnan", "nsz"))
        return builder.select(_less(builder, left, args[0], other), args[0], other)

    return left(left, right), emit


def _define(operation: Any, name: str) -> None:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, left = signature.args[0], args[0]
        right = _as_vector(context, builder, args[1], signature.args[1], kind)
        if isinstance(kind.dtype, types.Float):
            return getattr(builder, f"f{name}")(left, right, flags=("contract",))
        saturating = f"llvm.u{name}.sat.v{kind.count}i{kind.dtype.bitwidth}"
        binary = ir.FunctionType(left.type, [left.type] * 2)
        function = get_or_insert_function(builder.module, binary, saturating)
        return builder.call(function, [left, right])

    type_callable(operation)(lambda _: lambda left, right: left if isinstance(left, VectorType) else None)
    lower_builtin(operation, VectorType, types.Any)(emit)


for _name in ("add", "sub", "mul"):
    _define(getattr(operator, _name), _name)
    _define(getattr(operator, f"i{_name}"), _name)
_define(operator.truediv, "div")
