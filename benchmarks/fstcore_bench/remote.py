"""A side in a process of its own, so that its crash or hang costs only its own rows."""

import importlib.util
import json
import os
import queue
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import threading
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from fstcore.limits import usable_cores
from fstcore_bench.plans import Side
from fstcore_bench.worker import MARK
from fstcore_bench.workloads import Missing, Workload

Reply = dict[str, Any]

# Open MPI refuses root, as in a container, without these.
_AS_ROOT = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}


def _command(ranks: int) -> list[str]:
    worker = [sys.executable, "-m", "fstcore_bench.worker"]
    if not ranks:
        return worker
    launcher = shutil.which("mpiexec", path=sysconfig.get_path("scripts")) or shutil.which("mpiexec")
    if launcher is None or importlib.util.find_spec("mpi4py") is None:
        raise Missing("mpiexec or mpi4py is not installed")
    if ranks > usable_cores():
        raise Missing(f"there are fewer than {ranks} cores")
    return [launcher, "-n", str(ranks), *worker, "--ranks"]


class Remote:
    """A reply with a "status" is a failure. Once loading has failed or the process has gone, all do."""

    def __init__(self, workload: Workload, side: Side, timeout: float) -> None:
        self._timeout, self._process = timeout, None
        self._replies: queue.Queue[Reply | None] = queue.Queue()
        self._failure: Reply | None = None
        try:
            command = _command(side.ranks)
        except Missing as error:
            self.loaded = self._failure = {"status": "skipped", "detail": str(error)}
            return
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the process)
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": self._errors}
        self._process = subprocess.Popen(command, env=_AS_ROOT | dict(os.environ), **pipes)
        threading.Thread(target=self._listen, args=(self._process.stdout,), daemon=True).start()
        self.loaded = self.ask("load", folder=str(workload.folder), side=asdict(side))
        if "status" in self.loaded:
            self._end(self.loaded)

    def ask(self, request: str, **arguments: Any) -> Reply:
        if self._failure is not None:
            return self._failure
        assert self._process is not None and self._process.stdin is not None
        with suppress(BrokenPipeError):
            self._process.stdin.write(json.dumps([request, arguments]).encode() + b"\n")
            self._process.stdin.flush()
        try:
            reply = self._replies.get(timeout=self._timeout)
        except queue.Empty:
            self._process.terminate()
            return self._end({"status": "timed out", "detail": f"no answer in {self._timeout:g} s"})
        if reply is None:
            self._errors.seek(0)
            words = self._errors.read().decode(errors="replace").strip().rpartition("\n")[2]
            detail = f"exit code {self._process.wait()} {words}".strip()
            return self._end({"status": "failed", "detail": detail})
        return reply

    @property
    def is_gone(self) -> bool:
        return self._failure is not None and "status" not in self.loaded

    def close(self) -> None:
        if self._process is None:
            return
        process, self._process = self._process, None
        with suppress(BrokenPipeError):
            assert process.stdin is not None
            process.stdin.close()
        for stop in process.terminate, process.kill:
            with suppress(subprocess.TimeoutExpired):
                process.wait(3)
            stop()
        process.wait()
        self._errors.close()

    def _end(self, failure: Reply) -> Reply:
        self._failure = failure
        self.close()
        return failure

    def _listen(self, stream: Any) -> None:
        with stream:
            for line in stream:
                if line.startswith(MARK.encode()):
                    self._replies.put(json.loads(line[len(MARK) :]))
        self._replies.put(None)
