"""Each condition against the first: the shifts, and the amplitudes' differences."""

from typing import NamedTuple

import numpy as np
from mne.utils import logger

from ..adapters.prepared import PreparedForward
from ..result.parts import Contrast, Sources
from ..solver.inference.conditions import amplitude_errors, length_limits, shown_in
from ..solver.inference.prior import NOISE_MARGIN
from ..solver.matching import match_positions
from ..solver.offgrid.confidence import CHI2_95_3D, joint_covariance, unsupported
from ..solver.offgrid.criterion import make_criterion
from ..solver.offgrid.descent import Starts, descend
from ..solver.offgrid.dipoles import Dipoles
from ..solver.offgrid.interpolation import MM

#: The deviation of a position in data without noise, which interpolation leaves.
_RESOLUTION = 0.1 * MM
#: A dipole must explain more than noise could at so many places: those within its
#: reach, not the whole grid. In real MEG noise that catches 98 % of absent sources.
_N_NEARBY = 30
#: A dipole that the conditions' sum does not show has been placed by their difference. A
#: scan of noise finds differences of so many times the size of one at a given place.
_IF_CHOSEN = 2.5


class _Alone(NamedTuple):
    """The dipoles as fitted to one condition, in the order of the shared ones."""

    #: NaN for a dipole that does not show in this condition.
    positions: np.ndarray
    covariances: np.ndarray
    amplitudes: np.ndarray
    #: Of the amplitudes, with what the uncertain positions add.
    variances: np.ndarray


def contrasts(
    forward: PreparedForward,
    shared: Sources,
    whites: list[np.ndarray],
    weights: np.ndarray,
    names: list[str],
    times: np.ndarray,
) -> list[Contrast]:
    """Compare whitened conditions; the first one's own contrast is all NaN."""
    fields = shared.fields @ forward.whitener.matrix.T
    amplitudes = np.linalg.pinv(fields.T) @ np.array(whites)
    alone, found = _fit_each(forward, shared, whites), []
    common = np.tensordot(weights**2, np.array(whites), 1)
    widening = np.where(
        shared.known | shown_in(fields, common, _N_NEARBY), 1, _IF_CHOSEN
    )
    for index, white in enumerate(whites):
        # One sample for both: each one's own peak would favour the noisier.
        pair = [0, index]
        power = np.square(weights[pair, None, None] * amplitudes[pair]).sum(axis=0)
        at = np.arange(len(fields)), power.argmax(axis=1)
        differences = (amplitudes[index] - amplitudes[0])[at]
        errors = amplitude_errors(fields, white - whites[0])
        rows = [times[at[1]], differences, errors]
        if alone is not None:
            first, other = alone[0], alone[index]
            shifts, limits = _shifts(first, other, shared.known)
            rows += [shifts, limits]
            # At a shared position, a source that went deeper would seem weaker.
            if (limits[:, 0] > 0).any():
                shown = ~np.isinf(limits[:, 1])
                differences[shown] = (other.amplitudes - first.amplitudes)[at][shown]
                errors[shown] = np.sqrt(other.variances + first.variances)[at][shown]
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
        unused = np.zeros((len(held), white.shape[1]))
        return _Alone(shared.positions, np.zeros((len(held), 3, 3)), unused, unused)
    criterion = make_criterion(white)
    start = shared.positions, shared.orientations, shared.full_rank
    trials = descend(criterion, between.model(held), Starts(*(x[None] for x in start)))
    positions, orientations, use_weak = (rows[0] for rows in trials.starts)
    gains = between.fields.near(positions)
    dipoles = Dipoles(positions, orientations, use_weak, held, gains)
    amplitudes = np.linalg.pinv(dipoles.topographies.T) @ white
    covariances, _, deviations = joint_covariance(dipoles, white, amplitudes)
    lost = unsupported(dipoles, criterion.data, _N_NEARBY)
    order, free = np.arange(len(held)), np.flatnonzero(~held)  # two may have swapped
    order[free] = free[match_positions(shared.positions[free], positions[free])[0]]
    along = (orientations[order] * shared.orientations).sum(axis=1, keepdims=True)
    return _Alone(
        np.where(lost[:, None], np.nan, positions)[order],
        NOISE_MARGIN * covariances[order] + _RESOLUTION**2 * np.eye(3),
        np.where(along < 0, -1, 1) * amplitudes[order],
        NOISE_MARGIN * deviations[order] ** 2,
    )
