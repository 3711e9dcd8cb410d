"""The scan for sources of several rows: rotating ones, mirrored ones, and the posterior.

A *place* is a location or a mirrored pair of them, and its *block* is all directions there.
"""

from typing import Any

import numpy as np

from . import small_matrices
from .projection import DUPLICATE, Projection
from .scan import Scanner, combine
from .source_kind import MirrorPairs

_FLOOR = 1e-5  # of a direction's power; less is lost in the grid's float32
_DOUBTFUL = 1e-3  # a pivot so small that float32 leaves only two digits of a score
_CHUNK = 512  # locations scored in float64 at a time
#: A bound must allow for dipoles that point along weak directions, which the prior
#: penalizes less. This is what two save, in noise powers, by a fifth of the field each.
_TURNED = 2 * np.log(25)


class Blocks:
    """Every place's block, with what the held sources leave of it."""

    def __init__(self, scanner: Scanner, pairs: MirrorPairs | None) -> None:
        self._grid, self._data, self._noise = scanner.grid, scanner.data, scanner.noise
        #: The locations of each place, ``(n_places, 1 or 2)``.
        self.places = np.arange(self._grid.n_locations)[:, None]
        own = np.eye(self._grid.n_directions)[:, :, None] * self._grid.visible
        if pairs is not None:
            self.places = pairs.locations
            own = small_matrices.gram(self.joined(self._grid.basis))
        self._products = self.joined(scanner.products)
        held = small_matrices.gram(self.joined(scanner.held_overlap))
        self._own = own.astype(self._products.dtype) - held
        self._ridges = None if scanner.ridges is None else self.joined(scanner.ridges)
        self._by_flags: dict[tuple[bool, ...], Any] = {}

    def joined(self, values: np.ndarray) -> np.ndarray:
        """Turn ``(..., k, n_locations)`` into ``(..., block's size, n_places)``."""
        if self.places.shape[1] == 1:
            return values
        return np.concatenate([values.take(side, -1) for side in self.places.T], -2)

    def _remainders(
        self, others: Projection, use_weak: np.ndarray, overlap: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give what others leave of each block: its Gram matrix, products and ridges.

        The ridges are on the diagonal already. A closed direction gets no field and a
        ridge of one, so that it neither gains nor costs anything.
        """
        is_open, ridges, gram = self._opened(tuple(use_weak.tolist()))
        products = self._products
        if len(others):
            if overlap is None:
                overlap = self.joined(self._grid.project(others.basis))
            products = products - combine(self._data @ others.basis.T, overlap)
            seen = overlap if is_open is None else overlap * is_open
            gram = gram - small_matrices.gram(seen)
        return gram, products if is_open is None else products * is_open, ridges

    def _opened(self, use_weak: tuple[bool, ...]) -> tuple[Any, np.ndarray, np.ndarray]:
        """Give the open directions (None for all), their ridges, and the blocks' Gram."""
        if use_weak not in self._by_flags:
            grid, sides = self._grid, zip(self.places.T, use_weak, strict=True)
            is_open = np.concatenate(
                [
                    (grid.visible if weak else grid.strong).take(at, 1)
                    for at, weak in sides
                ]
            )
            ridges = np.where(is_open, 0 if self._ridges is None else self._ridges, 1)
            ridges = ridges.astype(self._own.dtype)
            gram = self._own * is_open * is_open[:, None]
            gram += np.eye(len(gram))[:, :, None] * ridges
            self._by_flags[use_weak] = None if is_open.all() else is_open, ridges, gram
        return self._by_flags[use_weak]

    def whole(
        self,
        others: Projection,
        use_weak: np.ndarray,
        overlap: np.ndarray | None = None,
        floor: float = _FLOOR,
        coupling: np.ndarray | float = 0.0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give what all directions of each block take off the cost together.

        The second result is the least power that any of them has of its own, or zero if
        that is under ``floor``: it tells how far a score can be trusted.
        ``overlap`` is that of the others' basis with the blocks, if it is known.
        ``coupling`` is what the prior adds to the ridges, if it ties directions together.
        """
        gram, products, ridges = self._remainders(others, use_weak, overlap)
        factor = small_matrices.cholesky(gram + coupling, floor)
        parts = small_matrices.substitute(factor, products.swapaxes(0, 1))
        scores = sum(np.square(part).sum(axis=0) for part in parts)
        inverse = np.square([row[-1] for row in factor])
        if self._ridges is not None:
            # Rounding may leave less than the ridge; a lost direction costs nothing.
            shares = np.minimum(inverse * ridges + (inverse == 0), 1)
            scores = scores + self._noise * np.log(
                shares.prod(axis=0, dtype=float) + 1e-300
            )
        least = inverse.all(axis=0) / (inverse.max(axis=0) + 1e-30)
        return np.asarray(scores, float), least

    def bounds(self, others: Projection, use_weak: np.ndarray) -> np.ndarray:
        """Give the most that two fixed dipoles could take off the cost at each pair.

        That is what the block's best two directions catch, while two dipoles have to take
        one from each side. A prior's penalty is a generous estimate, unless the forward's
        orientations are fixed.
        """
        gram, products, ridges = self._remainders(others, use_weak, None)
        gram, size, penalty = gram.astype(float), len(gram), 0.0
        if self._ridges is not None:
            k = size // 2
            det = (gram[0, 0] * gram[k, k] - gram[0, k] ** 2).clip(1e-60)
            penalty = np.log(det / (ridges[0] * ridges[k])) - _TURNED * (k > 1)
        factor = small_matrices.cholesky(gram, _FLOOR)
        caught = small_matrices.sandwich(small_matrices.gram(products), factor)
        matrices = np.zeros((len(self.places), size, size))
        for i, row in enumerate(caught):
            matrices[:, i, : i + 1] = np.transpose(row)
        return np.linalg.eigvalsh(matrices)[:, -2:].sum(axis=1) - self._noise * penalty


def blocks_of(scanner: Scanner) -> Blocks:
    """Give the blocks of a scanner's kind of source, which are made once."""
    if (pairs := scanner.kind.pairs) not in scanner.derived:
        scanner.derived[pairs] = Blocks(scanner, pairs)
    return scanner.derived[pairs]


def scores_of_places(
    scanner: Scanner, others: Projection, use_weak: np.ndarray
) -> np.ndarray:
    """Give what a source could take off the cost at each place, in the grid's precision."""
    if scanner.kind.is_plain:
        return scanner.estimate(others, bool(use_weak[0]))[1]
    blocks = blocks_of(scanner)
    if not scanner.kind.rotating:
        return blocks.bounds(others, use_weak)
    visible = scanner.grid.visible[0, blocks.places[:, 0]]
    return np.where(visible, blocks.whole(others, use_weak)[0], -np.inf)


def rotating_map(scanner: Scanner, fields: np.ndarray, use_weak: bool) -> np.ndarray:
    """Give the power that ``fields`` explain with a rotating dipole at each location."""
    others = Projection(fields)
    scores, pivots = blocks_of(scanner).whole(others, np.array([use_weak]))
    doubtful = np.flatnonzero(pivots < _DOUBTFUL)
    for start in range(0, len(doubtful), _CHUNK):
        left = others.leave(
            scanner.vectors(some := doubtful[start:][:_CHUNK], use_weak)
        )
        _, sizes, basis = np.linalg.svd(left, full_matrices=False)
        caught = np.square(basis @ scanner.data.T).sum(axis=2)
        scores[some] = (caught * (sizes**2 > DUPLICATE)).sum(axis=1)
    return scores + np.square(scanner.data @ others.basis.T).sum()
