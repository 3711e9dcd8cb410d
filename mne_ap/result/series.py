"""The fits of many epochs, windows, components or people."""

from dataclasses import replace
from itertools import groupby
from typing import TYPE_CHECKING, Any

import mne
import nibabel
import numpy as np

from ..support.argument_types import FileName, Trans
from ..support.optional import require
from . import components, paragraph, table
from .anatomy import images
from .anatomy.coordinates import own_head, warn_if_other_head
from .anatomy.heads import Head, common_space, find_heads
from .anatomy.probabilities import dipole_anatomy
from .dipoles import changed_dipoles
from .files import dip, many
from .fit import DipoleFit
from .model import SourceModel
from .parts import FitRecord
from .time_courses import check_shared, shared_waveforms

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


class DipoleFits(list[DipoleFit]):
    """A list with one :class:`DipoleFit` for each epoch, window, condition or component.

    Slices, sums and copies are ``DipoleFits`` too, and ``DipoleFits([fit_a, fit_b])``
    joins single fits, as of several people. An index may also be a list of numbers, or
    a boolean mask. A mask with an entry for each row of the table, such as
    ``table.gof > 80``, selects the fits in which any dipole is marked.
    """

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return DipoleFits(super().__getitem__(index))
        if np.ndim(index) == 0:
            return super().__getitem__(index)
        return DipoleFits(self[i] for i in _selected(index, list(map(len, self))))

    def __add__(self, other: Any) -> Any:
        joined = super().__add__(other)
        all_fits = all(isinstance(item, DipoleFit) for item in joined)
        return DipoleFits(joined) if all_fits else joined

    def copy(self) -> "DipoleFits":
        """Make another list of the same fits.

        Returns
        -------
        fits : DipoleFits
            The copy.
        """
        return DipoleFits(self)

    def to_data_frame(
        self,
        trans: Trans | None = None,
        subject: str | None = None,
        subjects_dir: FileName | None = None,
        *,
        parcellation: str = "aparc",
    ) -> "pandas.DataFrame":
        """Give one table of all the fits, with one row a dipole.

        Parameters
        ----------
        trans, subject, subjects_dir, parcellation
            As for :meth:`DipoleFit.to_data_frame`. For fits of several heads leave
            ``trans`` and ``subject`` out: each fit then uses those of its forward.
            Subjects other than templates need ``subjects_dir`` for that.

        Returns
        -------
        table : pandas.DataFrame
            The columns of each fit's table, after ``fit`` (its index in this list),
            ``tmin_s`` and ``tmax_s``. Epochs add ``epoch`` (the entry in
            ``epochs.selection``, which rejection does not shift), ``event`` (its
            name), ``event_sample`` and the metadata; a column of these whose name is
            taken gets ``metadata_`` before it. ICA components have ``component`` in
            place of the times, and :func:`apply_ap_conditions` adds its comparisons.
            A fit without dipoles has no row.
        """
        return self._table(self._heads(trans, subject, subjects_dir), parcellation)

    def _heads(self, *where: Any) -> list[Head]:
        return find_heads(_records(self), *where)

    def _table(self, heads: list[Head], parcellation: str) -> "pandas.DataFrame":
        pandas = require("pandas", "table", "to_data_frame")
        if not self:
            return pandas.DataFrame(columns=["fit", "tmin_s", "tmax_s"])
        recordings = [fit.record.recording for fit in self]
        owners = np.repeat(np.arange(len(self)), [len(fit) for fit in self])

        def for_each_dipole(rows: list[dict[str, Any]]) -> Any:
            frame = pandas.DataFrame(rows, index=range(len(rows)))
            return frame.iloc[owners].reset_index(drop=True)

        # One frame for each run of fits with the same columns, since frames are slow.
        runs = groupby((table.columns(fit.record) for fit in self), key=list)
        dipoles = [pandas.DataFrame(_stacked(list(run))) for _, run in runs]
        origins = [{"fit": i, **_origin(fit.record)} for i, fit in enumerate(self)]
        places = [
            pandas.DataFrame(_anatomy(head, parcellation), head.rows) for head in heads
        ]
        frame = (
            for_each_dipole(origins)
            .join(table.with_missing(pandas.concat(dipoles, ignore_index=True)))
            .join(pandas.concat(places).sort_index())
        )
        metadata = for_each_dipole([each.metadata or {} for each in recordings])
        for name, values in metadata.items():
            while name in frame:
                name = f"metadata_{name}"
            frame = frame.join(values.rename(name))
        return frame

    def plot(
        self,
        trans: Trans | None = None,
        subject: str | None = None,
        subjects_dir: FileName | None = None,
        *,
        color: "str | np.ndarray | pandas.Series | None" = None,
        cmap: str = "plasma",
        space: str | None = None,
        mri: str = "T1.mgz",
        show: bool = True,
    ) -> "Figure":
        """Draw all dipoles on a sagittal, a coronal and an axial slice of the MRI.

        Every dipole is projected on each slice, however far from it. The slices pass
        through the median coordinates, and the subject's left is on the left.

        .. versionadded:: 0.3.0

        Parameters
        ----------
        trans, subject, subjects_dir
            As for :meth:`to_data_frame`, but the head is needed.
        color : str | array | None
            A column of the table, or a value for each of its rows. Numbers get a colour
            bar. Text gets a legend of the ten commonest, as do up to twenty whole numbers.
            Over ten are also written beside the dots.
        cmap : str
            The colour map for numbers.
        space : "mri" | "mni" | None
            The coordinates; by default the MRI's for one subject, and MNI for several.
            Those are drawn on the first one's MRI.
        mri : str
            The name of an ``.mgz`` file in the subject's ``mri`` folder.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        from ..viz.many import plot_many

        heads, values = self._heads(trans, subject, subjects_dir), None
        common_space(heads, space)  # without dipoles, the table has no columns to name
        if isinstance(color, str):
            frame = self._table(heads, "aparc")
            if color not in frame:
                known = ", ".join(map(str, frame))
                raise ValueError(f"The table has no column {color!r}. It has {known}.")
            values = frame[color]
        elif color is not None:
            if np.shape(color) != (count := sum(map(len, self)),):
                raise ValueError(
                    f"color must name a column, or have a value for each of the {count} "
                    f"dipoles, but has shape {np.shape(color)}."
                )
            _check_order(color, "color")
            values = require("pandas", "table", "color").Series(color)
        return plot_many(heads, space, values, cmap, mri, show)

    def plot_sources(
        self,
        trans: Trans | None = None,
        subject: str | None = None,
        subjects_dir: FileName | None = None,
        *,
        show: bool = True,
    ) -> "Figure":
        """Overlay conditions that share their dipoles: see :meth:`DipoleFit.plot_sources`.

        .. versionadded:: 0.4.0

        Parameters
        ----------
        trans, subject, subjects_dir
            As for :meth:`DipoleFit.plot`.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        from ..viz.sources import plot_fitted

        waveforms = shared_waveforms(records := _records(self))
        warn_if_other_head(records[0].space, trans, subject)
        where = own_head(records[0], trans, subject, subjects_dir)
        return plot_fitted(records[0], *where, waveforms, show)

    def to_model(self, *args: Any, **kwargs: Any) -> SourceModel:
        """Give the dipoles that conditions share, as :meth:`DipoleFit.to_model` does.

        .. versionadded:: 0.4.0

        Parameters
        ----------
        *args, **kwargs
            As there.

        Returns
        -------
        model : SourceModel
            The model.
        """
        check_shared(_records(self))
        return self[0].to_model(*args, **kwargs)

    def methods_paragraph(self) -> str:
        """Describe conditions or ICA components, as :meth:`DipoleFit.methods_paragraph`.

        .. versionadded:: 0.4.0

        Returns
        -------
        text : str
            The paragraph and its references.
        """
        records = _records(self)
        if components.are_components(records):
            components.check_alike(records)
            return paragraph.of_components(records)
        check_shared(records)
        return paragraph.of_fits(records)

    def add_to_report(
        self,
        report: "mne.Report",
        title: str | None = None,
        *,
        trans: Trans | None = None,
        subject: str | None = None,
        subjects_dir: FileName | None = None,
        tags: tuple[str, ...] = ("dipole-fit",),
    ) -> None:
        """Add conditions that share their dipoles, or an ICA's components, to a report.

        .. versionadded:: 0.4.0

        Parameters
        ----------
        report, title, trans, subject, subjects_dir, tags
            As for :meth:`DipoleFit.add_to_report`. The default title is "Conditions" or
            "Components".
        """
        from ..viz.report import add_components, add_to_report

        records, where = as_saved(self)[0], (trans, subject, subjects_dir)
        if components.are_components(records):
            components.check_alike(records)
            add_components(records, report, title or "Components", *where, tags)
        else:
            check_shared(records)
            add_to_report(records, report, title or "Conditions", *where, tags)

    def to_nifti(
        self,
        fname: FileName | None = None,
        trans: Trans | None = None,
        subject: str | None = None,
        subjects_dir: FileName | None = None,
        *,
        space: str | None = None,
        fwhm: float = 10.0,
        voxel_size: float = 2.0,
        overwrite: bool = False,
    ) -> nibabel.Nifti1Image:
        """Give the density of the dipoles as an image, for FreeView, MRIcron or nilearn.

        .. versionadded:: 0.3.0

        Parameters
        ----------
        fname : path-like | None
            A file to write, which ends in ``.nii`` or ``.nii.gz``.
        trans, subject, subjects_dir
            As for :meth:`to_data_frame`, but the head is needed.
        space : "mri" | "mni" | None
            ``"mri"`` lies over the subject's ``T1.mgz``. Like it, the image is in the
            scanner's coordinates, where the table has surface RAS. ``"mni"`` has the
            table's MNI305 coordinates. By default, MNI is for several subjects alone.
        fwhm : float
            The full width at half maximum (mm) of the Gaussian that blurs each dipole.
        voxel_size : float
            The edge of a voxel (mm).
        overwrite : bool
            Whether to replace a file that is there.

        Returns
        -------
        image : nibabel.nifti1.Nifti1Image
            The number of dipoles in each voxel. It sums to the number of all.
        """
        heads = self._heads(trans, subject, subjects_dir)
        image = images.density_image(heads, space, fwhm, voxel_size)
        return images.saved(image, fname, overwrite)

    def save(self, fname: FileName, *, overwrite: bool = False) -> None:
        """Write all fits to one file, for :func:`mne_ap.read_dipole_fits`.

        .. versionadded:: 0.3.0

        Parameters
        ----------
        fname : path-like
            As for :meth:`DipoleFit.save`: ``-ap.h5``, or ``.dip`` for just the dipoles.
        overwrite : bool
            Whether to replace a file that is there.
        """
        records, names = as_saved(self)
        if dip.is_dip(fname):
            told = [f"Fit {i} {name}" for i, each in enumerate(names) for name in each]
            dip.write_dip(records, told, fname, overwrite)
        else:
            many.write_records(records, names, fname, overwrite)

    def __repr__(self) -> str:
        text = f"{len(self)} fits, {sum(map(len, self))} dipoles"
        if count := sum(bool(getattr(fit, "warnings", ())) for fit in self):
            text += f", warnings in {count} fit(s)"
        lines = [f"<DipoleFits | {text}>"]
        if not self or not all(isinstance(fit, DipoleFit) for fit in self):
            return lines[0]
        records = _records(self)
        if components.are_components(records):
            heads = self._heads(None, None, None)
            columns = components.component_columns(records, heads)
            lines.append(components.as_text(records, columns))
        elif all(x.by_localize and x.sources.contrast for x in records):
            # The few conditions of localize, call by call.
            shown = as_saved(self)[0]
            for _, run in groupby(shown, lambda x: x.sources.positions.tobytes()):
                shared = list(run)
                lines.append(
                    table.as_text(shared, *own_head(shared[0], None, None, None))
                )
        return "\n".join(lines)


def _records(fits: DipoleFits) -> list[FitRecord]:
    if odd := [item for item in fits if not isinstance(item, DipoleFit)]:
        raise TypeError(
            f"Each item must be a DipoleFit, got {type(odd[0]).__name__}. To join "
            "lists of fits, add them: fits_a + fits_b."
        )
    return [fit.record for fit in fits]


def as_saved(fits: DipoleFits) -> tuple[list[FitRecord], list[list[str]]]:
    """Give the records with what the user has changed, and the dipoles' present names."""
    records = [
        replace(record, edited=changed_dipoles(fit, record))
        for fit, record in zip(fits, _records(fits), strict=True)
    ]
    return records, [[dipole.name for dipole in fit] for fit in fits]


def _selected(index: Any, sizes: list[int]) -> list[int]:
    """Read a list of numbers or a mask, for fits with so many dipoles each."""
    if (
        str(getattr(index, "dtype", "")) == "boolean"
    ):  # as in pandas, missing is unmarked
        index = index.fillna(False).astype(bool)
    chosen = np.asarray(index)
    if chosen.ndim != 1 or (chosen.size and chosen.dtype.kind not in "biu"):
        raise TypeError(
            "Fits are selected by a number, a slice, a list of whole numbers or a boolean "
            f"mask, got {chosen.ndim}-dimensional {chosen.dtype}."
        )
    if chosen.dtype.kind != "b":
        return chosen.tolist()
    _check_order(index, "The mask")
    owners = np.repeat(np.arange(len(sizes)), sizes)
    readings = [np.flatnonzero(chosen).tolist()] if len(chosen) == len(sizes) else []
    if len(chosen) == len(owners):
        readings.append(np.unique(owners[chosen]).tolist())
    if not readings:
        raise IndexError(
            f"The mask has {len(chosen)} entries, but there are {len(sizes)} fits with "
            f"{len(owners)} dipoles. Give one for each fit, or for each row of the table."
        )
    if readings[0] != readings[-1]:
        raise IndexError(
            "There are as many dipoles as fits, so the mask could mean either. Pass "
            "numbers: table.fit[mask].unique(), or np.flatnonzero(mask) for fits."
        )
    return readings[0]


def _check_order(column: Any, name: str) -> None:
    """Refuse a pandas column whose rows are no longer in the order of the fits."""
    if not getattr(getattr(column, "index", None), "is_monotonic_increasing", True):
        raise ValueError(
            f"{name} comes from a table that was reordered. Call its sort_index() first."
        )


def _stacked(tables: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([each[name] for each in tables]) for name in tables[0]}


def _anatomy(head: Head, parcellation: str) -> dict[str, np.ndarray]:
    where = head.trans, head.subject, head.subjects_dir
    return dipole_anatomy(head.fits, *where, parcellation)


def _origin(fit: FitRecord) -> dict[str, Any]:
    """Give the columns that say which piece of a recording was fitted."""
    recording = fit.recording
    if recording.component is not None:
        return dict(component=recording.component.index)
    columns: dict[str, Any] = dict(
        tmin_s=recording.times[0], tmax_s=recording.times[-1]
    )
    if fit.sources.contrast is not None:
        columns["condition"] = recording.comment
    if recording.epoch is not None:
        columns["epoch"], columns["event"] = recording.epoch, recording.comment
        columns["event_sample"] = recording.event_sample
    return columns
