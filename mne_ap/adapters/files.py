"""The recordings and montages that the command line is given as files."""

from collections.abc import Callable
from itertools import compress
from pathlib import Path
from typing import Any

import mne
import numpy as np
from scipy.io import loadmat

from ..support.messages import listed, warn

_LONGEST_AVERAGE = (
    5.0  # s; a longer single trial that starts at zero is continuous data
)
_HEAD_RADII = (0.045, 0.14)  # m, from a newborn's to beyond the largest adult's
#: Electrode files that hold lengths. The others hold angles, and get a standard size.
_CARTESIAN = (".sfp", ".elc", ".xyz", ".csv", ".tsv", ".bvef")
_DIGITIZED = {
    ".fif": "read_dig_fif",
    ".bvct": "read_dig_captrak",
    ".hpts": "read_dig_hpts",
    ".xml": "read_dig_egi",
}


def read_file(reader: Callable[..., Any], path: Any, what: str) -> Any:
    """Read a file, or say in one line what is wrong with it."""
    if not Path(path).is_file() and path != "fsaverage":
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        return reader(path, verbose="error")
    except Exception as error:  # MNE's readers fail in many ways on a foreign file
        raise ValueError(f"{path} is not {what}, or is damaged: {error}") from error


def read_average(path: Path, condition: str | None, index: int | None) -> mne.Evoked:
    """Read one condition of an ``-ave.fif`` file."""
    averages = read_file(_read_averages, path, "an evoked file")
    return averages[
        _choose([each.comment or "" for each in averages], condition, index)
    ]


def _read_averages(path: Path, verbose: str) -> list[mne.Evoked]:
    if not (conditions := mne.read_evokeds(path, verbose=verbose)):
        raise ValueError("it holds no average. Save one with epochs.average().save.")
    return [evoked for evoked in conditions if evoked.kind == "average"] or conditions


def read_response(
    path: Path, condition: str | None, index: int | None
) -> mne.Evoked | mne.BaseEpochs:
    """Read one condition of an average or of epochs, in FIF or from EEGLAB."""
    if is_eeglab := path.suffix.lower() == ".set":
        inst = read_file(
            _read_eeglab, path, "an EEGLAB file of epochs or of an average"
        )
    elif (
        read_file(lambda name, verbose: mne.what(name), path, "a FIF file") == "epochs"
    ):
        inst = read_file(mne.read_epochs, path, "a file of epochs")
    else:
        return read_average(path, condition, index)
    if isinstance(inst, mne.Evoked):
        _choose([inst.comment], condition, index)
        return inst
    names, codes = list(inst.event_id), list(inst.event_id.values())
    # As in epochs["stim"]: MNE calls a trial that also holds a response "stim/rt".
    tags = set(condition.split("/")) if condition else set()
    rows = [i for i, name in enumerate(names) if tags and tags <= set(name.split("/"))]
    codes = [codes[i] for i in rows or [_choose(names, condition, index)]]
    chosen = np.isin(inst.events[:, 2], codes)
    if is_eeglab and rows:
        chosen = _without_neighbours(chosen, tags, _events_at_zero(path, inst))
    return inst[chosen]


def _without_neighbours(
    chosen: np.ndarray, tags: set[str], at_zero: list[set[str]]
) -> np.ndarray:
    """Leave out trials that only reach as far as an event that others are locked to."""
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
    except (
        NotImplementedError,
        LookupError,
        TypeError,
        ValueError,
    ):  # as in MATLAB 7.3
        if any("/" in name for name in epochs.event_id):
            warn(
                f"The events' times in {path.name} cannot be read, so every trial that "
                "holds the event is averaged, at whatever time. If trials reach into "
                "their neighbours, save the condition's own epochs in EEGLAB."
            )
    return found


def _read_eeglab(path: Path, verbose: str) -> mne.Evoked | mne.BaseEpochs:
    try:
        return mne.read_epochs_eeglab(path, verbose=verbose)
    except ValueError as error:
        if "trials" not in str(error):
            raise
    # EEGLAB keeps an average as one trial, which MNE reads without its start.
    raw = mne.io.read_raw_eeglab(path, preload=True, verbose=verbose)
    fields = loadmat(path, variable_names=["xmin", "EEG"], simplify_cells=True)
    start = float(fields.get("EEG", fields)["xmin"])
    if start >= 0 and raw.times[-1] > _LONGEST_AVERAGE:
        raise ValueError("it holds continuous data. Cut it into epochs first.")
    return mne.EvokedArray(raw.get_data(), raw.info, start, path.stem, verbose=verbose)


def _choose(names: list[str], wanted: str | None, index: int | None) -> int:
    if wanted and wanted.isdecimal() and wanted not in names:
        index = int(wanted)
    if index is None:
        matches = [i for i, name in enumerate(names) if wanted in (None, name)]
    else:
        matches = [index] if 0 <= index < len(names) else []
    if len(matches) == 1:
        return matches[0]
    asked = f"number {index}" if wanted is None else repr(wanted)
    problem = "Several conditions match" if matches else f"No condition is {asked}"
    if any(name.isdecimal() for name in names):  # --condition 1 is then a name
        choices = ", ".join(f"{name!r} (--index {i})" for i, name in enumerate(names))
        raise ValueError(f"{problem}. Choose a name with --condition: {choices}.")
    choices = ", ".join(f"{i}: {name!r}" for i, name in enumerate(names))
    raise ValueError(
        f"{problem}. Choose a name or an index with --condition: {choices}."
    )


def place_electrodes(inst: mne.Evoked | mne.BaseEpochs, montage: str | None) -> None:
    """Set a montage, by name or from a file, and mark the electrodes without a place."""
    if montage is not None:
        inst.set_montage(
            _montage(montage),
            match_case=False,
            match_alias=True,
            on_missing="ignore",
            verbose="error",
        )
    chs = [inst.info["chs"][row] for row in mne.pick_types(inst.info, eeg=True)]
    lost = [ch["ch_name"] for ch in chs if not np.nan_to_num(ch["loc"][:3]).any()]
    if chs and len(lost) > len(chs) / 2:
        raise ValueError(
            f"Most electrodes have no position: {listed(lost, 4)}. Give --montage a "
            "standard name or a file that has these names."
        )
    if lost:
        warn(f"Leaving out channels that have no position: {listed(lost)}.")
        inst.info["bads"] = [*inst.info["bads"], *lost]


def _montage(name: str) -> mne.channels.DigMontage:
    if Path(name).is_file():
        return read_file(_read_montage, Path(name), "an electrode file that MNE reads")
    try:
        return mne.channels.make_standard_montage(name)
    except ValueError:
        raise ValueError(
            f"--montage {name} is neither a file nor one of MNE's montages: "
            f"{', '.join(mne.channels.get_builtin_montages())}."
        ) from None


def _read_montage(path: Path, verbose: str) -> mne.channels.DigMontage:
    """Keep a digitized head's size, in whichever unit; MNE would make it a standard one."""
    with mne.use_log_level(verbose):
        if reader := _DIGITIZED.get(path.suffix.lower()):
            return getattr(mne.channels, reader)(path)
        if path.suffix.lower() not in _CARTESIAN:
            return mne.channels.read_custom_montage(path)
        montage = mne.channels.read_custom_montage(path, head_size=None)
    radius = np.nanmedian([np.linalg.norm(point["r"]) for point in montage.dig])
    units = (
        x for x in (1, 0.01, 0.001) if _HEAD_RADII[0] < x * radius < _HEAD_RADII[1]
    )
    unit = next(units, 0.095 / radius)
    for point in montage.dig:
        point["r"] = unit * point["r"]
    return montage
