import io
import json
import sys
from typing import NamedTuple

import pytest

from fstcore.cli import run
from fstcore_cuda.profiles import PROFILES
from tests import needs
from tests.backends.emulator.cupy import Gpu

pytest.register_assert_rewrite("tests.backends.real_data")

FIGURE_1 = (
    "0 1 le the 0.48\n0 2 le a 0.08\n1 3 chat cat 1\n2 4 chat cat 1\n3 5 </s> </s> 1\n4 5 </s> </s> 1\n5 1\n"
)


class Done(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return list(map(json.loads, self.out.splitlines()))

    def is_refusal(self, *words):
        """Tell whether the command gave one line that holds these words, and the exit code of bad input."""
        assert self.code == 2 and self.err.count("\n") == 1, self
        return all(word in self.err for word in words)


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Run a command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments, given=""):
        data = given if isinstance(given, bytes) else given.encode()
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(data))))
        capsys.readouterr()
        code = run(list(map(str, arguments)))
        out, err = capsys.readouterr()
        return Done(code, out, "".join(line for line in err.splitlines(True) if "compiling" not in line))

    return call


@pytest.fixture
def file(tmp_path):
    """Write text or bytes to a file, and return its path."""

    def write(content, name="model.txt"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.fixture
def gpu(monkeypatch):
    """Put a stand-in for CuPy in place, which runs the kernels on the CPU."""
    needs.program("g++")

    def install(profile=PROFILES["P100"], **keywords):
        keywords.setdefault("nvrtc", (11, 8) if profile.capability < (5, 0) else (12, 9))
        return Gpu(profile, **keywords).install(monkeypatch)

    return install
