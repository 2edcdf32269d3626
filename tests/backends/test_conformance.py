"""The conformance suite on the backends that need no device, and on each search of `cpu`."""

from fstcore.testing import Conformance


class TestSerial(Conformance):
    backend = "serial"


class TestCpu(Conformance):
    backend = "cpu"


class TestCpuFrontier(Conformance):
    backend, options = "cpu", {"search": "frontier"}


class TestCpuSweep(Conformance):
    backend, options = "cpu", {"search": "sweep", "lanes": False}


class TestCpuLanes(Conformance):
    backend, options = "cpu", {"search": "sweep", "lanes": True, "share": True}
