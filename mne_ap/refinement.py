"""``refine_dipoles``: off the grid, with confidence limits."""

from dataclasses import replace
from typing import Any

import mne
import numpy as np
from mne.utils import verbose

from .adapters.arguments import check_below_rank, check_number, check_type
from .adapters.conductor import Conductor
from .adapters.data import read_evoked
from .adapters.whitening import make_whitener
from .docs import fill_doc
from .pipeline import announce, cancel_warnings
from .result.assemble import realign, solve_sources
from .result.fit import DipoleFit
from .result.parts import Confidence, Sources, recording_of
from .solver.chart import Dipoles
from .solver.confidence import ANYWHERE, joint_covariance, limits, unsupported
from .solver.refine import OUTSIDE, Refiner

_OTHER_MODEL = 0.01  # relative change of a whitened field that gives a wrong bem away


@verbose
@fill_doc
def refine_dipoles(
    fit: DipoleFit,
    evoked: mne.Evoked,
    cov: mne.Covariance,
    bem: Any,
    trans: Any = None,
    *,
    min_dist: float = 5.0,
    verbose: bool | str | None = None,
) -> DipoleFit:
    """Move all the dipoles of a fit off the grid together, and say how sure they are.

    Minimizes the same least-squares cost by Gauss-Newton. Orientations become free,
    even if the forward fixed them; ``known`` dipoles go from the grid to where they
    were given, and stay there. ``rank`` and ``reduce_rank`` are those of the fit,
    and ``label`` no longer applies.

    Parameters
    ----------
    fit : DipoleFit
        The start.
    evoked : mne.Evoked
        The data, usually those that were fitted. The fit's channels are used.
    cov : mne.Covariance
        The noise covariance.
    bem : mne.bem.ConductorModel | path-like
        The sphere or BEM solution that the forward was made with.
    trans : path-like | mne.transforms.Transform | None
        Head to MRI. Not needed for a sphere.
    min_dist : float
        The distance (mm) to keep from the inner skull. A dipole that starts closer
        gets no closer still. MNE measures to the nearest vertex instead of the surface,
        so on a coarse BEM its grids and ``fit_dipole`` do come closer.
    {verbose}

    Returns
    -------
    fit : DipoleFit
        A new fit with ``pos_cov``, whose dipoles have ``conf``, ``khi2`` and ``nfree``.
        The limits cover noise, but no error of the head model. Its ``to_stc`` puts
        each dipole at the nearest location of the source space.
    """
    check_type(fit, "fit", DipoleFit)
    check_type(evoked, "evoked", mne.Evoked)
    check_type(cov, "cov", mne.Covariance)
    min_dist = check_number(min_dist, "min_dist", allow_zero=True) / 1000
    old, trace, channels = fit._sources, fit._trace, fit._recording.channels
    rows = channels.check(evoked.info, "the fit", "Pass the data that were fitted.")
    channels.rows_among(cov["names"], cov["bads"], "covariance")
    conductor = Conductor(evoked.info, channels, bem, trans)
    whitener = make_whitener(evoked.info, channels, cov, trace.rank)
    data = read_evoked(evoked, rows, channels, whitener)
    whitener = whitener.narrowed_to(evoked.data[rows], len(fit))
    check_below_rank(len(fit) or 1, len(whitener))
    if not len(fit):
        return fit.copy()
    white = whitener.matrix @ data

    least_depth = np.minimum(min_dist, conductor.depth(old.positions))
    if (least_depth < 0).any():
        raise ValueError(OUTSIDE)
    refiner = Refiner(
        white,
        lambda at: conductor.gain(at) @ whitener.matrix.T,
        conductor.depth,
        least_depth,
        costly_calls=not conductor.is_sphere,
    )
    start = refiner.start(old.positions, old.orientations, old.full_rank, old.known)
    warnings = _other_model(start.topographies, old.fields @ whitener.matrix.T)
    if old.given is not None and old.known.any():
        inside = conductor.depth(old.given[:, 0]) > 0
        if not inside.all():
            warnings.append(
                "A known dipole was given outside the inner skull, so it stays on the "
                "grid. Check its position, bem and trans."
            )
        as_given = (old.known & inside)[:, None]
        start = refiner.start(
            np.where(as_given, old.given[:, 0], old.positions),
            np.where(as_given, old.given[:, 1], old.orientations),
            old.full_rank,
            old.known,
        )
    end, misfits, converged = start, [start.misfit(refiner.data)], True
    if not old.known.all():
        end, misfits, converged = refiner.run(start, trace.reduce_rank == "auto")

    distances = np.linalg.norm(end.positions[:, None] - fit._sites.positions, axis=2)
    sources, order = solve_sources(
        whitener,
        white,
        end.topographies,
        signed=end.held,
        positions=end.positions,
        orientations=end.orientations,
        locations=distances.argmin(axis=1),
        known=end.held,
        full_rank=end.full,
    )
    fitted = fit._recording.data
    same_data = (
        fitted is not None
        and fitted.shape == data.shape
        and np.allclose(whitener.matrix @ fitted, white, 0, 1e-5 * np.abs(white).max())
    )
    gofs = 100 * (1 - np.array(misfits))
    warnings += cancel_warnings(end.topographies[order], white)
    if not converged:
        warnings.append(
            f"The dipoles are still moving, at a gof of {sources.gof:.3f} %. Refine the "
            "result again, or start from a finer grid or fewer sources."
        )
    shallow = (conductor.mindist(sources.positions) < min_dist - 1e-6) & ~sources.known
    if shallow.any():
        warnings.append(
            f"Dipole(s) {np.flatnonzero(shallow).tolist()} began and ended within min_dist "
            "of the inner skull. Lower it, or make the forward with that mindist."
        )
    leaving = refiner.drawn_outside(end)[order] & ~shallow
    if leaving.any():
        warnings.append(
            f"Dipole(s) {np.flatnonzero(leaving).tolist()} ended against the inner skull, "
            "and would fit better outside it. That points to the eyes, a muscle, a bad "
            "channel or a wrong trans: clean the data, and check the coregistration."
        )
    lost = unsupported(end, refiner.data, len(fit._sites.positions))[order]
    if lost.any():
        warnings.append(
            f"Dipole(s) {np.flatnonzero(lost).tolist()} explain no more than a scan of "
            "noise could, so their confidence limits span the head. Fit fewer sources."
        )
    confidence = _confidence(
        end, order, lost, sources, white, conductor.centre, trace.reduce_rank
    )
    maps = fit._get_maps() if same_data else None
    refined = DipoleFit(
        sources,
        replace(
            trace,
            method=trace.method.removesuffix(", refined") + ", refined",
            n_dims=len(whitener),
            converged=converged and trace.converged,
            history=np.r_[trace.history, gofs[1:]] if same_data else gofs,
            alternatives=realign(sources.positions, trace.alternatives),
        ),
        recording_of(evoked, channels, data),
        fit._sites,
        None if maps is None else maps[order],
        confidence,
    )
    return announce(refined, warnings)


def _other_model(fields: np.ndarray, fitted: np.ndarray) -> list[str]:
    """Word a warning if the conductor's whitened fields are not those of the fit."""
    change = np.linalg.norm(fields - fitted, axis=1) / np.linalg.norm(fitted, axis=1)
    text = (
        f"With this bem, trans and cov the dipoles' fields are {100 * change.max():.0f} % "
        "off those of the forward, which moves them. Check that they are those of the fit."
    )
    return [text] if change.max() > _OTHER_MODEL else []


def _confidence(
    end: Dipoles,
    order: np.ndarray,
    lost: np.ndarray,
    sources: Sources,
    white: np.ndarray,
    centre: np.ndarray,
    reduce_rank: bool | str,
) -> Confidence:
    patches = [end.patches[i] for i in order]
    n_moments = sum(1 if end.held[i] else len(end.directions(i)[0]) for i in order)
    # A direction dropped for want of evidence is unknown, not known to be zero.
    doubted = sources.full_rank | (reduce_rank == "auto")
    dipoles = Dipoles(
        sources.positions, sources.orientations, doubted, sources.known, patches
    )
    covariances = joint_covariance(dipoles, white, sources.amplitudes)
    covariances[0][lost] += ANYWHERE**2 * np.eye(3)
    outward = sources.positions - centre
    each = zip(
        *covariances, sources.orientations, outward, sources.amplitudes, strict=True
    )
    return Confidence(
        covariances[0],
        [limits(*dipole) for dipole in each],
        np.square(white - dipoles.topographies.T @ sources.amplitudes).sum(axis=0),
        len(white) - n_moments,
    )
