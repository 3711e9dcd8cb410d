"""What the command did to the trials, as sentences for a paper's methods."""

import argparse
from collections.abc import Iterable
from dataclasses import dataclass

import mne

from ..adapters.files.recordings import Reading
from ..result.paragraph.wording import in_series, span_of


@dataclass(frozen=True)
class Preparation:
    """The facts about one person's data, which outlive the data themselves.

    Attributes
    ----------
    n_runs, n_marked, pooled, delay, span, decim
        As in :class:`~mne_ap.adapters.files.recordings.Reading`.
    n_kept : dict
        The trials of each condition that were averaged; empty for averages.
    bads : list of str
        The channels that were marked bad, in the files or by the user.
    sfreq : float
        The sampling rate of the trials or averages (Hz).
    conditions : list of str
        The conditions' names.
    """

    n_runs: int
    n_marked: dict[str, int]
    pooled: dict[str, list[str]]
    delay: float
    span: tuple[float, float] | None
    decim: int
    n_kept: dict[str, int]
    bads: list[str]
    sfreq: float
    conditions: list[str]

    @classmethod
    def of(cls, reading: Reading) -> "Preparation":
        """Take the facts from a person's conditions."""
        insts = reading.conditions
        first = next(iter(insts.values()))
        return cls(
            reading.n_runs,
            reading.n_marked,
            reading.pooled,
            reading.delay,
            reading.span,
            reading.decim,
            {x: len(insts[x]) for x in insts if isinstance(insts[x], mne.BaseEpochs)},
            list(
                dict.fromkeys(x for inst in insts.values() for x in inst.info["bads"])
            ),
            first.info["sfreq"],
            list(insts),
        )


def describe_steps(args: argparse.Namespace, people: list[Preparation]) -> list[str]:
    """Return a sentence for each step that was taken, in the order of the work.

    Parameters
    ----------
    args : argparse.Namespace
        The options of ``mne-ap localize``.
    people : list of Preparation
        The facts about one person, or about each of a group.
    """
    sentences = [
        _runs(people),
        *describe_bad_channels([person.bads for person in people]),
        _source_of_events(args),
        *_pooling(people),
        _delay(people),
        _filter(args.filter, people),
        _epochs(people),
        _thinning(people),
        *_rejection(args.reject, people),
    ]
    if args.align:
        sentences.append(
            "Within each condition, the trials were aligned to each other by shifting "
            "each to match the mean of the others."
        )
    if args.difference:
        first, second = people[0].conditions
        sentences.append(
            f"The dipoles were fitted to the difference wave, {first} minus {second}."
        )
    if args.rising:
        sentences.append(
            "The window was the rising flank of the average, from half its height to its "
            "peak."
        )
    return [sentence for sentence in sentences if sentence]


def _range(values: Iterable[float]) -> str:
    """Word the range of some numbers, to a tenth at most."""
    return span_of((round(value, 1) for value in values), "g")


def _for_whom(some: list[Preparation], people: list[Preparation]) -> str:
    """Qualify a step that was taken for only a part of a group."""
    if len(some) == len(people):
        return ""
    return f" for {len(some)} of the {len(people)} participants"


def _runs(people: list[Preparation]) -> str:
    n_runs = [person.n_runs for person in people]
    if max(n_runs) == 1:
        return ""
    each = " per participant" if len(people) > 1 else ""
    how = ""
    if not any(person.n_kept for person in people):
        how = " by weighting their averages by the numbers of trials"
    return (
        f"The data of {_range(n_runs)} runs{each} were joined{how}, and a channel that "
        "was bad or absent in one run was left out of all."
    )


def describe_bad_channels(bads: list[list[str]]) -> list[str]:
    """Return the sentence on each person's bad channels, or none if there are none."""
    counts = [len(own) for own in bads]
    if not any(counts):
        return []
    if len(bads) > 1:
        return [
            f"Channels marked as bad ({_range(counts)} per participant) were left out."
        ]
    if counts == [1]:
        return [f"Channel {bads[0][0]} was marked as bad and left out."]
    return [f"Channels {in_series(bads[0])} were marked as bad and left out."]


def _source_of_events(args: argparse.Namespace) -> str:
    """Say where the events came from, if that is not the recording's usual place."""
    if args.marks or args.column:
        has_names = args.column and args.column.lower() != "none"
        names = f", and named by its column {args.column}" if has_names else ""
        return f"Events were taken from a table{names}."
    channel = (
        f"the channel {args.stim_channel}" if args.stim_channel else "the triggers"
    )
    if args.trigger_mode == "held":
        return f"Each new value of {channel} counted as an event."
    if args.trigger_mode == "pulses":
        return f"At each step of {channel}, the bits that rose counted as an event."
    return f"Events were taken from {channel}." if args.stim_channel else ""


def _pooling(people: list[Preparation]) -> list[str]:
    members: dict[str, dict[str, None]] = {}
    for person in people:
        for name, events in person.pooled.items():
            members.setdefault(name, {}).update(dict.fromkeys(events))
    return [
        f"The events {in_series(events)} were pooled as the condition {name}."
        for name, events in members.items()
    ]


def _delay(people: list[Preparation]) -> str:
    delays = [1000 * person.delay for person in people]
    if not any(delays):
        return ""
    direction = "later" if max(delays) > 0 else "earlier"
    return f"Event times were moved {_range(map(abs, delays))} ms {direction}."


def _filter(edges: list[float | None] | None, people: list[Preparation]) -> str:
    low, high = edges or (None, None)
    if low and high:
        band = f"band-pass filtered from {low:g} to {high:g} Hz"
    elif low:
        band = f"high-pass filtered at {low:g} Hz"
    elif high:
        band = f"low-pass filtered at {high:g} Hz"
    else:
        return ""
    kinds = {
        "continuous data" if x.span else "epochs" if x.n_kept else "averages"
        for x in people
    }
    what = kinds.pop() if len(kinds) == 1 else "data"
    return f"The {what} were {band} with a zero-phase FIR filter."


def _epochs(people: list[Preparation]) -> str:
    cut = [person for person in people if person.span]
    if not cut:
        return ""
    spans = [person.span for person in people if person.span]
    starts = _range(1000 * start for start, _ in spans)
    ends = _range(1000 * end for _, end in spans)
    if " to " in starts + ends:
        span = f"that began at {starts} ms and ended at {ends} ms"
    else:
        span = f"from {starts} to {ends} ms"
    return f"Epochs {span} were cut around the events{_for_whom(cut, people)}."


def _thinning(people: list[Preparation]) -> str:
    thinned = [person for person in people if person.decim > 1]
    if not thinned:
        return ""
    rates = _range(person.sfreq for person in thinned)
    return f"The epochs were decimated to a rate of {rates} Hz{_for_whom(thinned, people)}."


def _rejection(limit: float | None, people: list[Preparation]) -> list[str]:
    with_trials = [person for person in people if person.n_kept]
    if not with_trials:
        return []
    reasons = []
    if limit:
        reasons.append(f"exceeded {limit:g} µV peak to peak in an electrode")
    if any(x.span and x.n_kept != x.n_marked for x in people):
        reasons.append(
            "reached into a bad span or past a break or end of the recording"
        )
    counts = []
    for name in with_trials[0].n_kept:
        kept = _range(person.n_kept.get(name, 0) for person in with_trials)
        marked = _range(person.n_marked.get(name, 0) for person in with_trials)
        of_marked = f" of {marked}" if reasons else ""
        condition = f"the event code {name}" if name.isdecimal() else name
        counts.append(f"{kept}{of_marked} for {condition}")
    each = " per participant" if len(people) > 1 else ""
    sentence = f"The number of trials averaged{each} was {in_series(counts)}."
    if reasons:
        return [f"Trials were rejected if they {' or '.join(reasons)}.", sentence]
    return [sentence]
