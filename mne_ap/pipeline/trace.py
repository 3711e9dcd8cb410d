"""The account of a search: its steps, and the other arrangements that it met."""

from dataclasses import replace

import mne
import numpy as np

from ..adapters.prepared import PreparedForward
from ..result.assemble import distinct
from ..result.parts import (
    Alternative,
    Provenance,
    SourceCount,
    Sources,
    Trace,
)
from ..solver.inference.noise import gap_in_sigmas
from ..solver.layout import Layout
from ..solver.projection import span
from ..support.version import __version__
from .locate import Located
from .request import Request


def make_trace(
    forward: PreparedForward,
    request: Request,
    located: Located,
    white: np.ndarray,
    sources: Sources,
) -> Trace:
    """Record how the sources were found."""
    outcome, count = located.outcome, None
    if (steps := located.steps) is not None:
        count = SourceCount(
            sources.known.sum() + np.array([len(step.layout) for step in steps]),
            np.array([_gof(located, step.layout, white) for step in steps]),
            100 * np.array([step.gain for step in steps]),
            100 * np.array([step.needed for step in steps]),
        )
    return Trace(
        request.baseline or request.settings.search,
        request.settings.reduce_rank,
        forward.whitener.rank,
        outcome.n_sweeps,
        outcome.converged,
        np.array([_gof(located, step, white) for step in outcome.path]).round(8),
        _alternatives(forward, located, white, sources),
        count,
        n_dims=forward.rank,
        provenance=_provenance(forward, request),
        prior=located.prior,
        symmetric=request.pairs is not None,
    )


def _provenance(forward: PreparedForward, request: Request) -> Provenance:
    return Provenance(
        software=f"mne_ap {__version__}, MNE-Python {mne.__version__}",
        noise=forward.whitener.noise,
        n_searched=len(forward.searched),
        fixed=forward.axes.shape[1] == 1 or request.radii is not None,
        prior=request.prior,
        n_init=len(request.init.locations),
        max_iter=request.settings.max_iter,
        tol=request.settings.tol,
        radii=request.radii,
        gain_levels=forward.gain_levels,
    )


def _gof(located: Located, layout: Layout, white: np.ndarray) -> float:
    """Give the percent explained, which a prior's misfit does not tell."""
    if located.prior is None:
        return 100 * (1 - layout.misfit)
    basis = span(np.r_[located.scanner.held, layout.topographies])
    return float(100 * np.square(basis @ white).sum() / np.square(white).sum())


def _alternatives(
    forward: PreparedForward, located: Located, white: np.ndarray, sources: Sources
) -> list[Alternative]:
    best = located.outcome.end
    rivals = sorted(located.outcome.rivals, key=lambda rival: rival.misfit)
    known, grid = sources.positions[sources.known], forward.sites.positions
    centres = forward.searched if located.centres is None else located.centres
    places = (np.r_[known, grid[centres[r.locations]]] for r in rivals)
    return [
        Alternative(
            positions,
            _gof(
                located,
                replace(rivals[i], misfit=max(rivals[i].misfit, best.misfit)),
                white,
            ),
            gap_in_sigmas(located.scanner, best, rivals[i]),
        )
        for i, positions in distinct(sources.positions, places).items()
    ]
