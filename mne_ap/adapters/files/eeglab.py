"""What MNE's readers lose of EEGLAB's files."""

from itertools import compress
from pathlib import Path

import mne
import numpy as np
from scipy.io import loadmat

from ...support.argument_types import Instance
from ...support.messages import warn

#: In s. A longer single trial that starts at zero is continuous data.
_LONGEST_AVERAGE = 5.0


def read_eeglab(path: Path, verbose: str) -> Instance:
    """Read epochs, an average or continuous data."""
    try:
        return mne.read_epochs_eeglab(path, verbose=verbose)
    except ValueError as error:
        if "trials" not in str(error):
            raise
    # EEGLAB keeps an average as one trial, which MNE reads without its start.
    raw = mne.io.read_raw_eeglab(path, verbose=verbose)
    if raw.times[-1] > _LONGEST_AVERAGE and len(raw.annotations) > 1:
        return raw
    fields = loadmat(path, variable_names=["xmin", "EEG"], simplify_cells=True)
    start = float(fields.get("EEG", fields)["xmin"])
    if start >= 0 and raw.times[-1] > _LONGEST_AVERAGE:
        return raw
    return mne.EvokedArray(raw.get_data(), raw.info, start, path.stem, verbose=verbose)


def without_neighbours(
    path: Path, epochs: mne.BaseEpochs, chosen: np.ndarray, tags: set[str]
) -> np.ndarray:
    """Leave out trials that only reach as far as an event that others are locked to."""
    at_zero = _events_at_zero(path, epochs)
    locked_to = tags & set().union(*compress(at_zero, chosen))
    return chosen & [locked_to <= each for each in at_zero] if locked_to else chosen


def _events_at_zero(path: Path, epochs: mne.BaseEpochs) -> list[set[str]]:
    """Give the tags of each trial's events at time zero, which MNE's reader loses."""
    found: list[set[str]] = [set() for _ in epochs.events]
    try:
        fields = loadmat(path, variable_names=["event", "EEG"], simplify_cells=True)
        for event in fields.get("EEG", fields)["event"]:
            trial, kind = int(event["epoch"]) - 1, event["type"]
            sample = event["latency"] - 1 - trial * len(epochs.times)
            if abs(sample + epochs.tmin * epochs.info["sfreq"]) < 1:
                # MNE writes a number with or without its decimal point.
                text = kind if isinstance(kind, str) else f"{int(kind)}/{float(kind)}"
                found[trial] |= set(text.split("/"))
    except (NotImplementedError, LookupError, TypeError, ValueError):  # MATLAB 7.3
        if any("/" in name for name in epochs.event_id):
            warn(
                f"The events' times in {path.name} cannot be read, so every trial that "
                "holds the event is averaged, at whatever time. If trials reach into "
                "their neighbours, save the condition's own epochs in EEGLAB."
            )
    return found
