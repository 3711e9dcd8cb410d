"""One set of dipoles for several averages, and each average's record."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import mne
import numpy as np

from ..adapters.arguments import check_below_rank
from ..adapters.data import read_evoked
from ..adapters.prepared import PreparedForward
from ..adapters.sensors.channels import describe_channels, good_names
from ..adapters.sensors.projectors import within
from ..result.parts import Confidence, Contrast, FitRecord
from ..result.recording import Recording, recording_of
from ..support.messages import about, collecting, listed, warn_in_passing
from .contrast import contrasts
from .request import Request
from .solve import finish, solve
from .steps.assemble import for_data
from .steps.warnings import announce, noise_warnings

_MOMENT_LIMITS = ("qlong", "qtrans")  # the entries of Dipole.conf that are in Am


@dataclass(frozen=True, eq=False)
class Joined:
    """Averages side by side in time, each scaled to the noise of the best one."""

    names: list[str]
    evokeds: list[mne.Evoked]
    forward: PreparedForward
    #: Each one's projected data, and its scale.
    data: list[np.ndarray]
    weights: np.ndarray

    @property
    def samples(self) -> np.ndarray:
        """The data of all."""
        return np.hstack(list(self.weights[:, None, None] * self.data))

    @cached_property
    def recording(self) -> Recording:
        """Those, as if they were one long average."""
        best = self.evokeds[self.weights.argmax()]
        times = np.arange(len(best.times) * len(self.data)) / best.info["sfreq"]
        whole = recording_of(best, self.forward.channels, self.samples)
        return replace(whole, times=times, comment=", ".join(self.names))

    @cached_property
    def evoked(self) -> mne.Evoked:
        """The same for the functions that take an average."""
        return self.recording.as_evoked(self.samples, self.recording.comment)


def join(
    names: list[str],
    evokeds: list[mne.Evoked],
    forward: PreparedForward,
    n_sources: int | None,
) -> Joined:
    """Check the conditions, and suit the forward to them."""
    _check_alike(names, evokeds, forward.offered)
    rows = [forward.rows_for(evoked.info) for evoked in evokeds]
    pairs = list(zip(evokeds, rows, strict=True))
    recorded = [evoked.data[own] for evoked, own in pairs]
    with collecting("checks"):
        data = [read_evoked(*x, forward.channels, forward.whitener) for x in pairs]
        # Together they show a reduced rank best, and each alone its own dead channels.
        for samples in [np.hstack(recorded), *recorded]:
            forward = forward.narrowed_to(samples, n_sources)
    check_below_rank(n_sources, forward.rank)
    naves = np.array([evoked.nave for evoked in evokeds], float)
    forward = forward.for_windows(len(evokeds))
    return Joined(names, evokeds, forward, data, np.sqrt(naves / naves.max()))


def split(joined: Joined, fit: FitRecord, *, compared: bool = True) -> list[FitRecord]:
    """Give each condition the dipoles that were fitted to all."""
    forward, names, weights = joined.forward, joined.names, joined.weights
    whiten, times = forward.whitener.matrix, joined.evokeds[0].times
    whites, fits = [whiten @ each for each in joined.data], []
    found: Sequence[Contrast | None] = [None] * len(names)
    if compared:
        found = contrasts(forward, fit.sources, whites, weights, names, times)
    for i, (evoked, weight) in enumerate(zip(joined.evokeds, weights, strict=True)):
        recording = recording_of(evoked, forward.channels, joined.data[i])
        own = slice(i * len(times), (i + 1) * len(times))
        fits.append(
            replace(
                fit,
                sources=replace(
                    for_data(fit.sources, whiten, whites[i]), contrast=found[i]
                ),
                recording=replace(recording, comment=names[i]),
                confidence=fit.confidence
                and _own_confidence(fit.confidence, own, weight),
            )
        )
    return fits


def fit_conditions(
    names: list[str],
    evokeds: list[mne.Evoked],
    forward: PreparedForward,
    request: Request,
) -> list[FitRecord]:
    """Fit one set of dipoles to several averages, and compare each with the first."""
    joined = join(names, evokeds, forward, request.n_sources)
    forward, samples, recording = joined.forward, joined.samples, joined.recording
    request = request.for_data(forward, recording.info["sfreq"], recording.nave)
    solved = solve(forward, samples, request)
    fits = [
        announce(x, [])
        for x in split(joined, finish(forward, solved, recording, samples))
    ]
    white = forward.whitener.matrix @ samples
    invalid = noise_warnings(
        forward, solved.sources, white, "The comparison of conditions"
    )
    cautions = solved.cautions + about("dipoles", invalid)
    for caution in cautions:
        warn_in_passing(caution.text)
    return [fit.with_cautions(cautions) for fit in fits]


def _check_alike(
    names: list[str], evokeds: list[mne.Evoked], offered: set[str]
) -> None:
    """Refuse conditions that no one operator could suit, whichever it is made from."""
    remake = "Then make any operator from the info of one of them."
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
