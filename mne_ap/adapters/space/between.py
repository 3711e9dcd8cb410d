"""A volume forward as a lead field between its points, where it can serve as one."""

from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...solver.grid import make_grid
from ...solver.lattice import RegularGrid, find_axes
from ...solver.offgrid.beam import Coarse
from ...solver.offgrid.descent import Mirroring, Model, Starts
from ...solver.offgrid.dipoles import Dipoles
from ...solver.offgrid.grid_fields import FINE, ROUGH, GridFields, room_in
from .source_space import SourceSpace

#: The widest step (m) that is interpolated: 10 mm, on a template scaled to a large head.
_WIDEST = 0.0115
_SCANNED = 0.01  # m; steps find a source from a start this coarse
_LEAST_FULLNESS = 0.5  # a single slice has 0.3, and tells nothing of depth
_REMEDY = (
    "Make the forward on a volume source space, as from "
    "mne.setup_volume_source_space(pos=5.0), with free orientations; or fit on this one "
    "and pass the result to refine_dipoles, with the conductor model."
)


@dataclass(frozen=True, eq=False, repr=False)
class InterpolatedForward:
    """The parts of a ``PreparedForward``, and what is made of them when first needed."""

    space: SourceSpace
    axes: np.ndarray
    gain: np.ndarray
    gain_rows: np.ndarray
    whiten: np.ndarray
    searched: np.ndarray

    def __post_init__(self) -> None:
        if self.space.kind in ("surface", "mixed"):
            raise _refusal(f"its source space is a {self.space.kind} one")
        if self.axes.shape[1] == 1:
            raise _refusal("its orientations are fixed")
        if (step := self.grid.step) > _WIDEST:
            raise _refusal(f"its grid has steps of {1000 * step:.0f} mm, over 10")
        if self.grid.fullness < _LEAST_FULLNESS:
            raise _refusal("its locations are too few or scattered to fill a volume")

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def grid(self) -> RegularGrid:
        """All locations that have a gain."""
        if (steps := find_axes(self.space.positions)) is None:
            raise _refusal(
                "its locations do not form a regular grid in three dimensions"
            )
        power = np.einsum("cn,cn->n", self.gain, self.gain)
        if not np.isfinite(power).all():  # perhaps only in channels that are not used
            power = np.square(self.gain[self.gain_rows]).sum(axis=0)
        power = power.reshape(-1, 3).sum(axis=1)
        usable = np.flatnonzero(np.isfinite(power) & (power > 0))
        if not np.isin(self.searched, usable).any():
            raise _refusal("its gain is zero or not finite at every location searched")
        return RegularGrid(self.space.positions, steps, usable)

    @cached_property
    def region(self) -> RegularGrid:
        """Those of them that are searched."""
        if len(self.searched) == len(self.axes):
            return self.grid
        inside = np.intersect1d(self.searched, self.grid.locations)
        return RegularGrid(self.space.positions, self.grid.axes, inside)

    @cached_property
    def coarse(self) -> Coarse:
        """What a search scans and steps in."""
        some = self.region.thinned(_SCANNED)
        gain = self.gain[:, (3 * some[:, None] + np.arange(3)).ravel()]
        grid = make_grid(gain, self.whiten, 3, rows=self.gain_rows)
        moments = np.einsum("kan,nax->kxn", grid.moments, self.axes[some])
        return Coarse(
            self.space.positions[some],
            replace(grid, moments=moments),
            lambda axes: self._fields(axes @ self.whiten, grid.n_directions, ROUGH),
        )

    @cached_property
    def fields(self) -> GridFields:
        """The whitened lead field anywhere."""
        return self._fields(self.whiten, self.coarse.grid.n_directions, FINE)

    @cached_property
    def centre(self) -> np.ndarray:
        """The middle of the grid, from which depth is reckoned."""
        return self.space.positions.mean(axis=0)

    def model(
        self,
        held: np.ndarray,
        mirroring: Mirroring | None = None,
        rotating: bool = False,
    ) -> Model:
        """Give what dipoles move in."""
        room, n_visible = partial(room_in, self.region), self.fields.n_visible
        return Model(self.fields, room, n_visible, held, mirroring, rotating=rotating)

    def dipoles(self, model: Model, starts: Starts) -> Dipoles:
        """Give the first of some trials in a model."""
        positions, orientations, use_weak = (rows[0] for rows in starts)
        placed = positions, orientations, use_weak, model.held
        gains = self.fields.near(positions)
        return Dipoles(*placed, gains, model.mirroring, model.rotating)

    def _fields(
        self, matrix: np.ndarray, n_visible: int, order: tuple[int, int]
    ) -> GridFields:
        unit = np.abs(matrix).max()  # keeps float32 in range whatever the data's units
        weights = (matrix.T / unit).astype(np.float32)
        turn = (self.axes.swapaxes(1, 2) * unit).astype(np.float32)
        gain_of = partial(_whitened, self.gain, self.gain_rows, weights, turn)
        return GridFields(self.grid, gain_of, n_visible, order)


def _whitened(
    gain: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    turn: np.ndarray,
    part: slice,
) -> np.ndarray:
    """Give the ``(n, 3, dims)`` lead field of some locations, along the head's axes."""
    start, stop, _ = part.indices(len(turn))
    block = gain[:, 3 * start : 3 * stop].astype(np.float32, copy=False)[rows].T
    with np.errstate(invalid="ignore"):
        return turn[part] @ (block @ weights).reshape(stop - start, 3, -1)


def _refusal(reason: str) -> ValueError:
    return ValueError(
        f"Fitting between the grid's points interpolates the forward, but {reason}. "
        f"{_REMEDY}"
    )
