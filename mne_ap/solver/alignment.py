"""The shifts in time that make trials alike (Woody, 1967), in whitened sensors.

A match counts as a likelihood, against a spread of the marks that is estimated with it. So
trials that are too weak to tell their shift stay where they are.
"""

import numpy as np
from scipy import special

_N_ROUNDS, _N_ELSEWHERE = 6, 16
_CAUTION = 1.5  # the others' mean has been aligned to this trial's noise too
_LOADING = 0.05  # of the noise's mean variance
#: How much of the sample before is taken from each, so that slow waves count less.
_SLOW = 0.9


def best_shifts(trials: np.ndarray, span: np.ndarray, most: int) -> np.ndarray:
    """Give by how many samples each of ``(n, channels, times)`` trials is late."""
    trials = trials - _SLOW * np.concatenate(
        [trials[..., :1], trials[..., :-1]], axis=2
    )
    around = np.delete(trials, span, axis=2)
    noise = np.einsum("nct,ndt->cd", around, around, optimize=True)
    noise += (_LOADING * noise.diagonal().mean() + 1e-300) * np.eye(len(noise))
    white = np.linalg.inv(np.linalg.cholesky(noise)) @ trials
    # Blinks and muscle make some trials far noisier than others.
    levels = np.square(np.delete(white, span, axis=2)).mean(axis=(1, 2)) + 1e-300
    white /= np.sqrt(np.maximum(levels / np.median(levels), 1))[:, None, None]
    views = np.lib.stride_tricks.sliding_window_view(white, len(span), axis=2)
    lags, everyone = np.arange(-most, most + 1), np.arange(len(trials))
    spreads = np.geomspace(0.2, 2 * most, 20)[:, None]
    priors = special.log_softmax(-np.square(lags / spreads) / 2, axis=1)
    # Matches all over the epoch tell what noise alone gives.
    elsewhere = np.linspace(0, views.shape[2] - 1, _N_ELSEWHERE).astype(int)
    places, shifts = np.r_[span[0] + lags, elsewhere], np.zeros(len(trials), int)
    for _ in range(_N_ROUNDS if len(trials) > 1 else 0):
        own = views[everyone, :, span[0] + shifts]
        others = own.sum(axis=0) - own  # a trial would match its own noise
        matches = np.column_stack(
            [(views[:, :, x] * others).sum(axis=(1, 2)) for x in places]
        )
        signal = max(matches[everyone, shifts + most].mean(), 0)
        variance = (
            np.median(matches[:, len(lags) :].var(axis=0)) + 1e-12 * signal**2 + 1e-300
        )
        weight = signal / (_CAUTION * variance)
        joint = weight * matches[:, None, : len(lags)] + priors
        prior = priors[special.logsumexp(joint, axis=2).sum(axis=0).argmax()]
        total = own.sum(axis=0)
        for i, trial in enumerate(views):  # in turn, or two trials would swap for ever
            total -= own[i]
            match = np.einsum("clt,ct->l", trial[:, span[0] + lags], total)
            shifts[i] = round(special.softmax(weight * match + prior) @ lags)
            total += trial[:, span[0] + shifts[i]]
        shifts = (shifts - round(shifts.mean())).clip(-most, most)
    return shifts
