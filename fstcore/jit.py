"""Compiling with Numba: late, cached on disk, and announced."""

import functools
import logging
import os
import tempfile
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger("fstcore")

# Below this many loop iterations the interpreter finishes before Numba has loaded.
_WORTH_COMPILING = 300_000


def kernel(function: Function) -> Function:
    """Compile on first call. A kernel allocates nothing, so it needs no reference counts and no GIL."""
    import numba

    _announce_compiling()
    compiled = numba.njit(nogil=True, error_model="numpy", _nrt=False)(function)
    try:
        compiled.enable_caching()
    except RuntimeError:  # neither the package nor the user's cache folder is writable
        _cache_in_private_folder(compiled)
    return cast(Function, compiled)


def inline(function: Function) -> Function:
    """Compile a helper that only kernels call. Its code is cached as part of theirs."""
    import numba

    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(error_model="numpy", _nrt=False, **options)(function))


def for_size(function: Function, iterations: int) -> Function:
    """Return a self-contained loop as it is for small work, and as a kernel for large work."""
    return function if iterations < _WORTH_COMPILING else cast(Function, _kernel_once(function))


_kernel_once = functools.cache(kernel)


def _cache_in_private_folder(compiled: Any) -> None:
    from numba.core import config

    if not hasattr(os, "getuid"):
        return
    folder = os.path.join(tempfile.gettempdir(), f"fstcore-kernels-{os.getuid()}")
    previous = config.CACHE_DIR
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)
        status = os.lstat(folder)
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:  # the cache holds machine code
            config.CACHE_DIR = folder
            compiled.enable_caching()
    except (OSError, RuntimeError):
        log.debug("no writable folder for compiled code; each process compiles for itself")
    finally:
        config.CACHE_DIR = previous


@functools.cache
def _announce_compiling() -> None:
    from numba.core import event

    class Announcer(event.Listener):  # type: ignore[misc]
        said = False

        def on_start(self, happened: Any) -> None:
            if not self.said and happened.data["dispatcher"].py_func.__module__.startswith("fstcore"):
                self.said = True
                log.info("compiling the kernels that this run needs; later runs reuse them")

        def on_end(self, happened: Any) -> None:
            pass

    event.register("numba:compile", Announcer())
