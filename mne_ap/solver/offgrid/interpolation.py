"""The lead field round a point, as a polynomial in position."""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from ..grid import SILENT_DIRECTION

MM = 1e-3
#: The polynomials' unit of length, in m. Where the skull cuts a lattice so that it
#: leaves some terms open, a unit well above the spacing makes a fit prefer low degrees.
UNIT = 0.03
_DEGREE = 4
_N_FITTED = 100  # nearest lattice points that a polynomial goes through


@cache
def powers(degree: int) -> np.ndarray:
    """List the exponents of x, y and z in each term, the constant first."""
    every = product(range(degree + 1), repeat=3)
    return np.array([each for each in every if sum(each) <= degree])


@cache
def _derivatives(degree: int) -> np.ndarray:
    """Give the matrix from the terms to themselves and their three slopes a mm."""
    own = powers(degree)
    lowered = own - np.eye(3, dtype=int)[:, None]
    slopes = (own[:, None, None] == lowered).all(axis=3) * own.T * (MM / UNIT)
    return np.hstack([np.eye(len(own)), slopes.reshape(len(own), -1)])


def terms(offsets: np.ndarray, degree: int) -> np.ndarray:
    """Evaluate the terms at ``(..., 3)`` offsets in m."""
    raised = np.ones((degree + 1, *offsets.T.shape))
    raised[1:] = offsets.T / UNIT
    for power in range(2, degree + 1):
        raised[power] *= raised[power - 1]
    x, y, z = powers(degree).T
    return (raised[x, 0] * raised[y, 1] * raised[z, 2]).T


def terms_and_slopes(offsets: np.ndarray, degree: int) -> np.ndarray:
    """Evaluate the terms, and their slopes along x, y and z: ``(n, 4, n_terms)``."""
    return (terms(offsets, degree) @ _derivatives(degree)).reshape(len(offsets), 4, -1)


@dataclass(frozen=True, eq=False)
class LocalGain:
    """The whitened lead field round a centre, where it is exact."""

    centre: np.ndarray
    degree: int
    #: ``(n_terms, 3 * dims)``.
    coefficients: np.ndarray
    #: From exact fields: interpolation error would make a silent direction weak.
    n_visible: int

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Give the ``(..., 3, dims)`` lead field at points."""
        flat = terms(points - self.centre, self.degree) @ self.coefficients
        return flat.reshape(*points.shape, -1)

    def with_slopes(self, points: np.ndarray) -> np.ndarray:
        """Give it with its slopes a mm, ``(n, 4, 3, dims)``."""
        flat = terms_and_slopes(points - self.centre, self.degree) @ self.coefficients
        return flat.reshape(len(points), 4, 3, -1)


@dataclass(frozen=True, eq=False)
class ExactFields:
    """Exact whitened lead fields ``(n, 3, dims)`` round the first of some points."""

    points: np.ndarray
    gain: np.ndarray
    spacing: float

    def near(self, point: np.ndarray) -> LocalGain:
        """Fit a polynomial to the part that is nearest to a point."""
        order = np.argsort(np.linalg.norm(self.points - point, axis=1))[:_N_FITTED]
        centre, gain = self.points[order[0]], self.gain[order].reshape(len(order), -1)
        varying = terms(self.points[order] - centre, _DEGREE)[:, 1:]
        fitted = np.linalg.pinv(varying, 1e-10) @ (gain - gain[0])
        sizes = np.linalg.svd(self.gain[order[0]], compute_uv=False)
        n_visible = int((sizes > SILENT_DIRECTION * sizes[0]).sum())
        return LocalGain(centre, _DEGREE, np.r_[gain[:1], fitted], n_visible)
