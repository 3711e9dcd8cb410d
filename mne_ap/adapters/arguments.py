"""Checks of types and options, made before any heavy work."""

import os
from numbers import Real
from typing import Any

import mne
import numpy as np

from ..solver.search.records import Settings
from ..support.numbers import check_number, is_integer

#: Far beyond real use: the scan costs the square of this, and such fits mean little.
MAX_SOURCES = 30

_READERS = {
    "Evoked": "mne.read_evokeds(fname, condition=...)",
    "Forward": "mne.read_forward_solution(fname)",
    "Covariance": "mne.read_cov(fname)",
    "Info": "mne.io.read_info(fname)",
    "BaseEpochs": "mne.read_epochs(fname)",
    "ICA": "mne.preprocessing.read_ica(fname)",
    "DipoleFit": "mne_ap.read_dipole_fit(fname)",
}


def check_type(value: Any, name: str, *kinds: type) -> None:
    """Refuse an argument of the wrong type, and say how to get the right one."""
    if isinstance(value, kinds):
        return
    wanted = " or ".join(kind.__name__.removeprefix("Base") for kind in kinds)
    raise TypeError(
        f"{name} must be an instance of {wanted}, got {type(value).__name__}. "
        f"{_remedy(value, name, kinds[0].__name__)}".strip()
    )


def _remedy(value: Any, name: str, wanted: str) -> str:
    if isinstance(value, str | os.PathLike) and wanted in _READERS:
        return f"Read the file first, with {_READERS[wanted]}."
    if wanted == "Evoked":
        if isinstance(value, mne.BaseEpochs):
            return "Pass epochs.average(), or fit each epoch with apply_ap_epochs."
        if isinstance(value, mne.io.BaseRaw):
            return "Average epochs first, or fit windows with apply_ap_windows."
        if isinstance(value, list):
            return f"mne.read_evokeds gives a list: pick a condition, as in {name}[0]."
    if wanted == "Info" and hasattr(value, "info") and "sfreq" in value.info:
        return "Pass its .info attribute."
    if wanted == "APOperator":
        return "Make one with mne_ap.make_ap(info, fwd, cov)."
    if isinstance(value, mne.Evoked | mne.Forward | mne.Covariance | mne.Info):
        return "Are two arguments swapped? Check their order."
    return ""


def check_n_sources(n_sources: Any, *, allow_auto: bool = True) -> int | None:
    """Give the number of sources, or None if it is to be found."""
    if allow_auto and isinstance(n_sources, str) and n_sources == "auto":
        return None
    if not is_integer(n_sources) or n_sources < 1:
        error = ValueError if isinstance(n_sources, Real | str) else TypeError
        auto = ' or "auto"' if allow_auto else ""
        raise error(f"n_sources must be a positive integer{auto}, got {n_sources!r}.")
    if n_sources > MAX_SOURCES:
        raise ValueError(
            f"n_sources={n_sources} is above the limit of {MAX_SOURCES}. Ask for "
            "fewer, or use a distributed inverse such as mne.minimum_norm."
        )
    return int(n_sources)


def check_below_rank(n_sources: int | None, rank: int) -> None:
    """Refuse as many sources as the data have dimensions: any positions would fit."""
    if (n_sources or 1) >= rank:
        raise ValueError(
            f"n_sources={n_sources or 'auto'} must be below the rank of the data, "
            f"which is {rank}. Ask for fewer sources, or use more channels."
        )


def check_prior(prior: Any) -> float | str | None:
    """Give None, "auto", or an amplitude that a brain could have."""
    if prior is None or (isinstance(prior, str) and prior == "auto"):
        return prior
    if (
        isinstance(prior, bool)
        or not isinstance(prior, Real)
        or not 0 < float(prior) < 1e-3
    ):
        raise ValueError(
            'prior must be None, "auto" or a typical amplitude in Am, such as 50e-9 for '
            f"50 nAm; got {prior!r}."
        )
    return float(prior)


def make_settings(search: Any, reduce_rank: Any, max_iter: Any, tol: Any) -> Settings:
    """Check the options of a search."""
    if search not in ("pairs", "single"):
        raise ValueError(f'search must be "pairs" or "single", got {search!r}.')
    if isinstance(reduce_rank, np.bool_):
        reduce_rank = bool(reduce_rank)
    if not isinstance(reduce_rank, bool) and reduce_rank != "auto":
        raise ValueError(
            f'reduce_rank must be True, False or "auto", got {reduce_rank!r}.'
        )
    if not is_integer(max_iter) or max_iter < 1:
        raise ValueError(f"max_iter must be a positive integer, got {max_iter!r}.")
    tol = check_number(tol, "tol", allow_zero=True)
    if tol >= 1:
        raise ValueError(
            f"tol is a share of the misfit and must be below 1, got {tol}."
        )
    return Settings(search, reduce_rank, int(max_iter), tol)
