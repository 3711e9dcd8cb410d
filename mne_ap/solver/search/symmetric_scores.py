"""The most that each of some given pairs of locations could explain."""

import numpy as np

from .. import small_matrices
from ..projection import Projection
from ..scan import Scanner

_FLOOR = 1e-5  # float32 cannot resolve a direction with less power of its own
#: What a prior's penalty falls by, in noise powers, if both dipoles turn to directions
#: five times weaker than their strongest.
_TURNED = 2 * np.log(25)


class SymmetricScores:
    """A scan of ``(n_pairs, 2)`` locations."""

    def __init__(self, scanner: Scanner, locations: np.ndarray) -> None:
        self._scanner, self._locations = scanner, locations
        self._gram = small_matrices.gram(self._joined(scanner.grid.basis))

    def _joined(self, array: np.ndarray) -> np.ndarray:
        """Turn ``(..., k, n_locations)`` into ``(..., 2 k, n_pairs)``."""
        return np.concatenate([array.take(side, -1) for side in self._locations.T], -2)

    def bounds(self, others: Projection, use_weak: bool) -> np.ndarray:
        """Give the power that each pair could add to ``others``.

        That is what the best two directions in the joint span of both locations catch;
        two dipoles have to take one from each. With fixed orientations it is exact. A
        prior's penalty is otherwise an estimate, and a generous one.
        """
        scanner, grid = self._scanner, self._scanner.grid
        taken = grid.project(others.basis)
        shares = (scanner.data @ others.basis.T).astype(taken.dtype)
        products = self._joined(scanner.products - np.tensordot(shares, taken, 1))
        taken = self._joined(np.concatenate([scanner.held_overlap, taken]))
        allowed = self._joined(grid.visible if use_weak else grid.strong)
        gram = (self._gram - small_matrices.gram(taken)).astype(float)
        size, penalty = len(gram), 0.0
        if scanner.ridges is not None:
            ridges = np.maximum(self._joined(scanner.ridges), 1e-30)
            gram += np.eye(size)[:, :, None] * ridges
            k = size // 2
            det = (gram[0, 0] * gram[k, k] - gram[0, k] ** 2).clip(1e-60)
            penalty = np.log(det / (ridges[0] * ridges[k])) - _TURNED * (k > 1)
        factor = small_matrices.cholesky(gram * allowed * allowed[:, None], _FLOOR)
        caught = small_matrices.sandwich(small_matrices.gram(products), factor)
        matrices = np.zeros((len(self._locations), size, size))
        for i, row in enumerate(caught):
            matrices[:, i, : i + 1] = np.transpose(row)
        fit = np.linalg.eigvalsh(matrices)[:, -2:].sum(axis=1)
        return fit - scanner.noise * penalty
