"""Device arrays and sparse matrices that refuse to mix with the host's, as CuPy's do."""

import operator
from types import SimpleNamespace

import numpy as np
import scipy.sparse


def unwrap(value):
    if isinstance(value, np.ndarray):
        raise TypeError("a host array stands where a device array belongs")
    return value.memory if isinstance(value, DeviceArray) else value


def computed(values):
    values = np.asarray(values)
    if values.dtype == np.float32:
        values = np.where(abs(values) < np.finfo(np.float32).tiny, np.float32(0), values)
    return DeviceArray(values)


def elementwise(function):
    return lambda *values: computed(function(*map(unwrap, values)))


class DeviceArray:
    def __init__(self, memory, device=0):
        self.memory, self.device = memory, SimpleNamespace(id=device)
        self.shape, self.dtype = memory.shape, memory.dtype

    def __dlpack_device__(self):
        return 2, self.device.id

    def __iadd__(self, other):
        self.memory += unwrap(other)
        return self

    def get(self):
        return self.memory.copy()

    def __array__(self, *_, **__):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def __bool__(self):
        raise TypeError("this would wait for the device")

    def __getitem__(self, index):
        return DeviceArray(np.asarray(self.memory[unwrap(index)]), self.device.id)

    def __setitem__(self, index, value):
        self.memory[unwrap(index)] = unwrap(value)

    __gt__, __truediv__ = elementwise(operator.gt), elementwise(operator.truediv)
    max, min = elementwise(np.max), elementwise(np.min)


class DeviceMatrix:
    """As in CuPy 14, a product waits to check the format, unless this matrix knows it."""

    def __init__(self, matrix, wait, is_known=False):
        if not scipy.sparse.issparse(matrix) or matrix.dtype.kind != "f" or matrix.indices.dtype != np.int32:
            raise TypeError("expected a SciPy matrix of floats with 32-bit indices")
        if not matrix.has_canonical_format:
            raise ValueError("a product would sum the duplicates in place, and wait for the device")
        self._matrix, self._wait, self.has_canonical_format = matrix, wait, is_known

    @property
    def T(self):
        return DeviceMatrix(self._matrix.T, self._wait, self.has_canonical_format)

    def __matmul__(self, vector):
        if not self.has_canonical_format:
            self._wait()
            self.has_canonical_format = True
        return computed(self._matrix @ unwrap(vector))
