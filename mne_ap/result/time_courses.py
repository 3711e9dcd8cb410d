"""The time courses of fitted dipoles in other recordings."""

from typing import Any

import mne
import numpy as np

from ..adapters.arguments import check_type
from ..adapters.data import check_finite, check_is_average, good_epochs
from ..adapters.sensors.channels import sensor_positions, warn_if_moved, with_entries
from .parts import Sources
from .recording import Recording, make_evoked, start_at

_PIECE = 20_000  # samples of a Raw in memory at a time


def fitted_rows(recording: Recording, inst: Any) -> np.ndarray:
    """Give the rows of the fit's channels, in a recording that its dipoles suit."""
    if isinstance(inst, mne.Evoked):
        check_is_average(inst)
    channels = recording.channels
    rows = channels.check(
        inst.info, "the fit", "Fit the dipoles on data prepared in the same way."
    )
    warn_if_moved(inst.info, channels, sensor_positions(recording.info, channels))
    return rows


def extract(sources: Sources, recording: Recording, inst: Any) -> Any:
    """Apply the dipoles' filters; give the same kind of object."""
    filters = sources.filters
    names = [f"DIP{i:03d}" for i in range(len(filters))]
    if (rotation := sources.rotation) is not None:
        filters = np.concatenate(rotation.axes.swapaxes(1, 2) @ rotation.filters)
        names = [name + axis for name in names for axis in "xyz"]
    check_type(inst, "inst", mne.Evoked, mne.BaseEpochs, mne.io.BaseRaw)
    if not len(filters):
        raise ValueError("The fit has no dipoles, so there are no time courses.")
    channels = recording.channels
    rows = fitted_rows(recording, inst)

    def apply(data: np.ndarray) -> np.ndarray:
        check_finite(data, channels.names, "The data")
        return filters @ data

    info = with_entries(
        mne.create_info(names, inst.info["sfreq"], "misc"),
        **{key: inst.info[key] for key in ("highpass", "lowpass", "meas_date")},
    )
    if isinstance(inst, mne.Evoked):
        data = apply(inst.data[rows])
        return make_evoked(data, info, inst.times, inst.comment, inst.nave)
    if isinstance(inst, mne.BaseEpochs):
        inst = good_epochs(inst)
        epochs = mne.EpochsArray(
            np.array([apply(data) for data in inst.get_data(rows, verbose=False)]),
            info,
            inst.events.copy(),
            inst.times[0],
            event_id=dict(inst.event_id),
            on_missing="ignore",
            metadata=None if inst.metadata is None else inst.metadata.copy(),
            selection=inst.selection.copy(),
            drop_log=inst.drop_log,
            verbose=False,
        )
        return start_at(epochs, inst.times[0])
    pieces = [
        apply(inst.get_data(rows, start, min(start + _PIECE, inst.n_times)))
        for start in range(0, inst.n_times, _PIECE)
    ]
    raw = mne.io.RawArray(np.hstack(pieces), info, inst.first_samp, verbose=False)
    annotations = inst.annotations.copy()
    if annotations.orig_time is None:  # set_annotations adds the first sample again
        annotations.onset -= inst.first_time
    annotations.ch_names.fill(())  # the sensors that they name are gone
    return raw.set_annotations(annotations, emit_warning=False, verbose=False)
