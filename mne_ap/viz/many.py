"""The figure behind ``DipoleFits.plot``."""

from typing import Any

import matplotlib.pyplot as plt
import mne
import numpy as np
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..result.anatomy.heads import Head, common_space, positions_in
from .slices import SLICES, Volume, field_of_view, name_sides
from .style import N_COLORS, literal, shown, source_color

_MISSING = "0.75"  # the grey of a dipole without a value
#: Up to so many dipoles get dots of full size; more get smaller ones.
_UNCROWDED = 100


def plot_many(
    heads: list[Head],
    space: str | None,
    values: Any,
    cmap: str,
    mri: str,
    show: bool,
) -> Figure:
    """Project all dipoles on three slices; ``values`` is a pandas column or None."""
    space = common_space(heads, space)
    points, first = positions_in(heads, space), heads[0]
    volume = Volume(first.folder, mri, first.from_mri(space))
    locations = first.fits[0].space.positions
    locations = mne.transforms.apply_trans(first.from_head(space), locations)
    box = field_of_view(volume, locations, points)
    width, length, height = np.ptp(box, axis=0)
    look, entries = _colors(values, cmap)
    size = max(4, 36 * min(1, (_UNCROWDED / len(points)) ** 0.5))

    fig = plt.figure(figsize=(11, 3.8), layout="constrained")
    n_fits = sum(len(head.fits) for head in heads)
    title = f"{len(points)} dipoles of {n_fits} fits, projected on {first.folder.name}"
    fig.suptitle(literal(title), fontsize="medium")
    ratios = [length / height, width / height, width / length]
    axes = fig.subplots(1, 3, width_ratios=ratios)
    for ax, (name, axis, sides) in zip(axes, SLICES, strict=True):
        plane = [k for k in range(3) if k != axis]
        # The slice holds a dipole, which one between two clusters would not.
        level = np.sort(points[:, axis])[len(points) // 2]
        volume.draw(ax, axis, level, box)
        across, up = points[:, plane].T
        dots = ax.scatter(across, up, size, edgecolors="w", lw=size / 60, **look)
        ax.set_title(f"{name}, {'xyz'[axis]} = {round(level)} mm", size="medium")
        names = [f"{space.upper()} {'xyz'[k]} (mm)" for k in plane]
        ax.set(xlabel=names[0], ylabel=names[1])
        name_sides(ax, sides)
    if values is not None:
        label = literal(str(values.name or ""))
        if entries:
            fig.legend(
                handles=entries, title=label, loc="outside right center", frameon=False
            )
        else:
            fig.colorbar(dots, ax=axes, label=label, shrink=0.7)
    return shown(fig, show)


def _colors(values: Any, cmap: str) -> tuple[dict[str, Any], list[Line2D]]:
    """Give the arguments of ``scatter``, and a legend unless the values are numbers."""
    if values is None:
        return dict(color=source_color(1)), []
    is_number = values.dtype.kind in "iuf"
    if is_number and (values.dtype.kind == "f" or values.nunique() > N_COLORS):
        numbers = values.to_numpy(float, na_value=np.nan)
        colors = plt.get_cmap(cmap).with_extremes(bad=_MISSING)
        return dict(c=numbers, cmap=colors, plotnonfinite=True), []
    present = values.dropna()
    counts = present[present.astype(str) != ""].value_counts()
    kinds = [
        kind for kind in values.dropna().unique() if kind in counts.index[:N_COLORS]
    ]
    kinds = sorted(kinds) if is_number else kinds
    numbering = {kind: code for code, kind in enumerate(kinds)}
    codes = np.array([numbering.get(value, len(kinds)) for value in values])
    palette = [*map(source_color, range(len(kinds))), _MISSING]
    labels = [*map(str, kinds), "other or none"]
    entries = [
        Line2D([], [], marker="o", ls="", color=palette[k], label=literal(labels[k]))
        for k in np.unique(codes)
    ]
    scale = Normalize(-0.5, len(palette) - 0.5)
    return dict(c=codes, cmap=ListedColormap(palette), norm=scale), entries
