"""Keep a dipole's weak direction only where the data support it.

It has to gain more than noise would: :func:`noise_threshold`. If it inflates the amplitude,
as a rotating dipole's always can, it has to gain more than model error would too:
:func:`residual_threshold`. The same two serve on the grid and off it.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from ..arrangement import Arrangement, make_arrangement, reorient
from ..projection import Projection
from ..residual import course_variance, free_dims, own_course
from ..scan import EXACT_FIT, Scanner
from .pair_search import find_maxima
from .published import move, sweep
from .records import Outcome, Settings

_CHANCE = 1e-3  # that noise alone earns a source its weak direction
_MARGIN = 3.0  # over a further dipole; head-model error reached 2.3 on real averages


def keep_supported_directions(
    scanner: Scanner, swept: Outcome, settings: Settings
) -> Outcome:
    """Go on from a sweep that had all weak directions open.

    The unsupported ones go. Pair moves then run with all closed, and with all open if
    some source has earned its own; what they find has to earn its directions too.
    """
    outcome = drop_unsupported(scanner, swept.path, settings)
    outcome.n_sweeps = swept.n_sweeps
    outcome.converged &= swept.converged
    if settings.search == "single":
        return outcome
    opened = swept.end
    reviewed = {opened.key}
    if not outcome.end.use_weak.any():
        closed = outcome.end
        for sources in find_maxima(scanner, closed, False, settings):
            outcome.keep_if_better(sources, settings.tol)
        if outcome.end is not closed:  # a better place may support a direction
            opened = replace(outcome.end, use_weak=np.ones(len(closed), bool))
            opened = sweep(scanner, opened, settings, turn_together=True).end
            _review(scanner, outcome, opened, reviewed, settings)
    # Sweeps alone leave rotating sources too far off to earn any direction.
    several = scanner.kind.rotating and scanner.kind.count(len(opened)) > 1
    if outcome.end.use_weak.any() or several:
        for sources in find_maxima(scanner, opened, True, settings):
            _review(scanner, outcome, sources, reviewed, settings)
    return outcome


def _review(
    scanner: Scanner,
    outcome: Outcome,
    sources: Arrangement,
    reviewed: set[tuple[int, ...]],
    settings: Settings,
) -> None:
    """Let an arrangement compete once it has lost its unsupported directions."""
    if sources.use_weak.all() and sources.beats(outcome.end, settings.tol):
        if sources.key in reviewed:
            return
        reviewed.add(sources.key)
        sources = drop_unsupported(scanner, [sources], settings).end
    outcome.keep_if_better(sources, settings.tol)


def support_threshold(n_dims: int) -> float:
    """Give the gain, in noise variances, that one more parameter must bring."""
    return float(special.fdtri(1, max(n_dims, 1), 1 - _CHANCE))


def noise_threshold(data: np.ndarray, rows: np.ndarray, row: int, n_dims: int) -> float:
    """Give the gain that one more parameter of a row needs, by the noise in its course."""
    return support_threshold(n_dims) * course_variance(data, rows, row, n_dims)


def inflates(moment: np.ndarray) -> bool:
    """Tell whether the last of three components more than doubles an amplitude."""
    return bool(np.linalg.norm(moment) > 2 * np.linalg.norm(moment[:2]))


def residual_threshold(scanner: Scanner, sources: Projection, row: int | None) -> float:
    """Give the gain that an inflating direction needs, by what the residual holds.

    With many trials that is model error and other activity, which a weak direction
    catches far more readily than it does noise. The measure of it is what one more
    dipole would explain: see :func:`further_gain`.
    """
    return _MARGIN * further_gain(scanner, sources, row)


def further_gain(scanner: Scanner, sources: Projection, row: int | None) -> float:
    """Give what one more dipole would explain, with a row's time course or with any."""
    mixing = np.eye(len(scanner.data))
    if row is not None:
        mixing = own_course(scanner.data, sources.fields, row)[None]
    along = scanner.mixed(mixing)
    others = replace(sources, ridges=None)
    found = along.best(others, False)
    if found is None:
        return 0.0
    gains, _ = along.confirm(others, np.array([found[0]]), False)
    return float(gains[0])


def drop_unsupported(
    scanner: Scanner, path: list[Arrangement], settings: Settings
) -> Outcome:
    """Take unsupported weak directions from a path's end, and settle again.

    The earlier arrangements are restated under the same restriction, so that the path
    that comes back still never gets worse.
    """
    sources = path[-1]
    if sources.misfit < EXACT_FIT:
        return Outcome(path)
    if scanner.kind.rotating:
        needed = residual_threshold(scanner, sources.others(), None)
        for dipole in range(len(sources)):
            sources = _closed(scanner, sources, dipole, needed)
    else:
        for dipole in range(len(sources)):
            sources = _closed_unless_supported(scanner, sources, dipole)
    if sources.use_weak.all():
        return Outcome(path)
    restated = [
        make_arrangement(
            scanner, old.locations, old.weights, sources.use_weak[: len(old)]
        )
        for old in path[:-1]
    ]
    best: list[Arrangement] = []
    for step in [*restated, reorient(scanner, sources)]:
        keep = best and len(best[-1]) == len(step) and not step.beats(best[-1])
        best.append(best[-1] if keep else step)
    climb = sweep(scanner, best[-1], settings, turn_together=True)
    climb.path[:1] = best
    return climb


def _closed_unless_supported(
    scanner: Scanner, sources: Arrangement, dipole: int
) -> Arrangement:
    """Put a fixed dipole's weak direction to both tests."""
    n_dims = free_dims(scanner, sources)
    needed = noise_threshold(scanner.data, sources.topographies, dipole, n_dims)
    sources = _closed(scanner, sources, dipole, needed)
    location = sources.locations[dipole]
    sizes = np.linalg.norm(scanner.grid.moments[..., location], axis=1)
    if scanner.ridges is not None:  # judge the moment of the data alone
        sizes *= 1 + scanner.ridges[:, location]
    if sources.use_weak[dipole] and inflates(sources.weights[dipole] * sizes):
        needed = residual_threshold(scanner, sources.others(), dipole)
        return _closed(scanner, sources, dipole, needed)
    return sources


def _closed(
    scanner: Scanner, sources: Arrangement, dipole: int, needed: float
) -> Arrangement:
    """Close a dipole's weak direction, unless that loses ``needed`` or more.

    Its source may move as well: the place may have been chosen for that direction.
    """
    source = int(scanner.kind.sources(len(sources))[dipole])
    own = np.array(scanner.kind.dipoles(source))
    use_weak = sources.use_weak[own] & (own != dipole)
    return move(scanner, sources, source, use_weak, sources.misfit + needed)
