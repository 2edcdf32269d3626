"""Lattices and n-best lists, as a backend returns them."""

from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from fstcore.arrays import Array, owners, starts_of
from fstcore.errors import FstError
from fstcore.limits import MAX_ARCS, MAX_LINKS

#: `arc` counts through the machines of a cascade. A final weight has FINAL - its state, counted likewise.
#: `entry` is the entry of the input that the link reads. An `olabel` of -1 - s is a copy of the symbol s.
LINK = np.dtype([("cost", "f8"), ("source", "i4"), ("arc", "i4"), ("entry", "i4"), ("olabel", "i4")])
NO_ARC, FINAL = -1, -2
# In place of an entry: the link reads the symbol that is pending for its machine, or it reads nothing.
PENDING, EPSILON = -1, -2


class Lattice(NamedTuple):
    """Paths lead from node 0, which no link enters, to the last node. With no path there are no nodes.

    Node q is entered by links[starts[q]:starts[q + 1]]. A link's whole cost is its own and its entry's.
    """

    starts: Array
    links: Array
    cost: float  # of the best path: inf if there is none, and -inf after a negative cycle
    reached: int

    @classmethod
    def without_path(cls, reached: int) -> "Lattice":
        return cls(np.zeros(1, np.int64), np.zeros(0, LINK), np.inf, reached)

    @staticmethod
    def joined(size: int, parts: Sequence[tuple[Array | slice, list["Lattice"]]]) -> list["Lattice"]:
        """Put together the lattices of some inputs each. A later part takes the place of an earlier one."""
        lattices, every = dict[int, Lattice](), np.arange(size)
        for inputs, part in parts:
            lattices.update(zip(every[inputs].tolist(), part, strict=True))
        return [lattices[i] for i in range(size)]

    def whole_costs(self, entry_costs: Array) -> Array:
        """Return the cost of each link, with that of the entry that it reads."""
        costs, reads = self.links["cost"].copy(), self.links["entry"] >= 0
        costs[reads] += entry_costs[self.links["entry"][reads]]
        return costs

    def keeping(self, kept: Array) -> "Lattice":
        """Return the lattice of some of the links, without the nodes that they leave alone."""
        links, target = self.links[kept], owners(self.starts)[kept]
        used = np.zeros(len(self.starts) - 1, bool)
        used[links["source"]] = used[target] = True
        links["source"] = (used.cumsum() - 1)[links["source"]]
        return self._replace(starts=starts_of(np.bincount(target, minlength=len(used))[used]), links=links)


class OutputStrings(NamedTuple):
    """The text of each output label, with its separator: text[starts[k]:starts[k + 1]] for labels[k]."""

    labels: Array  # in increasing order
    starts: Array
    text: Array

    def of(self, label: int) -> bytes:
        at = self.labels.searchsorted(label)
        return self.text[self.starts[at] : self.starts[at + 1]].tobytes() if label else b""


class NBestOptions(NamedTuple):
    """Which paths to list for each input."""

    n: int
    spelling: OutputStrings | None = None  # if given, list only the best path of each text
    summed: bool = False  # give each text the total of its paths
    n_if_cyclic: int = 0  # in place of n for a lattice with a cycle, if not 0
    openfst_ties: bool = False  # list only the path of a string that OpenFst would find
    all_arcs: bool = False  # list the later machines' arcs too, as links number them

    @property
    def needs_whole_lattice(self) -> bool:
        """Whether the list depends on paths that may lie far behind the best."""
        return self.summed or self.n_if_cyclic > 0

    def arcs_below(self, first_arcs: int) -> int:
        """Return the number below which a link's arc is listed, given `Cascade.first_arcs`."""
        return MAX_ARCS if self.all_arcs else first_arcs


class PathLists(NamedTuple):
    """Input i has `counts[i]` paths from number `firsts[i]`, best first. Costs leave out the sets' shifts."""

    costs: Array  # of each input's best path
    reached: Array
    firsts: Array
    counts: Array
    path_costs: Array
    arc_starts: Array  # path p has arcs[arc_starts[p]:arc_starts[p + 1]], by default the first machine's
    arcs: Array
    label_starts: Array
    olabels: Array  # without epsilons

    @classmethod
    def of_one(
        cls, cost: float, reached: int, paths: Sequence[tuple[float, Array, Array]] = ()
    ) -> "PathLists":
        """Make the list of one input from the cost, the arcs and the output labels of each path."""
        costs, arcs, olabels = zip(*paths, strict=True) if paths else ((), (), ())
        head = np.array([cost]), np.array([reached]), np.zeros(1, np.int64), np.array([len(paths)])
        flat = [
            (starts_of(list(map(len, part))), np.concatenate([np.zeros(0, np.int32), *part]))
            for part in (arcs, olabels)
        ]
        return cls(*head, np.array(costs, np.float64), *flat[0], *flat[1])

    @classmethod
    def joined(cls, size: int, parts: Sequence[tuple[Array | slice, "PathLists"]]) -> "PathLists":
        """Put together the lists of some inputs each. A later part takes the place of an earlier one."""
        heads = [np.empty(size), *(np.empty(size, np.int64) for _ in range(3))]
        done = 0
        for inputs, part in parts:
            own = part.costs, part.reached, part.firsts + done, part.counts
            for head, values in zip(heads, own, strict=True):
                head[inputs] = values
            done += len(part.path_costs)
        costs, arc_starts, arcs, label_starts, olabels = zip(*(part[4:] for _, part in parts), strict=True)
        paths = np.concatenate(costs), _joined_starts(arc_starts), np.concatenate(arcs)
        return cls._make([*heads, *paths, _joined_starts(label_starts), np.concatenate(olabels)])


def _joined_starts(parts: Sequence[Array]) -> Array:
    return starts_of(np.concatenate(list(map(np.diff, parts))))


class TooManyLinks(FstError):
    """The lattice of one input would pass MAX_LINKS."""


def refuse_size() -> NoReturn:
    raise TooManyLinks(
        f"the search of one input passes the limit of {MAX_LINKS:,} links; narrow it with --beam, or beam="
    )


def refuse_string() -> NoReturn:
    raise TooManyLinks(
        f"with OpenFst's ties, the search of one input passes the limit of {MAX_LINKS:,} links; "
        "cut it into shorter ones"
    )
