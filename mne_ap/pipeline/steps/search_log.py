"""The account of a search: its steps, and the other arrangements that it met."""

from dataclasses import replace

import mne
import numpy as np

from ...adapters.prepared import PreparedForward
from ...result.parts import (
    Alternative,
    Hypothesis,
    Provenance,
    SearchLog,
    SourceCount,
    Sources,
)
from ...solver.arrangement import Arrangement
from ...solver.inference.evidence import Candidate
from ...solver.inference.noise import gap_in_sigmas
from ...solver.projection import span
from ...support.version import __version__
from ..request import Request
from .assemble import distinct
from .locate import Located
from .off_grid import suits_beam

_INTERPOLATED = "in the forward's own lead field, interpolated (refine=True)"
_BY_BEAM = "; the search moved all dipoles at once, from scans of a thinned grid"


def make_search_log(
    forward: PreparedForward,
    request: Request,
    located: Located,
    white: np.ndarray,
    sources: Sources,
) -> SearchLog:
    """Record how the sources were found."""
    outcome, count = located.outcome, None
    if (steps := located.steps) is not None:
        count = SourceCount(
            sources.known.sum() + np.array([len(step.sources) for step in steps]),
            np.array([_gof(located, step.sources, white) for step in steps]),
            100 * np.array([step.gain for step in steps]),
            100 * np.array([step.needed for step in steps]),
        )
    return SearchLog(
        request.rival or request.settings.search,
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
        symmetric=located.scanner.kind.pairs is not None,
        refined=request.refine,
        hypotheses=hypotheses_at(forward.space.positions[forward.searched], kinds)
        if (kinds := located.candidates)
        else None,
    )


def hypotheses_at(places: np.ndarray, kinds: list[Candidate]) -> list[Hypothesis]:
    """Give kinds of answer, the likeliest first, with the places of their locations."""
    return [
        Hypothesis(
            len(each.singles),
            len(each.pairs),
            places[each.locations],
            each.log_odds - kinds[0].log_odds,
        )
        for each in kinds
    ]


def _provenance(forward: PreparedForward, request: Request) -> Provenance:
    refinement = _INTERPOLATED + _BY_BEAM * suits_beam(forward, request)
    return Provenance(
        software=f"mne_ap {__version__}, MNE-Python {mne.__version__}",
        noise=forward.whitener.noise,
        n_searched=len(forward.searched),
        fixed=forward.axes.shape[1] == 1 or request.radii is not None,
        prior=request.prior,
        n_init=len(request.init.locations),
        max_iter=request.settings.max_iter,
        tol=request.settings.tol,
        refinement=refinement if request.refine else None,
        radii=request.radii,
        gain_levels=forward.gain_levels,
        model_error=forward.whitener.model_error,
        conductivity=forward.conductivity,
    )


def _gof(located: Located, arrangement: Arrangement, white: np.ndarray) -> float:
    """Give the percent explained, which a prior's misfit does not tell."""
    if located.prior is None:
        return 100 * (1 - arrangement.misfit)
    basis = span(np.r_[located.scanner.held, arrangement.topographies])
    return float(100 * np.square(basis @ white).sum() / np.square(white).sum())


def _alternatives(
    forward: PreparedForward, located: Located, white: np.ndarray, sources: Sources
) -> list[Alternative]:
    best = located.outcome.end
    alternatives = sorted(
        located.outcome.alternatives, key=lambda alternative: alternative.misfit
    )
    known, grid = sources.positions[sources.known], forward.space.positions
    centres = forward.searched if located.discs is None else located.discs.centres
    places = (
        np.r_[known, grid[centres[r.locations]] if r.positions is None else r.positions]
        for r in alternatives
    )
    return [
        Alternative(
            positions,
            _gof(
                located,
                replace(
                    alternatives[i], misfit=max(alternatives[i].misfit, best.misfit)
                ),
                white,
            ),
            gap_in_sigmas(located.scanner, best, alternatives[i]),
        )
        for i, positions in distinct(sources.positions, places).items()
    ]
