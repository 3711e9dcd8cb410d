"""The section behind ``DipoleFit.add_to_report``."""

from typing import Any

import matplotlib.pyplot as plt
import mne
import mne.utils
from matplotlib.figure import Figure

from ..adapters.arguments import check_type
from ..adapters.space.source_space import as_transform
from ..heads.subjects import is_template
from ..result import components, methods, paragraph, summary, table
from ..result.anatomy.coordinates import own_head, subject_folder, warn_if_other_head
from ..result.anatomy.heads import find_heads
from ..result.parts import FitRecord
from ..result.time_courses import shared_waveforms
from ..support.optional import require
from .count import plot_source_count
from .many import plot_many
from .overview import plot_fit
from .scalp import plot_electrodes
from .slices import plot_mri
from .sources import plot_fitted
from .traces import plot_traces

_STRIP = 0.2  # inches, for the line under a picture


def add_to_report(
    fits: list[FitRecord],
    report: mne.Report,
    title: str,
    trans: Any,
    subject: str | None,
    subjects_dir: Any,
    tags: tuple[str, ...],
    more_facts: dict[str, str] | None = None,
) -> None:
    """Add the tables, figures and methods of a fit, or of conditions that share dipoles."""
    check_type(report, "report", mne.Report)
    fitted = (fit := fits[0]).space.subject
    where = _head_for(fit, report, trans, subject, subjects_dir)
    trans, subject, subjects_dir = where
    if trans is not None:
        warn_if_other_head(fit.space, trans, subject)
    page = table.as_html(fits, *where)
    figures = {"Traces": plot_traces(fits)} if all(x.traces for x in fits) else {}
    if fit.n_dipoles and fit.recording.data is not None and not fit.recording.component:
        figures["Sources"] = plot_fitted(fit, *where, shared_waveforms(fits))
    for i, each in enumerate(fits):
        name = "Positions, time courses and fields" + f", condition {i}" * (
            len(fits) > 1
        )
        figures[name] = plot_fit(each, *where, None, False)
    if trans is not None and fit.n_dipoles:
        folder = subject_folder(subject, subjects_dir)
        if (folder / "mri" / "T1.mgz").is_file():
            figures["Slices of the MRI"] = plot_mri(fit, *where)
    if (
        trans is not None
        and is_template(subject)
        and "eeg" in fit.recording.channels.types
    ):
        to_mri, folder = (
            as_transform(trans, "head", "mri"),
            subject_folder(subject, subjects_dir),
        )
        if (folder / f"bem/{subject}-head.fif").is_file():
            figures["Electrodes on the template"] = plot_electrodes(fit, to_mri, folder)
    for name in figures.keys() - {"Traces"}:
        stamp(figures[name], fitted)
    if fit.log.source_count is not None:
        figures["Number of sources"] = plot_source_count(fit, False)
    facts = methods.as_html(methods.describe(fit) | (more_facts or {}))
    in_group = (
        fit.log.provenance and fit.log.provenance.in_group
    )  # it has the paragraph
    prose = "" if in_group else paragraph.as_html(paragraph.of_fits(fits))
    opening = paragraph.as_html("\n".join(summary.summarize(fits, *where)))
    parts = {"Summary": opening, "Dipoles": page, **figures, "Methods": prose + facts}
    add_parts(report, parts, title, tags)


def add_components(
    fits: list[FitRecord],
    report: mne.Report,
    title: str,
    trans: Any,
    subject: str | None,
    subjects_dir: Any,
    tags: tuple[str, ...],
) -> None:
    """Add an ICA's table, all its dipoles on the MRI, each map's fit, and the methods."""
    check_type(report, "report", mne.Report)
    if trans is not None:
        trans, subject, subjects_dir = _head_for(
            fits[0], report, trans, subject, subjects_dir
        )
    heads = find_heads(fits, trans, subject, subjects_dir)
    columns = components.component_columns(fits, heads)
    fitted = fits[0].space.subject
    page = components.as_html(fits, columns) + paragraph.as_html(summary.caveat(fitted))
    add_parts(report, {"Dipoles": page}, title, tags)
    has_mri = all(
        head.trans is not None and (head.folder / "mri" / "T1.mgz").is_file()
        for head in heads
    )
    if has_mri and any(fit.n_dipoles for fit in fits):
        pandas = require("pandas", "table", "A report of components")
        colors = pandas.Series(columns["component"], name="component")
        fig = plot_many(heads, None, colors, "plasma", "T1.mgz", False)
        add_parts(report, {"All dipoles": stamp(fig, fitted)}, title, tags)
    for head in heads:
        for fit in head.fits:  # one open figure at a time, since there may be hundreds
            assert fit.recording.component is not None
            fig = plot_fit(
                fit, head.trans, head.subject, head.subjects_dir, None, False
            )
            name = f"Component {fit.recording.component.index}"
            add_parts(report, {name: stamp(fig, head.subject)}, title, tags)
    prose = paragraph.as_html(paragraph.of_components(fits))
    add_parts(report, {"Methods": prose}, title, tags)


def _head_for(
    fit: FitRecord,
    report: mne.Report,
    trans: Any,
    subject: str | None,
    subjects_dir: Any,
) -> tuple[Any, str | None, Any]:
    """Fill in ``trans``, ``subject`` and ``subjects_dir`` from the fit and the report."""
    trans, subject, subjects_dir = own_head(fit, trans, subject, subjects_dir)
    if trans is not None:
        subjects_dir = subjects_dir or report.subjects_dir
        subject = subject or _default_subject(
            fit.space.subject, report.subject, subjects_dir
        )
    return trans, subject, subjects_dir


def stamp(fig: Figure, subject: str | None) -> Figure:
    """Say on a picture, which may be copied from its page, what it is and is not."""
    if engine := fig.get_layout_engine():
        fig.set_figheight(fig.get_figheight() + _STRIP)
        strip = _STRIP / fig.get_figheight()
        engine.set(rect=(0, strip, 1, 1 - strip))  # type: ignore[call-arg]
    fig.text(
        0.005, 0.004, summary.caveat(subject), size=9, color="#B00020", va="bottom"
    )
    return fig


def add_parts(
    report: mne.Report, parts: dict[str, Any], title: str, tags: tuple[str, ...]
) -> None:
    """Add pages and figures under their headings, and close the figures."""
    try:
        check_type(report, "report", mne.Report)
        for name, part in parts.items():
            add = report.add_html if isinstance(part, str) else report.add_figure
            add(part, name, section=title, tags=tags)
    finally:
        for part in parts.values():
            if not isinstance(part, str):
                plt.close(part)


def _default_subject(
    fitted: str | None, of_report: str | None, subjects_dir: Any
) -> str | None:
    """Prefer the forward's subject: one report may hold the fits of many."""
    root = mne.utils.get_subjects_dir(subjects_dir)
    is_there = fitted and root and (root / fitted).is_dir()
    return fitted if is_there else of_report or fitted
