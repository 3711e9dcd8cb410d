"""Opening a recording with the reader of its format."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import mne

from ...support.messages import listed
from ...support.optional import require
from .besa import BESA_SUFFIXES, read_besa
from .bids import is_in_bids
from .cnt import read_cnt
from .curry import curry_data_file, read_curry
from .edf import SUFFIXES as EDF_SUFFIXES
from .edf import checked, read_edf
from .eeglab import read_eeglab
from .opening import check_file, read_file

#: Files that come with a header, which is the one to read.
_HEADERS = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".dat": ".vhdr", ".fdt": ".set"}
_FOLDERS = ".mff", ".ds", ".mefd"


def read_averages(path: Path, verbose: str) -> list[mne.Evoked]:
    """Read the averages of an ``-ave.fif`` file, without their standard errors."""
    if not (conditions := mne.read_evokeds(path, verbose=verbose)):
        raise ValueError("it holds no average. Save one with epochs.average().save.")
    return [evoked for evoked in conditions if evoked.kind == "average"] or conditions


def main_file(path: Path) -> Path:
    """Give the header that belongs to a data file; refuse a folder of recordings."""
    if path.suffix.lower() in _HEADERS and path.exists():
        header = path.with_suffix(_HEADERS[path.suffix.lower()])
        return header if header.exists() else path
    if path.is_dir() and path.suffix.lower() not in _FOLDERS:
        inside = [
            x
            for x in path.glob("**/sub-*")
            if is_in_bids(x) and x.suffix not in (".json", *_HEADERS)
        ]
        examples = f", such as {listed(map(str, inside), 2)}" if inside else ""
        raise IsADirectoryError(f"{path} is a folder. Name its recordings{examples}.")
    return path


def open_recording(path: Path) -> Any:
    """Return raw data, epochs, or a list of averages."""
    check_file(path)
    reader = _choose_reader(path)
    content = read_file(reader, path, f"a {path.suffix} recording that MNE reads")
    if path.suffix.lower() in EDF_SUFFIXES:
        return checked(path, content)
    return [content] if isinstance(content, mne.Evoked) else content


def _choose_reader(path: Path) -> Callable[..., Any]:
    """Return the function that reads a file, as ``reader(path, verbose=...)``."""
    suffix = path.suffix.lower()
    if path.name.lower().endswith((".fif", ".fif.gz")):
        return _choose_fif_reader(path)
    if suffix in EDF_SUFFIXES:
        return read_edf
    if suffix in BESA_SUFFIXES:
        return read_besa
    if suffix == ".set":
        return read_eeglab
    if suffix == ".cnt":
        return read_cnt
    if curry_data_file(path):
        return read_curry
    return _read_continuous


def _choose_fif_reader(path: Path) -> Callable[..., Any]:
    # BIDS holds MEG as it was recorded, before any Maxwell filter. MNE then warns.
    read_raw = partial(mne.io.read_raw_fif, allow_maxshield=is_in_bids(path))
    readers = dict(raw=read_raw, epochs=mne.read_epochs, evoked=read_averages)
    kind = read_file(lambda name, verbose: mne.what(name), path, "a FIF file")
    if kind not in readers:
        held = (
            "damaged or no FIF file" if kind == "unknown" else f"of the kind {kind!r}"
        )
        raise ValueError(f"{path} holds no recording: it is {held}.")
    return readers[kind]


def _read_continuous(path: Path, verbose: str) -> Any:
    categories = path / "categories.xml"
    if categories.is_file() and b">#seg<" in categories.read_bytes():
        return _read_mff_averages(path, verbose)
    if path.suffix.lower() in (".raw", ".egi"):
        return mne.io.read_raw_egi(path, verbose=verbose)
    return mne.io.read_raw(path, verbose=verbose)


def _read_mff_averages(path: Path, verbose: str) -> list[mne.Evoked]:
    """Put time zero at the event, which MNE's reader does not."""
    averages = mne.read_evokeds_mff(path, verbose=verbose)
    categories = require("mffpy", "readers", "Reading MFF").Reader(str(path)).categories
    for evoked in averages:
        segment = categories.categories[evoked.comment][0]
        evoked.shift_time(1e-6 * (segment["beginTime"] - segment["evtBegin"]), False)
    return averages
