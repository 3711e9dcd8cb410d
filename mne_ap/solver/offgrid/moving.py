"""One dipole for every sample on its own, a block of samples at a time."""

from typing import NamedTuple

import numpy as np

from ..criterion import Criterion
from ..grid import WEAK_DIRECTION
from .beam import Coarse
from .descent import Model, Starts, descend
from .interpolation import MM

_BLOCK = 128  # samples; their fields and slopes then stay in the cache
_PRECISION = 0.05 * MM  # that of mne.fit_dipole
_MOST_STEPS = 30
_TOL = 1e-6  # of the misfit: a fiftieth of the position's standard error, or less
#: A second start is tried this far from the first, if it catches this share of as much:
#: the coarse grid can hide that it is the better one.
_APART, _CLOSE_SECOND = 30 * MM, 0.95


class MovingDipole(NamedTuple):
    """A dipole's course, one row a sample."""

    positions: np.ndarray
    orientations: np.ndarray
    #: Never negative.
    amplitudes: np.ndarray
    #: Its whitened field.
    fields: np.ndarray
    #: The components of the moment that were fitted: 2 or 3.
    n_moments: np.ndarray
    #: Of position (m) and moment, ``(6, 6)``, if the whitened noise has a variance of one.
    covariance: np.ndarray


def fit_samples(model: Model, coarse: Coarse, samples: np.ndarray) -> MovingDipole:
    """Fit whitened ``(n_samples, dims)`` rows, none of which is zero."""
    parts = np.array_split(samples, -(-len(samples) // _BLOCK))
    fitted = [_fit_block(model, coarse, part) for part in parts]
    return MovingDipole(*map(np.concatenate, zip(*fitted, strict=True)))


def _fit_block(model: Model, coarse: Coarse, samples: np.ndarray) -> MovingDipole:
    unit = samples / np.linalg.norm(samples, axis=1, keepdims=True)
    owners, starts = _scan(coarse, unit)
    trials = descend(
        Criterion(unit[owners, None]), model, starts, _MOST_STEPS, _PRECISION, _TOL
    )
    order = np.argsort(trials.cost, kind="stable")
    best = trials.take(order[np.unique(owners[order], return_index=True)[1]])
    return _describe(model, best.positions[:, 0], samples)


def _scan(coarse: Coarse, unit: np.ndarray) -> tuple[np.ndarray, Starts]:
    """Give one or two starts for each sample, after the sample that each belongs to."""
    products = coarse.grid.project(unit) * coarse.grid.strong
    scores, rows = np.einsum("skn,skn->sn", products, products), np.arange(len(unit))
    first = scores.argmax(axis=1)
    others = np.where(coarse.within(first, _APART), 0, scores)
    close = others.max(axis=1) > _CLOSE_SECOND * scores[rows, first]
    owners, places = (
        np.r_[rows, rows[close]],
        np.r_[first, others[close].argmax(axis=1)],
    )
    moments = np.einsum(
        "sk,kas->sa", products[owners, :, places], coarse.grid.moments[:, :, places]
    )
    moments /= np.linalg.norm(moments, axis=1, keepdims=True) + 1e-300
    closed = np.zeros((len(owners), 1), bool)
    return owners, Starts(coarse.positions[places, None], moments[:, None], closed)


def _describe(model: Model, positions: np.ndarray, samples: np.ndarray) -> MovingDipole:
    """Solve the moments exactly, and linearize the fit."""
    fields = model.fields(positions[:, None])[:, 0].astype(float)
    power, axes = np.linalg.eigh(fields[:, 0] @ fields[:, 0].swapaxes(1, 2))
    used = np.ones(power.shape, bool)
    used[:, 0] = power[:, 0] > WEAK_DIRECTION**2 * power[:, 2]
    gain = axes.swapaxes(1, 2) @ fields[:, 0]
    weights = (gain @ samples[..., None])[..., 0] / np.where(used, power, np.inf)
    moments = (axes @ weights[..., None])[..., 0]
    amplitudes = np.linalg.norm(moments, axis=1)

    # A weak direction is unknown, not known to be zero; a silent one does not count.
    gain[:, 0] *= model.n_visible == 3
    shifts = (moments[:, None, None] @ fields[:, 1:])[:, :, 0] / MM
    jacobian = np.concatenate([shifts, gain], axis=1)
    sizes = np.linalg.norm(jacobian, axis=2, keepdims=True)
    jacobian /= (sizes := np.where(sizes > 0, sizes, np.inf))
    back = np.zeros((len(samples), 6, 6))
    back[:, :3, :3], back[:, 3:, 3:] = np.eye(3), axes
    back /= sizes.swapaxes(1, 2)
    inverse = np.linalg.inv(jacobian @ jacobian.swapaxes(1, 2) + 1e-12 * np.eye(6))
    return MovingDipole(
        positions,
        moments / (amplitudes[:, None] + 1e-300),
        amplitudes,
        (moments[:, None] @ fields[:, 0])[:, 0],
        used.sum(axis=1),
        back @ inverse @ back.swapaxes(1, 2),
    )
