"""The figure behind ``DipoleFit.plot``."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure, SubFigure

from ..result.parts import FitRecord
from .fields import choose_field_maps, draw_maps, peak_sample, rows_a_map
from .head import VIEW_WIDTHS, Scene
from .style import UNITS, fit_title, literal, sensor_name, shown, source_color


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
    field_maps = choose_field_maps(fit) if rows_a_map(fit) else []
    has_traces = fit.recording.component is None
    heights = [3.0] + [2.5] * has_traces + [2.1 * rows_a_map(fit)] * len(field_maps)
    fig = plt.figure(figsize=(12, sum(heights) + 0.4), layout="constrained")
    views, *rows = fig.subfigures(len(heights), 1, False, height_ratios=heights)[:, 0]
    fit_title(fig, fit)
    if handles := scene.draw(list(views.subplots(1, 4, width_ratios=VIEW_WIDTHS))):
        views.legend(
            handles=handles, loc="outside lower center", ncols=7, frameon=False
        )
    if has_traces:
        _draw_traces(rows.pop(0), fit)
    for row, field_map in zip(rows, field_maps, strict=True):
        draw_maps(row, fit, field_map)
    return shown(fig, show)


def _draw_traces(row: SubFigure, fit: FitRecord) -> None:
    sources, recording = fit.sources, fit.recording
    if recording.data is None:
        ax = row.subplots()
        colors = [source_color(i) for i in range(fit.n_dipoles)]
        ax.bar(
            list(map(literal, fit.sources.names)),
            1e9 * sources.amplitudes[:, 0],
            0.5,
            color=colors,
        )
        unit = "nAm" if recording.comment == "covariance" else "nAm/√Hz"
        ax.set(ylabel=f"RMS amplitude ({unit})")
        return
    kinds = [kind for kind in UNITS if kind in recording.channels.types]
    times = 1000 * fit.recording.times
    look: dict[str, Any] = dict(marker="o") if len(times) == 1 else {}
    first, *middle, last = row.subplots(1, len(kinds) + 2, sharex=True)
    for i, amplitude in enumerate(sources.amplitudes):
        first.plot(
            times,
            1e9 * amplitude,
            color=source_color(i),
            label=literal(fit.sources.names[i]),
            **look,
        )
    if sources.rotation is not None and len(times) > 1:
        along = np.einsum("qx,qxt->qt", sources.orientations, sources.moments)
        for i, part in enumerate(along):
            first.plot(times, 1e9 * part, color=source_color(i), lw=1, ls=":")
        first.plot([], [], color="0.3", lw=1, ls=":", label="Along its arrow")
    first.set(title="Time courses", ylabel="Amplitude (nAm)")
    residual = recording.data - sources.modelled
    for ax, kind in zip(middle, kinds, strict=True):
        name, (_, unit, factor) = sensor_name(fit, kind), UNITS[kind]
        for label, data, color in (
            ("Measured", recording.data, "0.6"),
            ("Residual", residual, "k"),
        ):
            rms = np.sqrt(
                np.square(data[recording.channels.types == kind]).mean(axis=0)
            )
            ax.plot(times, factor * rms, color=color, label=label, **look)
        ax.set(title=name, ylabel=f"RMS over channels ({unit})", ylim=(0, None))
    last.plot(times, sources.gof_by_time, color="k", label="All dipoles", **look)
    if len(times) > 1:
        last.axvline(times[peak_sample(fit)], color="0.6", ls=":", label="Data's peak")
    last.set(title="Fit", ylabel="Goodness of fit (%)", ylim=(0, 102))
    for ax in (first, *middle, last):
        ax.set_xlabel("Time (ms)")
        if count := len(ax.get_legend_handles_labels()[0]):
            size = "small" if count <= 5 else "xx-small"
            ax.legend(
                fontsize=size, ncols=-(-count // 10), handlelength=1.2, framealpha=0.6
            ).set_in_layout(False)
        ax.spines[["top", "right"]].set_visible(False)
