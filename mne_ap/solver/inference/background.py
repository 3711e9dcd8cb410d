"""A noise covariance from few samples, shrunk toward a model of the brain's background.

The background is mostly other dipoles, all over the brain. So the lead field itself
gives the covariance's shape, and the samples have only to correct it.
"""

import numpy as np
from scipy import fft, linalg

_N_STEPS = 30  # of the model's fit; its likelihood has settled by then
#: The folds are whole trials or nearly, since filtered neighbours are almost one sample.
_N_FOLDS = 4
_SHRINKAGES = np.geomspace(0.01, 1, 31)
#: With fewer trials than folds, the model counts as so many independent samples for each
#: dimension. Less would let a filter cancel the very samples that it was made from.
_MODEL_WORTH = 2.5
_COMMON_LEVEL_WORTH = 3.0  # samples, against those that give an electrode its own level
#: The sensors' own noise against the brain's, in variance: where the fit starts, and
#: what stands if there are no samples.
_OWN_NOISE = 0.1
_LEAST_OWN_NOISE = 1e-4  # of the mean variance; a few samples can be fitted without any
#: A baseline does not show its own mean or any slower wave, and to subtract that mean adds
#: it to all later samples. The two slowest cosines stand in for this: white noise hides
#: their power once more, and the brain's background five times.
_SLOWEST, _HIDDEN_OF_BRAIN = slice(1, 3), 5.0
_N_FADINGS = 4  # lengths of a baseline after which what it hides has faded
_LEAST_FAR = 30.0  # the variance of far fields, against the model's without them
_FAINT = 0.02  # of the strongest cosine's power; what has less, a filter has removed


def background(gain: np.ndarray) -> np.ndarray:
    """Give the covariance, of mean variance one, of dipoles with ``(n, dims)`` fields."""
    product = gain.T @ gain
    return product / product.diagonal().mean()


def error_shape(fields: np.ndarray) -> np.ndarray:
    """Give that of a head model's error: half of it is like theirs, and half is finer."""
    power, axes = np.linalg.eigh(fields.T @ fields)
    finer = np.sqrt(power.clip(0))
    return (axes * (power / power.mean() + finer / finer.mean()) / 2) @ axes.T


def typical_model(brain: np.ndarray) -> np.ndarray:
    """Give the model where no samples can tell its proportions."""
    return brain + _OWN_NOISE * np.eye(len(brain))


def shrunk_covariance(
    trials: np.ndarray,
    brain: np.ndarray,
    sensors: np.ndarray,
    types: np.ndarray,
    groups: np.ndarray,
    far: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Give the covariance of ``(n_trials, dims, n_times)`` noise, and the model's share.

    ``sensors`` has a column for the noise of each channel. Those with one number in
    ``groups`` share a level, and those with one in ``types`` are expected to. ``far`` has
    the fields of sources outside the brain, which many trials show by themselves.
    """
    unit = np.square(trials).mean()
    samples = np.hstack(list(trials)) / np.sqrt(unit)
    measured = samples @ samples.T / samples.shape[1]
    if len(trials) >= _N_FOLDS:
        model = _fit_model(measured, brain, sensors, groups)
        share = _cross_validated(samples, model)
    else:
        # An artefact gets levels of its own, or it would inflate the brain's.
        sensors = np.c_[sensors, far / np.linalg.norm(far, axis=0)]
        own = len(groups) + np.arange(far.shape[1])
        types, groups = np.r_[types, own], np.r_[groups, own]
        plain = _fit_model(measured, brain, sensors, types)
        white = np.linalg.solve(np.linalg.cholesky(plain), trials / np.sqrt(unit))
        count = n_independent(white)
        trust = count / (count + _COMMON_LEVEL_WORTH)
        model = _fit_model(plain + trust * (measured - plain), brain, sensors, groups)
        if far.size:
            model = _with_far_fields(model, measured, far)
        share = 1 / (1 + count / (_MODEL_WORTH * len(brain)))
    return unit * ((1 - share) * measured + share * model), share


def _with_far_fields(
    model: np.ndarray, measured: np.ndarray, far: np.ndarray
) -> np.ndarray:
    """Raise a model's noise in the span of some columns to what is measured, or more.

    A heartbeat or a blink can fall into a response and miss its baseline.
    """
    root = np.linalg.cholesky(model)
    basis = linalg.orth(np.linalg.solve(root, far), 1e-3)
    filters = np.linalg.solve(root.T, basis)
    power, axes = np.linalg.eigh(filters.T @ measured @ filters)
    fields = root @ basis @ axes
    return model + (fields * (np.maximum(power, _LEAST_FAR) - 1)) @ fields.T


def _cosine_powers(trials: np.ndarray) -> np.ndarray:
    return np.square(fft.dct(trials, norm="ortho")).mean(axis=(0, 1))


def _n_equal(powers: np.ndarray) -> float:
    """Count the equal samples that would tell a variance as well (Satterthwaite)."""
    return float(powers.sum() ** 2 / (np.square(powers).sum() or 1))


def n_independent(trials: np.ndarray) -> float:
    """Count the independent samples of whitened ``(n_trials, rows, n_times)`` noise."""
    return len(trials) * _n_equal(_cosine_powers(trials))


def levelled_product(trials: np.ndarray) -> tuple[np.ndarray, float]:
    """Give a covariance with all frequencies alike, and its independent samples."""
    cosines = fft.dct(trials / (np.abs(trials).max() or 1), norm="ortho")
    powers = np.median(np.square(cosines).mean(axis=0), axis=0)
    weights = 1 / (powers + _FAINT * powers.max() + 1e-100)
    samples = np.hstack(list(cosines * np.sqrt(weights)))
    return samples @ samples.T, len(trials) * _n_equal(powers * weights)


def _cross_validated(samples: np.ndarray, model: np.ndarray) -> float:
    """Give the model's share under which samples that were left out are likeliest."""
    folds = np.array_split(samples, _N_FOLDS, axis=1)
    products = [fold @ fold.T for fold in folds]
    total, count = sum(products), samples.shape[1]
    costs = np.zeros(len(_SHRINKAGES))
    for fold, product in zip(folds, products, strict=True):
        power, axes = linalg.eigh((total - product) / (count - fold.shape[1]), model)
        mixed = np.outer(1 - _SHRINKAGES, power.clip(0)) + _SHRINKAGES[:, None]
        held_out = np.square(axes.T @ fold).sum(axis=1)
        costs += (held_out / mixed + fold.shape[1] * np.log(mixed)).sum(axis=1)
    return float(_SHRINKAGES[costs.argmin()])


def _fit_model(
    measured: np.ndarray, brain: np.ndarray, sensors: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Give the likeliest sum of the brain's part and the sensors' own noise."""
    sensors = sensors / np.sqrt(np.square(sensors).sum() / len(sensors))
    size, levels = 1.0, np.full(groups.max() + 1, _OWN_NOISE)
    for _ in range(_N_STEPS):
        model = size * brain + (sensors * levels[groups]) @ sensors.T
        inverse = np.linalg.inv(model)
        seen = inverse @ measured @ inverse
        size *= np.sqrt(np.vdot(brain, seen) / np.vdot(brain, inverse))
        found, expected = (
            np.bincount(groups, (sensors * (matrix @ sensors)).sum(axis=0))
            for matrix in (seen, inverse)
        )
        levels = np.maximum(
            levels * np.sqrt(found.clip(0) / (expected + 1e-300)), _LEAST_OWN_NOISE
        )
    return model


def autocorrelation(trials: np.ndarray) -> np.ndarray:
    """Give the correlation at each lag of ``(..., n_times)`` noise, over all its rows."""
    n_times = trials.shape[-1]
    power = np.square(np.abs(fft.rfft(trials, 2 * n_times))).reshape(-1, n_times + 1)
    products = fft.irfft(power.sum(axis=0))[:n_times]
    return products / products[0]


def as_later_noise(baselines: np.ndarray, extra: float) -> np.ndarray:
    """Add ``extra`` times their power to the slowest cosines of ``(..., n)`` baselines."""
    cosines = fft.dct(baselines, norm="ortho")
    cosines[..., _SLOWEST] *= np.sqrt(1 + extra)
    return fft.idct(cosines, norm="ortho")


def later_deviations(baselines: np.ndarray) -> tuple[np.ndarray, float]:
    """Give the noise after each of ``(rows, n)`` baselines, and its degrees of freedom."""
    centred = baselines - baselines.mean(axis=1, keepdims=True)
    later = as_later_noise(centred, _HIDDEN_OF_BRAIN)
    sizes = np.sqrt(np.square(later).mean(axis=1))
    return sizes, max(n_independent(later[None] / (sizes[:, None] + 1e-300)), 2)


def later_autocovariance(baselines: np.ndarray) -> np.ndarray:
    """Give the covariance by lag of the noise after ``(n_trials, rows, n)`` baselines.

    What they do not show is slower than they are long, so it fades over that time.
    """
    n_times, powers = baselines.shape[-1], _cosine_powers(baselines)
    lags = np.arange(_N_FADINGS * n_times)
    shown = fft.irfft(powers, 2 * n_times)[:n_times] * (1 - lags[:n_times] / n_times)
    hidden = (
        _HIDDEN_OF_BRAIN * powers[_SLOWEST].sum() / n_times * np.exp(-lags / n_times)
    )
    hidden[:n_times] += shown
    return hidden
