"""The whole search for a given number of sources."""

from dataclasses import dataclass, field, replace

import numpy as np

from .escape import PairSearch
from .layout import Layout, empty_layout, make_layout, reorient
from .scan import EXACT_FIT, Scanner
from .sweep import Climb, add, sweep
from .weak import drop_unsupported

_NOISE_FREE = 10 * EXACT_FIT


@dataclass(frozen=True)
class Settings:
    """How to search; the names are those of ``mne_ap.alternating_projection``."""

    search: str = "pairs"
    reduce_rank: bool | str = "auto"
    max_iter: int = 100
    tol: float = 1e-6


@dataclass
class Outcome(Climb):
    """A finished search, with the other local maxima that it met."""

    rivals: list[Layout] = field(default_factory=list)


def search(
    scanner: Scanner, n_sources: int, settings: Settings, start: Layout | None = None
) -> Outcome:
    """Find the sources, beginning with those of ``start`` if there are any."""
    outcome = _search(scanner, n_sources, settings, start)
    if outcome.end.misfit < _NOISE_FREE:
        outcome.path[-1] = _set_spares_aside(scanner, outcome.end)
    return outcome


def _set_spares_aside(scanner: Scanner, layout: Layout) -> Layout:
    """Keep sources that an exact fit does not need from sharing a real one's field."""
    needed = layout
    for source in reversed(range(len(layout))):
        if len(needed) > 1:
            rest = (
                np.delete(rows, source, axis=0)
                for rows in (needed.locations, needed.weights, needed.full)
            )
            fewer = reorient(scanner, make_layout(scanner, *rest))
            needed = fewer if fewer.misfit < _NOISE_FREE else needed
    while len(needed) < len(layout):
        needed = add(scanner, needed, bool(layout.full.any()))
    return needed


def _search(
    scanner: Scanner, n_sources: int, settings: Settings, start: Layout | None
) -> Outcome:
    full = settings.reduce_rank is not True
    automatic = settings.reduce_rank == "auto" and scanner.grid.has_weak
    limits = settings.max_iter, settings.tol

    layout = start or empty_layout(scanner)
    grown = len(layout) < n_sources
    path = [layout] if len(layout) else []
    while len(layout) < n_sources:
        path.append(layout := add(scanner, layout, full))
    climb = sweep(scanner, path[-1], *limits, last_is_placed=grown)
    unrestricted = climb.end
    outcome = Outcome(path[:-1] + climb.path, climb.n_sweeps, climb.converged)
    if automatic:
        climb = drop_unsupported(scanner, outcome.path, *limits)
        outcome.path = climb.path
        outcome.converged &= climb.converged
    if settings.search == "single":
        return outcome

    # A maximum that has lost its unsupported directions once need not do so again.
    reviewed = {unrestricted.key}

    def offer(layout: Layout) -> None:
        if automatic and layout.full.all() and layout.beats(outcome.end, settings.tol):
            if layout.key in reviewed:
                return
            reviewed.add(layout.key)
            layout = drop_unsupported(scanner, [layout], *limits).end
        if layout.beats(outcome.end, settings.tol):
            outcome.rivals.append(outcome.end)
            outcome.path.append(layout)
        else:
            outcome.rivals.append(layout)

    def escape(layout: Layout, full: bool) -> None:
        pairs = PairSearch(scanner, full, *limits)
        pairs.run(layout)
        for layout in sorted(pairs.maxima.values(), key=lambda found: found.misfit):
            offer(layout)

    if not outcome.end.full.any():
        restricted = outcome.end
        escape(restricted, full=False)
        if automatic and outcome.end is not restricted:
            # A better place may support a direction that the first one did not.
            opened = replace(outcome.end, full=np.ones(n_sources, bool))
            unrestricted = sweep(scanner, opened, *limits, turn_together=True).end
            offer(unrestricted)
    if outcome.end.full.any():
        escape(unrestricted, full=True)
    return outcome
