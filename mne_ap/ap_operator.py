"""``APOperator``: forward and covariance, whitened and factored once."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import mne
import numpy as np
from mne.utils import logger, verbose

from .adapters.arguments import check_type
from .adapters.channels import (
    Channels,
    describe_channels,
    detached,
    good_names,
    offered_names,
    select_channels,
    sensor_positions,
    warn_if_moved,
)
from .adapters.projectors import within
from .adapters.sources import Sites, label_locations, read_sites
from .adapters.whitening import Rank, Whitener, make_whitener
from .docs import fill_doc
from .messages import listed, warn
from .solver.grid import Grid, make_grid

_REMAKE = "Make an operator from their info, with make_ap."


@dataclass(frozen=True, eq=False, repr=False)
class APOperator:
    """A lead field that is ready to be scanned; made by :func:`make_ap`.

    It can be pickled, and it does not change when its forward or covariance do.
    """

    _info: mne.Info
    _channels: Channels
    _whitener: Whitener
    #: The good channels of forward and covariance, used or not.
    _offered: set[str]
    _sensor_positions: np.ndarray
    _sites: Sites
    _axes: np.ndarray
    _gain: np.ndarray
    _gain_rows: np.ndarray
    #: The locations inside the label.
    _searched: np.ndarray

    @property
    def ch_names(self) -> list[str]:
        """The channels used, sorted by name."""
        return list(self._channels.names)

    @property
    def rank(self) -> int:
        """The number of dimensions that the whitened data have."""
        return len(self._whitener)

    @property
    def n_locations(self) -> int:
        """The number of locations searched."""
        return len(self._searched)

    @cached_property
    def _grid(self) -> Grid:
        grid = make_grid(
            self._gain,
            self._whitener.matrix,
            self._axes.shape[1],
            rows=self._gain_rows,
            locations=self._searched,
        )
        n_silent = int((~grid.audible[0]).sum())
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

    def _white_gain(self, locations: np.ndarray) -> np.ndarray:
        """Whiten some of the forward's locations in float64: ``(n, n_axes, dims)``."""
        n_axes = self._axes.shape[1]
        columns = n_axes * locations[:, None] + np.arange(n_axes)
        block = self._gain[np.ix_(self._gain_rows, columns.ravel())].astype(float)
        return (self._whitener.matrix @ block).T.reshape(*columns.shape, self.rank)

    def _rows_for(self, info: mne.Info) -> np.ndarray:
        """Give the used rows of a recording, if the operator was made for it."""
        channels = self._channels
        usable = set(good_names(info)) & self._offered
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
        warn_if_moved(info, channels, self._sensor_positions)
        return rows

    def _narrowed_to(
        self, data: np.ndarray, n_sources: int | None, n_samples: int | None = None
    ) -> "APOperator":
        whitener = self._whitener.narrowed_to(data, n_sources or 0, n_samples)
        return self if whitener is self._whitener else replace(self, _whitener=whitener)

    def __sizeof__(self) -> int:
        # Dask sends an argument once, instead of with each task, only if it is large.
        return self._gain.nbytes + self._grid.basis.nbytes

    def __repr__(self) -> str:
        orientation = "fixed" if self._axes.shape[1] == 1 else "free"
        return (
            f"<APOperator | {len(self.ch_names)} channels, rank {self.rank}, "
            f"{self.n_locations} {self._sites.kind} locations, {orientation} orientation>"
        )


def borrow_operator(
    info: mne.Info, fwd: mne.Forward, cov: mne.Covariance, rank: Rank, label: Any
) -> APOperator:
    """Check the inputs and make an operator that shares the forward's gain.

    The heavy work waits until the grid is first used.
    """
    check_type(info, "info", mne.Info)
    check_type(fwd, "fwd", mne.Forward)
    check_type(cov, "cov", mne.Covariance)
    sites, axes = read_sites(fwd)
    inside = label_locations(label, fwd)
    channels = select_channels(info, fwd, cov)
    rows = channels.rows_in(fwd["sol"]["row_names"])
    return APOperator(
        info,
        channels,
        make_whitener(info, channels, cov, rank).triangular(np.argsort(rows)),
        offered_names(fwd, cov),
        sensor_positions(fwd["info"], channels),
        sites,
        axes,
        fwd["sol"]["data"],
        rows,
        np.arange(len(axes)) if inside is None else inside,
    )


@verbose
@fill_doc
def make_ap(
    info: mne.Info,
    fwd: mne.Forward,
    cov: mne.Covariance,
    *,
    rank: Rank = None,
    label: Any = None,
    verbose: bool | str | None = None,
) -> APOperator:
    """Whiten and factor a forward once, to fit many times.

    Parameters
    ----------
    info : mne.Info
        The channels, bad channels, projectors and compensation of the data to come.
    {fwd_cov}
    {rank_label}
    {verbose}

    Returns
    -------
    operator : APOperator
        For :func:`apply_ap` and its relatives.
    """
    operator = borrow_operator(info, fwd, cov, rank, label)
    warn_if_moved(info, operator._channels, operator._sensor_positions)
    operator = replace(
        operator, _info=detached(info), _gain=operator._gain.copy(order="K")
    )
    _ = operator._grid.spread
    logger.info(f"Made {operator}")
    return operator
