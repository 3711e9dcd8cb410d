"""A set of sources on the grid, and how well it fits."""

from dataclasses import dataclass

import numpy as np

from .orient import solve_orientations
from .projection import DUPLICATE, Projection
from .scan import EXACT_FIT, Scanner


@dataclass(frozen=True, eq=False)
class Layout:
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

    def beats(self, other: "Layout", tol: float = 1e-10) -> bool:
        """Tell whether this removes more than ``tol`` of the other's misfit."""
        return self.misfit < other.misfit * (1 - tol) - 1e-3 * EXACT_FIT


def make_layout(
    scanner: Scanner, locations: np.ndarray, weights: np.ndarray, use_weak: np.ndarray
) -> Layout:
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
    return Layout(locations, weights, use_weak, topographies, misfit, ridges)


def empty_layout(scanner: Scanner) -> Layout:
    """Give the layout without sources."""
    weights = np.empty((0, scanner.grid.n_directions))
    return Layout(
        np.empty(0, int),
        weights,
        np.empty(0, bool),
        np.empty((0, scanner.data.shape[1])),
        scanner.power,
    )


def put(
    scanner: Scanner,
    layout: Layout,
    source: int,
    location: int,
    weights: np.ndarray,
    use_weak: bool,
) -> Layout:
    """Replace one source, or add one if ``source`` is one past the end."""

    def replaced(array: np.ndarray, value: object) -> np.ndarray:
        return np.concatenate([array[:source], np.array([value]), array[source + 1 :]])

    return make_layout(
        scanner,
        replaced(layout.locations, location),
        replaced(layout.weights, weights),
        replaced(layout.use_weak, use_weak),
    )


def reorient(scanner: Scanner, layout: Layout) -> Layout:
    """Solve all orientations together; keep the layout if that gains nothing."""
    if scanner.grid.n_directions == 1 or not len(layout):
        return layout
    vectors = scanner.vectors(layout.locations, layout.use_weak)
    ridges = scanner.ridges_of(layout.locations[None], vectors[None])
    weights = solve_orientations(
        vectors[None], scanner.data, layout.weights[None], ridges=ridges
    )[0]
    turned = make_layout(scanner, layout.locations, weights[0], layout.use_weak)
    return turned if turned.beats(layout) else layout


def best_layout(scanner: Scanner, candidates: np.ndarray, use_weak: bool) -> Layout:
    """Pick the best row of ``(n_layouts, n_sources)`` locations, freely oriented."""
    return best_layouts(scanner, candidates[None], use_weak)[0]


def best_layouts(scanner: Scanner, groups: np.ndarray, use_weak: bool) -> list[Layout]:
    """Do as :func:`best_layout` for several groups of rows, in one batch."""
    n_groups, n_rows, n_sources = groups.shape
    flags = np.full(n_sources, use_weak)
    if scanner.grid.n_directions == 1:
        ones = np.ones((n_sources, 1))
        made = ([make_layout(scanner, row, ones, flags) for row in g] for g in groups)
        return [min(layouts, key=lambda layout: layout.misfit) for layouts in made]
    candidates = groups.reshape(-1, n_sources)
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
    found = []
    for best in power.reshape(n_groups, -1).argmax(axis=1) + n_rows * np.arange(
        n_groups
    ):
        layout = make_layout(scanner, candidates[best], weights[best], flags)
        found.append(layout if settled[best] else reorient(scanner, layout))
    return found
