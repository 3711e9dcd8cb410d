"""Dipoles off the grid, and local coordinates to move them in."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..projection import remove, span
from .interpolation import InterpolatedGain

MM = 1e-3


@dataclass(frozen=True, eq=False)
class Mirroring:
    """Which dipoles move as each other's mirror images."""

    #: The row of each one's partner, or -1.
    partners: np.ndarray
    #: The unit normal of the plane.
    normal: np.ndarray


@dataclass(frozen=True, eq=False)
class Dipoles:
    """Dipoles anywhere, with the lead field round each."""

    positions: np.ndarray
    orientations: np.ndarray
    #: Whether each may use a weak direction.
    use_weak: np.ndarray
    #: Whether each stays as it is.
    held: np.ndarray
    local_gains: list[InterpolatedGain]
    mirroring: Mirroring | None = None

    def partner(self, i: int) -> int:
        """Give the dipole that mirrors one; -1 if none does."""
        return -1 if self.mirroring is None else int(self.mirroring.partners[i])

    @property
    def topographies(self) -> np.ndarray:
        """The whitened fields of unit moments, ``(n, dims)``."""
        parts = zip(self.local_gains, self.positions, self.orientations, strict=True)
        return np.array(
            [moment @ local_gain(point) for local_gain, point, moment in parts]
        )

    def directions(self, i: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the axes that one dipole may use, and their strengths."""
        return self.local_gains[i].directions(self.positions[i], self.use_weak[i])

    def misfit(self, data: np.ndarray) -> float:
        """Give the power left of data rows."""
        return float(np.square(remove(span(self.topographies), data)).sum())


class LocalCoordinates:
    """Coordinates round some dipoles: a shift in mm, and a tilt, of each moving one."""

    def __init__(self, dipoles: Dipoles) -> None:
        self.start = dipoles
        self.moving = np.flatnonzero(~dipoles.held).tolist()
        self._tilts = []
        for i in self.moving:
            axes = dipoles.directions(i)[0]
            inside = axes @ dipoles.orientations[i]
            self._tilts.append(np.linalg.svd(inside[None])[2][1:] @ axes)
        sizes = [3 + len(tilts) for tilts in self._tilts]
        #: For each coordinate, which of the moving dipoles it belongs to.
        self.owner = np.repeat(np.arange(len(self.moving)), sizes)
        self.is_shift = np.concatenate([np.arange(size) < 3 for size in sizes])
        #: The coordinates that are not the mirror image of others, and the matrix that
        #: gives all coordinates from those.
        self.is_free, self.from_free = self._link_partners()

    def _link_partners(self) -> tuple[np.ndarray, np.ndarray]:
        is_free, links = np.ones(len(self.owner), bool), np.eye(len(self.owner))
        if (mirroring := self.start.mirroring) is not None:
            reflection = np.eye(3) - 2 * np.outer(mirroring.normal, mirroring.normal)
            rows = np.flatnonzero(self.is_shift).reshape(-1, 3)
            shifts = dict(zip(self.moving, rows, strict=True))
            for i, own in shifts.items():
                if 0 <= (partner := self.start.partner(i)) < i:
                    is_free[own] = False
                    links[np.ix_(own, shifts[partner])] = reflection
        return is_free, links[:, is_free]

    def _place(self, which: int, x: np.ndarray) -> tuple[np.ndarray, ...]:
        i, tilts, own = self.moving[which], self._tilts[which], x[self.owner == which]
        position = self.start.positions[i] + MM * own[:3]
        moment = self.start.orientations[i] + own[3:] @ tilts
        gain = self.start.local_gains[i](position)
        if len(tilts) < 2:  # the axes left to the dipole turn as it moves
            axes = np.linalg.eigh(gain @ gain.T)[1][:, -len(tilts) - 1 :]
            moment = axes @ (moment @ axes)
        moment = moment / np.linalg.norm(moment)
        return position, moment, moment @ gain

    def at(self, x: np.ndarray) -> Dipoles:
        """Give the dipoles at some coordinates."""
        positions, orientations = (
            self.start.positions.copy(),
            self.start.orientations.copy(),
        )
        for which, i in enumerate(self.moving):
            positions[i], orientations[i], _ = self._place(which, x)
        return replace(self.start, positions=positions, orientations=orientations)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """Give the change of its owner's topography with each coordinate."""
        steps = 1e-3 * np.eye(len(x))
        return np.array(
            [
                (self._place(which, x + step)[2] - self._place(which, x - step)[2])
                / 2e-3
                for which, step in zip(self.owner.tolist(), steps, strict=True)
            ]
        )

    @cached_property
    def start_slopes(self) -> np.ndarray:
        """The slopes where all coordinates are zero."""
        return self.slopes(np.zeros(len(self.owner)))

    def bends(self) -> np.ndarray:
        """Give the change of each slope with each coordinate, at the start."""
        size, step, here = len(self.owner), 1e-2, self.start_slopes
        # A slope depends on its owner alone, so all dipoles can step at once.
        ranks = np.arange(size) - np.searchsorted(self.owner, self.owner)
        changes = np.array(
            [self.slopes(step * (ranks == k)) - here for k in range(ranks.max() + 1)]
        )
        same = self.owner[:, None] == self.owner
        return changes[ranks] * same[:, :, None] / step
