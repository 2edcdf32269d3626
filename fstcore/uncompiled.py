"""Keeping a function out of `torch.compile`, without importing PyTorch."""

import functools
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def outside_torch_compile(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """PyTorch's compiler would trace the function's NumPy calls as its own operations, and fail on them."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if "torch._dynamo" in sys.modules:  # the compiler, which is loaded only when it is used
            return sys.modules["torch"].compiler.disable(function)(*arguments, **keywords)
        return function(*arguments, **keywords)

    return call
