"""The figure behind ``DipoleFit.plot``."""

from typing import Any

import matplotlib.pyplot as plt
import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from ..result import table
from ..result.parts import FitRecord
from .head import Scene
from .style import UNITS, literal, shown, source_color

_MAPS_A_ROW = 6


def plot_fit(
    fit: FitRecord,
    trans: Any,
    subject: str | None,
    subjects_dir: Any,
    overlay: Any,
    show: bool,
) -> Figure:
    """Draw the views, the traces and the field maps, one row each."""
    scene = Scene(fit, trans, subject, subjects_dir, overlay)
    present = [kind for kind in UNITS if kind in fit.recording.channels.types]
    # One map for MEG is enough, and magnetometers give the more readable one.
    mapped = [kind for kind in present if kind != "grad" or "mag" not in present]
    n_rows = -(-fit.n_dipoles * len(mapped) // _MAPS_A_ROW)
    heights = [3.5, 2.5] + [2.1 * n_rows] * bool(n_rows)
    fig = plt.figure(figsize=(11, sum(heights) + 0.4), layout="constrained")
    rows: Any = fig.subfigures(len(heights), height_ratios=heights)
    title = "\n".join([table.headline(fit), *table.remarks(fit)])
    fig.suptitle(literal(title), fontsize="medium", wrap=True)
    if handles := scene.draw(list(rows[0].subplots(1, 3, width_ratios=[1.3, 1.3, 1]))):
        rows[0].legend(
            handles=handles, loc="outside lower center", ncols=7, frameon=False
        )
    _draw_traces(rows[1], fit, present)
    if n_rows:
        _draw_maps(rows[2], fit, mapped, n_rows)
    return shown(fig, show)


def _draw_traces(row: SubFigure, fit: FitRecord, kinds: list[str]) -> None:
    sources, recording = fit.sources, fit.recording
    if recording.data is None:
        ax = row.subplots()
        colors = [source_color(i) for i in range(fit.n_dipoles)]
        ax.bar(
            [f"Dipole {i}" for i in range(fit.n_dipoles)],
            1e9 * sources.amplitudes[:, 0],
            0.5,
            color=colors,
        )
        unit = "nAm" if recording.comment == "covariance" else "nAm/√Hz"
        ax.set(ylabel=f"RMS amplitude ({unit})")
        return
    times = 1000 * fit.recording.times
    look: dict[str, Any] = dict(marker="o") if len(times) == 1 else {}
    first, *middle, last = row.subplots(1, len(kinds) + 2, sharex=True)
    for i, amplitude in enumerate(sources.amplitudes):
        first.plot(times, 1e9 * amplitude, color=source_color(i), **look)
    first.set(title="Time courses", ylabel="Amplitude (nAm)")
    residual = recording.data - sources.fields.T @ sources.amplitudes
    for ax, kind in zip(middle, kinds, strict=True):
        name, unit, factor = UNITS[kind]
        for label, data, color in (
            ("data", recording.data, "0.6"),
            ("residual", residual, "k"),
        ):
            rms = np.sqrt(
                np.square(data[recording.channels.types == kind]).mean(axis=0)
            )
            ax.plot(times, factor * rms, color=color, label=label, **look)
        ax.set(title=name, ylabel=f"RMS over channels ({unit})", ylim=(0, None))
    middle[0].legend(frameon=False, fontsize="small")
    last.plot(times, sources.gof_by_time, color="k", **look)
    last.set(title="Fit", ylabel="Goodness of fit (%)", ylim=(0, 102))
    for ax in (first, *middle, last):
        ax.set_xlabel("Time (ms)")
        ax.spines[["top", "right"]].set_visible(False)


def _draw_maps(row: SubFigure, fit: FitRecord, kinds: list[str], n_rows: int) -> None:
    panels = [(i, kind) for kind in kinds for i in range(fit.n_dipoles)]
    n_columns = min(max(len(panels), 4), _MAPS_A_ROW)
    axes = row.subplots(n_rows, n_columns, squeeze=False).ravel()
    for ax in axes:
        ax.set_axis_off()
    first = (n_columns - len(panels)) // 2 if n_rows == 1 else 0
    for ax, (i, kind) in zip(axes[first:], panels, strict=False):
        _draw_map(ax, fit, i, kind)


def _draw_map(ax: Axes, fit: FitRecord, i: int, kind: str) -> None:
    """Draw one dipole's field at its peak."""
    recording, amplitude = fit.recording, fit.sources.amplitudes[i]
    name, unit, factor = UNITS[kind]
    part = recording.channels.types == kind
    field = factor * fit.sources.fields[i, part] * amplitude[np.abs(amplitude).argmax()]
    rows = recording.channels.rows_in(recording.info["ch_names"])[part]
    order = np.argsort(rows)
    ax.set_title(f"Dipole {i}: {name}", color=source_color(i), fontsize="medium")
    try:
        with mne.use_log_level("error"):
            info = mne.pick_info(recording.info, rows[order])
            image, _ = mne.viz.plot_topomap(
                field[order], info, axes=ax, sensors=False, show=False
            )
    except (ValueError, RuntimeError):  # overlapping sensors, as in three-axis OPMs
        ax.text(
            0.5,
            0.5,
            "No flat map of\nthese sensors",
            ha="center",
            transform=ax.transAxes,
        )
        return
    ax.figure.colorbar(image, ax=ax, label=unit, shrink=0.7)
