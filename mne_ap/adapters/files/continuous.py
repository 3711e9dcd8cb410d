"""Trials from a continuous recording, which need not fit into memory."""

from dataclasses import dataclass

import mne
import numpy as np

from ...support.messages import warn
from ..sensors.channels import with_entries
from ..sensors.names import is_auxiliary
from .events import Events, is_bad_span, is_break, is_gap

_BLOCK = 4_000_000  # values that are filtered at a time
_MOST_VALUES = 60_000_000  # in the trials, beyond which low-passed data are thinned
_SAMPLES_A_CYCLE = 5  # of the low-pass's edge, that thinning leaves

#: The edges of a pass band (Hz); None leaves that side open.
Band = tuple[float | None, float | None]


@dataclass(frozen=True)
class Cut:
    """How trials are made.

    Attributes
    ----------
    span : tuple of float
        The first and last time of a trial (s).
    band : tuple | None
        The band to pass (Hz).
    reject : float | None
        The largest peak-to-peak amplitude of an electrode in a trial (V).
    delay : float
        How long after its mark an event really happened (s).
    least_span : tuple of float | None
        To how little ``span`` may shrink (s) in a recording of short segments. None keeps
        it as it is.
    """

    span: tuple[float, float]
    band: Band | None = None
    reject: float | None = None
    delay: float = 0.0
    least_span: tuple[float, float] | None = None


def _segment_edges(raw: mne.io.BaseRaw) -> np.ndarray:
    """Return the first sample of each unbroken segment, and the sample past the last."""
    annotations = raw.annotations
    gaps = np.array([is_gap(name) for name in annotations.description], bool)
    # A break's duration is ignored: in EEGLAB it is that of the data that were removed.
    begins = gaps | np.array([is_break(name) for name in annotations.description], bool)
    times = np.r_[
        annotations.onset[begins], (annotations.onset + annotations.duration)[gaps]
    ]
    # EEGLAB puts a break half a sample before the segment.
    samples = np.floor(times * raw.info["sfreq"] + 0.75).astype(int)
    ends = raw.first_samp, raw.last_samp + 1
    return np.unique(np.r_[ends, samples.clip(*ends)])


def _segments_of(raw: mne.io.BaseRaw, samples: np.ndarray) -> np.ndarray:
    """Return the first and last sample of each event's segment, shape (n_events, 2)."""
    edges = _segment_edges(raw)
    index = (np.searchsorted(edges, samples, "right") - 1).clip(0, len(edges) - 2)
    return np.c_[edges[index], edges[index + 1] - 1]


def _in_bad_span(raw: mne.io.BaseRaw, starts: np.ndarray, length: int) -> np.ndarray:
    """Tell for each trial, by its first sample, whether it overlaps a bad annotation."""
    annotations, sfreq = raw.annotations, raw.info["sfreq"]
    is_bad = np.array([is_bad_span(name) for name in annotations.description], bool)
    onsets = annotations.onset[is_bad]
    ends = onsets + np.nan_to_num(annotations.duration[is_bad])
    overlaps = np.zeros(len(starts), bool)
    # The rounding keeps a span that only touches a trial from overlapping it.
    for onset, end in np.round(np.c_[onsets, ends] * sfreq, 2):
        overlaps |= (onset < starts + length) & (end > starts)
    return overlaps


def trial_span(runs: list[tuple[mne.io.BaseRaw, Events]], cut: Cut) -> tuple[int, int]:
    """Return a trial's first and last sample, counted from its event.

    If the recordings consist of segments that are shorter than ``cut.span``, the trials
    are shortened to what a typical segment holds.
    """
    sfreq = runs[0][0].info["sfreq"]
    rooms = []
    for raw, events in runs:
        samples = np.concatenate(list(events.values()))
        samples = samples[(samples >= raw.first_samp) & (samples <= raw.last_samp)]
        rooms.append(_segments_of(raw, samples) - samples[:, None])
    room = np.concatenate(rooms)
    first, last = (round(time * sfreq) for time in cut.span)
    fits = (room[:, 0] <= first) & (last <= room[:, 1])
    if fits.sum() >= len(fits) / 2:
        return first, last
    start, end = np.median(room, axis=0).astype(int)
    least = np.round(np.multiply(cut.least_span or cut.span, sfreq))
    if start <= least[0] and least[1] <= end:
        return max(first, start), min(last, end)
    if fits.any():
        return first, last
    raise ValueError(
        f"Around a typical event, the recording is unbroken only from {start / sfreq:.4g} "
        f"to {end / sfreq:.4g} s. Give an --epoch and a window within that. If the marks "
        "are at the starts of segments, give the time to the event with --delay."
    )


def decimation(n_values: int, sfreq: float, band: Band | None) -> int:
    """Return the factor by which to thin trials that have ``n_values`` values in all."""
    lowpass = band[1] if band else None
    if lowpass is None or n_values <= _MOST_VALUES:
        return 1
    return max(1, int(sfreq / lowpass / _SAMPLES_A_CYCLE))


def cut_trials(
    raw: mne.io.BaseRaw,
    conditions: Events,
    cut: Cut,
    span: tuple[int, int],
    decim: int,
) -> dict[str, mne.BaseEpochs]:
    """Filter and cut a block at a time, as if each whole segment had been filtered.

    Parameters
    ----------
    raw : mne.io.Raw
        The recording, with only the channels to keep.
    conditions : dict
        The samples of each condition's events.
    cut : Cut
        The band and the rejection limit.
    span : tuple of int
        A trial's first and last sample, counted from its event.
    decim : int
        One sample in so many is kept.

    Returns
    -------
    trials : dict
        The epochs of each condition that has a trial left.
    """
    first, last = span
    samples = np.unique(np.concatenate(list(conditions.values())))
    segments = _segments_of(raw, samples)
    is_usable = (segments[:, 0] <= samples + first) & (samples + last <= segments[:, 1])
    is_usable &= ~_in_bad_span(raw, samples + first, last - first + 1)
    samples, segments = samples[is_usable], segments[is_usable]
    reach = _filter_reach(raw.info["sfreq"], cut.band, segments)
    info = _filtered_info(raw.info, cut.band)
    blocks = samples // max(_BLOCK // len(raw.ch_names), 2 * reach)
    # The trials are filled in place, since joining the blocks would double the memory.
    data: dict[str, np.ndarray] = {}
    kept: dict[str, list[int]] = {name: [] for name in conditions}
    for block in np.unique(blocks):
        own = blocks == block
        trials = _read_trials(raw, samples[own], segments[own], span, cut.band, reach)
        epochs = mne.EpochsArray(
            trials,
            info,
            _as_events(samples[own]),
            first / info["sfreq"],
            verbose="error",
        )
        epochs = rejected(epochs.decimate(decim, verbose="error"), cut.reject)
        for name, wanted in conditions.items():
            is_wanted = np.isin(epochs.events[:, 0], wanted)
            if not is_wanted.any():
                continue
            chosen = epochs.get_data(copy=False)[is_wanted]
            if name not in data:
                data[name] = np.empty((len(wanted), *chosen.shape[1:]))
            data[name][len(kept[name]) :][: len(chosen)] = chosen
            kept[name] += epochs.events[is_wanted, 0].tolist()
    return {
        name: mne.EpochsArray(
            data[name][: len(kept[name])],
            epochs.info,
            _as_events(np.array(kept[name])),
            epochs.tmin,
            {name: 1},
            proj=False,
            verbose="error",
        )
        for name in data
    }


def _as_events(samples: np.ndarray) -> np.ndarray:
    return np.c_[samples, np.zeros_like(samples), np.ones_like(samples)]


def _filter_reach(sfreq: float, band: Band | None, segments: np.ndarray) -> int:
    """Return how many samples to each side the filter reaches."""
    if band is None:
        return 0
    length = len(mne.filter.create_filter(None, sfreq, *band, verbose="error"))
    if len(segments):
        warn_of_long_filter(length, np.median(np.diff(segments)) + 1, sfreq)
    return length // 2 + 1


def warn_of_long_filter(filter_length: int, data_length: float, sfreq: float) -> None:
    """Warn if a filter is longer than the unbroken data; both lengths are in samples."""
    if filter_length > data_length:
        warn(
            f"The filter lasts {filter_length / sfreq:.2g} s, but the data are unbroken "
            f"for only {data_length / sfreq:.2g} s, so it may distort them. Leave out the "
            "lower edge, as in --filter none 40, or give the continuous recording."
        )


def _filtered_info(info: mne.Info, band: Band | None) -> mne.Info:
    low, high = band or (None, None)
    return with_entries(
        info,
        highpass=max(info["highpass"], low or 0.0),
        lowpass=min(info["lowpass"], high or np.inf),
    )


def _read_trials(
    raw: mne.io.BaseRaw,
    samples: np.ndarray,
    segments: np.ndarray,
    span: tuple[int, int],
    band: Band | None,
    reach: int,
) -> np.ndarray:
    """Return the filtered trials of a block, shape (n_trials, n_channels, n_times)."""
    first, last = span
    trials = []
    for segment_start, segment_end in np.unique(segments, axis=0):
        own = samples[segments[:, 0] == segment_start]
        start = max(own[0] + first - reach, segment_start)
        stop = min(own[-1] + last + reach, segment_end) + 1
        data = raw.get_data(
            start=int(start - raw.first_samp),
            stop=int(stop - raw.first_samp),
            verbose="error",
        )
        if band:
            data = mne.filter.filter_data(
                data, raw.info["sfreq"], *band, copy=False, verbose="error"
            )
        trials += [data[:, at + first : at + last + 1] for at in own - start]
    return np.array(trials)


def rejected(epochs: mne.BaseEpochs, limit: float | None) -> mne.BaseEpochs:
    """Drop, in place, the trials in which a good electrode swings by over a limit (V)."""
    if limit is None:
        return epochs
    rows = [
        i
        for i in mne.pick_types(epochs.info, eeg=True)
        if not is_auxiliary(epochs.ch_names[i])
    ]
    if not rows:
        raise ValueError("--reject is a limit for EEG, and the recording has none.")
    swings = np.ptp(epochs.get_data(copy=False, verbose="error"), axis=2)
    return epochs.drop(swings[:, rows].max(axis=1) > limit, verbose="error")
