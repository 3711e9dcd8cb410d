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
    local_gains = [end.local_gains[i] for i in order]
    n_moments = sum(1 if end.held[i] else len(end.directions(i)[0]) for i in order)
    # A direction dropped for want of evidence is unknown, not known to be zero.
    doubted = sources.full_rank | (reduce_rank == "auto")
    mirroring = end.mirroring
    if mirroring is not None and sources.partners is not None:
        mirroring = replace(mirroring, partners=sources.partners)
    placed = sources.positions, sources.orientations
    dipoles = Dipoles(*placed, doubted, sources.known, local_gains, mirroring)
    fields, amplitudes = dipoles.topographies, sources.amplitudes
    # The columns of a covariance's factor have been summed up in one amplitude.
    if as_rms := amplitudes.shape[1] < white.shape[1]:
        amplitudes = np.linalg.pinv(fields.T) @ white
    position_cov, orientation_cov, deviation = joint_covariance(
        dipoles, white, amplitudes
    )
    position_cov[lost] += ANYWHERE**2 * np.eye(3)
    khi2 = np.square(white - fields.T @ amplitudes).sum(axis=0)
    if as_rms:
        deviation = np.sqrt(np.square(deviation).mean(axis=1, keepdims=True))
        khi2 = khi2.mean(keepdims=True)
    conf = limits(
        position_cov,
        orientation_cov,
        deviation,
        sources.orientations,
        sources.positions - centre,
        sources.amplitudes,
    )
    each = [{name: rows[i] for name, rows in conf.items()} for i in range(len(order))]
    return Confidence(position_cov, each, khi2, len(white) - n_moments)
