"""The conformance suite. Subclass it under pytest to test any backend:

class TestMine(fstcore.testing.Conformance):
    backend = "mine"
"""

import pytest

pytest.register_assert_rewrite("fstcore.testing.conformance")

from fstcore.testing.conformance import Conformance  # noqa: E402

__all__ = ["Conformance"]
