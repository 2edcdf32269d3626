"""How a real process behaves in pipes, at a terminal, and when it is interrupted."""

import os
import pty
import select
import signal
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pytest

import fstcore
from fstcore.testing.machines import random_machine


def start(*arguments, **streams):
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    return subprocess.Popen([sys.executable, "-m", "fstcore", *map(str, arguments)], **streams)


@pytest.fixture
def model(file):
    return file("0 0 a x\n0 0 b y\n0\n")


def test_a_closed_pipe_is_quiet(model, file):
    with start("decode", model, file("a b a\n" * 200_000, "in")) as process:
        assert process.stdout.readline() == b"x y x\n"
        process.stdout.close()
        assert [line for line in process.stderr if b"compiling" not in line] == []


def test_a_typed_line_is_answered_before_the_next(model):
    terminal, its_end = pty.openpty()
    with start("decode", model, stdin=its_end) as process:
        for line, answer in (b"a\n", b"x\n"), (b"b a\n", b"y x\n"), (b"\x04", b""):
            os.write(terminal, line)
            assert select.select([process.stdout], [], [], 120)[0] and process.stdout.readline() == answer
    os.close(terminal), os.close(its_end)


def test_ctrl_c_stops_a_kernel_that_has_minutes_to_go(tmp_path):
    fstcore.write(random_machine(np.random.default_rng(0), states=300, arcs=900_000), tmp_path / "m")
    heeding = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job inherits ignoring it
    with start("score", tmp_path / "m", stdin=subprocess.PIPE, preexec_fn=heeding) as process:
        process.stdin.write(b"1\n")
        process.stdin.flush()
        process.stdout.readline()
        process.stdin.write(b"1 2 " * 10**6 + b"\n")
        process.stdin.flush()
        time.sleep(3)
        process.send_signal(signal.SIGINT)
        try:
            assert process.wait(30) == 130 and b"Traceback" not in process.stderr.read()
        finally:
            process.kill()


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_million_lines_stream_in_flat_memory(model):
    peaks = []
    with start("decode", model, stdin=subprocess.PIPE) as process:
        for _ in range(200):
            process.stdin.write(b"a b\n" * 5000)
            process.stdin.flush()
            assert process.stdout.read(20_000) == b"x y\n" * 5000
            with open(f"/proc/{process.pid}/status") as status:
                peaks.append(int(status.read().split("VmHWM:")[1].split()[0]))
    assert peaks[-1] - peaks[40] < 20_000  # kilobytes; keeping the lines alone would take 50,000
