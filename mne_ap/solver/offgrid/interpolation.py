"""The lead field between the points of a small lattice."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from ..grid import SILENT_DIRECTION, WEAK_DIRECTION

_DEGREE = 4
# No constant term, so that a lattice point at the centre is met exactly.
_POWERS = np.array(
    [p for p in product(range(_DEGREE + 1), repeat=3) if 0 < sum(p) <= _DEGREE]
)
_N_FITTED = 100  # nearest lattice points that a polynomial goes through
# The unit of length, in m. Where the skull cuts a lattice so that it leaves some terms
# open, a unit well above the spacing makes the fit prefer the low degrees.
_SMOOTH_OVER = 0.03


def ball(radius: float) -> np.ndarray:
    """Give the whole-numbered points within a radius, the origin first."""
    points = np.array(list(product(range(-int(radius), int(radius) + 1), repeat=3)))
    distances = np.linalg.norm(points, axis=1)
    return points[np.argsort(distances, kind="stable")[: (distances <= radius).sum()]]


@dataclass(frozen=True, eq=False)
class Lattice:
    """Exact whitened lead fields ``(n, 3, dims)`` round the first of some points."""

    points: np.ndarray
    gain: np.ndarray
    spacing: float


class InterpolatedGain:
    """A polynomial through the part of a lattice that is nearest to a point."""

    def __init__(self, lattice: Lattice, near: np.ndarray) -> None:
        order = np.argsort(np.linalg.norm(lattice.points - near, axis=1))[:_N_FITTED]
        self.lattice, self.centre = lattice, lattice.points[order[0]]
        #: How far from the centre, along each axis, the polynomial is trusted.
        self.reach = 1.5 * lattice.spacing
        self._exact = lattice.gain[order[0]]
        change = (lattice.gain[order] - self._exact).reshape(len(order), -1)
        self._weights = (
            np.linalg.pinv(self._terms(lattice.points[order]), 1e-10) @ change
        )
        # From exact fields: interpolation error would make a silent direction weak.
        sizes = np.linalg.svd(self._exact, compute_uv=False)
        self._n_visible = int((sizes > SILENT_DIRECTION * sizes[0]).sum())

    def _terms(self, points: np.ndarray) -> np.ndarray:
        offsets = (points - self.centre) / _SMOOTH_OVER
        return np.prod(offsets[..., None, :] ** _POWERS, axis=-1)

    def __call__(self, point: np.ndarray) -> np.ndarray:
        """Give the ``(3, dims)`` lead field at a point."""
        return self._exact + (self._terms(point) @ self._weights).reshape(3, -1)

    def directions(
        self, point: np.ndarray, use_weak: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the axes that a dipole may use there, as rows, and their strengths."""
        axes, sizes, _ = np.linalg.svd(self(point), full_matrices=False)
        count = self._n_visible
        if not use_weak and sizes[2] <= WEAK_DIRECTION * sizes[0]:
            count = min(count, 2)
        return axes.T[:count], sizes[:count]
