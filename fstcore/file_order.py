"""What OpenFst's choice among ties depends on, beyond a machine's arcs and weights."""

from typing import NamedTuple

import numpy as np

from fstcore.arrays import Array, frozen, inverse, stable_order, starts_of


class FileOrder(NamedTuple):
    """The order in which a file listed each state's arcs. An `Fst` sorts its own in another way."""

    place: Array  # of each arc among those that leave its state, in the narrowest unsigned type
    known_acyclic: bool  # whether OpenFst would know, without a search, that the machine has no cycle

    @staticmethod
    def as_listed(source: Array, known_acyclic: bool) -> "FileOrder":
        """Return the order of arcs that stand as they did in the file, given the state that each leaves."""
        by_source = None if (source[1:] >= source[:-1]).all() else stable_order(source)
        grouped = source if by_source is None else source[by_source]
        sizes = np.diff(np.flatnonzero(grouped[1:] != grouped[:-1]), prepend=-1, append=len(source) - 1)
        # The places count up by one, and drop back to 0 at each state's first arc.
        steps = np.ones(len(source), np.min_scalar_type(max(int(sizes.max()) - 1, 0)))
        steps[:1] = 0
        steps[starts_of(sizes)[1:-1]] = (1 - sizes[:-1]).astype(steps.dtype)
        place = steps.cumsum(dtype=steps.dtype)
        return FileOrder(frozen(place if by_source is None else place[inverse(by_source)]), known_acyclic)

    def take(self, arcs: Array) -> "FileOrder":
        """Return the order for the same arcs, rearranged."""
        return self._replace(place=frozen(self.place.take(arcs)))

    def as_composed(self, source: Array, ilabel: Array, olabel: Array) -> Array:
        """Return the arcs by source, each state's in the order in which pynini composes a string with them.

        That is the file's order if the file is sorted by input label. If not, pynini sorts it by both labels.
        """
        listed = stable_order(source, self.place)
        states, labels = source[listed], ilabel[listed]
        if ((labels[1:] >= labels[:-1]) | (states[1:] != states[:-1])).all():
            return listed
        return stable_order(source, ilabel, olabel, self.place)

    def as_written(self, source: Array, ilabel: Array, olabel: Array) -> Array:
        """Return the arcs by source, and then by input label unless that would change OpenFst's ties."""
        by_label = stable_order(source, ilabel, self.place)
        keeps_ties = np.array_equal(by_label, self.as_composed(source, ilabel, olabel))
        return by_label if keeps_ties else stable_order(source, self.place)
