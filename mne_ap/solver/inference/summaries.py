"""What a posterior's map says of one dipole: its middle, and how far it reaches."""

import numpy as np
from scipy.spatial.distance import cdist

#: How far (m) a mode reaches. Beyond it lies another: the mean of two is in neither.
MODE_RADIUS = 0.03
_N_SHIFTS = 20
_MOST_CENTRES = 500  # that stand for a map where it is widened
#: Errors of the head have a long tail. They are drawn from two normal laws: the wider has
#: this share, and this many times the deviation.
_TAIL_SHARE, _TAIL_WIDTH = 0.2, 2.0


def _centres(chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give some locations, and weights, that stand for a map."""
    if len(held := np.flatnonzero(chances)) <= _MOST_CENTRES:
        return held, chances[held].astype(float)
    marks = (np.arange(_MOST_CENTRES) + 0.5) / _MOST_CENTRES * chances.sum(dtype=float)
    drawn = np.searchsorted(chances.cumsum(dtype=float), marks)
    held, counts = np.unique(drawn, return_counts=True)
    return held, counts / _MOST_CENTRES


def mean_of_mode(
    chances: np.ndarray, positions: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, float]:
    """Give the mean of a dipole's mode, by mean shift, and its root mean square radius."""
    held = np.flatnonzero(chances)
    points, weights, mean = positions[held], chances[held].astype(float), start
    spread = 0.0
    for _ in range(_N_SHIFTS):
        near = weights * (np.linalg.norm(points - mean, axis=1) < MODE_RADIUS)
        if near.any():
            mean = near @ points / near.sum()
            spread = np.sqrt(near @ np.square(points - mean).sum(axis=1) / near.sum())
    return mean, float(spread)


def widened(chances: np.ndarray, positions: np.ndarray, error: float) -> np.ndarray:
    """Add a displacement of some root mean square length, within the source space."""
    held, weights = _centres(chances)
    squares = cdist(positions[held], positions, "sqeuclidean")
    variance = error**2 / 3 / (1 + _TAIL_SHARE * (_TAIL_WIDTH**2 - 1))
    spread = np.zeros(len(positions))
    for share, width in ((1 - _TAIL_SHARE, 1), (_TAIL_SHARE, _TAIL_WIDTH)):
        kernels = np.exp(-squares / (2 * variance * width**2))
        spread += share * (weights / kernels.sum(axis=1)) @ kernels
    return spread / spread.sum()


def reach(chances: np.ndarray, distances: np.ndarray, share: float) -> float:
    """Give the distance within which a map has some share of its probability."""
    order = np.argsort(distances)
    inside = chances[order].cumsum(dtype=float)
    return float(distances[order][np.searchsorted(inside, share * inside[-1] + 1e-9)])
