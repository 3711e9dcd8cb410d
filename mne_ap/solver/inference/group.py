"""Sources that many people share, each at a place of their own near the group's.

A person's scan, as odds, is blurred by the scatter between people, and mixed with its own
mean for those whose source lies elsewhere. The logarithms of all people add up to the
group's scan, on a lattice in a common space. The group's sources then take turns as one
person's do.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy import ndimage, sparse, special
from scipy.spatial.distance import cdist

from ..scan import Scanner
from ..source_kind import Kind
from .count import MOST_SOURCES
from .evidence import OPEN, Candidate, best_of_each_kind, grown, settled
from .likelihood import Likelihood
from .summaries import mean_of_mode

_STEP = 0.006  # m, of the lattice
#: The deviation (m) along each axis of a person's source from the group's: in the search,
#: and the values among which it is estimated afterwards.
_SCATTER, _SCATTERS = 0.012, np.linspace(0.003, 0.02, 18)
_ELSEWHERE = 0.2  # the share of people whose source may be anywhere
#: The log odds that each dipole must bring for each person. Real brains always hold more,
#: and enough people would prove it all.
_AGAINST_DIPOLE = 0.5
#: Log odds under which people do not share a place. In a small label they are near zero.
_DISAGREE = -2.0
_LEAST_APART, _LEAST_OFF_MIDLINE = 0.025, 0.009  # m
_N_RESAMPLES = 200


class Lattice:
    """The points of a common space that most people's locations reach."""

    def __init__(self, heads: list[np.ndarray]) -> None:
        reach = np.max([np.abs(points).max(axis=0) for points in heads], axis=0)
        self._half = np.ceil(reach / _STEP).astype(int) + 1
        self._shape = tuple(2 * self._half + 1)
        self._shares: dict[bytes, tuple[sparse.csr_array, np.ndarray]] = {}
        counts = sum(self._shared_out(points)[0].sum(axis=1) > 0.2 for points in heads)
        self._nodes = np.flatnonzero(2 * counts >= len(heads))
        indices = np.column_stack(np.unravel_index(self._nodes, self._shape))
        self.positions = _STEP * (indices - self._half)

    def _shared_out(self, points: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """Give the weights of points at their cells' corners, and their blurred sum."""
        if (key := points.tobytes()) not in self._shares:
            cells, within = np.divmod(points / _STEP + self._half, 1)
            corners = np.array(list(product((0, 1), repeat=3)))[:, None]
            weights = np.where(corners, within, 1 - within).prod(axis=2)
            indices = np.moveaxis(cells.astype(int) + corners, 2, 0)
            rows = np.ravel_multi_index(tuple(indices), self._shape).ravel()
            matrix = sparse.csr_array(
                (weights.ravel(), (rows, np.tile(np.arange(len(points)), 8))),
                shape=(np.prod(self._shape), len(points)),
            )
            self._shares[key] = matrix, self._blurred(matrix.sum(axis=1)) + 1e-12
        return self._shares[key]

    def _blurred(self, values: np.ndarray) -> np.ndarray:
        volume, width = values.reshape(self._shape), _SCATTER / _STEP
        return ndimage.gaussian_filter(volume, width, mode="constant").ravel()

    def mean_near(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Average the values of some points round each of the lattice's."""
        matrix, total = self._shared_out(points)
        return self._blurred(matrix @ values)[self._nodes] / total[self._nodes]


@dataclass(frozen=True, eq=False)
class Person:
    """One person's data, ready to be scanned; the scanner's kind offers any pairs."""

    scanner: Scanner
    variance: float
    #: The locations in the common space (m), whose midline is x = 0.
    points: np.ndarray

    @cached_property
    def _of_pairs(self) -> np.ndarray:
        assert self.scanner.kind.pairs is not None
        left, right = self.points[self.scanner.kind.pairs.locations.T]
        return (left + right * [-1, 1, 1]) / 2

    def places(self, kind: Kind) -> np.ndarray:
        """Give the points at which a kind of source may lie; a pair's is on the left."""
        return self.points if kind.pairs is None else self._of_pairs


def _kernel(
    points: np.ndarray, centre: np.ndarray, scatter: np.ndarray | float
) -> np.ndarray:
    """Give the chances of some points beforehand, a row for each scatter."""
    squares = np.square(points - centre).sum(axis=1)
    return special.softmax(-squares / (2 * np.square(scatter))[..., None], axis=-1)


class GroupLikelihood:
    """The likelihood of the group's places, for one kind of answer.

    Each scan also moves every person's source to suit its peak, for the scans that follow.
    """

    def __init__(self, people: list[Person], lattice: Lattice, kind: Kind) -> None:
        self.people, self._lattice, self.kind = people, lattice, kind
        self._own = np.empty((0, 0), int)
        #: Each person's log odds against no source, after the last scan.
        self.evidence = np.zeros(len(people))
        #: For each source's last scan: the people's odds, and their terms of the group's.
        self.odds: dict[int, list[np.ndarray]] = {}
        self._terms: dict[int, np.ndarray] = {}

    def nodes(self, source: int) -> np.ndarray:
        """Give the lattice's points that stand for a source's places."""
        pairs = self.kind.of(source).pairs
        return (
            np.arange(len(self._lattice.positions))
            if pairs is None
            else pairs.locations[:, 0]
        )

    def _start(self, state: np.ndarray) -> None:
        self._own = np.zeros((len(self.people), len(state)), int)
        self._leeway = np.zeros(self._own.shape)
        for source in np.flatnonzero(state != OPEN).tolist():
            centre = self._lattice.positions[self.nodes(source)[state[source]]]
            for own, person in zip(self._own, self.people, strict=True):
                places = person.places(self.kind.of(source))
                own[source] = np.square(places - centre).sum(axis=1).argmin()

    def scans(self, states: np.ndarray, source: int) -> np.ndarray:
        """Give for the one state the log-likelihood with a source at each place."""
        (state,), kind, nodes = states, self.kind.of(source), self.nodes(source)
        if not self._own.size:
            self._start(state)
        n_pairs = 0 if self.kind.pairs is None else len(state) - self.kind.n_single
        odds, peaks = [], np.zeros(len(self.people))
        terms = np.zeros((len(self.people), len(nodes)), np.float32)
        for i, person in enumerate(self.people):
            mixed = person.scanner.kind.mixing(len(state) - n_pairs, n_pairs)
            likelihood = Likelihood(person.scanner.of_kind(mixed), person.variance)
            (scan,) = likelihood.scans(self._own[i, None], source)
            likelihood.forget()
            odds.append(own := np.exp(scan - scan.max()).astype(np.float32))
            near = self._lattice.mean_near(person.places(kind), own / own.mean())[nodes]
            terms[i] = np.log((1 - _ELSEWHERE) * near + _ELSEWHERE)
            peaks[i] = scan.max() + np.log(own.mean())
        terms[:, ~self._is_vacant(state, source)] = -np.inf
        total = terms.sum(axis=0, dtype=float)
        self._leeway[:, source] = 0
        rest = peaks + self._leeway.sum(axis=1)
        self.odds[source], self._terms[source] = odds, terms
        if total.max() > -np.inf:
            self.evidence = rest + terms[:, total.argmax()]
            self._follow(source, int(total.argmax()))
        return (total + rest.sum())[None]

    def _is_vacant(self, state: np.ndarray, source: int) -> np.ndarray:
        positions = self._lattice.positions
        others = np.delete(np.arange(len(state)), source)
        taken = positions[self.kind.locations(state, others.tolist())]
        own = positions[self.nodes(source)]
        is_vacant = np.ones(len(own), bool)
        if self.kind.of(source).pairs is not None:
            is_vacant = own[:, 0] < -_LEAST_OFF_MIDLINE
            taken = np.r_[taken, taken * [-1, 1, 1]]
        return is_vacant & (
            cdist(own, taken).min(axis=1, initial=np.inf) >= _LEAST_APART
        )

    def _follow(self, source: int, place: int) -> None:
        centre = self._lattice.positions[self.nodes(source)[place]]
        for i, (person, odds) in enumerate(
            zip(self.people, self.odds[source], strict=True)
        ):
            chances = _kernel(person.places(self.kind.of(source)), centre, _SCATTER)
            best = (
                odds * ((1 - _ELSEWHERE) * chances + _ELSEWHERE / len(odds))
            ).argmax()
            self._own[i, source] = best
            self._leeway[i, source] = self._terms[source][i, place] + np.log(
                odds.mean() / odds[best]
            )

    def agreement(self, source: int) -> float:
        """Give the log odds that people share a source's place, against any for each."""
        total = self._terms[source].sum(axis=0, dtype=float)
        return float(special.logsumexp(total) - np.log(len(total)))

    def chances(
        self, source: int, rng: np.random.Generator | None = None
    ) -> np.ndarray:
        """Give the posterior of a source's place; with ``rng``, over resampled people."""
        terms, weights = self._terms[source], np.ones((1, len(self.people)))
        if rng is not None:
            weights = len(terms) * rng.dirichlet(weights[0], _N_RESAMPLES)
        totals = np.where(
            np.isfinite(terms[0]), weights @ np.nan_to_num(terms, neginf=0), -np.inf
        )
        return special.softmax(totals, axis=1).mean(axis=0)

    def unpooled_positions(self, source: int) -> np.ndarray:
        """Give where each person's own scan puts a source, shape (n_people, 3), in m.

        That is the mean of the scan's highest mode, with every place equally likely
        beforehand. The person's other sources are held where the group's search left them.
        """
        found = []
        for person, odds in zip(self.people, self.odds[source], strict=True):
            places = person.places(self.kind.of(source))
            found.append(mean_of_mode(odds, places, places[odds.argmax()])[0])
        return np.array(found)

    def around(
        self, source: int, centre: np.ndarray
    ) -> tuple[float, list[np.ndarray], np.ndarray]:
        """Estimate a source's scatter (m, along each axis) round the group's place.

        Gives it, each person's posterior, and the chance that their source is that one.
        """
        places = [person.places(self.kind.of(source)) for person in self.people]
        both = list(zip(places, self.odds[source], strict=True))
        near = np.array(
            [_kernel(x, centre, _SCATTERS) @ odds / odds.mean() for x, odds in both]
        )
        mixed = (1 - _ELSEWHERE) * near + _ELSEWHERE
        weights = special.softmax(np.log(mixed).sum(axis=0))
        scatter = float(weights @ _SCATTERS)
        # One whose source is elsewhere says nothing of the place, and stays at the group's.
        shares = (1 - _ELSEWHERE / mixed) @ weights
        maps = []
        for share, (points, odds) in zip(shares, both, strict=True):
            before = _kernel(points, centre, scatter)
            after = before * odds + 1e-300
            maps.append(share * after / after.sum() + (1 - share) * before)
        return scatter, maps, shares


def choose_group_kind(
    people: list[Person],
    lattice: Lattice,
    offered: Kind,
    n_dipoles: int | None,
    only_pairs: bool,
) -> tuple[list[Candidate], GroupLikelihood | None]:
    """Give the kinds of answer, the likeliest first, and that one's settled likelihood."""

    def settle(singles: tuple[int, ...], pairs: tuple[int, ...]) -> Candidate | None:
        kind = offered.mixing(len(singles), len(pairs))
        likelihood = GroupLikelihood(people, lattice, kind)
        if (only_pairs and singles) or not (
            found := settled(likelihood, kind, singles, pairs)
        ):
            return None
        if (
            n_dipoles is None
            and min(map(likelihood.agreement, likelihood.odds)) < _DISAGREE
        ):
            return None
        cost = _AGAINST_DIPOLE * len(people) * len(found.locations)
        return replace(found, log_odds=found.log_odds - cost)

    levels = [[best := Candidate(Kind(), (), (), 0.0)]]
    most = min(MOST_SOURCES, *(person.scanner.data.shape[1] // 3 for person in people))
    for count in range(1, 1 + (n_dipoles or most)):
        starts = list(grown(offered, levels))
        if n_dipoles is None and count > max(len(best.locations) + 1, 2):
            if offered.pairs is None or count > len(best.locations) + 2:
                break
            starts = [(best.singles, (*best.pairs, OPEN))]
        levels.append(
            best_of_each_kind(settle(*each) for each in dict.fromkeys(starts))
        )
        if offered.pairs is not None and levels[-1] and (first := levels[-1][0]).pairs:
            # Scans alone may not find two sources that a pair has found.
            left, right = offered.pairs.locations[first.pairs[-1]].tolist()
            freed = settle((*first.singles, left, right), first.pairs[:-1])
            levels[-1] = best_of_each_kind([*levels[-1], freed])
        best = max([best, *levels[-1]], key=lambda each: each.log_odds)
    kinds = [
        each
        for level in (levels if n_dipoles is None else levels[-1:])
        for each in level
    ]
    kinds.sort(key=lambda each: -each.log_odds)
    if not kinds or not len(kinds[0].locations):
        return kinds, None
    likelihood = GroupLikelihood(people, lattice, kinds[0].kind)
    settled(likelihood, kinds[0].kind, kinds[0].singles, kinds[0].pairs)
    return kinds, likelihood
