"""Fits of ICA components, whose maps have a shape but no scale."""

from dataclasses import replace

import numpy as np
from mne.preprocessing import ICA

from ..adapters.ica import component_pieces
from ..adapters.noise.whitener import Whitener
from ..adapters.prepared import PreparedForward
from ..result.parts import Confidence, FitRecord
from ..result.recording import Component
from .pieces import fit_each
from .request import Request


def fit_components(
    ica: ICA,
    picks: list[int],
    forward: PreparedForward,
    request: Request,
    n_jobs: int | None,
) -> list[FitRecord]:
    """Fit the map of each picked component on its own."""
    pieces, forward = component_pieces(ica, picks, forward, request.n_sources)
    request = replace(request, has_noise=False)
    fits = fit_each(pieces, ica.info, forward, request, n_jobs)
    steps = (_decomposition(ica),)
    return [
        _as_component(fit, index, forward.whitener).with_provenance(preprocessing=steps)
        for fit, index in zip(fits, picks, strict=True)
    ]


def _decomposition(ica: ICA) -> str:
    """Word the ICA for a methods paragraph."""
    names = {"fastica": "FastICA", "infomax": "Infomax", "picard": "Picard"}
    text = f"The data had been decomposed into {ica.n_components_} components"
    if ica.method not in names:  # as in one that was read from EEGLAB
        return f"{text} by [name the algorithm]."
    is_extended = ica.method == "infomax" and ica.fit_params.get("extended")
    return f"{text} by {'extended ' if is_extended else ''}{names[ica.method]}."


def _as_component(fit: FitRecord, index: int, whitener: Whitener) -> FitRecord:
    """Scale the map to give its strongest dipole an amplitude of one."""
    sources, recording = fit.sources, fit.recording
    assert recording.data is not None
    modelled = sources.fields.T @ sources.amplitudes
    left = _residual_variance(
        recording.data[:, 0], modelled[:, 0], recording.channels.types, whitener
    )
    unit = np.abs(sources.amplitudes).max(initial=0) or 1.0
    prior = fit.log.prior
    return replace(
        fit,
        confidence=fit.confidence and _rescaled(fit.confidence, unit),
        log=replace(fit.log, prior=None if prior is None else prior / unit),
        sources=replace(sources, amplitudes=sources.amplitudes / unit),
        recording=replace(
            recording, data=recording.data / unit, component=Component(index, left)
        ),
    )


def _rescaled(confidence: Confidence, unit: float) -> Confidence:
    limits = [
        own | {name: own[name] / unit for name in ("qlong", "qtrans")}
        for own in confidence.limits
    ]
    return replace(confidence, limits=limits, khi2=confidence.khi2 / unit**2)


def _residual_variance(
    measured: np.ndarray, modelled: np.ndarray, types: np.ndarray, whitener: Whitener
) -> float:
    """Give the percent of a map's squared values that the model leaves, unwhitened."""
    counted = np.ones(len(types), bool)
    if whitener.screening is not None:
        counted = ~whitener.screening.ignored
    powers = np.zeros(2)
    for kind in sorted(set(types[counted])):
        part = counted & (types == kind)
        both = np.array([measured[part] - modelled[part], measured[part]])
        if kind == "eeg":
            both -= both.mean(axis=1, keepdims=True)
        # Types have different units; with a single type, this divisor cancels.
        powers += np.square(both).sum(axis=1) / np.mean(whitener.noise_level[part] ** 2)
    return float(100 * powers[0] / powers[1])
