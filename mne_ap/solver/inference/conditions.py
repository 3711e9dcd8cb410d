"""How sure a difference between two conditions is."""

import numpy as np

from ..projection import compress, remove, span
from .noise import noise_gain
from .prior import NOISE_MARGIN

#: Lagrange multipliers, against the largest variance. Each gives a valid limit, and the
#: best of these is within 0.1 % of the exact one.
_MULTIPLIERS = np.logspace(-12, 8, 2001)


def amplitude_errors(fields: np.ndarray, white: np.ndarray) -> np.ndarray:
    """Give each amplitude's standard error at one sample, from what the fields leave.

    In a difference of conditions, activity that both have does not count as noise.
    """
    left = np.square(remove(span(fields), white.T)).mean(axis=0).sum()
    noise = NOISE_MARGIN * left / (len(white) - len(fields))
    return np.sqrt(noise) * np.linalg.norm(np.linalg.pinv(fields.T), axis=1)


def shown_in(fields: np.ndarray, white: np.ndarray, n_locations: int) -> np.ndarray:
    """Tell for each field whether it explains more than a scan of noise could."""
    shown = np.zeros(len(fields), bool)
    for i in range(len(fields) if white.any() else 0):
        others = span(np.delete(fields, i, axis=0))
        left = remove(others, compress(white / np.abs(white).max()).T)
        caught = np.square(left @ span(remove(others, fields[[i]])).T).sum()
        shown[i] = caught > noise_gain(left, len(white) - len(others), n_locations, 3)
    return shown


def length_limits(vector: np.ndarray, ellipsoid: np.ndarray) -> tuple[float, float]:
    """Give the least and the greatest length of ``x`` near a vector ``v``.

    ``x`` ranges over ``(x - v)' inv(ellipsoid) (x - v) <= 1``.
    """
    variances, axes = np.linalg.eigh(ellipsoid)
    squares, weights = np.square(vector @ axes), variances[-1] * _MULTIPLIERS
    least = weights * ((squares / (weights[:, None] + variances)).sum(axis=1) - 1)
    gaps = weights[:, None] + (variances[-1] - variances)
    most = (weights + variances[-1]) * ((squares / gaps).sum(axis=1) + 1)
    return float(np.sqrt(max(least.max(), 0))), float(np.sqrt(most.min()))
