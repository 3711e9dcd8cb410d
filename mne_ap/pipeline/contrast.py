"""Each condition against the first: the shifts, and the amplitudes' differences."""

from typing import NamedTuple

import numpy as np
from mne.utils import logger

from ..adapters.prepared import PreparedForward
from ..result.parts import HEAD_WIDTH, Contrast, Sources
from ..solver.criterion import make_criterion
from ..solver.inference.differences import length_limits, noise_level, shown_in
from ..solver.inference.prior import NOISE_MARGIN
from ..solver.matching import match_positions
from ..solver.offgrid.confidence import CHI2_95_3D, joint_covariance, unsupported
from ..solver.offgrid.descent import Starts, descend
from ..solver.offgrid.interpolation import MM
from .steps.assemble import explain

#: The deviation of a position in data without noise, which interpolation leaves.
_RESOLUTION = 0.1 * MM
#: A dipole must explain more than noise could at so many places: those within its
#: reach, not the whole grid. In real MEG noise that catches 98 % of absent sources.
_N_NEARBY = 30
#: A dipole that the conditions' sum does not show has been placed by their difference. A
#: scan of noise finds differences of so many times the size of one at a given place.
_IF_CHOSEN = 2.5
#: The sum shows a dipole also if it holds this share of the dipole's power. A real
#: response leaves so much unexplained that a clear source can fail the test against that.
_IN_COMMON = 0.8


class _Alone(NamedTuple):
    """The dipoles as fitted to one condition, in the order of the shared ones."""

    #: NaN for a dipole that does not show in this condition.
    positions: np.ndarray
    covariances: np.ndarray
    #: Of each dipole's rows: ``(n, 1 or 3, 3)`` and ``(n, 1 or 3, n_times)``.
    axes: np.ndarray
    amplitudes: np.ndarray
    #: Of those at each sample, with what the uncertain positions add.
    amplitude_cov: np.ndarray

    def along(self, directions: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Give each dipole's amplitude toward a direction at a sample, and its variance."""
        dipoles, weights = np.arange(len(samples)), self.axes @ directions[..., None]
        weights /= np.linalg.norm(weights, axis=1, keepdims=True) + 1e-300
        variances = (
            weights.swapaxes(1, 2) @ self.amplitude_cov[dipoles, samples] @ weights
        )
        values = (weights[..., 0] * self.amplitudes[dipoles, :, samples]).sum(axis=1)
        return np.array([values, variances[:, 0, 0]])


def contrasts(
    forward: PreparedForward,
    shared: Sources,
    whites: list[np.ndarray],
    weights: np.ndarray,
    names: list[str],
    times: np.ndarray,
) -> list[Contrast]:
    """Compare whitened conditions; the first one's own contrast is all NaN."""
    fields = shared.row_fields @ forward.whitener.matrix.T
    filters, dipoles = explain(fields, whites[0])[0], np.arange(len(fields))
    amplitudes = np.array([filters @ white for white in whites])
    alone, found = _fit_each(forward, shared, whites), []
    # The model's error is the same in both, so only the noise blurs their difference.
    whitener, noise = forward.whitener, np.eye(forward.rank)
    if whitener.measured is not None:
        noise = whitener.matrix @ whitener.measured
    for_noise = np.linalg.pinv(noise)
    in_noise = fields @ for_noise.T
    common = for_noise @ np.tensordot(weights**2, np.array(whites), 1)
    is_shown = shared.known | shown_in(in_noise, common, _N_NEARBY)
    shares = weights**2 / np.square(weights).sum()
    of_mean = np.square(np.tensordot(shares, amplitudes, 1)).sum(axis=(1, 2))
    is_shown |= of_mean > _IN_COMMON * (shares @ np.square(amplitudes).sum(axis=(2, 3)))
    widening = np.where(is_shown, 1, _IF_CHOSEN)
    for index, white in enumerate(whites):
        # One sample for both: each one's own peak would favour the noisier.
        pair = [0, index]
        power = np.square(weights[pair, None, None, None] * amplitudes[pair])
        at = power.sum(axis=(0, 2)).argmax(axis=1)
        first_moments, moments = amplitudes[pair][:, dipoles, :, at].swapaxes(0, 1)
        toward = np.ones((len(fields), 1))  # the weights of the rows that are compared
        if shared.rotation is not None:  # their mean is independent of their difference
            toward = weights[0] ** 2 * first_moments + weights[index] ** 2 * moments
            toward /= np.linalg.norm(toward, axis=1, keepdims=True) + 1e-300
        differences = (toward * (moments - first_moments)).sum(axis=1)
        passed = np.linalg.norm(toward[:, None] @ filters @ noise, axis=(1, 2))
        errors = passed * noise_level(in_noise, for_noise @ (white - whites[0]))
        rows = [times[at], differences, errors]
        if alone is not None:
            first, other = alone[0], alone[index]
            shifts, limits = _shifts(first, other, shared.known)
            rows += [shifts, limits]
            # At a shared position, a source that went deeper would seem weaker.
            if (limits[:, 0] > 0).any():
                shown = ~np.isinf(limits[:, 1])
                directions = (toward[:, None] @ shared.row_axes)[:, 0]
                before, after = (x.along(directions, at) for x in (first, other))
                differences[shown] = (after - before)[0, shown]
                errors[shown] = np.sqrt((after + before)[1, shown])
        errors *= widening
        if index == 0:
            rows = [np.full_like(each, np.nan) for each in rows]
        found.append(Contrast(names, index, *rows))
    return found


def _shifts(
    first: _Alone, other: _Alone, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the shifts between two conditions, and the limits of their lengths."""
    shifts, limits = other.positions - first.positions, np.full((len(known), 2), np.nan)
    ellipsoids = CHI2_95_3D * (first.covariances + other.covariances)
    for i in np.flatnonzero(~known):
        shown = np.isfinite(shifts[i]).all()
        limits[i] = length_limits(shifts[i], ellipsoids[i]) if shown else (0, np.inf)
    limits[(limits[:, 0] == 0) & (limits[:, 1] > HEAD_WIDTH), 1] = np.inf  # no test
    shifts[known] = np.nan
    return shifts, limits


def _fit_each(
    forward: PreparedForward, shared: Sources, whites: list[np.ndarray]
) -> list[_Alone] | None:
    """Fit each condition alone; None on a forward that cannot be interpolated."""
    try:
        _ = forward.between
    except ValueError as refusal:
        logger.info(f"The table will have no shifts. {refusal}")
        return None
    return [_fit_alone(forward, shared, white) for white in whites]


def _fit_alone(forward: PreparedForward, shared: Sources, white: np.ndarray) -> _Alone:
    """Let the dipoles go from where they are.

    This is least squares, since a prior would pull a weak source more than a strong one.
    """
    between, held = forward.between, shared.known
    if held.all():  # nothing can move, so nothing here will be read but the positions
        return _Alone(shared.positions, *[np.zeros((len(held), 3, 3))] * 4)
    criterion = make_criterion(white)
    start = shared.positions, shared.orientations, shared.full_rank
    model = between.model(held, rotating=shared.rotation is not None)
    trials = descend(criterion, model, Starts(*(x[None] for x in start)))
    dipoles = between.dipoles(model, trials.starts)
    positions, amplitudes = dipoles.positions, explain(dipoles.fields, white)[1]
    covariances, _, amplitude_cov = joint_covariance(
        dipoles, white, amplitudes[dipoles.is_open]
    )
    lost = unsupported(dipoles, criterion.data, _N_NEARBY)
    # Rounding can leave a variance below zero where a position is next to unknown.
    lost |= np.linalg.eigvalsh(covariances)[:, 0] < -(_RESOLUTION**2)
    lost |= (np.einsum("qtaa->qta", amplitude_cov) < 0).any(axis=(1, 2))
    order, free = np.arange(len(held)), np.flatnonzero(~held)  # two may have swapped
    order[free] = free[match_positions(shared.positions[free], positions[free])[0]]
    return _Alone(
        np.where(lost[:, None], np.nan, positions)[order],
        NOISE_MARGIN * covariances[order] + _RESOLUTION**2 * np.eye(3),
        dipoles.axes[order],
        amplitudes[order],
        NOISE_MARGIN * amplitude_cov[order],
    )
