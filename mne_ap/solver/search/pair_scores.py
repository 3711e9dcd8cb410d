"""Scores of all pairs from two sets of candidate locations."""

from dataclasses import dataclass

import numpy as np

from .. import small_matrices


@dataclass(frozen=True, eq=False)
class Candidates:
    """Candidate bases, described by their products with the other sources removed."""

    #: Products of each location's basis with itself, ``(k, k, n)``.
    gram: np.ndarray
    #: Products with the data, ``(k, n, r)``.
    products: np.ndarray
    #: What a prior takes off each one's score, ``(n,)``.
    penalty: np.ndarray | None = None

    def __getitem__(self, part: slice) -> "Candidates":
        penalty = None if self.penalty is None else self.penalty[part]
        return Candidates(self.gram[:, :, part], self.products[:, part], penalty)

    def with_prior(self, ridges: np.ndarray, noise: float, n_rows: int) -> "Candidates":
        """Add ``(k, n)`` ridges, and the penalty of each one's strongest directions."""
        ridges = np.maximum(ridges, 1e-30).astype(self.gram.dtype)
        gram = self.gram + np.eye(len(ridges), dtype=ridges.dtype)[:, :, None] * ridges
        power = np.einsum("iin->in", self.gram).clip(0)
        penalty = noise * np.log1p(power / ridges)[:n_rows].sum(axis=0)
        return Candidates(gram, self.products, penalty)


def pair_scores(
    first: Candidates,
    second: Candidates,
    overlap: np.ndarray,
    floor: float,
    noise: float = 0.0,
) -> np.ndarray:
    """Give the power in the span of each pair, as ``(n_first, n_second)``.

    ``overlap`` holds the products of the two sets, ``(k, n_first, k, n_second)``.
    Directions with less than ``floor`` of power of their own add nothing. For free
    orientations this is the fit of two *rotating* dipoles: exact for synchronous
    sources, and otherwise an upper bound. A prior's penalty, of weight ``noise``, is
    exact only for fixed orientations.
    """
    if len(overlap) == 1:
        scores = _fixed_scores(first, second, overlap[0, :, 0], floor, noise)
    else:
        scores = _rotating_scores(first, second, overlap, floor)
    if first.penalty is not None and second.penalty is not None:
        scores -= first.penalty[:, None]
        scores -= second.penalty
    return scores


def _rotating_scores(
    first: Candidates, second: Candidates, overlap: np.ndarray, floor: float
) -> np.ndarray:
    size = len(overlap)
    matrix = [list(first.gram[i, : i + 1, :, None]) for i in range(size)]
    matrix += [
        [*overlap[:, :, j], *second.gram[j, : j + 1, None, :]] for j in range(size)
    ]
    factor = small_matrices.cholesky(matrix, floor)
    scores = np.zeros_like(overlap[0, :, 0])
    for column in range(first.products.shape[2]):
        products = [
            *first.products[:, :, None, column],
            *second.products[:, None, :, column],
        ]
        for part in small_matrices.substitute(factor, products):
            scores += part * part
    return scores


def _fixed_scores(
    first: Candidates,
    second: Candidates,
    overlap: np.ndarray,
    floor: float,
    noise: float,
) -> np.ndarray:
    """Evaluate ``(c_ii + c_jj - 2 g c_ij) / (1 - g^2)``, for any number of samples."""
    scale_i, scale_j = (
        small_matrices.cholesky(c.gram, floor)[0][0] for c in (first, second)
    )
    z_i = first.products[0] * scale_i[:, None]
    z_j = second.products[0] * scale_j[:, None]
    g = overlap * scale_i[:, None]
    g *= scale_j
    scores = (-2 * z_i) @ z_j.T
    scores *= g
    scores += np.square(z_i).sum(axis=1)[:, None]
    scores += np.square(z_j).sum(axis=1)
    g *= g
    left = np.subtract(1, g, out=g)
    left[left < floor] = np.inf
    scores /= left
    if noise:
        scores -= noise * np.log(left)
    return scores
