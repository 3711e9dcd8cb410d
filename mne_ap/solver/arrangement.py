"""A set of sources on the grid, and how well it fits."""

from dataclasses import dataclass

import numpy as np

from .criterion import merged_rows, solve
from .orient import solve_orientations
from .projection import DUPLICATE, Projection
from .scan import EXACT_FIT, Scanner

#: Added to the misfit of rotating dipoles that have merged, which is more than any other
#: arrangement costs. With three rows each, that happens even on the grid.
_MERGED = 100.0


@dataclass(frozen=True, eq=False)
class Arrangement:
    """Dipoles at grid locations, and the rows that they own."""

    locations: np.ndarray
    #: Unit weights of each location's basis, ``(n_dipoles, k)``: a fixed orientation.
    weights: np.ndarray
    #: Whether each dipole may use a weak direction.
    use_weak: np.ndarray
    #: The rows, ``(n_rows, dims)``, and below a prior's ridge of each.
    topographies: np.ndarray
    #: Share of the data left unexplained, plus the penalty of a prior; infinite if a
    #: row is a duplicate.
    misfit: float
    ridges: np.ndarray | None = None
    #: Where the dipoles are if they have left the grid; they then have no ``weights``.
    positions: np.ndarray | None = None
    #: The dipole of each row, if they rotate; else each has one.
    owners: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.locations)

    @property
    def key(self) -> tuple[int, ...]:
        """The locations, whatever their order."""
        return tuple(sorted(self.locations.tolist()))

    def rows(self, dipole: int) -> list[int]:
        """List a dipole's rows, the weakest last."""
        if self.owners is None:
            return [dipole]
        return np.flatnonzero(self.owners == dipole).tolist()

    def others(self, *dipoles: int) -> Projection:
        """Give the projection of all dipoles but these."""
        owners = range(len(self)) if self.owners is None else self.owners.tolist()
        rest = [row for row, owner in enumerate(owners) if owner not in dipoles]
        ridges = None if self.ridges is None else self.ridges[rest]
        places = self.locations[rest] if self.owners is None else None
        return Projection(self.topographies[rest], ridges, places)

    def beats(self, other: "Arrangement", tol: float = 1e-10) -> bool:
        """Tell whether this removes more than ``tol`` of the other's misfit."""
        return self.misfit < other.misfit * (1 - tol) - 1e-3 * EXACT_FIT


def make_arrangement(
    scanner: Scanner, locations: np.ndarray, weights: np.ndarray, use_weak: np.ndarray
) -> Arrangement:
    """Place dipoles and measure their fit. Rotating ones make no use of ``weights``."""
    vectors, owners = scanner.vectors(locations, use_weak), None
    is_open, ridges = (
        np.asarray(vectors.any(axis=2)),
        scanner.ridges_of(locations, vectors),
    )
    weights = weights * is_open
    weights = weights / np.maximum(np.linalg.norm(weights, axis=1), 1e-300)[:, None]
    if scanner.kind.rotating:
        topographies, owners = vectors[is_open], np.nonzero(is_open)[0]
        ridges = None if ridges is None else ridges[is_open]
    else:
        topographies = np.einsum("qk,qkm->qm", weights, vectors)
        if ridges is not None:
            ridges = np.maximum((ridges * weights**2).sum(axis=1), 1e-300)
    together = Projection(topographies, ridges)
    misfit = np.inf
    shared = ridges is not None and len(set(locations.tolist())) < len(locations)
    silent = owners is not None and not is_open[:, 0].all()
    if not (shared or silent) and (together.own_power >= DUPLICATE / 2).all():
        misfit = together.cost(scanner.data, scanner.noise)
        if owners is not None and ridges is not None:
            misfit += _MERGED * merged_rows(topographies, scanner.data, ridges).any()
    return Arrangement(
        locations, weights, use_weak, topographies, misfit, ridges, owners=owners
    )


def without(scanner: Scanner, arrangement: Arrangement, *sources: int) -> Arrangement:
    """Take some sources out, and turn the others to suit."""
    stay = np.delete(np.arange(len(arrangement)), scanner.kind.dipoles(*sources))
    if not len(stay):
        return empty_arrangement(scanner)
    rest = arrangement.locations, arrangement.weights, arrangement.use_weak
    return reorient(scanner, make_arrangement(scanner, *(rows[stay] for rows in rest)))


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
    dipole: int,
    location: int,
    weights: np.ndarray,
    use_weak: bool,
) -> Arrangement:
    """Replace one dipole, or add one if ``dipole`` is one past the end."""

    def replaced(array: np.ndarray, value: object) -> np.ndarray:
        return np.concatenate([array[:dipole], np.array([value]), array[dipole + 1 :]])

    return make_arrangement(
        scanner,
        replaced(arrangement.locations, location),
        replaced(arrangement.weights, weights),
        replaced(arrangement.use_weak, use_weak),
    )


def reorient(scanner: Scanner, arrangement: Arrangement) -> Arrangement:
    """Solve all orientations together; keep the arrangement if that gains nothing."""
    if scanner.grid.n_directions == 1 or scanner.kind.rotating or not len(arrangement):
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


def misfit_of(arrangement: Arrangement) -> float:
    """Give what arrangements are sorted by."""
    return arrangement.misfit


def gains_of(
    scanner: Scanner, vectors: np.ndarray, ridges: np.ndarray | None
) -> np.ndarray:
    """Give what all of ``(n_arrangements, ..., dims)`` fields take off the cost."""
    rows = vectors.reshape(len(vectors), -1, vectors.shape[-1])
    if ridges is not None:
        ridges = ridges.reshape(rows.shape[:2])
    overlap, products = rows @ rows.swapaxes(1, 2), rows @ scanner.data.T
    return solve(overlap, products, ridges, scanner.noise)[0]


def best_arrangement(
    scanner: Scanner, candidates: np.ndarray, use_weak: bool | np.ndarray
) -> Arrangement:
    """Pick the best row of ``(n_arrangements, n_dipoles)`` locations, freely oriented."""
    flags = np.full(n_dipoles := candidates.shape[1], use_weak)
    apart = np.diff(np.sort(candidates), axis=1).all(axis=1)
    if (scanner.ridges is not None or scanner.kind.rotating) and apart.any():
        candidates = candidates[apart]  # two dipoles at one location would count twice
    strongest = np.eye(scanner.grid.n_directions)[[0] * n_dipoles]
    if len(candidates) == 1 == scanner.grid.n_directions:
        return make_arrangement(scanner, candidates[0], strongest, flags)
    vectors = scanner.vectors(candidates.ravel(), np.tile(flags, len(candidates)))
    vectors = vectors.reshape(*candidates.shape, *vectors.shape[1:])
    ridges = scanner.ridges_of(candidates, vectors)
    if scanner.grid.n_directions == 1 or scanner.kind.rotating:  # nothing to orient
        order = np.argsort(-gains_of(scanner, vectors, ridges), kind="stable")
        made = (
            make_arrangement(scanner, candidates[i], strongest, flags) for i in order
        )
        first = next(made)
        return first if first.misfit < _MERGED else min([first, *made], key=misfit_of)
    weights, power, settled = solve_orientations(
        vectors, scanner.data, n_steps=3, ridges=ridges
    )
    if ridges is not None:
        scaled = weights / np.sqrt(
            (ridges * weights**2).sum(axis=2, keepdims=True) + 1e-300
        )
        fields = np.einsum("bqk,bqkm->bqm", scaled, vectors)
        overlap = np.eye(n_dipoles) + fields @ fields.swapaxes(1, 2)
        power = power - scanner.noise * np.linalg.slogdet(overlap)[1]
    best = power.argmax()
    found = make_arrangement(scanner, candidates[best], weights[best], flags)
    return found if settled[best] else reorient(scanner, found)
