"""How a fit was made, as a paragraph for a paper.

The steps stand in the order in which they were taken. What a fit cannot know is left to
the author, in square brackets.
"""

from html import escape

import numpy as np

from ..group_record import GroupRecord
from ..parts import FitRecord
from . import fitting, inputs
from .references import with_references
from .wording import counted, span_of

_TIME_COURSES = "Time courses were solved by least squares, for all sources together."


def of_fits(fits: list[FitRecord]) -> str:
    """Describe one fit, or the conditions that share its dipoles."""
    fit, made = fits[0], fits[0].log.provenance
    if made and made.in_group:
        raise ValueError(
            "This fit was made with a group's. Call methods_paragraph on the GroupFit."
        )
    if fit.recording.component is not None:
        return of_components(fits)
    contrast = fit.sources.contrast
    conditions = contrast.conditions if contrast else []
    sentences = fitting.method(fit) + _data(fits, conditions)
    sentences += inputs.head_model(fits) + inputs.noise(fits)
    sentences += fitting.known_dipoles(fit)
    if fitting.was_searched(fit):
        sentences += inputs.source_space(fits)
        sentences += fitting.kind_of_source(fits) + fitting.criterion(fit)
        sentences += fitting.number_of_dipoles(fit) + fitting.doubts(fit)
        sentences += fitting.uncertainty(fit)
    else:
        sentences += fitting.kind_of_source(fits)
    if fit.n_dipoles and fit.recording.data is not None:
        sentences.append(_TIME_COURSES)
    sentences += fitting.variance_explained(fits) + fitting.anatomy(fit)
    return with_references(sentences)


def of_components(fits: list[FitRecord]) -> str:
    """Describe the fits of an ICA's maps, which were made with the same settings."""
    fit = fits[0]
    components = [each.recording.component for each in fits]
    what = "The sources of independent components"
    sentences = fitting.method(fit, what) + inputs.channels(fits) + _preprocessing(fit)
    sentences.append(
        "The map of each component was fitted on its own, and the results are reported for "
        f"{counted(len(fits), 'component')}."
    )
    sentences += inputs.head_model(fits) + inputs.noise(fits)
    sentences += inputs.source_space(fits)
    sentences += fitting.kind_of_source(fits) + fitting.criterion(fit)
    sentences.append(_dipoles_of_components(fits))
    percents = [x.residual_variance for x in components if x is not None]
    result = f"{percents[0]:.1f} %"
    if len(fits) > 1:
        result = f"{span_of(percents, '.1f')} % (median {np.median(percents):.1f} %)"
    sentences.append(
        "The residual variance, the share of a map's sum of squares that its dipoles left "
        f"unexplained, was {result}."
    )
    return with_references(sentences + fitting.anatomy(fit))


def _dipoles_of_components(fits: list[FitRecord]) -> str:
    log, counts = fits[0].log, [fit.n_dipoles for fit in fits]
    dipoles = "dipole" if set(counts) == {1} else "dipoles"
    text = f"Each map was modelled with {span_of(counts)} {dipoles}"
    if log.source_count is not None:
        text += ", as many as it supported"
    if fits[0].sources.known.any():
        text += f", with {fits[0].sources.known.sum()} held at given positions"
    if log.hypotheses:
        text += (
            "; the evidence decided which of them were pairs mirrored in the midline"
        )
    elif log.symmetric:
        text += ", in pairs mirrored in the midline"
    return f"{text}."


def of_group(group: GroupRecord, fits: list[FitRecord]) -> str:
    """Describe a group's fit; ``fits`` has one for each person and condition."""
    n_people, n_outliers = len(group.people), len(group.outliers)
    sentences = fitting.method(
        fits[0], f"The sources that {n_people} participants shared"
    )
    sentences += _data(fits, group.conditions)
    sentences += (
        inputs.head_model(fits) + inputs.noise(fits) + inputs.source_space(fits)
    )
    sentences.append(
        "For each participant, the likelihood of a source at each point was computed with "
        "the moment integrated out under a Gaussian prior. It was smoothed in MNI space to "
        "allow for the scatter between participants, and given a uniform floor to allow "
        "for those whose source lay elsewhere. The log-likelihoods were summed over "
        "participants, and each source in turn was moved to the maximum of that sum, given "
        "the other sources."
    )
    is_counted = any(not len(each.pos) for each in group.hypotheses)  # "none" competed
    if not is_counted:
        dipoles = counted(len(group.pairs), "dipole")
        sentences.append(f"The model was specified beforehand to have {dipoles}.")
    sentences += fitting.comparison(group.hypotheses, is_counted, group.symmetric)
    sentences.append(
        "Each of the group's positions is the centre of its posterior mode. Its 95 % "
        "radius came from a Bayesian bootstrap over participants, widened for the head "
        "model error that they share. Each participant's dipoles were placed at their "
        "posterior means, with the group's positions as the prior, and their orientations "
        "were fitted to that participant's data."
    )
    sentences += [_TIME_COURSES, _signs(group)]
    sentences += fitting.variance_explained(fits, as_median=True)
    if n_outliers:
        sentences.append(
            f"Of the {n_people} participants, {n_outliers} did not show every source at "
            "the group's position; none was excluded."
        )
    return with_references(sentences + fitting.anatomy(fits[0]))


def _signs(group: GroupRecord) -> str:
    if group.axes is None:  # a group of release 0.4.0
        return "Their signs were chosen to make the participants' waveforms alike."
    text = (
        "An amplitude counted as positive if the current flowed along the source's axis, "
        "the principal direction of the participants' dipoles"
    )
    if group.pairs.any():
        text += ", which was mirrored within a pair"
    return f"{text}."


def _data(fits: list[FitRecord], conditions: list[str]) -> list[str]:
    """Give the sentences from the recording to the window that was fitted."""
    sentences = _preprocessing(fits[0]) + inputs.channels(fits)
    return sentences + inputs.responses(fits, conditions)


def _preprocessing(fit: FitRecord) -> list[str]:
    made = fit.log.provenance
    return list(made.preprocessing) if made else []


def as_html(text: str) -> str:
    """Give a paragraph and its references for a page."""
    return "".join(f"<p>{escape(line)}</p>" for line in text.splitlines() if line)
