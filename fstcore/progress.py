"""Progress bars that show on a terminal and cost nothing in a pipe."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_shows_inner = ContextVar("shows_inner", default=False)


@contextmanager
def inner_progress(show: bool) -> Iterator[None]:
    """Have a long search within the block show its own bar, or not."""
    token = _shows_inner.set(show)
    try:
        yield
    finally:
        _shows_inner.reset(token)


def shows_inner_progress() -> bool:
    return _shows_inner.get()


@contextmanager
def progress_bar(
    title: str, total: int | None = None, unit: str = "it", show: bool = True
) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a bar. The bar appears only once the work has proved long."""
    if not (show and sys.stderr.isatty()):
        yield lambda done: None
        return
    from tqdm import tqdm

    with tqdm(desc=title, total=total, unit=unit, delay=0.5, leave=False) as bar:
        yield bar.update
