"""The lead field between the points of a forward's own grid."""

from collections.abc import Callable

import numpy as np

from ..lattice import RegularGrid
from .interpolation import UNIT, LocalGain, powers, terms, terms_and_slopes

#: A polynomial's degree and the neighbours that it is fitted to: for answers, and for
#: the many trials of a search.
FINE, ROUGH = (3, 81), (2, 27)
_WIDTH = 1.2  # in steps, of the Gaussian that weights the neighbours
#: Where the edge of the grid leaves terms open, this keeps those of high degree small.
_STIFFNESS = 1e-4
#: In steps: how far a dipole may be from a location. A cell's corner is at 0.87.
_REACH = 0.9
_BLOCK = 32  # locations whitened at a time; always the same ones, for the same rounding
_MOST_KEPT = 2**25  # bytes of polynomials


class GridFields:
    """Polynomials round the locations of a grid, each made when first needed.

    Parameters
    ----------
    grid : RegularGrid
        The locations whose gain is known.
    gain_of : callable
        From a slice of all locations to their ``(n, 3, n_dims)`` float32 lead fields,
        whitened and along the head's axes.
    n_visible : int
        The directions that are not silent: 2 for MEG in a sphere, else 3.
    order : tuple
        ``FINE`` or ``ROUGH``.
    """

    def __init__(
        self,
        grid: RegularGrid,
        gain_of: Callable[[slice], np.ndarray],
        n_visible: int,
        order: tuple[int, int],
    ) -> None:
        self.grid, self.n_visible, self._gain_of = grid, n_visible, gain_of
        self._degree, self._n_fitted = order
        n_locations = len(grid.positions)
        self._gain = np.empty((n_locations, gain_of(slice(1)).size), np.float32)
        self._has_block = np.zeros(-(-n_locations // _BLOCK), bool)
        self._polynomials: dict[int, np.ndarray] = {}
        self._stencils: dict[bytes, np.ndarray] = {}

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Give the lead field and its slopes a mm, ``(..., 4, 3, dims)``."""
        flat = points.reshape(-1, 3)
        locations = self.grid.nearest(flat)[0]
        weights = terms_and_slopes(flat - self.grid.positions[locations], self._degree)
        out = np.empty((len(flat), 4, self._gain.shape[1]), np.float32)
        for own, coefficients, row in zip(
            weights.astype(np.float32), self._coefficients(locations), out, strict=True
        ):
            own.dot(coefficients, row)
        return out.reshape(*points.shape[:-1], 4, 3, -1)

    def near(self, points: np.ndarray) -> list[LocalGain]:
        """Give the polynomial that serves each point."""
        locations = self.grid.nearest(points)[0]
        return [
            LocalGain(centre, self._degree, coefficients.astype(float), self.n_visible)
            for centre, coefficients in zip(
                self.grid.positions[locations],
                self._coefficients(locations),
                strict=True,
            )
        ]

    def _coefficients(self, locations: np.ndarray) -> list[np.ndarray]:
        size = len(powers(self._degree)) * self._gain[0].nbytes
        if len(self._polynomials) * size > _MOST_KEPT:
            self._polynomials = {}
        kept, wanted = self._polynomials, locations.tolist()
        if new := list(set(wanted).difference(kept)):
            neighbours, offsets = self.grid.neighbours(np.array(new), self._n_fitted)
            self._whiten(neighbours)
            for location, own, stencil in zip(
                new, neighbours, self._stencils_for(offsets), strict=True
            ):
                kept[location] = stencil.dot(self._gain.take(own, axis=0))
        return [kept[location] for location in wanted]

    def _whiten(self, locations: np.ndarray) -> None:
        blocks = locations // _BLOCK
        for block in set(blocks[~self._has_block[blocks]].tolist()):
            part = slice(block * _BLOCK, (block + 1) * _BLOCK)
            self._gain[part] = self._gain_of(part).reshape(-1, self._gain.shape[1])
            self._has_block[block] = True

    def _stencils_for(self, offsets: np.ndarray) -> list[np.ndarray]:
        """Give the matrices from neighbours' gains to coefficients; most are the same."""
        keys = [row.tobytes() for row in offsets.astype(np.int8)]
        if new := {key: i for i, key in enumerate(keys) if key not in self._stencils}:
            made = _fit_stencils(
                offsets[list(new.values())] @ self.grid.axes,
                self.grid.step,
                self._degree,
            )
            self._stencils.update(zip(new, made, strict=True))
        return [self._stencils[key] for key in keys]


def _fit_stencils(offsets: np.ndarray, step: float, degree: int) -> np.ndarray:
    """Solve weighted least squares that meet the first of ``(n, m, 3)`` points exactly."""
    degrees = powers(degree)[1:].sum(axis=1)
    varying = np.ascontiguousarray(terms(offsets * (UNIT / step), degree)[..., 1:])
    weights = np.exp(-np.square(offsets / (_WIDTH * step)).sum(axis=2) / 2)
    weighted = varying.swapaxes(1, 2) * weights[:, None]
    ridge = np.diag(_STIFFNESS * (step / UNIT) ** (2.0 * (degree - degrees)))
    stencils = np.zeros((len(offsets), len(degrees) + 1, offsets.shape[1]))
    stencils[:, 1:] = np.linalg.inv(weighted @ varying + ridge) @ weighted
    stencils[:, 1:] *= (UNIT / step) ** degrees[:, None]
    stencils[:, :, 0] -= stencils.sum(axis=2)
    stencils[:, 0, 0] = 1
    return stencils.astype(np.float32)


def room_in(grid: RegularGrid, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give how far points are inside a grid's reach, and the direction inward."""
    locations, beyond = grid.nearest(points)
    inward = grid.positions[locations] - points
    distances = np.sqrt(np.square(inward).sum(axis=-1)) + 1e-30
    room = np.where(beyond, _REACH * grid.step - distances, np.inf)
    return room, inward / distances[..., None]
