"""The fits of an ICA's components, as one table."""

from html import escape

import numpy as np

from . import table
from .anatomy.heads import Head
from .anatomy.probabilities import dipole_anatomy
from .parts import FitRecord
from .recording import Component


def are_components(fits: list[FitRecord]) -> bool:
    """Tell whether there are fits, and each is that of an independent component's map."""
    return bool(fits) and all(fit.recording.component is not None for fit in fits)


def check_alike(fits: list[FitRecord]) -> None:
    """Refuse components that one methods paragraph would not describe."""
    if len(set(map(_settings, fits))) > 1:
        raise ValueError(
            "These components come from different ICAs or settings, so no one paragraph "
            "describes them. Take the fits of each call of apply_ap_ica by themselves."
        )


def _settings(fit: FitRecord) -> tuple[object, ...]:
    """List what the paragraph states, and so must be the same for all components."""
    log, made = fit.log, fit.log.provenance
    is_counted = log.source_count is not None
    pairing = "auto" if log.hypotheses is not None else log.symmetric
    settings = log.search, log.refined, log.reduce_rank, is_counted, pairing
    if made is None:  # a fit of release 0.1.0
        return settings
    # The preprocessing names the ICA's algorithm and its number of components.
    return *settings, made.prior, made.noise, made.fixed, made.preprocessing


def _component_of(fit: FitRecord) -> Component:
    assert fit.recording.component is not None
    return fit.recording.component


def component_columns(
    fits: list[FitRecord], heads: list[Head]
) -> dict[str, np.ndarray]:
    """Give a row for each dipole: in MNI space where all heads have it, else the head's.

    ``heads`` are the same fits, grouped by their subject and coregistration.
    """
    components = list(map(_component_of, fits))
    sizes = [fit.n_dipoles for fit in fits]
    columns = {
        "component": np.repeat([x.index for x in components], sizes),
        "rv_percent": np.repeat([x.residual_variance for x in components], sizes),
    }
    if max(sizes) > 1:
        columns["source"] = np.concatenate([np.arange(size) for size in sizes])
        amplitudes = [fit.sources.amplitudes[:, 0] for fit in fits]
        columns["rel_amplitude"] = np.concatenate(amplitudes)
    places = [
        dipole_anatomy(x.fits, x.trans, x.subject, x.subjects_dir, "aparc")
        for x in heads
    ]
    if not all("mni_x_mm" in each for each in places):
        positions = 1000 * np.concatenate([fit.sources.positions for fit in fits])
        return columns | {f"{x}_mm": positions[:, i] for i, x in enumerate("xyz")}
    # From the order of the heads back to that of the fits.
    order = np.argsort(np.concatenate([head.rows for head in heads]))
    for name in "mni_x_mm", "mni_y_mm", "mni_z_mm", "region":
        if all(name in each for each in places):
            columns[name] = np.concatenate([each[name] for each in places])[order]
    return columns


def _notes(fits: list[FitRecord], columns: dict[str, np.ndarray]) -> list[str]:
    """Explain the columns, and give each warning once with the components that it is of."""
    frame = table.frames_note(columns)
    notes = [f"{frame}; rv: residual variance of the map, which is low for a blink too"]
    if "" in columns.get("region", ()):
        notes.append("A dipole without a region lies outside those of the atlas.")
    whose: dict[str, list[int]] = {}
    for fit in fits:
        texts = [f"Warning: {text}" for text in fit.warnings]
        if fit.log.tie:
            texts.append("Other positions fit as well.")
        if not fit.n_dipoles:
            texts.append("No dipole was found.")
        for text in texts:
            whose.setdefault(text, []).append(_component_of(fit).index)
    for text, indices in whose.items():
        notes.append(
            text if len(indices) == len(fits) else f"Component(s) {indices}: {text}"
        )
    return notes


def as_text(fits: list[FitRecord], columns: dict[str, np.ndarray]) -> str:
    """Give the table of :func:`component_columns` and its notes, to be printed."""
    return "\n".join([*table.aligned(columns), *_notes(fits, columns)])


def as_html(fits: list[FitRecord], columns: dict[str, np.ndarray]) -> str:
    """Give the same for a page."""
    cells = table.html_table([table.formatted(*column) for column in columns.items()])
    return cells + "".join(f"<p>{escape(note)}</p>" for note in _notes(fits, columns))
