"""The whole search for a given number of sources."""

from ..arrangement import Arrangement, without
from ..scan import EXACT_FIT, Scanner
from .pair_search import find_maxima
from .published import add, alternating_projection
from .records import Outcome, Settings
from .weak_direction import keep_supported_directions

_NOISE_FREE = 10 * EXACT_FIT


def search(
    scanner: Scanner,
    n_dipoles: int,
    settings: Settings,
    start: Arrangement | None = None,
) -> Outcome:
    """Find the sources, beginning with those of ``start`` if there are any."""
    outcome = alternating_projection(scanner, n_dipoles, settings, start)
    if settings.reduce_rank == "auto" and scanner.grid.has_weak:
        outcome = keep_supported_directions(scanner, outcome, settings)
    elif settings.search == "pairs":
        for arrangement in find_maxima(
            scanner, outcome.end, settings.use_weak, settings
        ):
            outcome.keep_if_better(arrangement, settings.tol)
    if outcome.end.misfit < _NOISE_FREE:
        outcome.path[-1] = _set_spares_aside(scanner, outcome.end)
    return outcome


def _set_spares_aside(scanner: Scanner, arrangement: Arrangement) -> Arrangement:
    """Keep sources that an exact fit does not need from sharing a real one's field."""
    needed = arrangement
    for source in reversed(range(scanner.kind.count(len(arrangement)))):
        if len(needed) > scanner.kind.size:
            fewer = without(scanner, needed, source)
            needed = fewer if fewer.misfit < _NOISE_FREE else needed
    while len(needed) < len(arrangement):
        needed = add(scanner, needed, bool(arrangement.use_weak.any()))
    return needed
