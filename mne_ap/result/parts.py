"""The plain records that a ``DipoleFit`` is made of."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, get_args

import numpy as np

from ..adapters.noise.whitener import Rank
from ..adapters.space.source_space import SourceSpace
from ..solver.blocks import rotating_map
from ..solver.grid import Grid
from ..solver.scan import Scanner
from ..support.messages import Caution, Topic
from ..support.released import RenamedFields, Upgraded, earlier_names
from .recording import Recording

#: An alternative this many standard deviations behind, or fewer, ties with the answer.
TIE_SIGMAS = 2.0
#: No two points of a brain are this far apart (m), so no limit of a position is larger.
HEAD_WIDTH = 0.2
_MOST_LOG = 700.0  # whose exponential is still a float


@dataclass(frozen=True, eq=False)
class Alternative:
    """Another arrangement of the dipoles that the search met.

    Attributes
    ----------
    pos : array, shape (n_sources, 3)
        Positions in head coordinates (m), each in the row of the nearest counterpart
        in the fit.
    gof : float
        Percent of the whitened data that it explains.
    sigmas : float
        How far it is behind the answer by the criterion in use, in standard
        deviations of what noise does to that gap.
    """

    pos: np.ndarray
    gof: float
    sigmas: float

    @property
    def tie(self) -> bool:
        """Whether noise could explain the difference to the answer."""
        return bool(self.sigmas <= TIE_SIGMAS)


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A kind of answer that ``symmetric="auto"`` has weighed. Known dipoles are left out.

    .. versionadded:: 0.4.0

    Attributes
    ----------
    n_single, n_pairs : int
        Its numbers of single dipoles and of mirrored pairs.
    pos : array, shape (n_dipoles, 3)
        Its likeliest locations in head coordinates (m): the single dipoles, and then
        each pair's left and right.
    log_odds : float
        The natural logarithm of its odds against the kind that was chosen.
    """

    n_single: int
    n_pairs: int
    pos: np.ndarray
    log_odds: float

    def __str__(self) -> str:
        counts = {"single dipole": self.n_single, "mirrored pair": self.n_pairs}
        words = [f"{n} {name}{'s' * (n > 1)}" for name, n in counts.items() if n]
        return " and ".join(words) or "no dipole"


def odds_of(hypotheses: list[Hypothesis]) -> float | None:
    """Give the odds of the first hypothesis against the second, if there are two."""
    if len(hypotheses) < 2:
        return None
    return float(np.exp(min(-hypotheses[1].log_odds, _MOST_LOG)))


@dataclass(frozen=True, eq=False)
class SourceCount:
    """The curve behind ``n_sources="auto"``, one entry for each number tried.

    Attributes
    ----------
    n_sources : array of int
        The number of dipoles, known ones included.
    gof : array
        Percent explained by that many.
    gain : array
        Percentage points gained over one fewer; NaN in the first entry. With a prior
        they are points of its criterion, on the data as it weights them.
    needed : array
        The gain that noise or model error could have brought.
    """

    n_sources: np.ndarray
    gof: np.ndarray
    gain: np.ndarray
    needed: np.ndarray


@dataclass(frozen=True, eq=False)
class Confidence:
    """The uncertainty of refined dipoles."""

    pos_cov: np.ndarray
    #: ``mne.Dipole.conf`` of each dipole.
    limits: list[dict[str, np.ndarray]]
    khi2: np.ndarray
    nfree: int


@dataclass(frozen=True, eq=False)
class Posterior:
    """Where each dipole could be."""

    #: 95 % of a dipole's posterior lies within this distance (m) of it. A known dipole
    #: has that of its model, or NaN; up to release 0.3.0 it had zero.
    radius: np.ndarray
    #: Its probability at each location, ``(n_dipoles, n_locations)``.
    maps: np.ndarray
    #: How far the chains disagree: 1 if not at all.
    r_hat: np.ndarray
    #: The error of the head model (m, root mean square) that radius and maps include.
    head_error: float = 0.0
    #: Whether the dipoles were moved to their means.
    at_mean: bool = False
    #: Whether pairs were sampled as mirror images, which releases up to 0.3.0 did not do.
    mirrored: bool = False


@dataclass(frozen=True, eq=False)
class Patch:
    """A disc of cortex with uniform current along the normals, or a point on it."""

    radius: float
    #: The nearest listed radii that fit clearly worse, else zero and infinity.
    limits: np.ndarray
    area: float
    hemi: str
    #: Its vertices on the full surface, and their head and MRI coordinates.
    vertices: np.ndarray
    points: np.ndarray
    mri_points: np.ndarray
    #: The locations that stand for those, each one's share of the area, and its moment
    #: in head coordinates for an amplitude of one.
    locations: np.ndarray
    shares: np.ndarray
    moments: np.ndarray


@dataclass(frozen=True, eq=False)
class Contrast:
    """One condition's dipoles against those of the first, one row each."""

    #: The names of all conditions, and this one's place among them.
    conditions: list[str]
    index: int
    #: When amplitudes are compared (s), their difference (Am) and its standard error.
    times: np.ndarray
    differences: np.ndarray
    errors: np.ndarray
    #: The shift (m) and the 95 % limits of its length; None if the forward cannot tell.
    shifts: np.ndarray | None = None
    limits: np.ndarray | None = None

    @property
    def tested(self) -> np.ndarray:
        """Whose shift could be tested: not a known dipole's, nor an absent one's."""
        if self.limits is None:
            return np.zeros(len(self.times), bool)
        return np.isfinite(self.limits).all(axis=1)

    def columns(self) -> dict[str, np.ndarray]:
        """Give its part of the table, where ``moved`` is True, False or None."""
        table = dict(
            diff_nAm=1e9 * self.differences,
            diff_se_nAm=1e9 * self.errors,
            diff_time_s=self.times.copy(),
        )
        if self.shifts is not None and self.limits is not None:
            table["shift_mm"] = 1000 * np.linalg.norm(self.shifts, axis=1)
            # An infinite limit says that there was no test.
            within = np.minimum(self.limits, HEAD_WIDTH)
            limits = np.where(np.isinf(self.limits), np.inf, within)
            table["shift_low_mm"], table["shift_high_mm"] = 1000 * limits.T
            for i, x in enumerate("xyz"):
                table[f"shift_{x}_mm"] = 1000 * self.shifts[:, i]
            table["moved"] = np.full(len(self.limits), None)
            table["moved"][self.tested] = self.limits[self.tested, 0] > 0
        return table


@dataclass(frozen=True, eq=False)
class Rotation:
    """Rotating sources, each as three dipoles at right angles: ``(n_dipoles, 3, ...)``."""

    #: Their orientations. A closed direction has zeros here and in all that follows.
    axes: np.ndarray
    amplitudes: np.ndarray
    fields: np.ndarray
    filters: np.ndarray

    @property
    def is_open(self) -> np.ndarray:
        """Which of the three each source uses."""
        return np.asarray(self.axes.any(axis=2))


@dataclass(frozen=True)
class Kept:
    """What a source keeps from one fit or head to the next."""

    name: str
    #: Its 95 % radius (m), and the regions of "aparc" with their probabilities, if a
    #: posterior has told them.
    radius: float | None = None
    regions: tuple[tuple[str, float], ...] = ()
    #: The one that names it: see ``anatomy/naming.py``. None up to release 0.4.0, which
    #: took the likeliest wherever it lay.
    region: str | None = None

    @property
    def named_region(self) -> tuple[str, float]:
        """Its region and that one's probability; no name and NaN if it has none."""
        name = self.region or (self.regions[0][0] if self.regions else "")
        return name, dict(self.regions).get(name, np.nan)


@dataclass(frozen=True, eq=False)
class Waveforms:
    """The sources' mean waveforms over a whole epoch, in the rows of ``get_sources``."""

    times: np.ndarray
    means: np.ndarray
    #: Half the width of their 95 % bands, and what those were taken from, in words.
    margins: np.ndarray | None
    basis: str
    #: By type of sensor, the root mean square of the data and of the residual.
    sizes: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Traces:
    """The average of one type of sensor over a whole epoch, in the recording's montage."""

    kind: str
    names: list[str]
    times: np.ndarray
    data: np.ndarray


@dataclass(frozen=True, eq=False)
class Sources:
    """The dipoles as arrays, one row each."""

    positions: np.ndarray
    orientations: np.ndarray
    amplitudes: np.ndarray
    #: The nearest location of the source space.
    locations: np.ndarray
    known: np.ndarray
    #: Whether the weak direction was open to it.
    full_rank: np.ndarray
    #: The field of 1 Am at the sensors, and the filter that gives the amplitude.
    fields: np.ndarray
    filters: np.ndarray
    gof: float
    gof_by_time: np.ndarray
    #: Position and orientation, ``(n, 2, 3)``, of known dipoles before they went to the
    #: grid; for the others, where they are.
    given: np.ndarray | None = None
    #: The points of gof that would be lost without it.
    gof_gains: np.ndarray | None = None
    #: The strength of its whitened field, against the grid's median.
    gain_ratio: np.ndarray | None = None
    #: In a symmetric fit, the row of its mirror image; -1 for a known or single dipole.
    partners: np.ndarray | None = None
    #: With an ``extent``, the patch round each position.
    patches: list[Patch] | None = None
    #: For one of several conditions that share these dipoles.
    contrast: Contrast | None = None
    #: If they rotate. ``amplitudes`` are then the moments' lengths, and ``orientations``,
    #: ``fields`` and ``filters`` hold at each one's peak only: use the methods below.
    rotation: Rotation | None = None
    #: The first so many dipoles are a model's, and stay in its order.
    kept: tuple[Kept, ...] = ()

    @property
    def names(self) -> list[str]:
        """The name of each: its model's, or else one with its number."""
        names = [each.name for each in self.kept]
        for i in range(len(names), len(self.positions)):
            names.append(next(x for j in count(i) if (x := f"Dipole {j}") not in names))
        return names

    @property
    def row_axes(self) -> np.ndarray:
        """The moment of each dipole's rows, ``(n, 1 or 3, 3)``; zero where closed."""
        return (
            self.orientations[:, None] if self.rotation is None else self.rotation.axes
        )

    @property
    def row_fields(self) -> np.ndarray:
        """The fields of those, ``(n, 1 or 3, n_channels)``."""
        return self.fields[:, None] if self.rotation is None else self.rotation.fields

    def open_fields(self, which: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Give a field for each time course that some of the dipoles have."""
        return self.row_fields[which][self.row_axes[which].any(axis=2)]

    @property
    def open_filters(self) -> np.ndarray:
        """The filter that belongs to each of :meth:`open_fields`."""
        turning = self.rotation
        return self.filters if turning is None else turning.filters[turning.is_open]

    @property
    def open_amplitudes(self) -> np.ndarray:
        """The signed time course that belongs to each of :meth:`open_fields`."""
        turning = self.rotation
        return (
            self.amplitudes if turning is None else turning.amplitudes[turning.is_open]
        )

    @property
    def modelled(self) -> np.ndarray:
        """The field of all dipoles, ``(n_channels, n_times)``."""
        return self.open_fields().T @ self.open_amplitudes

    @property
    def moments(self) -> np.ndarray:
        """The moments in head coordinates, ``(n_dipoles, 3, n_times)``."""
        if self.rotation is None:
            return self.orientations[:, :, None] * self.amplitudes[:, None]
        return self.rotation.axes.swapaxes(1, 2) @ self.rotation.amplitudes

    def orientations_by_time(self, i: int) -> np.ndarray:
        """Give a dipole's at each sample; where it has no moment, that of its peak."""
        amplitude = self.amplitudes[i, :, None]
        turned = np.tile(self.orientations[i], (len(amplitude), 1))
        if self.rotation is not None:
            np.divide(self.moments[i].T, amplitude, out=turned, where=amplitude > 0)
        return turned


@dataclass(frozen=True, eq=False)
class Provenance(Upgraded):
    """What a methods section needs, and the rest of the record does not say."""

    software: str
    #: The noise covariance, in words; None from an operator of release 0.1.0.
    noise: str | None
    #: The number of locations searched, and whether their orientations were fixed.
    n_searched: int
    fixed: bool
    #: The options as they were given.
    prior: float | str | None
    n_init: int
    max_iter: int
    tol: float
    #: The conductor and options of the last refinement, in words.
    refinement: str | None = None
    #: The radii (m) that ``extent`` offered.
    radii: np.ndarray | None = None
    #: The forward's fingerprint; None in a fit of a release before 0.3.0.
    gain_levels: np.ndarray | None = None
    by_localize: bool = False
    #: For such a fit: each choice that it made, in words under a heading, and
    #: the folder of the forward's subject if one was given.
    choices: dict[str, str] | None = None
    subjects_dir: str | None = None
    #: Whether ``localize`` confined a volume grid to the cortex.
    in_cortex: bool = False
    #: Else the names of the regions that it was given to search.
    regions: tuple[str, ...] = ()
    #: The model's error that was part of the noise, as a share of the response's field,
    #: for "MEG" and "EEG".
    model_error: dict[str, float] | None = None
    #: If the forward is a template's: the conductivities (S/m), from the brain outward.
    conductivity: tuple[float, ...] | None = None
    #: If it estimated the noise: "trials", "baseline", or for want of those "model".
    noise_from: str | None = None
    #: Whether the places are a group's, moved by this person's data.
    in_group: bool = False
    #: Whether it took standard positions for electrodes that had none, and the number of
    #: bipolar channels that it made them from.
    standard_positions: bool = False
    n_bipolar: int = 0
    #: Whether it was given epochs, so that ``nave`` is known to count trials.
    from_epochs: bool = False
    #: What the command line or an ICA did to the recording, as sentences for a paper.
    preprocessing: tuple[str, ...] = ()

    @staticmethod
    def upgrade(state: dict[str, Any]) -> dict[str, Any]:
        """Up to release 0.3.0, only its choices told a fit of ``localize``."""
        return {"by_localize": bool(state.get("choices"))} | state


@dataclass(frozen=True, eq=False)
class SearchLog(Upgraded):
    """How the dipoles were found."""

    #: The ``search`` argument, or the name of a rival method.
    search: str
    reduce_rank: bool | str
    rank: Rank
    n_iter: int
    converged: bool
    history: np.ndarray
    alternatives: list[Alternative]
    source_count: SourceCount | None
    #: The rank of the whitened data; None if it was not recorded.
    n_dims: int | None = None
    #: None in a fit of release 0.1.0.
    provenance: Provenance | None = None
    #: The typical amplitude (Am) of the prior; None for least squares.
    prior: float | None = None
    #: Whether any dipoles are mirrored in the source space's ``midplane``.
    symmetric: bool = False
    #: Whether they have left the grid.
    refined: bool = False
    #: For ``symmetric="auto"``: the kinds of answer, the chosen one first.
    hypotheses: list[Hypothesis] | None = None

    @staticmethod
    def upgrade(state: dict[str, Any]) -> dict[str, Any]:
        """Up to release 0.3.0, one text held both the search and the refinement."""
        if "method" in (state := dict(state)):
            state["search"], _, later = state.pop("method").partition(", ")
            state["refined"] = bool(later)
        return state

    @property
    def method(self) -> str:
        """Both in words."""
        return self.search + ", refined" * self.refined

    @property
    def by_rival(self) -> bool:
        """Whether another method than Alternating Projection found the dipoles."""
        return self.search not in ("pairs", "single")

    @property
    def odds(self) -> float | None:
        """The odds against the next best kind of answer, if there was another."""
        return odds_of(self.hypotheses or [])

    @property
    def tie(self) -> bool:
        """Whether another arrangement fits as well."""
        return any(other.tie for other in self.alternatives)


@dataclass(frozen=True, eq=False)
class PendingMaps:
    """What scan maps are computed from, once they are asked for."""

    grid: Grid
    whiten: np.ndarray
    #: The grid's locations among the source space's ``n_locations``.
    searched: np.ndarray
    n_locations: int
    data: np.ndarray
    sources: Sources

    @property
    def nbytes(self) -> int:
        """The room that the maps would take."""
        return np.float32().nbytes * len(self.sources.positions) * self.n_locations

    def __call__(self, scanner: Scanner | None = None) -> np.ndarray:
        """Give the gof with each dipole moved to each location, ``(n_dipoles, n)``.

        A search's ``scanner`` of the same data, by plain least squares, saves time.
        """
        rows, turns = np.arange(len(self.sources.fields)), self.sources.rotation
        scanner = scanner or Scanner(self.grid, self.whiten @ self.data)
        maps = np.zeros((len(rows), self.n_locations), np.float32)
        for source, use_weak in enumerate(self.sources.full_rank.tolist()):
            others = self.sources.open_fields(rows != source) @ self.whiten.T
            others /= np.linalg.norm(others, axis=1, keepdims=True)
            scan = Scanner.fit_map if turns is None else rotating_map
            maps[source, self.searched] = 100 * scan(scanner, others, use_weak)
        return maps


#: Scan maps ``(n_sources, n_locations)``, or a function that computes them.
Maps = np.ndarray | PendingMaps | Callable[[], np.ndarray] | None


@dataclass(frozen=True, eq=False)
class FitRecord(RenamedFields):
    """All that is known of a fit: what tables, figures and files are made from."""

    sources: Sources
    log: SearchLog
    recording: Recording
    space: SourceSpace
    maps: Maps
    confidence: Confidence | None = None
    posterior: Posterior | None = None
    #: Empty in a fit of a release up to 0.3.0, which kept none.
    cautions: tuple[Caution, ...] = ()
    #: For a fit of ``localize``, which has seen the whole epoch.
    waveforms: Waveforms | None = None
    traces: tuple[Traces, ...] = ()
    #: The dipoles whose ``mne.Dipole`` the user has changed since.
    edited: tuple[int, ...] = ()

    @property
    def n_dipoles(self) -> int:
        """The number of dipoles."""
        return len(self.sources.positions)

    @property
    def has_pairs(self) -> bool:
        """Whether any dipole has a mirror image."""
        partners = self.sources.partners
        return partners is not None and bool((partners >= 0).any())

    @property
    def by_localize(self) -> bool:
        """Whether ``localize`` made it, which tells where each dipole is unasked."""
        return self.log.provenance is not None and self.log.provenance.by_localize

    @property
    def choices(self) -> dict[str, str]:
        """What ``localize`` chose; empty for the fits of other functions."""
        return (self.log.provenance and self.log.provenance.choices) or {}

    @property
    def shown_confidence(self) -> Confidence | None:
        """The ellipsoids, unless a radius includes the head: theirs is the noise alone."""
        return None if self.posterior and self.posterior.head_error else self.confidence

    @property
    def warnings(self) -> list[str]:
        """The texts of the warnings that apply."""
        return [caution.text for caution in self.cautions]

    def with_cautions(self, new: Iterable[Caution]) -> "FitRecord":
        """Give a record that has these warnings too: each once, in the order of topics."""
        distinct: dict[str, Caution] = {}
        for caution in (*self.cautions, *new):
            distinct.setdefault(caution.text, caution)
        if len(distinct) == len(self.cautions):
            return self
        place = get_args(Topic).index
        ordered = sorted(distinct.values(), key=lambda each: place(each.topic))
        return replace(self, cautions=tuple(ordered))

    def with_provenance(self, **entries: Any) -> "FitRecord":
        """Give a record with other entries in the provenance of its log."""
        assert self.log.provenance is not None
        provenance = replace(self.log.provenance, **entries)
        return replace(self, log=replace(self.log, provenance=provenance))

    def without_cautions(self, *topics: Topic) -> "FitRecord":
        """Give a record without the warnings that a further step makes stale."""
        kept = (each for each in self.cautions if each.topic not in topics)
        return replace(self, cautions=tuple(kept))

    def scan_maps(self) -> np.ndarray | None:
        """Give the scan maps, which may have to be computed first."""
        return self.maps() if callable(self.maps) else self.maps

    def with_maps(self) -> "FitRecord":
        """Give a record that holds its maps, and so needs no forward any more."""
        return replace(self, maps=self.scan_maps())


__getattr__ = earlier_names(__name__)
