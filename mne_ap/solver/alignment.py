"""The shifts in time that make trials alike (Woody, 1967), in whitened sensors."""

import numpy as np

_MOST_ROUNDS = 10
_LOADING = 0.05  # of the noise's mean variance
#: How much of the sample before is taken from each, so that slow waves count less.
_SLOW = 0.9


def best_shifts(trials: np.ndarray, span: np.ndarray, most: int) -> np.ndarray:
    """Give by how many samples each of ``(n, channels, times)`` trials is late."""
    trials = trials - _SLOW * np.roll(trials, 1, axis=2)
    around = np.delete(trials, np.r_[0, span], axis=2)
    noise = np.einsum("nct,ndt->cd", around, around, optimize=True)
    noise += (_LOADING * noise.diagonal().mean() + 1e-300) * np.eye(len(noise))
    lags = np.arange(-most, most + 1)
    reach = np.arange(span[0] - most, span[-1] + most + 1)
    white = np.linalg.solve(np.linalg.cholesky(noise), trials[..., reach])
    views = np.lib.stride_tricks.sliding_window_view(white, len(span), axis=2)
    everyone, picks = np.arange(len(trials)), np.full(len(trials), most)
    for _ in range(_MOST_ROUNDS if len(trials) > 1 else 0):
        before, total = picks.copy(), views[everyone, :, picks].sum(axis=0)
        for i, own in enumerate(views):
            # A trial would match its own noise best where it is.
            total -= own[:, picks[i]]
            picks[i] = np.einsum("clt,ct->l", own, total).argmax()
            total += own[:, picks[i]]
        picks = (picks - round(picks.mean() - most)).clip(0, 2 * most)
        if np.array_equal(picks, before):
            break
    return lags[picks]
