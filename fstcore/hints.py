"""Hints to the processor, for kernels. Importing this loads Numba."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for an item of a flat array to be brought into the cache. It may lie past the end."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        at, number = context.cast(builder, args[1], index, types.intp), ir.IntType(32)
        address = builder.gep(context.make_array(array)(context, builder, args[0]).data, [at])
        address = builder.bitcast(address, ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
        function = get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, number(0), number(2), number(1)])

    return types.none(array, index), emit


@intrinsic  # type: ignore[untyped-decorator]
def choose(typing: Any, condition: Any, first: Any, second: Any) -> Any:
    """Return `first if condition else second` without a branch, which a binary search would mispredict."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        chosen = builder.select(*args)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return types.int64(types.boolean, types.int64, types.int64), emit
