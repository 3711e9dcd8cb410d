"""Draws of the sources' locations from their posterior, by Gibbs sampling.

A free source has a Gaussian moment of three components here, so that its orientation is
integrated out with its time course. All locations are equally likely beforehand, and no
two sources share one.
"""

import numpy as np
from scipy import special

from .. import small_matrices
from ..projection import Projection
from ..scan import Scanner, combine

N_CHAINS = 8
_BURN_IN = 6  # sweeps
_DRAWS_A_SCAN = 16  # all are kept, and the first goes on
_PROPOSALS_A_JUMP = 24


class Likelihood:
    """The log-likelihood of locations, for a scanner with a prior.

    ``variance`` is that of the noise in one independent sample, in the scanner's unit.
    With ``(n, 2)`` ``pairs`` of locations a source is two dipoles, and states name pairs.
    """

    def __init__(
        self, scanner: Scanner, variance: float, pairs: np.ndarray | None = None
    ) -> None:
        assert scanner.ridges is not None
        self.scanner, self._variance, self._pairs = scanner, variance, pairs
        self.n_places = scanner.grid.n_locations if pairs is None else len(pairs)
        # A silent direction has no field, so any ridge serves.
        self._ridges = np.where(scanner.grid.visible, scanner.ridges, 1.0)
        diagonal = self._by_place(scanner.grid.visible + self._ridges)
        own = np.eye(len(diagonal))[:, :, None] * diagonal
        if pairs is not None:
            left, right = (scanner.grid.take(side) for side in pairs.T)
            across, size = np.einsum("nid,njd->ijn", left, right), len(own) // 2
            own[:size, size:], own[size:, :size] = across, across.swapaxes(0, 1)
        self._products = self._by_place(scanner.products)
        held = small_matrices.gram(self._by_place(scanner.held_overlap))
        self._own = own.astype(self._products.dtype) - held
        self._log_ridges = self._by_place(np.log(self._ridges)).sum(axis=0)
        self._overlaps: dict[int, np.ndarray] = {}

    def _by_place(self, values: np.ndarray) -> np.ndarray:
        """Give a pair the directions of both its locations, in ``(..., k, n)`` values."""
        if self._pairs is None:
            return values
        return np.concatenate([values[..., side] for side in self._pairs.T], axis=-2)

    def locations(self, states: np.ndarray) -> np.ndarray:
        """Give the location of each dipole; those of a pair follow each other."""
        if self._pairs is None:
            return states
        return self._pairs[states].reshape(*states.shape[:-1], 2 * states.shape[-1])

    def of(self, states: np.ndarray) -> np.ndarray:
        """Give it for each row of ``(n, n_sources)`` locations."""
        scanner, states = self.scanner, self.locations(states)
        unique, where = np.unique(states, return_inverse=True)
        vectors = scanner.vectors(unique, True) / np.sqrt(
            self._ridges.T[unique, :, None]
        )
        fields = vectors[where.reshape(states.shape)].reshape(
            len(states), -1, vectors.shape[2]
        )
        overlap = np.eye(fields.shape[1]) + fields @ fields.swapaxes(1, 2)
        products = fields @ scanner.data.T
        explained = (products * np.linalg.solve(overlap, products)).sum(axis=(1, 2))
        scores = explained - scanner.noise * np.linalg.slogdet(overlap)[1]
        shared = (np.diff(np.sort(states), axis=1) == 0).any(axis=1)
        return np.where(shared, -np.inf, scores / (2 * self._variance))

    def conditionals(self, states: np.ndarray, source: int) -> np.ndarray:
        """Give for each state the probability of one source at every location."""
        others = self.locations(np.delete(states, source, axis=1))
        self._keep_overlaps(np.unique(self.locations(states)), np.unique(others))
        return np.array([self._conditional(rest) for rest in others])

    def _keep_overlaps(self, in_use: np.ndarray, needed: np.ndarray) -> None:
        """Multiply new locations with the lead field, for all chains in one pass."""
        known = {i: self._overlaps[i] for i in in_use.tolist() if i in self._overlaps}
        if new := [i for i in needed.tolist() if i not in known]:
            vectors = self.scanner.vectors(np.array(new), True)
            products = self.scanner.grid.project(vectors.reshape(-1, vectors.shape[2]))
            known |= zip(new, np.split(self._by_place(products), len(new)), strict=True)
        self._overlaps = known

    def _conditional(self, rest: np.ndarray) -> np.ndarray:
        scanner, left, products = self.scanner, self._own, self._products
        if len(rest):
            fields = scanner.vectors(rest, True).reshape(-1, scanner.data.shape[1])
            others = Projection(fields, self._ridges.T[rest].ravel())
            overlaps = np.concatenate([self._overlaps[i] for i in rest.tolist()])
            taken = combine(others.unmixing, overlaps)
            left = left - small_matrices.gram(taken)
            products = products - combine(scanner.data @ others.basis.T, taken)
        factor = small_matrices.cholesky(left, 1e-7)
        parts = small_matrices.substitute(factor, products.swapaxes(0, 1))
        explained = sum(np.square(part).sum(axis=0) for part in parts)
        pivots = np.prod([row[-1] for row in factor], axis=0, dtype=float)
        vacant = scanner.grid.visible[:1].copy()
        vacant[:, rest] = False
        usable = self._by_place(vacant).all(axis=0) & (pivots > 0)
        penalty = -2 * np.log(pivots + 1e-300) - self._log_ridges
        scores = np.where(usable, explained - scanner.noise * penalty, -np.inf)
        return special.softmax(scores / (2 * self._variance))


def sample(
    likelihood: Likelihood, starts: np.ndarray, n_sweeps: int, rng: np.random.Generator
) -> np.ndarray:
    """Run a chain from each start; give ``(n_chains, n_draws, n_dipoles)`` locations.

    A sweep cannot leave an arrangement whose sources hold each other in place. So each
    also offers a jump to where any chain has been during the burn-in.
    """
    states, (n_chains, n_sources) = starts.copy(), starts.shape
    visited = np.zeros((n_chains, n_sources, likelihood.n_places))
    draws = []
    for sweep in range(-_BURN_IN, n_sweeps):
        if sweep == 0:
            jumps = _Jumps(likelihood, visited)
        if sweep >= 0 and n_sources > 1:
            states = jumps.take(states, rng)
        for source in range(n_sources):
            chances = likelihood.conditionals(states, source)
            drawn = np.repeat(states[:, None], _DRAWS_A_SCAN, axis=1)
            for chain, row in enumerate(chances):
                drawn[chain, :, source] = _draw(row.cumsum(), _DRAWS_A_SCAN, rng)
            states = drawn[:, 0].copy()
            if sweep >= 0:
                draws.append(drawn)
            elif sweep > -_BURN_IN:
                visited[:, source] += chances
    return likelihood.locations(np.concatenate(draws, axis=1))


class _Jumps:
    """Whole new states, by importance resampling that includes the present one."""

    def __init__(self, likelihood: Likelihood, visited: np.ndarray) -> None:
        self._likelihood = likelihood
        widened = visited**0.75
        self._chances = widened / widened.sum(axis=2, keepdims=True)
        self._cumulative = self._chances.cumsum(axis=2)

    def take(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        n_chains, n_sources = states.shape
        # Every chain gets as many proposals from each chain's record.
        each = _PROPOSALS_A_JUMP // N_CHAINS * n_chains
        proposed = np.array(
            [[_draw(row, each, rng) for row in rows] for rows in self._cumulative]
        )
        proposed = rng.permutation(proposed.swapaxes(1, 2).reshape(-1, n_sources))
        options = np.hstack(
            [states[:, None], proposed.reshape(n_chains, -1, n_sources)]
        )
        flat = options.reshape(-1, n_sources)
        density = self._chances[:, np.arange(n_sources), flat].prod(axis=2).mean(axis=0)
        weights = self._likelihood.of(flat) - np.log(density + 1e-300)
        noisy = weights.reshape(n_chains, -1) + rng.gumbel(size=options.shape[:2])
        return options[np.arange(n_chains), noisy.argmax(axis=1)]


def _draw(cumulative: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    return np.searchsorted(cumulative, cumulative[-1] * rng.random(count), side="right")
