"""Gauss-Newton on the positions and orientations of all dipoles, off the grid."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares

from ..grid import Grid, make_grid
from ..orient import solve_orientations
from ..projection import Projection, remove, span
from ..residual import course_variance, gauss_newton
from ..scan import Scanner
from ..search.weak_direction import inflates, residual_threshold, support_threshold
from .criterion import Criterion
from .dipoles import MM, Dipoles, LocalCoordinates
from .interpolation import InterpolatedGain, Lattice, ball

Function = Callable[[np.ndarray], np.ndarray]

#: Steps of the lattices: to travel in, and to settle in.
_WIDE, _NARROW = 4 * MM, 1.5 * MM
#: Their radii in steps; and that of the least lattice that fixes a polynomial, 57 points.
_WIDE_RADIUS, _NARROW_RADIUS, _LEAST_RADIUS = 5, 3, 2.3
#: A step is not worth another field computation if it is this short, or if it is
#: under ten times as long and removes less than this share of the misfit.
_SETTLED, _NEGLIGIBLE = 0.03 * MM, 1e-4
_MOST_ROUNDS = 12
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
    cost : Criterion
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
        cost: Criterion,
        gain_at: Function,
        depth_of: Function,
        least_depth: np.ndarray,
        *,
        costly_calls: bool,
    ) -> None:
        self.cost = cost
        self._gain_at, self._depth_of = gain_at, depth_of
        self._least_depth, self._costly_calls = least_depth, costly_calls

    def _interpolate_round(
        self, positions: np.ndarray, step: float
    ) -> list[InterpolatedGain]:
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
                InterpolatedGain(Lattice(own[known], gain[known], step), own[0])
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
    ) -> Dipoles:
        """Set dipoles into the conductor."""
        return Dipoles(
            positions,
            orientations,
            use_weak,
            held,
            self._interpolate_round(positions, _WIDE),
        )

    def run(self, best: Dipoles, automatic: bool) -> tuple[list[Dipoles], bool]:
        """Descend, confirming each step with exact fields: the steps, and convergence."""
        path = [best]
        if best.held.all():
            return path, True
        for _ in range(_MOST_ROUNDS):
            lowest = self.cost(best)
            found = self._release(self._travel(best), automatic)
            shift = np.abs(found.positions - best.positions).max()
            slight = self.cost(found) > (1 - _NEGLIGIBLE) * lowest
            step = best.local_gains[0].lattice.spacing
            if shift < _SETTLED * (10 if slight else 1):
                found = self._turn(replace(best, use_weak=found.use_weak))
                if self.cost(found) < lowest:
                    path.append(found)
                return path, True
            far = any(
                np.linalg.norm(point - gain.lattice.points[0]) > 3 * step
                for point, gain in zip(found.positions, found.local_gains, strict=True)
            )
            gains = self._interpolate_round(found.positions, _WIDE if far else _NARROW)
            found = self._turn(replace(found, local_gains=gains))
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
        coordinates, fields = LocalCoordinates(dipoles), dipoles.topographies
        step = gauss_newton(
            fields,
            coordinates.start_slopes,
            np.take(coordinates.moving, coordinates.owner),
            self.cost.data,
            coordinates.from_free,
        )[0]
        points = dipoles.positions.copy()
        points[coordinates.moving] += MM * step[coordinates.is_shift].reshape(-1, 3)
        return pinned & (self._depth_of(points) < 0)

    def _travel(self, dipoles: Dipoles) -> Dipoles:
        """Descend from polynomial to polynomial, as far as the lattices go."""
        for _ in range(8):
            dipoles = self._descend(dipoles)
            places = list(zip(dipoles.local_gains, dipoles.positions, strict=True))
            if all(
                np.abs(point - p.centre).max() < 0.6 * p.reach for p, point in places
            ):
                break
            local_gains = [
                InterpolatedGain(local_gain.lattice, point)
                for local_gain, point in places
            ]
            dipoles = replace(dipoles, local_gains=local_gains)
        return dipoles

    def _release(self, dipoles: Dipoles, automatic: bool) -> Dipoles:
        """Try each dropped direction again, now that the grid hides nothing."""
        n_dims = self.cost.data.shape[1] - len(dipoles.positions)
        for i in np.flatnonzero(~dipoles.use_weak & ~dipoles.held).tolist():
            opened = replace(
                dipoles,
                use_weak=dipoles.use_weak | (np.arange(len(dipoles.use_weak)) == i),
            )
            if len(opened.directions(i)[0]) == len(dipoles.directions(i)[0]):
                continue
            opened = self._travel(opened)
            gain = self.cost(dipoles) - self.cost(opened)
            noise = course_variance(self.cost.data, opened.topographies, i, n_dims)
            closed = replace(opened, use_weak=dipoles.use_weak)
            if gain > 0 and len(closed.directions(i)[0]) == 3:
                dipoles = closed  # it has reached a place where no direction is weak
            elif automatic and gain > support_threshold(n_dims) * noise:
                dipoles = opened if self._beats_residual(opened, i, gain) else dipoles
        return dipoles

    def _beats_residual(self, opened: Dipoles, i: int, gain: float) -> bool:
        """Tell whether a weak direction is harmless, or gains more than model error."""
        axes, sizes = opened.directions(i)
        unshrunk = axes @ opened.orientations[i] * (1 + self.cost.ridge / sizes**2)
        if not inflates(unshrunk):
            return True
        # All open, or another dipole's dropped direction would be the residual.
        best = self._travel(replace(opened, use_weak=np.ones_like(opened.use_weak)))
        scanner = Scanner(self.whole_head, self.cost.data.T)
        return gain > residual_threshold(scanner, Projection(best.topographies), i)

    def _turn(self, dipoles: Dipoles) -> Dipoles:
        """Solve the orientations where the dipoles are."""
        moving = np.flatnonzero(~dipoles.held).tolist()
        moments = np.zeros((len(moving), 3, 3))
        gains = np.array([dipoles.local_gains[i](dipoles.positions[i]) for i in moving])
        start = np.zeros((len(moving), 3))
        for row, i in enumerate(moving):
            axes, sizes = dipoles.directions(i)
            moments[row, : len(axes)] = axes / sizes[:, None]
            start[row, : len(axes)] = sizes * (axes @ dipoles.orientations[i])
        allowed = np.allclose(
            np.einsum("qk,qka->qa", start, moments),
            dipoles.orientations[moving],
            atol=1e-2,
        )
        held = span(dipoles.topographies[dipoles.held])
        vectors, data = remove(held, moments @ gains), remove(held, self.cost.data)
        ridges = self.cost.ridge * np.square(moments).sum(axis=2)
        weights = solve_orientations(vectors[None], data, start[None], ridges=ridges)[
            0
        ][0]
        turned = np.einsum("qk,qka->qa", weights, moments)
        orientations = dipoles.orientations.copy()
        orientations[moving] = turned / np.linalg.norm(turned, axis=1, keepdims=True)
        solved = replace(dipoles, orientations=orientations)
        # That solution leaves out a prior's penalty, so it need not be the better one.
        return (
            min(solved, dipoles, key=self.cost)
            if self.cost.ridge and allowed
            else solved
        )

    def _descend(self, dipoles: Dipoles) -> Dipoles:
        """Minimize the misfit as far as the polynomials reach."""
        coordinates = LocalCoordinates(self._turn(dipoles))
        moving, count = coordinates.moving, len(coordinates.owner)
        scale = np.sqrt(max(self.cost(coordinates.start), 1e-12))

        data = self.cost.padded(self.cost.data, dipoles)

        def trespass(x: np.ndarray) -> np.ndarray:
            """Penalize each mm too close to the skull, from a little inside on."""
            points = dipoles.positions[moving] + MM * x[coordinates.is_shift].reshape(
                -1, 3
            )
            short = self._least_depth[moving] - self._depth_of(points)
            return 10 * np.maximum(short / MM + 0.02, 0)

        def explain(x: np.ndarray) -> tuple[np.ndarray, ...]:
            # Only the residual along the sources' own time courses has a slope, so the
            # rest can be one number, however many samples there are.
            fields = self.cost.fields(coordinates.at(x))
            basis = span(fields)
            courses = np.linalg.solve(basis @ fields.T, basis @ data.T)[moving]
            along, courses = np.linalg.qr(courses.T)
            return basis, along, courses.T

        def penalty(x: np.ndarray) -> float:
            return (
                np.sqrt(self.cost.penalty(coordinates.at(x))) / scale
                if self.cost.ridge
                else 0.0
            )

        def residuals(x: np.ndarray) -> np.ndarray:
            basis, along, _ = explain(x)
            left = remove(basis, data) / scale
            sloping = along.T @ left
            rest = np.linalg.norm(left - along @ sloping)
            return np.concatenate([sloping.ravel(), [rest, penalty(x)], trespass(x)])

        def jacobian(x: np.ndarray) -> np.ndarray:
            basis, _, courses = explain(x)
            slopes = self.cost.padded(coordinates.slopes(x), dipoles)
            scalars = np.zeros((count, 2))
            if self.cost.ridge:  # the slope of a log det is that of the fields, unmixed
                filters = np.linalg.pinv(self.cost.fields(coordinates.at(x))).T[moving]
                change = (filters[coordinates.owner] * slopes).sum(axis=1)
                scalars[:, 1] = self.cost.noise * change / (scale**2 * penalty(x))
            slopes = remove(basis, slopes) / scale
            rows = -(courses[coordinates.owner, :, None] * slopes[:, None]).reshape(
                count, -1
            )
            walls = np.zeros((count, len(moving)))
            if (here := trespass(x)).any():
                walls = np.array(
                    [trespass(x + step) - here for step in 1e-4 * np.eye(count)]
                )
            return np.hstack([rows, scalars, walls / 1e-4]).T

        centres = np.array([dipoles.local_gains[i].centre for i in moving])
        offsets = (centres - dipoles.positions[moving]).ravel() / MM
        reach = np.repeat([dipoles.local_gains[i].reach / MM for i in moving], 3)
        # A dipole that has left its lattice may be out of every polynomial's reach.
        reach = np.maximum(reach, np.abs(offsets)) + 1e-6
        bounds = np.full((2, count), [[-np.inf], [np.inf]])
        bounds[:, coordinates.is_shift] = offsets - reach, offsets + reach
        tight = dict(ftol=1e-8, xtol=1e-5, gtol=1e-12, max_nfev=40)
        links = coordinates.from_free
        free = least_squares(
            lambda free: residuals(links @ free),
            np.zeros(links.shape[1]),
            lambda free: jacobian(links @ free) @ links,
            bounds[:, coordinates.is_free],
            **tight,
        ).x
        return coordinates.at(links @ free)
