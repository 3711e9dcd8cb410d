"""The numbers to be fitted: samples, or a factor of a covariance or cross-spectrum."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import mne
import numpy as np

from ..solver.projection import square_root
from ..support.messages import listed, warn
from .arguments import check_type
from .noise.covariance import refuse_variances
from .noise.subspace import product_rank
from .noise.whitener import Whitener
from .sensors.baseline import warn_of_offsets
from .sensors.channels import Channels
from .sensors.projectors import projected_out, within
from .sensors.unmeasured import dead_in, sole_zero_electrode

#: Data against single-trial noise. Outside this, a wrong unit is the likeliest cause.
_PLAUSIBLE = (1e-3, 500.0)
#: The range in which a typical channel's noise or signal lies, in its SI unit.
_IN_SI_UNITS = {"eeg": (1e-8, 2e-4), "mag": (2e-17, 1e-9), "grad": (5e-16, 2.5e-8)}
_MAG_OVER_GRAD = (1e-3, 2.0)  # m; about 0.04, and 1 in a room with poor shielding
_SAME_TIME = 0.01  # of a sample; a file rounds the first time by far less


def read_evoked(
    evoked: mne.Evoked, rows: np.ndarray, channels: Channels, whitener: Whitener
) -> np.ndarray:
    """Check an average, and give its projected data in the order of ``channels``."""
    check_is_average(evoked)
    data = check_samples(evoked.data[rows], channels, whitener, "The data")
    warn_if_implausible(data, channels, whitener)
    warn_of_offsets(evoked, channels.names)
    return whitener.project(data)


def read_conditions(evokeds: Any) -> tuple[list[str], list[mne.Evoked]]:
    """Check a list or a dict of averages that are to be compared, and name them."""
    if not isinstance(evokeds, Mapping | list | tuple):
        raise TypeError(
            f"evokeds must be a list or a dict of averages, got {type(evokeds).__name__}."
        )
    averages = list(evokeds.values() if isinstance(evokeds, Mapping) else evokeds)
    if len(averages) < 2:
        raise ValueError("evokeds needs two or more averages. For one, use apply_ap.")
    for evoked in averages:
        check_type(evoked, "Each item of evokeds", mne.Evoked)
    names = [each.comment or f"Condition {i}" for i, each in enumerate(averages)]
    if isinstance(evokeds, Mapping):
        names = list(map(str, evokeds))
    check_alike_in_time(names, averages)
    return names, averages


def check_alike_in_time(names: list[str], averages: list[mne.Evoked]) -> None:
    """Refuse conditions that cannot be weighed against each other."""
    first = averages[0]
    for name, evoked in zip(names, averages, strict=True):
        if evoked.times.shape != first.times.shape or not np.allclose(
            evoked.times, first.times, 0, _SAME_TIME / first.info["sfreq"]
        ):
            raise ValueError(
                f"Condition {name!r} has other times than the first. Resample and crop "
                "them alike; to compare two latencies, use shift_time on one."
            )
        if not 0 < evoked.nave < np.inf:
            raise ValueError(
                f"Condition {name!r} has nave={evoked.nave}, which is its weight. Set it "
                "to the number of trials."
            )


def check_samples(
    data: np.ndarray, channels: Channels, whitener: Whitener, what: str
) -> np.ndarray:
    """Refuse ``(n_channels, n_samples)`` data that no dipoles can be fitted to."""
    if np.iscomplexobj(data):
        raise ValueError(
            f"{what} are complex. Fit the real signal, or a cross-spectral density "
            "with apply_ap_csd."
        )
    check_finite(data, channels.names, what)
    if not data.any():
        raise ValueError(
            f"{what} are all zero in the channels used, so there is nothing to fit. "
            "Check the time window and the baseline."
        )
    left = np.abs(whitener.project(data)).max(axis=1)
    if (left <= 1e-10 * np.abs(data).max(axis=1)).all():
        raise ValueError(
            f"{what} are all zero after the projectors and the average EEG reference, "
            "so there is nothing to fit. Check the projectors."
        )
    return np.asarray(data, dtype=float)


def check_finite(data: np.ndarray, names: Sequence[str], what: str) -> None:
    """Refuse NaN and infinity, naming the channels."""
    broken = ~np.isfinite(data).all(axis=1)
    if broken.any():
        raise ValueError(
            f"{what} hold NaN or infinity in {listed(np.array(names)[broken])}. Mark "
            "such channels in info['bads'], or crop those samples away."
        )


def warn_if_implausible(
    data: np.ndarray, channels: Channels, whitener: Whitener
) -> None:
    """Warn of dead channels, and of data whose scale suggests wrong units."""
    flat, in_proportion = warn_of_dead(data, channels, whitener), True
    for kind in sorted(set(channels.types[~flat].tolist())):
        part = channels.types == kind
        # The mean of EEG is the reference's, not the signal's.
        signal = data[part] - (data[part].mean(axis=0) if kind == "eeg" else 0)
        ratio = np.sqrt(np.mean(signal**2) / np.mean(whitener.noise_level[part] ** 2))
        if not _PLAUSIBLE[0] < ratio < _PLAUSIBLE[1]:
            warn(
                f"The {kind} data are {ratio:.2g} times the noise level of the "
                "covariance. Check that both are in SI units (T, T/m, V), and that "
                "the baseline is subtracted."
            )
            in_proportion = False
    if in_proportion and not whitener.is_diagonal:  # else assumed or simulated
        warn_of_units(whitener.noise_level, channels.types, np.abs(data).max(axis=1))


def warn_of_units(
    levels: np.ndarray, types: np.ndarray, peaks: np.ndarray | None = None
) -> None:
    """Warn if a sensor type's noise is too large, or too small along with its peaks."""
    noise = {k: np.median(levels[types == k]) for k in sorted(set(types.tolist()))}
    advice = (
        "Check that the data are in SI units (T, T/m, V), and were not scaled twice."
    )
    for kind, level in noise.items():
        least, most = _IN_SI_UNITS[kind]
        peak = np.inf if peaks is None else peaks[types == kind].max()
        if level > most or max(level, peak) < least:
            size = "large" if level > most else "small"
            warn(f"The {kind} noise is far too {size}, and so are amplitudes. {advice}")
            return
    both = noise.get("mag") and noise.get("grad")
    if (
        both
        and not _MAG_OVER_GRAD[0] < noise["mag"] / noise["grad"] < _MAG_OVER_GRAD[1]
    ):
        warn(f"The mag and the grad noise are far out of proportion. {advice}")


def warn_of_dead(
    data: np.ndarray, channels: Channels, whitener: Whitener
) -> np.ndarray:
    """Warn of flat channels and copies, and give their mask."""
    dead, zero = dead_in(data, channels.types), np.abs(data).max(axis=1) == 0
    known, names = whitener.screening, np.array(channels.names)
    if known is not None:
        refuse_variances(channels, known.ignored & (whitener.noise_level == 0) & ~dead)
        dead |= known.dead
    dead &= ~sole_zero_electrode(zero, channels.types)  # the reference
    if dead.any():
        what = "exactly zero" if zero[dead].all() else "flat, or copies of each other,"
        effect = "pulls dipoles away" if known is None else "therefore get no weight"
        warn(
            f"The data or their noise are {what} in {listed(names[dead])}, which "
            f"{effect}. Mark dead channels bad."
        )
    return dead


def independent_samples(
    spectrum: np.ndarray, names: Sequence[str], channels: Channels, whitener: Whitener
) -> int:
    """Give a lower bound of the real samples behind a complex cross-spectrum."""
    rows = channels.rows_in(names)
    white = whitener.matrix @ spectrum[np.ix_(rows, rows)] @ whitener.matrix.T
    return 2 * product_rank(np.linalg.eigvalsh(white)[::-1])


def factor_of(
    channels: Channels,
    whitener: Whitener,
    what: str,
    matrix: np.ndarray,
    names: Sequence[str],
    bads: Sequence[str],
    projs: Sequence[mne.Projection],
) -> np.ndarray:
    """Give columns ``y`` for which the mean of ``y y'`` is a given real matrix."""
    rows = channels.rows_among(names, bads, what)
    removed = projected_out(projs, channels.names, channels.types == "eeg")
    if not within(removed, whitener.removed):
        raise ValueError(
            f"The {what} has projectors that the operator lacks. Make the operator from "
            "the info of the same data."
        )
    product, entries = matrix[np.ix_(rows, rows)], f"The entries of the {what}"
    check_finite(product.diagonal()[:, None], channels.names, entries)
    check_samples(product, channels, whitener, entries)
    size = np.sqrt(np.abs(product.diagonal()))
    divisor = np.where(size > 0, size, 1)
    scaled = product / np.outer(divisor, divisor)
    if np.linalg.eigvalsh(scaled)[0] < -1e-5 * len(size):
        raise ValueError(f"The {what} has negative eigenvalues. Compute it again.")
    factor = size[:, None] * square_root(scaled)
    warn_of_dead(factor, channels, whitener)
    return factor * np.sqrt(factor.shape[1])


def check_is_average(evoked: mne.Evoked) -> None:
    """Refuse a standard error, which is no field of any source."""
    if evoked.kind == "standard_error":
        raise ValueError(
            "evoked holds the standard error, not the average. Pass epochs.average()."
        )


def good_epochs(epochs: mne.BaseEpochs) -> mne.BaseEpochs:
    """Give epochs whose rejection is done, without doing it to the caller's object."""
    if not epochs.preload:
        epochs = epochs.copy().drop_bad(verbose=False)
    if not len(epochs):
        raise ValueError(
            "All epochs were dropped. See epochs.drop_log for the reasons."
        )
    return epochs


def cropped(evoked: mne.Evoked, tmin: Any, tmax: Any, flag: str = "") -> mne.Evoked:
    """Give a copy of a window, which has to lie within the data; None is their edge."""
    first, last = evoked.times[[0, -1]]
    tmin, tmax = first if tmin is None else tmin, last if tmax is None else tmax
    slack, are_numbers = (
        0.5 / evoked.info["sfreq"],
        all(isinstance(x, Real) for x in (tmin, tmax)),
    )
    if not (are_numbers and first - slack <= tmin <= tmax <= last + slack):
        raise ValueError(
            f"{flag}tmin and {flag}tmax are in seconds, in that order, from {first:.4g} to "
            f"{last:.4g}; got {tmin} and {tmax}."
        )
    window = min(max(tmin, first), last), max(min(tmax, last), first)
    with mne.use_log_level("warning"):
        return evoked.copy().crop(*window)
