"""How a real process behaves in pipes, at a terminal, and when it is interrupted."""

import gzip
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


@pytest.mark.parametrize("name", ["/dev/stdout", "/dev/fd/1", "/proc/self/fd/1", "link"])
@pytest.mark.parametrize("mode", ["ab", "r+b"])
def test_an_open_descriptor_is_written_in_place(model, file, tmp_path, name, mode):
    (tmp_path / "link").symlink_to("/dev/stdout")
    with open(file("earlier\n", "log"), mode, buffering=0) as log:
        log.seek(0, os.SEEK_END)
        with start("decode", model, file("a\n", "in"), "-o", name, stdout=log, cwd=tmp_path):
            pass
        log.write(b"later\n")
    assert (tmp_path / "log").read_text() == "earlier\nx\nlater\n"


def test_every_writer_keeps_what_a_descriptor_held(cli, model, file, tmp_path):
    with open(file("earlier\n", "log"), "ab") as log:
        name = f"/dev/fd/{log.fileno()}"
        (tmp_path / "l.far").symlink_to(name)
        assert cli("train", model, "-o", name, "--format", "text", "--iterations", 1, given="a\n").code == 0
        trained = (tmp_path / "log").read_bytes()
        assert cli("decode", model, "--write-lattices", "l.far", given="a\nb\n").code == 0
    assert trained.startswith(b"earlier\n0\t0\ta\tx\t")
    archive = file((tmp_path / "log").read_bytes().removeprefix(trained), "rest.far")
    assert fstcore.read(archive, key="000000002").num_arcs == 1


def test_a_named_pipe_is_written_in_place_and_packed(model, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe.txt.gz")
    with start("convert", model, pipe):
        assert gzip.decompress(pipe.read_bytes()).startswith(b"0\t0\ta\tx")
    assert pipe.is_fifo()
