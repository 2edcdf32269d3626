"""Compiling with Numba: late, cached on disk, and announced."""

import functools
import hashlib
import inspect
import logging
import os
import tempfile
from collections.abc import Callable
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

#: In a kernel, this makes an index signed. Numba would add a signed and an unsigned number as floats.
signed = cast(Callable[[Any], int], np.int64)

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
    _key_cache_on_sources(compiled)
    return cast(Function, compiled)


def inline(function: Function) -> Function:
    """Compile a helper that only kernels call. Its code is cached as part of theirs."""
    import numba

    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    compiled = numba.njit(error_model="numpy", _nrt=False, **options)(function)
    template_for = compiled.get_call_template

    def without_literals(arguments: Any, keywords: Any) -> Any:
        """Numba would compile the helper again for each constant that it is given."""
        return template_for(tuple(map(numba.types.unliteral, arguments)), keywords)

    compiled.get_call_template = without_literals
    return cast(Function, compiled)


def for_size(function: Function, iterations: int) -> Function:
    """Return a self-contained loop as it is for small work, and as a kernel for large work."""
    return function if iterations < _WORTH_COMPILING else compiled_late(function)


def compiled_late(function: Function) -> Function:
    """Return a self-contained loop as a kernel. Its module can then be imported without Numba."""
    return cast(Function, _kernel_once(function))


_kernel_once = functools.cache(kernel)


def fingerprint(function: Callable[..., Any]) -> str:
    """Digest all that compiling a function reads: the files of what it calls, and the constants."""
    files: set[str] = set()
    constants: list[str] = []
    seen: set[int] = set()

    def visit(name: str, value: Any) -> None:
        value = getattr(value, "py_func", None) or getattr(value, "_defn", value)  # a helper or an intrinsic
        if isinstance(value, ModuleType) or id(value) in seen:
            return
        if not callable(value):
            constants.append(f"{name}={value!r}")
        elif not value.__module__.startswith(("numba", "numpy", "llvmlite", "builtins", "math")):
            seen.add(id(value))
            files.add(inspect.getfile(value))
            for used in _names(value.__code__) if isinstance(value, FunctionType) else ():
                found = value.__globals__.get(used)
                if isinstance(found, ModuleType) and found.__name__.startswith("fstcore"):
                    files.add(inspect.getfile(found))
                elif found is not None:
                    visit(used, found)

    visit("", function)
    return hashlib.sha256(repr((sorted(map(_file_digest, files)), constants)).encode()).hexdigest()


def _names(code: CodeType) -> list[str]:
    inner = (name for each in code.co_consts if isinstance(each, CodeType) for name in _names(each))
    return [*code.co_names, *inner]


@functools.cache
def _file_digest(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.sha256(file.read()).hexdigest()


def _key_cache_on_sources(compiled: Any) -> None:
    """Numba watches only a kernel's own file. It drops an index of another version unread, so extend that.

    This waits for the first call, when all the helpers have been defined.
    """
    cache = compiled._cache
    if not hasattr(cache, "_cache_file"):  # nothing is cached
        return
    load, version = cache.load_overload, cache._cache_file._version

    def load_if_fresh(signature: Any, context: Any) -> Any:
        cache._cache_file._version = (version, fingerprint(compiled.py_func), _file_digest(__file__))
        if not hasattr(cache, "_load_overload"):
            return load(signature, context)
        try:  # unlike `load`, this does not import all that Numba needs only to compile
            return cache._load_overload(signature, context)
        except OSError:
            return None

    cache.load_overload = load_if_fresh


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
