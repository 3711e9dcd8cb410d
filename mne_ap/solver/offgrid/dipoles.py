"""Dipoles off the grid, and local coordinates to move them in."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..grid import open_axes
from ..residual import gauss_newton
from .descent import Mirroring, Starts
from .interpolation import MM, LocalGain


@dataclass(frozen=True, eq=False)
class Dipoles:
    """Dipoles anywhere, with the lead field round each, and the rows that they own."""

    positions: np.ndarray
    #: Of no account if they rotate.
    orientations: np.ndarray
    #: Whether each may use a weak direction.
    use_weak: np.ndarray
    #: Whether each stays as it is.
    held: np.ndarray
    local_gains: list[LocalGain]
    mirroring: Mirroring | None = None
    rotating: bool = False

    def source_of(self, i: int) -> list[int]:
        """List a dipole, with the one that mirrors it if any does."""
        partner = -1 if self.mirroring is None else int(self.mirroring.partners[i])
        return [i] if partner < 0 else [i, partner]

    @cached_property
    def gains(self) -> list[np.ndarray]:
        """The whitened ``(3, dims)`` lead field at each."""
        places = zip(self.local_gains, self.positions, strict=True)
        return [local_gain(point) for local_gain, point in places]

    def directions(self, i: int) -> np.ndarray:
        """Give the axes that one dipole may use, as rows, strongest first."""
        axes = open_axes(self.gains[i], self.local_gains[i].n_visible, self.use_weak[i])
        return axes[axes.any(axis=1)]

    @cached_property
    def axes(self) -> np.ndarray:
        """The moment of each row, ``(n_dipoles, 1 or 3, 3)``; zero where closed."""
        if not self.rotating:
            return self.orientations[:, None]
        axes = np.zeros((len(self.positions), 3, 3))
        for i, own in enumerate(axes):
            found = self.directions(i)
            own[: len(found)] = found
        return axes

    @cached_property
    def fields(self) -> np.ndarray:
        """The whitened fields of those, ``(n_dipoles, 1 or 3, dims)``."""
        return self.axes @ np.array(self.gains)

    @cached_property
    def is_open(self) -> np.ndarray:
        """Which of those rows exist."""
        return np.asarray(self.axes.any(axis=2))

    @property
    def topographies(self) -> np.ndarray:
        """The open rows, ``(n_rows, dims)``."""
        return self.fields[self.is_open]

    @property
    def owners(self) -> np.ndarray:
        """The dipole of each open row."""
        return np.nonzero(self.is_open)[0]

    @property
    def starts(self) -> Starts:
        """These dipoles as a single trial."""
        return Starts(
            self.positions[None], self.orientations[None], self.use_weak[None]
        )

    def after_free_step(self, data: np.ndarray) -> np.ndarray:
        """Give the positions after one least-squares step that no wall stops."""
        coordinates, points = LocalCoordinates(self), self.positions.copy()
        step = gauss_newton(
            self.topographies,
            coordinates.start_slopes,
            coordinates.rows,
            data,
            coordinates.from_free,
        )[0]
        moved = self.owners[coordinates.moving]
        points[moved] = points[moved] + MM * step[coordinates.is_shift].reshape(-1, 3)
        return points


class LocalCoordinates:
    """Coordinates round some dipoles: a shift in mm, and a tilt, of each moving row.

    Rows of one dipole shift together, and partners as mirror images: see ``from_free``.
    """

    def __init__(self, dipoles: Dipoles) -> None:
        self.start = dipoles
        self.moving = np.flatnonzero(~dipoles.held[dipoles.owners]).tolist()
        self._dipoles = dipoles.owners[self.moving].tolist()
        self._moments = dipoles.axes[dipoles.is_open][self.moving]
        self._n_open, self._tilts = [], []
        for i, moment in zip(self._dipoles, self._moments, strict=True):
            axes = dipoles.directions(i)
            across = np.linalg.svd((axes @ moment)[None])[2][1:] @ axes
            self._n_open.append(len(axes))
            self._tilts.append(across[:0] if dipoles.rotating else across)
        sizes = [3 + len(tilts) for tilts in self._tilts]
        #: For each coordinate, its row's number among the moving ones, and among all.
        self.owner = np.repeat(np.arange(len(self.moving)), sizes)
        self.rows = np.take(self.moving, self.owner)
        ranks = np.concatenate([np.arange(size) for size in sizes])
        self.is_shift = ranks < 3
        # A dipole has five coordinates at most, so this names each dipole's own.
        names = 5 * dipoles.owners[self.rows] + ranks
        distinct = np.unique(names)
        #: The matrix to all coordinates from those that follow no others.
        self.from_free = (names[:, None] == distinct).astype(float)
        if dipoles.mirroring is not None:
            links = dipoles.mirroring.links(distinct // 5, distinct % 5 < 3)
            self.from_free = self.from_free @ links

    def _place(self, which: int, own: np.ndarray) -> tuple[np.ndarray, ...]:
        """Give a moving row's position, moment and field at some of its coordinates."""
        i, tilts, n_open = self._dipoles[which], self._tilts[which], self._n_open[which]
        position = self.start.positions[i] + MM * own[:, :3]
        moment = (self._moments[which] + own[:, 3:] @ tilts)[:, None]
        gain = self.start.local_gains[i](position)
        if n_open < 3:  # the axes left to the dipole turn as it moves
            axes = np.linalg.eigh(gain @ gain.swapaxes(1, 2))[1][..., -n_open:]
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
        first_rows = np.searchsorted(self.start.owners, np.arange(len(self.start.held)))
        mine = (self.rows == first_rows[:, None])[:, :, None]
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
