"""Descriptions of the parameters that several public functions share."""

import inspect
import re
from collections.abc import Callable
from typing import TypeVar

Function = TypeVar("Function", bound=Callable[..., object])

_SHARED = {
    "evoked": """
evoked : mne.Evoked
    The data, cropped to the window to fit; one sample is enough. Good MEG and EEG
    channels are used if forward and covariance have them too.""",
    "fwd_cov": """
fwd : mne.Forward
    The locations to search, with fixed or free orientations.
cov : mne.Covariance | None
    The noise covariance. ``None`` assumes equal, independent noise in the sensors of
    each type, at the levels of :func:`mne.make_ad_hoc_cov`.""",
    "operator": """
operator : APOperator
    From :func:`make_ap`, for the same channels, projectors and compensation.""",
    "n_sources": """
n_sources : int | "auto"
    The number of dipoles, ``known`` ones included: below the rank of the data, and
    at most 30. ``"auto"`` adds up to 10 while each gains more than noise could, and
    may find none.""",
    "prior": """
prior : None | "auto" | float
    ``None`` is least squares. Otherwise positions and orientations are the likeliest
    under a Gaussian prior on the amplitudes, which is more accurate in real noise.
    ``"auto"`` takes its size from the data; a number is a typical peak amplitude in
    Am. The amplitudes returned are not shrunk: they and ``gof`` are least squares.""",
    "refine": """
refine : bool
    Let the dipoles leave the grid, and give their confidence limits. The forward itself
    is interpolated, so it must be a regular volume grid of at most 10 mm, with free
    orientations; for others use :func:`refine_dipoles`. See :ref:`off-grid`.""",
    "symmetric": """
symmetric : bool | "auto"
    Fit pairs whose positions are mirrored in the plane x = 0 of the MRI (of the head
    frame, without one). Each dipole has its own orientation and time course. With
    ``"auto"``, which needs a prior, each source is a pair or single as the evidence says.
    ``n_sources`` still counts dipoles; ``known`` ones stay single.
    See :ref:`symmetric`.""",
    "rotating": """
rotating : bool
    Let each source keep its place while its orientation changes. Its dipole then has an
    orientation at each sample, and an amplitude that is never negative. ``n_sources``
    must be a number; ``known`` dipoles keep their places and turn too, in a weak
    direction only with ``reduce_rank=False``. See :ref:`rotating`.""",
    "extent": """
extent : None | "auto" | list of float
    Make each source a disc of cortex with uniform current along the normals, and choose
    its radius from these (mm). Zero is a point, and ``"auto"`` has 0 to 25 mm. Needs a
    surface source space; ``reduce_rank`` then does nothing. See :ref:`patches`.""",
    "search": """
search : "pairs" | "single"
    ``"single"`` is the published algorithm, which moves one source at a time.
    ``"pairs"`` goes on from its answer by moving two at once, and never fits worse.""",
    "rank_label": """
rank : None | "info" | "full" | dict
    The rank of the data. ``None`` and ``"info"`` take it from the covariance, the
    projectors and the record of a Maxwell filter; ``"full"`` ignores that record. A
    dict such as ``dict(meg=70)`` keeps the covariance's strongest directions, or with
    a diagonal covariance those that the data span. It does not apply to a covariance
    of too few samples or dimensions: see :ref:`recordings`.
label : mne.Label | str | array | list | None
    Search only here: cortical labels, names of regions as the tables print them, names of
    the source space's volumes, or a boolean mask of its locations, as from
    :func:`find_grey_matter`.""",
    "reduce_rank": """
reduce_rank : bool | "auto"
    What to do with a free dipole's third direction where it is under 0.2 of the
    strongest, as the radial one is in MEG. ``True`` drops it, ``False`` keeps it, and
    ``"auto"`` keeps it for a dipole only if the data support it beyond noise.""",
    "start_stop": """
init : mne.Dipole | mne.DipoleFixed | list | SourceModel | path-like | None
    Start from these dipoles. The rest of the sources are added greedily. A ``.dip``
    file of MNE's dipole-fitting GUI gives all of its dipoles, here and in ``known``.
known : mne.Dipole | mne.DipoleFixed | list | SourceModel | path-like | None
    Hold these at the nearest locations of the forward, with their orientations
    (unless the forward fixes those), while the others, if any, are fitted.
    ``refine`` and :func:`refine_dipoles` hold them exactly as given. A model's sources
    come first, with their names and limits, and its regional ones are given the
    orientation that fits best. A whole fit of another head goes through MNI space,
    but single dipoles are taken in head coordinates.
max_iter : int
    The most sweeps.
tol : float
    A move must remove this share of the unexplained power.""",
    "return_residual": """
return_residual : bool
    Whether to return ``fit.residual`` as well.""",
    "n_jobs": """
n_jobs : int | None
    The number of joblib workers. ``None`` follows ``joblib.parallel_config``.
    Local workers are started only for a job of more than a few seconds.""",
    "verbose": """
verbose : bool | str | None
    MNE's logging level.""",
    "adler": """
A. Adler, M. Wax and D. Pantazis (2024). Localization of brain signals by alternating
projection. Biomedical Signal Processing and Control 90, 105796.""",
    "template": """
>>> import mne, mne_ap
>>> head = mne_ap.make_template_head("meg", fixed=True)""",
    "fit_residual": """
fit : DipoleFit
    The dipoles, strongest first; a mirrored pair stands together, as left and right.
residual : mne.Evoked
    The data that they leave unexplained. Only if ``return_residual`` is true.""",
}


_SHARED["simulated"] = f"""{_SHARED["template"]}
>>> sim = mne_ap.simulation.simulate_evoked(head.info, head.fwd, 2, snr=10, seed=3)"""
_SHARED["rival_inputs"] = f"""{_SHARED["evoked"]}{_SHARED["fwd_cov"]}
n_sources : int
    The number of dipoles."""
_SHARED["rival_reduce_rank"] = """
reduce_rank : bool
    Whether to drop a free dipole's third direction where it is weak."""


def fill_doc(function: Function) -> Function:
    """Replace each ``{name}`` line of a docstring with its shared description."""
    function.__doc__ = re.sub(
        r"^\{(\w+)\}$",
        lambda match: _SHARED[match[1]].lstrip("\n"),
        inspect.cleandoc(function.__doc__ or ""),
        flags=re.MULTILINE,
    )
    return function
