"""How a fit was made, as a paragraph for a paper."""

from collections.abc import Iterable
from html import escape

import numpy as np

from ..heads.subjects import is_template
from .group_record import GroupRecord
from .methods import describe, tesla_sensors
from .parts import FitRecord, Provenance
from .prediction import explained_variance
from .table import odds_in_words

#: Each citation as it stands in the text, and its reference.
_REFERENCES = {
    "Adler et al., 2024": "Adler, A., Wax, M., & Pantazis, D. (2024). Localization of "
    "brain signals by alternating projection. Biomedical Signal Processing and Control, "
    "90, 105796.",
    "Desikan et al., 2006": "Desikan, R. S., et al. (2006). An automated labeling system "
    "for subdividing the human cerebral cortex on MRI scans into gyral based regions of "
    "interest. NeuroImage, 31, 968-980.",
    "Fischl et al., 1999": "Fischl, B., Sereno, M. I., Tootell, R. B. H., & Dale, A. M. "
    "(1999). High-resolution intersubject averaging and a coordinate system for the "
    "cortical surface. Human Brain Mapping, 8, 272-284.",
    "Gramfort et al., 2013": "Gramfort, A., et al. (2013). MEG and EEG data analysis with "
    "MNE-Python. Frontiers in Neuroscience, 7, 267.",
    "Ilmoniemi and Sarvas, 2019": "Ilmoniemi, R. J., & Sarvas, J. (2019). Brain Signals: "
    "Physics and Mathematics of MEG and EEG. MIT Press.",
    "Mäkelä et al., 2018": "Mäkelä, N., Stenroos, M., Sarvas, J., & Ilmoniemi, R. J. "
    "(2018). Truncated RAP-MUSIC (TRAP-MUSIC) for MEG and EEG source localization. "
    "NeuroImage, 167, 73-83.",
    "Mosher and Leahy, 1999": "Mosher, J. C., & Leahy, R. M. (1999). Source localization "
    "using recursively applied and projected (RAP) MUSIC. IEEE Transactions on Signal "
    "Processing, 47, 332-340.",
}
_RIVALS = {
    "rap_music": "RAP-MUSIC (Mosher and Leahy, 1999)",
    "trap_music": "truncated RAP-MUSIC (Mäkelä et al., 2018)",
    "rap_beamformer": "a recursive beamformer (Ilmoniemi and Sarvas, 2019)",
}
_NOISE_FROM = {
    "trials": "from the single trials, shrunk toward",
    "baseline": "from the baseline, shrunk toward",
    "model": "that for want of a baseline was only",
}
_REGIONS = (
    "Coordinates are MNI305, and regions are those of FreeSurfer's atlas (Desikan et al., "
    "2006)."
)


def of_fits(fits: list[FitRecord]) -> str:
    """Describe one fit, or the conditions that share its dipoles."""
    fit, made = fits[0], fits[0].log.provenance
    if made and made.in_group:
        raise ValueError(
            "This fit was made with a group's. Call methods_paragraph on the GroupFit."
        )
    sentences = [_method(fit), _data(fits), _head([fit]), _noise([fit])]
    sentences += [_criterion(fit), *_dipoles(fit), _limits(fit), _explained(fits)]
    has_mni = is_template(fit.space.subject) or bool(made and made.subjects_dir)
    return _with_references([*sentences, _REGIONS * has_mni])


def of_group(group: GroupRecord, fits: list[FitRecord]) -> str:
    """Describe a group's fit."""
    chosen, n_outliers = group.hypotheses[0], len(group.outliers)
    count = f"The number of dipoles was set to {len(group.pairs)}, and the model has"
    if any(not len(each.pos) for each in group.hypotheses):  # none was a choice
        count = "The number and kind of the sources were chosen by their evidence:"
    sentences = [
        _method(fits[0], f"Sources shared by the {len(group.people)} participants"),
        _data(fits, group.conditions),
        _head(fits),
        _noise(fits),
        "Each participant's likelihood of a source's position, with the moment integrated "
        "out under a Gaussian prior, was smoothed in MNI space for the scatter between "
        "participants and mixed with its mean for those who differ; the logarithms were "
        "summed over participants.",
        f"{count} {chosen}.",
        "The 95 % radius of each position comes from resampling the participants, widened "
        "for the error of the head model that they share.",
        "Each participant's sources were placed at their posterior means given the "
        "group's, with orientations of their own. Waveforms were solved by least squares "
        "for all sources together, and their polarities aligned across participants.",
        _explained(fits),
        f"Of the participants, {n_outliers} did not show every source at the group's "
        "position; none was left out." * bool(n_outliers),
        _REGIONS,
    ]
    return _with_references(sentences)


def as_html(text: str) -> str:
    """Give a paragraph and its references for a page."""
    return "".join(f"<p>{escape(line)}</p>" for line in text.splitlines() if line)


def _with_references(sentences: list[str]) -> str:
    text = " ".join(filter(None, sentences))
    return "\n".join([text, "", *(x for key, x in _REFERENCES.items() if key in text)])


def span_of(values: Iterable[float]) -> str:
    """Word the range of some numbers, as in "3 to 6"."""
    numbers = list(values)
    return " to ".join(dict.fromkeys(f"{x:.0f}" for x in (min(numbers), max(numbers))))


def _either(texts: Iterable[str]) -> str:
    return " or ".join(dict.fromkeys(texts))


def _made(fits: list[FitRecord]) -> list[Provenance]:
    """Give how they were made; a fit of release 0.1.0 does not tell."""
    return [fit.log.provenance for fit in fits if fit.log.provenance]


def _sensors(fits: list[FitRecord]) -> dict[str, str]:
    """Name each type of sensor that any has."""
    names = {"eeg": "electrodes", "grad": "planar gradiometers"}
    return {
        kind: names.get(kind) or tesla_sensors(fit.recording)
        for fit in fits
        for kind in sorted(set(fit.recording.channels.types.tolist()))
    }


def _method(fit: FitRecord, what: str = "Sources") -> str:
    made, is_point = fit.log.provenance, fit.sources.patches is None
    method = _RIVALS.get(fit.log.search, "Alternating Projection (Adler et al., 2024)")
    software = made.software.replace(", ", " and ") if made else "mne_ap and MNE-Python"
    shape = "equivalent current dipoles" if is_point else "patches of cortex"
    return (
        f"{what} were fitted as {shape} by {method}, with {software} (Gramfort et al., "
        "2013)."
    )


def _data(fits: list[FitRecord], conditions: list[str] | None = None) -> str:
    first, sensors = fits[0].recording, _sensors(fits)
    counts = {
        kind: [n for x in fits if (n := (x.recording.channels.types == kind).sum())]
        for kind in sensors
    }
    channels = " and ".join(
        f"{span_of(counts[kind])} {name}"
        + " against their average" * (kind == "eeg")
        + " (where recorded)" * (len(counts[kind]) < len(fits))
        for kind, name in sensors.items()
    )
    if first.data is None or first.component is not None:
        return f"The data were {describe(fits[0])['Data']}, in {channels}."
    edges = np.median([fit.recording.times[[0, -1]] for fit in fits], axis=0)
    start, end = 1000 * edges.round(7) + 0
    when = f"from {start:.4g} to {end:.4g}" if end > start else f"at {end:.4g}"
    text, naves = (
        f"The fit used {channels}, {when} ms",
        [x.recording.nave for x in fits],
    )
    contrast = fits[0].sources.contrast
    if min(naves) > 1 and (contrast is None or len(fits) == len(contrast.conditions)):
        text += f", in averages of {span_of(naves)} trials"
    if all(baselines := [fit.choices.get("Baseline", "") for fit in fits]):
        text += f" (baseline: {_either(baselines)})"
    if contrast is not None:
        conditions = contrast.conditions
    if conditions and len(conditions) > 1:
        text += (
            f". The conditions ({', '.join(conditions)}) shared the dipoles, each with "
            "time courses of its own"
            + " and weighted by its number of trials"
            * (max(naves) > 1)
        )
    return f"{text}."


def _head(fits: list[FitRecord]) -> str:
    made = _made(fits)
    text = "The forward model was [describe the conductor and the coregistration]"
    if made and all(x.conductivity for x in made):
        layers = (
            ", ".join(f"{x:.3g}" for x in each.conductivity or ()) for each in made
        )
        text = (
            "The head model was the fsaverage template (Fischl et al., 1999), scaled and "
            f"aligned to the sensors, as boundary elements of {_either(layers)} S/m"
        )
    if any(x.standard_positions for x in made):
        text += ". Electrodes that had not been measured were put at standard positions"
    if any(x.n_bipolar for x in made):
        text += (
            ". Bipolar channels were transformed into electrodes, and what the montage "
            "cannot see was projected out of data and model alike"
        )
    if fits[0].n_dipoles and fits[0].sources.known.all():
        return f"{text}."
    counts = [x.n_searched for x in made] or [len(fits[0].space.positions)]
    where = f"{_either(fit.space.kind for fit in fits)} locations"
    if made and all(x.in_cortex for x in made):
        where += " in the cerebral cortex"
    elif made and made[0].n_searched < len(fits[0].space.positions):
        regions = ", ".join(made[0].regions) or "[name the regions]"
        where += f", chosen beforehand: {regions}"
    if fits[0].log.refined:
        where += "; positions were free between them"
    return f"{text}. The search covered {span_of(counts)} {where}."


def _noise(fits: list[FitRecord]) -> str:
    if not (made := _made(fits)) or made[0].noise is None:
        return ""
    text = "The data were whitened by a noise covariance "
    if all(x.noise_from for x in made):
        origin = _either(_NOISE_FROM[x.noise_from or ""] for x in made)
        text += f"{origin} a model of the brain's background"
    else:
        text += f"({made[0].noise})" if len(made) == 1 else "[describe its estimate]"
    if errors := {
        name: x for each in made for name, x in (each.model_error or {}).items()
    }:
        sizes = " and ".join(f"{100 * x:.3g} % in {name}" for name, x in errors.items())
        text += (
            f"; the model's error counted as further noise ({sizes}, of the response)"
        )
    return f"{text}."


def _criterion(fit: FitRecord) -> str:
    if fit.log.by_rival:
        return ""
    text = "Positions and orientations minimized the squared residual"
    if fit.log.prior is not None:
        text = (
            "The criterion was the likelihood under a Gaussian prior on the amplitudes"
        )
    if fit.log.search == "pairs" and not fit.sources.known.all():
        text += ", in a search that extends the published one by moves of two dipoles"
    return (
        f"{text}; time courses were solved by least squares for all dipoles together."
    )


def _dipoles(fit: FitRecord) -> list[str]:
    log, count = fit.log, fit.n_dipoles
    text = f"The number of dipoles was set to {count}"
    if log.source_count is not None:
        text = f"Dipoles were added while they stood out from noise, which gave {count}"
    if n_known := fit.sources.known.sum():
        text += f", with {n_known} given and held"
        text += (
            " in place" if log.refined else " at the nearest of the model's locations"
        )
    if log.provenance and log.provenance.n_init:
        text += f"; {log.provenance.n_init} started from given places"
    sentences = [f"{text}."]
    if kinds := log.hypotheses:
        odds = (
            "" if log.odds is None else f" over {kinds[1]} by {odds_in_words(log.odds)}"
        )
        sentences.append(
            "Single dipoles and mirrored pairs were compared by their evidence, which "
            f"favoured {kinds[0]}{odds}."
        )
    elif log.symmetric:
        sentences.append("They were fitted as pairs that are mirrored in the midline.")
    if fit.sources.rotation is not None:
        sentences.append("Each was free to turn from sample to sample.")
    return sentences


def _limits(fit: FitRecord) -> str:
    if (posterior := fit.posterior) is None or fit.sources.known.all():
        return ""
    text = (
        "Each fitted position is given "
        + "as the mean of its posterior, " * posterior.at_mean
    )
    text += "with the radius that holds 95 % of the posterior, from Gibbs sampling"
    if error := posterior.head_error:
        text += f" and an error of the head model of {1000 * error:.3g} mm"
    return f"{text}."


def _explained(fits: list[FitRecord]) -> str:
    shares = [explained_variance(fit.sources, fit.recording) for fit in fits]
    parts = [
        f"{np.median(found):.1f} % of the variance in the {name}"
        for kind, name in _sensors(fits).items()
        if (found := [each[kind] for each in shares if kind in each])
    ]
    median = "a median of " * (len(fits) > 1)
    text = f"The model explained {median}{' and '.join(parts)}"
    if len(fits) == 1 and fits[0].sources.contrast is not None:
        text += f", in the condition {fits[0].recording.comment}"
    return f"{text}." * bool(parts and fits[0].n_dipoles)
