"""The difference of two conditions, and each one's share of its dipoles."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import mne
import numpy as np

from ..adapters.data import check_alike_in_time
from ..adapters.files.electrodes import as_montage
from ..adapters.sensors.electrodes import as_electrodes
from ..result.fit import DipoleFit
from ..result.time_courses import margins_of
from ..support.argument_types import Response
from ..support.messages import held_back

_CIRCULAR = (
    "The dipoles were placed where the conditions differ, so a test of that difference on "
    "these data is circular. For a test, fit both conditions with --events instead."
)


def difference_wave(conditions: dict[str, Response], *, as_trials: bool) -> Response:
    """Return the first of two conditions minus the second.

    Parameters
    ----------
    conditions : dict
        Two averages or two sets of epochs, with the same channels.
    as_trials : bool
        Whether to keep the trials' noise, from which the covariance is best estimated.
        Each trial is then the difference of the means, plus its own residual times
        ``sqrt(n * (1 / n_1 + 1 / n_2))`` for ``n = n_1 + n_2`` trials. Their average is
        the difference wave, and their variance over ``n`` is its variance.
        Otherwise, and from averages, the result is an average.
    """
    name = " minus ".join(conditions)
    averages = [average_of(inst) for inst in conditions.values()]
    check_alike_in_time(list(conditions), averages)
    difference = mne.combine_evoked(averages, [1, -1])
    difference.comment = name
    if all(average.nave == 1 for average in averages):  # 1 stands for unknown
        difference.nave = 1
    first, second = conditions.values()
    if isinstance(first, mne.Evoked) or not as_trials:
        return difference
    if min(len(first), len(second)) == 1:  # a lone trial has no residual
        return difference
    n_trials = len(first) + len(second)
    data = np.concatenate([first.get_data(copy=False), second.get_data(copy=False)])
    data[: len(first)] -= averages[0].data
    data[len(first) :] -= averages[1].data
    data *= np.sqrt(n_trials * (1 / len(first) + 1 / len(second)))
    data += difference.data
    events = np.c_[np.arange(n_trials), np.zeros(n_trials, int), np.ones(n_trials, int)]
    epochs = mne.EpochsArray(
        data, first.info, events, first.tmin, {name: 1}, proj=False
    )
    epochs.baseline = first.baseline
    return epochs


def average_of(inst: Response) -> mne.Evoked:
    """Return the average of epochs in all their channels, or an average as it is."""
    return inst if isinstance(inst, mne.Evoked) else inst.average("all")


def as_fitted(conditions: dict[str, Response], montage: Any) -> dict[str, Response]:
    """Give the conditions the positions that ``localize`` gave their difference."""
    if montage is None:
        return conditions
    with held_back():  # it has warned already
        return {
            name: as_electrodes(inst, as_montage(montage), None)[0]
            for name, inst in conditions.items()
        }


def window_means(fit: DipoleFit, conditions: dict[str, Response]) -> np.ndarray:
    """Return each dipole's mean amplitude (nAm) in the window, shape (2, n_dipoles).

    That of a rotating dipole is taken along the mean moment of the difference.
    """
    if not len(fit):
        return np.zeros((2, 0))
    means = []
    for inst in conditions.values():
        sources = fit.get_sources(average_of(inst)).crop(fit.times[0], fit.times[-1])
        means.append(1e9 * sources.data.mean(axis=1).reshape(len(fit), -1))
    moments = np.array(means)
    if moments.shape[2] == 1:
        return moments[..., 0]
    directions = moments[0] - moments[1]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return (moments * directions).sum(axis=2)


@dataclass(frozen=True, eq=False)
class Difference:
    """The two conditions behind the fit of a difference wave.

    Attributes
    ----------
    fits : list of DipoleFit
        The fit of one person, or of each in a group.
    conditions : list of dict
        For each fit, the two conditions in the order of the subtraction.
    """

    fits: list[DipoleFit]
    conditions: list[dict[str, Response]]

    @cached_property
    def _means(self) -> np.ndarray:
        """The mean amplitudes (nAm), shape (n_people, 2, n_dipoles)."""
        return np.array(list(map(window_means, self.fits, self.conditions)))

    def columns(self) -> dict[str, list[float]]:
        """Return the table's columns, with a row for each person and dipole."""
        return {
            "first_mean_nAm": self._means[:, 0].ravel().tolist(),
            "second_mean_nAm": self._means[:, 1].ravel().tolist(),
        }

    def __str__(self) -> str:
        first, second = self.conditions[0]
        whose = ", averaged over people" if len(self.fits) > 1 else ""
        lines = [f"Mean amplitudes in the window (nAm){whose}:"]
        means = self._means.mean(axis=0).T
        for dipole, (one, other) in zip(self.fits[0], means, strict=True):
            lines.append(f"  {dipole.name}: {first} {one:.1f}, {second} {other:.1f}")
        return "\n".join([*lines, _CIRCULAR])

    def add_to_report(self, report: mne.Report, where: tuple[Any, ...]) -> None:
        """Draw the sources' waveforms in both conditions.

        ``where`` has a single person's ``trans``, ``subject`` and ``subjects_dir``.
        """
        from ..viz.report import add_parts

        if not len(self.fits[0]):
            return
        if len(self.fits) == 1:
            figure = self.fits[0].plot_sources(self.conditions[0], *where, show=False)
            figures = {"Sources in both conditions": figure}
        else:
            figures = self._group_figures()
        add_parts(
            report,
            {"Note": f"<p>{_CIRCULAR}</p>", **figures},
            "Both conditions",
            ("dipole-fit",),
        )

    def _group_figures(self) -> dict[str, Any]:
        """Draw each source's mean over people, with a 95 % band."""
        sources = {
            name: [
                fit.get_sources(own[name])
                for fit, own in zip(self.fits, self.conditions, strict=True)
            ]
            for name in self.conditions[0]
        }
        everyone = next(iter(sources.values()))
        start, end = max(x.tmin for x in everyone), min(x.tmax for x in everyone)
        times = everyone[0].copy().crop(start, end).times
        info = mne.create_info(["source"], everyone[0].info["sfreq"], "misc")
        figures = {}
        for index, title in enumerate(everyone[0].ch_names):
            waveforms = {
                name: [
                    mne.EvokedArray(
                        [np.interp(times, x.times, 1e9 * x.data[index])], info, times[0]
                    )
                    for x in people
                ]
                for name, people in sources.items()
            }
            (figure,) = mne.viz.plot_compare_evokeds(
                waveforms,
                "source",
                ci=_limits_of_mean,
                title=f"{title}: mean over people, with its 95 % band",
                time_unit="ms",
                show_sensors=False,
                truncate_xaxis=False,
                truncate_yaxis=False,
                show=False,
            )
            figure.axes[0].set_ylabel("Amplitude (nAm)")
            window = 1000 * self.fits[0].times[[0, -1]]
            figure.axes[0].axvspan(*window, color="0.9", zorder=0)
            figures[f"{title} in both conditions"] = figure
        return figures


def _limits_of_mean(waveforms: np.ndarray) -> np.ndarray:
    """Return the 95 % limits of the mean over the first axis, shape (2, n_times)."""
    mean, margin = waveforms.mean(axis=0), margins_of(waveforms)
    return np.array([mean - margin, mean + margin])
