"""A fit as columns, as text and as HTML."""

import re
from collections.abc import Container
from html import escape
from typing import Any

import numpy as np

from ..adapters.space.source_space import turning_share
from ..solver.offgrid.confidence import CHI2_95_3D
from ..support.messages import listed
from .anatomy.naming import UNPLACED
from .anatomy.probabilities import dipole_anatomy, posterior_regions
from .estimates import find_vertices
from .headings import heading
from .methods import trials
from .parts import HEAD_WIDTH, Confidence, FitRecord, Hypothesis
from .patches import patch_columns, patch_remarks
from .prediction import explained_variance

# The data frame alone has these: printed tables have to fit a page.
_DETAILS: tuple[str, ...] = (
    "ori_",
    "mri_",
    "src_index",
    "vertex",
    "known",
    "gof",
    "tie",
    "label",
    "explained",
    "odds",
    "region_percent",
)
_DETAILS += ("diff_time", "shift_x", "shift_y", "shift_z")
# The default search needs no mention, and its name would suggest pairs of dipoles.
_SEARCHES = {"pairs": "", "single": "published search"}
_TYPES = {"eeg": "EEG", "mag": "mag", "grad": "grad"}
_COMPARED = ("diff_", "shift_", "moved")
_TEXTS = ("name", "person", "condition", "region")
_IN_WORDS = {"True": "yes", "False": "no", "nan": "n/a", "inf": "∞"}
_N_REGIONS_PRINTED = 3
_SURE = 1000  # odds beyond this rest on the model more than on the data
#: A dipole is suspect above this amplitude (Am) and below this ``gain_ratio``.
_STRONG, _FAINT = 150e-9, 0.5


def columns(
    fit: FitRecord,
    trans: Any = None,
    subject: str | None = None,
    subjects_dir: Any = None,
    parcellation: str = "aparc",
) -> dict[str, np.ndarray]:
    """Give the table's columns, which need no pandas."""
    sources, count = fit.sources, fit.n_dipoles
    peaks = np.abs(sources.amplitudes).argmax(axis=1)
    parts, vertices = find_vertices(fit.space, sources.locations)
    table = {"source": np.arange(count)}
    if sources.names != [f"Dipole {i}" for i in range(count)]:
        table["name"] = np.array(sources.names, str)
    table |= {f"{x}_mm": 1000 * sources.positions[:, i] for i, x in enumerate("xyz")}
    table |= {
        f"ori_{x}": sources.orientations[:, i].copy() for i, x in enumerate("xyz")
    }
    if (component := fit.recording.component) is None:
        table["peak_nAm"] = 1e9 * sources.amplitudes[np.arange(count), peaks]
        table["peak_time_s"] = fit.recording.times[peaks]
    else:
        table["rel_amplitude"] = sources.amplitudes[:, 0].copy()
        table["rv_percent"] = np.full(count, component.residual_variance)
    if sources.rotation is not None and fit.recording.data is not None:
        table["turning_percent"] = 100 * turning_share(sources.moments)
    if fit.shown_confidence is not None:
        table["conf_mm"] = 1000 * _longest_half_axes(fit.shown_confidence)
    if fit.posterior is not None:
        table["radius_mm"] = 1000 * fit.posterior.radius
    if sources.partners is not None or fit.log.hypotheses is not None:
        table["pair"] = pair_numbers(fit)
    table |= patch_columns(fit)
    if sources.contrast is not None:
        table |= sources.contrast.columns()
    if sources.gof_gains is not None:
        table["adds_gof"] = sources.gof_gains.copy()
    table |= {"src_index": parts, "vertex": vertices, "known": sources.known.copy()}
    table |= {
        "gof": np.full(count, fit.sources.gof),
        "tie": np.full(count, fit.log.tie),
    }
    if fit.log.odds is not None:
        table["odds"] = np.full(count, fit.log.odds)
    for kind, share in explained_variance(sources, fit.recording).items():
        table[f"explained_{kind}"] = np.full(count, share)
    return table | dipole_anatomy([fit], trans, subject, subjects_dir, parcellation)


def _longest_half_axes(confidence: Confidence) -> np.ndarray:
    """Give that of each dipole's 95 % ellipsoid (m), but no more than spans the head.

    An ellipsoid comes from the curvature at the fit, and can be metres long where that
    is flat. The dipole is in the head all the same.
    """
    variances = np.linalg.eigvalsh(confidence.pos_cov)[:, 2].clip(0)
    return np.minimum(np.sqrt(CHI2_95_3D * variances), HEAD_WIDTH)


def pair_numbers(fit: FitRecord) -> np.ndarray:
    """Give both dipoles of each mirrored pair its number, from one; the others zero."""
    rows, partners = np.arange(fit.n_dipoles), fit.sources.partners
    if partners is None:
        return 0 * rows
    return (partners >= 0) * np.cumsum(rows < partners)[np.minimum(rows, partners)]


def with_missing(frame: Any) -> Any:
    """Give a data frame's ``moved`` the type that can be missing and still be a mask."""
    return frame.astype({"moved": "boolean"}) if "moved" in frame else frame


def headline(fit: FitRecord) -> str:
    """Sum a fit up in one line."""
    recording, log = fit.recording, fit.log
    words = [f"{fit.n_dipoles} dipole{'s' * (fit.n_dipoles != 1)}"]
    if fit.sources.rotation is not None:
        words = [words[0].replace(" ", " rotating ")]
    if fit.sources.patches is not None:
        words = [f"{fit.n_dipoles} patch{'es' * (fit.n_dipoles != 1)}"]
    if recording.epoch is not None:
        words.append(f"epoch {recording.epoch}")
    if recording.comment:
        words.append(repr(recording.comment))
    if recording.data is not None and recording.component is None:
        words.append(trials(recording))
        words.append(
            "{:.4g} to {:.4g} s".format(*recording.times[[0, -1]].round(7) + 0)
        )
    words.append(f"{len(recording.channels.names)} channels")
    if log.n_dims is not None:
        words.append(f"rank {log.n_dims}")
    if log.symmetric and log.hypotheses is None and fit.space.midplane is not None:
        words.append(f"mirrored in {fit.space.midplane.frame} x = 0")
    if log.provenance is not None and log.provenance.in_cortex:
        words.append("cortex only")
    elif log.provenance is not None and log.provenance.regions:
        words.append(f"only in {listed(log.provenance.regions, 4)}")
    if log.prior is not None:
        size = f"{1e9 * log.prior:.3g} nAm" if recording.component is None else "auto"
        words.append(f"prior {size}")
    if shares := explained_variance(fit.sources, recording):
        each = (f"{share:.1f} % of {_TYPES[kind]}" for kind, share in shares.items())
        words.append(f"explains {' and '.join(each)}")
    words.append(f"whitened gof {fit.sources.gof:.1f} %")
    if recording.component is not None:
        words.append(f"residual variance {recording.component.residual_variance:.1f} %")
    words += [_SEARCHES.get(log.search, log.search), "refined" * log.refined]
    return ", ".join(filter(None, words))


def remarks(fit: FitRecord) -> list[str]:
    """Say what a reader of the table must not miss."""
    found = ([] if fit.log.converged else ["Not converged."]) + _kind_of_answer(fit)
    if fit.log.tie:
        index, alternative = next(
            item for item in enumerate(fit.log.alternatives) if item[1].tie
        )
        distance = (
            1000 * np.linalg.norm(alternative.pos - fit.sources.positions, axis=1).max()
        )
        found.append(
            f"Tie: alternatives[{index}] fits as well within noise (gof "
            f"{alternative.gof:.2f} %), with a dipole {distance:.0f} mm from here."
        )
    found += _why_none(fit) + _suggest_prior(fit) + patch_remarks(fit)
    if fit.shown_confidence is not None:
        anywhere = np.flatnonzero(
            _longest_half_axes(fit.shown_confidence) >= HEAD_WIDTH
        )
        if len(anywhere):
            found.append(
                f"The ellipsoid of dipole(s) {anywhere.tolist()} spans the whole head."
            )
    contrast = fit.sources.contrast
    if contrast is not None and len(contrast.conditions) > 1:
        found.append(
            f"{len(contrast.conditions)} conditions share these dipoles, and are compared "
            f"with {contrast.conditions[0]!r}."
            + " Shifts need a forward that refine=True accepts."
            * (contrast.shifts is None)
        )
        absent = np.flatnonzero(~contrast.tested & ~fit.sources.known).tolist()
        if absent and contrast.index and contrast.shifts is not None:
            found.append(
                f"Dipole(s) {absent} are too weak or ill placed in "
                f"{contrast.conditions[0]!r} or {contrast.conditions[contrast.index]!r} "
                "to tell whether they moved."
            )
    if fit.log.symmetric and fit.log.hypotheses is None and fit.posterior is not None:
        found.append(
            "The radius takes the mirror as exact."
            if fit.posterior.mirrored
            else "This posterior of an earlier release ignores the mirror, so its regions "
            "may be of the other side. Call sample_posterior again."
        )
    if changed := list(fit.edited):
        found.append(
            f"Dipole(s) {changed} were changed later, and are shown as fitted."
        )
    return found


def _kind_of_answer(fit: FitRecord) -> list[str]:
    """Say which dipoles are pairs, and how sure the evidence is of such an answer."""
    if not (kinds := fit.log.hypotheses) or fit.sources.known.all():
        return []
    numbers = pair_numbers(fit)
    words = [
        "Dipoles {} and {} are a mirrored pair.".format(
            *np.flatnonzero(numbers == i + 1)
        )
        for i in range(numbers.max())
    ]
    if (odds := fit.log.odds) is not None:
        words.append(
            odds_sentence(odds, kinds)
            + (", beside the known." if fit.sources.known.any() else ".")
        )
    return [" ".join(words)] if words else []


def odds_sentence(odds: float, kinds: list[Hypothesis]) -> str:
    """Compare the two likeliest kinds of answer; without a full stop."""
    size = odds_in_words(odds)
    return f"The odds are {size} for {kinds[0]} against the next best, {kinds[1]}"


def odds_in_words(odds: float) -> str:
    """Word odds with no more digits than they deserve."""
    size = f"{odds:.{int(odds < 10)}f}" if odds < _SURE else f"over {_SURE}"
    return f"{size} to 1"


def _why_none(fit: FitRecord) -> list[str]:
    """Say why a count ended without a dipole of its own, and what to try."""
    count = fit.log.source_count
    if count is None or len(count.gain) < 2 or not fit.sources.known.all():
        return []
    reached = max(0.0, 100 * count.gain[1] / count.needed[1])
    return [
        f"No {'further ' * bool(fit.n_dipoles)}dipole stands out from the noise: the best "
        f"has {reached:.0f} % of the evidence that it needs. Narrow the window to the "
        "response's peak, mark bad channels, pass the epochs if this was an average, or "
        "give n_sources and read the radius. If the response begins before time zero, "
        "apply a baseline that ends before it."
    ]


def _suggest_prior(fit: FitRecord) -> list[str]:
    """Name the prior where least squares shows its typical faults."""
    sources, log = fit.sources, fit.log
    if log.prior is not None or log.by_rival:
        return []
    remedy = 'Try prior="auto", which prefers dipoles of ordinary strength.'
    in_am = fit.recording.data is not None and fit.recording.component is None
    if sources.gain_ratio is not None and in_am:
        strong = np.abs(sources.amplitudes).max(axis=1) > _STRONG
        suspect = strong & (sources.gain_ratio < _FAINT) & ~sources.known
        if suspect.any():
            return [
                f"Dipole(s) {np.flatnonzero(suspect).tolist()} are very strong where the "
                f"sensors see little, as deep fits of noise are. {remedy}"
            ]
    return [remedy] if log.tie else []


def _cells(fit: FitRecord, *where: Any) -> list[list[str]]:
    """Give the columns that are printed, each headed by its name."""
    shown, table = [], columns(fit, *where)
    hidden = _DETAILS + ("x_", "y_", "z_") * (fit.by_localize and "mni_x_mm" in table)
    if not fit.has_pairs:
        hidden += ("pair",)
    if fit.sources.contrast is not None and fit.sources.contrast.index == 0:
        hidden += _COMPARED  # the others are compared with it
    for name, values in table.items():
        if not name.startswith(hidden):
            shown.append(formatted(name, values))
    return shown


def formatted(name: str, values: np.ndarray) -> list[str]:
    """Give a column's name and its cells, with the digits that its unit deserves."""
    if name == "pair":
        return [name, *(str(x or "-") for x in values)]
    digits = 1 if name.endswith("_mm") else 4 if name.endswith("_s") else 2
    form = f"z.{digits}f" if values.dtype.kind == "f" else ""
    return [name, *("n/a" if x is None else format(x, form) for x in values)]


def _lines(shown: list[list[str]]) -> list[str]:
    padded = [[cell.rjust(max(map(len, cells))) for cell in cells] for cells in shown]
    return ["  ".join(row) for row in zip(*padded, strict=True)]


def aligned(table: dict[str, np.ndarray]) -> list[str]:
    """Give columns as lines of text."""
    return _lines([formatted(*column) for column in table.items()])


def html_table(shown: list[list[str]]) -> str:
    """Give formatted columns as a table for a page, headed by words."""
    head, worded = "", []
    for name, *cells in shown:
        # The tooltip leads to the same column in a data frame or a CSV file.
        head += f'<th title="{escape(name)}">{_html_heading(name)}</th>'
        worded.append(cells if name in _TEXTS else [_IN_WORDS.get(x, x) for x in cells])
    body = "".join(
        "<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>"
        for row in zip(*worded, strict=True)
    )
    return (
        '<div style="overflow-x: auto"><table class="table table-sm small">'
        f'<thead style="vertical-align: bottom"><tr>{head}</tr></thead>'
        f'<tbody style="white-space: nowrap">{body}</tbody></table></div>'
    )


def _html_heading(name: str) -> str:
    """Let a heading wrap, but not between a sign or an axis and its word."""
    return re.sub(r" (?=%|[xyz] |points)", "&nbsp;", escape(heading(name)))


def frames_note(names: Container[str], head: str = "x, y, z", mni: str = "mni") -> str:
    """Name the coordinate frames that are among the names of some columns."""
    frames = {
        "x_mm": f"{head}: head coordinates (right, front, up)",
        "mni_x_mm": f"{mni}: MNI305, as in FreeSurfer",
    }
    return "; ".join(text for name, text in frames.items() if name in names)


def _likely_regions(fit: FitRecord, shown: list[list[str]], where: Any) -> list[str]:
    """Word each dipole's likeliest regions, since a single name claims too much."""
    if fit.posterior is None or all(cells[0] != "region" for cells in shown):
        return []
    lines = []
    for dipole, found in posterior_regions(fit, fit.posterior, *where[:3]).items():
        shares = {name: f"{name} {100 * p:.0f} %" for name, p in found.probabilities}
        likeliest = list(shares)[:_N_REGIONS_PRINTED]
        text = ", ".join(shares[name] for name in likeliest)
        if found.name != likeliest[0]:
            here = shares.get(found.name, UNPLACED)
            others = ", ".join(shares[x] for x in likeliest if x != found.name)
            text = f"{here} where it is shown; otherwise {others}"
        lines.append(f"{fit.sources.names[dipole]}: {text}")
    return lines


def _notes(fits: list[FitRecord]) -> list[str]:
    """Give the remarks and then the warnings of some conditions, each once."""
    notes = [remark for fit in fits for remark in remarks(fit)]
    notes += [f"Warning: {text}" for fit in fits for text in fit.warnings]
    return list(dict.fromkeys(notes))


def as_text(fits: list[FitRecord], *where: Any) -> str:
    """Give the table of a fit, or those of conditions that share their dipoles.

    What they have in common follows once. ``where`` goes to :func:`columns`.
    """
    lines, shown = [], list[list[str]]()
    for fit in fits:
        lines.append(f"<DipoleFit | {headline(fit)}>")
        shown = _cells(fit, *where)
        if fit.n_dipoles:
            lines += _lines(shown)
    if fits[0].n_dipoles:
        lines.append(frames_note([cells[0] for cells in shown]))
        lines += _likely_regions(fits[0], shown, where)
    return "\n".join(lines + _notes(fits))


def as_html(fits: list[FitRecord], *where: Any) -> str:
    """Give the same as :func:`as_text` for a page."""
    page, shown = "", list[list[str]]()
    for fit in fits:
        shown = _cells(fit, *where)
        if shown[-1][0] == "region":  # a narrow page scrolls the last columns away
            shown.insert(1, shown.pop())
        compared = [cells for cells in shown if cells[0].startswith(_COMPARED)]
        page += f"<p>{escape(headline(fit))}</p>"
        page += html_table([cells for cells in shown if cells not in compared])
        if compared and fit.sources.contrast is not None:
            first = fit.sources.contrast.conditions[0]
            page += f"<p>Compared with {escape(repr(first))}:</p>"
            page += html_table([shown[0], *compared])
    frames = frames_note([cells[0] for cells in shown], "Head x, y, z", "MNI")
    page += f"<p><small>{frames}</small></p>"
    for line in _likely_regions(fits[0], shown, where):
        page += f"<p>{escape(line)}</p>"
    for note in _notes(fits):
        page += f"<p><strong>{escape(note)}</strong></p>"
    return page
