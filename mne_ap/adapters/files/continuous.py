"""Trials from a continuous recording, which need not fit into memory."""

import re
from collections import Counter
from dataclasses import dataclass

import mne
import numpy as np
from mne.utils import logger

from ...support.messages import listed
from ..sensors.names import is_auxiliary

_BLOCK = 4_000_000  # values that are filtered at a time
_MOST_VALUES = 60_000_000  # in the trials, beyond which low-passed data are thinned
_SAMPLES_A_CYCLE = 5  # of the low-pass's edge, that thinning leaves
#: Marks of a break in the recording, by EEGLAB and by BrainVision.
_BREAKS = re.compile(r"boundary|new segment.*", re.IGNORECASE)


@dataclass(frozen=True)
class Cut:
    """How trials are made. Times are in s, the band in Hz and the limit in V."""

    span: tuple[float, float]
    band: tuple[float | None, float | None] | None = None
    reject: float | None = None


def find_events(raw: mne.io.BaseRaw) -> dict[str, np.ndarray]:
    """Give the samples of each annotation, and of each code in a trigger channel."""
    found = {}
    if len(raw.annotations):
        numbers = {x: i for i, x in enumerate(sorted(set(raw.annotations.description)))}
        events, _ = mne.events_from_annotations(raw, numbers, None, verbose="error")
        found = {
            str(name): events[events[:, 2] == i, 0]
            for name, i in numbers.items()
            if not (name.lower().startswith(("bad", "edge")) or _BREAKS.fullmatch(name))
        }
    if len(mne.pick_types(raw.info, stim=True)):
        events = _triggers(raw)
        if not set(events[:, 0]) <= {x for each in found.values() for x in each}:
            found = {
                str(x): events[events[:, 2] == x, 0] for x in np.unique(events[:, 2])
            } | found
    return found


def _triggers(raw: mne.io.BaseRaw) -> np.ndarray:
    """Give the steps at which some bit rises, without the bits that are always on."""
    # The upper bits of BioSemi's channel tell the amplifier's state.
    mask = 2**16 - 1 if "Status" in raw.ch_names else None
    steps = mne.find_events(
        raw, consecutive=True, shortest_event=1, mask=mask, verbose="error"
    )
    steps[:, 1:] &= ~np.bitwise_and.reduce(steps[:, 1:], axis=None)
    return steps[steps[:, 2] & ~steps[:, 1] != 0]


def choose_events(
    found: dict[str, np.ndarray], wanted: list[str] | None
) -> dict[str, np.ndarray]:
    """Give the samples of each condition; without names, of the only kind of event."""
    if not found:
        raise ValueError(
            "The recording is continuous, and has no annotations or triggers. Mark the "
            "events, and save it again."
        )
    counts = ", ".join(f"{name!r} ({len(x)})" for name, x in list(found.items())[:40])
    if not wanted and len(found) > 1:
        raise ValueError(
            f"The recording is continuous. Choose with --events: {counts}."
        )
    chosen = {}
    for name in wanted or found:
        if not (names := matching(name, list(found))):
            raise ValueError(f"No event is {name!r}. Choose with --events: {counts}.")
        chosen[name] = np.unique(np.concatenate([found[x] for x in names]))
    refuse_shared(chosen)
    return chosen


def matching(wanted: str, names: list[str]) -> list[str]:
    """Find names by their tags, as MNE does; else whatever their case and spaces."""

    def plain(text: str) -> str:
        return "".join(text.lower().split())

    for spelled in str.strip, plain:
        tags = set(spelled(wanted).split("/"))
        if found := [x for x in names if tags <= set(spelled(x).split("/"))]:
            return found
    # BrainVision calls the code 1 "Stimulus/S  1".
    return [x for x in names if plain(x) == f"stimulus/s{wanted}"]


def refuse_shared(trials: dict[str, np.ndarray]) -> None:
    """Refuse conditions that have a trial in common."""
    counts = Counter(x for each in trials.values() for x in set(each.tolist()))
    if odd := [
        name for name, each in trials.items() if any(counts[x] > 1 for x in each)
    ]:
        raise ValueError(
            f"The conditions {listed(map(repr, odd))} share trials, so they cannot be "
            "compared. Choose events that exclude each other."
        )


def cut_trials(
    raw: mne.io.BaseRaw, samples: np.ndarray, name: str, cut: Cut
) -> mne.Epochs:
    """Filter and cut a block at a time, as if the whole recording had been filtered."""
    raw = raw.copy().pick(mne.pick_types(raw.info, meg=True, eeg=True, exclude=[]))
    marks, sfreq = raw.annotations, raw.info["sfreq"]
    breaks = {x: "BAD_edge" for x in set(marks.description) if _BREAKS.fullmatch(x)}
    raw.annotations.rename(breaks, verbose="error")
    if cut.band and max(x or 0 for x in cut.band) >= sfreq / 2:
        raise ValueError(
            f"--filter must stay below {sfreq / 2:g} Hz, half the sampling rate."
        )
    first, last = (round(x * sfreq) for x in cut.span)
    reach, step = 1, 1
    if cut.band:
        reach += (
            len(mne.filter.create_filter(None, sfreq, *cut.band, verbose="error")) // 2
        )
        if (
            cut.band[1]
            and len(samples) * len(raw.ch_names) * (last - first) > _MOST_VALUES
        ):
            step = max(1, int(sfreq / cut.band[1] / _SAMPLES_A_CYCLE))
            logger.info(f"Keeping one sample in {step}, to save memory")
    length = max(_BLOCK // len(raw.ch_names), 2 * reach)
    data, kept = np.empty(0), list[np.ndarray]()
    for block in np.unique(samples // length):
        own = samples[samples // length == block]
        edges = (
            np.array([own[0] + first - reach, own[-1] + last + reach]) - raw.first_samp
        )
        piece = raw.copy().crop(
            *edges.clip(0, raw.n_times - 1) / sfreq, verbose="error"
        )
        epochs = _trials_of(piece, own, name, cut, step)
        if not len(epochs):
            continue
        trials, done = epochs.get_data(copy=False), sum(map(len, kept))
        if (
            not kept
        ):  # filled in place, since joining the blocks would double the memory
            data = np.empty((len(samples), *trials.shape[1:]))
            info, tmin = epochs.info, epochs.tmin
        data[done : done + len(trials)] = trials
        kept.append(epochs.events)
    if not kept:
        cause = "reach into a bad span or past the recording's ends. Shorten --epoch"
        if cut.reject:
            cause = "exceed --reject, or lie in bad spans. Raise it, or add --filter"
        raise ValueError(f"All {len(samples)} trial(s) of {name!r} {cause}.")
    events = np.concatenate(kept)
    return mne.EpochsArray(
        data[: len(events)], info, events, tmin, {name: 1}, verbose="error"
    )


def _trials_of(
    piece: mne.io.BaseRaw, samples: np.ndarray, name: str, cut: Cut, step: int
) -> mne.Epochs:
    with mne.use_log_level("error"):
        piece.load_data()
        if cut.band:
            skipped = "edge", "bad_acq_skip", "bad_edge"
            piece.filter(*cut.band, skip_by_annotation=skipped)
        events = np.c_[samples, 0 * samples, 0 * samples + 1]
        epochs = mne.Epochs(
            piece, events, {name: 1}, *cut.span, None, preload=True, decim=step
        )
        return rejected(epochs, cut.reject) if len(epochs) else epochs


def rejected(epochs: mne.BaseEpochs, limit: float | None) -> mne.BaseEpochs:
    """Drop the trials in which an electrode swings by more than a limit."""
    if limit is None:
        return epochs
    rows = [
        i
        for i in mne.pick_types(epochs.info, eeg=True)
        if not is_auxiliary(epochs.ch_names[i])
    ]
    if not rows:
        raise ValueError("--reject is a limit for EEG, and the recording has none.")
    swings = np.ptp(epochs.get_data(rows, verbose="error"), axis=2).max(axis=1)
    return epochs.drop(swings > limit, verbose="error")
