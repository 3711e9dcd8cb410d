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
        self._outward = np.sign((normals * a).sum())  # the sign of the volume
        self._tree = KDTree(self._corners.mean(axis=1))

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
        closest = np.arange(len(points)), distance.argmin(axis=1)
        return -self._outward * np.sign(height[closest]) * distance[closest]
