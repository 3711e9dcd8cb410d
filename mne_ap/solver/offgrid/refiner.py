"""Refinement in a conductor model, whose exact fields confirm every move."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from weakref import WeakKeyDictionary

import numpy as np

from ..criterion import Criterion
from ..grid import Grid, make_grid
from ..lattice import ball
from .descent import Model, descend
from .dipoles import Dipoles
from .interpolation import MM, ExactFields, LocalGain
from .weak_direction import release

Function = Callable[[np.ndarray], np.ndarray]

#: Steps of the lattices: to travel in, and to settle in.
_WIDE, _NARROW = 4 * MM, 1.5 * MM
#: Their radii in steps; and that of the least lattice that fixes a polynomial, 57 points.
_WIDE_RADIUS, _NARROW_RADIUS, _LEAST_RADIUS = 5, 3, 2.3
#: A step is not worth another field computation if it is this short, or if it is
#: under ten times as long and removes less than this share of the misfit.
_SETTLED, _NEGLIGIBLE = 0.03 * MM, 1e-4
_MOST_ROUNDS = 12
_TRUSTED = 1.5  # steps from its centre, along each axis, that a polynomial serves
_CLEARANCE = 2e-3 * MM  # kept beyond the least depth, so that rounding cannot cross it
#: The step and the radius, in steps, of a lattice that covers any head.
_COARSE, _COARSE_RADIUS = 12 * MM, 16

OUTSIDE = (
    "A dipole lies outside the inner skull. Pass the bem and trans that the forward was "
    "made with."
)


class Refiner:
    """One data set in one conductor.

    Parameters
    ----------
    criterion : Criterion
        The data, and what to minimize.
    gain_at : callable
        From ``(n, 3)`` points to whitened ``(n, 3, n_dims)`` lead fields. Costly.
    depth_of : callable
        From points to their depth inside the inner skull.
    least_depth : array, shape (n_dipoles,)
        The depth that each dipole has to keep.
    costly_calls : bool
        Whether ``gain_at`` costs mostly by the call, as in a BEM, or by the point.
    """

    def __init__(
        self,
        criterion: Criterion,
        gain_at: Function,
        depth_of: Function,
        least_depth: np.ndarray,
        *,
        costly_calls: bool,
    ) -> None:
        self.criterion = criterion
        self._gain_at, self._depth_of = gain_at, depth_of
        self._least_depth, self._costly_calls = least_depth, costly_calls
        #: The lattice that each polynomial in use was fitted to.
        self._lattices = WeakKeyDictionary[LocalGain, ExactFields]()

    def cost(self, dipoles: Dipoles) -> float:
        """Give what is minimized."""
        return self.criterion(dipoles.fields, dipoles.held)

    def _fit(self, lattice: ExactFields, point: np.ndarray) -> LocalGain:
        self._lattices[local_gain := lattice.near(point)] = lattice
        return local_gain

    def _interpolate_round(self, positions: np.ndarray, step: float) -> list[LocalGain]:
        """Compute a lattice round every position, in one call."""
        radius = _WIDE_RADIUS if step == _WIDE else _NARROW_RADIUS
        offsets = ball(radius if self._costly_calls else _LEAST_RADIUS)
        points = positions[:, None] + step * offsets
        depth = self._depth_of(points.reshape(-1, 3)).reshape(points.shape[:2])
        # A BEM's fields are unreliable close to its surface.
        wanted = depth >= self._least_depth[:, None] / 2
        wanted[:, 0] = True
        ends = np.cumsum(wanted.sum(axis=1))[:-1]
        gains = np.split(self._gain_at(points[wanted]), ends)
        local_gains = []
        for own, gain in zip(np.split(points[wanted], ends), gains, strict=True):
            known = np.isfinite(gain).all(axis=(1, 2))
            if not known[0]:
                raise ValueError(OUTSIDE)
            local_gains.append(
                self._fit(ExactFields(own[known], gain[known], step), own[0])
            )
        return local_gains

    @cached_property
    def whole_head(self) -> Grid:
        """A coarse grid, for what takes the lead field of all places."""
        points = _COARSE * ball(_COARSE_RADIUS)
        gain = self._gain_at(points[self._depth_of(points) > 5 * MM])
        n_dims = gain.shape[2]
        return make_grid(gain.reshape(-1, n_dims).T, np.eye(n_dims), 3)

    def start(
        self,
        positions: np.ndarray,
        orientations: np.ndarray,
        use_weak: np.ndarray,
        held: np.ndarray,
        rotating: bool = False,
    ) -> Dipoles:
        """Set dipoles into the conductor."""
        return Dipoles(
            positions,
            orientations,
            use_weak,
            held,
            self._interpolate_round(positions, _WIDE),
            rotating=rotating,
        )

    def run(self, best: Dipoles, automatic: bool) -> tuple[list[Dipoles], bool]:
        """Descend, confirming each step with exact fields: the steps, and convergence."""
        path, converged = self._run(best, automatic)
        if repelling := self.criterion.if_merged(path[-1].fields, best.held):
            self.criterion = repelling
            return self._run(best, automatic)
        return path, converged

    def _run(self, best: Dipoles, automatic: bool) -> tuple[list[Dipoles], bool]:
        path = [best]
        if best.held.all():
            return path, True
        for _ in range(_MOST_ROUNDS):
            lowest = self.cost(best)
            found = self._release(self._travel(best), automatic)
            shift = np.abs(found.positions - best.positions).max()
            slight = self.cost(found) > (1 - _NEGLIGIBLE) * lowest
            step = self._lattices[best.local_gains[0]].spacing
            if shift < _SETTLED * (10 if slight else 1):
                found = self._descend(replace(best, use_weak=found.use_weak), False)
                if self.cost(found) < lowest:
                    path.append(found)
                return path, True
            far = any(
                np.linalg.norm(point - self._lattices[gain].points[0]) > 3 * step
                for point, gain in zip(found.positions, found.local_gains, strict=True)
            )
            gains = self._interpolate_round(found.positions, _WIDE if far else _NARROW)
            found = self._descend(replace(found, local_gains=gains), False)
            if self.cost(found) <= lowest:
                path.append(best := found)
            elif step < _NARROW:
                return path, True
            else:  # the polynomial misled: try a finer lattice
                gains = self._interpolate_round(best.positions, step / 3)
                path[-1] = best = replace(best, local_gains=gains)
        return path, False

    def drawn_outside(self, dipoles: Dipoles) -> np.ndarray:
        """Tell which dipoles only the skull holds back: free, they would cross it."""
        depth = self._depth_of(dipoles.positions)
        pinned = (depth < self._least_depth + 0.1 * MM) & ~dipoles.held
        if not pinned.any():
            return pinned
        points = dipoles.after_free_step(self.criterion.data)
        return pinned & (self._depth_of(points) < 0)

    def _travel(self, dipoles: Dipoles) -> Dipoles:
        """Descend from polynomial to polynomial, as far as the lattices go."""
        for _ in range(8):
            dipoles = self._descend(self._descend(dipoles, False), True)
            centres, reach = self._trusted(dipoles)
            if (np.abs(dipoles.positions - centres) < 0.6 * reach).all():
                break
            places = zip(dipoles.local_gains, dipoles.positions, strict=True)
            gains = [self._fit(self._lattices[gain], point) for gain, point in places]
            dipoles = replace(dipoles, local_gains=gains)
        return dipoles

    def _release(self, dipoles: Dipoles, automatic: bool) -> Dipoles:
        """Try each direction that is closed."""
        closed = np.flatnonzero((_n_directions(dipoles) < 3) & ~dipoles.held).tolist()
        return release(
            self.criterion,
            dipoles,
            closed,
            self._travel,
            lambda: self.whole_head,
            automatic,
        )

    def _trusted(self, dipoles: Dipoles) -> tuple[np.ndarray, np.ndarray]:
        """Give the middle and half the width of the box that each polynomial serves."""
        spacings = [[self._lattices[gain].spacing] for gain in dipoles.local_gains]
        centres = np.array([gain.centre for gain in dipoles.local_gains])
        return centres, _TRUSTED * np.array(spacings)

    def _room(
        self, centres: np.ndarray, radii: np.ndarray, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the room to the skull or to the edge of a ball, whichever is less."""
        probes = points[..., None, :] + 1e-3 * MM * np.eye(4, 3, -1)
        depth = self._depth_of(probes.reshape(-1, 3)).reshape(probes.shape[:-1])
        to_skull = depth[..., 0] - self._least_depth - _CLEARANCE
        to_edge = radii - np.linalg.norm(centres - points, axis=-1)
        inward = np.where(
            (to_skull < to_edge)[..., None],
            depth[..., 1:] - depth[..., :1],
            centres - points,
        )
        inward /= np.linalg.norm(inward, axis=-1, keepdims=True) + 1e-30
        return np.minimum(to_skull, to_edge), inward

    def _descend(self, dipoles: Dipoles, shifts: bool) -> Dipoles:
        """Minimize as far as the polynomials reach, or only turn the dipoles."""
        gains, (centres, reach) = dipoles.local_gains, self._trusted(dipoles)
        # A dipole that has left its lattice may be out of every polynomial's reach.
        away = np.linalg.norm(dipoles.positions - centres, axis=1)
        model = Model(
            lambda points: np.stack(
                [gain.with_slopes(points[:, i]) for i, gain in enumerate(gains)], axis=1
            ),
            partial(self._room, centres, np.maximum(np.sqrt(2) * reach[:, 0], away)),
            _n_directions(dipoles),
            dipoles.held,
            dipoles.mirroring,
            shifts,
            dipoles.rotating,
        )
        # Each keeps its number of directions, until exact fields judge the new place.
        starts = dipoles.starts._replace(use_weak=np.ones((1, len(gains)), bool))
        found = descend(self.criterion, model, starts)
        orientations = np.where(
            dipoles.held[:, None], dipoles.orientations, found.orientations[0]
        )
        return replace(dipoles, positions=found.positions[0], orientations=orientations)


def _n_directions(dipoles: Dipoles) -> np.ndarray:
    return np.array([len(dipoles.directions(i)) for i in range(len(dipoles.held))])
