"""What some tests need. They skip without it, except in CI, where only a GPU may be missing."""

import importlib.util
import os
import shutil
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def need(present, reason):
    if not present:
        (pytest.fail if os.environ.get("FSTCORE_TEST_ALL") else pytest.skip)(reason)
    return present


def program(name):
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    return need(shutil.which(name, path=path), f"{name} is not installed")


def module(name):
    need(importlib.util.find_spec(name), f"{name} is not installed")
    return importlib.import_module(name)


def data(name):
    path = Path(os.environ.get("FSTCORE_DATA", "FSTCORE_DATA")) / name
    need(path.exists(), f"set FSTCORE_DATA to a folder that holds {name}")
    return path.resolve()


def cuda_package(name):
    """Return the folder of a package that ./run-tests installs apart, since their files clash."""
    path = Path(os.environ.get("FSTCORE_TEST_CUDA", ROOT / ".venv/cuda")) / name
    need(path.is_dir(), f"{name} is not installed; ./run-tests installs it")
    return path
