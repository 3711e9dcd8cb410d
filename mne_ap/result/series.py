"""The fits of many epochs or windows."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..optional import require
from . import table
from .fit import DipoleFit

if TYPE_CHECKING:
    import pandas


class DipoleFits(list[DipoleFit]):
    """A list with one :class:`DipoleFit` for each epoch or window."""

    def to_data_frame(
        self,
        trans: Any = None,
        subject: str | None = None,
        subjects_dir: Any = None,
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
            ``tmin_s`` and ``tmax_s``. A fit without dipoles has no row.
        """
        pandas = require("pandas", "table", "to_data_frame")
        if not self:
            return pandas.DataFrame(columns=["fit", "tmin_s", "tmax_s"])
        parts = [
            {
                "fit": np.full(len(fit), i),
                "tmin_s": np.full(len(fit), fit.times[0]),
                "tmax_s": np.full(len(fit), fit.times[-1]),
                **table.columns(fit),
            }
            for i, fit in enumerate(self)
        ]
        frame = pandas.concat(map(pandas.DataFrame, parts), ignore_index=True)
        positions = np.concatenate([fit.pos for fit in self])
        return frame.assign(
            **table.anatomy(positions, trans, subject, subjects_dir, parcellation)
        )

    def __repr__(self) -> str:
        return f"<DipoleFits | {len(self)} fits, {sum(map(len, self))} dipoles>"
