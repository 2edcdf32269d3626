"""What a device is like: enough to size launches and to tell whether a model fits. Never a timing."""

from typing import Any, NamedTuple

_GIB = 1 << 30
# Cores in a multiprocessor, by compute capability. The driver does not report them.
_CORES = {(3, 0): 192, (3, 5): 192, (3, 7): 192, (6, 0): 64, (7, 0): 64, (7, 2): 64, (7, 5): 64, (8, 0): 64}
# More blocks than this for each multiprocessor only queue, so threads take several arcs instead.
_BLOCKS_EACH = 64
#: S, T and P.
BYTES_AN_ARC = 12
#: For each state at each position: a back-pointer, or for counts a cost.
BYTES_A_CELL = 8
# For each state: the columns that one input works on, its first ones, and the final states.
_BYTES_A_STATE = 48


class Profile(NamedTuple):
    name: str
    capability: tuple[int, int]
    multiprocessors: int
    cores: int  # in each multiprocessor
    memory: int  # bytes

    @classmethod
    def from_properties(cls, properties: dict[str, Any]) -> "Profile":
        """Read what `cupy.cuda.runtime.getDeviceProperties` returns."""
        capability = properties["major"], properties["minor"]
        name, cores = properties["name"].decode(errors="replace"), _CORES.get(capability, 128)
        return cls(name, capability, properties["multiProcessorCount"], cores, properties["totalGlobalMem"])

    def launch(self, threads: int, parts: int = 1) -> tuple[int, int]:
        """Return the grid and block sizes. As in the paper, a block has a thread for each core."""
        blocks = min(-(-threads // self.cores), max(1, _BLOCKS_EACH * self.multiprocessors // parts))
        return parts * blocks, self.cores

    def fits(self, states: int, arcs: int) -> bool:
        """Tell whether a machine fits with the least that any work on it takes."""
        return bytes_needed(states, arcs) <= self.memory

    def __str__(self) -> str:
        size = f"{self.multiprocessors} x {self.cores} cores, {self.memory / _GIB:.0f} GiB"
        return f"{self.name}, compute capability {self.capability[0]}.{self.capability[1]}, {size}"


def bytes_needed(states: int, arcs: int) -> int:
    return BYTES_AN_ARC * arcs + _BYTES_A_STATE * states


PROFILES = {
    "K40": Profile("Tesla K40", (3, 5), 15, 192, 12 * _GIB),
    "Titan X": Profile("GeForce GTX Titan X", (5, 2), 24, 128, 12 * _GIB),
    "P100": Profile("Tesla P100", (6, 0), 56, 64, 16 * _GIB),
}
