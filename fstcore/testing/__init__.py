"""The conformance suite. Subclass it under pytest to test any backend:

class TestMine(fstcore.testing.Conformance):
    backend = "mine"
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fstcore.testing.conformance import Conformance

__all__ = ["Conformance"]


def __getattr__(name: str) -> Any:
    """Only the suite needs pytest, so the rest of this package works in a plain install."""
    if name != "Conformance":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    import pytest

    pytest.register_assert_rewrite("fstcore.testing.conformance")
    from fstcore.testing.conformance import Conformance

    globals()[name] = Conformance
    return Conformance
