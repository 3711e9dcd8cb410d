"""What a source is made of.

A *source* is what a search moves as one: a dipole, or a mirrored pair of them. A dipole
owns *rows*, which are fields with a time course each: one if its orientation is fixed,
and one for every open direction if it rotates. A disc is a fixed dipole on its own grid.
"""

from collections.abc import Sequence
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
    #: The correlation that the posterior expects between the left and the right moment,
    #: in the gain's axes: ``(n_pairs, axes, axes)``. None if they are independent.
    correlation: np.ndarray | None = None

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
    #: With ``pairs``, so many sources are single all the same. They come first.
    n_single: int = 0

    @property
    def is_plain(self) -> bool:
        """Whether a source is one row, as in the paper."""
        return not self.rotating and self.pairs is None

    @property
    def size(self) -> int:
        """The number of dipoles in a further source."""
        return 1 if self.pairs is None else 2

    def of(self, source: int) -> "Kind":
        """Give the kind that all would have if they were like one source."""
        return Kind(self.rotating, self.pairs if source >= self.n_single else None)

    def mixing(self, n_single: int, n_pairs: int) -> "Kind":
        """Give the kind of so many single dipoles and mirrored pairs."""
        if not n_pairs:
            return Kind(self.rotating)
        return Kind(self.rotating, self.pairs, n_single)

    def dipoles(self, *sources: int) -> list[int]:
        """List the dipoles of some sources; those of a pair follow each other."""
        if self.pairs is None:
            return list(sources)
        single = self.n_single
        return [
            dipole
            for i in sources
            for dipole in ([i] if i < single else [2 * i - single, 2 * i - single + 1])
        ]

    def locations(
        self, states: np.ndarray, sources: Sequence[int] | None = None
    ) -> np.ndarray:
        """Give the dipoles' locations, from each source's location or number of a pair."""
        found = [states[..., :0]]
        for source in range(states.shape[-1]) if sources is None else sources:
            pairs, places = self.of(source).pairs, states[..., source]
            found.append(
                places[..., None] if pairs is None else pairs.locations[places]
            )
        return np.concatenate(found, axis=-1)

    def count(self, n_dipoles: int) -> int:
        """Give the number of sources that so many dipoles make."""
        return min(n_dipoles, (n_dipoles + self.n_single) // self.size)

    def sources(self, n_dipoles: int) -> np.ndarray:
        """Give the source of each dipole."""
        return np.array([self.count(i) for i in range(n_dipoles)], int)


PLAIN = Kind()
