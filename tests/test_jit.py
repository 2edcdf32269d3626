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


@pytest.fixture
def run(file, tmp_path):
    """Give a function that runs the kernel in a new process, and returns its result and its cache hits."""
    file(KERNEL, "main.py"), file(HELPER, "helper.py"), file("FACTOR = 2", "constants.py")

    def run(prologue=""):
        env = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
        command = [sys.executable, "-c", f"{prologue}\nimport main"]
        return subprocess.check_output(command, cwd=tmp_path, env=env, text=True)

    return run


@pytest.mark.parametrize(("name", "old", "new"), [("helper.py", "+ 0", "+ 1"), ("constants.py", "2", "3")])
def test_a_kernel_is_compiled_again_when_what_it_inlines_changes(run, file, tmp_path, name, old, new):
    assert (run(), run()) == ("2 0\n", "2 1\n")
    file((tmp_path / name).read_text().replace(old, new), name)
    assert run() == "3 0\n"


def zeroed(data):
    """Overwrite the machine code, and leave the pickle around it whole."""
    first = data.index(b"\x7fELF") + 64 if b"\x7fELF" in data else len(data) // 4
    return data[:first] + bytes(200) + data[first + 200 :]


@pytest.mark.parametrize(
    ("files", "damage"),
    [
        ("*.nbi", lambda _: b""),
        ("*.nbi", lambda data: data[::-1]),
        ("*.nbc", lambda data: data[:99]),
        ("*.nbc", zeroed),
    ],
)
def test_a_damaged_cache_is_made_again(run, tmp_path, files, damage):
    run()
    (path,) = tmp_path.rglob(files)
    path.write_bytes(damage(path.read_bytes()))
    assert (run(), run()) == ("2 0\n", "2 1\n")


def test_a_cache_that_cannot_be_written_is_passed_over(run):
    pytest.importorskip("resource")
    assert run("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (99, 99))") == "2 0\n"
    assert (run(), run()) == ("2 0\n", "2 1\n")


WITHOUT_PRIVATE_PARTS = """
from numba.core import caching
load = caching.Cache._load_overload
del caching.Cache._load_overload
caching.Cache.load_overload = lambda cache, *given: load(cache, *given)
"""


def test_without_numbas_private_parts_its_public_cache_serves(run, tmp_path):
    assert (run(WITHOUT_PRIVATE_PARTS), run(WITHOUT_PRIVATE_PARTS)) == ("2 0\n", "2 1\n")
    next(tmp_path.rglob("*.nbi")).write_bytes(b"")
    assert (run(WITHOUT_PRIVATE_PARTS), run(WITHOUT_PRIVATE_PARTS)) == ("2 0\n", "2 1\n")
    assert run() == "2 0\n", "the two kinds of cache must not be taken for each other"
