"""What noise could do to a fit, judged from the residual.

Whitening makes the noise equal across channels but says nothing of its level after
averaging, nor of its smoothness in time. So every test here takes the residual's
channels as independent draws of one time series. That holds for any ``nave`` and any
filter, and it counts activity that the model leaves out as noise.
"""

import numpy as np
from scipy import optimize, special

from ..arrangement import Arrangement
from ..grid import Grid
from ..projection import remove, span
from ..residual import free_dims, residual
from ..scan import EXACT_FIT, Scanner

_CHANCE = 0.01  # that a scan of noise adds a source
_NEVER = 1e-12  # a chance far below any that a scan of noise is granted
_ORIENTATIONS = 10  # distinct orientations that each further direction offers
#: The power in the lead field's leading axes over that in the rest. White noise gives
#: about 1, and real EEG 4 (on 19 electrodes) to 30.
_STRUCTURED = 5.0
#: What is left of that after a count; and the chance with which white noise may pass it.
_IF_COUNTED, _HARDLY = 1.5, 1e-3
_LEAST_NOISE = 1e-3  # share of the data; less could be rounding, and moves nothing


def noise_gain(
    left: np.ndarray, n_dims: int, n_locations: int, n_directions: int, size: int = 1
) -> float:
    """Give the power that a scan could catch of some rows if they were noise.

    With a ``size`` of 2 the scan is one of mirrored pairs. The partner has no place to
    choose, only an orientation, and catches its share of what the first one leaves.
    """
    n_turns = _ORIENTATIONS ** (n_directions - 1)
    spectrum = np.linalg.eigvalsh(left @ left.T).clip(0)
    caught = scan_limit(spectrum, n_dims, _CHANCE / (n_locations * n_turns))
    if size == 2:
        rest = 1 - caught / spectrum.sum()
        caught += rest * scan_limit(spectrum, n_dims - 1, _CHANCE / n_turns)
    return caught


def beyond_noise(
    fields: np.ndarray,
    is_own: np.ndarray,
    data: np.ndarray,
    n_locations: int,
    size: int = 1,
) -> bool:
    """Tell whether a source of ``size`` dipoles gains more than a scan of noise."""
    others = span(fields[~is_own])
    left, n_dims = remove(others, data), data.shape[1] - len(others)
    # Of a rotating dipole, the best direction counts.
    products = span(remove(others, fields[is_own])) @ left.T
    caught = np.square(np.linalg.svd(products, compute_uv=False)[:size]).sum()
    # Noise with a single time course is the easiest to catch, and quick to judge.
    most = 1 - special.betaincinv(max(n_dims - 2, 1) / 2, size / 2, _NEVER)
    return bool(
        caught >= most * np.square(left).sum()
        or caught >= noise_gain(left, n_dims, n_locations, 3, size)
    )


def is_structured(
    grid: Grid, fields: np.ndarray, white: np.ndarray, counted: bool = False
) -> bool:
    """Tell whether what some fields leave of data is brain activity, not white noise.

    The sources' own time courses are left out, since an error of the model has those.
    Sources that were ``counted`` have taken in the strongest of such activity.
    """
    basis = span(fields)
    left = remove(span(basis @ white), remove(basis, white.T).T)
    leading, quiet = (np.square(axes @ left) for axes in grid.leading_and_quiet_axes)
    if not leading.sum() > _LEAST_NOISE * np.square(white).sum():
        return False
    spectrum = np.square(np.linalg.svd(left / np.abs(left).max(), compute_uv=False))
    n_times = spectrum.sum() ** 2 / np.square(spectrum).sum()
    n_free = (n_times * max(len(rows), 1) for rows in (leading[len(basis) :], quiet))
    limit = np.clip(
        special.fdtri(*n_free, 1 - _HARDLY),
        _IF_COUNTED if counted else _STRUCTURED,
        _STRUCTURED,
    )
    return bool(leading.mean() > limit * quiet.mean())


def gap_in_sigmas(
    scanner: Scanner, best: Arrangement, alternative: Arrangement
) -> float:
    """Give the alternative's extra misfit in standard deviations of what noise adds to it.

    Noise ``N`` changes the gap between two models that differ by ``D`` by
    ``2 <D, N>``; this is Vuong's test for models that are not nested.
    """
    gap = alternative.misfit - best.misfit
    if gap < EXACT_FIT:
        return 0.0
    left = residual(scanner, best)
    difference = residual(scanner, alternative) - left
    variance = np.sum((difference @ difference.T) * (left @ left.T))
    return float(gap / (2 * np.sqrt(variance / free_dims(scanner, best)) + 1e-300))


def scan_limit(spectrum: np.ndarray, n_dims: int, chance: float) -> float:
    """Give the power that a random direction exceeds with a given small probability.

    ``spectrum`` holds the eigenvalues of the data's ``n_dims``-dimensional product.
    The direction catches more than ``t`` where ``sum((spectrum - t) z^2) > 0`` for
    normal ``z``; that tail comes from the saddlepoint formula of Lugannani and Rice.
    """
    top = float(spectrum.max())
    shares = np.zeros(n_dims)
    shares[: len(spectrum)] = np.sort(spectrum)[::-1][:n_dims] / top

    def excess(limit: float) -> float:
        w = shares - limit
        tilt = optimize.brentq(
            lambda s: (w / (1 - 2 * s * w)).sum(), 0, (1 - 1e-12) / (2 * w[0])
        )
        root = np.sqrt(np.log1p(-2 * tilt * w).sum())
        curved = tilt * np.sqrt(2 * np.square(w / (1 - 2 * tilt * w)).sum())
        z = root + np.log(curved / root) / root
        return float(special.log_ndtr(-z) - np.log(chance))

    room = 1 - shares.mean()
    low, high = 1 - room * (1 - 1e-4), 1 - room * 1e-9
    if room < 1e-6 or excess(high) > 0:
        return top
    return top * float(optimize.brentq(excess, low, high, xtol=1e-6))
