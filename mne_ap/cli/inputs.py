"""From the options of ``mne-ap localize`` to each person's conditions."""

import argparse
import glob
from pathlib import Path

import mne

from ..adapters.files.continuous import Cut
from ..adapters.files.events import parse_condition
from ..adapters.files.people import group_by_person, one_file_each
from ..adapters.files.recordings import Choice, Reading, read_runs
from ..adapters.files.runs import EventSource
from ..adapters.sensors.baseline import needs_baseline
from ..spikes import align_spikes
from ..support.argument_types import Response
from ..support.messages import listed, warn

#: Times (s): the span that holds a spike, and how long before its mark it may begin.
SPIKE_SPAN, _SPIKE_ONSET = (-0.04, 0.04), 0.1
#: How far (s) a trial reaches before the baseline's end and past the window, by default.
_BEFORE, _AFTER = 0.2, 0.3
_SHORTEST_BASELINE = 0.05  # s, to which short segments may shrink the default
_LONGEST_TRIAL, _LONGEST_DELAY = 30.0, 2.0  # s; more was probably meant in ms

#: A person's files, and where the events of each are.
Files = dict[Path, EventSource]


def expand_wildcards(paths: list[Path]) -> list[Path]:
    """Expand patterns, which the shells of Windows hand over as they are."""
    found = []
    for path in paths:
        if path.exists() or not set("*?[") & set(str(path)):
            found.append(path)
            continue
        matches = sorted(glob.glob(str(path.expanduser())))
        if not matches:
            raise FileNotFoundError(f"No file matches {path}.")
        found += map(Path, matches)
    return found


def find_people(args: argparse.Namespace) -> dict[str, Files]:
    """Return each person's files."""
    recordings = one_file_each(args.files)
    people = group_by_person(recordings, are_runs=args.runs)
    marks = _pair_marks(recordings, args.marks) if args.marks else {}
    return {
        person: {
            path: EventSource(
                marks.get(path), args.column, args.stim_channel, args.trigger_mode
            )
            for path in paths
        }
        for person, paths in people.items()
    }


def _pair_marks(recordings: list[Path], tables: list[Path]) -> dict[Path, Path]:
    """Pair recordings and tables by their order, unless their names contradict it."""
    if len(tables) != len(recordings):
        raise ValueError(
            f"--marks names {len(tables)} table(s) for {len(recordings)} recording(s). "
            "Give one for each, in the same order."
        )
    for recording, table in zip(recordings, tables, strict=True):
        # Wildcards may sort "s1.edf, s10.edf" but "s10_marks.csv, s1_marks.csv".
        namesakes = [x for x in recordings if table.stem.startswith(x.stem)]
        nearest = max(namesakes, key=lambda x: len(x.stem), default=recording)
        if nearest.stem != recording.stem:
            raise ValueError(
                f"By its place, {table.name} is for {recording.name}, but by its name for "
                f"{nearest.name}. List the tables in the order of the recordings."
            )
    return dict(zip(recordings, tables, strict=True))


def bads_of(names: list[str] | None, person: str, people: list[str]) -> list[str]:
    """Return those entries of ``--bads`` that are for everyone, or for this person."""
    found: list[str] = []
    for entry in names or []:
        owner, colon, channels = entry.partition(":")
        if not (colon and owner in people):
            owner, channels = person, entry
        if owner == person:
            found += filter(None, map(str.strip, channels.split(",")))
    return found


def read_person(args: argparse.Namespace, files: Files, bads: list[str]) -> Reading:
    """Read a person's conditions, align their trials and subtract their baselines."""
    reading = read_runs(files, _choice(args), make_cut(args), bads)
    if args.epoch and reading.span is None:
        warn("--epoch is for continuous data, and is not used for epochs or averages.")
    for name, inst in reading.conditions.items():
        if isinstance(inst, mne.Evoked) and (args.align or args.reject):
            raise ValueError(
                f"--align and --reject need trials, and {next(iter(files))} has averages."
            )
        if args.align:
            reading.conditions[name] = align_spikes(inst, *_around_spike(args))
        _subtract_baseline(args, reading.conditions[name])
    return reading


def _choice(args: argparse.Namespace) -> Choice:
    if args.condition:
        return Choice([args.condition], may_be_index=True)
    if not args.difference:
        return Choice(args.events, args.index)
    defined = {
        parse_condition(text)[0]: text for text in args.events or args.difference
    }
    if args.events and set(defined) != set(args.difference):
        raise ValueError(
            f"--difference takes the two conditions of --events ({listed(defined)}). Name "
            "those, or leave --events out."
        )
    return Choice([defined.get(text, text) for text in args.difference])


def make_cut(args: argparse.Namespace) -> Cut:
    """Check the options that shape the trials."""
    baseline_start, baseline_end = (time or 0 for time in args.baseline or (0, 0))
    baseline_end = min(_end_of_baseline(args), baseline_end)
    start = min(baseline_end - _BEFORE, baseline_start)
    first, last = args.epoch or (start, max(args.tmax, 0) + _AFTER)
    if last - first > _LONGEST_TRIAL:
        raise ValueError(
            f"The epoch would last {last - first:g} s. Give all times in seconds, not ms."
        )
    if not first <= args.tmin <= args.tmax <= last:
        raise ValueError(
            f"The window ({args.tmin} to {args.tmax}) must lie in the epoch ({first:g} to "
            f"{last:g}). Both are in seconds, with the start first."
        )
    low, high = (x or None for x in args.filter or (None, None))
    if min(low or 0, high or 0) < 0 or (low and high and low >= high):
        raise ValueError(
            "--filter takes the lower edge and then the upper, as in: 1 40."
        )
    if args.reject is not None and not args.reject >= 1:
        raise ValueError("--reject is in µV, as in: --reject 150.")
    if not abs(args.delay) <= _LONGEST_DELAY:
        raise ValueError("--delay is in seconds, as in: --delay 0.016.")
    least_span = min(baseline_end - _SHORTEST_BASELINE, baseline_start), args.tmax
    return Cut(
        (first, last),
        (low, high) if low or high else None,
        args.reject and 1e-6 * args.reject,
        args.delay,
        None if args.epoch else least_span,
    )


def _end_of_baseline(args: argparse.Namespace) -> float:
    return min(args.tmin, -_SPIKE_ONSET if args.align or args.rising else 0.0)


def _around_spike(args: argparse.Namespace) -> tuple[float, float]:
    """Widen a window, which may hold only the flank, to the whole spike."""
    middle = (args.tmin + args.tmax) / 2
    return min(args.tmin, middle + SPIKE_SPAN[0]), max(
        args.tmax, middle + SPIKE_SPAN[1]
    )


def _subtract_baseline(args: argparse.Namespace, inst: Response) -> None:
    """Do in place what ``localize`` would do to a copy, and spare a spike's onset."""
    end = _end_of_baseline(args)
    if args.baseline:
        inst.apply_baseline(tuple(args.baseline))
    elif needs_baseline(inst, end):
        inst.apply_baseline((None, end))


def count_trials(reading: Reading) -> list[str]:
    """Say for each condition that has trials how many are averaged."""
    texts = []
    for name, n_marked in reading.n_marked.items():
        epochs = reading.conditions[name]
        counts = {
            event: (epochs.events[:, 2] == code).sum()
            for event, code in epochs.event_id.items()
        }
        kinds = listed(f"{n} of {event!r}" for event, n in counts.items() if n)
        runs = f" from {reading.n_runs} runs" if reading.n_runs > 1 else ""
        if reading.n_runs_with[name] < reading.n_runs:
            runs = f" from only {reading.n_runs_with[name]} of {reading.n_runs} runs"
        text = f"Averaging {len(epochs)} trial(s){runs}: {kinds}."
        if len(epochs) < n_marked:
            text += (
                f" Left out {n_marked - len(epochs)} in bad spans, at the recording's "
                "breaks and ends, or by --reject."
            )
        texts.append(text)
    return texts
