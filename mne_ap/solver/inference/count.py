"""How many sources the data hold."""

from dataclasses import dataclass

import numpy as np

from ..arrangement import Arrangement, empty_arrangement
from ..projection import remove, span
from ..residual import free_dims, gauss_newton, residual
from ..scan import EXACT_FIT, Scanner
from ..search.records import Outcome, Settings
from ..search.whole import search
from .noise import noise_gain

MOST_SOURCES = 10
#: With few channels, a source that is still missing inflates the noise level so much
#: that its synchronous partner fails. So one more is tried after a failure that took
#: this share of the residual.
_MASKED = 0.2
#: Twice the log-likelihood that a source must add, with a prior. The first needs more,
#: as it also sets the prior's size and the time courses.
_EVIDENCE, _FIRST_EVIDENCE = 6.0, 10.0
#: Few channels cannot tell several synchronous sources from smooth noise by the misfit.
#: But a first source is real if it has this many times the power of all the noise, as
#: measured where the lead field hardly reaches. On 19 electrodes, 1 % of noise gets 2.
_BEYOND_DOUBT = 3.0
_N_AROUND = 27


def grid_loss(scanner: Scanner, sources: Arrangement) -> float:
    """Give the power that the sources would gain if they could leave the grid.

    A further dipole could gain that too, by standing beside one of them. This is one
    Gauss-Newton step, with slopes from the most similar locations.
    """
    if not len(sources):
        return 0.0
    fields = sources.topographies
    slopes: list[np.ndarray] = []
    owners: list[int] = []
    for source, field in enumerate(fields):
        around = scanner.similar(field, sources.locations[source], _N_AROUND)
        use_weak = sources.use_weak[source]
        bases = scanner.vectors(around, use_weak)
        own = scanner.vectors(sources.locations[[source]], use_weak)[0]
        steps = remove(span(own), np.einsum("nk,nkm->nm", bases @ field, bases))
        slopes += [*own, *np.linalg.svd(steps, full_matrices=False)[2][:3]]
        owners += [source] * (len(slopes) - len(owners))
    return gauss_newton(fields, np.array(slopes), np.array(owners), scanner.data)[1]


def spurious_gain(scanner: Scanner, sources: Arrangement, settings: Settings) -> float:
    """Give what one more dipole could gain of the errors of head and grid."""
    of_grid = grid_loss(scanner, sources) if settings.grid_error else 0.0
    return settings.model_error * (1 - sources.misfit) + of_grid


@dataclass(frozen=True, eq=False)
class Step:
    """One number of sources that was tried."""

    sources: Arrangement
    #: The misfit that it removed over one source fewer, and what it had to remove.
    gain: float = np.nan
    needed: float = np.nan


def count_sources(
    scanner: Scanner,
    settings: Settings,
    start: Arrangement | None,
    n_samples: float = 1.0,
) -> tuple[Outcome, list[Step]]:
    """Add sources while each gains more than noise or model error would.

    ``n_samples`` counts the independent ones, of data that were weighted for a prior.
    """
    accepted = last = Outcome([empty_arrangement(scanner)])
    steps = [Step(last.end)]
    most = min(
        MOST_SOURCES, free_dims(scanner, last.end) - 1, scanner.grid.visible.sum()
    )
    size, pairs = scanner.kind.size, scanner.kind.pairs
    if pairs is not None:
        most = min(most, *(2 * len(set(side)) for side in pairs.locations.T))
    while len(last.end) + size <= most and last.end.misfit > EXACT_FIT:
        fewer, count = last.end, len(last.end) + size
        model_error = spurious_gain(scanner, fewer, settings)
        needed = _needed_gain(scanner, fewer, model_error, n_samples, size)
        first = start if start is not None and len(start) <= count else None
        last = search(scanner, count, settings, first)
        gain = fewer.misfit - last.end.misfit
        steps.append(Step(last.end, gain, needed))
        masked = gain >= max(model_error, _MASKED * fewer.misfit)
        if gain > needed:
            accepted = last
        elif count > len(accepted.end) + size or not masked:
            break
    return accepted, steps


def _needed_gain(
    scanner: Scanner,
    fewer: Arrangement,
    model_error: float,
    n_samples: float,
    size: int,
) -> float:
    """Give what ``size`` more sources could gain of noise and model error."""
    grid, n_dims = scanner.grid, free_dims(scanner, fewer)
    if scanner.ridges is None:
        left = residual(scanner, fewer)
        scan = left, n_dims, grid.n_locations, grid.n_directions
        if len(fewer):  # with a further pair the earlier ones move too, and catch more
            return max(size * noise_gain(*scan), model_error)
        quiet = np.square(left @ grid.leading_and_quiet_axes[1].T).mean(axis=1).sum()
        chance = min(noise_gain(*scan, size), _BEYOND_DOUBT * n_dims * float(quiet))
        return max(chance, model_error)
    # As in Student's law, a noise level from few dimensions earns a wider margin.
    evidence, n_quiet = _EVIDENCE if len(fewer) else _FIRST_EVIDENCE, n_dims / 2
    margin = n_quiet * float(np.expm1(evidence / n_quiet))
    return size * scanner.noise / n_samples * margin + model_error
