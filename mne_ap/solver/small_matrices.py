"""Algebra on very many tiny symmetric matrices at once.

A matrix is indexed ``[row][column]`` and each entry is an array with one value a
location (or pair of locations), so the loops run over entries, never over locations.
Only the lower triangle is read.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

Stack = Sequence[Sequence[np.ndarray]] | np.ndarray
Triangle = list[list[np.ndarray]]


def cholesky(matrix: Stack, floor: float) -> Triangle:
    """Factor the matrices, with the *reciprocals* of the pivots on the diagonal.

    A direction with less than ``floor`` of power left gets a reciprocal of zero,
    which takes it out of every later product.
    """
    factor: Triangle = []
    for i in range(len(matrix)):
        row = substitute(factor, matrix[i][:i])
        left = matrix[i][i]
        for entry in row:
            left = left - entry * entry
        factor.append([*row, (left > floor) / np.sqrt(np.maximum(left, floor))])
    return factor


def substitute(
    factor: Triangle, vector: Sequence[Any] | np.ndarray
) -> list[np.ndarray]:
    """Solve ``L x = vector`` for a factor from :func:`cholesky`."""
    solution: list[np.ndarray] = []
    for row, value in zip(factor, vector, strict=False):
        for weight, known in zip(row, solution, strict=False):
            value = value - weight * known
        solution.append(value * row[-1])
    return solution


def inverse_bound(factor: Triangle) -> np.ndarray:
    """Bound the inverse of the least eigenvalue by the trace of the inverse.

    It is infinite if a direction was dropped.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        columns = (
            substitute([row[j:] for row in factor[j:]], [1] + [0] * len(factor))
            for j in range(len(factor))
        )
        trace = sum(entry * entry for column in columns for entry in column)
    return np.where(np.all([row[-1] > 0 for row in factor], axis=0), trace, np.inf)


def sandwich(matrix: Stack, factor: Triangle) -> Triangle:
    """Give ``L^-1 N L^-T``, whose eigenvalues are the generalized ones of ``N``."""
    size = range(len(factor))
    half = [
        substitute(factor, [matrix[max(i, j)][min(i, j)] for i in size]) for j in size
    ]
    return [substitute(factor, [half[j][i] for j in range(i + 1)]) for i in size]


def along_top(m: Stack, top: np.ndarray, other: Stack) -> np.ndarray:
    """Give ``u' other u`` for the unit eigenvector ``u`` of ``m`` at ``top``, up to 3x3."""
    if len(m) == 1:
        return other[0][0]
    # The adjugate of top I - m is a multiple of u u'.
    scale = 1 / np.maximum(np.abs(top), 1e-18)
    a, b, d = (top - m[0][0]) * scale, (top - m[1][1]) * scale, m[1][0] * scale
    if len(m) == 2:
        outer = [[b], [d, a]]
    else:
        c, e, f = (top - m[2][2]) * scale, m[2][1] * scale, m[2][0] * scale
        outer = [
            [b * c - e * e],
            [d * c + e * f, a * c - f * f],
            [d * e + b * f, a * e + d * f, a * b - d * d],
        ]
    total = sum(
        (1 if i == j else 2) * entry * other[i][j]
        for i, row in enumerate(outer)
        for j, entry in enumerate(row)
    )
    return total / np.maximum(sum(row[-1] for row in outer), 1e-18)


def top_eigenvalue(m: Stack) -> np.ndarray:
    """Give the largest eigenvalue in closed form, up to 3x3."""
    if len(m) == 1:
        return m[0][0]
    if len(m) == 2:
        return (m[0][0] + m[1][1]) / 2 + np.hypot((m[0][0] - m[1][1]) / 2, m[1][0])
    mean = (m[0][0] + m[1][1] + m[2][2]) / 3
    a, b, c = m[0][0] - mean, m[1][1] - mean, m[2][2] - mean
    d, e, f = m[1][0], m[2][1], m[2][0]
    spread = np.sqrt((a * a + b * b + c * c) / 6 + (d * d + e * e + f * f) / 3)
    # Scale first: the cube of a small spread underflows in float32.
    scale = 1 / np.maximum(spread, 1e-18)
    a, b, c, d, e, f = (entry * scale for entry in (a, b, c, d, e, f))
    half_det = (a * (b * c - e * e) - c * d * d - b * f * f) / 2 + d * e * f
    return mean + 2 * spread * np.cos(np.arccos(np.clip(half_det, -1, 1)) / 3)


def eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Diagonalize full ``(k, k, n)`` matrices by Jacobi rotations.

    Not by LAPACK, whose choice of signs would turn the dipoles of covariance fits.

    Returns eigenvalues ``(k, n)``, largest first, and eigenvectors ``(k, k, n)``
    with one vector in each ``[i]``.
    """
    size, _, count = matrix.shape
    m = matrix.copy()
    vectors = np.repeat(np.eye(size)[:, :, None], count, axis=2)
    for _ in range(4):  # convergence is quadratic, so this reaches rounding for 3x3
        for p, q in combinations(range(size), 2):
            gap, off = (m[p, p] - m[q, q]) / 2, m[p, q].copy()
            radius = np.sqrt(gap * gap + off * off) + 1e-300
            tan = off / (gap + np.copysign(radius, gap))
            cos = 1 / np.sqrt(1 + tan * tan)
            sin = tan * cos
            m[p, p] += tan * off
            m[q, q] -= tan * off
            m[p, q] = m[q, p] = 0
            for r in set(range(size)) - {p, q}:
                m[r, p], m[r, q] = _turn(m[p, r], m[q, r], cos, sin)
                m[p, r], m[q, r] = m[r, p], m[r, q]
            vectors[p], vectors[q] = _turn(vectors[p], vectors[q], cos, sin)
    values = np.einsum("iin->in", m)
    order = np.argsort(-values, axis=0)
    return (
        np.take_along_axis(values, order, axis=0),
        np.take_along_axis(vectors, order[:, None], axis=0),
    )


def _turn(
    x: np.ndarray, y: np.ndarray, cos: np.ndarray, sin: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    return cos * x + sin * y, cos * y - sin * x


def gram(vectors: np.ndarray) -> np.ndarray:
    """Turn ``(length, k, n)`` vectors into their full ``(k, k, n)`` Gram matrices."""
    _, size, count = vectors.shape
    out = np.empty((size, size, count), vectors.dtype)
    for i in range(size):
        for j in range(i + 1):
            out[i, j] = out[j, i] = np.einsum("cn,cn->n", vectors[:, i], vectors[:, j])
    return out
