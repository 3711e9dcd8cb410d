"""A noise covariance from few samples, shrunk toward a model of the brain's background.

The background is mostly other dipoles, all over the brain. So the lead field itself
gives the covariance's shape, and the samples have only to correct it.
"""

import numpy as np
from scipy import fft, linalg

_N_STEPS = 30  # of the model's fit; its likelihood has settled by then
#: The folds are contiguous, since neighbouring filtered samples are nearly one sample.
_N_FOLDS = 4
_SHRINKAGES = np.geomspace(0.01, 1, 31)
#: The sensors' own noise against the brain's, in variance: where the fit starts, and
#: what stands if there are no samples.
_OWN_NOISE = 0.1
_LEAST_OWN_NOISE = 1e-4  # of the mean variance; a few samples can be fitted without any


def background(gain: np.ndarray) -> np.ndarray:
    """Give the covariance, of mean variance one, of dipoles with ``(n, dims)`` fields."""
    product = gain.T @ gain
    return product / product.diagonal().mean()


def typical_model(brain: np.ndarray) -> np.ndarray:
    """Give the model where no samples can tell its proportions."""
    return brain + _OWN_NOISE * np.eye(len(brain))


def shrunk_covariance(
    samples: np.ndarray, brain: np.ndarray, sensors: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, float]:
    """Give the covariance of ``(dims, n_samples)`` noise, and the model's share in it.

    ``sensors`` has a column for the noise of each channel, and those with one number in
    ``groups`` share a level.
    """
    unit = np.square(samples).mean()
    folds = np.array_split(samples / np.sqrt(unit), _N_FOLDS, axis=1)
    products = [fold @ fold.T for fold in folds]
    total, count = sum(products), samples.shape[1]
    model = _fit_model(total / count, brain, sensors, groups)
    costs = np.zeros(len(_SHRINKAGES))
    for fold, product in zip(folds, products, strict=True):
        power, axes = linalg.eigh((total - product) / (count - fold.shape[1]), model)
        mixed = np.outer(1 - _SHRINKAGES, power.clip(0)) + _SHRINKAGES[:, None]
        held_out = np.square(axes.T @ fold).sum(axis=1)
        costs += (held_out / mixed + fold.shape[1] * np.log(mixed)).sum(axis=1)
    share = float(_SHRINKAGES[costs.argmin()])
    return unit * ((1 - share) * total / count + share * model), share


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
