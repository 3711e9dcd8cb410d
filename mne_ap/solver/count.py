"""How many sources the data hold."""

import numpy as np

from .layout import Layout, empty_layout
from .noise import free_dims, residual, scan_limit
from .scan import EXACT_FIT, Scanner
from .search import Outcome, Settings, search

MOST_SOURCES = 10
_CHANCE = 0.01  # that a scan of noise adds a source
_ORIENTATIONS = 10  # distinct orientations that each further direction offers
#: Share of a source's field, in amplitude, that a head model and a grid get wrong.
MODEL_ERROR = 0.1


def noise_gain(
    left: np.ndarray, n_dims: int, n_locations: int, n_directions: int
) -> float:
    """Give the power that a scan could catch of some rows if they were noise."""
    n_tests = n_locations * _ORIENTATIONS ** (n_directions - 1)
    spectrum = np.linalg.eigvalsh(left @ left.T).clip(0)
    return scan_limit(spectrum, n_dims, _CHANCE / n_tests)


def count_sources(
    scanner: Scanner, settings: Settings, start: Layout | None
) -> tuple[Outcome, np.ndarray]:
    """Add sources while each gains more than noise or model error would.

    Returns the fit, and one row for each number of sources tried, from zero on: the
    misfit, the gain over one source fewer, and the gain that was needed.
    """
    grid = scanner.grid
    outcome = Outcome([empty_layout(scanner)])
    curve = [(outcome.end.misfit, np.nan, np.nan)]
    most = min(MOST_SOURCES, free_dims(scanner, outcome.end) - 1, grid.audible.sum())
    while len(outcome.end) < most and outcome.end.misfit > EXACT_FIT:
        fewer, count = outcome.end, len(outcome.end) + 1
        left, n_dims = residual(scanner, fewer), free_dims(scanner, fewer)
        needed = noise_gain(left, n_dims, grid.n_locations, grid.n_directions)
        needed = max(needed, MODEL_ERROR**2 * (1 - fewer.misfit))
        first = start if start is not None and len(start) <= count else None
        more = search(scanner, count, settings, first)
        gain = fewer.misfit - more.end.misfit
        curve.append((more.end.misfit, gain, needed))
        if gain <= needed:
            break
        outcome = more
    return outcome, np.array(curve)
