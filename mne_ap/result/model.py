"""``SourceModel``: named sources in MNI space, for any head."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import starmap
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from mne.utils import verbose

from ..adapters.arguments import check_type
from ..adapters.sensors.electrodes import as_electrodes
from ..heads.anatomy import find_anatomy
from ..heads.template import TemplateForwards
from ..support.argument_types import FileName, Instance, Responses
from ..support.messages import collecting, listed, warn
from ..support.optional import require
from .anatomy.regions import region_centre
from .files import model_text
from .model_filters import model_unmixing
from .parts import Kept
from .placing import NamedSources
from .table import aligned
from .time_courses import Unmixing, by_condition, extract, waveforms_of

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

Point = Sequence[float] | np.ndarray

#: The corners (mm) of a box that holds the brain in MNI space, with 1 cm to spare.
_BRAIN = np.array([[-85, -120, -85], [85, 85, 95]])
_IN_METRES = 0.2  # mm; coordinates that are all smaller were given in m
#: Names that can only mean a hemisphere, and the sign of its MNI x. "left hand" does not.
_SIDE_OF_NAME = {"left": -1, "lh": -1, "right": 1, "rh": 1}


class SourceModel:
    """Named sources in MNI space, whose waveforms any recording can give.

    A model is also taken as ``known`` or ``init``. It cannot be changed: ``model["a"]``,
    ``model[["a", "b"]]`` and ``model + other`` give new ones. See :doc:`/howto/waveforms`.

    .. versionadded:: 0.4.0

    Parameters
    ----------
    sources : dict
        Each source's name, and its place: MNI305 coordinates in mm, or the name of a
        region as the tables print it, which stands for that region's centre in fsaverage.
    orientations : dict | None
        The direction of some sources, along MNI's axes (right, front, up). The others are
        *regional*: they have three waveforms, one along each of those axes.

    Examples
    --------
    >>> import mne_ap
    >>> places = {"hand": (-40, -25, 55), "ear": "transversetemporal-rh"}
    >>> model = mne_ap.SourceModel(places)
    >>> model.names, model.mni.round(-1).tolist()[1]
    (['hand', 'ear'], [40.0, -20.0, 10.0])
    """

    def __init__(
        self,
        sources: Mapping[str, Point | str],
        orientations: Mapping[str, Point | None] | None = None,
    ) -> None:
        orientations = {} if orientations is None else orientations
        if not (isinstance(sources, Mapping) and isinstance(orientations, Mapping)):
            raise TypeError(
                'Sources and orientations are dicts, as in {"hand": (-40, -25, 55)}. For '
                "a fit use fit.to_model(), and for a file read_source_model."
            )
        if odd := orientations.keys() - sources.keys():
            raise ValueError(
                f"orientations names what is no source: {listed(map(repr, odd))}."
            )
        self.record = _checked(
            (Kept(name), place, orientations.get(name))
            for name, place in sources.items()
        )

    @property
    def names(self) -> list[str]:
        """The names of the sources."""
        return self.record.names

    @property
    def mni(self) -> np.ndarray:
        """The positions in MNI305 coordinates (mm), one row a source."""
        return (1000 * self.record.positions).round(9)

    @property
    def orientations(self) -> np.ndarray:
        """The unit orientations along MNI's axes; NaN for a regional source."""
        record = self.record
        return np.where(record.is_regional[:, None], np.nan, record.orientations)

    def __len__(self) -> int:
        return len(self.record.kept)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def _entries(self) -> dict[str, tuple[Kept, Any, Any]]:
        record = self.record
        turned = (x if x.any() else None for x in record.orientations)
        rows = zip(record.kept, self.mni, turned, strict=True)
        return dict(zip(self.names, rows, strict=True))

    def __getitem__(self, names: str | Sequence[str]) -> "SourceModel":
        entries = self._entries()
        chosen = np.atleast_1d(np.array(names, object)).tolist()
        if odd := [name for name in chosen if name not in entries]:
            raise KeyError(f"The model has no source {odd[0]!r}. It has {self.names}.")
        return model_of(_checked(entries[name] for name in chosen))

    def __add__(self, other: "SourceModel") -> "SourceModel":
        if not isinstance(other, SourceModel):
            return NotImplemented
        return model_of(
            _checked([*self._entries().values(), *other._entries().values()])
        )

    def _unmixings(
        self, insts: Iterable[Any], fwd: Any, cov: Any, subjects_dir: Any
    ) -> Iterator[tuple[Unmixing, Any]]:
        templates = TemplateForwards(subjects_dir)
        if fwd is not None:
            check_type(fwd, "fwd", mne.Forward)
        for given in insts:
            check_type(given, "inst", mne.Evoked, mne.BaseEpochs, mne.io.BaseRaw)
            inst = as_electrodes(given, None, fwd and fwd["info"])[0]
            own = templates.fitted(inst.info).fwd if fwd is None else fwd
            yield model_unmixing(self.record, inst, own, cov, subjects_dir), inst

    @verbose
    def get_sources(
        self,
        inst: Instance | Mapping[str, Instance],
        fwd: mne.Forward | None = None,
        cov: mne.Covariance | None = None,
        *,
        subjects_dir: FileName | None = None,
        verbose: bool | str | None = None,
    ) -> Any:
        """Estimate the sources' waveforms in a recording, from its good channels.

        All are solved for together, so none shows in another. But activity that the
        model lacks shows in those nearest to it.

        Parameters
        ----------
        inst : mne.Evoked | mne.Epochs | mne.io.Raw | dict
            A recording from any cap or helmet, or a dict of several.
        fwd : mne.Forward | None
            The forward, with free orientations, of a subject that has MNI coordinates.
            None fits the template of :func:`localize` to the sensors.
        cov : mne.Covariance | None
            The noise, by which the sensors are weighted. None takes a model of the brain's
            background, so that the filters are the same for every condition and trial.
        subjects_dir : path-like | None
            The folder of the forward's subject; None is MNE's ``SUBJECTS_DIR``.
        verbose : bool | str | None
            MNE's logging level.

        Returns
        -------
        sources : mne.Evoked | mne.Epochs | mne.io.Raw | dict
            One channel a source, under its name, in Am. A regional source has three, such
            as ``"hand x"``; in MEG their moment lacks its radial part. No baseline is
            subtracted. The channels have the type "seeg": see :ref:`source-channels`.
        """
        named = inst if isinstance(inst, Mapping) else {"": inst}
        with collecting():  # each warning once
            unmixings = self._unmixings(named.values(), fwd, cov, subjects_dir)
            found = dict(zip(named, starmap(extract, unmixings), strict=True))
        return found if named is inst else found[""]

    def plot_sources(
        self,
        inst: Responses,
        fwd: mne.Forward | None = None,
        cov: mne.Covariance | None = None,
        *,
        window: tuple[float, float] | None = None,
        subjects_dir: FileName | None = None,
        show: bool = True,
    ) -> "Figure":
        """Draw each source's place and waveform, and the residual below.

        Parameters
        ----------
        inst : mne.Evoked | mne.Epochs | dict | list
            A response, or several conditions to overlay. The 95 % bands come from the
            trials of epochs, and more roughly from the baseline of an average.
        fwd, cov
            As for :meth:`get_sources`.
        window : tuple of float | None
            The start and end (s) of a span to shade.
        subjects_dir : path-like | None
            As for :meth:`get_sources`.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        from ..viz.sources import plot_model

        named = by_condition(inst)
        with collecting():
            unmixings = self._unmixings(named.values(), fwd, cov, subjects_dir)
            curves = starmap(waveforms_of, unmixings)
            waveforms = dict(zip(named, curves, strict=True))
        return plot_model(self.record, waveforms, window, show)

    def to_data_frame(self) -> "pandas.DataFrame":
        """Give a table with one row a source.

        Returns
        -------
        table : pandas.DataFrame
            ``name``, ``mni_x_mm`` and so on, and ``ori_x`` and so on. Sources from a fit
            have ``radius_mm``, their ``region`` and its ``region_percent``.
        """
        pandas = require("pandas", "table", "to_data_frame")
        return pandas.DataFrame(model_columns(self.record))

    def save(self, fname: FileName, *, overwrite: bool = False) -> None:
        """Write the model as JSON text, for :func:`mne_ap.read_source_model`.

        Parameters
        ----------
        fname : path-like
            The name; by convention it ends in ``-model.json``.
        overwrite : bool
            Whether to replace a file that is there.
        """
        model_text.write_model(self.record, fname, overwrite)

    def __repr__(self) -> str:
        regional = self.record.is_regional.sum()
        head = f"<SourceModel | {len(self)} source(s), {regional} of them regional>"
        return "\n".join([head, *aligned(model_columns(self.record))])


def model_of(record: NamedSources) -> SourceModel:
    """Wrap a record that is known to be sound."""
    model = SourceModel.__new__(SourceModel)
    model.record = record
    return model


def model_columns(record: NamedSources) -> dict[str, np.ndarray]:
    """Give the columns of a model's table."""
    turned = np.where(record.is_regional[:, None], np.nan, record.orientations)
    table = {"name": np.array(record.names, str)}
    table |= {f"mni_{x}_mm": 1000 * record.positions[:, i] for i, x in enumerate("xyz")}
    table |= {f"ori_{x}": turned[:, i] for i, x in enumerate("xyz")}
    if any(each.radius for each in record.kept):
        table["radius_mm"] = 1000 * np.array([x.radius or np.nan for x in record.kept])
    if any(each.regions for each in record.kept):
        named = [each.named_region for each in record.kept]
        table["region"] = np.array([name for name, _ in named], str)
        table["region_percent"] = 100 * np.array([share for _, share in named])
    return table


def read_source_model(fname: FileName) -> SourceModel:
    """Read a model that :meth:`SourceModel.save` wrote.

    .. versionadded:: 0.4.0

    Parameters
    ----------
    fname : path-like
        The file.

    Returns
    -------
    model : SourceModel
        The model.

    Examples
    --------
    >>> import mne_ap
    >>> mne_ap.SourceModel({"hand": (-40, -25, 55)}).save("hand-model.json")
    >>> mne_ap.read_source_model("hand-model.json").mni.tolist()
    [[-40.0, -25.0, 55.0]]
    """
    return model_of(_checked(model_text.read_entries(fname)))


def check_names(names: Sequence[Any]) -> None:
    """Refuse names that would not tell the channels of the waveforms apart."""
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"Each source needs a text as its name, got {name!r}.")
    taken = Counter(name + end for name in names for end in ("", " x", " y", " z"))
    if twice := {name for name in names if taken[name] > 1}:
        raise ValueError(
            f"The name of a source or of its waveform stands twice: "
            f"{listed(map(repr, twice))}. Give others, as with fit.to_model(names)."
        )


def warn_of_wrong_sides(sources: NamedSources) -> None:
    """Warn of a source in MNI space that is called "left" on the right, or the reverse."""
    for name, x in zip(sources.names, sources.positions[:, 0], strict=True):
        if x * _SIDE_OF_NAME.get(name.strip().lower(), 0) < 0:
            warn(
                f"The source named {name!r} lies in the other hemisphere, at MNI x = "
                f"{1000 * x:.0f} mm. Print the fit, and give the names in its order."
            )


def _checked(entries: Iterable[tuple[Kept, Any, Any]]) -> NamedSources:
    if not (rows := list(entries)):
        raise ValueError("A model needs at least one source.")
    check_names([kept.name for kept, _, _ in rows])
    return NamedSources(
        np.array([_position(kept.name, place) for kept, place, _ in rows]) / 1000,
        np.array([_orientation(kept.name, given) for kept, _, given in rows]),
        tuple(kept for kept, _, _ in rows),
    )


def _vector(value: Any, what: str) -> np.ndarray:
    try:
        vector = np.array(value, float)
        if vector.shape == (3,) and np.isfinite(vector).all():
            return vector
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{what} must be three numbers, got {value!r}.")


def _position(name: str, place: Any) -> np.ndarray:
    if isinstance(place, str):
        return region_centre(place, find_anatomy(None))
    point = _vector(
        place, f"The place of source {name!r}, unless it is a region's name,"
    )
    is_inside = ((_BRAIN[0] <= point) & (point <= _BRAIN[1])).all()
    if not is_inside or 0 < np.abs(point).max() < _IN_METRES:
        raise ValueError(
            f"Source {name!r} at {point.tolist()} is "
            f"{'probably in metres' if is_inside else 'outside the brain'}. Give MNI "
            "coordinates in mm, such as (-40, -25, 55)."
        )
    return point


def _orientation(name: str, given: Any) -> np.ndarray:
    if given is None:
        return np.zeros(3)
    if not (vector := _vector(given, f"The orientation of source {name!r}")).any():
        raise ValueError(f"Source {name!r} has an orientation of zeros. Leave it out.")
    return vector / np.linalg.norm(vector)
