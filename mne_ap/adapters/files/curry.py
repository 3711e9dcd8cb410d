"""Curry's recordings, with their electrodes in MNE's axes and their trials' times."""

import re
import shutil
import tempfile
from pathlib import Path

import mne
import numpy as np
from mne.io.curry.curry import RawCurry

from ...support.argument_types import Instance
from .axes import axes_by_names, to_ras
from .electrode_tables import fiducial_named
from .text_table import read_text

#: Curry's x points to the left ear, and its y to the back of the head.
_AXES = "LPS"
#: For the data of Curry 8 and later and of Curry 7, the suffixes of the files that go
#: with them. The first two of each hold parameters, labels and positions.
_COMPANIONS = {
    ".cdt": (".cdt.dpa", ".cdt.dpo", ".cdt.cef", ".cdt.ceo"),
    ".dat": (".dap", ".rs3", ".cef", ".ceo"),
}


def curry_data_file(path: Path) -> Path | None:
    """Return the data file of the Curry recording that a file is part of, if it is."""
    if path.suffix == ".cdt" or (
        path.suffix == ".dat" and path.with_suffix(".dap").exists()
    ):
        return path
    for data_suffix, suffixes in _COMPANIONS.items():
        for suffix in suffixes:
            if path.name.endswith(suffix):
                return path.with_name(path.name.removesuffix(suffix) + data_suffix)
    return None


def read_curry(path: Path, verbose: str) -> Instance | list[mne.Evoked]:
    """Read the continuous data, the trials or the averages of a Curry recording.

    ``path`` is any of its files.
    """
    path = curry_data_file(path) or path
    companions = [path.with_suffix(suffix) for suffix in _COMPANIONS[path.suffix]]
    headers = [file for file in companions[:2] if file.exists()]
    header = "\n".join(read_text(file) for file in headers)
    # `read_raw_curry` starts trials at zero, mixes up their labels and refuses averages.
    if _list(header, "LANDMARKS") and not path.with_suffix(".cdt.hpi").exists():
        raw = _read_without_landmarks(path, companions, verbose)
    else:
        raw = RawCurry(path, verbose=verbose)
    _place_electrodes(raw, header)
    sweeps = _list(header, "EPOCH_INFORMATION")
    # Continuous data may be listed as a single sweep that is no average.
    if not sweeps or (len(sweeps) == 1 and int(sweeps[0].split()[0]) <= 1):
        return raw
    return _cut(raw, header, verbose)


def _list(header: str, name: str) -> list[str]:
    """Return the lines of one of the header's lists; none if it has no such list."""
    pattern = rf"^{name} START_LIST[^\n]*\n(.*?)^{name} END_LIST"
    found = re.search(pattern, header, re.MULTILINE | re.DOTALL)
    return [line.strip() for line in found[1].splitlines()] if found else []


def _parameter(header: str, name: str) -> float:
    """Return a number of the header. Curry 6 writes "NumSamples" as "NUM_SAMPLES"."""
    pattern = "_?".join(re.findall("[A-Z][a-z]+", name))
    found = re.search(
        rf"^\s*{pattern}\s*=\s*(\S+)", header, re.MULTILINE | re.IGNORECASE
    )
    if not found:
        raise ValueError(f"its header lacks {name}.")
    return float(found[1])


def _read_without_landmarks(
    path: Path, companions: list[Path], verbose: str
) -> mne.io.BaseRaw:
    """Load a copy that hides the landmarks: MNE fails on them unless there are coils."""
    with tempfile.TemporaryDirectory() as folder:
        for file in filter(Path.exists, companions):
            content = file.read_bytes().replace(b"\nLANDMARKS", b"\nHIDDEN")
            Path(folder, file.name).write_bytes(content)
        copy = shutil.copyfile(path, Path(folder, path.name))
        raw = RawCurry(copy, preload=True, verbose=verbose)
    raw.filenames = [path]
    return raw


def _place_electrodes(raw: mne.io.BaseRaw, header: str) -> None:
    """Move the electrodes, which MNE leaves in Curry's frame, into head coordinates."""
    channels = [
        raw.info["chs"][i] for i in mne.pick_types(raw.info, eeg=True, exclude=[])
    ]
    positions = {
        channel["ch_name"]: channel["loc"][:3].copy()
        for channel in channels
        if np.nan_to_num(channel["loc"][:3]).any()
    }
    if not positions:
        return
    landmarks = zip(
        _list(header, "LM_REMARKS"), _list(header, "LANDMARKS"), strict=False
    )
    fiducials = {
        fiducial_named(name): 1e-3 * np.array(line.split(), float)
        for name, line in landmarks
        if fiducial_named(name)
    }
    if len(fiducials) == 3:
        montage = mne.channels.make_dig_montage(positions, **fiducials)
    else:
        # Positions that were imported into Curry may have kept their own axes.
        turn = to_ras(axes_by_names(positions) or _AXES)
        turned = {name: place @ turn for name, place in positions.items()}
        montage = mne.channels.make_dig_montage(turned, coord_frame="head")
    raw.set_montage(montage, on_missing="ignore", verbose="error")


def _cut(
    raw: mne.io.BaseRaw, header: str, verbose: str
) -> mne.EpochsArray | list[mne.Evoked]:
    """Split data that hold one sweep after another into trials, or into averages."""
    # A sweep's row starts with the number of trials in it, the total, and its type.
    sweeps = [line.split() for line in _list(header, "EPOCH_INFORMATION")]
    labels = _list(header, "EPOCH_LABELS")
    names = [label or sweep[2] for label, sweep in zip(labels, sweeps, strict=True)]
    n_times = int(_parameter(header, "NumSamples"))
    if raw.n_times != len(sweeps) * n_times:
        raise ValueError(
            f"its header lists {len(sweeps)} sweeps of {n_times} samples, but MNE read "
            f"{raw.n_times} samples. Curry's trials need MNE 1.11 or later."
        )
    data = (
        raw.get_data().reshape(len(raw.ch_names), len(sweeps), n_times).swapaxes(0, 1)
    )
    tmin = 1e-6 * _parameter(header, "TriggerOffsetUsec")
    n_averaged = [int(sweep[0]) for sweep in sweeps]
    if max(n_averaged) > 1:
        return [
            mne.EvokedArray(
                average, raw.info, tmin, name, max(nave, 1), verbose=verbose
            )
            for average, name, nave in zip(data, names, n_averaged, strict=True)
        ]
    event_id = {name: code for code, name in enumerate(dict.fromkeys(names), 1)}
    events = np.array([[i * n_times, 0, event_id[x]] for i, x in enumerate(names)])
    return mne.EpochsArray(data, raw.info, events, tmin, event_id, verbose=verbose)
