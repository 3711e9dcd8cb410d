"""One refinement, from a fit's record to the next."""

from copy import deepcopy
from dataclasses import replace
from typing import Any

import mne
import numpy as np

from ..adapters.arguments import check_below_rank
from ..adapters.data import read_evoked
from ..adapters.noise.whitening import make_whitener
from ..adapters.space.conductor import Conductor
from ..result.parts import FitRecord, Provenance, SearchLog, Sources
from ..result.recording import recording_of
from ..solver.criterion import make_criterion
from ..solver.inference.prior import NoiseHints, WeightedData, fit_with_prior
from ..solver.offgrid.confidence import unsupported
from ..solver.offgrid.dipoles import Dipoles
from ..solver.offgrid.refiner import OUTSIDE, Refiner
from ..support.messages import OF_ESTIMATE, about, collecting, keep, warn
from .extent import refuse_patches
from .steps import warnings as tell
from .steps.assemble import realign, solve_sources
from .steps.limits import LOST, make_confidence
from .symmetric import mirrored_start

_OTHER_MODEL = 0.01  # relative change of a whitened field that gives a wrong bem away

_KNOWN_OUTSIDE = (
    "were given outside the inner skull, so they stay on the grid. Check their positions, "
    "bem and trans."
)
_SHALLOW = (
    "began and ended within min_dist of the inner skull. Lower it, or make the forward "
    "with that mindist."
)
_LEAVING = (
    "ended against the inner skull, and would fit better outside it. That points to the "
    "eyes, a muscle, a bad channel or a wrong trans: clean the data, and check the "
    "coregistration."
)


def refine(
    fit: FitRecord,
    evoked: mne.Evoked,
    cov: mne.Covariance,
    bem: Any,
    trans: Any,
    min_dist: float,
) -> FitRecord:
    """Move the dipoles off the grid; ``min_dist`` is in m."""
    refuse_patches(fit, "refine_dipoles")
    old, log, channels = fit.sources, fit.log, fit.recording.channels
    rows = channels.check(evoked.info, "the fit", "Pass the data that were fitted.")
    channels.rows_among(cov["names"], cov["bads"], "covariance")
    conductor = Conductor(evoked.info, channels, bem, trans)
    keep(about("setup", cov.get(OF_ESTIMATE, ())))
    with collecting("checks"):
        whitener = make_whitener(evoked.info, channels, cov, log.rank)
        data = read_evoked(evoked, rows, channels, whitener)
        whitener = whitener.narrowed_to(evoked.data[rows], fit.n_dipoles)
    check_below_rank(fit.n_dipoles or 1, len(whitener))
    if not fit.n_dipoles:
        return deepcopy(fit.with_maps())
    white = whitener.matrix @ data

    refiner = _make_refiner(white, whitener.matrix, conductor, old.positions, min_dist)
    start, warnings = _start(refiner, conductor, old, whitener.matrix)
    if old.partners is not None:
        start = mirrored_start(refiner, conductor, start, fit, min_dist)
    plain = refiner.criterion
    path, converged = _descend(
        refiner, start, white, log, whitener.hints(evoked.info["sfreq"], evoked.nave)
    )
    end = path[-1]
    distances = np.linalg.norm(end.positions[:, None] - fit.space.positions, axis=2)
    sources, order = solve_sources(
        whitener,
        white,
        end.axes,
        end.fields,
        signed=end.held,
        partners=old.partners,
        midplane=fit.space.midplane,
        kept=old.kept,
        positions=end.positions,
        locations=distances.argmin(axis=1),
        known=end.held,
        full_rank=end.use_weak,
    )
    if old.gain_ratio is not None:
        sources = replace(sources, gain_ratio=old.gain_ratio[order])

    shallow = (conductor.mindist(sources.positions) < min_dist - 1e-6) & ~sources.known
    lost = unsupported(end, plain.data, len(fit.space.positions))[order]
    warnings += tell.cancel_warnings(sources, whitener.matrix, white)
    warnings += tell.midline_warnings(sources)
    warnings += tell.region_warnings(
        whitener, channels, lambda: refiner.whole_head, end.topographies, white
    )
    if not converged:
        warnings.append(
            f"The dipoles are still moving, at a gof of {sources.gof:.3f} %. Refine the "
            "result again, or start from a finer grid or fewer sources."
        )
    warnings += tell.dipole_warning(shallow, _SHALLOW)
    warnings += tell.dipole_warning(
        refiner.drawn_outside(end)[order] & ~shallow & ~lost, _LEAVING
    )
    warnings += tell.dipole_warning(lost, LOST)

    same_data = fit.recording.holds(data, whitener.matrix)
    gofs = np.array([100 * (1 - plain(step.fields, step.held)) for step in path])
    maps = fit.scan_maps() if same_data else None
    refined = FitRecord(
        sources,
        replace(
            log,
            refined=True,
            n_dims=len(whitener),
            provenance=_with_refinement(log, conductor, min_dist, whitener.noise),
            converged=converged and log.converged,
            history=np.r_[log.history, gofs[1:]] if same_data else gofs,
            alternatives=realign(sources.positions, log.alternatives),
        ),
        recording_of(evoked, channels, data),
        fit.space,
        None if maps is None else maps[order],
        make_confidence(
            end, order, lost, sources, white, conductor.centre, log.reduce_rank
        ),
        cautions=fit.without_cautions("checks", "dipoles", "posterior").cautions,
    )
    return tell.announce(refined, about("dipoles", warnings))


def _make_refiner(
    white: np.ndarray,
    whiten: np.ndarray,
    conductor: Conductor,
    positions: np.ndarray,
    min_dist: float,
) -> Refiner:
    least_depth = np.minimum(min_dist, conductor.depth(positions))
    if (least_depth < 0).any():
        raise ValueError(OUTSIDE)
    return Refiner(
        make_criterion(white),
        lambda at: conductor.gain(at) @ whiten.T,
        conductor.depth,
        least_depth,
        costly_calls=not conductor.is_sphere,
    )


def _start(
    refiner: Refiner, conductor: Conductor, old: Sources, whiten: np.ndarray
) -> tuple[Dipoles, list[str]]:
    """Set the dipoles into the conductor, known ones as given; word what is amiss."""
    rotating = old.rotation is not None
    start = refiner.start(
        old.positions, old.orientations, old.full_rank, old.known, rotating
    )
    fitted = old.fields @ whiten.T
    change = np.linalg.norm(
        replace(start, rotating=False).topographies - fitted, axis=1
    )
    if (worst := (change / np.linalg.norm(fitted, axis=1)).max()) > _OTHER_MODEL:
        # This stays with the fit: a further refinement could no longer notice it.
        warn(
            f"With this bem, trans and cov the dipoles' fields are {100 * worst:.0f} % off "
            "those of the forward, which moves them. Check that they are those of the fit."
        )
    if old.given is None or not old.known.any():
        return start, []
    inside = conductor.depth(old.given[:, 0]) > 0
    as_given = (old.known & inside)[:, None]
    start = refiner.start(
        np.where(as_given, old.given[:, 0], old.positions),
        np.where(as_given, old.given[:, 1], old.orientations),
        old.full_rank,
        old.known,
        rotating,
    )
    return start, tell.dipole_warning(old.known & ~inside, _KNOWN_OUTSIDE)


def _descend(
    refiner: Refiner,
    start: Dipoles,
    white: np.ndarray,
    log: SearchLog,
    hints: NoiseHints,
) -> tuple[list[Dipoles], bool]:
    """Refine by the fit's own criterion: the steps taken, and convergence."""
    automatic, path = log.reduce_rank == "auto", [start]
    if log.prior is None:
        return refiner.run(start, automatic)

    def run(weighted: WeightedData) -> tuple[bool, np.ndarray]:
        refiner.criterion = make_criterion(weighted.columns, weighted.prior)
        path[-1:], converged = refiner.run(path[-1], automatic)
        return converged, path[-1].topographies

    held = start.topographies[start.held[start.owners]]
    return path, fit_with_prior(
        run, refiner.whole_head, white, held, log.prior, hints=hints
    )[0]


def _with_refinement(
    log: SearchLog, conductor: Conductor, min_dist: float, noise: str | None
) -> Provenance | None:
    if log.provenance is None:
        return None
    model = "sphere" if conductor.is_sphere else "BEM"
    text = f"in a {model}, with min_dist={1000 * min_dist:g} mm"
    if noise != log.provenance.noise:
        text += f" and another noise covariance: {noise}"
    return replace(log.provenance, refinement=text)
