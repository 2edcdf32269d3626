"""What limits each MPI split as ranks are added, measured with fewer cores than ranks.

Run `python -m fstcore_bench.scaling [RANKS...]`. It uses the largest of the paper's models, composed.
"""

import pickle
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

from fstcore import Decoder
from fstcore.cli.inputs import Inputs
from fstcore.formats.lines import line_batches
from fstcore_bench.workloads import Workload, paper_names, workload


def busiest_rank(work: Workload) -> None:
    """Print the most processor time that a rank spends on 100 sentences, less its waiting."""
    decoder, lines = Decoder(work.model(), "mpi", threads=1, split="arcs"), work.inputs()[:100]
    team: Any = decoder.backend.team
    seconds = []
    for _ in range(6):
        began = time.thread_time() - team.waited
        decoder.viterbi(lines)
        seconds.append(max(team.gather(time.thread_time() - team.waited - began)))
    if team.rank == 0:
        print(f"split arcs, {team.size} ranks: the busiest computes for {1e3 * median(seconds[1:]):.1f} ms")


def undivided_share(work: Workload) -> None:
    """Time rank 0's own steps beside decoding: reading lines, dealing them out, and writing the answers."""
    decoder, lines = Decoder(work.model(), threads=1), work.inputs()[:2000]
    decoder.viterbi(lines)
    began = time.perf_counter()
    answers = pickle.dumps("".join(f"{path.output}\n" for path in decoder.viterbi(lines)))
    divided = time.perf_counter() - began
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "input").write_text("\n".join(lines), "utf-8")
        began = time.perf_counter()
        for batch in line_batches(Path(folder, "input")):
            b"".join(map(pickle.dumps, Inputs(batch, []).shares(2)))
        Path(folder, "output").write_text(pickle.loads(answers), "utf-8")
        own = time.perf_counter() - began
    print(f"split inputs: rank 0 alone takes {1e3 * own:.2f} ms of {divided:.2f} s, or {own / divided:.3%}")


def main() -> None:
    work = workload(paper_names()[-1])
    if sys.argv[1:] == ["--rank"]:
        busiest_rank(work)
        return
    launcher = shutil.which("mpiexec", path=sysconfig.get_path("scripts")) or "mpiexec"
    for ranks in sys.argv[1:] or ("1", "2", "4", "8", "16"):
        subprocess.run([launcher, "-n", ranks, sys.executable, "-m", __spec__.name, "--rank"], check=True)
    undivided_share(work)


if __name__ == "__main__":
    main()
