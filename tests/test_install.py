import os
import subprocess
import sys
import zipfile

from tests import needs


def test_the_wheel_holds_every_file_and_runs_outside_the_checkout(tmp_path):
    needs.module("build"), needs.module("hatchling")
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, needs.ROOT]
    subprocess.run(command, check=True, capture_output=True)
    with zipfile.ZipFile(*tmp_path.glob("*-py3-none-any.whl")) as wheel:
        wheel.extractall(tmp_path / "site")
        names = set(wheel.namelist())
    assert {
        "fstcore_cuda/lanes/kernels.cu",
        "fstcore_bench/reports/page.html",
        "fstcore_bench/worker.py",
    } <= names
    assert not any(name.startswith("tests") or "__pycache__" in name for name in names)
    code = "import fstcore.cli as c, fstcore_serial as s; print(c.__file__, s.__file__)"
    code += "; c.run(['demo', '--backend', 'serial'])"
    env = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    output = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=env, capture_output=True, text=True
    ).stdout
    assert output.count(str(tmp_path / "site")) == 2 and "the dog" in output


def test_a_small_job_loads_neither_numba_nor_scipy(file):
    code = "import sys; from fstcore.cli import run; run(sys.argv[1:]); "
    code += "print('numba' in sys.modules or 'scipy' in sys.modules)"
    command = [sys.executable, "-c", code, "decode", file("0 2 a x\n2 1 <eps> y\n1 3 <eps> z\n3\n")]
    assert subprocess.check_output(command, input=b"a\n") == b"x y z\nFalse\n"
