"""One set of dipoles for several averages, and each average's record."""

from dataclasses import replace

import mne
import numpy as np

from ..adapters.arguments import check_below_rank
from ..adapters.data import read_evoked
from ..adapters.prepared import PreparedForward
from ..adapters.sensors.channels import describe_channels, good_names
from ..adapters.sensors.projectors import within
from ..result.parts import Confidence, FitRecord
from ..result.recording import recording_of
from ..support.messages import about, collecting, listed, warn_in_passing
from .contrast import contrasts
from .request import Request
from .solve import finish, solve
from .steps.assemble import for_data
from .steps.warnings import announce, noise_warnings

_MOMENT_LIMITS = ("qlong", "qtrans")  # the entries of Dipole.conf that are in Am


def fit_conditions(
    names: list[str],
    evokeds: list[mne.Evoked],
    forward: PreparedForward,
    request: Request,
) -> list[FitRecord]:
    """Fit the averages side by side, each scaled to the noise of the best one."""
    _check_alike(names, evokeds, forward.offered)
    rows = [forward.rows_for(evoked.info) for evoked in evokeds]
    pairs = list(zip(evokeds, rows, strict=True))
    recorded = [evoked.data[own] for evoked, own in pairs]
    with collecting("checks"):
        data = [read_evoked(*x, forward.channels, forward.whitener) for x in pairs]
        # Together they show a reduced rank best, and each alone its own dead channels.
        for samples in [np.hstack(recorded), *recorded]:
            forward = forward.narrowed_to(samples, request.n_sources)
    check_below_rank(request.n_sources, forward.rank)

    naves = np.array([evoked.nave for evoked in evokeds], float)
    weights = np.sqrt(naves / naves.max())
    joined = np.hstack(list(weights[:, None, None] * data))
    request = request.for_data(forward, evokeds[0].info["sfreq"], naves.max())
    hints = request.hints.side_by_side(len(evokeds[0].times), len(evokeds))
    request = replace(request, hints=hints)
    solved, whiten = solve(forward, joined, request), forward.whitener.matrix
    whites, times = [whiten @ each for each in data], evokeds[0].times
    found = contrasts(forward, solved.sources, whites, weights, names, times)

    fits = []
    for i, (evoked, weight) in enumerate(zip(evokeds, weights, strict=True)):
        recording = recording_of(evoked, forward.channels, data[i])
        fit = finish(forward, solved, replace(recording, comment=names[i]), joined)
        own = slice(i * len(times), (i + 1) * len(times))
        sources = replace(for_data(fit.sources, whiten, whites[i]), contrast=found[i])
        confidence = fit.confidence and _own_confidence(fit.confidence, own, weight)
        fits.append(replace(fit, sources=sources, confidence=confidence))
        announce(fits[-1], [])
    invalid = noise_warnings(
        forward, solved.sources, whiten @ joined, "The comparison of conditions"
    )
    cautions = solved.cautions + about("dipoles", invalid)
    for caution in cautions:
        warn_in_passing(caution.text)
    return [fit.with_cautions(cautions) for fit in fits]


def _check_alike(
    names: list[str], evokeds: list[mne.Evoked], offered: set[str]
) -> None:
    """Refuse conditions that no one operator could suit, whichever it is made from."""
    remake = "Then make the operator from the info of any of them."
    usable = [set(good_names(evoked.info)) & offered for evoked in evokeds]
    if odd := set.union(*usable) - set.intersection(*usable):
        remedy = "mne.channels.unify_bad_channels(evokeds)"
        if any(evoked.ch_names != evokeds[0].ch_names for evoked in evokeds):
            remedy = f"evokeds = mne.channels.equalize_channels(evokeds); {remedy}"
        raise ValueError(
            f"Some conditions lack channels that others have, or mark them bad: "
            f"{listed(odd)}. With the averages in a list, call {remedy}. {remake}"
        )
    if not usable[0]:  # the operator's own check says so
        return
    first, *others = (describe_channels(each.info, usable[0]) for each in evokeds)
    for name, other in zip(names[1:], others, strict=True):
        if other.compensation != first.compensation:
            raise ValueError(
                f"Condition {name!r} has compensation grade {other.compensation}, and the "
                f"first {first.compensation}. Call apply_gradient_compensation on each, "
                f"with the forward's grade. {remake}"
            )
        if not (
            within(first.removed, other.removed)
            and within(other.removed, first.removed)
        ):
            raise ValueError(
                f"Condition {name!r} has other projectors than the first. Give each the "
                f'projectors of all, with evoked.add_proj(other.info["projs"]). {remake}'
            )


def _own_confidence(shared: Confidence, own: slice, weight: float) -> Confidence:
    limits = [
        {k: x[own] / (weight if k in _MOMENT_LIMITS else 1) for k, x in each.items()}
        for each in shared.limits
    ]
    return replace(shared, limits=limits, khi2=shared.khi2[own] / weight**2)
