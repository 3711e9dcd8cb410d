"""Depth inside a closed triangle mesh."""

import numpy as np
from scipy.spatial import KDTree

_NEARBY = 16  # triangles searched for the closest point


class ClosedSurface:
    """A smooth, closed mesh such as an inner skull."""

    def __init__(self, points: np.ndarray, triangles: np.ndarray) -> None:
        self._corners = points[triangles]
        a, b, c = self._corners.swapaxes(0, 1)
        normals = np.cross(b - a, c - a)
        self._normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        self._tree = KDTree(self._corners.mean(axis=1))
        # The triangles as seen from above, for counting crossings.
        seen = self._corners[np.abs(normals[:, 2]) > 1e-16]
        self._heights, middles = seen[..., 2], seen[..., :2].mean(axis=1)
        self._to_shares = np.linalg.inv(
            np.dstack([seen[..., :2], np.ones_like(self._heights)])
        )
        self._reach = np.linalg.norm(seen[..., :2] - middles[:, None], axis=2).max()
        self._flat_tree = KDTree(middles)

    def encloses(self, points: np.ndarray) -> np.ndarray:
        """Count crossings above each point, which holds for a mesh with folds too."""
        feet = points[:, :2] + [1.1e-9, 0.7e-9]  # off any edge that a grid shares
        pairs = KDTree(feet).sparse_distance_matrix(
            self._flat_tree, self._reach, output_type="ndarray"
        )
        point, to_shares = pairs["i"], self._to_shares[pairs["j"]]
        shares = (
            np.einsum("nx,nxc->nc", feet[point], to_shares[:, :2]) + to_shares[:, 2]
        )
        above = (shares * self._heights[pairs["j"]]).sum(axis=1) > points[point, 2]
        crossed = point[above & (shares >= 0).all(axis=1)]
        return np.bincount(crossed, minlength=len(points)) % 2 == 1

    def depth(self, points: np.ndarray) -> np.ndarray:
        """Give the distance of ``(n, 3)`` points to the mesh, negative outside."""
        nearby = self._tree.query(points, min(_NEARBY, len(self._corners)))[1]
        corners, normals = self._corners[nearby], self._normals[nearby]
        edges = np.roll(corners, -1, axis=2) - corners
        offsets = points[:, None, None] - corners
        along = ((offsets * edges).sum(-1) / (edges * edges).sum(-1)).clip(0, 1)
        to_edge = np.linalg.norm(offsets - along[..., None] * edges, axis=-1).min(-1)
        height = (offsets[:, :, 0] * normals).sum(-1)
        above = ((np.cross(edges, offsets) * normals[:, :, None]).sum(-1) >= 0).all(-1)
        distance = np.where(above, np.abs(height), to_edge)
        return np.where(self.encloses(points), 1, -1) * distance.min(axis=1)
