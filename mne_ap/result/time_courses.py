"""The waveforms of fitted or given sources in any recording."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy import special

from ..adapters.arguments import check_type
from ..adapters.containers import info_like, like
from ..adapters.data import check_finite, check_is_average, good_epochs
from ..adapters.noise.samples import FEWEST_SAMPLES, n_before_response
from ..adapters.sensors.baseline import less_baseline, warn_of_offsets
from ..adapters.sensors.channels import (
    Channels,
    sensor_positions,
    warn_if_moved,
)
from ..adapters.sensors.electrodes import as_electrodes
from ..solver.inference.background import later_deviations
from .parts import FitRecord, Sources, Waveforms
from .recording import Recording

_PIECE = 20_000  # samples of a Raw in memory at a time
_UPPER = 0.975  # the quantile at the edge of a 95 % band
#: The channel type of every source waveform. MNE corrects baselines in, and by default
#: picks, only its types of data. "dipole" and "misc" are none; depth electrodes are the
#: nearest that is.
_CH_TYPE = "seeg"


@dataclass(frozen=True, eq=False)
class Unmixing:
    """The way from sensors to waveforms and back, with a row for each waveform."""

    channels: Channels
    names: list[str]
    filters: np.ndarray
    fields: np.ndarray


def fitted_rows(recording: Recording, inst: Any) -> np.ndarray:
    """Give the rows of the fit's channels, in a recording that its dipoles suit."""
    if isinstance(inst, mne.Evoked):
        check_is_average(inst)
    channels = recording.channels
    rows = channels.check(
        inst.info,
        "the fit",
        "Fit the dipoles on data prepared in the same way, or use fit.to_model().",
    )
    warn_if_moved(inst.info, channels, sensor_positions(recording.info, channels))
    return rows


def unmixing_of(sources: Sources, recording: Recording, inst: Any) -> Unmixing:
    """Give that of a fit, if its dipoles suit a recording."""
    if not len(sources.filters):
        raise ValueError("The fit has no dipoles, so there are no time courses.")
    fitted_rows(recording, inst)
    names = [
        f"DIP{i:03d}" if name == f"Dipole {i}" else name
        for i, name in enumerate(sources.names)
    ]
    filters, fields = sources.filters, sources.fields
    if (rotation := sources.rotation) is not None:
        to_head = rotation.axes.swapaxes(1, 2)
        filters = np.concatenate(to_head @ rotation.filters)
        fields = np.concatenate(to_head @ rotation.fields)
        names = [name + axis for name in names for axis in "xyz"]
    return Unmixing(recording.channels, names, filters, fields)


def source_info(names: list[str], sensors: mne.Info) -> mne.Info:
    """Describe channels of moments that are sampled and filtered like some sensors."""
    info = info_like(names, _CH_TYPE, sensors)
    for ch in info["chs"]:
        ch["unit"] = FIFF.FIFF_UNIT_AM
    return info


def extract(unmixing: Unmixing, inst: Any) -> Any:
    """Apply the filters; give the same kind of object."""
    rows = unmixing.channels.rows_in(inst.ch_names)

    if not isinstance(inst, mne.io.BaseRaw):
        warn_of_offsets(inst, unmixing.channels.names)

    def apply(data: np.ndarray) -> np.ndarray:
        check_finite(data, unmixing.channels.names, "The data")
        return unmixing.filters @ data

    if isinstance(inst, mne.Evoked):
        data = apply(inst.data[rows])
    elif isinstance(inst, mne.BaseEpochs):
        inst = good_epochs(inst)
        data = np.array([apply(x) for x in _trials(inst, rows)])
    else:
        pieces = (
            inst.get_data(rows, start, min(start + _PIECE, inst.n_times))
            for start in range(0, inst.n_times, _PIECE)
        )
        data = np.hstack(list(map(apply, pieces)))
    return like(inst, data, source_info(unmixing.names, inst.info))


def _trials(
    inst: mne.Evoked | mne.BaseEpochs, rows: np.ndarray
) -> Iterator[np.ndarray]:
    """Give the trials, with few in memory at a time."""
    if isinstance(inst, mne.Evoked):
        yield inst.data[rows]
        return
    inst, step = good_epochs(inst), 1 + _PIECE // len(inst.times)
    for start in range(0, len(inst), step):
        yield from inst.get_data(item=slice(start, start + step), verbose=False)[
            :, rows
        ]


def as_fitted(recording: Recording, inst: Any) -> Any:
    """Turn bipolar channels into the electrodes of a fit."""
    check_type(inst, "inst", mne.Evoked, mne.BaseEpochs, mne.io.BaseRaw)
    return as_electrodes(inst, None, recording.info)[0]


def by_condition(inst: Any) -> dict[str, Any]:
    """Name the responses that a figure is to overlay, and subtract their baselines."""
    if isinstance(inst, list | tuple):
        names = [
            getattr(x, "comment", "") or f"Condition {i}" for i, x in enumerate(inst)
        ]
        if len(set(names)) < len(names):
            raise ValueError("Some conditions have the same comment. Pass a dict.")
        inst = dict(zip(names, inst, strict=True))
    named = inst if isinstance(inst, Mapping) else {getattr(inst, "comment", ""): inst}
    if not named:
        raise ValueError(
            "There is no condition. Pass an average, epochs or a dict of them."
        )
    for each in named.values():
        check_type(each, "Each condition", mne.Evoked, mne.BaseEpochs)
    return {
        "" if name is None else str(name): less_baseline(x, 0.0)
        for name, x in named.items()
    }


def waveforms_of(
    unmixing: Unmixing, inst: mne.Evoked | mne.BaseEpochs, *, strict: bool = True
) -> Waveforms:
    """Give the mean waveforms of a response, how sure they are, and what they leave."""
    channels, times, margins = unmixing.channels, inst.times.copy(), None
    rows = channels.rows_in(inst.ch_names)
    data, trials = np.zeros((len(rows), len(times))), []
    for trial in _trials(inst, rows):
        data += trial
        trials.append(unmixing.filters @ trial)
    data /= len(trials)
    if strict:  # a fit does not mind gaps outside its window
        check_finite(data, channels.names, "The data")
    means, basis = unmixing.filters @ data, ""
    if len(trials) > 1:
        margins, basis = margins_of(np.array(trials)), "trials"
    elif (count := n_before_response(inst)) >= FEWEST_SAMPLES:
        deviations, n_free = later_deviations(means[:, :count])
        margins = np.outer(
            special.stdtrit(n_free, _UPPER) * deviations, np.ones(len(times))
        )
        basis = "the baseline"
    data = channels.project(data)
    parts = np.array([data, data - unmixing.fields.T @ means])
    sizes = {
        kind: np.sqrt(np.square(parts[:, channels.types == kind]).mean(axis=1))
        for kind in sorted(set(channels.types.tolist()))
    }
    return Waveforms(times, means, margins, basis, sizes)


def fitted_waveforms(fit: FitRecord, inst: Any = None) -> dict[str, Waveforms]:
    """Give a fit's waveforms in some conditions; by default in what it has seen."""
    recording = fit.recording
    if inst is None and fit.waveforms is not None:
        return {recording.comment: fit.waveforms}
    if inst is None:
        if recording.data is None or recording.component is not None:
            raise ValueError(
                "This fit has no samples in time. Pass an average or epochs."
            )
        named = {
            recording.comment: recording.as_evoked(recording.data, recording.comment)
        }
    else:
        named = {
            name: as_fitted(recording, x) for name, x in by_condition(inst).items()
        }
    return {
        name: waveforms_of(unmixing_of(fit.sources, recording, each), each)
        for name, each in named.items()
    }


def check_shared(fits: list[FitRecord]) -> None:
    """Refuse fits that are not conditions with the same dipoles."""
    places = [fit.sources.positions for fit in fits]
    names = {fit.recording.comment for fit in fits}
    if len(names) < max(len(fits), 1) or not all(
        np.array_equal(x, places[0]) for x in places
    ):
        raise ValueError(
            "These fits are not conditions that share their dipoles, as from localize with "
            "a dict. Take one of them, as in fits[0]; for a group, use the GroupFit."
        )


def shared_waveforms(fits: list[FitRecord]) -> dict[str, Waveforms]:
    """Give the waveforms of such conditions."""
    check_shared(fits)
    return {name: x for fit in fits for name, x in fitted_waveforms(fit).items()}


def margins_of(samples: np.ndarray) -> np.ndarray:
    """Give half the width of the 95 % interval of the mean over the first axis."""
    count = len(samples)
    return (
        special.stdtrit(count - 1, _UPPER)
        * samples.std(axis=0, ddof=1)
        / np.sqrt(count)
    )
