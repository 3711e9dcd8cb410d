"""``GroupFit``: the sources that many people share, and each person's own."""

from collections.abc import Iterator
from html import escape
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from ..adapters.containers import make_evoked
from ..support.argument_types import FileName
from ..support.optional import require
from . import paragraph, table
from .files import many
from .group_record import GroupRecord
from .model import SourceModel, model_columns, model_of
from .parts import FitRecord, Hypothesis, odds_of
from .prediction import explained_variance
from .series import DipoleFits, as_saved
from .time_courses import source_info

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


class GroupFit:
    """The result of :func:`localize_group`. Printed, it shows the group's sources.

    .. versionadded:: 0.4.0

    Attributes
    ----------
    fits : DipoleFits
        One fit a person, or for each person one a condition. All have the model's
        sources, in its order. Their table has ``person`` and ``condition``.
    """

    def __init__(self, record: GroupRecord, fits: DipoleFits) -> None:
        self.record, self.fits = record, fits

    @property
    def model(self) -> SourceModel:
        """The group's sources. One is regional if the people's orientations disagree."""
        return model_of(self.record.model)

    @property
    def people(self) -> list[str]:
        """The names of the people."""
        return list(self.record.people)

    @property
    def conditions(self) -> list[str]:
        """The names of the conditions; empty if each person had a lone response."""
        return list(self.record.conditions)

    @property
    def radius(self) -> np.ndarray:
        """The distance (m) from each source that holds the population's mean, at 95 %."""
        return np.array([each.radius for each in self.record.model.kept])

    @property
    def scatter(self) -> np.ndarray:
        """The root mean square distance (m) of a person's source from each of these.

        It is estimated beyond each person's noise, and includes the error of their heads.
        """
        return self.record.scatter.copy()

    @property
    def axes(self) -> np.ndarray | None:
        """The direction of each source's current where its amplitude is positive.

        Unit vectors along MNI's axes (right, front, up), one row a source: see
        :ref:`group-signs`. None for a group that release 0.4.0 saved.

        .. versionadded:: 0.5.0
        """
        return None if self.record.axes is None else self.record.axes.copy()

    @property
    def outliers(self) -> dict[str, str]:
        """The people who do not fit, with the reason. No table or figure omits them."""
        return self.record.outliers

    @property
    def hypotheses(self) -> list[Hypothesis]:
        """The kinds of answer that were weighed, the chosen one first; in MNI space (m)."""
        return list(self.record.hypotheses)

    @property
    def warnings(self) -> list[str]:
        """The warnings of the call, with the people whom they concern."""
        return list(self.record.warnings)

    def get_sources(self) -> dict[str, Any]:
        """Give each person's waveforms over the whole epoch.

        For single trials, pass the epochs to ``get_sources`` of that person's fit.

        Returns
        -------
        sources : dict
            For each person an :class:`mne.Evoked`, or with conditions a dict of them. It
            has one channel a source, in Am (:ref:`source-channels`). It is positive
            where the current flows along :attr:`axes`.
        """
        found: dict[str, Any] = {}
        for index, condition, fit in _records(self):
            recording, own = fit.recording, fit.waveforms
            person = self.record.people[index]
            assert own is not None
            info = source_info(self.record.model.names, recording.info)
            about = own.times, recording.comment, recording.nave
            evoked = make_evoked(own.means.copy(), info, *about)
            found[person] = (
                found.get(person, {}) | {condition: evoked}
                if self.record.conditions
                else evoked
            )
        return found

    def to_data_frame(self) -> "pandas.DataFrame":
        """Give a long table, with a row for each person, condition and source.

        Returns
        -------
        table : pandas.DataFrame
            With these columns; ``group.model.to_data_frame()`` has the group's places.

            =========================  ====================================================
            ``person``, ``condition``  their names
            ``source``, ``name``       the source's number and name in the model
            ``mean_nAm``               the mean amplitude in the window, best for tests
            ``peak_nAm``               the largest amplitude there, with its sign
            ``peak_time_s``            its latency
            ``axis_angle_deg``         the dipole's angle from :attr:`axes`; near 90, the
                                       amplitude's sign is unsure
            ``mni_x_mm``, ...          the person's position, which conditions share
            ``radius_mm``              the 95 % radius of that
            ``shift_mm``               its distance from the group's
            ``own_x_mm``, ...          the MNI position by that person's data alone
            ``own_shift_mm``           its distance from the group's
            ``agrees``                 false for a source that makes the person an outlier
            ``nave``                   the number of trials
            ``explained_eeg``, ...     the variance that all sources explain (%)
            =========================  ====================================================
        """
        return require("pandas", "table", "to_data_frame").DataFrame(
            group_columns(self)
        )

    def plot(self, *, show: bool = True) -> "Figure":
        """Draw each source's place with the people's, and its waveform by condition.

        Each person is drawn where their own data put the source, and those who do not
        fit are named. The bands are 95 % intervals of the mean over people.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        from ..viz.sources import plot_group

        return plot_group(self.record, [fit.record for fit in self.fits], show)

    def methods_paragraph(self) -> str:
        """Describe the analysis in prose, with references, as a draft for a paper.

        Returns
        -------
        text : str
            The paragraph, an empty line, and a line for each reference.
        """
        return paragraph.of_group(self.record, [fit.record for fit in self.fits])

    def add_to_report(
        self,
        report: "mne.Report",
        title: str = "Group",
        *,
        tags: tuple[str, ...] = ("dipole-fit",),
    ) -> None:
        """Add the tables, the figure and the methods paragraph to a report.

        Parameters
        ----------
        report : mne.Report
            The report.
        title : str
            The heading of the section.
        tags : tuple of str
            Tags to filter the report by.
        """
        from ..viz.report import add_parts, stamp

        people = table.html_table(
            [table.formatted(*x) for x in group_columns(self).items()]
        )
        parts = {
            "Sources": self._repr_html_(),
            "Waveforms": stamp(self.plot(show=False), "fsaverage"),
        }
        parts |= {
            "People": people,
            "Methods": paragraph.as_html(self.methods_paragraph()),
        }
        add_parts(report, parts, title, tags)

    def save(self, fname: FileName, *, overwrite: bool = False) -> None:
        """Write the group and all its fits to one file, for :func:`mne_ap.read_group_fit`.

        Parameters
        ----------
        fname : path-like
            The name, which ends in ``.h5``; by convention ``-ap.h5``.
        overwrite : bool
            Whether to replace a file that is there.
        """
        many.write_records(*as_saved(self.fits), fname, overwrite, self.record)

    def _summary(self) -> tuple[str, dict[str, np.ndarray], list[str]]:
        group, times = self.record, self.fits[0].times[[0, -1]].round(7) + 0
        words = [f"{len(group.people)} people", f"{len(group.pairs)} source(s)"]
        words += [f"conditions {', '.join(map(repr, group.conditions))}"] * bool(
            group.conditions
        )
        words.append("{:.4g} to {:.4g} s".format(*times))
        columns = {
            k: x for k, x in model_columns(group.model).items() if k[:3] != "ori"
        }
        columns |= dict(scatter_mm=1000 * group.scatter, pair=group.pairs)
        columns["people_agreeing"] = group.agrees.sum(axis=0)
        notes = [table.frames_note(columns), _meaning_of_signs(group)]
        if group.axes is not None and group.model.is_regional.any():
            names = ", ".join(np.array(group.model.names)[group.model.is_regional])
            notes.append(
                f"People's dipoles point many ways at {names}, so signed amplitudes partly "
                "cancel. To compare strengths, test the absolute value of mean_nAm."
            )
        if (odds := odds_of(group.hypotheses)) is not None:
            notes.append(f"{table.odds_sentence(odds, group.hypotheses)}.")
        if outliers := group.outliers:
            told = (f"{person} ({reason})" for person, reason in outliers.items())
            notes.append(f"These do not fit: {'; '.join(told)}.")
        return (
            ", ".join(words),
            columns,
            notes + [f"Warning: {x}" for x in group.warnings],
        )

    def __repr__(self) -> str:
        headline, columns, notes = self._summary()
        return "\n".join([f"<GroupFit | {headline}>", *table.aligned(columns), *notes])

    def _repr_html_(self) -> str:
        headline, columns, notes = self._summary()
        cells = table.html_table([table.formatted(*each) for each in columns.items()])
        return f"<p>{escape(headline)}</p>{cells}" + "".join(
            f"<p>{escape(x)}</p>" for x in notes
        )


def _meaning_of_signs(group: GroupRecord) -> str:
    """Say what a positive amplitude is."""
    if group.axes is None:
        return (
            "Release 0.4.0 flipped each person's waveforms to look like the others', "
            "which can hide an effect or make one up. Fit this group again before you "
            "test its amplitudes."
        )
    directions = (
        "{} ({:.2f}, {:.2f}, {:.2f})".format(name, *(axis.round(2) + 0))
        for name, axis in zip(group.model.names, group.axes, strict=True)
    )
    return f"Positive currents point (right, front, up): {'; '.join(directions)}."


def _records(found: GroupFit) -> Iterator[tuple[int, str, FitRecord]]:
    """Give each fit with its person's number and its condition."""
    conditions = found.record.conditions or [""]
    for i, fit in enumerate(found.fits):
        yield i // len(conditions), conditions[i % len(conditions)], fit.record


def group_columns(found: GroupFit) -> dict[str, np.ndarray]:
    """Give the columns of the long table."""
    group, rows = found.record, []
    for i, condition, fit in _records(found):
        assert fit.posterior is not None
        explained = explained_variance(fit.sources, fit.recording)
        for q, course in enumerate(1e9 * fit.sources.amplitudes):
            place, peak = 1000 * group.positions[i, q], np.abs(course).argmax()
            row: dict[str, Any] = dict(person=group.people[i])
            row |= dict(condition=condition or fit.recording.comment, source=q)
            row |= dict(name=group.model.names[q], mean_nAm=course.mean())
            row |= dict(peak_nAm=course[peak], peak_time_s=fit.recording.times[peak])
            if group.angles is not None:
                row["axis_angle_deg"] = group.angles[i, q]
            row |= {f"mni_{x}_mm": at for x, at in zip("xyz", place, strict=True)}
            row["radius_mm"] = 1000 * fit.posterior.radius[q]
            row["shift_mm"] = np.linalg.norm(place - 1000 * group.model.positions[q])
            if group.unpooled_positions is not None:
                own = 1000 * group.unpooled_positions[i, q]
                row |= {f"own_{x}_mm": at for x, at in zip("xyz", own, strict=True)}
                row["own_shift_mm"] = np.linalg.norm(
                    own - 1000 * group.model.positions[q]
                )
            row |= dict(agrees=group.agrees[i, q], nave=fit.recording.nave)
            rows.append(row | {f"explained_{k}": x for k, x in explained.items()})
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: np.array([row.get(name, np.nan) for row in rows]) for name in names}
