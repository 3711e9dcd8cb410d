"""The data that a fit keeps, and the way back from them to MNE's objects."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import mne
import numpy as np

from ..adapters.containers import make_evoked
from ..adapters.sensors.channels import Channels, detached


@dataclass(frozen=True, eq=False)
class Component:
    """The independent component whose map was fitted."""

    index: int
    #: Percent of the map, unwhitened, that the dipoles leave.
    residual_variance: float


@dataclass(frozen=True, eq=False)
class Recording:
    """The data that were fitted."""

    #: A private copy, which may have more channels than were used.
    info: mne.Info
    channels: Channels
    #: After the projectors, in the order of ``channels``. None for a covariance.
    data: np.ndarray | None
    times: np.ndarray
    nave: float
    comment: str
    #: For an epoch: its entry in ``epochs.selection``, the sample of its event, and
    #: its row of the metadata.
    epoch: int | None = None
    event_sample: int | None = None
    metadata: dict[str, Any] | None = None
    #: For an ICA's map. Data and amplitudes are then relative to the strongest dipole.
    component: Component | None = None
    #: The start and end (s) of the baseline that an average has on record.
    baseline: tuple[float, float] | None = None
    #: The number of averages that ``mne.grand_average`` joined; ``nave`` then counts no
    #: trials. The two differ in a difference of grand averages.
    grand_average_of: int | None = None

    @cached_property
    def used_info(self) -> mne.Info:
        """The info of the channels used, in the recording's own order."""
        rows = np.sort(self.channels.rows_in(self.info["ch_names"]))
        return mne.pick_info(self.info, rows, verbose="error")

    def holds(self, data: np.ndarray, whiten: np.ndarray) -> bool:
        """Tell whether projected data are these, as far as a whitener sees."""
        if self.data is None or self.data.shape != data.shape:
            return False
        white = whiten @ data
        return np.allclose(whiten @ self.data, white, 0, 1e-5 * np.abs(white).max())

    def as_evoked(self, data: np.ndarray, comment: str) -> mne.Evoked:
        """Wrap projected data that are in the order of ``channels``."""
        order = np.argsort(self.channels.rows_in(self.info["ch_names"]))
        evoked = make_evoked(
            data[order], detached(self.used_info), self.times, comment, self.nave
        )
        for proj in evoked.info["projs"]:
            proj["active"] = True
        return evoked


def recording_of(evoked: mne.Evoked, channels: Channels, data: np.ndarray) -> Recording:
    """Take a snapshot of an average, whose projected data are given."""
    info, times = detached(evoked.info), evoked.times.copy()
    comment, baseline = evoked.comment or "", None
    if evoked.baseline is not None:
        baseline = float(evoked.baseline[0]), float(evoked.baseline[1])
    # MNE tells it only in the comment, which combine_evoked carries on.
    grand = re.search(r"Grand average \(n = (\d+)\)", comment)
    return Recording(
        info,
        channels,
        data,
        times,
        evoked.nave,
        comment,
        baseline=baseline,
        grand_average_of=int(grand[1]) if grand else None,
    )
