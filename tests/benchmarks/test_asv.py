import os
import re
import shutil
import subprocess
import sys

from tests import needs


def test_asv_checks_the_suite_and_runs_the_smallest_size(tmp_path):
    needs.module("asv"), needs.data("europarl")
    shutil.copy(needs.ROOT / "asv.conf.json", tmp_path)
    shutil.copytree(needs.ROOT / "benchmarks/suite", tmp_path / "benchmarks/suite")
    env = os.environ | {"HOME": str(tmp_path), "FSTCORE_CACHE": str(tmp_path / "cache")}

    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, timeout=400)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    git = [needs.program("git"), "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    run(*git, "init"), run(*git, "commit", "--allow-empty", "-m", "Start")
    assert "No problems found" in run(sys.executable, "-m", "asv", "check", "--python=same")
    chosen = "Translation.*europarl-1k.*(composed.*Viterbi.*'(cpu|paper serial)'"
    chosen += "|factored.*forward-backward.*'(cpu|scipy)')"
    output = run(sys.executable, "-m", "fstcore_bench.record", "--quick", "--show-stderr", "--bench", chosen)
    assert len(re.findall(r"[\d.]+±0[mμ]?s", output)) == 3 and "failed" not in output
    assert len(list(tmp_path.glob("benchmarks/asv-results/*/*.json"))) == 2  # the machine, and the commit
