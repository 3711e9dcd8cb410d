"""The published algorithm: a greedy start, then sweeps of one source at a time."""

from collections.abc import Container

import numpy as np

from ..arrangement import Arrangement, empty_arrangement, put, reorient
from ..scan import EXACT_FIT, Scanner
from .records import Outcome, Settings


def alternating_projection(
    scanner: Scanner,
    n_sources: int,
    settings: Settings,
    start: Arrangement | None = None,
) -> Outcome:
    """Place the sources one by one, each given the earlier ones, then sweep."""
    sources = start or empty_arrangement(scanner)
    grown = len(sources) < n_sources
    path = [sources] if len(sources) else []
    while len(sources) < n_sources:
        path.append(sources := add(scanner, sources, settings.use_weak))
    outcome = sweep(scanner, sources, settings, last_is_placed=grown)
    outcome.path[:1] = path
    return outcome


def move(
    scanner: Scanner, sources: Arrangement, source: int, use_weak: bool, misfit: float
) -> Arrangement:
    """Put a source at its best place given the others, if that beats ``misfit``."""
    found = scanner.best(
        sources.others(source), use_weak, misfit, np.delete(sources.locations, source)
    )
    return sources if found is None else put(scanner, sources, source, *found, use_weak)


def add(
    scanner: Scanner,
    sources: Arrangement,
    use_weak: bool,
    scanned: Scanner | None = None,
) -> Arrangement:
    """Add the source that explains most, of ``scanned``'s data if that is given."""
    found = (scanned or scanner).best(
        sources.others(), use_weak, taken=sources.locations
    )
    if found is None:
        raise ValueError(
            f"The locations searched hold only {len(sources) + len(scanner.held)} "
            "independent field pattern(s). Lower n_sources, or search more locations "
            "(a larger label or source space)."
        )
    return put(scanner, sources, len(sources), *found, use_weak)


def sweep(
    scanner: Scanner,
    sources: Arrangement,
    settings: Settings,
    *,
    last_is_placed: bool = False,
    turn_together: bool = False,
    stop_at: Container[tuple[int, ...]] = (),
) -> Outcome:
    """Move each source in turn until none gains ``tol`` of the misfit.

    The path holds the start and the arrangement after each step. Orientations turned one
    at a time zig-zag, so they are solved together once no location changes, or after
    every move with ``turn_together``. An arrangement whose key is in ``stop_at`` ends the
    climb: the caller knows where it leads.
    """
    climb = Outcome([sources])
    n_sources, tol = len(sources), settings.tol
    n_settled = n_unmoved = int(last_is_placed)
    while n_settled < n_sources and sources.misfit > EXACT_FIT:
        if climb.n_sweeps == settings.max_iter:
            climb.converged = False
            break
        climb.n_sweeps += 1
        for source in range(n_sources):
            use_weak = bool(sources.use_weak[source])
            moved = move(scanner, sources, source, use_weak, sources.misfit * (1 - tol))
            n_settled, n_unmoved = n_settled + 1, n_unmoved + 1
            if moved.beats(sources):
                if moved.locations[source] != sources.locations[source]:
                    n_unmoved = 1
                sources, n_settled = moved, 1
                if n_sources > 1 and (turn_together or n_unmoved >= n_sources):
                    turned = reorient(scanner, sources)
                    if turned.beats(sources, tol):
                        sources, n_settled = turned, 0
            climb.path.append(sources)
            if n_settled >= n_sources or sources.key in stop_at:
                return climb
    return climb
