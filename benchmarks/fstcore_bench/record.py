"""Record asv results for this checkout's commit, under the name of this machine's device.

Run `python -m fstcore_bench.record` in the checkout. Further arguments go to `asv run`.
"""

import argparse
import json
import re
import subprocess
import sys
from pathlib import Path

from fstcore.formats.files import write_text
from fstcore_bench.machine import hardware

_ASV = [sys.executable, "-m", "asv"]
_RESULTS = Path("benchmarks/asv-results")
_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
_STORED_ENVIRONMENT = f"checkout-py{_PYTHON}"


def main() -> int:
    if not Path("asv.conf.json").is_file():
        print(f"{Path.cwd()} has no asv.conf.json; run this at the top of a clone", file=sys.stderr)
        return 2
    machine, commit = _register_machine(), _git("rev-parse", "HEAD")
    if _git("status", "--porcelain", "--untracked-files=no", "--", ".", f":!{_RESULTS}"):
        print(f"warning: uncommitted changes will be timed as commit {commit[:8]}", file=sys.stderr)
    run = [*_ASV, "run", "--python=same", "--set-commit-hash", commit, "--machine", machine]
    if _has_bench_or_help(sys.argv[1:]):
        selections: list[list[str]] = [[]]
    else:
        # asv saves only when a run ends, so each benchmark gets a run of its own.
        selections = [["--bench", rf"^{re.escape(name)}(\(|$)"] for name in _benchmark_names(run)]
    codes = [_run_and_store([*run, *each, *sys.argv[1:]], machine, commit) for each in selections]
    return next((code for code in codes if code), 0)


def _git(*arguments: str) -> str:
    return subprocess.check_output(["git", *arguments], text=True).strip()


def _register_machine() -> str:
    """Describe this machine to asv, and return its name there."""
    from asv.machine import MachineCollection

    machine = hardware()
    name = re.sub(r"[^\w.]+", "-", machine["name"]).strip("-")
    system, arch = machine["system"].split()
    about = {
        "machine": name,
        "os": system,
        "arch": arch,
        "cpu": machine["gpu"] or machine["cpu"],
        "num_cpu": str(machine["cores"]),
        "ram": str(machine["memory_bytes"]),
    }
    # The command `asv machine` would leave out each value that equals its own guess.
    MachineCollection.save(name, about)
    return name


def _has_bench_or_help(arguments: list[str]) -> bool:
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--bench", "-b")
    parser.add_argument("--help", "-h", action="store_true")
    known, _ = parser.parse_known_args(arguments)
    return known.bench is not None or known.help


def _benchmark_names(run: list[str]) -> list[str]:
    subprocess.run([*run, "--bench", "just-discover"], check=True)
    index = json.loads((_RESULTS / "benchmarks.json").read_text("utf-8"))
    return sorted(name for name in index if name != "version")


def _run_and_store(command: list[str], machine: str, commit: str) -> int:
    """Run asv, and add its results to those that are stored for this commit. Return its exit code."""
    from asv.config import Config
    from asv.environment import get_environments
    from asv.results import get_filename

    (environment,) = get_environments(Config.load(), ["existing:same"])
    working = _RESULTS / get_filename(machine, commit, environment.name)
    stored = working.with_name(_stored_name(commit))
    # asv adds to the results that it finds under its own name. It does not write them atomically, so it
    # works on a copy.
    if stored.exists():
        _copy_results(stored, working, environment.name)
    try:
        code = subprocess.run(command).returncode
        name_by_version(_RESULTS)
    finally:
        working.unlink(missing_ok=True)
    return code


def name_by_version(results: Path) -> None:
    """Name asv's results by Python's version. Its own name has the checkout's path, which splits graphs."""
    for path in list(results.glob("*/*-*.json")):
        # Read the environment's name from the content. In the file's name, a long one is only a digest.
        content = json.loads(path.read_text("utf-8"))
        if content["env_name"].startswith("existing-py"):
            stored = path.with_name(_stored_name(content["commit_hash"]))
            _copy_results(path, stored, _STORED_ENVIRONMENT)
            path.unlink()


def _stored_name(commit: str) -> str:
    return f"{commit[:8]}-{_STORED_ENVIRONMENT}.json"


def _copy_results(source: Path, target: Path, environment: str) -> None:
    content = json.loads(source.read_text("utf-8"))
    content["env_name"] = environment
    content["python"] = content["params"]["python"] = _PYTHON
    write_text(target, json.dumps(content))


if __name__ == "__main__":
    sys.exit(main())
