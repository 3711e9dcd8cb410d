"""How many sources the data hold."""

import numpy as np

from ..layout import Layout, empty_layout
from ..residual import free_dims, gauss_newton, residual
from ..scan import EXACT_FIT, Scanner, remove, span
from ..search.records import Outcome, Settings
from ..search.whole import search
from .noise import noise_gain

MOST_SOURCES = 10
#: Share of a source's field, in amplitude, that a head model and a grid get wrong.
MODEL_ERROR = 0.1
#: With few channels, a source that is still missing inflates the noise level so much
#: that its synchronous partner fails. So one more is tried after a failure that took
#: this share of the residual.
_MASKED = 0.2
_N_AROUND = 27


def grid_loss(scanner: Scanner, layout: Layout) -> float:
    """Give the power that the sources would gain if they could leave the grid.

    A further dipole could gain that too, by standing beside one of them. This is one
    Gauss-Newton step, with slopes from the most similar locations.
    """
    if not len(layout):
        return 0.0
    fields = layout.topographies
    slopes: list[np.ndarray] = []
    owners: list[int] = []
    for source, field in enumerate(fields):
        likeness = np.square(scanner.overlap(field)).sum(axis=0)
        around = np.argsort(-likeness)[:_N_AROUND]
        use_weak = layout.use_weak[source]
        bases = scanner.vectors(around, use_weak)
        own = scanner.vectors(layout.locations[[source]], use_weak)[0]
        steps = remove(span(own), np.einsum("nk,nkm->nm", bases @ field, bases))
        slopes += [*own, *np.linalg.svd(steps, full_matrices=False)[2][:3]]
        owners += [source] * (len(slopes) - len(owners))
    return gauss_newton(fields, np.array(slopes), np.array(owners), scanner.data)[1]


def count_sources(
    scanner: Scanner, settings: Settings, start: Layout | None
) -> tuple[Outcome, np.ndarray]:
    """Add sources while each gains more than noise or model error would.

    Returns the fit, and one row for each number of sources tried, from zero on: the
    misfit, the gain over one source fewer, and the gain that was needed.
    """
    grid = scanner.grid
    accepted = last = Outcome([empty_layout(scanner)])
    curve = [(last.end.misfit, np.nan, np.nan)]
    most = min(MOST_SOURCES, free_dims(scanner, last.end) - 1, grid.visible.sum())
    while len(last.end) < most and last.end.misfit > EXACT_FIT:
        fewer, count = last.end, len(last.end) + 1
        left, n_dims = residual(scanner, fewer), free_dims(scanner, fewer)
        model_error = MODEL_ERROR**2 * (1 - fewer.misfit) + grid_loss(scanner, fewer)
        noise = noise_gain(left, n_dims, grid.n_locations, grid.n_directions)
        first = start if start is not None and len(start) <= count else None
        last = search(scanner, count, settings, first)
        gain, needed = fewer.misfit - last.end.misfit, max(noise, model_error)
        curve.append((last.end.misfit, gain, needed))
        if gain > needed:
            accepted = last
        elif count > len(accepted.end) + 1 or gain < max(
            model_error, _MASKED * fewer.misfit
        ):
            break
    return accepted, np.array(curve)
