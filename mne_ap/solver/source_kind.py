"""What a source is made of.

A *source* is what a search moves as one: a dipole, or a mirrored pair of them. A dipole
owns *rows*, which are fields with a time course each: one if its orientation is fixed,
and one for every open direction if it rotates. A disc is a fixed dipole on its own grid.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class MirrorPairs:
    """The pairs of locations that a mirrored source may choose from."""

    #: The left and the right location of each, ``(n_pairs, 2)``.
    locations: np.ndarray
    #: The nearest pairs of each, itself included.
    neighbours: np.ndarray
    #: The nearest pair of every location of the grid.
    nearest: np.ndarray

    def around(self, locations: np.ndarray) -> np.ndarray:
        """Give the locations ``(n, 2)`` of the pairs next to one pair's."""
        own = (self.locations == locations).all(axis=1).argmax()
        return self.locations[self.neighbours[own]]


@dataclass(frozen=True, eq=False)
class Kind:
    """The kind of the sources that a search looks for."""

    rotating: bool = False
    #: None if the sources are single dipoles.
    pairs: MirrorPairs | None = None

    @property
    def is_plain(self) -> bool:
        """Whether a source is one row, as in the paper."""
        return not self.rotating and self.pairs is None

    @property
    def size(self) -> int:
        """The number of dipoles in a source."""
        return 1 if self.pairs is None else 2

    def dipoles(self, *sources: int) -> list[int]:
        """List the dipoles of some sources; those of a pair follow each other."""
        size = self.size
        return [size * source + i for source in sources for i in range(size)]

    def count(self, n_dipoles: int) -> int:
        """Give the number of sources that so many dipoles make."""
        return n_dipoles // self.size


PLAIN = Kind()
