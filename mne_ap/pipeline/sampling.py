"""Draws from a fit's posterior, sorted by its dipoles."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from ..adapters.prepared import PreparedForward
from ..result.parts import FitRecord, Sources
from ..solver.inference.gibbs import N_CHAINS, sample
from ..solver.inference.likelihood import Likelihood
from ..solver.inference.prior import NOISE_MARGIN, WeightedData
from ..solver.matching import match_positions
from ..solver.scan import Scanner
from ..solver.source_kind import PLAIN, Kind
from .symmetric import by_source

_UNLIKELY = 0.2  # the chance that a freed dipole stays within its mirrored radius
_NEGLIGIBLE = 0.01  # the chance of a kind of answer that is not worth drawing from


@dataclass(eq=False)
class Sampler:
    """The posterior of one fit."""

    fit: FitRecord
    forward: PreparedForward
    weighted: WeightedData
    n_samples: int
    rng: np.random.Generator

    def __post_init__(self) -> None:
        forward, sources, weighted = self.forward, self.fit.sources, self.weighted
        held = sources.open_fields(sources.known) @ forward.whitener.matrix.T
        self._scanner = Scanner(forward.grid, weighted.columns, held, weighted.prior)
        self._places = forward.space.positions[forward.searched]
        self._visible = np.flatnonzero(forward.grid.visible[0])

    def own_draws(self) -> dict[int, np.ndarray]:
        """Give each free dipole's ``(n_chains, n_draws)`` locations, for the fit's kind."""
        fit, (free, kind) = self.fit, by_source(self.fit, self.forward)
        met = [fit.sources.positions[free]] * 2
        met += [other.pos[free] for other in fit.log.alternatives[:4]]
        if fit.log.hypotheses:
            met[1] = fit.log.hypotheses[0].pos
        draws = self._draw(kind, met, self.n_samples)
        n_single = len(free) if kind.pairs is None else kind.n_single
        for own, size in ((slice(n_single), 1), (slice(n_single, None), 2)):
            _sort_by_source(draws[..., own], self._places, met[0][own][::size])
        by_dipole = np.moveaxis(self.forward.searched[draws], 2, 0)
        return dict(zip(free.tolist(), by_dipole, strict=True))

    def other_kinds(self, positions: np.ndarray) -> np.ndarray:
        """Map the chance of other kinds, by their source nearest to each dipole."""
        forward, kinds = self.forward, self.fit.log.hypotheses or []
        maps = np.zeros((len(positions), len(forward.axes)))
        if len(kinds) < 2 or self.weighted.prior is None:
            return maps
        chances = special.softmax([each.log_odds for each in kinds])
        distances = cdist(positions, self._places)
        for other, chance in zip(kinds[1:], chances[1:], strict=True):
            if chance < _NEGLIGIBLE or (other.n_pairs and forward.pairs is None):
                continue
            draws = self._visible[:, None]  # without a source, a dipole may be anywhere
            if len(other.pos):
                kind = Kind(pairs=forward.pairs).mixing(other.n_single, other.n_pairs)
                count = int(chance * self.n_samples) + 1
                draws = self._draw(kind, [other.pos] * (N_CHAINS // 2), count)
                draws = draws.reshape(-1, len(other.pos))
            for row, apart in zip(maps, distances, strict=True):
                nearest = draws[np.arange(len(draws)), apart[draws].argmin(axis=1)]
                np.add.at(row, forward.searched[nearest], chance / len(draws))
        return maps

    def against_mirror(self, sources: Sources, radius: np.ndarray) -> np.ndarray:
        """Mark the mirrored dipoles that, set free, settle clearly outside their radius."""
        free, against = np.flatnonzero(~sources.known), np.zeros(len(radius), bool)
        if self.weighted.prior is None:
            return against
        state, likelihood = self._state(PLAIN, sources.positions[free]), self._of(PLAIN)
        for column, i in enumerate(free):
            (chances,) = likelihood.conditionals(state[None], column)
            apart = np.linalg.norm(self._places - sources.positions[i], axis=1)
            others = np.delete(state, column)[None]
            # A dipole that the data do not need only flees to where it does least harm.
            (gain,) = likelihood.of(np.c_[others, chances.argmax()]) - likelihood.of(
                others
            )
            against[i] = chances[apart <= radius[i]].sum() < _UNLIKELY and gain > 0
        return against

    def _of(self, kind: Kind) -> Likelihood:
        variance = self._scanner.noise / NOISE_MARGIN / self.weighted.n_samples
        return Likelihood(self._scanner.of_kind(kind), variance)

    def _state(self, kind: Kind, positions: np.ndarray) -> np.ndarray:
        """Give the places nearest to some dipoles; the left one stands for its pair."""
        visible, n_single = self._visible, kind.n_single
        if kind.pairs is None:
            return visible[match_positions(positions, self._places[visible])[0]]
        lefts = self._places[kind.pairs.locations[:, 0]]
        pairs = match_positions(positions[n_single::2], lefts)[0]
        return np.r_[self._state(PLAIN, positions[:n_single]), pairs]

    def _draw(self, kind: Kind, met: list[np.ndarray], n_samples: int) -> np.ndarray:
        """Start chains at some arrangements, and the rest anywhere."""
        starts, rng = [self._state(kind, positions) for positions in met], self.rng
        if self.weighted.prior is None:  # without noise, there is no doubt
            return np.tile(kind.locations(starts[0]), (N_CHAINS, 1, 1))
        n_pairs = len(met[0]) - len(starts[0])
        while len(starts) < N_CHAINS:
            start = rng.choice(self._visible, len(starts[0]) - n_pairs, replace=False)
            if kind.pairs is not None:
                pairs = rng.choice(len(kind.pairs.locations), n_pairs, replace=False)
                start = np.r_[start, pairs]
            starts.append(start)
        return sample(self._of(kind), np.array(starts), -(-n_samples // N_CHAINS), rng)


def _sort_by_source(draws: np.ndarray, grid: np.ndarray, positions: np.ndarray) -> None:
    """Put each draw's sources in the order of those at some positions, in place."""
    if len(positions) < 2:
        return
    distinct, where = np.unique(
        draws.reshape(-1, draws.shape[2]), axis=0, return_inverse=True
    )
    ordered = [
        drawn[match_positions(positions, grid[drawn[:, 0]])[0]]
        for drawn in distinct.reshape(len(distinct), len(positions), -1)
    ]
    draws[:] = np.array(ordered)[where.ravel()].reshape(draws.shape)
