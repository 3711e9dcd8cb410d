"""Rotating sources off the grid: steps in their positions, and their uncertainty."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ..arrangement import Arrangement
from ..grid import SILENT_DIRECTION, WEAK_DIRECTION
from ..inference.noise import noise_gain
from ..lattice import RegularGrid
from ..projection import remove, span
from ..rotating import Rotating, arrange, leaders
from ..scan import Scanner
from .confidence import CHI2_95_3D, inverse_curvature
from .criterion import Criterion
from .grid_fields import GridFields, room_in
from .interpolation import MM

#: The damping at the start, and its factors after a step that gains or loses.
_DAMPING, _EASED, _STIFFENED = 3e-3, 0.2, 8.0
_UNDAMPED = 1e-6
_LONGEST_SHIFT = 15.0  # mm; a field's slopes say little beyond
_PRECISION = 0.005  # mm; interpolation errs by more
_PROBE = 1e-3  # mm, of the differences that give the slopes


def open_axes(gain: np.ndarray, n_visible: int, use_weak: bool) -> np.ndarray:
    """Give, as rows, the axes that a source with a ``(3, dims)`` lead field may use."""
    axes, sizes, _ = np.linalg.svd(gain, full_matrices=False)
    least = SILENT_DIRECTION * np.ones(3)
    least[2] = SILENT_DIRECTION if use_weak else WEAK_DIRECTION
    return axes.T[sizes > least * sizes[0]][:n_visible]


@dataclass(frozen=True, eq=False)
class Expansion:
    """The fields of some sources' open directions, one a row, and their slopes."""

    fields: np.ndarray
    #: The change a mm along x, y and z, ``(rows, 3, dims)``.
    slopes: np.ndarray
    owners: np.ndarray

    @cached_property
    def member(self) -> np.ndarray:
        """Which source each row belongs to, ``(rows, n_sources)``."""
        return np.eye(self.owners.max() + 1)[self.owners]

    def by_coordinate(self, overlap: np.ndarray, products: np.ndarray) -> np.ndarray:
        """Sum the slopes' overlaps, times products of the rows, to ``(3 q, 3 q)``."""
        owners = np.kron(self.member, np.eye(3))
        return owners.T @ (overlap * np.kron(products, np.ones((3, 3)))) @ owners


def expand(
    lead_field: GridFields, positions: np.ndarray, use_weak: np.ndarray
) -> Expansion:
    """Give the fields at some positions. A closed direction turns as a source moves."""
    fields, slopes, owners = [], [], []
    probes = _PROBE * MM * np.r_[np.eye(3), -np.eye(3)]
    for i, local in enumerate(lead_field.near(positions)):
        gain, around = local(positions[i]), local(positions[i] + probes)
        axes = open_axes(gain, local.n_visible, use_weak[i])
        theirs = np.linalg.eigh(around @ around.swapaxes(1, 2))[1][..., -len(axes) :]
        moved = axes @ theirs @ theirs.swapaxes(1, 2) @ around
        fields.append(axes @ gain)
        slopes.append((moved[:3] - moved[3:]).swapaxes(0, 1) / (2 * _PROBE))
        owners += [i] * len(axes)
    return Expansion(np.concatenate(fields), np.concatenate(slopes), np.array(owners))


@dataclass(frozen=True, eq=False)
class Descent:
    """Levenberg-Marquardt steps on the positions; the moments are solved for."""

    scanner: Scanner
    #: The prior's ridge of a unit moment; zero for least squares.
    ridge: float
    lead_field: GridFields
    region: RegularGrid
    n_steps: int

    def _at(
        self, positions: np.ndarray, use_weak: np.ndarray
    ) -> tuple[Rotating, Expansion]:
        here, held = expand(self.lead_field, positions, use_weak), self.scanner.held
        here = Expansion(
            remove(held, here.fields), remove(held, here.slopes), here.owners
        )
        ridges = np.full(len(here.fields), self.ridge) if self.ridge else None
        locations = self.region.nearest(positions)[0]
        sources = arrange(
            self.scanner, locations, use_weak, here.fields, ridges, here.owners
        )
        return replace(sources, positions=positions), here

    def _stepper(self, here: Expansion) -> Callable[[float], np.ndarray]:
        """Give the function from a damping to the shifts in mm."""
        data, noise, fields = self.scanner.data, self.scanner.noise, here.fields
        _, courses, inverse = Criterion(data, noise, self.ridge).solve(
            fields @ fields.T, fields @ data.T, np.zeros(len(fields), bool)
        )
        pull = courses @ (data - courses.T @ fields) - noise * inverse @ fields
        downhill = here.member.T @ np.einsum("axm,am->ax", here.slopes, pull)
        flat = here.slopes.reshape(-1, fields.shape[1])
        shared = flat @ fields.T
        curvature = here.by_coordinate(
            flat @ flat.T - shared @ inverse @ shared.T,
            courses @ courses.T + noise * inverse,
        )
        own = np.abs(curvature.diagonal()).reshape(-1, 3).mean(axis=1).repeat(3)
        floor = 1e-13 * own.max() + 1e-100
        return lambda damping: np.linalg.solve(
            curvature + np.diag(damping * own + floor), downhill.ravel()
        ).reshape(-1, 3)

    def __call__(
        self, positions: np.ndarray, use_weak: np.ndarray
    ) -> tuple[Rotating, bool]:
        """Descend to a minimum inside the region; tell whether it was reached."""
        best, here = self._at(positions, use_weak)
        if not np.isfinite(best.misfit):
            return best, True
        damping, stepper = _DAMPING, self._stepper(here)
        for _ in range(self.n_steps):
            step = stepper(damping)
            step *= _LONGEST_SHIFT / max(np.abs(step).max(), _LONGEST_SHIFT)
            shifted = positions + MM * step
            room, inward = room_in(self.region, shifted)
            shifted += np.maximum(-room, 0)[:, None] * inward
            moved, here = self._at(shifted, use_weak)
            # In a narrow valley a step is short only because it is damped.
            spent = damping < _UNDAMPED or not moved.misfit < best.misfit
            if spent and np.abs(shifted - positions).max() < _PRECISION * MM:
                return best, True
            if moved.misfit < best.misfit:
                best, positions, stepper = moved, shifted, self._stepper(here)
                damping *= _EASED
            else:
                damping = max(_STIFFENED * damping, _DAMPING)
        return best, False

    def relocations(
        self, sources: Rotating, places: np.ndarray
    ) -> Iterator[tuple[Rotating, bool]]:
        """Take each source out, let the others settle, and put it back where it is best.

        On the grid, a source may only have made up for a strong one's distance from its
        location. ``places`` are the positions of the scanner's locations.
        """
        assert sources.positions is not None
        for i, use_weak in enumerate(sources.use_weak if len(sources) > 1 else []):
            stay = np.arange(len(sources)) != i
            rest = self(sources.positions[stay], sources.use_weak[stay])[0]
            assert rest.positions is not None
            place = places[leaders(self.scanner, rest.others(), use_weak)[0]]
            yield self(np.insert(rest.positions, i, place, axis=0), sources.use_weak)

    def after_free_step(self, sources: Arrangement) -> np.ndarray:
        """Give the positions after one step that no wall stops."""
        assert sources.positions is not None
        here = self._at(sources.positions, sources.use_weak)[1]
        return sources.positions + MM * self._stepper(here)(0.0)


def unsupported(here: Expansion, data: np.ndarray, n_locations: int) -> np.ndarray:
    """Tell for each source whether a scan of noise could match its best direction."""
    lost = []
    for own in here.member.T.astype(bool):
        others = span(here.fields[~own])
        left = remove(others, data)
        caught = np.linalg.norm(span(remove(others, here.fields[own])) @ left.T, 2) ** 2
        n_dims = data.shape[1] - len(others)
        lost.append(caught < noise_gain(left, n_dims, n_locations, 3))
    return np.array(lost)


def joint_covariance(
    here: Expansion, held: np.ndarray, white: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Propagate the residual's noise, as ``confidence.joint_covariance`` does.

    This is its sandwich to first order. Gives the covariances of each position,
    ``(q, 3, 3)``, and of the time courses at each sample, ``(n_samples, rows, rows)``.
    """
    fields, n_samples = here.fields, white.shape[1]
    filters = np.linalg.pinv(fields).T
    courses = filters @ white
    left = white - fields.T @ courses
    free = np.repeat(~held, 3)
    n_courses = np.clip((~held[here.owners]).sum(), 1, n_samples)
    n_free = max(len(white) - len(fields) - free.sum() / n_courses, 1)
    noise = np.square(left).sum() / n_free
    covariance = np.zeros((len(free), len(free)))
    if free.any():
        across = remove(span(fields), here.slopes).reshape(-1, len(white))
        overlap, along = across @ across.T, left @ courses.T
        curvature, from_noise, spread = (
            here.by_coordinate(overlap, products)[np.ix_(free, free)]
            for products in (
                courses @ courses.T,
                noise * filters @ filters.T,
                along.T @ along / n_free,
            )
        )
        inverse = inverse_curvature(curvature, from_noise)
        # The noise level is itself an estimate, so F takes the place of chi-squared.
        spread *= 3 * special.fdtri(3, n_free, 0.95) / CHI2_95_3D
        covariance[np.ix_(free, free)] = inverse @ spread @ inverse
    # A time course has its own sample's noise, and makes up for every shift.
    leaks = np.einsum(
        "axb,at,aq->tbqx", here.slopes @ filters.T, courses, here.member, optimize=True
    ).reshape(n_samples, len(fields), -1)
    of_courses = leaks @ covariance @ leaks.swapaxes(1, 2)
    of_courses += noise / n_samples * filters @ filters.T
    blocks = np.einsum("qxqy->qxy", covariance.reshape(len(held), 3, len(held), 3))
    return MM**2 * blocks, of_courses
