"""The search on the grid for sources that keep their place while they turn.

Such a source takes every open direction of its location, each with a time course of its
own. There is no orientation to solve for, so an arrangement is its locations alone.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from . import small_matrices
from .arrangement import Arrangement
from .projection import DUPLICATE, Projection, span
from .scan import EXACT_FIT, Scanner, combine, top
from .search.pair_scores import Candidates, pair_scores
from .search.records import Outcome, Settings
from .search.whole import search

_ROUGH_FLOOR = 1e-5  # of a direction's power; less is lost in the grid's float32
_DOUBTFUL = 1e-3  # a pivot so small that float32 leaves only two digits of a score
_CONFIRMED = 12  # leaders of a scan, or of a near move, that are measured in float64
_NEAR, _FAR_STARTS = 60, 3
_ALL_PAIRS_UP_TO = 4
_CHUNK = 512  # locations scored in float64 at a time
#: A weak direction must gain this many times what a further dipole would, as in
#: ``search.weak_direction``: it catches model error readily, and inflates the amplitude.
_MARGIN = 3.0


@dataclass(frozen=True, eq=False)
class Rotating(Arrangement):
    """An arrangement with a topography, and a ridge, for each open direction."""

    #: The source that each topography belongs to.
    owners: np.ndarray = field(kw_only=True)

    def others(self, *sources: int) -> Projection:
        """Give the projection of all sources but these."""
        rest = ~np.isin(self.owners, sources)
        ridges = None if self.ridges is None else self.ridges[rest]
        return Projection(self.topographies[rest], ridges)


def arrange(
    scanner: Scanner,
    locations: np.ndarray,
    use_weak: np.ndarray,
    fields: np.ndarray,
    ridges: np.ndarray | None,
    owners: np.ndarray,
) -> Rotating:
    """Measure the fit of fields from which the held ones are removed."""
    sizes = np.square(fields).sum(axis=1)
    own = Projection(fields).own_power
    misfit = np.inf
    if len(set(owners.tolist())) == len(locations) and (own > DUPLICATE * sizes).all():
        misfit = Projection(fields, ridges).cost(scanner.data, scanner.noise)
    weights = np.empty((len(locations), 0))
    return Rotating(locations, weights, use_weak, fields, misfit, ridges, owners=owners)


def place(scanner: Scanner, locations: np.ndarray, use_weak: np.ndarray) -> Rotating:
    """Put sources on the grid, and measure their fit."""
    vectors = scanner.vectors(locations, use_weak)
    is_open = vectors.any(axis=2)
    fields, owners = vectors[is_open], np.nonzero(is_open)[0]
    ridges = None if scanner.ridges is None else scanner.ridges.T[locations][is_open]
    placed = arrange(scanner, locations, use_weak, fields, ridges, owners)
    on_held = (np.square(fields).sum(axis=1) < DUPLICATE).any()
    return replace(placed, misfit=np.inf) if on_held else placed


def _open(scanner: Scanner, use_weak: bool) -> np.ndarray:
    return scanner.grid.visible if use_weak else scanner.grid.strong


def _candidates(
    scanner: Scanner,
    locations: np.ndarray | slice,
    use_weak: bool,
    gram: np.ndarray,
    products: np.ndarray,
) -> Candidates:
    """Add the prior. A closed direction gets a power of one, and gains nothing."""
    is_open = _open(scanner, use_weak)[:, locations]
    ridges = np.where(
        is_open, 0 if scanner.ridges is None else scanner.ridges[:, locations], 1
    )
    gram = gram + (np.eye(len(gram))[:, :, None] * ridges).astype(gram.dtype)
    if scanner.ridges is None:
        return Candidates(gram, products)
    factor = small_matrices.cholesky(gram, 1e-30)
    inverse_pivots = np.square([row[-1] for row in factor], dtype=float)
    # Rounding may leave less than the ridge, which no direction has.
    shares = np.where(inverse_pivots > 0, inverse_pivots * ridges, 1).clip(max=1)
    return Candidates(gram, products, -scanner.noise * np.log(shares).sum(axis=0))


def _scores(candidates: Candidates, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """Give what each candidate adds, and whether float32 would resolve that."""
    factor = small_matrices.cholesky(candidates.gram, floor)
    parts = small_matrices.substitute(factor, candidates.products.swapaxes(1, 2))
    scores = np.sum(
        [np.square(part).sum(axis=0) for part in parts], axis=0, dtype=float
    )
    inverse = np.square([row[-1] for row in factor])
    sound = np.asarray(((inverse > 0) & (inverse < 1 / _DOUBTFUL)).all(axis=0))
    return scores - (0 if candidates.penalty is None else candidates.penalty), sound


def _scan(
    scanner: Scanner, rest: Projection, use_weak: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Score a further source at every location, in the grid's precision."""
    is_open, overlap = _open(scanner, use_weak), scanner.grid.project(rest.basis)
    products = scanner.products
    if len(rest):
        products = products - combine(scanner.data @ rest.basis.T, overlap)
    taken = np.concatenate([scanner.held_overlap, overlap]) * is_open
    own = np.eye(len(is_open), dtype=taken.dtype)[:, :, None] * is_open
    gram, products = own - small_matrices.gram(taken), products * is_open
    everywhere = _candidates(
        scanner, slice(None), use_weak, gram, products.transpose(1, 2, 0)
    )
    return _scores(everywhere, _ROUGH_FLOOR)


def _exactly(
    scanner: Scanner,
    rest: Projection,
    data: np.ndarray,
    locations: np.ndarray,
    use_weak: bool,
) -> tuple[Candidates, np.ndarray]:
    """Describe locations in float64; give also what is left of their bases, as rows."""
    left = rest.leave(scanner.vectors(locations, use_weak)).swapaxes(0, 1)
    gram = small_matrices.gram(left.transpose(2, 0, 1))
    candidates = _candidates(scanner, locations, use_weak, gram, left @ data.T)
    return candidates, left.reshape(-1, left.shape[2])


def fit_map(scanner: Scanner, fields: np.ndarray, use_weak: bool) -> np.ndarray:
    """Give the power that ``fields`` explain with a rotating source at each location."""
    rest = Projection(fields)
    scores, sound = _scan(scanner, rest, use_weak)
    doubtful, data = np.flatnonzero(~sound), rest.leave(scanner.data)
    for start in range(0, len(doubtful), _CHUNK):
        some = doubtful[start : start + _CHUNK]
        exact = _exactly(scanner, rest, data, some, use_weak)[0]
        scores[some] = _scores(exact, DUPLICATE)[0]
    return scores + np.square(scanner.data @ rest.basis.T).sum()


def leaders(scanner: Scanner, rest: Projection, use_weak: bool) -> np.ndarray:
    """List the locations where a further source seems to add most, best first."""
    scores = _scan(scanner, rest, use_weak)[0]
    scores[~scanner.grid.visible[0]] = -np.inf
    found = top(scores, _CONFIRMED + len(rest) + len(scanner.held))
    return found[np.argsort(-scores[found])]


def _best(options: Iterator[Rotating]) -> Rotating:
    return min(options, key=lambda option: option.misfit)


class _Search:
    """Moves of one source and of two, which remember where they have led."""

    def __init__(self, scanner: Scanner, settings: Settings) -> None:
        self.scanner, self.settings = scanner, settings
        self.n_sweeps, self.converged = 0, True
        self._leads_to: dict[frozenset[tuple[int, bool]], Rotating] = {}

    def _with(self, sources: Rotating, which: list[int], to: np.ndarray) -> Rotating:
        locations = sources.locations.copy()
        locations[which] = to
        return place(self.scanner, locations, sources.use_weak)

    def fill(self, locations: np.ndarray, count: int, use_weak: bool) -> Rotating:
        """Add sources greedily."""
        sources = place(self.scanner, locations, np.full(len(locations), use_weak))
        while len(sources) < count:
            flags = np.full(len(sources) + 1, use_weak)
            sources = _best(
                place(self.scanner, np.r_[sources.locations, leader], flags)
                for leader in leaders(self.scanner, sources.others(), use_weak)
            )
        return sources

    def _move(self, sources: Rotating, i: int) -> Rotating:
        found = leaders(self.scanner, sources.others(i), sources.use_weak[i])
        return _best(self._with(sources, [i], leader) for leader in found)

    def _pair_scores(
        self, sources: Rotating, pair: list[int], sets: list[np.ndarray]
    ) -> np.ndarray:
        rest, size = sources.others(*pair), self.scanner.grid.n_directions
        data = rest.leave(self.scanner.data)
        # A pair has no more time courses than directions; the others only add noise.
        data = np.linalg.eigh(data @ data.T)[1][:, -2 * size :].T @ data
        (first, rows), (second, columns) = (
            _exactly(self.scanner, rest, data, locations, sources.use_weak[i])
            for i, locations in zip(pair, sets, strict=True)
        )
        overlap = (rows @ columns.T).reshape(size, len(sets[0]), size, -1)
        scores = pair_scores(first, second, overlap, DUPLICATE)
        scores[sets[0][:, None] == sets[1]] = -np.inf
        return scores

    def _near_move(self, sources: Rotating, pair: list[int]) -> Rotating:
        sets = []
        for i in pair:
            overlap = self.scanner.grid.project(
                sources.topographies[sources.owners == i]
            )
            sets.append(top(np.square(overlap).sum(axis=(0, 1)), _NEAR))
        scores = self._pair_scores(sources, pair, sets)
        rows, columns = np.unravel_index(top(scores.ravel(), _CONFIRMED), scores.shape)
        found = np.column_stack([sets[0][rows], sets[1][columns]])
        return _best(self._with(sources, pair, both) for both in found)

    def far_starts(self, sources: Rotating, pair: list[int]) -> Iterator[Rotating]:
        """Give arrangements with two sources anywhere: the best pairs that share none."""
        spread = self.scanner.grid.spread.locations
        scores = self._pair_scores(sources, pair, [spread, spread])
        for _ in range(_FAR_STARTS):
            ends = list(np.unravel_index(scores.argmax(), scores.shape))
            yield self._with(sources, pair, spread[ends])
            scores[ends] = scores[:, ends] = -np.inf

    def pairs(self, sources: Rotating) -> list[list[int]]:
        """List the pairs worth moving: all, or each source with the one most like it."""
        if self.settings.search == "single":
            return []
        if len(sources) <= _ALL_PAIRS_UP_TO:
            return list(map(list, combinations(range(len(sources)), 2)))
        member = np.eye(len(sources))[sources.owners]
        overlap = np.square(sources.topographies @ sources.topographies.T)
        likeness = member.T @ overlap @ member
        np.fill_diagonal(likeness, -1)
        closest = enumerate(likeness.argmax(axis=1).tolist())
        return list(map(list, sorted({(min(pair), max(pair)) for pair in closest})))

    def climb(self, sources: Rotating) -> Rotating:
        """Move each pair nearby, and each source anywhere, until none gains."""
        trail = []
        for sweep in range(self.settings.max_iter):
            before, self.n_sweeps = sources, max(self.n_sweeps, sweep + 1)
            key = frozenset(zip(sources.locations, sources.use_weak, strict=True))
            if key in self._leads_to or sources.misfit < EXACT_FIT:
                sources = self._leads_to.get(key, sources)
                break
            trail.append(key)
            for pair in self.pairs(sources):
                moved = self._near_move(sources, pair)
                sources = moved if moved.beats(sources, self.settings.tol) else sources
            for i in range(len(sources)):
                moved = self._move(sources, i)
                sources = moved if moved.beats(sources, self.settings.tol) else sources
            if sources is before:
                break
        else:
            self.converged = False
        self._leads_to.update(dict.fromkeys(trail, sources))
        return sources


def _slice_starts(scanner: Scanner, count: int, use_weak: bool) -> Iterator[Rotating]:
    """Start from the strongest components of the data, one at a time.

    In any one mixture of the samples, rotating sources are synchronous dipoles of fixed
    orientation, and the ordinary search is made for those.
    """
    power, mixtures = np.linalg.eigh(scanner.data @ scanner.data.T)
    for mixture in mixtures.T[power > EXACT_FIT][::-1][:2]:
        found = search(
            scanner.mixed(mixture[None]), count, Settings(reduce_rank=not use_weak)
        )
        yield place(scanner, found.end.locations, np.full(count, use_weak))


def search_rotating(
    scanner: Scanner, count: int, settings: Settings, init: np.ndarray, use_weak: bool
) -> Outcome:
    """Find rotating sources, beginning with the locations ``init``."""
    moves = _Search(scanner, settings)
    start = moves.fill(init, count, use_weak)
    if not np.isfinite(start.misfit):
        raise ValueError(
            f"{count} rotating source(s) found no distinct places that the sensors see. "
            "Check that init repeats no place, or ask for fewer sources."
        )
    outcome, best = Outcome([start]), start

    def offer(sources: Rotating) -> None:
        nonlocal best
        if np.isfinite(sources.misfit) and best.misfit >= EXACT_FIT:
            outcome.keep_if_better(reached := moves.climb(sources), settings.tol)
            best = reached if outcome.end is reached else best

    offer(start)
    if moves.pairs(best) and best.misfit >= EXACT_FIT:
        for sources in _slice_starts(scanner, count, use_weak):
            offer(sources)
    tried, before = set(), None
    while best is not before:
        before = best
        for pair in moves.pairs(best):
            rest = frozenset(np.delete(best.locations, pair).tolist())
            if rest not in tried and best.misfit >= EXACT_FIT:
                tried.add(rest)
                for sources in moves.far_starts(best, pair):
                    offer(sources)
    outcome.alternatives = [each for each in outcome.alternatives if each is not start]
    outcome.n_sweeps, outcome.converged = moves.n_sweeps, moves.converged
    return outcome


def settle_on_grid(
    scanner: Scanner, settings: Settings, sources: Arrangement, use_weak: np.ndarray
) -> Rotating:
    """Climb from some sources' places, with other directions open."""
    return _Search(scanner, settings).climb(place(scanner, sources.locations, use_weak))


def keep_supported(
    scanner: Scanner,
    closed: Outcome,
    opened: Outcome,
    settle: Callable[[Arrangement, np.ndarray], Rotating],
) -> Outcome:
    """Choose between searches without and with weak directions, source by source."""
    end = opened.end
    plain = scanner.mixed(np.eye(len(scanner.data)))
    fields = Projection(span(end.topographies))
    further = plain.best(fields, False)
    needed = EXACT_FIT
    if further is not None:
        needed += _MARGIN * plain.confirm(fields, np.array([further[0]]), False)[0][0]
    if closed.end.misfit - end.misfit <= needed:
        return closed
    for i in range(len(end)):
        use_weak = end.use_weak & (np.arange(len(end)) != i)
        if use_weak.any():
            fewer = settle(end, use_weak)
            end = fewer if fewer.misfit - end.misfit <= needed else end
    if not end.beats(closed.end):
        return closed
    # Arrangements with more directions open than the answer are no rivals of it.
    rivals = [each for each in opened.alternatives if end.use_weak.all()]
    return replace(
        opened, path=[*closed.path, end], alternatives=[*rivals, *closed.alternatives]
    )
