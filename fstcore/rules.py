"""What a model records about how it is to be decoded."""

from dataclasses import dataclass

from fstcore.errors import FstError

TOKEN_KINDS = ("words", "chars", "bytes", "text")


@dataclass(frozen=True)
class TextRules:
    """How a model wants its input split, and what to do with unseen tokens."""

    tokens: str = "words"
    unknown: str | None = None  # the input symbol that stands in for unseen tokens
    copy_unknown: bool = False  # write the unseen token where its arc writes `unknown`

    def __post_init__(self) -> None:
        if self.tokens not in TOKEN_KINDS:
            raise FstError(f"tokens={self.tokens!r} is not one of {', '.join(TOKEN_KINDS)}")
        if not isinstance(self.unknown, str | None):
            raise FstError(f"unknown={self.unknown!r} is not a symbol; give it as a string")
