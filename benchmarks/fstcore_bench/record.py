"""Record asv results for this checkout's commit, under the name of this machine's device.

Run `python -m fstcore_bench.record` in the checkout. Further arguments go to `asv run`.
"""

import re
import subprocess
import sys

from fstcore_bench.machine import hardware


def main() -> int:
    machine, asv = hardware(), [sys.executable, "-m", "asv"]
    name = ["--machine", re.sub(r"[^\w.]+", "-", machine["name"]).strip("-")]
    system, arch = machine["system"].split()
    about = {"os": system, "arch": arch, "cpu": machine["gpu"] or machine["cpu"], "num_cpu": machine["cores"]}
    flags = [f"--{key}={value}" for key, value in (about | {"ram": machine["memory_bytes"]}).items()]
    subprocess.run([*asv, "machine", "--yes", *name, *flags], check=True)
    commit = subprocess.run(
        ["git", "rev-parse", "HEAD"], capture_output=True, text=True, check=True
    ).stdout.strip()
    return subprocess.run(
        [*asv, "run", "--python=same", "--set-commit-hash", commit, *name, *sys.argv[1:]]
    ).returncode


if __name__ == "__main__":
    sys.exit(main())
