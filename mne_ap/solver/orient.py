"""The best orientations of all sources together, at fixed locations."""

import numpy as np


def solve_orientations(
    vectors: np.ndarray,
    data: np.ndarray,
    start: np.ndarray | None = None,
    n_steps: int = 50,
    ridges: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Maximize the explained power over the orientations, for a batch of layouts.

    Parameters
    ----------
    vectors : array, shape (n_layouts, n_sources, k, n_dims)
        Basis topographies of about unit length; zero where not allowed.
    data : array, shape (r, n_dims)
        The data as rows.
    start : array, shape (n_layouts, n_sources, k) | None
        Weights to start from. The result never explains less than they do.
    n_steps : int
        Most Gauss-Newton steps.
    ridges : array, shape (n_layouts, n_sources, k) | None
        A prior's ridge on each basis topography.

    Returns
    -------
    weights : array, shape (n_layouts, n_sources, k)
        Unit weights of the basis topographies.
    power : array, shape (n_layouts,)
        The power that each layout explains.
    """
    batch, n_sources, size, dims = vectors.shape
    flat = vectors.reshape(batch, -1, dims)
    gram = flat @ flat.swapaxes(1, 2)
    products = (flat.reshape(-1, dims) @ data.T).reshape(batch, -1, len(data))
    owner = np.repeat(np.arange(n_sources), size)
    member = owner[:, None] == np.arange(n_sources)
    same_source, identity = owner[:, None] == owner, np.eye(len(owner))
    allowed = np.einsum("bii->bi", gram) > 0
    if ridges is not None:
        gram += ridges.reshape(batch, -1, 1) * identity

    def evaluate(weights: np.ndarray) -> tuple[np.ndarray, ...]:
        mixing = weights[:, :, None] * member
        cross = gram @ mixing
        # Keeps duplicates solvable, and is far below anything that a fit resolves.
        overlap = mixing.swapaxes(1, 2) @ cross + 1e-14 * np.eye(n_sources)
        inverse = np.linalg.inv(overlap)
        captured = mixing.swapaxes(1, 2) @ products
        courses = inverse @ captured
        return (courses * captured).sum(axis=(1, 2)), cross, inverse, courses

    def normalize(weights: np.ndarray) -> np.ndarray:
        weights = weights * allowed
        return weights / np.sqrt(np.square(weights) @ same_source + 1e-300)

    if start is None:  # the main axis of each freely rotating dipole
        rotating = np.linalg.solve(gram + 1e-6 * identity, products)
        rotating = rotating.reshape(batch, n_sources, size, -1)
        start = np.linalg.eigh(rotating @ rotating.swapaxes(2, 3))[1][..., -1]
    weights = normalize(start.reshape(batch, -1))
    state = evaluate(weights)
    total, boldness = np.square(data).sum(), np.ones((batch, 1, 1))
    for _ in range(n_steps):
        power, cross, inverse, courses = state
        courses = courses[:, owner]
        gradient = ((products - cross @ state[3]) * courses).sum(axis=2)
        # Boldness 1 is Gauss-Newton; 0 is alternating least squares, which is slow
        # but cannot lose.
        curvature = gram - boldness * (cross @ inverse @ cross.swapaxes(1, 2))
        curvature += weights[:, :, None] * weights[:, None] * same_source * boldness
        curvature *= courses @ courses.swapaxes(1, 2)
        damping = 1e-13 * np.einsum("bii->b", curvature)[:, None, None] + 1e-300
        step = np.linalg.solve(curvature + damping * identity, gradient[:, :, None])
        trial = normalize(weights + step[:, :, 0])
        new = evaluate(trial)
        gain = new[0] - power
        better = gain > -1e-15
        weights = np.where(better[:, None], trial, weights)
        state = tuple(
            np.where(better.reshape(-1, *[1] * (a.ndim - 1)), a, b)
            for a, b in zip(new, state, strict=True)
        )
        if (np.abs(gain) < 1e-14 + 1e-9 * (total - state[0])).all():
            break
        boldness = better.astype(float)[:, None, None]
    return weights.reshape(batch, n_sources, size), state[0]
