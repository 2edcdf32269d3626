"""MPI jobs as a cluster treats them: signalled, and spread over hosts."""

import os
import random
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import fstcore
from fstcore.testing.machines import random_machine, random_strings
from tests import needs
from tests.backends.test_mpi import CONSENT

# FSTCORE_TEST_SIGNALS=50 makes this a stress test.
SIGNALS = int(os.environ.get("FSTCORE_TEST_SIGNALS", "6"))


def ranks_of(marker):
    found = []
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        with suppress(OSError):
            words = path.read_bytes().split(b"\0")
            if words[1:3] == [b"-m", b"fstcore"] and os.fsencode(marker) in words:
                found.append(int(path.parent.name))
    return found


def wait_until(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.parametrize("seed", range(SIGNALS))
def test_a_signal_ends_the_job(file, tmp_path, seed):
    needs.need(Path("/proc/self/cmdline").exists(), "there is no /proc to find the ranks in")
    rng, model, kept = random.Random(seed), file("0 0 a x 1\n0 0 b y 2\n0\n"), tmp_path / "kept.fstc"
    if seed % 2:
        endless = "--iterations", 10**6, "--tolerance", 0, "--checkpoint", kept, "--local", "serial"
        work = "train", model, file("a b\nb\n" * 500, "lines"), "-o", tmp_path / "out.fstc", *endless
    else:
        work = "decode", model, file("a b\n" * 20_000_000, "lines"), "-o", tmp_path / "out.fstc"
    command = [needs.program("mpiexec"), "-n", "2", sys.executable, "-m", "fstcore", *map(str, work)]
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    with subprocess.Popen(command, env=os.environ | CONSENT, **quiet) as job:
        try:
            wait_until(lambda: len(ranks_of(model)) == 2, 30)
            time.sleep(rng.uniform(0.2, 3))
            victims = [job.pid, *sorted(ranks_of(model))]
            os.kill(victims[seed // 2 % 3], rng.choice([signal.SIGINT, signal.SIGTERM]))
            assert job.wait(15) != 0
            wait_until(lambda: not ranks_of(model), 5)
        finally:
            for pid in ranks_of(model):
                os.kill(pid, signal.SIGKILL)
            job.kill()
            (tmp_path / "lines").unlink()
    assert not (tmp_path / "out.fstc").exists()
    assert not kept.exists() or fstcore.read(kept).num_arcs == 2


@pytest.fixture
def hosts():
    """Two network namespaces joined by a cable, as {address: name}."""
    ip, names = needs.program("ip"), [f"fstcore-{os.getpid()}-{side}" for side in "ab"]
    if subprocess.run([ip, "netns", "add", names[0]], capture_output=True).returncode:
        needs.need(False, "network namespaces cannot be made here")
    steps = [f"netns add {names[1]}", f"link add wire netns {names[0]} type veth peer wire netns {names[1]}"]
    for number, name in enumerate(names, 1):
        steps += [
            f"-n {name} {step}"
            for step in (f"addr add 10.9.0.{number}/24 dev wire", "link set wire up", "link set lo up")
        ]
    try:
        for step in steps:
            subprocess.run([ip, *step.split()], check=True)
        states = [[ip, "-n", name, "-brief", "link", "show", "wire"] for name in names]
        wait_until(lambda: all(b" UP " in subprocess.check_output(each) for each in states), 10)
        yield {f"10.9.0.{number}": name for number, name in enumerate(names, 1)}
    finally:
        for name in names:
            subprocess.run([ip, "netns", "delete", name], capture_output=True)


@pytest.mark.parametrize("split", ["inputs", "arcs"])
def test_two_hosts_over_tcp(cli, file, tmp_path, hosts, split):
    launcher, (first, second) = needs.program("mpiexec"), hosts.values()
    if "HYDRA" not in subprocess.run([launcher, "--version"], capture_output=True, text=True).stdout:
        pytest.skip("this test starts the hosts through MPICH's launcher")
    rng = np.random.default_rng(0)
    fstcore.write(random_machine(rng, 300, 30_000), tmp_path / "here.fstc")
    shutil.copy(tmp_path / "here.fstc", tmp_path / "there.fstc")
    inputs = [*random_strings(rng, 300, 20), [1, 2] * 150]  # the last is too long for lanes
    lines = file("".join(" ".join(map(str, labels)) + "\n" for labels in inputs), "lines")
    # `remote` stands in for rsh.
    counter = "/sys/class/net/wire/statistics/tx_bytes"
    remote = file(f'#!/bin/sh\nshift\nexec {needs.program("ip")} netns exec {second} sh -c "$*"\n', "remote")
    remote.chmod(0o755)
    rank = ["-n", "1", sys.executable, "-m", "fstcore", "decode"]
    flags = [str(lines), "--split", split, "--json"]
    command = [
        needs.program("ip"),
        "netns",
        "exec",
        first,
        launcher,
        "-launcher",
        "rsh",
        "-launcher-exec",
        remote,
    ]
    command += [
        "-iface",
        "wire",
        "-hosts",
        ",".join(hosts),
        *rank,
        "here.fstc",
        *flags,
        ":",
        *rank,
        "there.fstc",
        *flags,
    ]
    over_tcp = {"MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "wire"}
    done = subprocess.run(command, env=os.environ | over_tcp, capture_output=True, text=True, timeout=60)
    assert done.stdout == cli("decode", "here.fstc", lines, "--json").out, done.stderr
    sent = subprocess.check_output([needs.program("ip"), "netns", "exec", second, "cat", counter])
    assert int(sent) > (100_000 if split == "arcs" else len(done.stdout) // 3)
