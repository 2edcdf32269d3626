"""Progress bars that show on a terminal and cost nothing in a pipe."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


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
