"""What a set of sources leaves of the data, and what they could gain by moving."""

import numpy as np

from .arrangement import Arrangement
from .projection import remove, span
from .scan import Scanner


def residual(scanner: Scanner, arrangement: Arrangement) -> np.ndarray:
    """Give the unexplained data as rows, ``(r, dims)``."""
    return remove(span(arrangement.topographies), scanner.data)


def free_dims(scanner: Scanner, arrangement: Arrangement) -> int:
    """Count the dimensions that the residual has."""
    return scanner.data.shape[1] - len(scanner.held) - len(arrangement.topographies)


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
    fields: np.ndarray,
    slopes: np.ndarray,
    owners: np.ndarray,
    data: np.ndarray,
    links: np.ndarray | None = None,
) -> tuple[np.ndarray, float]:
    """Give the best step along slopes of the owners' fields, and the power it gains.

    With ``links``, the step is a combination of their columns.
    """
    across = remove(span(fields), slopes)
    courses = (np.linalg.pinv(fields).T @ data.T)[owners]
    gradient = np.einsum("pm,pm->p", across, courses @ data)
    curvature = (across @ across.T) * (courses @ courses.T)
    links = np.eye(len(slopes)) if links is None else links
    inverse = np.linalg.pinv(links.T @ curvature @ links, 1e-8, hermitian=True)
    step = links @ inverse @ links.T @ gradient
    return step, float(gradient @ step)
