"""The process that runs one side. It reads a request a line, and writes a marked reply for each."""

import gc
import json
import resource
import signal
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fstcore.backend import Team
from fstcore.backend.registry import available_backend
from fstcore_bench.contenders import Contender, Work, open_side
from fstcore_bench.plans import Side, Task
from fstcore_bench.workloads import Missing, Workload

MARK = "fstcore-reply "


class _Worker:
    contender: Contender
    task: Task
    work: Work

    def __init__(self, team: Team) -> None:
        self.team = team

    def load(self, folder: str, side: dict[str, Any]) -> dict[str, Any]:
        seconds, self.contender = self._timed(lambda: open_side(Workload(Path(folder)), Side(**side)))
        return {"load_seconds": seconds}

    def begin(self, task: dict[str, Any]) -> dict[str, Any]:
        """Warm up on one input, and then run the whole task once for its answer."""
        contender, chosen = self.contender, Task(**task)
        inputs = contender.inputs(chosen)
        warming, _ = self._timed(contender.work(chosen, contender.warming(inputs)))
        self.work = contender.work(chosen, inputs)
        self.task = chosen
        contender.prepare(chosen)
        first, result = self._timed(self.work)
        peak = _peak_bytes()
        facts = self.team.map(lambda _: {"peak_bytes": peak} | contender.facts(), [1] * self.team.size)
        reply = {"warm_seconds": warming, "first_seconds": self._net(first)}
        sizes = {"inputs": len(inputs), "steps": contender.steps(inputs)}
        largest = {name: max(each[name] for each in facts) for name in facts[0]}
        return reply | sizes | largest | {"answer": contender.answer(chosen, result)}

    def repeat(self) -> dict[str, Any]:
        self.contender.prepare(self.task)
        return {"seconds": self._net(self._timed(self.work)[0])}

    def _net(self, seconds: float) -> float:
        return (seconds - self.contender.overhead()) * self.contender.time_scale

    def _timed(self, work: Callable[[], Any]) -> tuple[float, Any]:
        """Start together on all ranks, and take the slowest."""
        gc.collect()
        self.team.broadcast(self.team.broadcast(None))  # the first wakes a sleeping rank
        began = time.perf_counter()
        result = work()
        seconds = time.perf_counter() - began
        return max(self.team.map(lambda _: seconds, [1] * self.team.size)), result


def _peak_bytes() -> int:
    if sys.platform == "linux":  # there, getrusage counts the parent's memory too
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main() -> None:
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so scratch files are removed
    team = available_backend("mpi").default_team() if "--ranks" in sys.argv else Team()
    worker = _Worker(team)
    while line := team.broadcast(sys.stdin.readline() if team.rank == 0 else ""):
        name, arguments = json.loads(line)
        try:
            with team.together():
                reply = getattr(worker, name)(**arguments)
        except Missing as error:
            reply = {"status": "skipped", "detail": str(error)}
        except Exception as error:
            reply = {"status": "failed", "detail": f"{type(error).__name__}: {error}"}
        if team.rank == 0:
            print(f"\n{MARK}{json.dumps(reply)}", flush=True)


if __name__ == "__main__":
    main()
