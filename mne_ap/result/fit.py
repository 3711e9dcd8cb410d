"""``DipoleFit``: a list of ``mne.Dipole`` that knows the whole model."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import mne
import nibabel
import numpy as np

from ..adapters.space.source_space import as_transform
from ..support.argument_types import Estimate, FileName, Instance, Trans, VectorEstimate
from ..support.optional import require
from . import estimates, paragraph, prediction, table, time_courses
from .anatomy import images
from .anatomy.coordinates import (
    own_head,
    own_subjects_dir,
    subject_folder,
    warn_if_other_head,
)
from .anatomy.heads import find_heads
from .anatomy.probabilities import posterior_regions
from .dipoles import changed_dipoles, make_dipoles, present_names, refuse_changed
from .figures import FigureMethods
from .files import dip, storage
from .model import SourceModel, check_names, model_of, warn_of_wrong_sides
from .parts import Alternative, FitRecord, Hypothesis, Posterior, SourceCount
from .patches import PatchProperties
from .placing import fit_to_mni, named_sources
from .surface_map import surface_estimate

if TYPE_CHECKING:
    import pandas


class DipoleFit(FigureMethods, PatchProperties, list[mne.Dipole]):
    """Dipoles that were fitted together, the largest peak amplitude first.

    The partners of a mirrored pair stand together, the left one first, and the sources
    of a :class:`SourceModel` that was held come before all others.
    Each dipole's ``gof`` is that of all together, at each sample.

    Each item is an :class:`mne.Dipole` with every time sample, a constant position
    and orientation in head coordinates (m), and amplitudes in Am; with
    ``rotating=True`` the orientation changes, and the amplitude is never negative. The
    list cannot be changed in place, since its tables and figures would no longer match it:
    ``list(fit)`` gives one that can. Cropping or editing an item changes that item
    alone. Fits are made by the functions of this package, not by calling the class.
    """

    def __init__(
        self, record: FitRecord, dipoles: list[mne.Dipole] | None = None, *rest: Any
    ) -> None:
        if rest:  # pickles of release 0.1.0 pass the record's parts one by one
            parts: list[Any] = [record, dipoles, *rest]
            record, dipoles = FitRecord(*parts[:6]), parts[6]
        self.record = record
        self._given: dict[str, tuple[mne.Evoked, bytes]] = {}
        super().__init__(make_dipoles(record) if dipoles is None else dipoles)

    def _shown(self) -> FitRecord:
        """Give the record for a table, figure or file."""
        return replace(self.record, edited=changed_dipoles(self, self.record))

    def _placed(
        self, trans: Any, subject: str | None, subjects_dir: Any
    ) -> tuple[FitRecord, Any, str | None, Any]:
        """Give that record, and the trans, subject and folder to show it in."""
        warn_if_other_head(self.record.space, trans, subject)
        return self._shown(), *own_head(self.record, trans, subject, subjects_dir)

    def _printed(self) -> tuple[Any, ...]:
        """Only ``localize`` prints regions, since they may have to be built first."""
        return (
            self._placed(None, None, None)
            if self.record.by_localize
            else (self._shown(),)
        )

    def _keep_maps(self) -> FitRecord:
        self.record = self.record.with_maps()
        return self.record

    def _refuse_change(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("A DipoleFit cannot be changed in place. Use list(fit).")

    append = extend = insert = remove = pop = clear = sort = reverse = _refuse_change
    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse_change

    def __reduce__(self) -> tuple[Any, ...]:
        return DipoleFit, (self._keep_maps(), list(self))

    def copy(self) -> "DipoleFit":
        """Make an independent copy.

        Returns
        -------
        fit : DipoleFit
            The copy.
        """
        return deepcopy(self)

    @property
    def gof(self) -> float:
        """Percent of the whitened data that all the dipoles together explain."""
        return self.record.sources.gof

    @property
    def explained_variance(self) -> dict[str, float]:
        """Percent of the data as recorded that the dipoles explain, by type of sensor.

        The keys are among "eeg", "mag" and "grad". This is the figure that papers give:
        the residual's sum of squares over the window is taken against the data's, after
        the projectors and with EEG against its average. ``gof`` is lower, since whitening
        lifts fine detail, where noise prevails. Empty for a covariance or an ICA's map.

        .. versionadded:: 0.4.0
        """
        return prediction.explained_variance(self.record.sources, self.record.recording)

    @property
    def residual_variance(self) -> float | None:
        """Percent of an ICA component's map that the dipoles leave; else None.

        As in EEGLAB's DIPFIT, this is the residual's sum of squares over the map's,
        with EEG against the average. Unlike ``gof`` it is not whitened, except that
        each sensor type is divided by its mean noise level, so that types can be added.
        """
        component = self.record.recording.component
        return None if component is None else component.residual_variance

    @property
    def times(self) -> np.ndarray:
        """The times of the samples (s)."""
        return self.record.recording.times.copy()

    @property
    def pos(self) -> np.ndarray:
        """The positions in head coordinates (m), one row a dipole."""
        return self.record.sources.positions.copy()

    @property
    def pos_cov(self) -> np.ndarray | None:
        """The 3x3 covariance (m²) of each position; None unless refined."""
        return (
            None
            if self.record.confidence is None
            else self.record.confidence.pos_cov.copy()
        )

    @property
    def radius(self) -> np.ndarray | None:
        """The distance (m) that holds 95 % of each posterior; None unless sampled.

        A known dipole has the radius of its model, or else NaN.
        """
        posterior = self.record.posterior
        return None if posterior is None else posterior.radius.copy()

    @property
    def method(self) -> str:
        """The search or rival method that made this fit."""
        return self.record.log.method

    @property
    def prior(self) -> float | None:
        """The typical amplitude (Am) of the prior used; None for least squares."""
        return self.record.log.prior

    @property
    def n_iter(self) -> int:
        """The number of sweeps of the published algorithm."""
        return self.record.log.n_iter

    @property
    def converged(self) -> bool:
        """Whether the search settled."""
        return self.record.log.converged

    @property
    def history(self) -> np.ndarray:
        """The ``gof`` after each step of the search."""
        return self.record.log.history.copy()

    @property
    def alternatives(self) -> list[Alternative]:
        """Other arrangements that the pair search met, best first."""
        return deepcopy(self.record.log.alternatives)

    @property
    def tie(self) -> bool:
        """Whether another arrangement fits as well, as far as noise lets one tell."""
        return self.record.log.tie

    @property
    def hypotheses(self) -> list[Hypothesis]:
        """The kinds of answer that ``symmetric="auto"`` weighed, the chosen one first.

        .. versionadded:: 0.4.0
        """
        return deepcopy(self.record.log.hypotheses or [])

    @property
    def odds(self) -> float | None:
        """The odds of the first of ``hypotheses`` against the second; else None.

        .. versionadded:: 0.4.0
        """
        return self.record.log.odds

    @property
    def warnings(self) -> list[str]:
        """The warnings that mne_ap raised on the way to this fit, and that still apply.

        They are kept whatever the log level or warning filter; see :ref:`kept-warnings`.
        """
        return self.record.warnings

    @property
    def source_count(self) -> SourceCount | None:
        """The curve behind ``n_sources="auto"``; None if the number was given."""
        return deepcopy(self.record.log.source_count)

    @property
    def explained(self) -> mne.Evoked:
        """The dipoles' field, in the channels used; made anew if it was changed."""
        return self._part("explained")

    @property
    def residual(self) -> mne.Evoked:
        """The projected data less ``explained``; made anew if it was changed."""
        return self._part("residual")

    def _part(self, part: str) -> mne.Evoked:
        return prediction.fitted_part(
            self.record.sources, self.record.recording, part, self._given
        )

    def predict(self, evoked: mne.Evoked) -> mne.Evoked:
        """Give the dipoles' field in an average, with its channels and EEG reference.

        Parameters
        ----------
        evoked : mne.Evoked
            Any window or condition: the time courses are those of :meth:`get_sources`.

        Returns
        -------
        field : mne.Evoked
            After the projectors. Channels that the fit did not use are zero, and the
            MEG and EEG sensors among them are marked bad.
        """
        return prediction.split_evoked(
            self.record.sources, self.record.recording, evoked
        )[0]

    def subtract(self, evoked: mne.Evoked) -> mne.Evoked:
        """Take :meth:`predict` from a copy of an average.

        Parameters
        ----------
        evoked : mne.Evoked
            As for :meth:`predict`.

        Returns
        -------
        rest : mne.Evoked
            After the projectors, with the channels and bad channels of that field.
        """
        return prediction.split_evoked(
            self.record.sources, self.record.recording, evoked
        )[1]

    def to_stc(self, vector: bool = False) -> Estimate | VectorEstimate:
        """Give the dipoles as a source estimate.

        On a surface or a discrete source space it holds their locations alone; a
        volume comes whole, with zeros elsewhere, as MNE's plots need it. To plot or
        morph a fit on the cortex, use :meth:`to_surface_stc`.

        Without ``vector``, a value is the moment's length. On the cortex it is positive
        where the current flows outward, as in MNE; in a volume, where it flows along the
        dipole's orientation. Only ``vector=True`` gives back the field of dipoles that
        are not along the normals.

        A patch's moment is spread over its locations, by their shares of its area.
        A refined dipole goes to the location of the source space nearest to it.
        Dipoles that share a location are added as vectors.

        Parameters
        ----------
        vector : bool
            Whether to give moments in head coordinates instead of signed amplitudes.

        Returns
        -------
        stc : mne.SourceEstimate | mne.VolSourceEstimate | mne.MixedSourceEstimate
            The kind that suits the source space, or its vector form. In Am.
        """
        return estimates.dipole_estimate(self.record, vector)

    def to_surface_stc(
        self,
        fwhm: float = 10.0,
        *,
        trans: Trans | None = None,
        subject: str | None = None,
        subjects_dir: FileName | None = None,
    ) -> mne.SourceEstimate:
        """Give the sources as a smooth map on the whole cortex, to plot or to morph.

        Each source's absolute amplitude is spread by a Gaussian of the straight distance
        from it, so that the nearest vertex has the full amplitude. The map reaches both
        walls of a sulcus. **Its width is for display**: it is neither the source's extent
        nor its uncertainty, which is ``radius``. A dipole over 15 mm from the cortex is
        left out, with a warning. See :ref:`on-the-cortex`.

        .. versionadded:: 0.5.0

        Parameters
        ----------
        fwhm : float
            The Gaussian's full width at half maximum (mm). It ends at 5 % of its peak.
        trans : path-like | mne.transforms.Transform | None
            Head to MRI; by default the forward's.
        subject : str | None
            The FreeSurfer subject; by default the forward's.
        subjects_dir : path-like | None
            The folder of the subject; by default :attr:`subjects_dir`.

        Returns
        -------
        stc : mne.SourceEstimate
            In Am, at every vertex of the subject's white surface.
        """
        space = self.record.space
        warn_if_other_head(space, trans, subject)
        subject = subject or space.subject
        if trans is None and space.to_mri is not None:
            trans = mne.Transform("head", "mri", space.to_mri)
        to_mri = as_transform(trans, "head", "mri")
        folder = subject_folder(subject, subjects_dir or self.subjects_dir)
        return surface_estimate(self.record, to_mri, folder, fwhm)

    @property
    def subjects_dir(self) -> Path | None:
        """The folder that holds the fit's subject, for MNE's plots; None if not known.

        It is the one given to :func:`localize`, MNE's ``SUBJECTS_DIR``, or a template's.

        .. versionadded:: 0.5.0
        """
        return own_subjects_dir(self.record)

    def scan_maps(self) -> list[Estimate]:
        """Map, for each dipole, how well it would do at every location.

        After :func:`refine_dipoles` they are those of the fit that it started from.

        Returns
        -------
        maps : list of source estimates
            For each dipole, the ``gof`` (percent) with that dipole moved to each
            location and the others left in place. Zero outside the ``label``.
        """
        maps = self._keep_maps().scan_maps()
        if maps is None:
            raise ValueError(
                "These dipoles were refined on other data than the grid was scanned "
                "with. Call scan_maps on the fit that they started from."
            )
        return [
            estimates.map_estimate(row, self.record.space, self.record.recording)
            for row in maps
        ]

    def posterior_maps(self) -> list[Estimate]:
        """Map, for each dipole, the probability that it lies at each location.

        Returns
        -------
        maps : list of source estimates
            One a dipole, each summing to 1.
        """
        record, rows = self.record, self._posterior().maps
        return [estimates.map_estimate(r, record.space, record.recording) for r in rows]

    def _posterior(self) -> Posterior:
        if self.record.posterior is None:
            raise ValueError(
                "This fit has no posterior. Use the fit that sample_posterior returns."
            )
        return self.record.posterior

    def region_probabilities(
        self,
        trans: Trans | None = None,
        subject: str | None = None,
        subjects_dir: FileName | None = None,
        *,
        parcellation: str = "aparc",
    ) -> "pandas.DataFrame":
        """Say, for each dipole, how likely it is to lie in each region.

        This needs a posterior, as from :func:`localize` or :func:`sample_posterior`.

        Parameters
        ----------
        trans, subject, subjects_dir, parcellation
            As for :meth:`to_data_frame`.

        Returns
        -------
        table : pandas.DataFrame
            The columns ``dipole``, ``region`` and ``probability``, which sums to 1 for
            each dipole. The likeliest come first; those under 1 % are joined as "other".
        """
        pandas = require("pandas", "table", "region_probabilities")
        posterior = self._posterior()
        record, *head = self._placed(trans, subject, subjects_dir)
        found = posterior_regions(record, posterior, *head, parcellation=parcellation)
        rows = [
            (dipole, region, probability)
            for dipole, regions in found.items()
            for region, probability in regions.probabilities
        ]
        return pandas.DataFrame(rows, columns=["dipole", "region", "probability"])

    def get_sources(self, inst: Instance) -> Instance:
        """Estimate the time courses of these dipoles in another recording.

        All are solved for together, so none leaks into another. A waveform is positive
        along its dipole's orientation, which each fit chooses to make the peak positive:
        to compare people, use :func:`localize_group`.

        Parameters
        ----------
        inst : mne.Evoked | mne.Epochs | mne.io.Raw
            A recording from the same sensors and head position.

        Returns
        -------
        sources : mne.Evoked | mne.Epochs | mne.io.Raw
            One channel a dipole, in Am, named ``DIP000`` and so on or as in its model. A
            rotating dipole has three, ``DIP000x`` to ``DIP000z``: its moment in head
            coordinates, which can be averaged and filtered as its length cannot. The
            channels have the type "seeg": see :ref:`source-channels`.
        """
        inst = time_courses.as_fitted(self.record.recording, inst)
        unmixing = time_courses.unmixing_of(
            self.record.sources, self.record.recording, inst
        )
        return time_courses.extract(unmixing, inst)

    def to_model(
        self,
        names: Sequence[str] | None = None,
        *,
        regional: bool = False,
        subjects_dir: FileName | None = None,
    ) -> SourceModel:
        """Give the dipoles in MNI space with their limits, for other heads and windows.

        .. versionadded:: 0.4.0

        Parameters
        ----------
        names : list of str | None
            A name for each dipole, in the fit's order; by default the ones that they have.
        regional : bool
            Whether to leave the orientations out, which differ between people. Those of
            rotating dipoles always are.
        subjects_dir : path-like | None
            The folder of the forward's subject, unless the fit knows it.

        Returns
        -------
        model : SourceModel
            The model.
        """
        if not len(self):
            raise ValueError("The fit has no dipoles to make a model of.")
        refuse_changed(self, self.record)
        names = present_names(self) if names is None else names
        if isinstance(names, str | Mapping) or len(names) != len(self):
            raise ValueError(f"names must list {len(self)} name(s), got {names!r}.")
        check_names(names)
        sources = named_sources(self.record, list(names), subjects_dir)
        sources = sources.moved(fit_to_mni(self.record, subjects_dir), in_mni=True)
        warn_of_wrong_sides(sources)
        return model_of(
            replace(sources, orientations=sources.orientations * (not regional))
        )

    def methods_paragraph(self) -> str:
        """Describe the analysis in prose, with references, as a draft for a paper.

        .. versionadded:: 0.4.0

        Returns
        -------
        text : str
            The paragraph, an empty line, and a line for each reference. What the fit
            cannot know stands in square brackets.
        """
        return paragraph.of_fits([self.record])

    def to_data_frame(
        self,
        trans: Trans | None = None,
        subject: str | None = None,
        subjects_dir: FileName | None = None,
        *,
        parcellation: str = "aparc",
    ) -> "pandas.DataFrame":
        """Give a table with one row a dipole.

        Parameters
        ----------
        trans : path-like | mne.transforms.Transform | None
            Head to MRI. Adds MRI (surface RAS) coordinates. A fit on a template, or by
            :func:`localize`, knows its head and needs none of these three.
        subject : str | None
            The FreeSurfer subject. With ``trans``, adds MNI coordinates and, if the
            subject has the parcellation, the region.
        subjects_dir : path-like | None
            The folder of the subject.
        parcellation : str
            The name of an annotation in ``label/``, or of ``mri/<name>+aseg.mgz``;
            or ``"aseg"`` or ``"wmparc"``.

        Returns
        -------
        table : pandas.DataFrame
            With these columns, as far as they apply:

            ============================  =================================================
            ``source``                    the dipole's index in the fit
            ``name``                      its name, if any is a model's own
            ``x_mm``, ``y_mm``, ``z_mm``  position in head coordinates (mm)
            ``ori_x``, ...                unit orientation in head coordinates, at the peak
            ``turning_percent``           if rotating: its power off its main axis (%)
            ``peak_nAm``                  the largest amplitude (nAm), with its sign
            ``peak_time_s``               its time (s)
            ``rel_amplitude``             for an ICA: amplitude against the strongest
            ``rv_percent``                for an ICA: residual variance (%)
            ``conf_mm``                   longest half-axis of the 95 % ellipsoid (mm), at
                                          most 200, which is the whole head; absent beside
                                          a radius that includes the head's error
            ``radius_mm``                 the radius that holds 95 % of the posterior
            ``pair``                      the number of its mirrored pair, from 1; else 0
            ``extent_mm``, ...            a patch's radius, and its limits (mm)
            ``area_cm2``, ``label``       its area (cm²) and :class:`mne.Label`
            ``adds_gof``                  points of ``gof`` that are lost without it
            ``src_index``, ``vertex``     the nearest location of the source space
            ``known``                     whether it was given
            ``gof``, ``tie``              those of the whole fit (%; true or false)
            ``odds``                      :attr:`odds`, of the whole fit
            ``explained_eeg``, ...        :attr:`explained_variance` (%)
            ``mri_x_mm``, ...             position in MRI coordinates (mm)
            ``mni_x_mm``, ...             position in MNI305 coordinates (mm)
            ``region``                    its name; for :func:`localize`, the likeliest
                                          near the dipole, or else ``"unplaced"``
            ``region_percent``            the probability of that one (%)
            ============================  =================================================
        """
        pandas = require("pandas", "table", "to_data_frame")
        columns = table.columns(
            *self._placed(trans, subject, subjects_dir), parcellation
        )
        return table.with_missing(pandas.DataFrame(columns))

    def save(self, fname: FileName, *, overwrite: bool = False) -> None:
        """Write the fit to a file, for :func:`mne_ap.read_dipole_fit`.

        Parameters
        ----------
        fname : path-like
            The name, which ends in ``.h5``; by convention ``-ap.h5``. A name in ``.dip``
            gets just the dipoles, each at its peak, as MNE's dipole-fitting GUI saves
            them; ``known`` and ``init`` take such a file.
        overwrite : bool
            Whether to replace a file that is there.
        """
        names = [dipole.name for dipole in self]
        if dip.is_dip(fname):
            dip.write_dip([self.record], names, fname, overwrite)
        else:
            storage.write_record(self._shown(), names, fname, overwrite)

    def to_nifti(
        self,
        fname: FileName | None = None,
        trans: Trans | None = None,
        subject: str | None = None,
        subjects_dir: FileName | None = None,
        *,
        source: int | None = None,
        space: str = "mri",
        fwhm: float | None = None,
        voxel_size: float = 2.0,
        overwrite: bool = False,
    ) -> nibabel.Nifti1Image:
        """Give the posterior as an image, for FreeView, MRIcron or nilearn.

        Parameters
        ----------
        fname, trans, subject, subjects_dir
            As for :meth:`DipoleFits.to_nifti`.
        source : int | None
            The dipole to show; by default, the sum of all.
        space : "mri" | "mni"
            As for :meth:`DipoleFits.to_nifti`.
        fwhm : float | None
            The width (mm) over which each location's probability is spread; by default
            the distance between locations, which leaves no gaps.
        voxel_size, overwrite
            As for :meth:`DipoleFits.to_nifti`.

        Returns
        -------
        image : nibabel.nifti1.Nifti1Image
            The probability that the dipole lies in each voxel. It sums to 1 a dipole.
        """
        (head,) = find_heads([self.record], trans, subject, subjects_dir)
        image = images.posterior_image(head, source, space, fwhm, voxel_size)
        return images.saved(image, fname, overwrite)

    def __repr__(self) -> str:
        record, *where = self._printed()
        return table.as_text([record], *where)

    def _repr_html_(self) -> str:
        record, *where = self._printed()
        return table.as_html([record], *where)
