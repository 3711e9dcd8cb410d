"""What a fit has found, in plain words for the top of a report."""

from typing import Any

import numpy as np

from ..heads.subjects import is_template
from . import table
from .anatomy.naming import UNPLACED
from .methods import trials
from .paragraph.wording import span_of
from .parts import FitRecord
from .prediction import explained_variance
from .recording import Recording

NO_DEVICE = "For research; this is no medical device."
_MIDLINE = 5.0  # mm


def caveat(subject: str | None) -> str:
    """Give the line that stands on a report's pictures of the head."""
    template = "The MRI is a template (fsaverage), not this person's. "
    return template * (is_template(subject) or subject == "fsaverage") + NO_DEVICE


def summarize(fits: list[FitRecord], *where: Any) -> list[str]:
    """Give some short paragraphs; ``where`` is for :func:`table.columns`."""
    fit, found = fits[0], table.columns(fits[0], *where)
    text = f"{fit.n_dipoles} sources were fitted"
    if fit.n_dipoles < 2:
        text = f"{'One' if fit.n_dipoles else 'No'} source was fitted"
    if fit.recording.data is not None and fit.recording.component is None:
        start, end = 1000 * fit.recording.times[[0, -1]].round(7) + 0
        averages = filter(None, (_average_of(each.recording) for each in fits))
        text += f" to {' and '.join(averages) or 'the data'}"
        text += f", from {start:.0f} to" if start < end else ", at"
        text += f" {end:.0f} ms"
    lines = [f"{text}.", *(_one_source(fit, found, i) for i in range(fit.n_dipoles))]
    shares = [
        x
        for each in fits
        for x in explained_variance(each.sources, each.recording).values()
    ]
    if shares and fit.n_dipoles:
        lines.append(f"That explains {span_of(shares)} % of the signal in this window.")
    if (made := fit.log.provenance) and made.standard_positions:
        lines.append("The electrodes were not measured: standard positions were used.")
    if count := len(fit.warnings):
        lines.append(
            f"Read the {count} warning(s) under the table before you rely on this."
        )
    return [*lines, caveat(fit.space.subject)]


def _average_of(recording: Recording) -> str:
    name = recording.comment and repr(recording.comment)
    return " of ".join(filter(None, (trials(recording), name)))


def _one_source(fit: FitRecord, found: dict[str, np.ndarray], i: int) -> str:
    x = found.get("mni_x_mm", found["x_mm"])[i]
    side = (
        "near the midline"
        if abs(x) < _MIDLINE
        else f"on the {'left' if x < 0 else 'right'}"
    )
    text = f"{fit.sources.names[i]} lies {side}"
    region = found["region"][i] if "region" in found else ""
    if region == UNPLACED:
        text += ", but the data do not place it in any region there"
    elif region:
        text += f", at {region}"
        if "region_percent" in found and found["region_percent"][i] > 0:
            text += f" (with a probability of {found['region_percent'][i]:.0f} %)"
    if "radius_mm" in found and found["radius_mm"][i] > 0:
        text += (
            f". It could be up to {found['radius_mm'][i]:.0f} mm from where it is drawn"
        )
    return f"{text}."
