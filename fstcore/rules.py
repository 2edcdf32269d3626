"""What a model records about how it is to be decoded."""

import math
from dataclasses import dataclass
from typing import Any

from fstcore.errors import FstError

TOKEN_KINDS = ("words", "chars", "bytes", "text")


@dataclass(frozen=True)
class TextRules:
    """How a model wants its input split, and what to do with unseen tokens."""

    tokens: str = "words"
    unknown: str | None = None  # the input symbol that stands in for unseen tokens
    copy_unknown: bool = False  # write the unseen token where its arc writes `unknown`
    ascii_spaces: bool = False  # part words only at ASCII's white space, as KenLM does
    optimised_lookup: bool = False  # split and print text as hfst-lookup does for an .hfstol file

    def __post_init__(self) -> None:
        if self.tokens not in TOKEN_KINDS:
            raise FstError(f"tokens={self.tokens!r} is not one of {', '.join(TOKEN_KINDS)}")
        if not isinstance(self.unknown, str | None):
            raise FstError(f"unknown={self.unknown!r} is not a symbol; give it as a string")


@dataclass(frozen=True)
class SpeechRules:
    """What a speech graph records: how to prune its search, and how to tell its words' frames."""

    beam: float | None = None
    min_active: int | None = None
    fillers: tuple[int, ...] = ()  # the input labels that belong to no word: the blank and the word boundary
    word_starts: int = 0  # any other label begins a word if it leaves a state below this number
    max_active: int | None = None
    #: If the graph writes tokens and not words: the mark that tells where words begin, or the boundary token.
    pieces: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "fillers", tuple(self.fillers))
        numbers = (*self.fillers, self.word_starts, self.min_active or 0, self.max_active or 0)
        if not all(type(number) is int and number >= 0 for number in numbers) or not (self.beam or 0) >= 0:
            raise FstError(f"{self} holds something other than numbers of 0 or more")
        if not isinstance(self.pieces, str | None):
            raise FstError(f"pieces={self.pieces!r} is not a token")

    @property
    def is_transcript(self) -> bool:
        """Whether the machine has the alignments of one text, and so reads only some of the columns."""
        return bool(self.fillers) and not self.word_starts and self.beam is None

    def with_pruning(self, options: dict[str, Any]) -> dict[str, Any]:
        """Return a backend's options, with the recorded pruning wherever they give none."""
        recorded = {"beam": self.beam, "min_active": self.min_active}
        if self.max_active and options.get("beam") != math.inf:
            least = options.get("min_active")
            recorded["max_active"] = max(self.max_active, least if isinstance(least, int) else 0)
        return options | {
            name: own for name, own in recorded.items() if options.get(name) is None and own is not None
        }
