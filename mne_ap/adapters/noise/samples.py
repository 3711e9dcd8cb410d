"""The samples of a recording that are noise."""

from dataclasses import dataclass, replace
from numbers import Real

import mne
import numpy as np
from scipy import linalg

from ...support.argument_types import Instance
from ..data import check_is_average, good_epochs
from ..pieces import outside_bad_spans
from ..sensors.baseline import has_baseline

FEWEST_SAMPLES = 8  # two for each fold
_MOST_SAMPLES = 50_000  # spread evenly over a longer recording, they tell as much
_STRETCH = 1.0  # s; raw data are cut into these, as if into epochs


@dataclass(frozen=True, eq=False)
class Samples:
    """A recording's noise, in all its channels."""

    #: ``(n_trials, n_channels, n_times)``, scaled to the variance of a single trial.
    noise: np.ndarray
    #: Samples ``(n_channels, n)`` that show which channels and dimensions are left.
    witnesses: np.ndarray
    description: str
    #: Whether each trial is a stretch before the response, less its mean.
    is_baseline: bool = False
    #: The average, if no baseline was subtracted and there is none to show its offsets.
    uncorrected: np.ndarray | None = None


def noise_samples(
    inst: Instance, tmin: float | None, tmax: float | str | None
) -> Samples:
    """Take what is noise between two times; ``tmax="auto"`` goes by the kind of data."""
    if isinstance(inst, mne.io.BaseRaw):
        first, end = _interval(inst, tmin, None if tmax == "auto" else tmax)
        return _from_raw(inst, first, end)
    if isinstance(inst, mne.Evoked):
        check_is_average(inst)
        trials, nave = inst.data[None], max(inst.nave, 1)
    else:
        epochs = good_epochs(inst)
        if has_repeats(epochs):
            first, end = _interval(inst, tmin, None if tmax == "auto" else tmax)
            return _less_their_average(epochs, first, end)
        trials, nave = epochs.get_data(verbose=False), 1
    first, end = _interval(inst, tmin, tmax)
    noise = trials[..., first:end]
    if noise.size:
        noise = np.sqrt(nave) * (noise - noise.mean(axis=2, keepdims=True))
    return Samples(
        noise,
        np.sqrt(nave) * np.hstack(list(trials[:FEWEST_SAMPLES])),
        f"{end - first} samples of the baseline",
        is_baseline=True,
    )


def pooled(parts: list[Samples]) -> Samples:
    """Join the noise of conditions that are of one kind."""
    if len(parts) == 1:
        return parts[0]
    length = min(part.noise.shape[2] for part in parts)
    told = dict.fromkeys(part.description for part in parts)
    return replace(
        parts[0],
        noise=np.concatenate([part.noise[..., :length] for part in parts]),
        witnesses=np.hstack([part.witnesses for part in parts]),
        description=f"{len(parts)} conditions, with {' or '.join(told)}",
    )


def has_repeats(epochs: mne.BaseEpochs) -> bool:
    """Tell whether some event has several trials, whose average is its response."""
    return len(set(epochs.events[:, 2])) < len(epochs.events)


def n_before_response(inst: mne.Evoked | mne.BaseEpochs) -> int:
    """Count the samples up to time zero, or to the end of an earlier baseline on record.

    Data that begin at time zero have only that record to go by.
    """
    slack = 0.25 / inst.info["sfreq"]
    before_zero = int((inst.times < -slack).sum())
    if inst.baseline is None:
        return before_zero
    recorded = int((inst.times < inst.baseline[1] + slack).sum())
    usable = FEWEST_SAMPLES <= recorded < (before_zero or len(inst.times))
    return recorded if usable else before_zero


def _interval(
    inst: Instance, tmin: float | None, tmax: float | str | None
) -> tuple[int, int]:
    """Give the first sample and the one past the last; "auto" ends with the baseline."""
    sfreq, start, count = inst.info["sfreq"], inst.times[0], len(inst.times)
    for name, time in (("tmin", tmin), ("tmax", None if tmax == "auto" else tmax)):
        if time is not None and not (
            isinstance(time, Real) and -0.5 <= (time - start) * sfreq <= count - 0.5
        ):
            raise ValueError(
                f"{name} must be None or a time in seconds, from {start:.4g} to "
                f"{inst.times[-1]:.4g}; got {time!r}."
            )
    first = 0 if tmin is None else round((tmin - start) * sfreq)
    if isinstance(tmax, str):
        return first, max(first, n_before_response(inst))
    end = count if tmax is None else min(count, round((tmax - start) * sfreq) + 1)
    if end <= first:
        raise ValueError(f"tmin must be below tmax, got {tmin} and {tmax}.")
    return first, end


def _less_their_average(epochs: mne.BaseEpochs, first: int, end: int) -> Samples:
    """Take each event's own response out, which frees the whole epoch for the noise."""
    _, events, counts = np.unique(
        epochs.events[:, 2], return_inverse=True, return_counts=True
    )
    events[counts[events] == 1] = -1  # events without a repeat count as one
    most = max(_MOST_SAMPLES // (end - first), 4 * len(set(events)))
    chosen = spread(np.arange(len(events)), most)
    trials = epochs.get_data(item=chosen, verbose=False)[..., first:end]
    # Unlike the trials less their mean, these contrasts are independent of each other.
    # Less the first trial, a stuck channel's are exactly zero.
    contrasts = [
        np.tensordot(linalg.helmert(same.sum()), trials[same] - trials[same][0], 1)
        for same in np.unique(events[chosen])[:, None] == events[chosen]
    ]
    samples = _of_trials(
        np.concatenate(contrasts), f"{len(trials)} trials less their average"
    )
    if epochs.baseline is None and not has_baseline(
        epochs.times < 0, epochs.info["sfreq"]
    ):
        return replace(samples, uncorrected=trials.mean(axis=0))
    return samples


def _from_raw(raw: mne.io.BaseRaw, first: int, end: int) -> Samples:
    length = min(round(_STRETCH * raw.info["sfreq"]), end - first)
    starts = np.arange(first, end - length + 1, length)
    starts = spread(
        outside_bad_spans(raw, starts, length, "Choose other times."),
        _MOST_SAMPLES // length + 1,
    )
    trials = np.array(
        [raw.get_data(start=at, stop=at + length) for at in starts.tolist()]
    )
    trials -= trials.mean(axis=2, keepdims=True)
    return _of_trials(
        trials, f"{len(trials) * length / raw.info['sfreq']:.3g} s of raw data"
    )


def _of_trials(trials: np.ndarray, description: str) -> Samples:
    n_trials, n_channels, n_times = trials.shape
    # In a random order, samples are independent enough to fill their subspace at once.
    some = np.random.default_rng(0).permutation(n_trials * n_times)[: 4 * n_channels]
    return Samples(trials, trials[some // n_times, :, some % n_times].T, description)


def spread(items: np.ndarray, most: int) -> np.ndarray:
    """Pick so many items at most, evenly."""
    return items[
        np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)
    ]
