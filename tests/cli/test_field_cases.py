"""Command lines that users would type, run by a real shell."""

import json
import os
import re
import subprocess
import sysconfig

import pytest

from tests import needs
from tests.backends.test_mpi import CONSENT

# The cases come in groups, by the number or word in their "issue" field.
GROUPS = {
    "readers and hints": 9,
    "lattices": 11,
    "speech": 12,
    "MPI": 13,
    "language models and morphologies": 14,
    "sweep": "sweep",
    "plan": "plan",
    "speech at scale": "speech",
    "one long input": "long",
    "the text of other tools": "tools",
    "the PyTorch loss": "training",
}


@pytest.mark.parametrize("group", GROUPS)
def test_field_cases(group, tmp_path):
    cases = json.loads(needs.data("field-cases.json").read_text("utf-8"))
    cases = [case for case in cases if case["issue"] == GROUPS[group]]
    assert cases
    env = os.environ | CONSENT | {"PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]}
    for number, case in enumerate(cases):
        if "mpirun" in case["run"]:
            needs.program("mpirun")
        folder = tmp_path / str(number)
        folder.mkdir()
        for name, text in case["files"].items():
            (folder / name).write_bytes(text.encode())
        done = subprocess.run(
            ["sh", "-c", case["run"]], cwd=folder, env=env, capture_output=True, encoding="utf-8", timeout=200
        )
        about = case["name"], done.stdout, done.stderr
        assert done.returncode == case.get("exit", 0), about
        assert done.stdout == case.get("stdout", done.stdout), about
        assert re.search(case.get("stderr", ""), done.stderr), about
        if "rows" in case:
            for row, wanted in zip(map(json.loads, done.stdout.splitlines()), case["rows"], strict=True):
                for name, value in wanted.items():
                    is_cost = isinstance(value, int | float)
                    assert row.get(name) == (pytest.approx(value, abs=1e-3) if is_cost else value), about
