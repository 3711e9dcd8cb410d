"""What is minimized off the grid: the misfit, and the penalty of a prior if any."""

from dataclasses import dataclass, replace

import numpy as np

from ..projection import compress
from ..scan import Prior

_LOADING = 1e-13  # keeps duplicates solvable, and is far below what a fit resolves


@dataclass(frozen=True, eq=False)
class Criterion:
    """The grid's criterion for dipoles anywhere, as a share of the data's power."""

    #: Rows ``(r, dims)``, or ``(n_trials, r, dims)`` if each trial has its own data.
    #: Whatever they lack of a power of one is beyond any dipole's reach.
    data: np.ndarray
    #: The weight of the penalty, and the ridge of a unit moment. Held dipoles have none.
    noise: float = 0.0
    ridge: float = 0.0

    def of_trials(self, which: np.ndarray) -> "Criterion":
        """Keep the data of some trials."""
        return self if self.data.ndim == 2 else replace(self, data=self.data[which])

    def solve(
        self, overlap: np.ndarray, products: np.ndarray, held: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the cost, the time courses, and the inverse of the overlap with its ridge.

        ``overlap`` ``(..., q, q)`` is that of the topographies with each other, and
        ``products`` ``(..., q, r)`` with the data.
        """
        identity = np.eye(len(held))
        loaded = overlap * (1 + _LOADING * identity)
        loaded += identity * (self.ridge * ~held + 1e-100)
        inverse = np.linalg.inv(loaded)
        courses = inverse @ products
        cost = 1 - (courses * products).sum(axis=(-2, -1))
        if self.ridge:
            volume = np.linalg.slogdet(loaded)[1] - np.log(self.ridge) * (~held).sum()
            if held.any():
                volume -= np.linalg.slogdet(loaded[..., held, :][..., held])[1]
            cost += self.noise * volume
        return cost, courses, inverse

    def __call__(self, topographies: np.ndarray, held: np.ndarray) -> float:
        """Give the cost of one arrangement."""
        overlap, products = topographies @ topographies.T, topographies @ self.data.T
        return float(self.solve(overlap, products, held)[0])


def make_criterion(white: np.ndarray, prior: Prior | None = None) -> Criterion:
    """Set whitened ``(dims, n_samples)`` data up to be fitted."""
    factor = compress(white / np.abs(white).max())
    data = factor.T / np.linalg.norm(factor)
    if prior is None:
        return Criterion(data)
    noise = prior.noise / float(np.square(white).sum())
    return Criterion(data, noise, prior.noise / prior.moment)
