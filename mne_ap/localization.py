"""From a recording alone to dipoles: ``estimate_noise`` and ``localize``."""

from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
from mne.utils import verbose

from .adapters.arguments import check_n_sources, check_prior, check_type
from .adapters.data import check_is_average, cropped, good_epochs
from .adapters.noise.estimate import estimate
from .adapters.noise.samples import has_repeats, n_before_response, noise_samples
from .adapters.sensors.baseline import has_baseline, warn_of_offsets
from .adapters.sensors.channels import good_names
from .adapters.space.source_space import read_space
from .ap_operator import add_model_error, make_ap
from .fitting import apply_ap
from .heads.grey_matter import grey_matter
from .heads.record import TemplateHead
from .heads.template import BEST, make_template_head
from .pipeline.head_error import check_head_error
from .pipeline.model_error import check_model_error
from .pipeline.radius import warn_if_unplaced
from .pipeline.request import check_rotating
from .pipeline.symmetric import check_symmetric
from .posterior import sample_posterior
from .result.fit import DipoleFit
from .result.keeping import keeps_warnings
from .support.argument_types import AnyDipoles, FileName, Instance, Labels, Seed
from .support.docstrings import fill_doc


@keeps_warnings
@verbose
@fill_doc
def estimate_noise(
    inst: Instance,
    fwd: mne.Forward,
    *,
    tmin: float | None = None,
    tmax: float | str | None = "auto",
    verbose: bool | str | None = None,
) -> mne.Covariance:
    r"""Estimate the noise covariance from the recording itself, however short it is.

    The samples' covariance :math:`S` is shrunk toward a model of the brain's background,
    :math:`C = a G G' + \mathrm{diag}(d)` for the gain :math:`G`. The result is
    :math:`(1 - s) S + s C`, with :math:`s` from cross-validation over trials. A lone
    baseline has few independent samples, so there :math:`s` is near one; the log gives it.
    Projectors, bad, dead, interpolated and bridged channels, a Maxwell filter, PCA and ICA
    are followed.

    Parameters
    ----------
    inst : mne.Epochs | mne.Evoked | mne.io.Raw
        The recording, filtered and cleaned as the data to be fitted, and **not cropped**.
        Epochs are best: the noise is each trial less the average of its event. Of an
        average it is the baseline, and of raw data all outside bad annotations. Without
        such samples the result is the model alone, with a warning.
    fwd : mne.Forward
        A forward of the whole brain.
    tmin : float | None
        The start of the samples to use (s); None is the first.
    tmax : float | None | "auto"
        Their end; None is the last. ``"auto"`` is that too, but for an average (or a
        single trial) the last before time zero, or of a baseline on record that ends
        earlier. Never include an average's response.
    {verbose}

    Returns
    -------
    cov : mne.Covariance
        The noise of a single trial. It also holds the noise's correlation in time,
        which the prior uses, and which a FIF file does not keep.

    Examples
    --------
    {simulated}
    >>> import numpy as np
    >>> noise = np.random.default_rng(0).normal(size=(500, 306)) * np.sqrt(sim.cov.data)
    >>> cov = mne_ap.estimate_noise(mne.io.RawArray(noise.T, head.info), head.fwd)
    >>> fit = mne_ap.alternating_projection(sim.evoked, head.fwd, cov, 2, prior="auto")
    >>> print(mne_ap.simulation.localization_error(fit, sim.dipoles).round(3))
    [0. 0.]
    """
    check_type(inst, "inst", mne.BaseEpochs, mne.Evoked, mne.io.BaseRaw)
    return estimate(noise_samples(inst, tmin, tmax), inst.info, fwd)


@keeps_warnings
@verbose
@fill_doc
def localize(
    inst: mne.BaseEpochs | mne.Evoked,
    tmin: float | None,
    tmax: float | None,
    n_sources: int | str = "auto",
    *,
    fwd: mne.Forward | None = None,
    cov: mne.Covariance | None = None,
    prior: float | str | None = "auto",
    refine: bool | str = "auto",
    symmetric: bool | str = "auto",
    rotating: bool = False,
    search: str = "pairs",
    reduce_rank: bool | str = "auto",
    label: Labels = "grey",
    known: AnyDipoles = None,
    model_error: float | str | None = "auto",
    head_error: float | str | None = "auto",
    subjects_dir: FileName | None = None,
    random_state: Seed = 0,
    verbose: bool | str | None = None,
) -> DipoleFit:
    """Find the sources of a response, with nothing but the recording.

    The defaults are our best advice, and **may improve between releases**. Each step is
    a public function; :ref:`by-hand` has them, for an analysis that must not change.

    Parameters
    ----------
    inst : mne.Epochs | mne.Evoked
        The recording, cleaned but not cropped. Epochs are better, since they show the
        noise; all of them are averaged. If no baseline was subtracted, that before time
        zero (or before an earlier ``tmin``) is.
    tmin, tmax : float | None
        The window to fit (s); None is the edge of the data.
    {n_sources}
    fwd : mne.Forward | None
        The forward. None fits a template to the sensors: see :func:`make_template_head`.
    cov : mne.Covariance | None
        The noise covariance. None takes it from ``inst``, by :func:`estimate_noise`.
    {prior}
    refine : bool | "auto"
        Whether the dipoles leave the grid, as in :func:`alternating_projection`. ``"auto"``
        does that on a volume grid. Either way, EEG gives the mean of each posterior.
    symmetric : bool | "auto"
        Whether the sources are mirrored pairs. With ``"auto"`` each is a pair or single, as
        the evidence says (:ref:`symmetric`); with ``prior=None`` all are single.
    {rotating}
    {search}
    {reduce_rank}
    label : "grey" | None | mne.Label | str | array | list
        Where to search. ``"grey"`` is the cortex of a volume grid whose anatomy is known
        (:func:`find_grey_matter`), and None the whole source space, deep nuclei and
        cerebellum included. Others are as in :func:`make_ap`.
    known : mne.Dipole | mne.DipoleFixed | list | None
        Hold these, as in :func:`alternating_projection`.
    model_error : None | "auto" | float
        The error of the model that counts as noise: see :func:`add_model_error`.
    head_error : None | "auto" | float
        The error of the head model that the radius includes: see :func:`sample_posterior`.
    subjects_dir : path-like | None
        The folder of the forward's subject, for its cortex, regions and figures.
        Without ``fwd``, one with the full fsaverage.
    random_state : None | int | numpy.random.Generator
        The seed of the posterior.
    {verbose}

    Returns
    -------
    fit : DipoleFit
        The dipoles with their ``radius``. Printed, it shows regions and MNI positions, and
        its tables and figures need no argument. Its report says each choice that was made.

    References
    ----------
    {adler}

    Examples
    --------
    {simulated}
    >>> fit = mne_ap.localize(sim.evoked, None, None, fwd=head.fwd, cov=sim.cov)
    >>> len(fit), bool(fit.radius.max() < 0.03)
    (2, True)
    """
    check_type(inst, "inst", mne.BaseEpochs, mne.Evoked)
    # Before a template is built, which takes a while.
    check_prior(prior), check_head_error(head_error)
    if model_error is not None:
        check_model_error(model_error, "model_error")
    if check_symmetric(symmetric) is None and prior is None:  # it has no evidence
        symmetric = False
    check_rotating(rotating, check_n_sources(n_sources))
    inst, evoked, choices = _averaged(inst, tmin, tmax)
    window = cropped(evoked, tmin, tmax)
    if fwd is None:
        head = make_template_head(inst.info, subjects_dir=subjects_dir, **BEST)
        choices["Head model"] = describe_template(head)
        fwd, subjects_dir = head.fwd, None  # the fit finds a template by its name
    if cov is None:
        cov = estimate_noise(inst, fwd, tmax=_end_of_noise(inst, window))
    if wants_grey := isinstance(label, str) and label == "grey":
        label = _grey_if_known(fwd, subjects_dir)
    operator = make_ap(window.info, fwd, cov, label=label)
    if model_error is not None:
        operator = add_model_error(operator, window, size=model_error)
    if refine == "auto":
        refine = operator.record.interpolates
    fit = apply_ap(
        window,
        operator,
        n_sources,
        prior=prior,
        refine=refine,
        symmetric=symmetric,
        rotating=rotating,
        search=search,
        reduce_rank=reduce_rank,
        known=known,
    )
    is_eeg = (operator.record.channels.types == "eeg").all()
    fit = sample_posterior(
        fit,
        window,
        operator,
        position="mean" if is_eeg and prior is not None else "peak",
        head_error=head_error,
        random_state=random_state,
    )
    warn_if_unplaced(fit.radius)
    log = fit.record.log
    folder = subjects_dir and str(Path(subjects_dir).expanduser().absolute())
    made = replace(
        log.provenance,
        by_localize=True,
        choices=choices,
        subjects_dir=folder,
        in_cortex=wants_grey and label is not None,
    )
    return DipoleFit(replace(fit.record, log=replace(log, provenance=made)))


def _grey_if_known(
    fwd: mne.Forward, subjects_dir: FileName | None
) -> np.ndarray | None:
    """Give the grey matter of a grid, unless the user has chosen its structures."""
    check_type(fwd, "fwd", mne.Forward)
    space = read_space(fwd)[0]
    if space.kind != "volume" or any(part.get("seg_name") for part in fwd["src"]):
        return None
    mask = grey_matter(space, subjects_dir)
    return mask if mask is not None and mask.any() else None


def _averaged(
    inst: mne.BaseEpochs | mne.Evoked, tmin: float | None, tmax: float | None
) -> tuple[mne.BaseEpochs | mne.Evoked, mne.Evoked, dict[str, str]]:
    """Give the recording and its average, with a baseline; and what was done, in words."""
    choices = {
        "Function": "mne_ap.localize",
        "Head model": "the forward that was given",
    }
    if isinstance(inst, mne.Evoked):
        check_is_average(evoked := inst)
    else:
        evoked = (inst := good_epochs(inst)).average()
    end = min(0.0, cropped(evoked, tmin, tmax).tmin)
    if inst.baseline is None and has_baseline(inst.times < end, inst.info["sfreq"]):
        with mne.use_log_level("warning"):
            inst = inst.copy() if inst is evoked else inst.copy().load_data()
            inst.apply_baseline((None, end))
            evoked = inst if isinstance(inst, mne.Evoked) else inst.average()
    warn_of_offsets(evoked, good_names(evoked.info))
    choices["Baseline"] = "none subtracted here or on record"
    if evoked.baseline is not None:
        choices["Baseline"] = "{:.1f} to {:.1f} ms".format(
            *np.multiply(1000, evoked.baseline)
        )
    return inst, evoked, choices


def _end_of_noise(inst: mne.BaseEpochs | mne.Evoked, window: mne.Evoked) -> float | str:
    """Keep an early window out of the noise, unless trials take its response out."""
    is_clear = (inst.times < window.tmin).sum() >= n_before_response(inst)
    if is_clear or (isinstance(inst, mne.BaseEpochs) and has_repeats(inst)):
        return "auto"
    return max(window.tmin - 1 / inst.info["sfreq"], inst.tmin)


def describe_template(head: TemplateHead) -> str:
    """Say what a methods section needs of a fitted template."""
    assert head.distances is not None
    text = f"the template fsaverage, scaled by {head.scale:.2f}"
    if len(head.distances):
        median = 1000 * np.median(head.distances)
        text += f" to lie a median of {median:.1f} mm from the points on the scalp"
    layers = ", ".join(f"{layer['sigma']:.3g}" for layer in head.bem["surfs"][::-1])
    return f"{text}; {len(head.bem['surfs'])}-layer BEM of {layers} S/m"
