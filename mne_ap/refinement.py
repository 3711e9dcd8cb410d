"""``refine_dipoles``: off the grid, with confidence limits."""

import mne
from mne.utils import verbose

from .adapters.arguments import check_type
from .adapters.noise.covariance import noise_or_ad_hoc
from .pipeline.refine import refine
from .result.fit import DipoleFit
from .support.docstrings import fill_doc
from .support.kinds import Bem, Trans
from .support.numbers import check_number


@verbose
@fill_doc
def refine_dipoles(
    fit: DipoleFit,
    evoked: mne.Evoked,
    cov: mne.Covariance | None,
    bem: Bem,
    trans: Trans | None = None,
    *,
    min_dist: float = 5.0,
    verbose: bool | str | None = None,
) -> DipoleFit:
    """Move all the dipoles of a fit off the grid together, and say how sure they are.

    Minimizes the fit's own cost, with its prior if it had one. Orientations become free,
    even if the forward fixed them; ``known`` dipoles go from the grid to where they
    were given, and stay there. ``rank`` and ``reduce_rank`` are those of the fit,
    and ``label`` no longer applies. The pairs of a ``symmetric`` fit stay mirrored.

    Parameters
    ----------
    fit : DipoleFit
        The start.
    evoked : mne.Evoked
        The data, usually those that were fitted. The fit's channels are used.
    cov : mne.Covariance | None
        The noise covariance, or None for MNE's ad hoc levels, as in the fit.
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

    Examples
    --------
    {simulated}
    >>> fit = mne_ap.alternating_projection(sim.evoked, head.fwd, sim.cov, 2)
    >>> fit = mne_ap.refine_dipoles(fit, sim.evoked, sim.cov, head.bem, head.trans)
    >>> fit.pos_cov.shape
    (2, 3, 3)
    """
    check_type(fit, "fit", DipoleFit)
    check_type(evoked, "evoked", mne.Evoked)
    if fit.record.recording.component is not None:
        raise ValueError(
            "This is a fit of an ICA component, whose map is no recording and has no "
            "scale. For finer positions, pass refine=True to apply_ap_ica."
        )
    cov = noise_or_ad_hoc(cov, evoked.info)
    min_dist = check_number(min_dist, "min_dist", allow_zero=True) / 1000
    return DipoleFit(refine(fit.record, evoked, cov, bem, trans, min_dist))
