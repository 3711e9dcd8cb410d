"""How a fit was made, in the words of a methods section."""

from collections import Counter
from html import escape

from mne.io.constants import FIFF

from .parts import FitRecord, Provenance
from .recording import Recording

_METHODS = {
    "pairs": 'Alternating Projection, then moves of two dipoles at once (search="pairs")',
    "single": 'Alternating Projection as published (search="single")',
    "rap_music": "RAP-MUSIC",
    "trap_music": "Truncated RAP-MUSIC",
    "rap_beamformer": "Recursive beamformer",
}
_WEAK_DIRECTION = {
    "auto": "kept only where the data support it",
    True: "dropped",
    False: "kept",
}
_GRADIOMETER_COILS = {
    code
    for name, code in FIFF.items()
    if name.startswith("FIFFV_COIL") and "GRAD" in name
}
_UNKNOWN = "not recorded"


def describe(fit: FitRecord) -> dict[str, str]:
    """Give each fact under its heading. A fit of release 0.1.0 lacks some."""
    log, made = fit.log, fit.log.provenance
    facts = {
        "Software": made.software if made else _UNKNOWN,
        "Method": _METHODS.get(log.search, log.search),
        "Criterion": "" if log.by_rival else _criterion(fit),
        "Dipoles": _dipoles(fit),
        "Data": _data(fit),
        "Channels": _channels(fit),
        "Noise covariance": made.noise if made and made.noise else _UNKNOWN,
        "Rank": f"{log.n_dims or _UNKNOWN} after whitening (rank={log.rank!r})",
        "Source space": _source_space(fit),
    }
    if made and made.model_error:
        sizes = (f"{100 * x:.3g} % in {name}" for name, x in made.model_error.items())
        facts["Model error"] = (
            f"counted as noise: of the response, {' and '.join(sizes)}"
        )
    if not (made and made.fixed):
        facts["Weakest orientation"] = (
            f"{_WEAK_DIRECTION[log.reduce_rank]} (reduce_rank={log.reduce_rank!r})"
        )
    if made and not log.by_rival:
        facts["Convergence"] = (
            f"{'reached' if log.converged else 'NOT reached'}; {log.n_iter} "
            f"sweep(s), with max_iter={made.max_iter} and tol={made.tol:g}"
        )
    if (contrast := fit.sources.contrast) is not None:
        facts["Conditions"] = (
            f"{', '.join(map(repr, contrast.conditions))} share positions and "
            "orientations, each weighted by its number of trials"
        )
    if log.refined:
        facts["Refinement"] = _refinement(made)
    if fit.posterior is not None:
        facts["Posterior"] = (
            "locations sampled on the grid; the chains' largest R-hat is "
            f"{fit.posterior.r_hat.max(initial=1):.2f}; each dipole is at "
            + ("the mean of its mode" if fit.posterior.at_mean else "the best fit")
        )
        if made and made.in_group:
            facts["Posterior"] = "given the group's place; each dipole is at its mean"
        facts["Radius"] = "holds 95 % of the posterior, " + (
            f"widened by a head model's error of {1000 * error:.3g} mm (root mean square)"
            if (error := fit.posterior.head_error)
            else "with the head model taken as exact"
        )
        if log.hypotheses:
            facts["Radius"] += "; every kind of answer counts by its odds"
        elif fit.posterior.mirrored:
            facts["Radius"] += "; the mirror is taken as exact"
    return {heading: text for heading, text in (facts | fit.choices).items() if text}


def as_html(facts: dict[str, str]) -> str:
    """Give facts as a table for a page."""
    rows = "".join(
        f'<tr><th scope="row">{escape(heading)}</th>'
        f'<td style="overflow-wrap: anywhere">{escape(text)}</td></tr>'
        for heading, text in facts.items()
    )
    return f'<table class="table table-sm"><tbody>{rows}</tbody></table>'


def trials(recording: Recording) -> str:
    """Word ``nave``, unless it is one: MNE gives that where it does not know."""
    if recording.nave <= 1:  # a difference of two such averages has a half
        return ""
    if recording.grand_average_of:
        return f"{recording.grand_average_of} averages"
    # A difference of averages has the noise of a number that need not be whole.
    count = f"{recording.nave:.1f}".removesuffix(".0")
    return f"{count} effective trials" if "." in count else f"{count} trials"


def tesla_sensors(recording: Recording) -> str:
    """Name the channels of MNE's type "mag", which are gradiometers in CTF and KIT."""
    channels, info = recording.channels, recording.info
    rows = channels.rows_in(info["ch_names"])[channels.types == "mag"]
    coils = {int(info["chs"][row]["coil_type"]) & 0xFFFF for row in rows}
    return "axial gradiometers" if coils <= _GRADIOMETER_COILS else "magnetometers"


def _criterion(fit: FitRecord) -> str:
    prior, made = fit.log.prior, fit.log.provenance
    if prior is None:
        return "least squares (prior=None)"
    text = "likelihood under a Gaussian prior on the amplitudes"
    if fit.recording.component is None:
        text += f", typically {1e9 * prior:.3g} nAm"
    if made:
        text += f" (prior={made.prior!r})"
    return f"{text}; amplitudes and gof are least squares"


def _dipoles(fit: FitRecord) -> str:
    made, given = fit.log.provenance, fit.log.source_count is None
    text = f"{fit.n_dipoles}, " + ("as asked" if given else 'by n_sources="auto"')
    if made and made.in_group:
        text = f"{fit.n_dipoles}, those of the group"
    if n_known := fit.sources.known.sum():
        text += f"; {n_known} of them known and held"
    if kinds := fit.log.hypotheses:
        text += f'; {kinds[0]}, by the evidence (symmetric="auto")'
        if fit.log.odds is not None:
            text += f", at odds of {fit.log.odds:.3g} to 1 against {kinds[1]}"
    elif fit.log.symmetric and (plane := fit.space.midplane):
        text += f"; in pairs mirrored in {plane.frame} x = 0 (symmetric=True)"
    if made and made.radii is not None:
        radii = ", ".join(f"{1000 * radius:g}" for radius in made.radii)
        text += f"; geodesic discs of uniform current, with radii among {radii} mm"
    if fit.sources.rotation is not None:
        text += "; each with a fixed place and a free orientation at every sample"
        text += " (rotating=True)"
    if made and made.n_init:
        text += f"; {made.n_init} started from given places"
    return text


def _data(fit: FitRecord) -> str:
    recording = fit.recording
    if recording.component is not None:
        return f"the map of independent component {recording.component.index}"
    if recording.data is None:
        return recording.comment
    info, times = recording.info, 1000 * recording.times
    count = trials(recording) or "one trial or an unknown number (nave=1)"
    if recording.epoch is not None:
        count = "one trial"
    return (
        f"{recording.comment!r}, {times[0]:.1f} to {times[-1]:.1f} ms, {len(times)} "
        f"sample(s) at {info['sfreq']:.5g} Hz, {count}; pass band "
        f"{info['highpass']:.3g} to {info['lowpass']:.4g} Hz according to its info"
    )


def _channels(fit: FitRecord) -> str:
    channels = fit.recording.channels
    counts = Counter(channels.types.tolist())
    names = {
        "mag": tesla_sensors(fit.recording),
        "grad": "planar gradiometers",
        "eeg": "electrodes",
    }
    text = ", ".join(f"{counts[k]} {name}" for k, name in names.items() if counts[k])
    if "eeg" in counts:
        text += "; EEG against its average"
    if n_projected := len(channels.removed) - ("eeg" in counts):
        text += f"; {n_projected} direction(s) removed by the data's projectors"
    if channels.compensation:
        text += f"; compensation grade {channels.compensation}"
    return text


def _source_space(fit: FitRecord) -> str:
    space, made = fit.space, fit.log.provenance
    text = f"{len(space.positions)} {space.kind} locations"
    if space.subject:
        text += f" of subject {space.subject!r}"
    if made:
        if made.in_cortex:
            text += f", of which the {made.n_searched} in the cortex were searched"
        elif made.n_searched < len(space.positions):
            text += f", of which the label's {made.n_searched} were searched"
        text += f"; {'fixed' if made.fixed else 'free'} orientations"
    return text


def _refinement(made: Provenance | None) -> str:
    text = "off the grid, with free orientations"
    return f"{text}, {made.refinement}" if made and made.refinement else text
