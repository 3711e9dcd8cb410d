"""New data in MNE's objects, with the times, events and notes of others."""

from typing import Any

import mne
import numpy as np

from .sensors.channels import with_entries


def make_evoked(
    data: np.ndarray, info: mne.Info, times: np.ndarray, comment: str, nave: float
) -> mne.Evoked:
    """Wrap data as an average, at exactly these times."""
    evoked = mne.EvokedArray(data, info, times[0], comment, verbose=False)
    evoked.nave = nave
    return _start_at(evoked, times[0])


def _start_at(inst: Any, tmin: float) -> Any:
    """Undo the rounding of the first time to a sample that MNE's constructors do."""
    return inst if inst.times[0] == tmin else inst.shift_time(tmin, relative=False)


def info_like(
    names: list[str], ch_type: str, like: mne.Info, **entries: Any
) -> mne.Info:
    """Describe channels that are sampled and filtered like some others."""
    shared = {key: like[key] for key in ("highpass", "lowpass", "meas_date")}
    return with_entries(
        mne.create_info(names, like["sfreq"], ch_type), **shared, **entries
    )


def event_sfreq(epochs: mne.BaseEpochs) -> float:
    """Give the rate (Hz) of the samples in ``epochs.events``.

    That is the continuous recording's, which decimating or resampling leaves as it was.
    MNE has no public attribute for it, but uses it to place annotations in an epoch. So
    we ask how long before an event at a known sample the recording began.
    """
    probe, sample = epochs[0], 1_000_000
    probe.events[0, 0] = sample
    whole_recording = mne.Annotations(0.0, 1e9, "whole")
    probe.set_annotations(whole_recording, verbose="error")
    onset = probe.get_annotations_per_epoch()[0][0][0]
    return round(float(sample / -onset), 9)


def like(inst: Any, data: np.ndarray, info: mne.Info) -> Any:
    """Give an average, epochs or raw data as ``inst`` is, with other channels.

    The baseline on record carries over, since the data are linear in those of ``inst``.
    """
    if isinstance(inst, mne.Evoked):
        evoked = make_evoked(data, info, inst.times, inst.comment, inst.nave)
        evoked.baseline = inst.baseline
        return evoked
    if isinstance(inst, mne.BaseEpochs):
        epochs = mne.EpochsArray(
            data,
            info,
            inst.events.copy(),
            inst.times[0],
            event_id=dict(inst.event_id),
            on_missing="ignore",
            metadata=None if inst.metadata is None else inst.metadata.copy(),
            selection=inst.selection.copy(),
            drop_log=inst.drop_log,
            raw_sfreq=event_sfreq(inst),
            proj=False,
            verbose=False,
        )
        epochs.baseline = inst.baseline
        return _start_at(epochs, inst.times[0])
    raw = mne.io.RawArray(data, info, inst.first_samp, verbose=False)
    annotations = inst.annotations.copy()
    if annotations.orig_time is None:  # set_annotations adds the first sample again
        annotations.onset -= inst.first_time
    annotations.ch_names.fill(())  # the sensors that they name are gone
    return raw.set_annotations(annotations, emit_warning=False, verbose=False)
