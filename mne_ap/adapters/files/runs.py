"""One file of a person: its data, bad channels and events, from all that describe it."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import mne
import numpy as np

from ...support.messages import listed, warn
from ..sensors.names import key_of, parts
from .bids import apply_channel_table, epoch_length, find_sidecars, is_in_bids
from .eeglab import name_by_time_zero
from .events import Events, annotated_events, is_event, matching
from .formats import main_file, open_recording
from .marks import read_marks
from .opening import read_file
from .triggers import AMBIGUOUS_STEPS, find_triggers, trigger_channel


@dataclass(frozen=True)
class EventSource:
    """Where the events of a continuous recording are, if not in the usual places.

    Attributes
    ----------
    marks : Path | None
        A table of events, which replaces the recording's own.
    column : str | None
        The column of that table, or of BIDS's, that names the events.
    stim_channel : str | None
        The trigger channel, which replaces annotations and tables.
    trigger_mode : "held" | "pulses" | None
        How to read a trigger channel's step from one code to another.
    """

    marks: Path | None = None
    column: str | None = None
    stim_channel: str | None = None
    trigger_mode: str | None = None


@dataclass(eq=False)
class Run:
    """The content of one file.

    Attributes
    ----------
    path : Path
        The file.
    insts : list
        The raw data, the epochs, or each of the averages.
    events : dict
        The samples of each event, or the indices of its epochs. Averages have none.
        Once the conditions are chosen, these are the conditions' instead.
    values : dict
        The values that a table gives for each type of event.
    ambiguous : set of str
        The trigger codes whose events depend on how the channel is read.
    hint : str
        Where else the user may look for an event that is not among these.
    locking : set of str | None
        The events that EEGLAB's trials have at time zero, among all that they hold.
    """

    path: Path
    insts: list[Any]
    events: Events = field(default_factory=dict)
    values: dict[str, set[str]] = field(default_factory=dict)
    ambiguous: set[str] = field(default_factory=set)
    hint: str = ""
    locking: set[str] | None = None


def open_run(path: Path, source: EventSource) -> Run:
    """Open a file with its sidecars, and find its events."""
    path = main_file(path)
    content = open_recording(path)
    run = Run(path, content if isinstance(content, list) else [content])
    if is_in_bids(path):
        for table in find_sidecars(path, "channels.tsv")[:1]:
            apply_channel_table(table, run.insts[0])
    if isinstance(content, mne.io.BaseRaw):
        _check_is_whole(path, content)
        _find_events(run, source)
        return run
    if source != EventSource():
        raise ValueError(
            f"{path} is already cut into trials or averaged, but --marks, --column, "
            "--stim-channel and --trigger-mode are for continuous data. Leave them out."
        )
    if isinstance(content, mne.BaseEpochs):
        if path.suffix.lower() == ".set":
            run.locking = name_by_time_zero(path, content)
        run.events = {
            name: np.flatnonzero(content.events[:, 2] == code)
            for name, code in content.event_id.items()
        }
    return run


def name_events_alike(runs: list[Run]) -> None:
    """Give an event the same name in all of a person's runs, in place.

    A table calls a type "type/value" only if it has several values. That has to be decided
    over all runs, or a run that happens to have one value would lose its trials.
    """
    for run in runs:
        for name, own in run.values.items():
            in_all_runs = set().union(*(other.values.get(name, ()) for other in runs))
            if len(own) == 1 < len(in_all_runs) and name in run.events:
                run.events[f"{name}/{min(own)}"] = run.events.pop(name)
    in_bids = [run.path for run in runs if is_in_bids(run.path)]
    without_table = [x.name for x in in_bids if not find_sidecars(x, "events.tsv")]
    if 0 < len(without_table) < len(in_bids):
        warn(
            f"Unlike the other runs, {listed(without_table)} has no events.tsv. Its own "
            "marks are used, which may have other names: check the counts of trials."
        )


def _check_is_whole(path: Path, raw: mne.io.BaseRaw) -> None:
    """Refuse a recording whose data are shorter than its header says."""
    read_file(
        lambda _, verbose: raw.get_data(start=raw.n_times - 1, verbose=verbose),
        path,
        "complete",
    )
    # MNE would look for the channels of such a BrainVision file in the wrong places.
    if path.suffix.lower() != ".vhdr":
        return
    header = path.read_bytes()
    stated = re.search(rb"^DataPoints=(\d+)", header, re.MULTILINE)
    is_vectorized = re.search(rb"^DataOrientation=VECTORIZED", header, re.MULTILINE)
    if stated and is_vectorized and int(stated[1]) != raw.n_times:
        raise ValueError(
            f"The data of {path} hold {raw.n_times} samples, but the header says "
            f"{int(stated[1])}. They were probably cut short: copy or export them again."
        )


def _find_events(run: Run, source: EventSource) -> None:
    """Fill in the events of a continuous recording, and annotate its breaks."""
    (raw,) = run.insts
    tables = []
    if is_in_bids(run.path):
        tables = find_sidecars(run.path, "events.tsv")
        length = epoch_length(run.path)
        if length:
            n_samples = max(1, round(length * raw.info["sfreq"]))
            onsets = raw.times[::n_samples] + raw.first_time
            raw.annotations.append(onsets, 0.0, "boundary")
    channel = source.stim_channel and trigger_channel(source.stim_channel, raw.ch_names)
    if tables:
        # The table replaces the file's events, but may lack its breaks and bad spans.
        is_replaced = [is_event(name) for name in raw.annotations.description]
        own_events = annotated_events(raw)
        raw.annotations.delete(np.flatnonzero(is_replaced))
        column = "none" if channel or source.marks else source.column
        run.events, run.values = read_marks(tables[0], raw, column)
        run.events = run.events or own_events
    elif source.column and not source.marks:
        raise ValueError(
            f"--column is for a table of events, and {run.path} has no events.tsv. Name a "
            "table with --marks."
        )
    else:
        run.events = annotated_events(raw)
    if source.marks:
        run.events, run.values = read_marks(source.marks, raw, source.column)
        if not run.events:
            raise ValueError(f"{source.marks} lists no event. Give each a row.")
    elif channel:
        run.events, run.ambiguous = find_triggers(raw, channel, source.trigger_mode)
        if raw.get_channel_types([channel]) != ["stim"]:
            raw.drop_channels([channel])
    elif not source.column:
        _add_triggers(run, source.trigger_mode)
    if source.marks or (tables and not channel):
        run.hint = "To name the events by another column of the table, give --column."
    elif run.ambiguous:
        run.hint = AMBIGUOUS_STEPS


def _add_triggers(run: Run, mode: str | None) -> None:
    """Add the trigger channel's events, except those that are annotated already."""
    triggers, ambiguous = find_triggers(run.insts[0], None, mode)
    annotated = {x for samples in run.events.values() for x in samples.tolist()}
    if all(annotated.issuperset(samples.tolist()) for samples in triggers.values()):
        return
    new = {code: x for code, x in triggers.items() if not matching(code, run.events)}
    run.events = new | run.events
    run.ambiguous = {
        code for code in ambiguous if code in new or code not in run.events
    }


def find_channels(wanted: list[str], ch_names: list[str]) -> list[str]:
    """Return the channels that ``--bads`` names.

    A name is that of a channel, or else of an electrode: "T3" finds "EEG T7-Ref", and in
    a bipolar montage both "F7-T3" and "T3-T5".
    """
    found = []
    for name in wanted:
        own = [x for x in ch_names if x == name]
        own = own or [x for x in ch_names if x.lower() == name.lower()]
        electrode, reference = parts(name)
        if not own and not reference:
            own = [x for x in ch_names if key_of(electrode) in map(key_of, parts(x))]
        if not own:
            message = (
                f"--bads names {name!r}, but the channels are {listed(ch_names, 40)}."
            )
            if ":" in name:
                message += f" Nor is any person called {name.partition(':')[0]!r}."
            raise ValueError(message)
        found += own
    return found
