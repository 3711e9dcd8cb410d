"""The exhaustive scan: the best place for one source, given the others."""

from copy import copy

import numpy as np

from . import small_matrices
from .grid import Grid

#: A topography with less than this share of its power outside the span of the other
#: sources is a duplicate of them.
DUPLICATE = 1e-8
#: Unexplained power below this share of the data is rounding error of the lead field.
EXACT_FIT = 1e-12

_KEPT_PRODUCTS = 48
_CONFIRM_CHUNK = 512


def compress(data: np.ndarray) -> np.ndarray:
    """Give a factor of ``data @ data.T`` with at most as many columns as rows."""
    if data.shape[1] <= data.shape[0]:
        return data
    return square_root(data @ data.T)


def square_root(product: np.ndarray) -> np.ndarray:
    """Factor a positive semi-definite matrix, leaving out its null space."""
    power, vectors = np.linalg.eigh(product)
    keep = power > 1e-15 * power[-1]
    return vectors[:, keep] * np.sqrt(power[keep])


def span(topographies: np.ndarray) -> np.ndarray:
    """Orthonormalize rows in turn; for so few, a library QR is mostly overhead."""
    basis = np.empty_like(topographies)
    for i, row in enumerate(topographies):
        for _ in range(2 if i else 0):  # the second pass removes the first's rounding
            row = row - (basis[:i] @ row) @ basis[:i]
        basis[i] = row / (np.sqrt(row @ row) + 1e-300)
    return basis


def independent(rows: np.ndarray) -> bool:
    """Tell whether no row is a duplicate of those before it."""
    own = np.einsum("qm,qm->q", span(rows), rows)
    return bool((own**2 > DUPLICATE * np.square(rows).sum(axis=1)).all())


def remove(basis: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Project the span of orthonormal ``basis`` out of ``rows`` ``(..., dims)``."""
    if not len(basis):
        return rows
    flat = rows.reshape(-1, rows.shape[-1])
    return (flat - np.dot(flat @ basis.T, basis)).reshape(rows.shape)


class Scanner:
    """One data set on one grid.

    Parameters
    ----------
    grid : Grid
        The candidate locations.
    data : array, shape (n_dims, n_samples)
        Whitened data. All powers that come out are shares of its total.
    held : array, shape (n_held, n_dims) | None
        Topographies of sources that stay where they are. They are projected out of
        everything, so the rest of the solver never sees them.
    """

    def __init__(
        self, grid: Grid, data: np.ndarray, held: np.ndarray | None = None
    ) -> None:
        self.grid = grid
        self.held = span(held) if held is not None else np.empty((0, len(data)))
        factor = compress(data / np.abs(data).max())
        #: The data as rows, ``(r, dims)``.
        self.data = remove(self.held, factor.T / np.linalg.norm(factor))
        self.held_overlap = grid.project(self.held)
        self._overlaps: dict[bytes, np.ndarray] = {}
        self.set_products(grid.project(self.data))

    def set_products(self, products: np.ndarray) -> None:
        """Take the products that belong to ``data``."""
        #: Every basis vector times the data, ``(r, k, n)``.
        self.products = products
        self.power = float(np.square(self.data).sum())
        self._captured = small_matrices.gram(products)
        self._captured_total = np.einsum("iin->n", self._captured)
        self._data_overlaps: dict[bytes, np.ndarray] = {}

    def mixed(self, mixing: np.ndarray) -> "Scanner":
        """Scan ``mixing @ data`` instead, without a pass over the lead field."""
        other = copy(self)
        other.data = mixing @ self.data
        other.set_products(_combine(mixing, self.products))
        return other

    def vectors(self, locations: np.ndarray, use_weak: bool | np.ndarray) -> np.ndarray:
        """Give float64 bases ``(n, k, dims)``; weak directions only where ``use_weak``."""
        vectors = np.ascontiguousarray(self.grid.take(locations), dtype=np.float64)
        if self.grid.has_weak and not np.all(use_weak):
            vectors[:, 2] *= (self.grid.strong[2, locations] | use_weak)[:, None]
        return remove(self.held, vectors)

    def overlap(self, topography: np.ndarray) -> np.ndarray:
        """Multiply a topography with every basis vector, into ``(k, n)``."""
        key = topography.tobytes()
        found = self._overlaps.pop(key, None)
        if found is None:
            found = self.grid.project(topography[None])[0]
        return _keep(self._overlaps, key, found)

    def _data_overlap(self, topography: np.ndarray) -> np.ndarray:
        key = topography.tobytes()
        found = self._data_overlaps.pop(key, None)
        if found is None:
            found = _combine(self.data @ topography, self.products)
        return _keep(self._data_overlaps, key, found)

    def estimate(
        self, others: np.ndarray, use_weak: bool, floor: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Score locations in the grid's precision: locations, scores, error bounds.

        The score is the power that a source there explains beyond ``others``: the top
        generalized eigenvalue of ``(R R', I - G G')``, where ``G`` holds the overlaps
        with the others and ``R`` the products with what they leave of the data.
        Locations that cannot reach ``floor`` are left out.
        """
        size, dtype = self.grid.n_directions, self.products.dtype
        eps = float(np.finfo(dtype).eps)
        g = h = self.held_overlap[:0]
        rounding = 16 * eps
        if len(others):
            basis = span(others)
            unmix = np.linalg.inv(others @ basis.T)
            rounding *= float(np.abs(unmix).sum(axis=1).max())
            taken = basis @ self.data.T
            g = _combine(unmix, np.array([self.overlap(a) for a in others]))
            h = _combine(unmix, np.array([self._data_overlap(a) for a in others]))
            h -= _combine(taken @ taken.T / 2, g)
        overlaps = np.concatenate([self.held_overlap, g]) if len(self.held) else g
        locations, captured = np.arange(self.grid.n_locations), self._captured
        if floor > 0:  # traces bound the score, at a fraction of its cost
            most = self._captured_total - 2 * np.einsum("qin,qin->n", g, h)
            least = 1 - np.einsum("qin,qin->n", overlaps, overlaps)
            margin = size * rounding * (self.power + floor)
            locations = np.flatnonzero(most + margin >= floor * least)
            captured, g, h, overlaps = (
                array.take(locations, axis=2) for array in (captured, g, h, overlaps)
            )
        cross = np.einsum("qin,qjn->ijn", g, h)
        denominator = np.eye(size, dtype=dtype)[:, :, None] - small_matrices.gram(
            overlaps
        )
        factor = small_matrices.cholesky(denominator, eps)
        # No eigenvalue exceeds one, so the determinant bounds the smallest from below.
        with np.errstate(divide="ignore", over="ignore"):
            product = np.square(np.prod([row[-1] for row in factor], axis=0))
        sound = (product > 0) & (product < 0.5 / rounding)
        if not use_weak and self.grid.has_weak:
            factor[2][2] *= self.grid.strong[2, locations]
        for row in factor:
            row[-1] *= sound
        score = small_matrices.top_generalized(
            captured - cross - cross.swapaxes(0, 1), factor
        )
        error = np.where(sound, rounding * self.power * product, np.inf)
        if size == 3:  # the cubic formula loses half the digits at a double root
            error += 2 * eps**0.5 * np.abs(score)
        return locations, score, error

    def confirm(
        self, others: np.ndarray, locations: np.ndarray, use_weak: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Score some locations in float64: scores, and unit basis weights ``(n, k)``."""
        if len(locations) > _CONFIRM_CHUNK:
            parts = np.array_split(locations, len(locations) // _CONFIRM_CHUNK + 1)
            results = [self.confirm(others, part, use_weak) for part in parts]
            scores, weights = map(np.concatenate, zip(*results, strict=True))
            return scores, weights
        vectors = remove(span(others), self.vectors(locations, use_weak))
        left, axes = np.linalg.eigh(vectors @ vectors.swapaxes(1, 2))
        usable = left > DUPLICATE
        axes *= (usable / np.sqrt(np.where(usable, left, 1)))[:, None]
        flat = vectors.reshape(-1, vectors.shape[2]) @ self.data.T
        products = axes.swapaxes(1, 2) @ flat.reshape(*left.shape, -1)
        # The shift ranks unusable directions below usable ones that explain nothing.
        shift = np.eye(left.shape[1]) * ~usable[:, None]
        scores, best = np.linalg.eigh(products @ products.swapaxes(1, 2) - shift)
        weights = (axes @ best[:, :, -1:])[:, :, 0]
        weights /= np.maximum(np.linalg.norm(weights, axis=1, keepdims=True), 1e-300)
        return np.where(usable.any(axis=1), scores[:, -1], -np.inf), weights

    def fit_map(self, others: np.ndarray, use_weak: bool) -> np.ndarray:
        """Give the power that ``others`` explain with a source at each location."""
        _, rough, error = self.estimate(others, use_weak)
        scores = rough.astype(np.float64)
        doubtful = np.flatnonzero(error > 1e-2 * self.power)  # the bound is generous
        if len(doubtful):
            scores[doubtful] = self.confirm(others, doubtful, use_weak)[0]
        return np.maximum(scores, 0) + np.square(self.data @ span(others).T).sum()

    def best(
        self, others: np.ndarray, use_weak: bool, misfit: float = np.inf
    ) -> tuple[int, np.ndarray] | None:
        """Find the location, and its basis weights, that adds most to ``others``.

        Gives None if no location brings the unexplained power below ``misfit``.
        """
        left = float(np.square(remove(span(others), self.data)).sum())
        floor = left - misfit
        if left > EXACT_FIT:
            locations, score, error = self.estimate(others, use_weak, floor)
            leaders = locations[score + error >= (score - error).max(initial=floor)]
        else:  # nothing is left to explain: stay out of the others' way
            likeness = np.square(self.held_overlap).sum(axis=(0, 1))
            for topography in others:
                likeness += np.square(self.overlap(topography)).sum(axis=0)
            leaders = np.argsort(np.where(self.grid.visible[0], likeness, np.inf))[:1]
        if not len(leaders):
            return None
        scores, weights = self.confirm(others, leaders, use_weak)
        winner = scores.argmax()
        if scores[winner] <= floor + 1e-3 * EXACT_FIT:
            return None
        return int(leaders[winner]), weights[winner]


def _combine(weights: np.ndarray, arrays: np.ndarray) -> np.ndarray:
    """Mix ``(r, k, n)`` arrays along their first axis, in their own precision."""
    flat = np.dot(weights.astype(arrays.dtype), arrays.reshape(len(arrays), -1))
    return flat.reshape(*weights.shape[:-1], *arrays.shape[1:])


def _keep(cache: dict[bytes, np.ndarray], key: bytes, value: np.ndarray) -> np.ndarray:
    """Store as the most recently used entry, and forget the least recent."""
    cache[key] = value
    if len(cache) > _KEPT_PRODUCTS:
        del cache[next(iter(cache))]
    return value
