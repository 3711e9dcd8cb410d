"""The conditions of a file: its averages, its epochs, or trials that are cut from it."""

from pathlib import Path
from typing import Any

import mne
import numpy as np

from ...support.argument_types import Response
from .continuous import (
    Cut,
    choose_events,
    cut_trials,
    find_events,
    matching,
    refuse_shared,
    rejected,
)
from .eeglab import without_neighbours
from .formats import main_file, open_recording, read_averages
from .opening import read_file


def read_average(path: Path, condition: str | None, index: int | None) -> mne.Evoked:
    """Read one condition of an ``-ave.fif`` file."""
    averages = read_file(read_averages, path, "an evoked file")
    return averages[
        _choose([each.comment or "" for each in averages], condition, index)
    ]


def read_conditions(
    path: Path, names: list[str] | None, index: int | None, cut: Cut
) -> tuple[dict[str, Response], dict[str, int]]:
    """Give the conditions by name, and the events that each had before any was dropped."""
    content = open_recording(path := main_file(path))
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
