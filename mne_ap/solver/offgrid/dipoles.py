"""Dipoles off the grid, and local coordinates to move them in."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..projection import remove, span
from ..residual import gauss_newton
from .descent import Mirroring, Starts
from .interpolation import MM, LocalGain


@dataclass(frozen=True, eq=False)
class Dipoles:
    """Dipoles anywhere, with the lead field round each."""

    positions: np.ndarray
    orientations: np.ndarray
    #: Whether each may use a weak direction.
    use_weak: np.ndarray
    #: Whether each stays as it is.
    held: np.ndarray
    local_gains: list[LocalGain]
    mirroring: Mirroring | None = None

    def partner(self, i: int) -> int:
        """Give the dipole that mirrors one; -1 if none does."""
        return -1 if self.mirroring is None else int(self.mirroring.partners[i])

    @cached_property
    def topographies(self) -> np.ndarray:
        """The whitened fields of unit moments, ``(n, dims)``."""
        parts = zip(self.local_gains, self.positions, self.orientations, strict=True)
        return np.array(
            [moment @ local_gain(point) for local_gain, point, moment in parts]
        )

    @property
    def starts(self) -> Starts:
        """These dipoles as a single trial."""
        return Starts(
            self.positions[None], self.orientations[None], self.use_weak[None]
        )

    def directions(self, i: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the axes that one dipole may use, and their strengths."""
        return self.local_gains[i].directions(self.positions[i], self.use_weak[i])

    def misfit(self, data: np.ndarray) -> float:
        """Give the power left of data rows."""
        return float(np.square(remove(span(self.topographies), data)).sum())

    def after_free_step(self, data: np.ndarray) -> np.ndarray:
        """Give the positions after one least-squares step that no wall stops."""
        coordinates, points = LocalCoordinates(self), self.positions.copy()
        step = gauss_newton(
            self.topographies,
            coordinates.start_slopes,
            np.take(coordinates.moving, coordinates.owner),
            data,
            coordinates.from_free,
        )[0]
        points[coordinates.moving] += MM * step[coordinates.is_shift].reshape(-1, 3)
        return points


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
        #: The matrix to all coordinates from those that mirror no others.
        self.from_free = np.eye(len(self.owner))
        if dipoles.mirroring is not None:
            rows = np.take(self.moving, self.owner)
            self.from_free = dipoles.mirroring.links(rows, self.is_shift)

    def _place(self, which: int, own: np.ndarray) -> tuple[np.ndarray, ...]:
        """Give one dipole's position, orientation and topography at rows of its own."""
        i, tilts = self.moving[which], self._tilts[which]
        position = self.start.positions[i] + MM * own[:, :3]
        moment = (self.start.orientations[i] + own[:, 3:] @ tilts)[:, None]
        gain = self.start.local_gains[i](position)
        if len(tilts) < 2:  # the axes left to the dipole turn as it moves
            axes = np.linalg.eigh(gain @ gain.swapaxes(1, 2))[1][..., -len(tilts) - 1 :]
            moment = moment @ axes @ axes.swapaxes(1, 2)
        moment = moment / np.linalg.norm(moment, axis=2, keepdims=True)
        return position, moment[:, 0], (moment @ gain)[:, 0]

    @cached_property
    def _changes(self) -> list[np.ndarray]:
        """Differentiate each coordinate's owner: position, orientation, topography."""
        changes = []
        for which, tilts in enumerate(self._tilts):
            steps = 1e-3 * np.eye(size := 3 + len(tilts))
            placed = self._place(which, np.concatenate([steps, -steps]))
            changes.append([(rows[:size] - rows[size:]) / 2e-3 for rows in placed])
        return [np.concatenate(parts) for parts in zip(*changes, strict=True)]

    @property
    def start_slopes(self) -> np.ndarray:
        """The change of its owner's topography with each coordinate."""
        return self._changes[2]

    def propagate(self, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn the coordinates' covariance into each position's and orientation's."""
        rows = np.take(self.moving, self.owner)
        mine = (rows == np.arange(len(self.start.held))[:, None])[:, :, None]
        shift, turn = (mine * change for change in self._changes[:2])
        return (
            shift.swapaxes(1, 2) @ covariance @ shift,
            turn.swapaxes(1, 2) @ covariance @ turn,
        )

    def bends(self, rows: np.ndarray) -> np.ndarray:
        """Multiply rows with the change of each slope with each coordinate."""
        size, step = len(self.owner), 1e-2
        bends = np.zeros((len(rows), size, size))
        for which, tilts in enumerate(self._tilts):
            steps = step * np.eye(3 + len(tilts))
            first, second = np.triu_indices(len(steps))
            points = np.concatenate(
                [steps[first] + steps[second], steps, 0 * steps[:1]]
            )
            values = rows @ self._place(which, points)[2].T
            both, single = values[:, : len(first)], values[:, len(first) : -1]
            change = both - single[:, first] - single[:, second] + values[:, -1:]
            own = np.flatnonzero(self.owner == which)
            bends[:, own[first], own[second]] = change / step**2
            bends[:, own[second], own[first]] = change / step**2
        return bends
