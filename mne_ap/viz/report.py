"""The section behind ``DipoleFit.add_to_report``."""

from typing import Any

import matplotlib.pyplot as plt
import mne

from ..adapters.arguments import check_type
from ..adapters.space.source_space import as_transform
from ..heads.subjects import is_template
from ..result import methods, table
from ..result.anatomy.coordinates import own_head, subject_folder, warn_if_other_head
from ..result.parts import FitRecord
from .count import plot_source_count
from .overview import plot_fit
from .scalp import plot_electrodes
from .slices import plot_mri


def add_to_report(
    fit: FitRecord,
    report: mne.Report,
    title: str,
    trans: Any,
    subject: str | None,
    subjects_dir: Any,
    tags: tuple[str, ...],
    more_facts: dict[str, str] | None = None,
) -> None:
    """Add the table, each figure that the fit and the subject allow, and the methods."""
    check_type(report, "report", mne.Report)
    fitted = fit.space.subject
    trans, subject, subjects_dir = own_head(fit, trans, subject, subjects_dir)
    if trans is not None:
        subjects_dir = subjects_dir or report.subjects_dir
        subject = subject or _default_subject(fitted, report.subject, subjects_dir)
        warn_if_other_head(fit.space, trans, subject)
    where = trans, subject, subjects_dir
    page = table.as_html(fit, *where)
    figures = {"Positions, time courses and fields": plot_fit(fit, *where, None, False)}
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
    if fit.log.source_count is not None:
        figures["Number of sources"] = plot_source_count(fit, False)
    section = dict(section=title, tags=tags)
    try:
        report.add_html(page, "Dipoles", **section)
        for name, fig in figures.items():
            report.add_figure(fig, name, **section)
        facts = methods.describe(fit) | (more_facts or {})
        report.add_html(methods.as_html(facts), "Methods", **section)
    finally:
        for fig in figures.values():
            plt.close(fig)


def _default_subject(
    fitted: str | None, of_report: str | None, subjects_dir: Any
) -> str | None:
    """Prefer the forward's subject: one report may hold the fits of many."""
    root = mne.utils.get_subjects_dir(subjects_dir)
    is_there = fitted and root and (root / fitted).is_dir()
    return fitted if is_there else of_report or fitted
