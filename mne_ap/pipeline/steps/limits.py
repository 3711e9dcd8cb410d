"""The confidence limits of dipoles off the grid, and what has to be said of them."""

from dataclasses import replace

import numpy as np

from ...result.parts import Confidence, Sources
from ...solver.offgrid.confidence import ANYWHERE, joint_covariance, limits
from ...solver.offgrid.dipoles import Dipoles

LOST = (
    "explain no more than a scan of noise could, so their confidence limits span the "
    "head. Fit fewer sources."
)


def make_confidence(
    end: Dipoles,
    order: np.ndarray,
    lost: np.ndarray,
    sources: Sources,
    white: np.ndarray,
    centre: np.ndarray,
    reduce_rank: bool | str,
) -> Confidence:
    """Give the limits of sources, which are ``end`` in some order and with any signs."""
    n_moments = sum(
        1 if end.held[i] and not end.rotating else len(end.directions(i)) for i in order
    )
    # A direction that a fixed dipole lacks for want of evidence is unknown, not zero.
    doubted = sources.full_rank | (reduce_rank == "auto" and not end.rotating)
    mirroring = end.mirroring
    if mirroring is not None and sources.partners is not None:
        mirroring = replace(mirroring, partners=sources.partners)
    placed = sources.positions, sources.orientations, doubted, sources.known
    local_gains = [end.local_gains[i] for i in order]
    dipoles = Dipoles(*placed, local_gains, mirroring, end.rotating)
    fields, amplitudes = dipoles.topographies, sources.open_amplitudes
    # The columns of a covariance's factor have been summed up in one amplitude.
    if as_rms := amplitudes.shape[1] < white.shape[1]:
        amplitudes = np.linalg.pinv(fields.T) @ white
    position_cov, orientation_cov, amplitude_cov = joint_covariance(
        dipoles, white, amplitudes
    )
    position_cov[lost] += ANYWHERE**2 * np.eye(3)
    khi2 = np.square(white - fields.T @ amplitudes).sum(axis=0)
    if as_rms:
        amplitude_cov, khi2 = (
            amplitude_cov.mean(1, keepdims=True),
            khi2.mean(keepdims=True),
        )
    each = []
    for i, axes in enumerate(dipoles.axes):
        turned, size = sources.orientations[[i]], sources.amplitudes[i]
        variance, across = amplitude_cov[i, :, 0, 0], orientation_cov[[i]]
        if end.rotating:  # its moment's covariance serves as a tilt's at unit amplitude
            turned, size = sources.orientations_by_time(i), np.ones(1)
            across = axes.T @ amplitude_cov[i] @ axes
            variance = np.einsum("tx,txy,ty->t", turned, across, turned)
        outward = sources.positions[[i]] - centre
        deviation = np.sqrt(variance.clip(0))
        each.append(limits(position_cov[[i]], across, deviation, turned, outward, size))
    return Confidence(position_cov, each, khi2, len(white) - n_moments)
