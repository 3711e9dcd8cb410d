"""A moving dipole, from an average to what ``mne.fit_dipole`` returns."""

import mne
import numpy as np

from ..adapters.data import read_evoked
from ..adapters.prepared import PreparedForward
from ..solver.offgrid.confidence import limits
from ..solver.offgrid.moving import fit_samples
from ..support.messages import warn

_N_PARAMETERS = 6  # a position and a moment


def fit_moving(
    evoked: mne.Evoked, forward: PreparedForward
) -> tuple[mne.Dipole, mne.Evoked]:
    """Check an average, and fit each of its samples: the dipole, and the residual."""
    rows = forward.rows_for(evoked.info)
    data = read_evoked(evoked, rows, forward.channels, forward.whitener)
    forward = forward.narrowed_to(evoked.data[rows], 1)
    if forward.rank <= _N_PARAMETERS:
        raise ValueError(
            f"The data have a rank of {forward.rank}, and a dipole has {_N_PARAMETERS} "
            "parameters, so many places would fit a sample exactly. Use more channels."
        )
    between, white = forward.between, (forward.whitener.matrix @ data).T
    power = np.square(white).sum(axis=1)
    if not (live := power > 0).all():
        warn(
            f"The data are zero at {(~live).sum()} sample(s). The dipole has no amplitude "
            "there, and its position of zero means nothing. Crop those samples away."
        )
    found = fit_samples(between.model(np.zeros(1, bool)), between.coarse, white[live])
    khi2 = np.square(white[live] - found.fields).sum(axis=1)
    turned, moment_cov = found.orientations, found.covariance[:, 3:, 3:]
    conf = limits(
        found.covariance[:, :3, :3],
        moment_cov / (np.square(found.amplitudes)[:, None, None] + 1e-100),
        np.sqrt(turned[:, None] @ moment_cov @ turned[..., None])[:, 0, 0],
        turned,
        found.positions - between.centre,
        found.amplitudes,
    )

    def at_all(values: np.ndarray) -> np.ndarray:
        spread = np.zeros((len(live), *values.shape[1:]), values.dtype)
        spread[live] = values
        return spread

    dipole = mne.Dipole(
        evoked.times.copy(),
        at_all(found.positions),
        at_all(found.amplitudes),
        at_all(turned),
        at_all(100 * (1 - khi2 / power[live])),
        evoked.comment,
        {name: at_all(values) for name, values in conf.items()},
        at_all(khi2),
        at_all(forward.rank - found.n_moments),
    )
    residual = evoked.copy().apply_proj(verbose=False)
    residual.data[rows] = data - forward.whitener.colorer @ at_all(found.fields).T
    return dipole, residual
