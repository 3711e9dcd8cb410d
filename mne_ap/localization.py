"""From a recording alone to dipoles: ``estimate_noise`` and ``localize``."""

import mne
from mne.utils import verbose

from .adapters.arguments import check_type
from .adapters.noise.estimate import estimate, noise_samples
from .support.docstrings import fill_doc
from .support.kinds import Instance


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
    :math:`(1 - s) S + s C`, with :math:`s` from cross-validation; the log gives it.
    Projectors, bad, dead and interpolated channels, a Maxwell filter and ICA are followed.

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
        single trial) the last before time zero. Never include an average's response.
    {verbose}

    Returns
    -------
    cov : mne.Covariance
        The noise of a single trial. From trials or raw data it also holds the noise's
        correlation in time, which the prior uses, and which a FIF file does not keep.

    Examples
    --------
    {simulated}
    >>> noise = mne_ap.simulation.simulate_evoked(head.info, head.fwd, snr=-100, seed=0)
    >>> cov = mne_ap.estimate_noise(noise.evoked, head.fwd, tmax=None)
    >>> fit = mne_ap.alternating_projection(sim.evoked, head.fwd, cov, 2, prior="auto")
    >>> print(mne_ap.simulation.localization_error(fit, sim.dipoles).round(3))
    [0. 0.]
    """
    check_type(inst, "inst", mne.BaseEpochs, mne.Evoked, mne.io.BaseRaw)
    return estimate(noise_samples(inst, tmin, tmax), inst.info, fwd)
