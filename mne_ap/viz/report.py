"""The section behind ``DipoleFit.add_to_report``."""

from typing import Any

import matplotlib.pyplot as plt
import mne

from ..adapters.arguments import check_type
from ..result import table
from ..result.fit import DipoleFit


def add_to_report(
    fit: DipoleFit,
    report: mne.Report,
    title: str,
    trans: Any,
    subject: str | None,
    subjects_dir: Any,
    tags: tuple[str, ...],
) -> None:
    """Add the table, the overview and, if there is one, the curve of source counts."""
    check_type(report, "report", mne.Report)
    if trans is not None:
        subject = subject or report.subject or fit._sites.subject
        subjects_dir = subjects_dir or report.subjects_dir
    where = trans, subject, subjects_dir
    page = table.as_html(fit, *where)
    figures = {"Positions, time courses and fields": fit.plot(*where, show=False)}
    if fit.source_count is not None:
        figures["Number of sources"] = fit.plot_source_count(show=False)
    section = dict(section=title, tags=tags)
    try:
        report.add_html(page, "Dipoles", **section)
        for name, fig in figures.items():
            report.add_figure(fig, name, **section)
    finally:
        for fig in figures.values():
            plt.close(fig)
