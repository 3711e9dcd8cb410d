"""The conditions of a file: its averages, its epochs, or trials that are cut from it."""

from pathlib import Path
from typing import Any

import mne
import numpy as np

from ...support.argument_types import Response
from ...support.messages import listed
from ...support.optional import require
from . import edf
from .bids import is_in_bids, read_bids
from .continuous import (
    Cut,
    choose_events,
    cut_trials,
    find_events,
    matching,
    refuse_shared,
    rejected,
)
from .eeglab import read_eeglab, without_neighbours
from .opening import check_file, read_file

#: Files that come with a header, which is the one to read.
_HEADERS = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".dat": ".vhdr", ".fdt": ".set"}
_FOLDERS = ".mff", ".ds", ".mefd"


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


def read_conditions(
    path: Path, names: list[str] | None, index: int | None, cut: Cut
) -> tuple[dict[str, Response], dict[str, int]]:
    """Give the conditions by name, and the events that each had before any was dropped."""
    content = _open(path := _main_file(path))
    if isinstance(content, mne.io.BaseRaw):
        found = find_events(content)
        if index is not None:
            names = [list(found)[_choose(list(found), None, index)]]
        events = choose_events(found, names)
        trials = {name: cut_trials(content, x, name, cut) for name, x in events.items()}
        return trials, {name: len(x) for name, x in events.items()}
    conditions, counts = {}, {}
    wanted: list[Any] = names or [""]
    for name in (x or None for x in wanted):
        if isinstance(content, list):
            inst = content[_choose([x.comment or "" for x in content], name, index)]
            name = inst.comment or ""
        else:
            name, inst = _select(path, content, name, index)
            counts[name] = len(inst)
        if cut.band:
            inst.filter(*cut.band)
        conditions[name] = rejected(inst, cut.reject) if counts else inst
    refuse_shared({name: conditions[name].selection for name in counts})
    return conditions, counts


def _main_file(path: Path) -> Path:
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


def _open(path: Path) -> Any:
    """Give raw data, epochs, or a list of averages."""
    check_file(path)
    suffix, reader = "".join(path.suffixes[-2:]).lower(), _read_continuous
    if is_in_bids(path):
        reader = read_bids
    elif suffix.endswith((".fif", ".fif.gz")):
        kind = read_file(lambda name, verbose: mne.what(name), path, "a FIF file")
        if kind not in ("raw", "epochs", "evoked"):
            held = (
                "damaged or no FIF file"
                if kind == "unknown"
                else f"of the kind {kind!r}"
            )
            raise ValueError(f"{path} holds no recording: it is {held}.")
        reader = dict(epochs=mne.read_epochs, evoked=_read_averages).get(kind, reader)
    elif suffix.endswith(edf.SUFFIXES):
        reader = edf.read_edf
    elif suffix.endswith(".set"):
        reader = read_eeglab
    elif suffix.endswith((".avr", ".mul")):
        reader = mne.read_evoked_besa
    content = read_file(reader, path, f"a {path.suffix} recording that MNE reads")
    if suffix.endswith(edf.SUFFIXES):
        return edf.checked(path, content)
    return [content] if isinstance(content, mne.Evoked) else content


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


def _select(
    path: Path, epochs: mne.BaseEpochs, wanted: str | None, index: int | None
) -> tuple[str, mne.BaseEpochs]:
    # As in epochs["stim"]: MNE calls a trial that also holds a response "stim/rt".
    names = list(epochs.event_id)
    tagged = matching(wanted, names) if wanted else []
    found = tagged or [names[_choose(names, wanted, index)]]
    chosen = np.isin(epochs.events[:, 2], [epochs.event_id[x] for x in found])
    if wanted and tagged and path.suffix.lower() == ".set":
        chosen = without_neighbours(path, epochs, chosen, set(wanted.split("/")))
    return wanted if wanted and tagged else found[0], epochs[chosen]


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
