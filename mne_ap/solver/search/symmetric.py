"""The search for mirrored pairs: sources 0 and 1 are a pair, 2 and 3, and so on."""

from dataclasses import dataclass, replace
from itertools import combinations, islice, product

import numpy as np

from ..arrangement import (
    Arrangement,
    best_arrangement,
    empty_arrangement,
    make_arrangement,
    reorient,
)
from ..residual import course_variance, free_dims
from ..scan import EXACT_FIT, Scanner
from .records import Outcome, Settings
from .symmetric_scores import SymmetricScores
from .weak_direction import inflates, residual_threshold, support_threshold
from .whole import search

_LEADERS, _MOST_LEADERS = 32, 512  # pairs solved exactly: at a time, and in all
_N_PEAKS = 4
_MOST_COMBINATIONS = 256


@dataclass(frozen=True, eq=False)
class MirrorPairs:
    """The pairs of locations that a symmetric fit may choose from."""

    #: The left and the right location of each, ``(n_pairs, 2)``.
    locations: np.ndarray
    #: The nearest pairs of each, itself included.
    neighbours: np.ndarray
    #: The nearest pair of every location of the grid.
    nearest: np.ndarray

    def of(self, sources: Arrangement) -> np.ndarray:
        """Give the pairs that an arrangement consists of."""
        placed = sources.locations.reshape(-1, 1, 2)
        return (placed == self.locations).all(axis=2).argmax(axis=1)


def search_symmetric(
    scanner: Scanner, n_sources: int, settings: Settings, pairs: MirrorPairs
) -> Outcome:
    """Find an even number of sources, each with its own orientation, in pairs."""
    scores = SymmetricScores(scanner, pairs.locations)
    automatic = settings.reduce_rank == "auto" and scanner.grid.has_weak
    use_weak = settings.use_weak and not automatic
    first = _Search(scanner, pairs, scores, use_weak, settings)
    outcome = first.run(n_sources // 2)
    if automatic and outcome.end.misfit > EXACT_FIT:
        opened = replace(first, use_weak=True)
        found = opened.climb(opened.solve(pairs.of(outcome.end)[None])).end
        found, needed = _drop_unsupported(scanner, pairs, found)
        if found.use_weak.any() and found.misfit + needed < outcome.end.misfit:
            outcome.keep_if_better(found, settings.tol)
    return outcome


@dataclass(frozen=True, eq=False)
class _Search:
    """The published algorithm with pairs for sources, and ways out of its maxima."""

    scanner: Scanner
    pairs: MirrorPairs
    scores: SymmetricScores
    use_weak: bool
    settings: Settings

    def run(self, n_pairs: int) -> Outcome:
        """Place the pairs one by one and sweep; then try other starts."""
        path = self._grow(empty_arrangement(self.scanner), n_pairs)
        outcome = self.climb(path[-1], n_settled=1)
        outcome.path[:1] = path
        if self.settings.search == "single" or outcome.end.misfit < EXACT_FIT:
            return outcome
        starts = self._peaks()
        if n_pairs > 1:
            starts = [self._grow(start, n_pairs)[-1] for start in starts[1:]]
            starts += [outcome.end, self._from_free_dipoles(n_pairs)]
            starts = [self._climb_jointly(s) for s in starts if np.isfinite(s.misfit)]
        for sources in starts:
            outcome.keep_if_better(sources, self.settings.tol)
        return outcome

    def solve(self, rows: np.ndarray) -> Arrangement:
        """Pick the best of ``(n_arrangements, n_pairs)`` pairs, freely oriented."""
        locations = self.pairs.locations[rows].reshape(len(rows), -1)
        if self.scanner.ridges is not None:  # ridges would let two share a place
            apart = np.diff(np.sort(locations), axis=1).all(axis=1)
            locations = locations[apart] if apart.any() else locations
        return best_arrangement(self.scanner, locations, self.use_weak)

    def _grow(self, sources: Arrangement, n_pairs: int) -> list[Arrangement]:
        path = [sources] if len(sources) else []
        while len(sources) < 2 * n_pairs:
            path.append(sources := self._move(sources, len(sources) // 2))
            if not np.isfinite(sources.misfit):
                raise ValueError(
                    f"The locations searched hold only {len(sources) // 2 - 1} "
                    "mirrored pair(s) with independent fields. Lower n_sources, or search "
                    "more locations (a larger label or source space)."
                )
        return path

    def _move(self, sources: Arrangement, pair: int) -> Arrangement:
        """Put a pair at its best place given the rest; one past the end adds one."""
        others = sources.others(2 * pair, 2 * pair + 1)
        left = others.cost(self.scanner.data, self.scanner.noise)
        bounds = self.scores.bounds(others, self.use_weak)
        chosen = self.pairs.of(sources)
        leaders = np.argsort(-bounds)[:_MOST_LEADERS]
        found: list[Arrangement] = [sources] if pair < len(chosen) else []
        for start in range(0, len(leaders), _LEADERS):
            if found and left - bounds[leaders[start]] >= min(f.misfit for f in found):
                break
            some = leaders[start : start + _LEADERS]
            rows = [[*chosen[:pair], new, *chosen[pair + 1 :]] for new in some]
            found.append(self.solve(np.array(rows)))
        return min(found, key=lambda each: each.misfit)

    def climb(self, sources: Arrangement, n_settled: int = 0) -> Outcome:
        """Move each pair in turn until none gains ``tol`` of the misfit."""
        climb, n_pairs = Outcome([sources]), len(sources) // 2
        while n_settled < n_pairs and climb.end.misfit > EXACT_FIT:
            if climb.n_sweeps == self.settings.max_iter:
                climb.converged = False
                break
            climb.n_sweeps += 1
            for pair in range(n_pairs):
                moved = self._move(climb.end, pair)
                gained = moved.beats(climb.end, self.settings.tol)
                climb.path.append(moved if gained else climb.end)
                n_settled = int(n_pairs == 1) if gained else n_settled + 1
                if n_settled == n_pairs:
                    break
        return climb

    def _climb_jointly(self, sources: Arrangement) -> Arrangement:
        """Sweep, and move two pairs at once among their neighbours, while that gains."""
        for _ in range(self.settings.max_iter):
            sources = swept = self.climb(sources).end
            for two in combinations(range(len(sources) // 2), 2):
                chosen = self.pairs.of(sources)
                near = list(product(*self.pairs.neighbours[chosen[list(two)]]))
                rows = np.tile(chosen, (len(near), 1))
                rows[:, two] = near
                moved = self.solve(rows)
                sources = moved if moved.beats(sources, self.settings.tol) else sources
            if sources is swept:
                break
        return sources

    def _peaks(self) -> list[Arrangement]:
        """Give the best local maxima of a single pair."""
        bounds = self.scores.bounds(
            empty_arrangement(self.scanner).others(), self.use_weak
        )
        around = self.pairs.neighbours
        peaks = np.flatnonzero(bounds >= bounds[around].max(axis=1))
        peaks = peaks[np.argsort(-bounds[peaks])[:_N_PEAKS]]
        arrangements = [self.solve(around[peak, :, None]) for peak in peaks]
        return [sources for sources in arrangements if np.isfinite(sources.misfit)]

    def _from_free_dipoles(self, n_pairs: int) -> Arrangement:
        """Start from the pairs next to the dipoles of a fit without symmetry."""
        settings = replace(self.settings, reduce_rank=not self.use_weak)
        free = search(self.scanner, 2 * n_pairs, settings).end
        rows = combinations(self.pairs.nearest[free.locations], n_pairs)
        return self.solve(np.array(list(islice(rows, _MOST_COMBINATIONS))))


def _drop_unsupported(
    scanner: Scanner, pairs: MirrorPairs, sources: Arrangement
) -> tuple[Arrangement, float]:
    """Close the weak directions that gain too little; give what the rest had to gain."""
    if sources.misfit < EXACT_FIT:
        return sources, 0.0
    n_dims, total = free_dims(scanner, sources), 0.0
    for source in range(len(sources)):
        noise = course_variance(scanner.data, sources.topographies, source, n_dims)
        needed = support_threshold(n_dims) * noise
        moments = scanner.grid.moments[..., sources.locations[source]]
        if inflates(sources.weights[source] * np.linalg.norm(moments, axis=1)):
            needed = max(needed, residual_threshold(scanner, sources.others(), source))
        use_weak = sources.use_weak & (np.arange(len(sources)) != source)
        closed = _settle(scanner, pairs, sources, source // 2, use_weak)
        if closed.misfit < sources.misfit + needed:
            sources = closed
        else:
            total += needed
    return sources, total


def _settle(
    scanner: Scanner,
    pairs: MirrorPairs,
    sources: Arrangement,
    pair: int,
    use_weak: np.ndarray,
) -> Arrangement:
    """Restrict the directions, and let one pair step to its best neighbour."""
    fields, found = sources.topographies, []
    for neighbour in pairs.neighbours[pairs.of(sources)[pair]]:
        locations = sources.locations.copy()
        locations[2 * pair : 2 * pair + 2] = pairs.locations[neighbour]
        weights = np.einsum("qkm,qm->qk", scanner.vectors(locations, use_weak), fields)
        found.append(
            reorient(scanner, make_arrangement(scanner, locations, weights, use_weak))
        )
    return min(found, key=lambda each: each.misfit)
