"""A set of sources on the grid, and how well it fits."""

from dataclasses import dataclass

import numpy as np

from .orient import solve_orientations
from .projection import DUPLICATE, Projection
from .scan import EXACT_FIT, Scanner


@dataclass(frozen=True, eq=False)
class Arrangement:
    """Sources at grid locations, each with one orientation."""

    locations: np.ndarray
    #: Unit weights of each location's basis, ``(n_sources, k)``.
    weights: np.ndarray
    #: Whether each source may use a weak direction.
    use_weak: np.ndarray
    topographies: np.ndarray
    #: Share of the data left unexplained, plus the penalty of a prior; infinite if a
    #: source is a duplicate.
    misfit: float
    ridges: np.ndarray | None = None
    #: Where the sources are if they have left the grid; they then have no ``weights``.
    positions: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.locations)

    @property
    def key(self) -> tuple[int, ...]:
        """The locations, whatever their order."""
        return tuple(sorted(self.locations.tolist()))

    def others(self, *sources: int) -> Projection:
        """Give the projection of all sources but these."""
        rest = [i for i in range(len(self)) if i not in sources]
        ridges = None if self.ridges is None else self.ridges[rest]
        return Projection(self.topographies[rest], ridges, self.locations[rest])

    def beats(self, other: "Arrangement", tol: float = 1e-10) -> bool:
        """Tell whether this removes more than ``tol`` of the other's misfit."""
        return self.misfit < other.misfit * (1 - tol) - 1e-3 * EXACT_FIT


def make_arrangement(
    scanner: Scanner, locations: np.ndarray, weights: np.ndarray, use_weak: np.ndarray
) -> Arrangement:
    """Place sources and measure their fit."""
    vectors = scanner.vectors(locations, use_weak)
    weights = weights * vectors.any(axis=2)
    weights = weights / np.maximum(np.linalg.norm(weights, axis=1), 1e-300)[:, None]
    topographies = np.einsum("qk,qkm->qm", weights, vectors)
    ridges = scanner.ridges_of(locations, vectors)
    if ridges is not None:
        ridges = np.maximum((ridges * weights**2).sum(axis=1), 1e-300)
    together = Projection(topographies, ridges)
    misfit = np.inf
    shared = ridges is not None and len(set(locations.tolist())) < len(locations)
    if not shared and (together.own_power >= DUPLICATE / 2).all():
        misfit = together.cost(scanner.data, scanner.noise)
    return Arrangement(locations, weights, use_weak, topographies, misfit, ridges)


def empty_arrangement(scanner: Scanner) -> Arrangement:
    """Give the arrangement without sources."""
    weights = np.empty((0, scanner.grid.n_directions))
    return Arrangement(
        np.empty(0, int),
        weights,
        np.empty(0, bool),
        np.empty((0, scanner.data.shape[1])),
        scanner.power,
    )


def put(
    scanner: Scanner,
    arrangement: Arrangement,
    source: int,
    location: int,
    weights: np.ndarray,
    use_weak: bool,
) -> Arrangement:
    """Replace one source, or add one if ``source`` is one past the end."""

    def replaced(array: np.ndarray, value: object) -> np.ndarray:
        return np.concatenate([array[:source], np.array([value]), array[source + 1 :]])

    return make_arrangement(
        scanner,
        replaced(arrangement.locations, location),
        replaced(arrangement.weights, weights),
        replaced(arrangement.use_weak, use_weak),
    )


def reorient(scanner: Scanner, arrangement: Arrangement) -> Arrangement:
    """Solve all orientations together; keep the arrangement if that gains nothing."""
    if scanner.grid.n_directions == 1 or not len(arrangement):
        return arrangement
    vectors = scanner.vectors(arrangement.locations, arrangement.use_weak)
    ridges = scanner.ridges_of(arrangement.locations[None], vectors[None])
    weights = solve_orientations(
        vectors[None], scanner.data, arrangement.weights[None], ridges=ridges
    )[0]
    turned = make_arrangement(
        scanner, arrangement.locations, weights[0], arrangement.use_weak
    )
    return turned if turned.beats(arrangement) else arrangement


def best_arrangement(
    scanner: Scanner, candidates: np.ndarray, use_weak: bool
) -> Arrangement:
    """Pick the best row of ``(n_arrangements, n_sources)`` locations, freely oriented."""
    flags = np.full(n_sources := candidates.shape[1], use_weak)
    if scanner.grid.n_directions == 1:
        ones = np.ones((n_sources, 1))
        made = (make_arrangement(scanner, row, ones, flags) for row in candidates)
        return min(made, key=lambda each: each.misfit)
    vectors = scanner.vectors(candidates.ravel(), use_weak)
    vectors = vectors.reshape(*candidates.shape, *vectors.shape[1:])
    ridges = scanner.ridges_of(candidates, vectors)
    weights, power, settled = solve_orientations(
        vectors, scanner.data, n_steps=3, ridges=ridges
    )
    if ridges is not None:
        scaled = weights / np.sqrt(
            (ridges * weights**2).sum(axis=2, keepdims=True) + 1e-300
        )
        fields = np.einsum("bqk,bqkm->bqm", scaled, vectors)
        overlap = np.eye(n_sources) + fields @ fields.swapaxes(1, 2)
        power = power - scanner.noise * np.linalg.slogdet(overlap)[1]
    best = power.argmax()
    found = make_arrangement(scanner, candidates[best], weights[best], flags)
    return found if settled[best] else reorient(scanner, found)
