"""What is minimized off the grid: the misfit, and the penalty of a prior if any."""

from dataclasses import dataclass, replace

import numpy as np

from ..projection import compress
from ..scan import Prior

_LOADING = 1e-13  # keeps duplicates solvable, and is far below what a fit resolves
#: A source has merged with others if less than this share of its field is its own. The
#: second counts if the data tell its amplitude less than the prior does, or give it so
#: many times their own power.
_SAME, _ALIKE, _INFLATED = 2e-3, 0.1, 4.0
_REPULSION = (
    2.0  # in noise powers; one would only cancel what the prior gains by merging
)


@dataclass(frozen=True, eq=False)
class Criterion:
    """The grid's criterion for dipoles anywhere, as a share of the data's power."""

    #: Rows ``(r, dims)``, or ``(n_trials, r, dims)`` if each trial has its own data.
    #: Whatever they lack of a power of one is beyond any dipole's reach.
    data: np.ndarray
    #: The weight of the penalty, and the ridge of a unit moment. Held dipoles have none.
    noise: float = 0.0
    ridge: float = 0.0
    #: The weight of ``-log det`` of the fields' correlations, which keeps sources apart.
    repulsion: float = 0.0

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
        if self.repulsion:
            whole, apart = self.with_and_without_others(overlap)
            volumes = np.linalg.slogdet(apart)[1] - np.linalg.slogdet(whole)[1]
            cost += self.repulsion * volumes
        return cost, courses, inverse

    def with_and_without_others(
        self, overlap: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the overlap, and what it would be if the sources had nothing in common."""
        identity = np.eye(overlap.shape[-1])
        whole = overlap * (1 + _LOADING * identity) + 1e-100 * identity
        return whole, whole * identity

    def parting(self, topographies: np.ndarray, held: np.ndarray) -> "Criterion | None":
        """Give a criterion that keeps sources apart, if some have merged into one.

        A spare dipole costs the prior least on top of a real one, and there it also gives
        least squares a quadrupole. Either way the two get vast, opposite amplitudes.
        """
        overlap = topographies @ topographies.T
        whole, apart = self.with_and_without_others(overlap)
        inverse = np.linalg.inv(whole)
        own = 1 / inverse.diagonal().clip(1e-300)
        power = np.square(inverse @ topographies @ self.data.T).sum(axis=1)
        inflated = (power * apart.diagonal() > _INFLATED) | (own < self.ridge)
        merged = own < np.where(inflated, _ALIKE, _SAME) * apart.diagonal()
        if not (merged & ~held).any():
            return None
        n_dims = self.data.shape[-1] - len(held)
        noise = self.noise or max(self(topographies, held), 0) / n_dims
        return replace(self, repulsion=_REPULSION * noise)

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
