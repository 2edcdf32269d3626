"""Stopping a kernel early: for Ctrl-C, for an error on another thread, or at the end of its budget."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic

from fstcore.arrays import Array
from fstcore.jit import inline
from fstcore_cpu.workers import BUDGET, CHECK_INTERVAL, NEXT_CHECK, STOP, WORK


@inline
def must_stop(control: Array, work: int) -> bool:
    """Count some arc visits in `Worker.control`, and tell whether to return. Every long loop calls this.

    On the main thread it runs Python's signal handlers now and then, so Ctrl-C raises from within the kernel.
    """
    control[WORK] += work
    if control[WORK] > control[NEXT_CHECK]:
        if control[WORK] > control[BUDGET]:
            control[STOP] = 1
        else:
            control[NEXT_CHECK] = min(control[WORK] + CHECK_INTERVAL, control[BUDGET])
            _check_signals()
    return _stop_is_set(control)


@intrinsic  # type: ignore[untyped-decorator]
def _stop_is_set(typing: Any, control: Any) -> Any:
    """Read the first item, which another thread writes. A plain read could be moved out of the loop."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data, word = context.make_array(control)(context, builder, args[0]).data, ir.IntType(64)
        return builder.icmp_unsigned("!=", builder.load_atomic(data, "monotonic", 8, typ=word), word(0))

    return types.boolean(control), emit


@intrinsic  # type: ignore[untyped-decorator]
def _check_signals(typing: Any) -> Any:
    """Take the GIL and call PyErr_CheckSignals. If a handler raises, the kernel ends with that exception."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        python, number = context.get_python_api(builder), ir.IntType(32)
        check = get_or_insert_function(builder.module, ir.FunctionType(number, []), "PyErr_CheckSignals")
        held = python.gil_ensure()
        failed = builder.icmp_signed("!=", builder.call(check, []), number(0))
        python.gil_release(held)
        with builder.if_then(failed, likely=False):
            context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    return types.none(), emit
