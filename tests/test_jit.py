import os
import subprocess
import sys

import pytest

KERNEL = """
from fstcore.jit import kernel
from helper import double

@kernel
def outer(x):
    return double(x)

print(outer(1), sum(outer.stats.cache_hits.values()))
"""
HELPER = """
from fstcore.jit import inline
from constants import FACTOR

@inline
def double(x):
    return FACTOR * x + 0
"""


@pytest.mark.parametrize(("name", "old", "new"), [("helper.py", "+ 0", "+ 1"), ("constants.py", "2", "3")])
def test_a_kernel_is_compiled_again_when_what_it_inlines_changes(file, tmp_path, name, old, new):
    file(KERNEL, "main.py"), file(HELPER, "helper.py"), file("FACTOR = 2", "constants.py")

    def run():
        env = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
        return subprocess.check_output([sys.executable, "main.py"], cwd=tmp_path, env=env, text=True)

    assert (run(), run()) == ("2 0\n", "2 1\n")
    file((tmp_path / name).read_text().replace(old, new), name)
    assert run() == "3 0\n"
