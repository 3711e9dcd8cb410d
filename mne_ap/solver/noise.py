"""What noise could do to a fit, judged from the residual.

Whitening makes the noise equal across channels but says nothing of its level after
averaging, nor of its smoothness in time. So every test here takes the residual's
channels as independent draws of one time series. That holds for any ``nave`` and any
filter, and it counts activity that the model leaves out as noise.
"""

import numpy as np
from scipy import optimize, special

from .layout import Layout
from .scan import EXACT_FIT, Scanner, remove, span


def residual(scanner: Scanner, layout: Layout) -> np.ndarray:
    """Give the unexplained data as rows, ``(r, dims)``."""
    return remove(span(layout.topographies), scanner.data)


def free_dims(scanner: Scanner, layout: Layout) -> int:
    """Count the dimensions that the residual has."""
    return scanner.data.shape[1] - len(scanner.held) - len(layout)


def own_course(data: np.ndarray, topographies: np.ndarray, source: int) -> np.ndarray:
    """Give a source's unit time course, as weights of the data's rows."""
    course = data @ span(np.roll(topographies, -source - 1, axis=0))[-1]
    return course / (np.linalg.norm(course) + 1e-300)


def course_variance(
    data: np.ndarray, topographies: np.ndarray, source: int, n_dims: int
) -> float:
    """Give the noise power, a dimension, that has the time course of a source."""
    left = own_course(data, topographies, source) @ remove(span(topographies), data)
    return float(np.square(left).sum() / n_dims)


def gauss_newton(
    fields: np.ndarray, slopes: np.ndarray, owners: np.ndarray, data: np.ndarray
) -> tuple[np.ndarray, float]:
    """Give the best step along slopes of the owners' fields, and the power it gains."""
    across = remove(span(fields), slopes)
    courses = (np.linalg.pinv(fields).T @ data.T)[owners]
    gradient = np.einsum("pm,pm->p", across, courses @ data)
    curvature = (across @ across.T) * (courses @ courses.T)
    step = np.linalg.pinv(curvature, 1e-8, hermitian=True) @ gradient
    return step, float(gradient @ step)


def gap_in_sigmas(scanner: Scanner, best: Layout, rival: Layout) -> float:
    """Give the rival's extra misfit in standard deviations of what noise adds to it.

    Noise ``N`` changes the gap between two models that differ by ``D`` by
    ``2 <D, N>``; this is Vuong's test for models that are not nested.
    """
    gap = rival.misfit - best.misfit
    if gap < EXACT_FIT:
        return 0.0
    left = residual(scanner, best)
    difference = residual(scanner, rival) - left
    variance = np.sum((difference @ difference.T) * (left @ left.T))
    return float(gap / (2 * np.sqrt(variance / free_dims(scanner, best)) + 1e-300))


def scan_limit(spectrum: np.ndarray, n_dims: int, chance: float) -> float:
    """Give the power that a random direction exceeds with a given small probability.

    ``spectrum`` holds the eigenvalues of the data's ``n_dims``-dimensional product.
    The direction catches more than ``t`` where ``sum((spectrum - t) z^2) > 0`` for
    normal ``z``; that tail comes from the saddlepoint formula of Lugannani and Rice.
    """
    top = float(spectrum.max())
    shares = np.zeros(n_dims)
    shares[: len(spectrum)] = np.sort(spectrum)[::-1][:n_dims] / top

    def excess(limit: float) -> float:
        w = shares - limit
        tilt = optimize.brentq(
            lambda s: (w / (1 - 2 * s * w)).sum(), 0, (1 - 1e-12) / (2 * w[0])
        )
        root = np.sqrt(np.log1p(-2 * tilt * w).sum())
        curved = tilt * np.sqrt(2 * np.square(w / (1 - 2 * tilt * w)).sum())
        z = root + np.log(curved / root) / root
        return float(special.log_ndtr(-z) - np.log(chance))

    room = 1 - shares.mean()
    low, high = 1 - room * (1 - 1e-4), 1 - room * 1e-9
    if room < 1e-6 or excess(high) > 0:
        return top
    return top * float(optimize.brentq(excess, low, high, xtol=1e-6))
