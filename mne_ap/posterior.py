"""``sample_posterior``: where each dipole could be."""

import mne
import numpy as np
from mne.utils import verbose

from .adapters.arguments import check_type
from .ap_operator import APOperator, prepared_of
from .pipeline.head_error import check_head_error, typical_head_error
from .pipeline.radius import add_posterior
from .result.fit import DipoleFit
from .result.keeping import keeps_warnings
from .support.argument_types import Seed
from .support.docstrings import fill_doc
from .support.messages import collecting
from .support.numbers import is_integer

#: Sweeps, which take minutes; and sweeps times the square of the number of dipoles,
#: whose draws take about 1 GB.
_MOST_SAMPLES, _MOST_DRAWN = 100_000, 2_000_000


@keeps_warnings
@verbose
@fill_doc
def sample_posterior(
    fit: DipoleFit,
    evoked: mne.Evoked,
    operator: APOperator,
    *,
    n_samples: int = 200,
    position: str = "peak",
    head_error: float | str | None = None,
    random_state: Seed = 0,
    verbose: bool | str | None = None,
) -> DipoleFit:
    """Find out where each dipole could be, given the noise and the other dipoles.

    Unlike the ellipsoids of :func:`refine_dipoles`, this includes arrangements far from
    the answer. The prior is the fit's, or ``"auto"`` for a least-squares fit; the model's
    error counts as it did in the fit.

    After ``symmetric="auto"`` every kind of answer counts by its odds. Otherwise the
    number and kind of the dipoles are taken as right. So **a radius takes the mirror of**
    ``symmetric=True`` **as exact**, and is too small for sources that are not mirrored. A
    warning names the clear cases.

    Parameters
    ----------
    fit : DipoleFit
        The fit, refined or not. Known dipoles stay where they are.
    evoked : mne.Evoked
        The data that were fitted.
    {operator}
    n_samples : int
        The number of sweeps over all dipoles, shared among eight chains. A warning says
        when the chains disagree. At most 100,000, and fewer beyond four dipoles.
    position : "peak" | "mean"
        ``"peak"`` leaves the dipoles where they are. ``"mean"`` moves each to the mean
        of its own mode, or on the grid to the nearest location, and solves orientations
        and amplitudes there. That is closer to the truth in EEG, but not in MEG.
    head_error : None | "auto" | float
        Widen the posterior by the error of the head model: the root mean square
        distance (m) by which it moves dipoles. ``"auto"`` takes what is typical of a
        template or of a subject's own head, in EEG or MEG (:ref:`head-error`). ``None``
        takes the model as exact.
    random_state : None | int | numpy.random.Generator
        The seed; ``None`` gives other draws at each call.
    {verbose}

    Returns
    -------
    fit : DipoleFit
        A new fit, with ``radius``, ``posterior_maps`` and ``region_probabilities``.

    References
    ----------
    A. Gelman and D. B. Rubin (1992). Inference from iterative simulation using
    multiple sequences. Statistical Science 7(4), 457-472.

    Examples
    --------
    {simulated}
    >>> operator = mne_ap.make_ap(head.info, head.fwd, sim.cov)
    >>> fit = mne_ap.apply_ap(sim.evoked, operator, 2, prior="auto")
    >>> print(mne_ap.sample_posterior(fit, sim.evoked, operator).radius < 0.01)
    [ True  True]
    """
    check_type(fit, "fit", DipoleFit)
    check_type(evoked, "evoked", mne.Evoked)
    most = min(_MOST_SAMPLES, _MOST_DRAWN // max(len(fit), 1) ** 2)
    if not is_integer(n_samples) or not 1 <= n_samples <= most:
        raise ValueError(
            f"n_samples must be a positive integer, at most {most} for {len(fit)} "
            f"dipole(s); got {n_samples!r}. A few thousand are nearly always enough."
        )
    if position not in ("peak", "mean"):
        raise ValueError(f'position must be "peak" or "mean", got {position!r}.')
    record, error = fit.record, check_head_error(head_error)
    # What this operator adds to the fit's warnings concerns the posterior alone.
    with collecting("posterior"):
        forward = prepared_of(operator)
        if position == "mean" and record.log.refined and not forward.interpolates:
            raise ValueError(
                'On this forward, position="mean" puts each dipole on the grid, which '
                'would undo a refinement. Use position="peak".'
            )
        sampled = add_posterior(
            record,
            evoked,
            forward,
            int(n_samples),
            np.random.default_rng(random_state),
            at_mean=position == "mean",
            head_error=typical_head_error(record) if isinstance(error, str) else error,
        )
    return DipoleFit(sampled)
