"""The mpi backend under a real mpiexec. Every job has a time-out, so a hang is a failure."""

import importlib.util
import os
import re
import subprocess
import sys
from textwrap import dedent

import pytest

from tests import needs

# Open MPI's consent to more ranks than cores, and to running as root. Other MPIs ignore it.
CONSENT = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}


def mpiexec(ranks, *arguments, given="", timeout=90):
    needs.need(importlib.util.find_spec("mpi4py"), "mpi4py is not installed")
    command = [needs.program("mpiexec"), "-n", str(ranks), sys.executable, *map(str, arguments)]
    return subprocess.run(
        command,
        input=given,
        capture_output=True,
        text=True,
        timeout=timeout,
        env=os.environ | CONSENT,
        cwd=needs.ROOT,
    )


@pytest.fixture
def model(tmp_path):
    (tmp_path / "model.txt").write_text("0 0 a x 1\n0 0 b y 2\n0\n")
    return tmp_path / "model.txt"


@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_conformance(ranks):
    done = mpiexec(
        ranks, "-m", "pytest", "-qx", "-p", "no:cacheprovider", "tests/backends/on_ranks.py", timeout=300
    )
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr
    assert [int(count) > 45 for count in re.findall(r"(\d+) passed", done.stdout)] == [True] * ranks


@pytest.mark.parametrize("flags", [[], ["--backend", "mpi", "--split", "arcs"], ["--local", "serial"]])
def test_standard_input_is_read_once_and_answered_in_order(model, flags):
    done = mpiexec(3, "-m", "fstcore", "decode", model, *flags, given="a b\nc\nb\n\na a a\n")
    assert (done.returncode, done.stdout) == (0, "x y\n\ny\n\nx x x\n")
    assert done.stderr.count('unknown token "c"') == 1


def test_one_long_line_is_split_by_time(tmp_path):
    (tmp_path / "hmm.txt").write_text("0 0 a x 1\n0 1 a y 2\n1 0 a x 3\n1 1 a y 0.5\n0\n1\n")
    (tmp_path / "line.txt").write_text("a " * 20_000)
    files = tmp_path / "hmm.txt", tmp_path / "line.txt"
    done = mpiexec(2, "-m", "fstcore", "decode", *files, "--split", "time", "--explain")
    assert (done.returncode, done.stdout.split()) == (0, ["y"] * 20_000)
    assert "a stretch on each of 2 ranks" in done.stderr


def test_training_writes_one_model(model, tmp_path):
    output = tmp_path / "trained.txt"
    done = mpiexec(
        2,
        "-m",
        "fstcore",
        "train",
        model,
        "-o",
        output,
        "--iterations",
        2,
        "--local",
        "serial",
        given="a\nb a\n",
    )
    assert (done.returncode, done.stdout.count("iteration"), output.exists()) == (0, 2, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["decode", "missing.fst"], "missing.fst"),
        (["decode", "MODEL", "missing.txt"], "missing.txt"),
        (["decode", "MODEL", "--backend", "cpu"], "would run 2 times over"),
        (["decode", "MODEL", "--split", "arcs", "--nbest", "2"], 'use split="inputs"'),
        (["info", "MODEL"], "without mpirun"),
    ],
)
def test_a_bad_file_or_option_gives_one_message(model, arguments, message):
    done = mpiexec(2, "-m", "fstcore", *(model if each == "MODEL" else each for each in arguments))
    assert (done.returncode, done.stdout, done.stderr.count("fstcore:")) == (2, "", 1)
    assert message in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("place", "split"),
    [("fstcore.decoding.paths.PathWriter.write", "inputs"), ("fstcore_mpi.arcs.best._advance", "arcs")],
)
def test_an_exception_on_one_rank_ends_the_command(model, place, split):
    code = f"""
        from unittest.mock import patch
        from fstcore.cli import main
        from fstcore.backend.launcher import launched_as
        if launched_as()[0] == 1:
            patch("{place}", side_effect=RuntimeError("broken")).start()
        main()
    """
    done = mpiexec(3, "-c", dedent(code), "decode", model, "--split", split, given="a\nb\n")
    assert done.returncode == 2
    assert done.stderr.count("fstcore: rank 1 failed: RuntimeError: broken") == 1


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ("raise KeyError('broken')", "KeyError"),
        ("sys.exit(0)", "rank 1 has ended"),
        ("os.kill(os.getpid(), 9)", ""),
    ],
)
def test_a_rank_that_raises_leaves_or_is_killed_ends_the_job(model, ending, message):
    code = f"""
        import os, sys, fstcore
        decoder = fstcore.Decoder(fstcore.read(sys.argv[1]), "mpi", local="serial")
        if decoder.backend.team.rank == 1:
            {ending}
        print(decoder.viterbi(["a"]))
    """
    done = mpiexec(2, "-c", dedent(code), model)
    assert done.returncode != 0 and "Path" not in done.stdout and message in done.stderr


def test_a_failed_ranks_output_survives_a_slow_launcher(model):
    code = """
        import os, signal, subprocess, sys, fstcore
        decoder = fstcore.Decoder(fstcore.read(sys.argv[1]), "mpi", local="serial")
        if decoder.backend.team.rank == 1:
            subprocess.Popen(["sh", "-c", f"sleep 0.3; kill -CONT {os.getppid()}"])
            os.kill(os.getppid(), signal.SIGSTOP)
            print("done so far")
            raise KeyError("broken")
        decoder.viterbi(["a"])
    """
    for _ in range(5):  # A launcher that meets the output and the abort together takes either first.
        done = mpiexec(2, "-c", dedent(code), model)
        assert done.returncode != 0
        assert "done so far" in done.stdout and "KeyError: 'broken'" in done.stderr


def test_without_a_launcher_it_is_one_rank_and_importing_starts_nothing(model):
    needs.program("mpiexec")
    code = """
        import sys, fstcore, fstcore_mpi
        assert "mpi4py.MPI" not in sys.modules
        print(fstcore.Decoder(fstcore.read(sys.argv[1]), "mpi", local="serial").viterbi(["a"])[0].output)
    """
    done = subprocess.run(
        [sys.executable, "-c", dedent(code), model], capture_output=True, text=True, timeout=90
    )
    assert (done.returncode, done.stdout) == (0, "x\n"), done.stderr


def test_ranks_with_different_weights_are_refused(model, file):
    other = file(model.read_text().replace("y 2", "y 3"), "other.txt")
    second = ":", "-n", 1, sys.executable, "-m", "fstcore", "decode", other
    done = mpiexec(1, "-m", "fstcore", "decode", model, *second, given="a\n")
    assert (done.returncode, done.stdout) == (2, "") and "same model" in done.stderr


def test_alone_each_rank_has_its_own_files(model, file, tmp_path):
    first, second = (
        ("-m", "fstcore", "decode", model, file(f"{x}\n", x), "-o", tmp_path / f"{x}.out", "--alone")
        for x in "ab"
    )
    assert mpiexec(1, *first, ":", "-n", 1, sys.executable, *second).returncode == 0
    assert [(tmp_path / f"{x}.out").read_text() for x in "ab"] == ["x\n", "y\n"]


@pytest.mark.parametrize("ranks", [1, 3])
def test_lists_cascades_and_lattices_are_those_of_one_process(cli, model, file, tmp_path, ranks):
    lines = file("".join("a b " * (n % 4) + "\n" for n in range(50)), "lines")
    flags = (
        model,
        lines,
        "--then",
        file("0 0 x p 1\n0 0 x q 2\n0 0 y r\n0\n", "second"),
        "--nbest",
        3,
        "--json",
    )
    alone = cli("decode", *flags, "--write-lattices", "alone.far")
    written = "-o", tmp_path / "out", "--write-lattices", tmp_path / "ranks.far", "--split", "inputs"
    assert mpiexec(ranks, "-m", "fstcore", "decode", *flags, *written).returncode == 0
    assert (tmp_path / "out").read_text() == alone.out != ""
    assert (tmp_path / "ranks.far").read_bytes() == (tmp_path / "alone.far").read_bytes()
