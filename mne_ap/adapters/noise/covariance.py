"""Reading a noise covariance, and mending one that cannot whiten."""

from dataclasses import dataclass

import mne
import numpy as np
from mne.utils import logger

from ...support.messages import listed, warn
from ..arguments import check_type
from ..sensors.channels import Channels
from ..sensors.projectors import projected_out
from .subspace import NEGATIVE, noise_rank

#: How the ``method`` of a covariance from ``estimate_noise`` begins, and the key under
#: which it may hold the sampling rate and the noise's correlation at each lag.
ESTIMATED, IN_TIME = "estimate_noise: ", "mne_ap_autocorrelation"
#: The description of ``cov=None``, and of ``mne.make_ad_hoc_cov``.
AD_HOC = "none measured: equal, independent noise at MNE's ad hoc levels"
#: The key of its ``NoiseHints.margin``, where the number of samples does not tell that.
MARGIN = "mne_ap_margin"
#: With fewer dimensions than this, a lead field that is cut to them fits anywhere.
FEWEST_DIMENSIONS = 16
_MOST_MARGIN = 3.0  # with still fewer samples the model takes over
_LOADING = 0.1  # of the mean variance, as mne.cov.regularize adds by default
_NEARLY_SINGULAR = (
    1e-2  # of the mean variance; MNE's regularization leaves ten times it
)
_TRANSITION = (
    1.125  # of a low-pass's edge, where MNE's default filter halves the signal
)
#: An eigenvalue this far below the mean shows that samples were lacking. The info alone
#: does not: the average may have been filtered after the covariance was computed.
_COLLAPSED = 1e-4
_REGULARIZE = (
    "Use mne_ap.estimate_noise, more samples, or regularization: "
    'mne.cov.regularize(cov, info, rank="full").'
)


def noise_or_ad_hoc(cov: mne.Covariance | None, info: mne.Info) -> mne.Covariance:
    """Check a ``cov`` argument; for None, give MNE's ad hoc levels."""
    if cov is not None:
        check_type(cov, "cov", mne.Covariance)
        return cov
    logger.info(
        "No noise covariance: assuming equal, independent noise in the sensors of each "
        "type, at MNE's ad hoc levels"
    )
    return mne.make_ad_hoc_cov(info, verbose=False)


@dataclass(frozen=True, eq=False)
class Noise:
    """A covariance, in the order of a fit's channels."""

    matrix: np.ndarray
    #: Each channel's deviation, and the root mean square of those of its type.
    level: np.ndarray
    scale: np.ndarray
    #: Orthonormal rows that the projectors of data and covariance remove.
    removed: np.ndarray
    #: The degrees of freedom, and how many of them the low-pass leaves independent.
    n_free: int
    n_independent: float
    #: The kind of covariance in words, and the channels for which it was mended since.
    kind: str
    mended: np.ndarray
    #: Whether ``estimate_noise`` made it.
    is_estimated: bool

    @property
    def relative(self) -> np.ndarray:
        """The matrix with a mean variance of one in each sensor type."""
        return self.matrix / np.outer(self.scale, self.scale)

    @property
    def description(self) -> str:
        """What a methods section says of it."""
        changed = "; it could not whiten as it was, and was regularized or replaced"
        return self.kind + changed * bool(self.mended.any())


def read_noise(info: mne.Info, channels: Channels, cov: mne.Covariance) -> Noise:
    """Check a covariance, and take the part that belongs to some channels."""
    rows = channels.rows_in(cov["names"])
    values = np.asarray(cov.data, dtype=float)
    noise = np.diag(values[rows]) if values.ndim == 1 else values[np.ix_(rows, rows)]
    variance = noise.diagonal()
    faulty = (variance < 0) | ~np.isfinite(variance)
    for kind in set(channels.types):
        faulty[channels.types == kind] |= not variance[channels.types == kind].any()
    if not faulty.any():
        faulty = ~np.isfinite(noise).all(axis=0)
    refuse_variances(channels, faulty)
    level, is_eeg = np.sqrt(variance), channels.types == "eeg"
    n_free = 0 if _is_estimated(cov) else int(cov["nfree"])  # its model fills any gap
    return Noise(
        noise,
        level,
        type_levels(level, channels.types),
        projected_out([*info["projs"], *cov["projs"]], channels.names, is_eeg),
        n_free,
        n_free * min(1.0, 2 * _TRANSITION * info["lowpass"] / info["sfreq"]),
        _kind(cov, info, channels),
        np.zeros(len(noise), bool),
        _is_estimated(cov),
    )


def _is_estimated(cov: mne.Covariance) -> bool:
    """Go by the ``method``, the one entry that a file keeps; ``as_diag`` keeps it too."""
    return cov.data.ndim == 2 and str(cov.get("method")).startswith(ESTIMATED)


def margin_of(cov: mne.Covariance, n_dims: int) -> float | None:
    """Give the factor by which noise may stand out after ``estimate_noise``."""
    if not _is_estimated(cov):
        return None
    return cov.get(MARGIN, min(1 + n_dims / (cov["nfree"] + 1), _MOST_MARGIN))


def type_levels(level: np.ndarray, types: np.ndarray) -> np.ndarray:
    """Give each channel the root mean square of the levels of its type."""
    scale = np.empty(len(level))
    for kind in set(types):
        scale[types == kind] = np.sqrt(np.mean(level[types == kind] ** 2))
    return scale


def _kind(cov: mne.Covariance, info: mne.Info, channels: Channels) -> str:
    if _is_estimated(cov):
        return str(cov["method"])
    text = "diagonal" if cov.data.ndim == 1 else "full"
    if cov.data.ndim == 1:
        ad_hoc = mne.make_ad_hoc_cov(info, verbose=False)
        given, default = (x.data[channels.rows_in(x["names"])] for x in (cov, ad_hoc))
        if np.allclose(given, default, rtol=1e-5, atol=0):
            return AD_HOC
    if cov["nfree"] > 1:
        text += f", with {cov['nfree']} degrees of freedom"
    if method := cov.get("method"):
        text += f", estimated by method {method!r}"
    return text


def refuse_variances(channels: Channels, faulty: np.ndarray) -> None:
    """Refuse a covariance that says nothing of some channels."""
    if faulty.any():
        raise ValueError(
            "The covariance is zero, negative or not finite for "
            f"{listed(np.array(channels.names)[faulty])}. Mark such channels bad, or "
            "compute the covariance again."
        )


def principal_axes(noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the eigenvalues, largest first, and vectors outside the null space."""
    power, axes = np.linalg.eigh(noise)
    power, axes = power[::-1], axes[:, ::-1]
    if power[-1] < -NEGATIVE * max(power[0], 1.0):
        raise ValueError(
            "The covariance has negative eigenvalues, so it is no covariance. Compute "
            "it again with mne.compute_covariance."
        )
    count = noise_rank(power)
    return power[:count], axes[:, :count]


def mended(
    noise: np.ndarray, power: np.ndarray, n_dims: int, whole: Noise, name: str
) -> np.ndarray | None:
    """Warn of noise that cannot whiten, and give a matrix to use instead, if any.

    ``noise`` is the part of ``whole.relative`` for the modality ``name``. After the
    projectors, which leave ``n_dims`` dimensions, its eigenvalues are ``power``.
    """
    rank, n_free, n_independent = len(power), whole.n_free, whole.n_independent
    few_samples = f"The covariance comes from about {n_free + 1} samples, too few for"
    # Each epoch's baseline costs a sample, so the rank can stay below their number.
    if rank < n_dims and 1 < n_free <= rank / 0.7:
        warn(
            f"{few_samples} {len(noise)} {name} channels, so {_LOADING} of the mean "
            f"variance is added to its diagonal. {_REGULARIZE}"
        )
        return noise + _LOADING * np.eye(len(noise))
    if is_too_few(rank, n_dims) and whole.is_estimated:  # the data show the same rank
        warn(
            f"The {name} data have rank {rank} in {len(noise)} channels: too few "
            "dimensions to tell places apart well. Keep more, and read the radius."
        )
        return None
    if is_too_few(rank, n_dims):
        warn(
            f"The {name} covariance has rank {rank} in {len(noise)} channels: too few "
            "dimensions to tell places apart. Equal noise in all channels is assumed "
            "instead, as by mne.make_ad_hoc_cov, which leaves the number of dipoles and "
            "their limits invalid. Positions are right only if the components "
            "kept hold the sources' whole fields; keep more of them, or, if the data "
            "were not reduced, use more samples and regularization."
        )
        return np.eye(len(noise))
    if 1 < n_free < 2 * rank and power[-1] < _NEARLY_SINGULAR:
        warn(
            f"{few_samples} {name} of rank {rank}, so dipoles may be off. {_REGULARIZE}"
        )
    elif n_free > 1 and n_independent < 1.5 * rank and power[-1] < _COLLAPSED:
        # Loading mends MEG. EEG's true spectrum is steep, and loading harms it.
        load = name == "MEG" and n_independent < rank
        effect = f"{_LOADING} of the mean variance is added to its diagonal"
        warn(
            f"The covariance comes from {n_free + 1} samples, but after the low-pass only "
            f"about {n_independent:.0f} are independent: too few for {name} of "
            f"rank {rank}, so {effect if load else 'dipoles may be off'}. {_REGULARIZE}"
        )
        return noise + _LOADING * np.eye(len(noise)) if load else None
    return None


def is_too_few(rank: int, n_dims: int) -> bool:
    """Tell whether a reduction of the rank leaves too little to localize with."""
    return rank < min(FEWEST_DIMENSIONS, n_dims // 2)
