"""Record asv results for this checkout's commit, under the name of this machine's device.

Run `python -m fstcore_bench.record` in the checkout. Further arguments go to `asv run`.
"""

import json
import re
import subprocess
import sys
from pathlib import Path

from fstcore.formats.files import write_text
from fstcore_bench.machine import hardware


def main() -> int:
    machine, asv = hardware(), [sys.executable, "-m", "asv"]
    name = ["--machine", re.sub(r"[^\w.]+", "-", machine["name"]).strip("-")]
    system, arch = machine["system"].split()
    about = {"os": system, "arch": arch, "cpu": machine["gpu"] or machine["cpu"], "num_cpu": machine["cores"]}
    flags = [f"--{key}={value}" for key, value in (about | {"ram": machine["memory_bytes"]}).items()]
    subprocess.run([*asv, "machine", "--yes", *name, *flags], check=True)
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], text=True).strip()
    done = subprocess.run([*asv, "run", "--python=same", "--set-commit-hash", commit, *name, *sys.argv[1:]])
    name_by_version(Path("benchmarks/asv-results"))
    return done.returncode


def name_by_version(results: Path) -> None:
    """Name asv's results by Python's version. Its own name has the checkout's path, which splits graphs."""
    version = f"{sys.version_info.major}.{sys.version_info.minor}"
    for path in list(results.glob("*/*-existing-py*.json")):
        content = json.loads(path.read_text("utf-8"))
        content["env_name"] = f"checkout-py{version}"
        content["python"] = content["params"]["python"] = version
        name = f"{content['commit_hash'][:8]}-{content['env_name']}.json"
        write_text(path.with_name(name), json.dumps(content))
        path.unlink()


if __name__ == "__main__":
    sys.exit(main())
