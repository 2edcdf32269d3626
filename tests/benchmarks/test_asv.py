import json
import os
import re
import shutil
import subprocess
import sys

import pytest

from fstcore_bench import record
from fstcore_bench.machine import hardware
from tests import needs

RECORD = sys.executable, "-m", "fstcore_bench.record"

# Each benchmark gives the number in the environment variable VALUE, and the second can stop the recording.
TINY_SUITE = """
import os, signal

def track_a(offset):
    return int(os.environ["VALUE"]) + offset

track_a.params = [0, 10]

def track_ab():
    if "INTERRUPT" in os.environ:
        os.kill(int(open(os.environ["INTERRUPT"]).read()), signal.SIGINT)
    return int(os.environ["VALUE"])
"""


class Checkout:
    """A repository with the project's asv settings, and a home of its own."""

    def __init__(self, folder):
        needs.module("asv")
        self.folder = folder
        self.env = os.environ | {"HOME": str(folder), "FSTCORE_CACHE": str(folder / "cache")}
        shutil.copy(needs.ROOT / "asv.conf.json", folder)
        git = [needs.program("git"), "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        self.run(*git, "init")
        self.run(*git, "add", "asv.conf.json")
        self.run(*git, "commit", "-m", "Start")

    def run(self, *command, **variables):
        env = self.env | variables
        done = subprocess.run(command, cwd=self.folder, env=env, capture_output=True, text=True, timeout=400)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout + done.stderr

    def recorded(self):
        (path,) = self.folder.glob("benchmarks/asv-results/*/*-*.json")
        text = path.read_text("utf-8")
        assert "checkout-py3" in path.name and "existing-py" not in text and sys.prefix not in text
        return {name.removeprefix("benchmarks."): row[0] for name, row in json.loads(text)["results"].items()}


@pytest.fixture
def tiny(tmp_path):
    suite = tmp_path / "benchmarks/suite"
    suite.mkdir(parents=True)
    (suite / "__init__.py").touch()
    (suite / "benchmarks.py").write_text(TINY_SUITE)
    return Checkout(tmp_path)


def test_asv_checks_the_suite_and_runs_the_smallest_size(tmp_path):
    needs.data("europarl")
    shutil.copytree(needs.ROOT / "benchmarks/suite", tmp_path / "benchmarks/suite")
    checkout = Checkout(tmp_path)
    assert "No problems found" in checkout.run(sys.executable, "-m", "asv", "check", "--python=same")
    chosen = "Translation.*europarl-1k.*(composed.*Viterbi.*'(cpu|paper serial)'"
    chosen += "|factored.*forward-backward.*'(cpu|scipy)')"
    output = checkout.run(*RECORD, "--quick", "--show-stderr", "--bench", chosen)
    assert len(re.findall(r"[\d.]+±0[mμ]?s", output)) == 3 and "failed" not in output
    assert len(list(tmp_path.glob("benchmarks/asv-results/*/*.json"))) == 2  # the machine, and the commit


def test_recording_a_part_keeps_the_rest(tiny):
    assert "uncommitted" not in tiny.run(*RECORD, VALUE="1")
    assert tiny.recorded() == {"track_a": [1, 11], "track_ab": [1]}
    with open(tiny.folder / "asv.conf.json", "a") as file:
        file.write("\n")
    assert "uncommitted changes" in tiny.run(*RECORD, "-b", r"track_a\(10", VALUE="2")
    assert tiny.recorded() == {"track_a": [1, 12], "track_ab": [1]}


def test_a_recording_describes_its_machine(tiny):
    tiny.run(*RECORD, "--bench", "track_ab", VALUE="1")
    (path,) = tiny.folder.glob("benchmarks/asv-results/*/machine.json")
    described, machine = json.loads(path.read_text("utf-8")), hardware()
    assert described["cpu"] == (machine["gpu"] or machine["cpu"])
    assert f"{described['os']} {described['arch']}" == machine["system"]
    assert (int(described["num_cpu"]), int(described["ram"])) == (machine["cores"], machine["memory_bytes"])


def test_an_interrupted_recording_keeps_what_it_finished_and_goes_on(tiny):
    # A process that a shell starts in the background ignores SIGINT, so this one asks for it.
    start = "import os, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    start += "open('pid', 'w').write(str(os.getpid())); from fstcore_bench.record import main; main()"
    with pytest.raises(AssertionError, match="KeyboardInterrupt"):
        tiny.run(sys.executable, "-c", start, VALUE="1", INTERRUPT=str(tiny.folder / "pid"))
    assert tiny.recorded() == {"track_a": [1, 11]}
    tiny.run(*RECORD, "--skip-existing", VALUE="2")
    assert tiny.recorded() == {"track_a": [1, 11], "track_ab": [2]}


def test_results_are_renamed_where_asv_shortened_a_long_name(tmp_path):
    (folder := tmp_path / "machine").mkdir()
    for name, environment in (
        ("env-0123", "existing-py" + "_folder" * 20),
        ("virtualenv", "virtualenv-py3.11"),
    ):
        content = {"commit_hash": "a" * 40, "env_name": environment, "params": {}}
        (folder / f"aaaaaaaa-{name}.json").write_text(json.dumps(content))
    record.name_by_version(tmp_path)
    version = f"{sys.version_info.major}.{sys.version_info.minor}"
    names = sorted(path.name for path in folder.iterdir())
    assert names == [f"aaaaaaaa-checkout-py{version}.json", "aaaaaaaa-virtualenv.json"]


def test_recording_outside_a_clone_says_so(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert record.main() == 2
    assert "has no asv.conf.json" in capsys.readouterr().err
