"""Geodesic discs on a triangulated surface, as weights of a lead field's columns."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

_BLOCK = 0.05  # m; centres in one such cube share a cutting of the mesh
_MOST_DISTANCES = 1_000_000  # held at a time


@dataclass(frozen=True, eq=False)
class Surface:
    """A mesh, some of whose vertices are locations of a lead field."""

    points: np.ndarray
    normals: np.ndarray
    triangles: np.ndarray
    #: The vertex of each location, and its gain columns' directions ``(n, axes, 3)``.
    vertices: np.ndarray
    axes: np.ndarray

    @cached_property
    def areas(self) -> np.ndarray:
        """The area of each vertex: a third of its triangles'."""
        a, b, c = self.points[self.triangles.T]
        thirds = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 6
        return np.bincount(self.triangles.ravel(), thirds.repeat(3), len(self.points))

    @cached_property
    def edges(self) -> sparse.csr_array:
        """The lengths of the edges, both ways."""
        ends = self.triangles.ravel(), np.roll(self.triangles, 1, axis=1).ravel()
        shape = (len(self.points),) * 2
        graph = sparse.csr_array((np.ones(len(ends[0])), ends), shape)
        graph = (graph + graph.T).tocsr()
        starts = np.repeat(self.points, np.diff(graph.indptr), axis=0)
        graph.data = np.linalg.norm(starts - self.points[graph.indices], axis=1)
        return graph

    @cached_property
    def spacing(self) -> float:
        """The typical distance from a location to the sixth nearest."""
        places = self.points[self.vertices]
        some = places[:: len(places) // 1000 + 1]
        return float(np.median(KDTree(places).query(some, [min(7, len(places))])[0]))

    @cached_property
    def owners(self) -> np.ndarray:
        """The location that stands for each vertex; -1 where the lead field has none."""
        nearest = dijkstra(
            self.edges,
            indices=self.vertices,
            return_predecessors=True,
            limit=1.5 * self.spacing,
            min_only=True,
        )[2]
        location_at = np.full(len(self.points), -1)
        location_at[self.vertices] = np.arange(len(self.vertices))
        return np.where(nearest >= 0, location_at[nearest.clip(0)], -1)

    @cached_property
    def currents(self) -> sparse.csr_array:
        """The weights of the gain's columns for a unit current density at each vertex.

        A field changes slowly with the place but fast with the direction. So a vertex
        borrows its location's place, and keeps its own normal if the gain is free.
        """
        owned = np.flatnonzero(self.owners >= 0)
        owners, n_axes = self.owners[owned], self.axes.shape[1]
        weights = self.areas[owned, None]
        if n_axes > 1:
            axes, normals = self.axes[owners], self.normals[owned]
            weights = weights * np.einsum("nax,nx->na", axes, normals)
        columns = n_axes * owners[:, None] + np.arange(n_axes)
        entries = weights.ravel(), (owned.repeat(n_axes), columns.ravel())
        shape = len(self.points), n_axes * len(self.vertices)
        return sparse.csr_array(entries, shape, dtype=np.float32)

    def around(
        self, centres: np.ndarray, reach: float
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """Find the vertices within reach of some locations, along the mesh's edges.

        Yields indices of some centres; then for each vertex found, which of those it
        belongs to, the vertex, and its distance.
        """
        places = self.points[self.vertices[centres]]
        blocks = np.unique(places // _BLOCK, axis=0, return_inverse=True)[1].ravel()
        coordinates = np.ascontiguousarray(self.points.T)
        for block in np.unique(blocks):
            inside = np.flatnonzero(blocks == block)
            low, high = places[inside].min(0)[:, None], places[inside].max(0)[:, None]
            gaps = coordinates - coordinates.clip(low, high)
            near = np.flatnonzero(np.square(gaps).sum(axis=0) <= reach**2)
            graph = self.edges[near][:, near]
            n_parts = len(inside) * len(near) // _MOST_DISTANCES + 1
            for some in np.array_split(inside, min(n_parts, len(inside))):
                starts = np.searchsorted(near, self.vertices[centres[some]])
                distances = dijkstra(graph, indices=starts, limit=reach)
                found = np.flatnonzero(distances <= reach)
                rows, columns = np.divmod(found, len(near))
                vertices, distances = near[columns], distances.ravel()[found]
                owned = self.owners[vertices] >= 0
                yield some, rows[owned], vertices[owned], distances[owned]

    def disc(self, centre: int, radius: float) -> np.ndarray:
        """List the vertices of one disc."""
        return next(self.around(np.array([centre]), radius))[2]

    def disc_fields(
        self, gain: np.ndarray, centres: np.ndarray, radii: np.ndarray
    ) -> np.ndarray:
        """Give the fields ``(centres, radii, dims)`` of discs with a unit total moment.

        ``gain`` has a row for each column of the lead field, and ``radii`` ascend.
        """
        fields = np.empty((len(centres), len(radii), gain.shape[1]), gain.dtype)
        for some, rows, vertices, distances in self.around(centres, radii[-1]):
            rings = rows * len(radii) + np.searchsorted(radii, distances)
            shape = len(some) * len(radii), len(self.points)
            ones = np.ones(len(rings), np.float32)
            members = sparse.csr_array((ones, (rings, vertices)), shape)
            sums = ((members @ self.currents) @ gain).reshape(len(some), len(radii), -1)
            for ring in range(1, len(radii)):
                sums[:, ring] += sums[:, ring - 1]
            areas = (members @ self.areas).reshape(len(some), -1, 1).cumsum(axis=1)
            fields[some] = sums / np.maximum(areas, 1e-30).astype(gain.dtype)
        return fields
