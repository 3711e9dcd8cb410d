"""The best orientations of all sources together, at fixed locations."""

from functools import cache

import numpy as np


def solve_orientations(
    vectors: np.ndarray,
    data: np.ndarray,
    start: np.ndarray | None = None,
    n_steps: int = 50,
    ridges: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Maximize the explained power over the orientations, for a batch of arrangements.

    Parameters
    ----------
    vectors : array, shape (n_arrangements, n_sources, k, n_dims)
        Basis topographies of about unit length; zero where not allowed.
    data : array, shape (r, n_dims)
        The data as rows.
    start : array, shape (n_arrangements, n_sources, k) | None
        Weights to start from. The result never explains less than they do.
    n_steps : int
        Most Gauss-Newton steps.
    ridges : array, shape (n_arrangements, n_sources, k) | None
        A prior's ridge on each basis topography.

    Returns
    -------
    weights : array, shape (n_arrangements, n_sources, k)
        Unit weights of the basis topographies.
    power : array, shape (n_arrangements,)
        The power that each arrangement explains.
    settled : array of bool, shape (n_arrangements,)
        Whether a further step would gain nothing.
    """
    solved = np.zeros(vectors.shape[:3])
    vectors = open_planes(vectors)
    batch, n_sources, size, dims = vectors.shape
    flat = vectors.reshape(batch, -1, dims)
    gram = flat @ flat.swapaxes(1, 2)
    products = (flat.reshape(-1, dims) @ data.T).reshape(batch, -1, len(data))
    member, same_source, identity = _patterns(n_sources, size)
    allowed = gram.diagonal(0, 1, 2) > 0
    if ridges is not None:
        gram += ridges[..., :size].reshape(batch, -1, 1) * identity
    # Keeps duplicates solvable, and is far below anything that a fit resolves.
    loading = 1e-14 * identity[:n_sources, :n_sources]

    def evaluate(weights: np.ndarray) -> tuple[np.ndarray, ...]:
        weights = weights * allowed
        weights /= np.sqrt(np.square(weights) @ same_source + 1e-300)
        mixing = weights[:, None] * member
        cross = mixing @ gram
        inverse = np.linalg.inv(cross @ mixing.swapaxes(1, 2) + loading)
        captured = mixing @ products
        courses = inverse @ captured
        return (courses * captured).sum(axis=(1, 2)), weights, cross, inverse, courses

    if start is None:  # the main axis of each freely rotating dipole
        rotating = np.linalg.inv(gram + 1e-6 * identity) @ products
        rotating = rotating.reshape(batch, n_sources, size, -1)
        start = np.linalg.eigh(rotating @ rotating.swapaxes(2, 3))[1][..., -1]
    state = evaluate(start[..., :size].reshape(batch, -1))
    total, better = np.vdot(data, data), np.ones(batch, bool)
    settled = ~better
    for _ in range(n_steps):
        power, weights, cross, inverse, courses = state
        own_courses, across = courses.repeat(size, axis=1), cross.swapaxes(1, 2)
        gradient = ((products - across @ courses) * own_courses).sum(axis=2)
        # With the coupling this is Gauss-Newton. Without, after a step that failed, it
        # is alternating least squares, which is slow but cannot lose.
        coupling = weights[:, :, None] * weights[:, None] * same_source
        coupling -= across @ inverse @ cross
        curvature = gram + better[:, None, None] * coupling
        curvature *= own_courses @ own_courses.swapaxes(1, 2)
        curvature += (1e-13 * curvature.trace(0, 1, 2) + 1e-300)[
            :, None, None
        ] * identity
        new = evaluate(
            weights + np.linalg.solve(curvature, gradient[..., None])[..., 0]
        )
        gain = new[0] - power
        if not (better := gain > -1e-15).all():
            for fresh, old in zip(new, state, strict=True):
                fresh[~better] = old[~better]
        state = new
        if (settled := np.abs(gain) < 1e-14 + 1e-9 * (total - state[0])).all():
            break
    solved[..., :size] = state[1].reshape(batch, n_sources, size)
    return solved, state[0], settled


def open_planes(vectors: np.ndarray) -> np.ndarray:
    """Leave the third direction out of ``(..., k, dims)`` bases if none of them has it."""
    closed = vectors.shape[-2] == 3 and not vectors[..., 2, :].any()
    return vectors[..., :2, :] if closed else vectors


@cache
def _patterns(n_sources: int, size: int) -> tuple[np.ndarray, ...]:
    """Mark each source's basis vectors, the pairs of one source, and the diagonal."""
    member = np.eye(n_sources).repeat(size, axis=1)
    return member, member.T @ member, np.eye(n_sources * size)
