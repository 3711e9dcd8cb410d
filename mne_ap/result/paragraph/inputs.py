"""The sentences on what went into a fit: the data, the head model and the noise.

Each function takes the fits that one paragraph describes, be they conditions, components
or the people of a group, and gives whole sentences. Settings that differ among them are
worded as a range.
"""

import numpy as np

from ...adapters.noise.covariance import AD_HOC, ESTIMATED
from ...heads.stock import SUBJECT as STOCK_SUBJECT
from ...heads.subjects import is_template, template_scales
from ..methods import tesla_sensors
from ..parts import FitRecord, Provenance
from .wording import in_series, milliseconds, span_of

_BACKGROUND = "a model of the brain's background activity"
_NOISE_FROM = {
    "trials": f"estimated from the single trials and shrunk toward {_BACKGROUND}",
    "baseline": f"estimated from the baseline and shrunk toward {_BACKGROUND}",
    "model": f"taken from {_BACKGROUND}, since there was no baseline to measure it in",
}
_SPACES = {
    "volume": "points of a volume grid",
    "surface": "points on the cortical surface",
    "mixed": "points on the cortical surface and in volumes",
    "discrete": "given points",
}


def provenances(fits: list[FitRecord]) -> list[Provenance]:
    """Give how the fits were made; a fit of release 0.1.0 does not tell."""
    return [fit.log.provenance for fit in fits if fit.log.provenance]


def sensor_names(fits: list[FitRecord]) -> dict[str, str]:
    """Name, in the plural, each of MNE's channel types that any of the fits has."""
    names = {"eeg": "electrodes", "grad": "planar gradiometers"}
    return {
        kind: names.get(kind) or tesla_sensors(fit.recording)
        for fit in fits
        for kind in sorted(set(fit.recording.channels.types.tolist()))
    }


def channels(fits: list[FitRecord]) -> list[str]:
    """Say which sensors were used, how they were sampled, and what was projected out."""
    made, used = provenances(fits), [fit.recording.channels for fit in fits]
    parts = []
    for kind, name in sensor_names(fits).items():
        counts = [(x.types == kind).sum() for x in used if kind in x.types]
        where = " (where recorded)" if len(counts) < len(fits) else ""
        parts.append(f"{span_of(counts)} {name}{where}")
    sentences = [f"The analysis used {in_series(parts)}{_sampling(fits)}."]
    if any(x.n_bipolar for x in made):
        sentences.append("Bipolar channels were transformed into electrode potentials.")
    if any("eeg" in x.types for x in used):
        sentences.append("The EEG was referenced to the average of the electrodes.")
    if any(x.compensation for x in used):
        grades = span_of(x.compensation for x in used)
        sentences.append(f"The MEG had a gradient compensation of grade {grades}.")
    # The average reference is one of the removed patterns, and has had its sentence.
    n_projected = [len(x.removed) - ("eeg" in x.types) for x in used]
    if max(n_projected):
        patterns = "pattern" if set(n_projected) == {1} else "patterns"
        sentences.append(
            f"Projection removed {span_of(n_projected)} spatial {patterns} from both the "
            "data and the lead field."
        )
    return sentences


def _sampling(fits: list[FitRecord]) -> str:
    """Word the sampling rate, and the filters that the measurement info tells of."""
    if fits[0].recording.data is None:  # the info is the operator's, not a covariance's
        return ""
    infos = [fit.recording.info for fit in fits]
    text = f", sampled at {span_of((x['sfreq'] for x in infos), '.5g')} Hz"
    filters = []
    if all(x["highpass"] > 0 for x in infos):
        filters.append(
            f"a high-pass at {span_of((x['highpass'] for x in infos), '.3g')}"
        )
    if all(x["lowpass"] < 0.999 * x["sfreq"] / 2 for x in infos):
        filters.append(f"a low-pass at {span_of((x['lowpass'] for x in infos), '.4g')}")
    return f"{text} with {' Hz and '.join(filters)} Hz" if filters else text


def responses(fits: list[FitRecord], conditions: list[str]) -> list[str]:
    """Say what was averaged, its baseline, the window, and how conditions were joined."""
    recordings = [fit.recording for fit in fits]
    if (
        recordings[0].data is None
    ):  # a covariance or cross-spectrum, as its comment says
        what = recordings[0].comment
        return [
            f"The dipoles were fitted to the {what} of [describe the data and filters]."
        ]
    sentences = _averages(fits)
    baselines = [x.baseline for x in recordings if x.baseline is not None]
    if baselines:
        start, end = map(milliseconds, np.median(baselines, axis=0))
        about = "about " if np.ptp(baselines, axis=0).max() > 1e-4 else ""
        some = " from some of them" if len(baselines) < len(fits) else ""
        sentences.append(
            f"The mean of the baseline, {about}{start} to {end} ms, was subtracted{some}."
        )
    edges = np.median([x.times[[0, -1]] for x in recordings], axis=0)
    start, end = map(milliseconds, edges)
    window = f"the window from {start} to" if start != end else "the sample at"
    sentences.append(f"The model was fitted to {window} {end} ms.")
    if len(conditions) > 1:
        text = (
            f"The conditions ({', '.join(conditions)}) were fitted together, with common "
            "dipoles and separate time courses"
        )
        if any(x.nave > 1 for x in recordings):
            text += ", and each was weighted by its effective number of responses"
        sentences.append(f"{text}.")
    return sentences


def _averages(fits: list[FitRecord]) -> list[str]:
    """Word ``nave``, which counts trials only as far as we have seen them."""
    recordings, made = [fit.recording for fit in fits], provenances(fits)
    naves = [x.nave for x in recordings]
    subject = "The data were" if len(fits) == 1 else "Each response was"
    joined = [x.grand_average_of for x in recordings if x.grand_average_of]
    if len(joined) == len(fits):
        # In a difference of grand averages, nave is no longer the number of people.
        what = "a grand average" if joined == naves else "derived from grand averages"
        return [f"{subject} {what} of {span_of(joined)} individual averages."]
    if min(naves) <= 1:  # MNE gives 1 where it does not know, and less for differences
        return []
    if made and all(x.from_epochs for x in made):
        if made[0].preprocessing:  # mne-ap's own sentences count the trials
            return []
        return [f"{subject} an average of {span_of(naves)} trials."]
    # In a difference of averages, it is the number that would leave as much noise.
    counts = span_of((round(nave, 1) for nave in naves), "g")
    return [f"The effective number of averaged responses was {counts}."]


def head_model(fits: list[FitRecord]) -> list[str]:
    """Describe the anatomy, the conductor and the electrodes' positions."""
    made, sentences = provenances(fits), []
    on_template = [fit for fit in fits if is_template(fit.space.subject)]
    if on_template:
        sentences.append(
            _template(on_template, is_for_all=len(on_template) == len(fits))
        )
    if len(on_template) < len(fits):
        which = (
            "The other forward models were" if on_template else "The forward model was"
        )
        sentences.append(f"{which} [describe the conductor and the coregistration].")
    if any(x.standard_positions for x in made):
        sentences.append(
            "Electrodes that had not been digitized were put at standard positions."
        )
    return sentences


def _template(fits: list[FitRecord], is_for_all: bool) -> str:
    text = "The head model" if is_for_all else "For some participants, the head model"
    text += " was the fsaverage template (Fischl et al., 1999)"
    # The ready-made head for simulations is a template that was fitted to no one.
    if fits[0].space.subject != STOCK_SUBJECT:
        scales = np.array([template_scales(fit.space.subject) for fit in fits])
        if np.allclose(scales, 1):
            text += ", aligned with the sensors without scaling"
        else:
            factors = span_of(scales.ravel(), ".2f")
            text += (
                f", scaled along each axis by {factors} and aligned with the sensors"
            )
    layers = [x.conductivity for x in provenances(fits)]
    if not layers or not all(layers):
        return f"{text}, with [describe the conductor]."
    conductors = (
        "a single-layer boundary element model"
        if len(x) == 1
        else "a three-layer boundary element model (brain {:.3g}, skull {:.3g} and scalp "
        "{:.3g} S/m)".format(*x)
        for x in filter(None, layers)
    )
    return f"{text}. The lead field came from {in_series(conductors, 'or')}."


def source_space(fits: list[FitRecord]) -> list[str]:
    """Say where the dipoles were allowed to lie, and how they could turn."""
    made, first = provenances(fits), fits[0]
    counts = [x.n_searched for x in made] or [len(first.space.positions)]
    kinds = in_series((_SPACES[fit.space.kind] for fit in fits), "or")
    text = f"The search covered {span_of(counts)} {kinds}"
    if made and all(x.in_cortex for x in made):
        text += " within the cerebral cortex"
    elif made and made[0].n_searched < len(first.space.positions):
        regions = ", ".join(made[0].regions) or "[name the regions]"
        text += f" within regions that were chosen beforehand ({regions})"
    if made and first.sources.patches is None:
        text += f", with {'fixed' if made[0].fixed else 'free'} orientations"
    return [f"{text}."]


def noise(fits: list[FitRecord]) -> list[str]:
    """Describe the noise covariance, the rank, and the model error that was added."""
    made = provenances(fits)
    if not made or made[0].noise is None:
        return []
    origins = [_origin_of_noise(x) for x in made]
    sentences = [
        f"Data and lead field were whitened with a noise covariance "
        f"{in_series(origins, 'or')}."
    ]
    ranks = [fit.log.n_dims for fit in fits if fit.log.n_dims]
    if ranks:
        sentences.append(f"The whitened data had a rank of {span_of(ranks)}.")
    percents: dict[str, list[float]] = {}
    for each in made:
        for modality, size in (each.model_error or {}).items():
            percents.setdefault(modality, []).append(100 * size)
    if percents:
        sizes = (f"{span_of(x, '.3g')} % of the {name}" for name, x in percents.items())
        sentences.append(
            "Errors of the forward model were treated as additional noise, with an assumed "
            f"size of {in_series(sizes)} response."
        )
    return sentences


def _origin_of_noise(made: Provenance) -> str:
    """Word where a covariance came from, to follow "a noise covariance".

    ``made.noise_from`` is set if ``localize`` estimated it. Otherwise the user gave it, and
    ``made.noise`` describes what it says of itself.
    """
    description = made.noise or ""
    if made.noise_from:
        return _NOISE_FROM[made.noise_from]
    if description == AD_HOC:
        return "that assumed equal and independent noise in the sensors of each type"
    if description.startswith(ESTIMATED) and not made.in_group:
        return f"estimated from {description.removeprefix(ESTIMATED).removeprefix('from ')}"
    origin = "estimated from [describe the noise recording]"
    # The details differ among the people of a group.
    return origin if made.in_group else f"({description}) {origin}"
