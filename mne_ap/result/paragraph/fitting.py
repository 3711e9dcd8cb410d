"""The sentences on how dipoles were found, and on how sure they are."""

import numpy as np

from ...heads.stock import SUBJECT as STOCK_SUBJECT
from ...heads.subjects import is_template
from ...solver.inference.summaries import MODE_RADIUS
from ..anatomy.naming import NEAR_MM
from ..parts import FitRecord, Hypothesis, odds_of
from ..prediction import explained_variance
from ..table import odds_in_words
from .inputs import sensor_names
from .wording import counted, in_series, span_of

_RIVALS = {
    "rap_music": "RAP-MUSIC (Mosher and Leahy, 1999)",
    "trap_music": "truncated RAP-MUSIC (Mäkelä et al., 2018)",
    "rap_beamformer": "a recursive beamformer (Ilmoniemi and Sarvas, 2019)",
}
#: Below these odds, the next best model is to be reported with the best.
_WEAK_ODDS = 10


def was_searched(fit: FitRecord) -> bool:
    """Tell whether any position was sought, and not all were given."""
    return fit.log.source_count is not None or not fit.sources.known.all()


def method(fit: FitRecord, what: str = "Sources") -> list[str]:
    """Name the method and the software; ``what`` is the sentence's subject."""
    made = fit.log.provenance
    name = _RIVALS.get(fit.log.search, "Alternating Projection (Adler et al., 2024)")
    software = made.software.replace(", ", " and ") if made else "mne_ap and MNE-Python"
    shape = "patches of cortex" if fit.sources.patches else "equivalent current dipoles"
    verb = (
        f"fitted as {shape} by {name}" if was_searched(fit) else f"modelled as {shape}"
    )
    return [f"{what} were {verb}, using {software} (Gramfort et al., 2013)."]


def known_dipoles(fit: FitRecord) -> list[str]:
    """Say how many dipoles were given, and where they were held."""
    n_known = int(fit.sources.known.sum())
    if not n_known:
        return []
    where = "there" if fit.log.refined else "at the nearest points of the source space"
    return [
        f"For {counted(n_known, 'dipole')}, positions were given beforehand, from "
        f"[describe their origin], and held {where}."
    ]


def criterion(fit: FitRecord) -> list[str]:
    """Say what the search optimized, and how."""
    log, made = fit.log, fit.log.provenance
    if log.by_rival:
        return []
    if log.prior is None:
        sentences = ["The fit minimized the squared residual of the whitened data."]
    else:
        text = (
            "The fit maximized the likelihood under a Gaussian prior on the amplitudes"
        )
        if fit.recording.component is None:
            is_given = made is not None and made.prior != "auto"
            how = "set to" if is_given else "estimated from the data as"
            text += f", whose scale was {how} {1e9 * log.prior:.3g} nAm"
        sentences = [f"{text}."]
    n_sought = (~fit.sources.known).sum()
    if log.search == "pairs" and (n_sought > 1 or log.source_count is not None):
        sentences.append(
            "The published search, which moves one dipole at a time, was extended by moves "
            "of several dipoles at once."
        )
    return sentences


def kind_of_source(fits: list[FitRecord]) -> list[str]:
    """Describe patches, rotation, the weak direction, and leaving the grid."""
    fit, made, sentences = fits[0], fits[0].log.provenance, []
    if made and made.radii is not None:
        radii = in_series((f"{1000 * radius:g}" for radius in made.radii), "or")
        sentences.append(
            "A patch was a geodesic disc of uniform current along the cortical normals, "
            f"with a radius of {radii} mm."
        )
    if fit.sources.rotation is not None:
        sentences.append("Each dipole was free to turn from sample to sample.")
    has_meg = sensor_names(fits).keys() - {"eeg"}  # EEG hardly has a weak direction
    if made and not made.fixed and (has_meg or fit.log.reduce_rank is True):
        fate = {
            "auto": "kept only where the data supported it",
            True: "left out",
            False: "always kept",
        }[fit.log.reduce_rank]
        sentences.append(
            f"The direction of current that the sensors see least was {fate}."
        )
    if fit.log.refined and not fit.sources.known.all():
        sentences.append(
            "Positions were not confined to the points of the source space."
        )
    return sentences


def number_of_dipoles(fit: FitRecord) -> list[str]:
    """Say how the number of dipoles and their pairing were decided."""
    log, made = fit.log, fit.log.provenance
    dipoles = counted(fit.n_dipoles, "source" if fit.sources.patches else "dipole")
    if fit.sources.known.any():
        dipoles += " in all"
    is_counted = log.source_count is not None
    if not is_counted:
        sentences = [f"The model was specified beforehand to have {dipoles}."]
    elif log.hypotheses:
        sentences = []
    else:
        sentences = [
            "Sources were added for as long as each explained more than noise and model "
            f"error could, which gave {dipoles}."
        ]
    if log.hypotheses:
        has_known = bool(fit.sources.known.any())
        sentences += comparison(log.hypotheses, is_counted, None, has_known)
    elif log.symmetric:
        sentences.append("Dipoles were fitted as pairs, mirrored in the midline.")
    if made and made.n_init:
        sentences.append(
            f"The search started from given positions for {counted(made.n_init, 'dipole')}."
        )
    return sentences


def comparison(
    hypotheses: list[Hypothesis],
    is_counted: bool,
    symmetric: bool | None,
    has_known: bool = False,
) -> list[str]:
    """Say which models were compared by their evidence, and the odds for the best.

    ``is_counted`` tells whether the number of dipoles was free, ``symmetric`` is that
    option (None for "auto"), and ``has_known`` whether given dipoles were in every model.
    """
    sources = {
        None: "single dipoles and pairs mirrored in the midline",
        True: "dipole pairs mirrored in the midline",
        False: "single dipoles",
    }[symmetric]
    best, odds = hypotheses[0], odds_of(hypotheses)
    if odds is None:
        return [f"The search gave {best}."] if len(best.pos) else []
    the_best = "Besides the given dipoles, the best" if has_known else "The best"
    models = "Models with different numbers of" if is_counted else "Combinations of"
    result = (
        f"{the_best} had {best}, with odds of {odds_in_words(odds)} against the next best, "
        f"which had {hypotheses[1]}"
    )
    if odds < _WEAK_ODDS:
        result += "; the data therefore do not decide clearly between the two"
    return [
        f"{models} {sources} were compared by their Bayesian evidence.",
        f"{result}.",
    ]


def doubts(fit: FitRecord) -> list[str]:
    """Admit a search that did not converge, or that met an equally good solution."""
    sentences = []
    if not fit.log.converged:
        sentences.append(
            "The search reached its limit of iterations before it converged."
        )
    if fit.log.tie:
        sentences.append(
            "Other positions fitted the data equally well within the noise."
        )
    return sentences


def uncertainty(fit: FitRecord) -> list[str]:
    """Say what is reported of the posterior: the position, and the radius."""
    posterior = fit.posterior
    if posterior is None or fit.sources.known.all():
        return []
    sentences = [
        "The posterior distribution of the positions was drawn by Gibbs sampling."
    ]
    if posterior.at_mean:
        text = (
            "Each dipole was moved from the best fit to the centre of its posterior mode, "
            f"the mean of the samples within {1000 * MODE_RADIUS:.0f} mm"
        )
        if fit.log.refined:
            text += (
                ", or part of the way if that mode was narrower than the grid's step"
            )
        else:
            text += ", and from there to the nearest point of the source space"
        sentences.append(f"{text}.")
    text = "Its" if posterior.at_mean else "Each dipole's"
    text += " uncertainty is given as the radius that holds 95 % of its posterior"
    if posterior.head_error:
        text += (
            f", after widening that by an assumed head model error of "
            f"{1000 * posterior.head_error:.3g} mm (root mean square)"
        )
    if odds_of(fit.log.hypotheses or []) is not None:
        text += (
            ", and it averages over the competing models in proportion to their odds"
        )
    elif posterior.mirrored:
        text += "; the symmetry of each pair was taken as exact"
    return [*sentences, f"{text}."]


def variance_explained(fits: list[FitRecord], *, as_median: bool = False) -> list[str]:
    """Give the explained variance by type of sensor: its range, or its median."""
    shares = [explained_variance(fit.sources, fit.recording) for fit in fits]
    parts = []
    for kind, name in sensor_names(fits).items():
        percents = [each[kind] for each in shares if kind in each]
        if percents:
            size = span_of(
                [float(np.median(percents))] if as_median else percents, ".1f"
            )
            parts.append(f"{size} % of the variance at the {name}")
    if not parts or not fits[0].n_dipoles:
        return []
    text = (
        f"The model explained {'a median of ' if as_median else ''}{in_series(parts)}"
    )
    if fits[0].sources.contrast is not None:
        only = f" in the condition {fits[0].recording.comment}"
        text += only if len(fits) == 1 else ", depending on the condition"
    return [f"{text}."]


def anatomy(fit: FitRecord) -> list[str]:
    """Name the coordinates and the atlas, if the fit knows its brain."""
    made, subject = fit.log.provenance, fit.space.subject
    if not fit.n_dipoles or not (is_template(subject) or (made and made.subjects_dir)):
        return []
    text = "Coordinates are given in MNI305 space"
    if subject == STOCK_SUBJECT:  # the ready-made head for simulations has no atlas
        return [f"{text}."]
    text += (
        ", and regions are those of FreeSurfer's cortical atlas (Desikan et al., 2006) and "
        "subcortical segmentation."
    )
    if not fit.by_localize or fit.posterior is None or fit.sources.known.all():
        return [text]
    return [
        text,
        f"Each fitted source is named by the most probable region within {NEAR_MM:.0f} mm "
        "of it.",
    ]
