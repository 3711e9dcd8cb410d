"""The published algorithm: a greedy start, then sweeps of one source at a time."""

from collections.abc import Container

import numpy as np

from ..layout import Layout, empty_layout, put, reorient
from ..scan import EXACT_FIT, Scanner
from .records import Outcome, Settings


def alternating_projection(
    scanner: Scanner, n_sources: int, settings: Settings, start: Layout | None = None
) -> Outcome:
    """Place the sources one by one, each given the earlier ones, then sweep."""
    layout = start or empty_layout(scanner)
    grown = len(layout) < n_sources
    path = [layout] if len(layout) else []
    while len(layout) < n_sources:
        path.append(layout := add(scanner, layout, settings.use_weak))
    outcome = sweep(scanner, layout, settings, last_is_placed=grown)
    outcome.path[:1] = path
    return outcome


def move(
    scanner: Scanner, layout: Layout, source: int, use_weak: bool, misfit: float
) -> Layout:
    """Put a source at its best place given the others, if that beats ``misfit``."""
    found = scanner.best(
        layout.others(source), use_weak, misfit, np.delete(layout.locations, source)
    )
    return layout if found is None else put(scanner, layout, source, *found, use_weak)


def add(
    scanner: Scanner, layout: Layout, use_weak: bool, scanned: Scanner | None = None
) -> Layout:
    """Add the source that explains most, of ``scanned``'s data if that is given."""
    found = (scanned or scanner).best(layout.others(), use_weak, taken=layout.locations)
    if found is None:
        raise ValueError(
            f"The locations searched hold only {len(layout) + len(scanner.held)} "
            "independent field pattern(s). Lower n_sources, or search more locations "
            "(a larger label or source space)."
        )
    return put(scanner, layout, len(layout), *found, use_weak)


def sweep(
    scanner: Scanner,
    layout: Layout,
    settings: Settings,
    *,
    last_is_placed: bool = False,
    turn_together: bool = False,
    stop_at: Container[tuple[int, ...]] = (),
) -> Outcome:
    """Move each source in turn until none gains ``tol`` of the misfit.

    The path holds the start and the layout after each step. Orientations turned one
    at a time zig-zag, so they are solved together once no location changes, or after
    every move with ``turn_together``. A layout whose key is in ``stop_at`` ends the
    climb: the caller knows where it leads.
    """
    climb = Outcome([layout])
    n_sources, tol = len(layout), settings.tol
    n_settled = n_unmoved = int(last_is_placed)
    while n_settled < n_sources and layout.misfit > EXACT_FIT:
        if climb.n_sweeps == settings.max_iter:
            climb.converged = False
            break
        climb.n_sweeps += 1
        for source in range(n_sources):
            use_weak = bool(layout.use_weak[source])
            moved = move(scanner, layout, source, use_weak, layout.misfit * (1 - tol))
            n_settled, n_unmoved = n_settled + 1, n_unmoved + 1
            if moved.beats(layout):
                if moved.locations[source] != layout.locations[source]:
                    n_unmoved = 1
                layout, n_settled = moved, 1
                if n_sources > 1 and (turn_together or n_unmoved >= n_sources):
                    turned = reorient(scanner, layout)
                    if turned.beats(layout, tol):
                        layout, n_settled = turned, 0
            climb.path.append(layout)
            if n_settled >= n_sources or layout.key in stop_at:
                return climb
    return climb
