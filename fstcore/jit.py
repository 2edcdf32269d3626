"""Compiling with Numba: late, cached on disk, and announced."""

import functools
import hashlib
import inspect
import logging
import os
import pickle
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

#: In a kernel: an integer, signed or not; and one row of a structured array, whose fields are attributes.
Index = int | np.integer[Any]
Record = Any
#: In a kernel, this makes an index signed. Numba would add a signed and an unsigned number as floats.
signed = cast(Callable[[Any], int], np.int64)
#: In a kernel, this widens a float32. Numba's `float` would leave it as it is.
float64 = cast(Callable[[Any], float], np.float64)

log = logging.getLogger("fstcore")

# Below this many loop iterations the interpreter finishes before Numba has loaded.
_WORTH_COMPILING = 300_000

_numba_is_loaded = False
_specialisations: dict[object, Any] = {}


def numba_is_loaded() -> bool:
    """Tell whether fstcore has made a kernel in this process. The first takes half a second to load."""
    return _numba_is_loaded


def kernel(function: Function) -> Function:
    """Compile on first call. A kernel allocates nothing, so it needs no reference counts and no GIL."""
    import numba

    global _numba_is_loaded
    if not _numba_is_loaded:
        _numba_is_loaded = True
        _announce_compiling()
    options = _options() | {"nogil": True}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the package nor the user's cache folder is writable
        compiled = _cached_in_private_folder(function, options) or numba.njit(**options)(function)
    with suppress(AttributeError):  # this Numba lacks the private parts, so its own cache serves as it is
        _extend_cache(compiled)
    _pass_over_cache_faults(compiled)
    return cast(Function, compiled)


def inline(function: Function) -> Function:
    """Compile a helper that only kernels call. Its code is cached as part of theirs."""
    import numba

    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    compiled = numba.njit(**_options(), **options)(function)
    if (template_for := getattr(compiled, "get_call_template", None)) is not None:
        # Numba would compile the helper again for each constant that it is given.
        compiled.get_call_template = lambda arguments, keywords: template_for(
            tuple(map(numba.types.unliteral, arguments)), keywords
        )
    return cast(Function, compiled)


def _options() -> dict[str, Any]:
    from numba.core.cpu import CPUTargetOptions

    return {"error_model": "numpy"} | ({"_nrt": False} if hasattr(CPUTargetOptions, "_nrt") else {})


def specialised(compiled: Function, *arguments: Any) -> Function:
    """Return a kernel's code for arguments of just these types, which later calls must keep to.

    A call then skips Numba's dispatch, which takes 10 microseconds for a few tuples of arrays.
    """
    import numba

    key = compiled, _type_key(arguments)
    if key not in _specialisations:
        _specialisations[key] = cast(Any, compiled).compile(tuple(map(numba.typeof, arguments)))
    return _specialisations[key]


def _type_key(value: Any) -> object:
    """Return all that Numba's type of a value depends on. Finding that type takes a hundred times as long."""
    if isinstance(value, tuple):
        return type(value), *map(_type_key, value)
    if isinstance(value, np.ndarray):
        flags = value.flags
        return value.dtype, value.ndim, flags.writeable, flags.c_contiguous, flags.f_contiguous, flags.aligned
    return type(value)


def for_size(function: Function, iterations: int) -> Function:
    """Return a self-contained loop as it is for small work, and as a kernel for large work."""
    return function if iterations < _WORTH_COMPILING else compiled_late(function)


#: `kernel` for a self-contained loop, made at the first call. Its module then needs no Numba to import.
compiled_late = cast(Callable[[Function], Function], functools.cache(kernel))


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


def _extend_cache(compiled: Any) -> None:
    """Key a kernel's cache on its `fingerprint`, and give the machine code a checksum.

    Numba watches only a kernel's own file, and would run damaged code. This uses its private parts, and reads
    them all before it changes any.
    """
    from numba.core import serialize

    cache, dumps = compiled._cache, serialize.dumps
    file, load_overload = cache._cache_file, cache._load_overload
    version, save, load = file._version, file.save, file.load

    def load_if_fresh(signature: Any, context: Any) -> Any:
        # All the helpers are defined by the first call. Numba drops an index of another version unread.
        file._version = (version, fingerprint(compiled.py_func), _file_digest(__file__))
        return load_overload(signature, context)  # the public method would import the whole compiler

    def load_if_whole(key: Any) -> Any:
        checksum, data = load(key) or (None, b"")
        return pickle.loads(data) if checksum == zlib.crc32(data) else None

    cache.load_overload, file.load = load_if_fresh, load_if_whole
    file.save = lambda key, code: save(key, (zlib.crc32(data := dumps(code)), data))


def _pass_over_cache_faults(compiled: Any) -> None:
    """If a cache file cannot be read or written, remove the kernel's files and go on."""
    from numba.core.errors import NumbaError

    compile_once = compiled.compile

    def compile_despite_cache(signature: Any) -> Any:
        for _ in "reading", "writing":  # once writing has failed, the compiled code is in memory
            try:
                return compile_once(signature)
            except NumbaError:
                raise
            except Exception as error:  # unpickling damaged bytes can raise anything
                log.debug(f"passing over the cache of {compiled.__name__}: {error!r}")
                folder = Path(compiled.stats.cache_path or os.devnull)
                for path in folder.glob(f"*.{compiled.__name__}-*.nb?"):
                    with suppress(OSError):
                        path.unlink()
        return compile_once(signature)

    compiled.compile = compile_despite_cache


def _cached_in_private_folder(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Return a kernel that is cached among the user's temporary files, or None."""
    import numba

    previous = numba.config.CACHE_DIR
    try:
        folder = os.path.join(tempfile.gettempdir(), f"fstcore-kernels-{os.getuid()}")
        os.makedirs(folder, mode=0o700, exist_ok=True)
        status = os.lstat(folder)
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:  # the cache holds machine code
            numba.config.CACHE_DIR = folder
            return numba.njit(cache=True, **options)(function)
    except (OSError, RuntimeError, AttributeError):  # Windows has no getuid
        log.debug("no writable folder for compiled code; each process compiles for itself")
    finally:
        numba.config.CACHE_DIR = previous
    return None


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
