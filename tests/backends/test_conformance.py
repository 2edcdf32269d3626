"""The conformance suite on each backend that runs in one process, and on each search of `cpu`."""

import pytest

from fstcore.backend.registry import backend_status
from fstcore.testing import Conformance
from tests.backends.real_data import RealData


class TestSerial(Conformance):
    backend = "serial"


class TestCpu(Conformance, RealData):
    backend = "cpu"


class TestCpuFrontier(Conformance, RealData):
    backend, options = "cpu", {"search": "frontier"}


class TestCpuPython(Conformance):
    backend, options = "cpu", {"search": "python"}


class TestCpuSweep(Conformance, RealData):
    backend, options = "cpu", {"search": "sweep", "lanes": False}


class TestCpuLanes(Conformance, RealData):
    backend, options = "cpu", {"search": "sweep", "lanes": True, "share": True}


class TestCpuChunks(Conformance):
    backend, options = "cpu", {"chunk": 2}


class TestCpuFrontierWithCheckpoints(Conformance):
    backend, options = "cpu", {"search": "frontier", "memory_budget": 1}


class TestCpuSweepWithCheckpoints(Conformance):
    backend, options = "cpu", {"search": "sweep", "lanes": False, "memory_budget": 1}


class TestScipy(Conformance, RealData):
    backend = "scipy"


@pytest.mark.gpu
class OnDevice(Conformance, RealData):
    @pytest.fixture(autouse=True)
    def device(self):
        if not (status := backend_status(self.backend)).available:
            pytest.skip(status.detail)


class TestCuda(OnDevice):
    backend = "cuda"


class TestCudaLanes(OnDevice):
    backend, options = "cuda", {"lanes": True, "share": True}


class TestCusparse(OnDevice):
    backend = "cusparse"
