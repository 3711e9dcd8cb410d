"""The whole-numbered coordinates of a regular volume grid."""

from functools import cache
from itertools import product

import numpy as np
from scipy.spatial import KDTree

#: In steps: how far a point may be from its node, as after rounding to 0.1 mm.
_ASTRAY = 0.03
#: In steps: how far neighbours are sought. A corner of a cube still finds 60.
_FARTHEST = 4.5
_ADJOINING = 1.8  # in steps: reaches the 26 cells that touch one
_MOST_NODES = 2**26  # of the bounding box; a head at 1 mm has an eighth of that
_N_PROBED = 200  # points that stand for all


@cache
def ball(radius: float) -> np.ndarray:
    """Give the whole-numbered points within a radius, from the origin outward."""
    points = np.array(list(product(range(-int(radius), int(radius) + 1), repeat=3)))
    distances = np.linalg.norm(points, axis=1)
    return points[np.argsort(distances, kind="stable")[: (distances <= radius).sum()]]


def find_axes(positions: np.ndarray) -> np.ndarray | None:
    """Give three steps, as rows, that lead to every point; None if there are none."""
    middle = np.linalg.norm(positions - positions.mean(axis=0), axis=1).argmin()
    offsets = positions - positions[middle]
    lengths = np.linalg.norm(offsets, axis=1)
    across, axes = offsets, np.empty((3, 3))
    for axis in axes:  # the shortest step that leaves the line or plane so far
        sizes = np.linalg.norm(across, axis=1)
        if not (leaving := (sizes > 0.8 * lengths) & (lengths > 1e-5)).any():
            return None
        axis[:] = offsets[step := np.where(leaving, lengths, np.inf).argmin()]
        across = (
            across - np.outer(across @ across[step], across[step]) / sizes[step] ** 2
        )
    # Near points first, or the rounding of one step would add up to a whole one.
    for reach in (5 * np.linalg.norm(axes[2]), np.inf):
        near = offsets[lengths < reach]
        nodes = np.c_[(near @ np.linalg.inv(axes)).round(), np.ones(len(near))]
        solution = np.linalg.solve(nodes.T @ nodes, nodes.T @ near)
        axes = solution[:3]
        if np.abs((near - nodes @ solution) @ np.linalg.inv(axes)).max() > _ASTRAY:
            return None
    return axes if np.prod(np.ptp(nodes[:, :3], axis=0)) < _MOST_NODES else None


class RegularGrid:
    """Some locations of a grid whose ``axes`` are known, for looking them up by place."""

    def __init__(
        self, positions: np.ndarray, axes: np.ndarray, locations: np.ndarray
    ) -> None:
        self.positions, self.axes, self.locations = positions, axes, locations
        #: The longest of the three steps.
        self.step = float(np.linalg.norm(axes, axis=1).max())
        self._to_nodes = np.linalg.inv(axes)
        nodes = ((positions - positions[0]) @ self._to_nodes).round().astype(int)
        corner = nodes.min(axis=0) - int(_FARTHEST)
        #: The whole-numbered coordinates of every position.
        self.nodes = nodes - corner
        self._origin = positions[0] + corner @ axes
        shape = self.nodes.max(axis=0) + int(_FARTHEST) + 1
        self._last = shape - 1
        self._strides = np.array([shape[1] * shape[2], shape[2], 1])
        self._table = np.full(shape.prod(), -1, np.int32)
        self._table[self.nodes[locations] @ self._strides] = locations
        self._adjoining = ball(_ADJOINING)[1:] @ self._strides
        self._tree = KDTree(positions[locations], balanced_tree=False)

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the nearest location of each point, and whether it is beyond its cell."""
        nodes = np.rint((points - self._origin) @ self._to_nodes).astype(int)
        cells = np.minimum(np.maximum(nodes, 1), self._last - 1) @ self._strides
        found = self._table[cells]
        if (beyond := found < 0).any():
            found[beyond] = self._nearest_beyond(points[beyond], cells[beyond])
        return found, beyond

    def _nearest_beyond(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Look in the adjoining cells, and only then in the tree, which is slower."""
        around = self._table[cells[:, None] + self._adjoining]
        offsets = self.positions[around] - points[:, None]
        squares = np.einsum("nax,nax->na", offsets, offsets) + (around < 0)
        found = around[np.arange(len(around)), squares.argmin(axis=1)]
        if (far := found < 0).any():
            found[far] = self.locations[self._tree.query(points[far])[1]]
        return found

    def around(self, locations: np.ndarray, radius: float = _FARTHEST) -> np.ndarray:
        """List the locations at the offsets ``ball(radius)`` of each; -1 where none is."""
        own = self.nodes[locations] @ self._strides
        return self._table[own[:, None] + ball(radius) @ self._strides]

    def neighbours(
        self, locations: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the nearest locations of each, itself first, and their offsets in steps.

        Where there are too few, the location itself fills the row.
        """
        around = self.around(locations)
        ranks = np.argsort(around < 0, axis=1, kind="stable")[:, :count]
        ranks *= np.take_along_axis(around, ranks, 1) >= 0
        return np.take_along_axis(around, ranks, 1), ball(_FARTHEST)[ranks]

    @property
    def fullness(self) -> float:
        """The share of its 26 neighbours that a typical location has."""
        some = self.locations[:: -(-len(self.locations) // _N_PROBED)]
        return float(
            np.median((self.around(some, _ADJOINING)[:, 1:] >= 0).mean(axis=1))
        )

    def thinned(self, spacing: float) -> np.ndarray:
        """Pick a location from every cube of about some width that holds any."""
        factor = max(1, round(spacing / self.step))
        cubes, within = np.divmod(self.nodes[self.locations], factor)
        order = np.argsort(np.square(within).sum(axis=1), kind="stable")
        first = np.unique((cubes @ self._strides)[order], return_index=True)[1]
        return np.sort(self.locations[order[first]])
