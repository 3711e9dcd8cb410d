"""The conditions in a person's files: averages, epochs, or trials that are cut here."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import mne
import numpy as np

from ...support.argument_types import Response
from ...support.messages import listed, warn
from .continuous import (
    Cut,
    cut_trials,
    decimation,
    rejected,
    trial_span,
    warn_of_long_filter,
)
from .eeglab import check_is_locking
from .events import (
    Events,
    choose_events,
    matching,
    parse_condition,
    refuse_repeated,
    refuse_shared,
    without_decimals,
)
from .formats import read_averages
from .joining import join_averages, join_trials, make_alike
from .opening import read_file
from .runs import EventSource, Run, name_events_alike, open_run
from .triggers import AMBIGUOUS_STEPS


@dataclass(frozen=True)
class Choice:
    """Which conditions to take from a person's files.

    Attributes
    ----------
    names : list of str | None
        The conditions as typed, such as "tone" or "target=11,12".
    index : int | None
        Instead, the index of one event or average. Without either there must be only one.
    may_be_index : bool
        Whether a number that is no name is an index even where it could be an event's code.
    """

    names: list[str] | None = None
    index: int | None = None
    may_be_index: bool = False


@dataclass(eq=False)
class Reading:
    """A person's conditions, and what was done to obtain them.

    Attributes
    ----------
    conditions : dict
        The epochs or the average of each condition.
    n_runs : int
        The number of files that they come from.
    n_marked : dict
        Each condition's number of events before any was dropped; empty for averages.
    n_runs_with : dict
        The number of runs that have any event of each condition; empty for averages.
    pooled : dict
        The events of each condition that was made of several.
    delay : float
        The time (s) by which the events were shifted, in whole samples.
    span : tuple of float | None
        The first and last time (s) of trials that were cut from continuous data.
    decim : int
        One sample in so many was kept.
    """

    conditions: dict[str, Response]
    n_runs: int
    n_marked: dict[str, int] = field(default_factory=dict)
    n_runs_with: dict[str, int] = field(default_factory=dict)
    pooled: dict[str, list[str]] = field(default_factory=dict)
    delay: float = 0.0
    span: tuple[float, float] | None = None
    decim: int = 1


def read_average(path: Path, condition: str | None, index: int | None) -> mne.Evoked:
    """Read one condition of an ``-ave.fif`` file."""
    averages = read_file(read_averages, path, "an evoked file")
    return averages[_choose([x.comment or "" for x in averages], condition, index)]


def read_conditions(
    path: Path, names: list[str] | None, index: int | None, cut: Cut
) -> tuple[dict[str, Response], dict[str, int]]:
    """Return one file's conditions, and the events that each had before any was dropped."""
    reading = read_runs({path: EventSource()}, Choice(names, index), cut, [])
    return reading.conditions, reading.n_marked


def read_runs(
    files: dict[Path, EventSource], choice: Choice, cut: Cut, bads: list[str]
) -> Reading:
    """Read the files of one person, and join them condition by condition.

    Parameters
    ----------
    files : dict
        Each run's file, and where its events are.
    choice : Choice
        The conditions.
    cut : Cut
        How to make and clean the trials.
    bads : list of str
        Channels to mark as bad, beyond those that the files mark.
    """
    runs = [open_run(path, source) for path, source in files.items()]
    if all(isinstance(run.insts[0], mne.Evoked) for run in runs):
        make_alike(runs, bads)
        return _read_averages(runs, choice, cut)
    name_events_alike(runs)
    members = _choose_events(runs, choice)
    runs = _with_conditions(runs, members)
    make_alike(runs, bads)
    reading = _read_trials(runs, cut)
    reading.conditions = {name: reading.conditions[name] for name in members}
    reading.pooled = {name: list(own) for name, own in members.items() if len(own) > 1}
    return reading


def _choose_events(runs: list[Run], choice: Choice) -> dict[str, dict[str, list[str]]]:
    """Find the events of each condition, among those of all runs.

    For "target=11,12" the result is ``{"target": {"11": [...], "12": [...]}}``: each
    condition, each of its members as typed, and the recordings' names that this finds.
    """
    counts: Counter[str] = Counter()
    for run in runs:
        counts.update({name: len(found) for name, found in run.events.items()})
    if not counts:
        raise ValueError(
            f"{runs[0].path} has no annotations or triggers. Name its trigger channel with "
            "--stim-channel, or a table of events with --marks."
        )
    names, index = list(counts), choice.index
    if choice.may_be_index and choice.names and choice.names[0].isdecimal():
        is_epochs = isinstance(runs[0].insts[0], mne.BaseEpochs)
        if is_epochs and not matching(choice.names[0], names):
            index = int(choice.names[0])
    if index is not None:
        name = names[_choose(names, None, index)]
        return {name: {name: [name]}}
    members = choose_events(counts, choice.names, runs[0].hint)
    locking = set().union(*(run.locking or () for run in runs))
    for name, own in members.items():
        for member in list(own):
            if not own[member]:
                warn(
                    f"{runs[0].path.name}: no event is {member!r}, so {name!r} has only "
                    "its other events."
                )
                del own[member]
            elif choice.names and all(run.locking for run in runs):
                check_is_locking(member, locking)
    return members


def _with_conditions(
    runs: list[Run], members: dict[str, dict[str, list[str]]]
) -> list[Run]:
    """Replace each run's events by its conditions; return the runs that have any."""
    for run in runs:
        conditions: Events = {}
        for name, own in members.items():
            events = {x for found in own.values() for x in found if x in run.events}
            if events & run.ambiguous:
                warn(
                    f"{run.path.name}: the events of {name!r} are uncertain. "
                    + AMBIGUOUS_STEPS
                )
            trials = [run.events[event] for event in events]
            if any(map(len, trials)):
                conditions[name] = np.unique(np.concatenate(trials))
        refuse_shared(conditions)
        run.events = conditions
    empty = [name for name in members if not any(name in run.events for run in runs)]
    if empty:
        raise ValueError(f"No trial of {empty[0]!r} is left in {runs[0].path}.")
    unused = [run.path.name for run in runs if not run.events]
    if unused:
        warn(f"Leaving out runs that have none of these events: {listed(unused)}.")
    return [run for run in runs if run.events]


def _read_trials(runs: list[Run], cut: Cut) -> Reading:
    """Take each condition's trials from runs whose events are the conditions.

    The list of runs is emptied on the way, to free the memory of those that are done.
    """
    info = runs[0].insts[0].info
    sfreq = info["sfreq"]
    _check_band(cut, sfreq)
    shift = round(cut.delay * sfreq)
    n_marked: Counter[str] = Counter()
    for run in runs:
        n_marked.update({name: len(found) for name, found in run.events.items()})
    reading = Reading({}, len(runs), dict(n_marked), delay=shift / sfreq)
    reading.n_runs_with = dict(Counter(name for run in runs for name in run.events))
    is_cut = isinstance(runs[0].insts[0], mne.io.BaseRaw)
    if is_cut:
        for run in runs:
            run.events = {name: found + shift for name, found in run.events.items()}
        span = trial_span([(run.insts[0], run.events) for run in runs], cut)
        reading.span = span[0] / sfreq, span[1] / sfreq
        n_values = n_marked.total() * info["nchan"] * (span[1] - span[0])
        reading.decim = decimation(n_values, sfreq, cut.band)
    parts: dict[str, list[mne.BaseEpochs]] = {name: [] for name in n_marked}
    while runs:
        run = runs.pop(0)
        if is_cut:
            trials = cut_trials(run.insts[0], run.events, cut, span, reading.decim)
        else:
            trials = {name: run.insts[0][rows] for name, rows in run.events.items()}
            for epochs in trials.values():
                _shift_and_filter(epochs, cut)
                rejected(epochs, cut.reject)
        for name in list(trials):
            if len(trials[name]):
                parts[name].append(trials.pop(name))
    for name, own in parts.items():
        if not own:
            cause = (
                "reach into a bad span or past the recording's ends. Shorten --epoch"
            )
            if cut.reject:
                cause = (
                    "exceed --reject, or lie in bad spans. Raise it, add --filter, or name "
                    "noisy channels with --bads"
                )
            raise ValueError(f"All {n_marked[name]} trial(s) of {name!r} {cause}.")
        reading.conditions[name] = join_trials(own)
    return reading


def _check_band(cut: Cut, sfreq: float) -> None:
    if cut.band and max(edge or 0 for edge in cut.band) >= sfreq / 2:
        raise ValueError(
            f"--filter must stay below {sfreq / 2:g} Hz, half the sampling rate."
        )


def _shift_and_filter(inst: Response, cut: Cut) -> None:
    """Apply the delay and the filter, in place, to data that came already cut."""
    sfreq = inst.info["sfreq"]
    delay = round(cut.delay * sfreq) / sfreq
    if delay:
        inst.shift_time(-delay)
        if inst.baseline is not None:
            inst.baseline = tuple(time - delay for time in inst.baseline)
    if cut.band:
        taps = mne.filter.create_filter(None, sfreq, *cut.band, verbose="error")
        warn_of_long_filter(len(taps), len(inst.times), sfreq)
        inst.filter(*cut.band, verbose="error")


def _read_averages(runs: list[Run], choice: Choice, cut: Cut) -> Reading:
    """Take each condition's average from runs that hold averages."""
    sfreq = runs[0].insts[0].info["sfreq"]
    _check_band(cut, sfreq)
    reading = Reading({}, len(runs), delay=round(cut.delay * sfreq) / sfreq)
    comments = [[average.comment or "" for average in run.insts] for run in runs]
    labels = [_distinct(own) for own in comments]
    taken: Events = {}  # the first run's averages in each condition, to find overlaps
    for text in choice.names or [""]:
        name, members = text, [text]
        if text and text not in comments[0]:
            name, members = parse_condition(text)
        # The average that each member finds in each run, shape (n_runs, n_members).
        indices = np.array(
            [
                [
                    _choose(own, x or None, choice.index, choice.may_be_index)
                    for x in members
                ]
                for own in comments
            ]
        )
        found = [
            [own[i] for i in row] for own, row in zip(labels, indices, strict=True)
        ]
        if len(comments[0]) > 1 and any(own != found[0] for own in found):
            raise ValueError(
                "The runs hold their averages in different orders. Choose them by name."
            )
        if members == [text]:
            name = found[0][0]
        elif len(members) > 1:
            reading.pooled[name] = found[0]
        refuse_repeated(name, taken)
        taken[name] = indices[0]
        averages = [
            run.insts[i]
            for run, row in zip(runs, indices, strict=True)
            for i in set(row)
        ]
        reading.conditions[name] = join_averages(averages, name)
        _shift_and_filter(reading.conditions[name], cut)
    refuse_shared(taken)
    return reading


def _distinct(comments: list[str]) -> list[str]:
    """Tell averages with the same comment apart by their indices."""
    return [
        comment if comments.count(comment) == 1 else f"{comment} (index {i})".strip()
        for i, comment in enumerate(comments)
    ]


def _choose(
    names: list[str], wanted: str | None, index: int | None, may_be_index: bool = True
) -> int:
    """Return the index of the one name that is asked for.

    A number that is no name counts as an index. Among names that are numbers, it could be
    an absent code instead, and so counts only if ``may_be_index``.
    """
    spelled = [without_decimals(name) for name in names]
    has_numbers = any(name.isdecimal() for name in spelled)
    key = None if wanted is None else without_decimals(wanted)
    if (
        key
        and key.isdecimal()
        and key not in spelled
        and (may_be_index or not has_numbers)
    ):
        index = int(key)
    if index is None:
        matches = [i for i, name in enumerate(spelled) if key in (None, name)]
    else:
        matches = [index] if 0 <= index < len(names) else []
    if len(matches) == 1:
        return matches[0]
    asked = f"number {index}" if wanted is None else repr(wanted)
    problem = "Several conditions match" if matches else f"No condition is {asked}"
    if has_numbers:  # --condition 1 is then a name
        choices = ", ".join(f"{name!r} (--index {i})" for i, name in enumerate(names))
        raise ValueError(f"{problem}. Choose a name with --condition: {choices}.")
    choices = ", ".join(f"{i}: {name!r}" for i, name in enumerate(names))
    raise ValueError(
        f"{problem}. Choose a name or an index with --condition: {choices}."
    )
