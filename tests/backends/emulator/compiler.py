"""Compiling CUDA source with g++, against device.h."""

import ctypes
import functools
import os
import re
import subprocess
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
#: Set in the process that runs with AddressSanitizer preloaded.
SANITIZING = "FSTCORE_TEST_SANITIZE"

_COMMON = [
    "g++",
    "-std=c++17",
    "-O2",
    "-g1",
    "-fPIC",
    "-fno-strict-aliasing",
    "-fno-semantic-interposition",
    "-U_FORTIFY_SOURCE",
]
_COMMON += ["-fcf-protection=none"] * (os.uname().machine == "x86_64")
# Stacks are switched behind the sanitizer's back, so it watches only the heap, where device arrays are.
_SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "--param=asan-stack=0"]
_INTERLEAVE = ["-fsanitize=thread", "--param=tsan-instrument-func-entry-exit=0", "-fno-threadsafe-statics"]


@functools.cache
def _folder():
    return tempfile.TemporaryDirectory(prefix="fstcore-emulator-")


def _compile(*arguments):
    handle, output = tempfile.mkstemp(suffix=".o", dir=_folder().name)
    os.close(handle)
    plain = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
    done = subprocess.run([*_COMMON, *arguments, "-o", output], capture_output=True, text=True, env=plain)
    assert done.returncode == 0, done.stderr
    return output


@functools.cache
def _scheduler(flags):
    return _compile("-c", *flags, HERE / "scheduler.cpp")


@functools.cache
def load(code, defines):
    """Return a library with `launch`, and with signature_NAME and call_NAME for each kernel."""
    sanitize = tuple(_SANITIZE) if os.environ.get(SANITIZING) else ()
    exports = "".join(f"EXPORT({name})\n" for name in re.findall(r"^KERNEL (\w+)", code, re.MULTILINE))
    source = Path(_folder().name) / "kernels.cpp"
    source.write_text(f'#include "device.h"\n#line 1 "kernels.cu"\n{code}\n{exports}')
    kernels = _compile("-c", *(sanitize or _INTERLEAVE), *defines, f"-I{HERE}", source)
    return ctypes.CDLL(_compile("-shared", "-Wl,-Bsymbolic", *sanitize, kernels, _scheduler(sanitize)))
