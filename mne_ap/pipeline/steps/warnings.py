"""What the user has to be told of a fit."""

from collections.abc import Callable

import numpy as np
from mne.utils import logger
from scipy.spatial.distance import cdist

from ...adapters.noise.whitener import Whitener
from ...adapters.prepared import PreparedForward
from ...adapters.sensors.channels import Channels
from ...result import table
from ...result.parts import FitRecord, Sources
from ...solver.grid import Grid
from ...solver.inference.count import MOST_SOURCES
from ...solver.inference.noise import is_structured
from ...support.messages import Caution, warn_in_passing
from ..model_error import least_apart
from ..request import Request
from .assemble import cancelling_pairs
from .locate import Located

_MEETING = 0.015  # m
_NEEDS_COVARIANCE = (
    "is not valid with cov=None or a diagonal covariance: the brain's background is "
    "not independent across sensors, and passes for sources. Pass the covariance "
    "from mne_ap.estimate_noise, or use mne_ap.localize without cov."
)


def search_warnings(request: Request, located: Located, sources: Sources) -> list[str]:
    """Word a warning for each limit that the search ran into."""
    found = []
    if not located.outcome.converged:
        found.append(
            f"The fit has not settled after {request.settings.max_iter} iteration(s); it "
            f"has reached a gof of {sources.gof:.3f} %. Ask for fewer sources, or fit a "
            "shorter window. The functions that take max_iter, such as apply_ap, can also "
            "search for longer."
        )
    if request.n_sources is None and (~sources.known).sum() == MOST_SOURCES:
        found.append(
            f'n_sources="auto" stopped at its limit of {MOST_SOURCES}. The activity may '
            "not be focal, or the covariance may not describe the noise. Fit a shorter "
            "window, or give a number. If you gave the covariance, check it with "
            "evoked.plot_white."
        )
    scanner, end = located.scanner, located.outcome.end
    if located.prior is not None and any(
        end.others(*scanner.kind.dipoles(source)).cost(scanner.data, scanner.noise)
        < end.misfit
        for source in range(scanner.kind.count(len(end)))
    ):
        found.append(
            "With the prior, the data are likelier without one of the dipoles, so its "
            'place and amplitude mean nothing. Ask for fewer sources, or for "auto".'
        )
    return found


def noise_warnings(
    forward: PreparedForward,
    sources: Sources,
    white: np.ndarray,
    what: str,
    counted: bool = False,
) -> list[str]:
    """Word a warning if a figure rests on independent noise, which the data lack."""
    fields = sources.open_fields() @ forward.whitener.matrix.T
    invalid = (forward.noise_assumed and "eeg" in forward.channels.types) or (
        forward.whitener.is_diagonal
        and is_structured(forward.grid, fields, white, counted)
    )
    return [f"{what} {_NEEDS_COVARIANCE}"] if invalid else []


def region_warnings(
    whitener: Whitener,
    channels: Channels,
    whole_head: Callable[[], Grid],
    fields: np.ndarray,
    white: np.ndarray,
) -> list[str]:
    """Word a warning if confidence limits rest on independent noise, which EEG lacks."""
    invalid = (
        whitener.is_diagonal
        and "eeg" in channels.types
        and is_structured(whole_head(), fields, white)
    )
    return [f"The confidence region {_NEEDS_COVARIANCE}"] if invalid else []


def cancel_warnings(
    sources: Sources, whiten: np.ndarray, white: np.ndarray
) -> list[str]:
    """Word a warning if dipoles nearly cancel each other."""
    found = cancelling_pairs(sources.row_fields @ whiten.T, white)
    pairs = ", ".join(" and ".join(map(str, group)) for group in found)
    text = (
        f"Dipoles {pairs} nearly cancel each other, so their amplitudes mean nothing. "
        "Ask for fewer sources, or check the head model."
    )
    return [text] if pairs else []


def sharing_warnings(sources: Sources, forward: PreparedForward) -> list[str]:
    """Word a warning if dipoles of a given number meet, within the model's error."""
    if forward.whitener.model_error is None:
        return []
    apart = cdist(sources.positions, sources.positions) + np.eye(len(sources.positions))
    is_single = sources.partners is None or sources.partners < 0
    return dipole_warning(
        (apart.min(axis=1) < min(least_apart(forward), _MEETING)) & is_single,
        "lie closer together than the model's error lets the data tell, and may share "
        'one source\'s amplitude. Ask for fewer sources, or for "auto".',
    )


def midline_warnings(sources: Sources) -> list[str]:
    """Word a warning if the dipoles of a mirrored pair all but meet."""
    if sources.partners is None:
        return []
    apart = sources.positions - sources.positions[sources.partners]
    return dipole_warning(
        (np.linalg.norm(apart, axis=1) < _MEETING) & (sources.partners >= 0),
        "lie next to their mirror images, and may stand for one source at the midline. "
        "Compare with a fit with symmetric=False.",
    )


def dipole_warning(affected: np.ndarray, text: str) -> list[str]:
    """Word a warning about the dipoles that a mask picks, if it picks any."""
    indices = np.flatnonzero(affected).tolist()
    return [f"Dipole(s) {indices} {text}"] if indices else []


def announce(fit: FitRecord, cautions: list[Caution]) -> FitRecord:
    """Log a fit, raise the warnings that are its own, and give it with them."""
    for line in [f"Fitted {table.headline(fit)}", *table.remarks(fit)]:
        logger.info(line)
    for caution in cautions:
        warn_in_passing(caution.text)
    return fit.with_cautions(cautions)
