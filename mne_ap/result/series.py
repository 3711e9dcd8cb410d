"""The fits of many epochs, windows or components."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..support.kinds import FileName, Trans
from ..support.optional import require
from . import table
from .anatomy.coordinates import warn_if_other_head
from .fit import DipoleFit
from .parts import Recording

if TYPE_CHECKING:
    import pandas


class DipoleFits(list[DipoleFit]):
    """A list with one :class:`DipoleFit` for each epoch, window or component.

    Slices, sums and copies are ``DipoleFits`` too.
    """

    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        return DipoleFits(found) if isinstance(index, slice) else found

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
            As for :meth:`DipoleFit.to_data_frame`.

        Returns
        -------
        table : pandas.DataFrame
            The columns of each fit's table, after ``fit`` (its index in this list),
            ``tmin_s`` and ``tmax_s``. Epochs add ``epoch`` (the entry in
            ``epochs.selection``, which rejection does not shift), ``event`` (its
            name), ``event_sample`` and the metadata; a column of these whose name is
            taken gets ``metadata_`` before it. ICA components have ``component`` in
            place of the times. A fit without dipoles has no row.
        """
        pandas = require("pandas", "table", "to_data_frame")
        if not self:
            return pandas.DataFrame(columns=["fit", "tmin_s", "tmax_s"])
        for space in {fit.record.space for fit in self}:
            warn_if_other_head(space, trans, subject)
        recordings = [fit.record.recording for fit in self]
        owners = np.repeat(np.arange(len(self)), [len(fit) for fit in self])

        def for_each_dipole(rows: list[dict[str, Any]]) -> Any:
            frame = pandas.DataFrame(rows, index=range(len(rows)))
            return frame.iloc[owners].reset_index(drop=True)

        dipoles = [pandas.DataFrame(table.columns(fit.record)) for fit in self]
        origins = [{"fit": i, **_origin(each)} for i, each in enumerate(recordings)]
        positions = np.concatenate([fit.pos for fit in self])
        frame = (
            for_each_dipole(origins)
            .join(pandas.concat(dipoles, ignore_index=True))
            .assign(
                **table.anatomy(positions, trans, subject, subjects_dir, parcellation)
            )
        )
        metadata = for_each_dipole([each.metadata or {} for each in recordings])
        for name, values in metadata.items():
            while name in frame:
                name = f"metadata_{name}"
            frame = frame.join(values.rename(name))
        return frame

    def __repr__(self) -> str:
        return f"<DipoleFits | {len(self)} fits, {sum(map(len, self))} dipoles>"


def _origin(recording: Recording) -> dict[str, Any]:
    """Give the columns that say which piece of a recording was fitted."""
    if recording.component is not None:
        return dict(component=recording.component.index)
    columns: dict[str, Any] = dict(
        tmin_s=recording.times[0], tmax_s=recording.times[-1]
    )
    if recording.epoch is not None:
        columns["epoch"], columns["event"] = recording.epoch, recording.comment
        columns["event_sample"] = recording.event_sample
    return columns
