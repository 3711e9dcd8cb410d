"""What MNE's readers lose of EEGLAB's files."""

import warnings
from pathlib import Path
from typing import Any

import mne
import numpy as np
from scipy.io import loadmat
from scipy.io.matlab import matfile_version

from ...support.argument_types import Instance
from ...support.messages import listed, warn
from ...support.optional import require
from .events import matching

#: In s. A longer single trial that starts at zero is continuous data.
_LONGEST_AVERAGE = 5.0
_HDF5_VERSION = 2  # SciPy's major version number for MATLAB 7.3
_UNLOCKED = "no event at time zero"


def read_eeglab(path: Path, verbose: str) -> Instance:
    """Read epochs, an average or continuous data."""
    fields = _read_fields(path, "trials", "xmin")
    if fields.get("trials", 1) > 1:
        return mne.read_epochs_eeglab(path, verbose=verbose)
    # EEGLAB keeps an average as one trial, which MNE reads without its start.
    with warnings.catch_warnings():
        # A boundary before the first sample is usual, and no sign of lost data.
        warnings.filterwarnings("ignore", "Omitted 1 annotation")
        raw = mne.io.read_raw_eeglab(path, verbose=verbose)
    start = float(fields.get("xmin", 0))
    if raw.times[-1] > _LONGEST_AVERAGE and (start >= 0 or len(raw.annotations) > 1):
        return raw
    return mne.EvokedArray(raw.get_data(), raw.info, start, path.stem, verbose=verbose)


def _read_fields(path: Path, *names: str) -> dict[str, Any]:
    """Read those fields of the EEG structure that the file has, in any MATLAB version."""
    variables = [*names, "EEG"]
    if matfile_version(str(path))[0] == _HDF5_VERSION:
        reader = require("pymatreader", "readers", "Reading a MATLAB 7.3 file")
        fields = reader.read_mat(path, variable_names=variables, ignore_fields=["data"])
    else:
        fields = loadmat(path, variable_names=variables, simplify_cells=True)
    fields = fields.get("EEG", fields)
    return {name: fields[name] for name in names if name in fields}


def name_by_time_zero(path: Path, epochs: mne.BaseEpochs) -> set[str] | None:
    """Name each trial, in place, by the event that it is locked to.

    MNE names a trial by all the events in it, at whatever time. Here the events at time
    zero come first, then those that no trial is locked to, as in "go/rt". The locking
    events of neighbouring trials are left out.

    Returns
    -------
    locking : set of str | None
        The types of event that trials are locked to; None if the file does not tell.
    """
    at_zero, elsewhere = _events_of_trials(path, epochs)
    locking = set().union(*at_zero)
    if not locking:
        if any(len(types) > 1 for types in elsewhere):
            warn(
                f"{path.name} has no event at time zero, so a trial counts for every event "
                "in it, at whatever time. Check that the trials are locked as you intend."
            )
        return None
    names = [
        "/".join([*(sorted(zero) or [_UNLOCKED]), *sorted(others - locking)])
        for zero, others in zip(at_zero, elsewhere, strict=True)
    ]
    epochs.event_id = {name: code for code, name in enumerate(dict.fromkeys(names), 1)}
    epochs.events[:, 2] = [epochs.event_id[name] for name in names]
    return locking


def check_is_locking(wanted: str, locking: set[str]) -> None:
    """Refuse an event that trials hold, but that none of them has at time zero."""
    tags = wanted.split("/")
    whole_types = [name for name in locking if "/" not in name]
    if matching(wanted, locking) or any(matching(tag, whole_types) for tag in tags):
        return
    raise ValueError(
        f"No trial has {wanted!r} at time zero: they are locked to "
        f"{listed(map(repr, locking))}. For those that also hold it, give --events "
        f"'{min(locking)}/{wanted}'. To lock to it, cut the epochs anew in EEGLAB."
    )


def _events_of_trials(
    path: Path, epochs: mne.BaseEpochs
) -> tuple[list[set[str]], list[set[str]]]:
    """Return each trial's types of event at time zero, and those at other times."""
    # For each trial, its events' types and their distances from time zero, in samples.
    found: list[list[tuple[str, float]]] = [[] for _ in epochs.events]
    events = _read_fields(path, "event").get("event", [])
    if isinstance(events, dict):  # pymatreader gives a list for each field
        if np.ndim(events["latency"]) == 0:
            events = [events]
        else:
            rows = zip(*events.values(), strict=True)
            events = [dict(zip(events, row, strict=True)) for row in rows]
    zero_sample = -epochs.tmin * epochs.info["sfreq"]
    for event in events:
        kind, latency = event["type"], event["latency"]
        if np.size(kind) != 1 or np.size(latency) != 1 or np.isnan(latency):
            continue
        # Latencies count from 1, through all trials.
        trial = np.clip((latency - 0.5) // len(epochs.times), 0, len(found) - 1)
        sample = latency - 1 - trial * len(epochs.times)
        name = kind if isinstance(kind, str) else f"{kind:.15g}"
        found[int(trial)].append((name, abs(sample - zero_sample)))
    at_zero, elsewhere = [], []
    for own in found:
        # Resampling rounds both the latencies and the first time, so the nearest event may
        # be a sample off. But another that is a sample farther is not at time zero too.
        nearest = min((distance for _, distance in own), default=0.0)
        limit = min(nearest + 0.5, 1.001)
        at_zero.append({name for name, distance in own if distance < limit})
        elsewhere.append({name for name, distance in own if distance >= limit})
    return at_zero, elsewhere
