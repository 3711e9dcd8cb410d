"""A forward and a covariance, checked against each other and ready to be scanned."""

from copy import copy, deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.utils import logger
from scipy.spatial.distance import cdist

from ..solver.grid import Grid, make_grid
from ..solver.search.discs import DiscModel
from ..solver.source_kind import MirrorPairs
from ..support.messages import OF_ESTIMATE, about, collecting, keep, listed, warn
from ..support.released import RenamedFields
from .arguments import check_type
from .noise.covariance import noise_or_ad_hoc
from .noise.whitener import Rank, Whitener
from .noise.whitening import make_whitener
from .sensors.channels import (
    Channels,
    describe_channels,
    detached,
    good_names,
    offered_names,
    select_channels,
    sensor_positions,
    warn_if_moved,
)
from .sensors.projectors import within
from .space.between import InterpolatedForward
from .space.cortex import Cortex, read_cortex
from .space.midplane import mirror_pairs
from .space.source_space import SourceSpace, is_mask, label_locations, read_space

#: The entry in which a template's forward tells its conductivities, for the methods
#: paragraph. A forward has no place for them, and a FIF file does not keep this one.
CONDUCTIVITY = "mne_ap_conductivity"
_REMAKE = "Make an operator from their info, with make_ap."
_N_FINGERPRINTED, _N_TYPICAL = 32, 2000


@dataclass(frozen=True, eq=False, repr=False)
class PreparedForward(RenamedFields):
    """The record behind an ``APOperator``."""

    info: mne.Info
    channels: Channels
    whitener: Whitener
    #: The good channels of forward and covariance, used or not.
    offered: set[str]
    sensor_positions: np.ndarray
    space: SourceSpace
    axes: np.ndarray
    gain: np.ndarray
    gain_rows: np.ndarray
    #: The locations inside the label.
    searched: np.ndarray
    #: None for a volume, and in an operator of release 0.1.0.
    cortex: Cortex | None = None
    #: Whether ``cov`` was None, or only the diagonal of one that was measured.
    noise_assumed: bool = False
    #: Whether ``searched`` came as a mask, which also confines the head's error.
    is_masked: bool = False
    #: The folder of the forward's subject, if the user gave one.
    subjects_dir: str | None = None
    #: Those of the forward's layers (S/m), from the brain outward, if it is a template's.
    conductivity: tuple[float, ...] | None = None

    @property
    def rank(self) -> int:
        """The number of dimensions that the whitened data have."""
        return len(self.whitener)

    @cached_property
    def grid(self) -> Grid:
        """The whitened, factored lead field of the locations searched."""
        grid = make_grid(
            self.gain,
            self.whitener.matrix,
            self.axes.shape[1],
            rows=self.gain_rows,
            locations=self.searched,
        )
        n_silent = int((~grid.visible[0]).sum())
        if n_silent == grid.n_locations:
            raise ValueError(
                "The forward's gain is zero or not finite at every location searched. "
                "Check the sensor positions and the conductor model, and mark channels "
                "without a position bad."
            )
        if grid.n_broken:
            warn(
                f"The forward's gain is not finite at {grid.n_broken} location(s), which "
                "are not searched. Check the conductor model."
            )
        if n_silent:
            logger.info(f"Leaving out {n_silent} silent location(s)")
        return grid

    @cached_property
    def between(self) -> InterpolatedForward:
        """The lead field between the locations; refused where they cannot tell it."""
        gain = self.gain, self.gain_rows, self.whitener.matrix
        return InterpolatedForward(self.space, self.axes, *gain, self.searched)

    @property
    def interpolates(self) -> bool:
        """Whether dipoles can leave the grid: not a cortex, nor scattered points."""
        try:
            return bool(self.between)
        except ValueError:
            return False

    @cached_property
    def pairs(self) -> MirrorPairs | None:
        """The mirrored pairs among the locations searched, if there are any."""
        if (plane := self.space.midplane) is None:
            return None
        places = self.space.positions[self.searched], self.axes[self.searched]
        return mirror_pairs(plane, *places, self.grid.visible[0])

    @cached_property
    def gain_levels(self) -> np.ndarray:
        """Each channel's gain, as a norm over some locations: a forward's fingerprint."""
        n_locations, n_axes, _ = self.axes.shape
        some = np.linspace(0, n_locations - 1, _N_FINGERPRINTED).astype(int)
        columns = (n_axes * some[:, None] + np.arange(n_axes)).ravel()
        block = self.gain[np.ix_(self.gain_rows, columns)].astype(float)
        return np.linalg.norm(np.nan_to_num(block, posinf=0, neginf=0), axis=1)

    @cached_property
    def _disc_models(self) -> list[DiscModel]:
        return []

    def disc_model(self, radii: np.ndarray) -> DiscModel:
        """Give the discs of some radii; those last asked for are kept."""
        for model in self._disc_models:
            if np.array_equal(model.radii, radii):
                return model
        assert self.cortex is not None
        whiten = self.whitener.matrix.T.astype(np.float32)
        with np.errstate(invalid="ignore"):
            gain = self.gain[self.gain_rows].T.astype(np.float32) @ whiten
        gain[~np.isfinite(gain).all(axis=1)] = 0
        surface, normals = self.cortex.surface, self.cortex.normals
        model = DiscModel(surface, gain, normals, self.searched, radii)
        self._disc_models[:] = [model]
        return model

    def white_gain(self, locations: np.ndarray) -> np.ndarray:
        """Whiten some of the forward's locations in float64: ``(n, n_axes, dims)``."""
        n_axes = self.axes.shape[1]
        columns = n_axes * locations[:, None] + np.arange(n_axes)
        block = self.gain[np.ix_(self.gain_rows, columns.ravel())].astype(float)
        return (self.whitener.matrix @ block).T.reshape(*columns.shape, self.rank)

    def gain_at(self, positions: np.ndarray, *, exactly: bool) -> np.ndarray:
        """Give ``(n, 3, dims)`` fields along the head's axes, there or on the grid."""
        if exactly:
            near = zip(self.between.fields.near(positions), positions, strict=True)
            return np.array([gain(at[None])[0] for gain, at in near])
        nearest = cdist(positions, self.space.positions).argmin(axis=1)
        return self.axes[nearest].swapaxes(1, 2) @ self.white_gain(nearest)

    def typical_fields(self) -> np.ndarray:
        """Give ``(n, n_channels)`` fields that stand for the whole brain's."""
        count, n_axes, _ = self.axes.shape
        some = np.linspace(0, count - 1, min(count, _N_TYPICAL)).round().astype(int)
        columns = (n_axes * some[:, None] + np.arange(n_axes)).ravel()
        block = self.gain[np.ix_(self.gain_rows, columns)].astype(float)
        return np.nan_to_num(block.T, posinf=0, neginf=0)

    def rows_for(self, info: mne.Info) -> np.ndarray:
        """Give the used rows of a recording, if the operator was made for it."""
        channels = self.channels
        usable = set(good_names(info)) & self.offered
        rows = channels.check(info, "the operator", _REMAKE)
        if extra := usable - set(channels.names):
            raise ValueError(
                "The data have good channels that were bad or absent when the operator "
                f"was made: {listed(extra)}. {_REMAKE}"
            )
        if not within(channels.removed, describe_channels(info, usable).removed):
            raise ValueError(
                f"The data lack projectors that the operator has. {_REMAKE}"
            )
        warn_if_moved(info, channels, self.sensor_positions)
        return rows

    def narrowed_to(
        self, data: np.ndarray, n_sources: int | None, n_samples: int | None = None
    ) -> "PreparedForward":
        """Follow the data, where they have lost channels or dimensions."""
        whitener = self.whitener.narrowed_to(data, n_sources or 0, n_samples)
        return self if whitener is self.whitener else replace(self, whitener=whitener)

    def for_windows(self, count: int) -> "PreparedForward":
        """Give one for independent windows, joined in time; it shares the caches."""
        other = copy(self)
        vars(other)["whitener"] = replace(self.whitener, n_windows=count)
        return other

    def independent(self, is_final: bool = True) -> "PreparedForward":
        """Copy what is shared with the caller's objects, and do the heavy work now.

        That waits if the whitener will change again.
        """
        warn_if_moved(self.info, self.channels, self.sensor_positions)
        gain, cortex = self.gain.copy(order="K"), deepcopy(self.cortex)
        own = replace(self, info=detached(self.info), gain=gain, cortex=cortex)
        if is_final:
            own.grid.prepare_for_many_fits()
        return own

    def __sizeof__(self) -> int:
        # Dask sends an argument once, instead of with each task, only if it is large.
        return self.gain.nbytes + self.grid.basis.nbytes


def prepare_forward(
    info: mne.Info,
    fwd: mne.Forward,
    cov: mne.Covariance | None,
    rank: Rank,
    label: Any,
    subjects_dir: Any = None,
) -> PreparedForward:
    """Check the inputs and make a record that shares the forward's gain.

    The heavy work waits until the grid is first used.
    """
    check_type(info, "info", mne.Info)
    check_type(fwd, "fwd", mne.Forward)
    noise_assumed, cov = cov is None, noise_or_ad_hoc(cov, info)
    noise_assumed |= cov.data.ndim == 1 and cov["nfree"] > 1
    keep(about("setup", cov.get(OF_ESTIMATE, ())))
    space, axes = read_space(fwd)
    inside = label_locations(label, fwd)
    channels = select_channels(info, fwd, cov)
    rows = channels.rows_in(fwd["sol"]["row_names"])
    with collecting("checks"):
        whitener = make_whitener(info, channels, cov, rank)
    return PreparedForward(
        info,
        channels,
        whitener.triangular(np.argsort(rows)),
        offered_names(fwd, cov),
        sensor_positions(fwd["info"], channels),
        space,
        axes,
        fwd["sol"]["data"],
        rows,
        np.arange(len(axes)) if inside is None else inside,
        read_cortex(fwd),
        noise_assumed,
        is_mask(label),
        subjects_dir and str(Path(subjects_dir).expanduser().absolute()),
        fwd.get(CONDUCTIVITY),
    )
