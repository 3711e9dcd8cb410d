"""One-to-one pairing of two sets of positions."""

import numpy as np
from scipy.optimize import linear_sum_assignment


def match_positions(
    first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each of ``first`` its partner in ``second``, and the distance to it.

    The pairing has the least total distance; ``second`` is at least as long.
    """
    distances = np.linalg.norm(first[:, None] - second, axis=2)
    rows, partners = linear_sum_assignment(distances)
    return partners, distances[rows, partners]
