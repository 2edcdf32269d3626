"""Finding backends by entry point, and loading one only when it is used."""

import functools
import inspect
from collections.abc import Mapping
from importlib.metadata import EntryPoint, entry_points

from fstcore.backend.protocol import Backend, Status
from fstcore.errors import BackendError, quoted

# What "auto" means. A GPU backend takes its place only once it has passed the suite on a real device.
AUTOMATIC = "cpu"


@functools.cache
def plug_ins(group: str) -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=group)}


def _entry_points() -> dict[str, EntryPoint]:
    return plug_ins("fstcore.backends")


def backend_names() -> list[str]:
    return sorted(_entry_points())


def backend_class(name: str) -> type[Backend]:
    name = AUTOMATIC if name == "auto" else name
    if name not in _entry_points():
        raise BackendError(f"there is no backend {quoted(name)}; choose from {', '.join(backend_names())}")
    try:
        return _entry_points()[name].load()
    except Exception as error:  # a broken plug-in must not take the others with it
        raise BackendError(f"backend {quoted(name)} failed to load: {error}") from error


def backend_status(name: str) -> Status:
    try:
        return backend_class(name).status()
    except BackendError as error:
        return Status(False, str(error))


def available_backend(backend: str | type[Backend]) -> type[Backend]:
    """Return a backend that can run here, or raise with the remedy."""
    chosen = backend_class(backend) if isinstance(backend, str) else backend
    status = chosen.status()
    if not status.available:
        raise BackendError(f"backend {name_of(backend)} is not available: {status.detail}")
    return chosen


def check_options(backend: str | type[Backend], options: Mapping[str, object]) -> None:
    try:
        chosen = backend_class(backend) if isinstance(backend, str) else backend
        inspect.signature(chosen).bind(None, None, None, **options)
    except TypeError as error:
        raise BackendError(f"backend {name_of(backend)} {error}") from None


def name_of(backend: str | type[Backend]) -> str:
    if isinstance(backend, str):
        return AUTOMATIC if backend == "auto" else backend
    return backend.__name__
