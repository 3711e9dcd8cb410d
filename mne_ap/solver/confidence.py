"""How well noise lets the joint fit determine each dipole."""

import numpy as np

from .chart import Chart, Dipoles
from .scan import remove, span

_Z_95 = 1.959964
#: The squared Mahalanobis radius that holds 95 % of a normal law in 3D.
CHI2_95_3D = 7.814728


def joint_covariance(
    dipoles: Dipoles, white: np.ndarray, amplitudes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Propagate the residual's noise to all positions and orientations at once.

    This is the sandwich ``H^-1 V H^-1``. The noise may be correlated in time: ``V``
    takes its covariance along the sources' time courses from the residual.

    Returns covariances of each position and each unit orientation, ``(n, 3, 3)`` and
    zero for a held dipole, and the deviation of each amplitude at one sample.
    """
    chart, fields = Chart(dipoles), dipoles.topographies
    count, n_dims = fields.shape
    origin = np.zeros(len(chart.owner))
    slopes = remove(span(fields), chart.slopes(origin))
    courses = amplitudes[chart.moving][chart.owner]
    left = white - fields.T @ amplitudes
    along = left @ courses.T
    # Each time course has lost the dimensions that the shifts and tilts took.
    n_free = max(n_dims - count - len(origin) / min(len(chart.moving), len(left.T)), 1)
    overlap = slopes @ slopes.T
    curvature = overlap * (courses @ courses.T)
    size = np.sqrt(curvature.diagonal()) + 1e-150
    # No pseudo-inverse: a direction that the data do not fix must come out vast.
    power, axes = np.linalg.eigh(curvature / np.outer(size, size))
    inverse = (axes / power.clip(1e-12)) @ axes.T
    spread = overlap * (along.T @ along) / n_free / np.outer(size, size)
    covariance = (
        inverse @ (spread + 1e-12 * spread.trace() * np.eye(len(size))) @ inverse
    )
    covariance /= np.outer(size, size)

    moved = [chart.at(step) for step in 1e-4 * np.eye(len(origin))]
    here = chart.at(origin)
    blocks = []
    for name in ("positions", "orientations"):
        change = (
            np.array([getattr(d, name) - getattr(here, name) for d in moved]) / 1e-4
        )
        blocks.append(np.einsum("pqi,pr,rqj->qij", change, covariance, change))
    variance = np.square(left).mean(axis=1).sum() / n_free
    deviation = np.sqrt(variance * np.square(np.linalg.pinv(fields)).sum(axis=0))
    return blocks[0], blocks[1], deviation


def limits(
    position_cov: np.ndarray,
    orientation_cov: np.ndarray,
    deviation: float,
    orientation: np.ndarray,
    outward: np.ndarray,
    amplitude: np.ndarray,
) -> dict[str, np.ndarray]:
    """Give one dipole's 95 % limits at each sample, named as in ``mne.Dipole.conf``."""
    # The last row serves even if the dipole points straight outward.
    across = np.linalg.svd(np.array([orientation, outward]))[2][2]
    axes = dict(depth=np.cross(orientation, across), long=orientation, trans=across)
    volume = np.sqrt(CHI2_95_3D**3 * max(np.linalg.det(position_cov), 0))
    conf = {"vol": 4 * np.pi / 3 * volume}
    for name, axis in axes.items():
        conf[name] = _Z_95 * np.sqrt(max(axis @ position_cov @ axis, 0))
    conf["qlong"] = _Z_95 * deviation
    tilt = np.sqrt(max(across @ orientation_cov @ across, 0))
    conf["qtrans"] = _Z_95 * tilt * np.abs(amplitude)
    return {name: value * np.ones(len(amplitude)) for name, value in conf.items()}
