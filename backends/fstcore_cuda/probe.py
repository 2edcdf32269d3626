"""Whether CUDA can run here and, if not, the one thing to do about it. No probe opens a device."""

import importlib
import os
import sys
from types import ModuleType

from fstcore.backend import Status
from fstcore.errors import BackendError
from fstcore_cuda.profiles import Profile

# The process that started CUDA, once one has.
_started_by: list[int] = []


def one_line(error: BaseException) -> str:
    return " ".join(str(error).split())[:200]


def refuse_after_fork() -> None:
    if _started_by and _started_by[0] != os.getpid():
        raise BackendError(
            "CUDA does not survive a fork, and this process's parent had started it; "
            'start workers with "spawn", or use the cpu backend in them'
        )


def device_count() -> int:
    import cupy

    refuse_after_fork()
    count = cupy.cuda.runtime.getDeviceCount()
    _started_by[:] = [os.getpid()]
    return count


def device_status(sparse: bool = False) -> Status:
    try:
        cupy = _import_cupy()
        profile = _first_device(cupy)
        _check_compiler(cupy, profile)
        if sparse:
            _check_cusparse(cupy)
    except BackendError as error:
        return Status(False, str(error))
    return Status(True, str(profile))


def _import_cupy() -> ModuleType:
    try:
        import cupy
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise BackendError(f"CuPy is not installed; {_how_to_install()}") from None
        _check_cache()
        cause = f"CuPy is installed, but does not load ({one_line(error)}); reinstall it"
        raise BackendError(cause) from None
    return cupy


def _how_to_install() -> str:
    """PyTorch pins NVIDIA's libraries, so pip can put beside it only the extra of the same CUDA."""
    version = getattr(getattr(sys.modules.get("torch"), "version", None), "cuda", None)
    if version and (major := version.partition(".")[0]) in ("11", "12", "13"):
        return f'in the checkout, pip install ".[cuda{major}]", since torch.version.cuda is {version}'
    return (
        'in the checkout, pip install ".[cuda12]" (cuda13 for CUDA 13; cuda11 for a K40, which needs '
        "Python 3.13 or earlier); beside PyTorch, take the one that matches torch.version.cuda"
    )


def _check_cache() -> None:
    folder = os.environ.get("CUPY_CACHE_DIR") or os.path.expanduser("~/.cupy/kernel_cache")
    if os.environ.get("CUPY_CACHE_IN_MEMORY") == "1":
        return
    nearest = os.path.abspath(folder)
    while not os.path.exists(nearest):
        nearest = os.path.dirname(nearest)
    if not (os.path.isdir(nearest) and os.access(nearest, os.W_OK)):
        cause = f"CuPy cannot write its cache in {folder}; set CUPY_CACHE_DIR to a folder that it can"
        raise BackendError(cause)


def _first_device(cupy: ModuleType) -> Profile:
    _check_cache()
    try:
        count = device_count()
    except BackendError:
        raise
    except Exception as error:  # what a missing driver raises depends on the version of CuPy
        if "driver" in str(error).lower() or "libcuda" in str(error):
            cause = f"no usable CUDA driver ({one_line(error)}); install or update NVIDIA's driver"
            raise BackendError(cause) from None
        if "NoDevice" not in str(error):
            raise BackendError(f"CUDA does not start ({one_line(error)}); see what nvidia-smi says") from None
        count = 0
    if not count:
        raise BackendError("no CUDA device is visible; check CUDA_VISIBLE_DEVICES")
    return Profile.from_properties(cupy.cuda.runtime.getDeviceProperties(cupy.cuda.runtime.getDevice()))


def _toolkit_remedy(cupy: ModuleType) -> str:
    if int(cupy.__version__.partition(".")[0]) < 14:
        return "install the CUDA toolkit that this CuPy was built for"
    return "install again with the cuda12 or cuda13 extra that matches this CuPy, which brings it"


def _path_finder(cupy: ModuleType) -> ModuleType | None:
    """Return the package through which CuPy 14 and later find the CUDA toolkit, or None."""
    has_pathfinder = int(cupy.__version__.partition(".")[0]) >= 14
    return importlib.import_module("cuda.pathfinder") if has_pathfinder else None


def _check_compiler(cupy: ModuleType, profile: Profile) -> None:
    try:
        version, known = cupy.cuda.nvrtc.getVersion(), cupy.cuda.nvrtc.getSupportedArchs()
    except Exception:
        raise BackendError(f"NVRTC, CUDA's compiler, is missing; {_toolkit_remedy(cupy)}") from None
    major, minor = profile.capability
    if 10 * major + minor < min(known):
        extra = "cuda11" if major < 5 else "cuda12"
        raise BackendError(
            f"NVRTC {version[0]}.{version[1]} cannot compile for {profile.name}; "
            f'uninstall this CuPy, and then in the checkout pip install ".[{extra}]"'
        )
    try:
        finder = _path_finder(cupy)
        found = finder is None or finder.find_nvidia_header_directory("cudart") is not None
    except Exception:
        found = False
    if not found:
        raise BackendError(f"CUDA's headers, which CuPy compiles with, are missing; {_toolkit_remedy(cupy)}")


def _check_cusparse(cupy: ModuleType) -> None:
    try:
        if (finder := _path_finder(cupy)) is not None:
            finder.load_nvidia_dynamic_lib("cusparse")
        importlib.import_module("cupyx.cusparse")
    except Exception:
        raise BackendError(f"cuSPARSE is missing; {_toolkit_remedy(cupy)}") from None
