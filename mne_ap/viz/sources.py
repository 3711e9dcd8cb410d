"""The figure of ``plot_sources``: each source's place and waveforms, and the residual."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import mne
import mne.transforms
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Patch
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from ..adapters.space.source_space import as_transform
from ..heads.anatomy import find_anatomy
from ..result.anatomy.coordinates import subject_folder
from ..result.anatomy.probabilities import dipole_anatomy
from ..result.group_record import GroupRecord
from ..result.parts import FitRecord, Waveforms
from ..result.placing import NamedSources
from ..result.time_courses import margins_of
from .slices import SLICES, Volume, field_of_view, name_sides
from .style import UNITS, literal, shown, source_color

_ARROW = 22.0  # mm, for an orientation in the plane of the view
_MARK, _WINDOW = "#FFD700", "0.9"
_PERSON: dict[str, Any] = dict(marker="o", ms=2.8, ls="", c="#00BFFF", mec="k", mew=0.3)
_OUTLIER: dict[str, Any] = dict(marker="X", ms=6, ls="", c="#FF5FA2", mec="k", mew=0.3)
_LINE_OF_NAME = 12.0  # mm of a slice that a line of text covers
_MOST_NAMED = 6  # outliers; more names would cover a slice
#: Inches: the figure's width, that of a row's views, where its traces begin, and a gap;
#: the heights of a row and of its panels, and the room below them.
_WIDTH, _VIEWS, _TRACES, _GAP = 11.0, 4.6, 5.6, 0.06
_ROW, _PANEL, _BELOW = 1.95, 1.4, 0.27
# Yellow alone is lost on white matter.
_DASHES: dict[str, Any] = dict(
    ls="--", lw=1, path_effects=[withStroke(linewidth=2, foreground="0.2")]
)
_BRAIN = np.array([[-72.0, -108, -52], [72, 74, 82]])  # mm, in MNI space


@dataclass(frozen=True, eq=False)
class _People:
    """Where the people of a group have one source."""

    names: list[str]
    #: Shape (n_people, 3), in mm.
    points: np.ndarray
    #: Whether each shows the source at the group's place.
    agree: np.ndarray
    #: What those points are, for the legend.
    label: str


@dataclass(frozen=True, eq=False)
class _Place:
    """A source's row. Points are in the coordinates of the backdrop (mm)."""

    title: str
    point: np.ndarray
    #: Zeros for none.
    orientation: np.ndarray
    radius: float | None
    #: The number of its waveforms: one, or three along some axes.
    n_rows: int = 1
    people: _People | None = None


@dataclass(frozen=True, eq=False)
class _Backdrop:
    """An MRI, or without one the locations of a source space."""

    box: np.ndarray
    volume: Volume | None = None
    locations: np.ndarray | None = None


def _title(
    name: str, frame: str, point: np.ndarray, radius: float | None, region: str
) -> str:
    place = f"{frame} ({', '.join(str(round(x)) for x in point.tolist())})"
    place += f" ± {radius:.0f} mm" if radius else " mm"
    return f"{name}: {place}, {region}" if region else f"{name}: {place}"


def _with_percent(region: str, percent: float) -> str:
    """Word a region with its probability, if it has one."""
    return f"{region} ({percent:.0f} %)" if percent > 0 else region


def _in_mni(sources: NamedSources) -> list[_Place]:
    places = []
    for i, kept in enumerate(sources.kept):
        point, radius = 1000 * sources.positions[i], kept.radius and 1000 * kept.radius
        region, probability = kept.named_region
        title = _title(
            kept.name, "MNI", point, radius, _with_percent(region, 100 * probability)
        )
        n_rows = 3 if sources.is_regional[i] else 1
        places.append(_Place(title, point, sources.orientations[i], radius, n_rows))
    return places


def _template(box: np.ndarray = _BRAIN) -> _Backdrop:
    return _Backdrop(box, Volume(find_anatomy(None), "T1.mgz"))


def plot_model(
    sources: NamedSources, waveforms: dict[str, Waveforms], window: Any, show: bool
) -> Figure:
    """Draw a model on the template."""
    if window is not None:
        first, last = next(iter(waveforms.values())).times[[0, -1]]
        if np.shape(window) != (2,) or not (
            window[0] <= min(window[1], last) and window[1] >= first
        ):
            raise ValueError(
                f"window is a start and an end in seconds, within {first:.4g} to "
                f"{last:.4g}; got {window!r}."
            )
    return shown(_draw(_in_mni(sources), _template(), waveforms, window), show)


def plot_group(group: GroupRecord, fits: list[FitRecord], show: bool) -> Figure:
    """Draw a group on the template, with the mean waveforms of its people."""
    names = group.conditions or [""]
    waveforms = {
        name: _mean_of(
            [fit.waveforms for fit in fits[i :: len(names)] if fit.waveforms]
        )
        for i, name in enumerate(names)
    }
    points, label = group.unpooled_positions, "Each person's own data"
    if points is None:  # a group of release 0.4.0
        points, label = group.positions, "Each person, drawn to the group"
    points = 1000 * points
    axes = group.model.orientations if group.axes is None else group.axes
    places = [
        replace(
            place,
            orientation=axes[i],
            n_rows=1,
            people=_People(group.people, points[:, i], group.agrees[:, i], label),
        )
        for i, place in enumerate(_in_mni(group.model))
    ]
    corners = np.vstack(
        [_BRAIN, *(points - 4), *(points + 4)]
    )  # so that none is cut off
    box = np.array([corners.min(axis=0), corners.max(axis=0)])
    window = fits[0].recording.times[[0, -1]]
    return shown(_draw(places, _template(box), waveforms, window), show)


def _mean_of(people: list[Waveforms]) -> Waveforms:
    """Average over the times that all have."""
    start, end = max(x.times[0] for x in people), min(x.times[-1] for x in people)
    times = np.linspace(start, end, max(len(x.times) for x in people))

    def at_times(own: Waveforms, rows: np.ndarray) -> np.ndarray:
        return np.array([np.interp(times, own.times, row) for row in rows])

    means = np.array([at_times(x, x.means) for x in people])
    sizes = {
        kind: np.mean(
            [at_times(x, x.sizes[kind]) for x in people if kind in x.sizes], axis=0
        )
        for kind in sorted({kind for x in people for kind in x.sizes})
    }
    return Waveforms(times, means.mean(axis=0), margins_of(means), "people", sizes)


def plot_fitted(
    fit: FitRecord,
    trans: Any,
    subject: str | None,
    subjects_dir: Any,
    waveforms: dict[str, Waveforms],
    show: bool = False,
) -> Figure:
    """Draw a fit in its own MRI, or without one among its locations."""
    sources, move, folder = fit.sources, np.eye(4), None
    if trans is not None:
        move = as_transform(trans, "head", "mri")["trans"]
        folder = subject_folder(subject or fit.space.subject, subjects_dir)
    points, locations = (
        1000 * mne.transforms.apply_trans(move, x)
        for x in (sources.positions, fit.space.positions)
    )
    frame = "head" if trans is None else "MRI"
    told, regions = points, [""] * len(points)
    box = np.array([locations.min(axis=0) - 10, locations.max(axis=0) + 10])
    backdrop = _Backdrop(box, None, locations)
    if folder is not None and (folder / "mri" / "T1.mgz").is_file():
        volume = Volume(folder, "T1.mgz")
        backdrop = _Backdrop(field_of_view(volume, locations, points), volume)
        frame, told, regions = _anatomy(fit, trans, folder) or (frame, told, regions)
    radii = 1000 * fit.posterior.radius if fit.posterior else np.zeros(len(points))
    places = []
    for i, name in enumerate(sources.names):
        radius = float(radii[i]) if radii[i] > 0 else None
        title = _title(name, frame, told[i], radius, regions[i])
        turned = move[:3, :3] @ sources.orientations[i]
        places.append(
            _Place(title, points[i], turned, radius, sources.row_axes.shape[1])
        )
    is_window = fit.recording.data is not None and fit.recording.component is None
    window = fit.recording.times[[0, -1]] if is_window else None
    return shown(_draw(places, backdrop, waveforms, window), show)


def _anatomy(
    fit: FitRecord, trans: Any, folder: Path
) -> tuple[str, np.ndarray, list[str]] | None:
    if not (folder / "mri" / "transforms" / "talairach.xfm").is_file():
        return None
    found = dipole_anatomy([fit], trans, folder.name, folder.parent, "aparc")
    regions = found.get("region", np.full(fit.n_dipoles, "")).tolist()
    for i, share in enumerate(found.get("region_percent", ())):
        regions[i] = _with_percent(regions[i], share)
    return "MNI", np.transpose([found[f"mni_{x}_mm"] for x in "xyz"]), regions


def _draw(
    places: list[_Place],
    backdrop: _Backdrop,
    waveforms: dict[str, Waveforms],
    window: Any,
) -> Figure:
    height = _ROW * (len(places) + 1) + _BELOW
    fig, panels = plt.figure(figsize=(_WIDTH, height)), list[Axes]()

    def add(row: int, left: float, width: float, **shared: Any) -> Axes:
        bottom = height - _ROW * (row + 1) + _BELOW
        box = left / _WIDTH, bottom / height, width / _WIDTH, _PANEL / height
        return fig.add_axes(box, **shared)

    def add_panels(row: int, count: int, gap: float, **shared: Any) -> list[Axes]:
        step = (_WIDTH - 4 * _GAP - _TRACES + gap) / count
        panels.extend(
            add(row, _TRACES + i * step, step - gap, **shared) for i in range(count)
        )
        return panels[-count:]

    timed = any(len(each.times) > 1 for each in waveforms.values())
    sizes, first = np.ptp(backdrop.box, axis=0), 0
    shapes = np.array([np.divide(*np.delete(sizes, axis)) for _, axis, _ in SLICES])
    widths = shapes * min(_PANEL, _VIEWS / shapes.sum())
    for row, place in enumerate(places):
        for i, (_, axis, sides) in enumerate(SLICES):
            ax = add(row, (i + 1) * _GAP + widths[:i].sum(), widths[i])
            _draw_place(ax, place, backdrop, axis, sides)
            if not i:
                ax.set_title(literal(place.title), loc="left", size=9.5, weight="bold")
        for i, ax in enumerate(axes := add_panels(row, place.n_rows, 3 * _GAP)):
            if ax is not panels[0]:  # one scale, so that sources can be compared
                ax.sharey(panels[0])
            (_draw_waveforms if timed else _draw_amplitudes)(ax, waveforms, first + i)
            ax.tick_params(labelleft=not i)
            if len(axes) > 1:
                ax.set_title(f"along {'xyz'[i]}", size=9.5, loc="right", pad=1)
        axes[0].set_ylabel("nAm")
        first += place.n_rows
    kinds = sorted({kind for each in waveforms.values() for kind in each.sizes})
    for ax, kind in zip(add_panels(len(places), len(kinds), 0.7), kinds, strict=True):
        (_draw_residual if timed else _draw_residual_bars)(ax, waveforms, kind)
        name, unit, _ = UNITS[kind]
        ax.set(ylabel=f"RMS ({unit})", ylim=(0, None))
        title = f"Residual, {name if kind == 'eeg' else kind}"
        ax.set_title(title, size=9.5, loc="right", pad=1)
    for ax in panels:
        ax.spines[["top", "right"]].set_visible(False)
        if not timed:
            ax.set(xticks=[], xlim=(-1.5, len(waveforms) + 0.5))
            continue
        if window is not None:
            ax.axvspan(*np.multiply(1000, window), color=_WINDOW, zorder=0)
        ax.margins(x=0)
        ax.xaxis.set_major_locator(
            MaxNLocator("auto", steps=[1, 2, 5, 10], prune="upper")
        )
    (corner := add(len(places), _GAP, _VIEWS)).set_axis_off()
    entries = _legend(places, waveforms, window if timed else None, timed)
    corner.legend(handles=entries, loc="center", ncols=2, frameon=False, fontsize=9)
    return fig


def _draw_place(
    ax: Axes, place: _Place, backdrop: _Backdrop, axis: int, sides: str
) -> None:
    plane = [k for k in range(3) if k != axis]
    if backdrop.volume is not None:
        backdrop.volume.draw(ax, axis, place.point[axis], backdrop.box)
    elif backdrop.locations is not None:
        across, up = backdrop.locations[:, plane].T
        ax.scatter(across, up, s=14, c="0.4", lw=0, rasterized=True)
        ax.set(xlim=backdrop.box[:, plane[0]], ylim=backdrop.box[:, plane[1]])
        ax.set(aspect="equal", facecolor="k")
    name_sides(ax, sides)
    (x, y), (dx, dy) = place.point[plane], _ARROW * place.orientation[plane]
    if place.people is not None:
        _draw_people(ax, place.people, plane)
    if place.radius:
        circle = Circle((x, y), place.radius, fill=False, ec=_MARK, **_DASHES)
        ax.add_artist(circle).set_in_layout(False)
    if place.orientation.any():
        ax.arrow(
            x, y, dx, dy, width=2, head_width=7, fc=_MARK, ec="k", lw=0.4, zorder=4
        )
    ax.plot(x, y, "o", ms=6, mfc=_MARK, mec="k", mew=0.6, zorder=5)
    ax.set(xticks=[], yticks=[])


def _draw_people(ax: Axes, people: _People, plane: list[int]) -> None:
    """Project each person on a slice, and name those who do not fit."""
    points = people.points[:, plane]
    ax.plot(*points[people.agree].T, zorder=6, **_PERSON)
    ax.plot(*points[~people.agree].T, zorder=7, **_OUTLIER)
    outliers = np.flatnonzero(~people.agree)
    if len(outliers) > _MOST_NAMED:
        return
    middle, ceiling = np.mean(ax.get_xlim()), np.inf
    for i in outliers[np.argsort(-points[outliers, 1])]:  # from the top, a line each
        is_left = points[i, 0] < middle
        height = min(points[i, 1], ceiling)
        ceiling = height - _LINE_OF_NAME
        ax.annotate(
            literal(people.names[i]),
            points[i],
            (points[i, 0] + (8 if is_left else -8), height),
            arrowprops=dict(arrowstyle="-", color="w", lw=0.5, shrinkA=0, shrinkB=2),
            ha="left" if is_left else "right",
            va="center",
            size=7,
            color="w",
            path_effects=[withStroke(linewidth=1.5, foreground="k")],
            zorder=8,
            clip_on=True,
        )


def _look(index: int, waveforms: Waveforms) -> dict[str, Any]:
    return dict(
        color=source_color(index), marker="o" if len(waveforms.times) == 1 else ""
    )


def _draw_waveforms(ax: Axes, waveforms: dict[str, Waveforms], row: int) -> None:
    ax.axhline(0, color="0.6", lw=0.6, zorder=1)
    for i, each in enumerate(waveforms.values()):
        times, mean = 1000 * each.times, 1e9 * each.means[row]
        ax.plot(times, mean, lw=1.4, **_look(i, each))
        if each.margins is not None:
            half = 1e9 * each.margins[row]
            ax.fill_between(
                times, mean - half, mean + half, color=source_color(i), alpha=0.2, lw=0
            )


def _draw_residual(ax: Axes, waveforms: dict[str, Waveforms], kind: str) -> None:
    factor = UNITS[kind][2]
    for i, each in enumerate(waveforms.values()):
        if kind in each.sizes:
            data, residual = factor * each.sizes[kind]
            ax.plot(1000 * each.times, data, lw=0.9, ls=":", **_look(i, each))
            ax.plot(1000 * each.times, residual, lw=1.4, **_look(i, each))
    ax.set_xlabel("Time (ms)")


def _draw_amplitudes(ax: Axes, waveforms: dict[str, Waveforms], row: int) -> None:
    """Draw a bar a condition, where there is one sample."""
    ax.axhline(0, color="0.6", lw=0.6)
    for i, each in enumerate(waveforms.values()):
        half = None if each.margins is None else 1e9 * each.margins[row]
        look: dict[str, Any] = dict(color=source_color(i), yerr=half, ecolor="0.6")
        ax.bar_label(ax.bar(i, 1e9 * each.means[row], **look), fmt="%.3g", size=9)
    ax.margins(y=0.2)


def _draw_residual_bars(ax: Axes, waveforms: dict[str, Waveforms], kind: str) -> None:
    for i, each in enumerate(waveforms.values()):
        if kind in each.sizes:
            data, residual = UNITS[kind][2] * each.sizes[kind]
            ax.bar(i, residual, color=source_color(i))
            ax.bar(i, data, fill=False, ec="0.3", ls=":")
    times = (f"{1000 * each.times[0]:.1f}" for each in waveforms.values())
    ax.set_xlabel(f"At {' and '.join(dict.fromkeys(times))} ms")


def _legend(
    places: list[_Place], waveforms: dict[str, Waveforms], window: Any, timed: bool
) -> list[Any]:
    entries: list[Any] = [
        Line2D(
            [],
            [],
            color=source_color(i),
            label=literal(name.replace("_", "\u200b_", name[:1] == "_")),
        )
        for i, name in enumerate(waveforms)
        if name
    ]
    if bases := dict.fromkeys(x.basis for x in waveforms.values() if x.basis):
        entries.append(
            Patch(
                color="0.3",
                alpha=0.3,
                lw=0,
                label=f"95 % {'band' if timed else 'interval'}, from {' or '.join(bases)}",
            )
        )
    if window is not None:
        entries.append(Patch(color=_WINDOW, label="Fitted window"))
    entries.append(
        Line2D([], [], color="0.3", lw=0.9, ls=":", label="Data, beside the residual")
    )
    if any(place.radius for place in places):
        entries.append(Line2D([], [], color=_MARK, label="95 % radius", **_DASHES))
    if any(place.orientation.any() and place.n_rows == 1 for place in places):
        look: dict[str, Any] = dict(marker=">", ms=5, mec="k", mew=0.4)
        entries.append(Line2D([], [], color=_MARK, label="Positive current", **look))
    groups = [place.people for place in places if place.people is not None]
    if groups:
        entries.append(Line2D([], [], label=groups[0].label, **_PERSON))
    if not all(people.agree.all() for people in groups):
        entries.append(Line2D([], [], label="A person who does not fit", **_OUTLIER))
    return entries
