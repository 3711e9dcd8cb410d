"""Draws of the sources' locations from their posterior, by Gibbs sampling.

A free source has a Gaussian moment of three components here, so that its orientation is
integrated out with its time course. All locations are equally likely beforehand, and no
two sources share one.
"""

import numpy as np
from scipy import special

from ..arrangement import gains_of
from ..blocks import blocks_of
from ..projection import Projection
from ..scan import Scanner, combine

N_CHAINS = 8
_BURN_IN = 6  # sweeps
_DRAWS_A_SCAN = 16  # all are kept, and the first goes on
_PROPOSALS_A_JUMP = 24


class Likelihood:
    """The log-likelihood of places, for a scanner with a prior.

    ``variance`` is that of the noise in one independent sample, in the scanner's unit.
    A *state* has a place for each source: a location, or the number of a mirrored pair.
    """

    def __init__(self, scanner: Scanner, variance: float) -> None:
        assert scanner.ridges is not None
        self.scanner, self._variance, self._blocks = (
            scanner,
            variance,
            blocks_of(scanner),
        )
        self.n_places = len(self._blocks.places)
        # A silent direction has no field, so any ridge serves.
        self._ridges = np.where(scanner.grid.visible, scanner.ridges, 1.0)
        self._overlaps: dict[int, np.ndarray] = {}

    def locations(self, states: np.ndarray) -> np.ndarray:
        """Give the location of each dipole; those of a pair follow each other."""
        found = self._blocks.places[states]
        return found.reshape(*states.shape[:-1], states.shape[-1] * found.shape[-1])

    def of(self, states: np.ndarray) -> np.ndarray:
        """Give the log-likelihood of each of ``(n, n_sources)`` states."""
        states = self.locations(states)
        unique, where = np.unique(states, return_inverse=True)
        vectors = self.scanner.vectors(unique, True)[where.reshape(states.shape)]
        scores = gains_of(self.scanner, vectors, self._ridges.T[states])
        shared = (np.diff(np.sort(states), axis=1) == 0).any(axis=1)
        return np.where(shared, -np.inf, scores / (2 * self._variance))

    def conditionals(self, states: np.ndarray, source: int) -> np.ndarray:
        """Give for each state the probability of one source at every place."""
        others = self.locations(np.delete(states, source, axis=1))
        self._keep_overlaps(np.unique(self.locations(states)), np.unique(others))
        return np.array([self._conditional(rest) for rest in others])

    def _keep_overlaps(self, in_use: np.ndarray, needed: np.ndarray) -> None:
        """Multiply new locations with the lead field, for all chains in one pass."""
        known = {i: self._overlaps[i] for i in in_use.tolist() if i in self._overlaps}
        if new := [i for i in needed.tolist() if i not in known]:
            vectors = self.scanner.vectors(np.array(new), True)
            products = self.scanner.grid.project(vectors.reshape(-1, vectors.shape[2]))
            overlaps = np.split(self._blocks.joined(products), len(new))
            known |= zip(new, overlaps, strict=True)
        self._overlaps = known

    def _conditional(self, rest: np.ndarray) -> np.ndarray:
        scanner, blocks, overlap = self.scanner, self._blocks, None
        fields = scanner.vectors(rest, True).reshape(-1, scanner.data.shape[1])
        others = Projection(fields, self._ridges.T[rest].ravel())
        if len(rest):
            overlaps = np.concatenate([self._overlaps[i] for i in rest.tolist()])
            overlap = combine(others.unmixing, overlaps)
        scores, pivots = blocks.whole(
            others, np.ones(scanner.kind.size, bool), overlap, 1e-7
        )
        vacant = scanner.grid.visible[:1].copy()
        vacant[:, rest] = False
        usable = blocks.joined(vacant).all(axis=0) & (pivots > 0)
        return special.softmax(np.where(usable, scores, -np.inf) / (2 * self._variance))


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
        widened = visited**0.75  # a proposal needs heavier tails than its target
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
