"""How well noise lets the joint fit determine each dipole."""

import numpy as np
from scipy import special

from ..inference.noise import noise_gain
from ..projection import remove, span
from .dipoles import Dipoles, LocalCoordinates
from .interpolation import MM

_Z_95 = 1.959964
#: The squared Mahalanobis radius that holds 95 % of a normal law in 3D.
CHI2_95_3D = 7.814728
#: The deviation (m), along each axis, of a position that could be anywhere in the head.
ANYWHERE = 0.05
_LEAST_SIGNAL = 0.1  # share of the curvature that is never put down to noise
_NEVER = 1e-12  # a chance far below any that a scan of noise is granted


def unsupported(dipoles: Dipoles, data: np.ndarray, n_locations: int) -> np.ndarray:
    """Tell for each dipole whether a scan of noise could gain as much of data rows."""
    fields = dipoles.topographies
    misfit, lost = dipoles.misfit(data), np.zeros(len(fields), bool)
    for i in np.flatnonzero(~dipoles.held).tolist():
        group = list({i, dipoles.partner(i)} - {-1})  # a pair has one place to find
        others = span(np.delete(fields, group, axis=0))
        left = remove(others, data)
        n_dims = data.shape[1] - len(others)
        power = np.square(left).sum()
        # Noise with a single time course is the easiest to catch, and quick to judge.
        most = 1 - special.betaincinv(max(n_dims - 2, 1) / 2, len(group) / 2, _NEVER)
        if power - misfit < most * power:
            lost[i] = power - misfit < noise_gain(
                left, n_dims, n_locations, 3, len(group)
            )
    return lost


def _bending(
    coordinates: LocalCoordinates,
    fields: np.ndarray,
    products: np.ndarray,
    covariance: np.ndarray,
) -> np.ndarray:
    """Give the second moment of what the model's quadratic terms add to the gradient.

    They come from the curving of each field, and from amplitudes that make up for a
    shift. ``products`` are those of the time courses of each two coordinates.
    """
    slopes = coordinates.start_slopes
    across = remove(span(fields), slopes)
    leaks = (slopes @ np.linalg.pinv(fields)).T[coordinates.moving][coordinates.owner]
    terms = -np.einsum("pa,ab,pb->pab", across @ across.T, leaks, products)
    terms += coordinates.bends(across) * products[:, :, None] / 2
    terms = (terms + terms.transpose(0, 2, 1)) / 2
    # Beyond the head, or a tilt of 45 degrees, the expansion means nothing.
    most = np.where(coordinates.is_shift, ANYWHERE / MM, 1.0)
    shrink = most / np.maximum(most, np.sqrt(covariance.diagonal().clip(0)))
    terms = terms @ (covariance * np.outer(shrink, shrink))
    mean = np.einsum("paa->p", terms)
    return np.outer(mean, mean) + 2 * np.tensordot(terms, terms, ([1, 2], [2, 1]))


def inverse_curvature(curvature: np.ndarray, from_noise: np.ndarray) -> np.ndarray:
    """Invert the curvature, less the part that noise in the time courses adds to it."""
    size = np.sqrt(curvature.diagonal()) + 1e-150
    # No pseudo-inverse: a direction that the data do not fix must come out vast.
    power, axes = np.linalg.eigh(curvature / np.outer(size, size))
    root = axes / np.sqrt(power.clip(1e-12)) / size[:, None]
    shares, axes = np.linalg.eigh(root.T @ from_noise @ root)
    root = root @ axes / np.sqrt((1 - shares).clip(_LEAST_SIGNAL, 1))
    return root @ root.T


def joint_covariance(
    dipoles: Dipoles, white: np.ndarray, amplitudes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Propagate the residual's noise to all positions and orientations at once.

    This is the sandwich ``H^-1 V H^-1``, taken to second order. The noise may be
    correlated in time: ``V`` takes its covariance along the sources' time courses from
    the residual.

    Returns covariances of each position and each unit orientation, ``(n, 3, 3)`` and
    zero for a held dipole, and the deviation of each amplitude, ``(n, n_samples)``.
    """
    fields = dipoles.topographies
    count, n_dims = fields.shape
    filters = np.linalg.pinv(fields).T
    left = white - fields.T @ amplitudes
    passed = np.square(filters).sum(axis=1, keepdims=True) / len(left.T)
    if dipoles.held.all():
        variance = passed * np.square(left).sum() / (n_dims - count)
        return np.zeros((count, 3, 3)), np.zeros((count, 3, 3)), np.sqrt(variance)
    coordinates = LocalCoordinates(dipoles)
    links = coordinates.from_free
    slopes = remove(span(fields), coordinates.start_slopes)
    courses = amplitudes[coordinates.moving][coordinates.owner]
    own_filters = filters[coordinates.moving][coordinates.owner]
    along = left @ courses.T
    # Each time course has lost the dimensions that the shifts and tilts took.
    n_free = max(
        n_dims - count - links.shape[1] / min(len(coordinates.moving), len(left.T)), 1
    )
    noise = np.square(left).sum() / n_free
    overlap, products = slopes @ slopes.T, courses @ courses.T
    curvature = overlap * products
    from_noise = overlap * (own_filters @ own_filters.T) * noise
    inverse = inverse_curvature(*(links.T @ m @ links for m in (curvature, from_noise)))
    inverse = links @ inverse @ links.T
    spread = overlap * (along.T @ along) / n_free
    sizes = curvature.diagonal() + 1e-300
    spread += 1e-12 * (spread.diagonal() / sizes).sum() * np.diag(sizes)
    # The noise level is itself an estimate, so F takes the place of chi-squared.
    spread *= 3 * special.fdtri(3, n_free, 0.95) / CHI2_95_3D
    spread += _bending(coordinates, fields, products, inverse @ spread @ inverse)
    covariance = inverse @ spread @ inverse

    # An amplitude has its own sample's noise, and makes up for every shift and tilt.
    leaks = (filters @ coordinates.start_slopes.T)[:, :, None] * courses
    variance = (covariance @ leaks * leaks).sum(axis=1)
    variance += noise * passed
    return *coordinates.propagate(covariance), np.sqrt(variance.clip(0))


def limits(
    position_cov: np.ndarray,
    orientation_cov: np.ndarray,
    deviation: np.ndarray,
    orientation: np.ndarray,
    outward: np.ndarray,
    amplitude: np.ndarray,
) -> dict[str, np.ndarray]:
    """Give each dipole's 95 % limits at each sample, named as in ``mne.Dipole.conf``.

    Every argument, and every limit, has one row a dipole.
    """

    def along(axis: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        return (
            _Z_95
            * np.sqrt((axis[:, None] @ covariance @ axis[..., None]).clip(0))[:, 0]
        )

    # The last row serves even if the dipole points straight outward.
    across = np.linalg.svd(np.stack([orientation, outward], axis=1))[2][:, 2]
    axes = dict(depth=np.cross(orientation, across), long=orientation, trans=across)
    volume = np.sqrt(CHI2_95_3D**3 * np.linalg.det(position_cov).clip(0))
    conf = {"vol": 4 * np.pi / 3 * volume[:, None]}
    conf |= {name: along(axis, position_cov) for name, axis in axes.items()}
    conf["qlong"] = _Z_95 * deviation
    conf["qtrans"] = along(across, orientation_cov) * np.abs(amplitude)
    return {name: value * np.ones(amplitude.shape) for name, value in conf.items()}
