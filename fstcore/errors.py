"""The errors that fstcore raises on purpose. Each message is one line: place, cause, remedy."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

Parameters = ParamSpec("Parameters")
Results = TypeVar("Results")


class FstError(ValueError):
    """A bad machine, file, input or option."""


class FormatError(FstError):
    """A file that cannot be read or written."""

    def __init__(self, place: object, cause: str | None = None, line: int | None = None) -> None:
        where = f"{place}" if line is None else f"{place}, line {line}"
        super().__init__(where if cause is None else f"{where}: {cause}")


class BackendError(FstError):
    """A backend that is missing, or cannot do what was asked."""


class OptionError(BackendError):
    """An option that forces a search which cannot serve this machine or this call."""


class CycleError(FstError):
    """Some inputs have no answer, because an epsilon cycle on an accepting path has none.

    `inputs` holds their indices. `results` is what the call would have returned, with a cost of -inf
    for those inputs, so the other answers are not lost.
    """

    def __init__(self, cause: str, inputs: list[int], results: Any) -> None:
        super().__init__(cause, inputs, results)
        self.cause, self.inputs, self.results = cause, inputs, results

    def __str__(self) -> str:
        return f"inputs[{self.inputs[0]}]: {self.cause}"


def despite_cycles(
    method: Callable[Parameters, Results], *arguments: Parameters.args, **keywords: Parameters.kwargs
) -> Results:
    """Call a decoder's method. In place of a `CycleError`, an input without an answer gets the cost -inf."""
    try:
        return method(*arguments, **keywords)
    except CycleError as error:
        return error.results


def refusing_if_too_large(method: Callable[Parameters, Results]) -> Callable[Parameters, Results]:
    """Make a search raise FstError, and not MemoryError, if it could not foresee that it would not fit."""

    @wraps(method)
    def guarded(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Results:
        try:
            return method(*arguments, **keywords)
        except MemoryError:
            cause = (
                "the search does not fit in memory; cut the input into shorter ones, or narrow it with a beam"
            )
        raise FstError(cause)  # outside the handler, so that what the search held is freed

    return guarded


def printable(text: str) -> str:
    """Return text with its line breaks and control characters written as escapes."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def quoted(text: str, width: int = 60) -> str:
    """Return a user's text as it should stand in a one-line message."""
    return f'"{printable(text[:width])}{"..." if len(text) > width else ""}"'


def examples(texts: list[str]) -> str:
    """Return the first few of a user's words, for a message."""
    more = f" and {len(texts) - 10:,} more" if len(texts) > 10 else ""
    return ", ".join(map(quoted, texts[:10])) + more
