"""The samples of a recording that are noise, and the covariance made of them."""

from dataclasses import dataclass
from numbers import Real

import mne
import numpy as np
from mne.utils import logger

from ...solver.inference import background
from ...support.kinds import Instance
from ...support.messages import warn
from ..data import (
    check_finite,
    check_is_average,
    check_samples,
    good_epochs,
    warn_of_dead,
)
from ..pieces import outside_bad_spans
from ..prepared import PreparedForward, prepare_forward
from ..sensors.channels import detached
from .covariance import ESTIMATED, IN_TIME

_FEWEST_SAMPLES = 8  # two for each fold
_MOST_SAMPLES = 50_000  # spread evenly over a longer recording, they tell as much
_N_LOCATIONS = 2000  # that stand for the whole brain
#: Without a baseline, the noise's variance is taken for this share of the data's.
_ASSUMED_NOISE = 0.03
_STRETCH = 1.0  # s; raw data are cut into these, as if into epochs
#: Noise against MNE's ad hoc levels. Beyond this (10 mV in EEG), the unit is wrong.
_IMPLAUSIBLE = 5e4


@dataclass(frozen=True, eq=False)
class Samples:
    """A recording's noise, in all its channels."""

    #: ``(n_trials, n_channels, n_times)``, scaled to the variance of a single trial.
    noise: np.ndarray
    #: Samples ``(n_channels, n)`` that show which channels and dimensions are left.
    witnesses: np.ndarray
    description: str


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
        np.sqrt(nave) * np.hstack(list(trials[:_FEWEST_SAMPLES])),
        f"{end - first} samples of the baseline",
    )


def has_repeats(epochs: mne.BaseEpochs) -> bool:
    """Tell whether some event has several trials, whose average is its response."""
    return len(set(epochs.events[:, 2])) < len(epochs.events)


def _interval(
    inst: Instance, tmin: float | None, tmax: float | str | None
) -> tuple[int, int]:
    """Give the first sample and the one past the last; "auto" ends before time zero."""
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
        return first, max(first, int((inst.times < -0.25 / sfreq).sum()))
    end = count if tmax is None else min(count, round((tmax - start) * sfreq) + 1)
    if end <= first:
        raise ValueError(f"tmin must be below tmax, got {tmin} and {tmax}.")
    return first, end


def _less_their_average(epochs: mne.BaseEpochs, first: int, end: int) -> Samples:
    """Take each event's own response out, which frees the whole epoch for the noise."""
    codes = epochs.events[:, 2]
    _, events, counts = np.unique(codes, return_inverse=True, return_counts=True)
    repeated = np.flatnonzero(counts[events] > 1)
    chosen = _spread(repeated, max(_MOST_SAMPLES // (end - first), 4 * len(set(codes))))
    trials = epochs.get_data(item=chosen, verbose=False)[..., first:end].copy()
    for code in set(codes[chosen].tolist()):
        same = codes[chosen] == code
        trials[same] -= trials[same].mean(axis=0)
        trials[same] *= np.sqrt(same.sum() / max(same.sum() - 1, 1))
    return _of_trials(trials, f"{len(trials)} trials less their average")


def _from_raw(raw: mne.io.BaseRaw, first: int, end: int) -> Samples:
    length = min(round(_STRETCH * raw.info["sfreq"]), end - first)
    starts = np.arange(first, end - length + 1, length)
    starts = _spread(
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


def _spread(items: np.ndarray, most: int) -> np.ndarray:
    return items[
        np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)
    ]


def estimate(samples: Samples, info: mne.Info, fwd: mne.Forward) -> mne.Covariance:
    """Estimate the noise of MEG and EEG apart, as the whitener uses it."""
    ad_hoc = mne.make_ad_hoc_cov(info, verbose=False)
    every = mne.pick_types(info, meg=True, eeg=True, ref_meg=False, exclude=[])
    names = [info["ch_names"][row] for row in every]
    with mne.use_log_level("warning"):
        channels = prepare_forward(info, fwd, ad_hoc, None, None).channels
    # Channels that are not used stay in, as bad ones, with a variance that harms nothing.
    matrix = np.diag(
        mne.make_ad_hoc_cov(_with_bads(info, []), verbose=False)
        .pick_channels(names, ordered=True, verbose=False)
        .data
    )
    has_samples = samples.noise[:, 0].size >= _FEWEST_SAMPLES
    used, shares, in_time = [], [], []
    for modality, part in channels.modalities():
        forward = _measured_part(samples, info, fwd, [channels.names[i] for i in part])
        whitener, rows = forward.whitener, forward.channels.rows_in(info["ch_names"])
        gain = forward.white_gain(_spread(np.arange(len(forward.axes)), _N_LOCATIONS))
        brain = background.background(
            np.nan_to_num(np.vstack(list(gain)), posinf=0, neginf=0)
        )
        if has_samples:
            trials = whitener.matrix @ samples.noise[:, rows]
            _check_level(trials, modality)
            # Electrodes differ in their contact; MEG sensors of a type hardly do.
            types = np.unique(forward.channels.types, return_inverse=True)[1]
            groups = np.arange(len(rows)) if modality == "EEG" else types
            white, share = background.shrunk_covariance(
                np.hstack(list(trials)),
                brain,
                whitener.matrix * whitener.noise_level,
                groups,
            )
            shares.append(f"{100 * share:.0f} % for {modality}")
            in_time.append(np.linalg.solve(np.linalg.cholesky(white), trials))
        else:
            _check_level(data := whitener.matrix @ samples.witnesses[rows], modality)
            white = background.typical_model(brain)
            white *= _ASSUMED_NOISE * np.mean(data * np.linalg.solve(white, data))
        place = forward.channels.rows_in(names)
        matrix[np.ix_(place, place)] = whitener.colorer @ white @ whitener.colorer.T
        used += forward.channels.names

    model = "a model of the brain's background"
    if has_samples:
        text = f"from {samples.description}, shrunk toward {model} by "
        text += " and ".join(shares)
        logger.info(f"Noise covariance {text}")
    else:
        text = f"{model} alone, for want of a baseline"
        warn(
            f"There are no samples to measure the noise in, so the covariance is {model} "
            "alone. Dipoles, their number and their limits are then less sure. If you "
            "have the epochs, or the average with its baseline, pass those."
        )
    bads = [name for name in names if name not in used]
    cov = mne.Covariance(
        (matrix + matrix.T) / 2,
        names,
        bads,
        detached(info)["projs"],
        max(samples.noise[:, 0].size - 1, 1),
        method=ESTIMATED + text,
    )
    if has_samples and len(samples.noise) > 1:  # a lone baseline's would mislead
        lags = background.autocorrelation(np.concatenate(in_time, axis=1))
        cov[IN_TIME] = info["sfreq"], lags
    return cov


def _with_bads(info: mne.Info, bads: list[str]) -> mne.Info:
    info = info.copy()
    info["bads"] = bads
    return info


def _measured_part(
    samples: Samples, info: mne.Info, fwd: mne.Forward, names: list[str]
) -> PreparedForward:
    """Prepare some channels, less those and the dimensions that the data have lost."""

    def prepare(kept: list[str]) -> tuple[PreparedForward, np.ndarray]:
        part = _with_bads(info, sorted(set(info["ch_names"]) - set(kept)))
        with mne.use_log_level("warning"):
            forward = prepare_forward(part, fwd, None, None, None)
        data = samples.witnesses[forward.channels.rows_in(info["ch_names"])]
        return forward, check_samples(
            data, forward.channels, forward.whitener, "The data"
        )

    forward, data = prepare(names)
    check_finite(
        samples.noise[:, forward.channels.rows_in(info["ch_names"])].sum(axis=0),
        names,
        "The data",
    )
    warn_of_dead(data, forward.channels, forward.whitener)
    forward = forward.narrowed_to(data, 0)
    screening = forward.whitener.screening
    if screening is not None and screening.ignored.any():
        forward, data = prepare(np.array(names)[~screening.ignored].tolist())
        forward = forward.narrowed_to(data, 0)
    return forward


def _check_level(white: np.ndarray, modality: str) -> None:
    """Look at the noise in units of MNE's ad hoc levels: no later step can see a unit."""
    if not (level := np.sqrt(np.square(white).mean())):
        raise ValueError(
            f"The {modality} data have no noise where it is to be measured. For a "
            "simulation without noise, use mne.make_ad_hoc_cov."
        )
    if level > _IMPLAUSIBLE:
        warn(
            f"The {modality} noise is {level:.2g} times MNE's ad hoc level, so amplitudes "
            "are probably far too large. Check that the data are in SI units (T, T/m, V)."
        )
