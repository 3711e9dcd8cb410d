"""The account of a search: its steps, and the other arrangements that it met."""

import numpy as np

from ..adapters.prepared import PreparedForward
from ..result.assemble import distinct
from ..result.parts import (
    Alternative,
    SourceCount,
    Sources,
    Trace,
)
from ..solver.inference.noise import gap_in_sigmas
from ..solver.scan import Scanner
from ..solver.search.records import Outcome
from .request import Request


def make_trace(
    forward: PreparedForward,
    request: Request,
    scanner: Scanner,
    outcome: Outcome,
    count: SourceCount | None,
    sources: Sources,
) -> Trace:
    """Record how the sources were found."""
    return Trace(
        request.baseline or request.settings.search,
        request.settings.reduce_rank,
        forward.whitener.rank,
        outcome.n_sweeps,
        outcome.converged,
        np.array([100 * (1 - step.misfit) for step in outcome.path]).round(8),
        _alternatives(forward, scanner, outcome, sources),
        count,
        forward.rank,
    )


def _alternatives(
    forward: PreparedForward, scanner: Scanner, outcome: Outcome, sources: Sources
) -> list[Alternative]:
    rivals = sorted(outcome.rivals, key=lambda rival: rival.misfit)
    known, grid = sources.positions[sources.known], forward.sites.positions
    places = (np.r_[known, grid[forward.searched[r.locations]]] for r in rivals)
    return [
        Alternative(
            positions,
            100 * (1 - max(rivals[i].misfit, outcome.end.misfit)),
            gap_in_sigmas(scanner, outcome.end, rivals[i]),
        )
        for i, positions in distinct(sources.positions, places).items()
    ]
