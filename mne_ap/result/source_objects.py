"""MNE's containers for the waveforms of sources.

MNE's methods pick sensors by default, and find none here. These classes differ from their
parents only in that: ``picks`` defaults to all channels, and plots are in nAm.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

import mne
from mne import time_frequency as tf

#: Each of MNE's classes, and its counterpart for sources.
_COUNTERPARTS: dict[type, type] = {}
#: Methods whose channels are not chosen by default, or which return all already.
_LEFT_ALONE = ("pick", "save", "set_channel_types", "to_data_frame")
#: The units of a fit's channels, whose type "misc" has none in MNE.
_UNITS = dict(
    units=dict(misc="nAm"), scalings=dict(misc=1e9), titles=dict(misc="Dipoles")
)


def for_sources(inst: Any) -> Any:
    """Make one of MNE's objects that holds sources an instance of its counterpart."""
    if isinstance(inst, list | tuple):
        return type(inst)(map(for_sources, inst))
    if counterpart := _COUNTERPARTS.get(type(inst)):
        inst.__class__ = counterpart
    return inst


def _picking_all(method: Callable[..., Any]) -> Callable[..., Any]:
    signature = inspect.signature(method)

    @wraps(method)
    def picking(*args: Any, **kwargs: Any) -> Any:
        call = signature.bind(*args, **kwargs)
        if call.arguments.get("picks") is None:
            call.arguments["picks"] = "all"
        if "titles" in signature.parameters:
            for key, default in _UNITS.items():
                call.arguments[key] = call.arguments.get(key) or default
        return for_sources(method(*call.args, **call.kwargs))

    return picking


class _AllChannels:
    def __init_subclass__(cls) -> None:
        _COUNTERPARTS[parent := cls.__bases__[0]] = cls
        for name, method in inspect.getmembers(parent, inspect.isfunction):
            picks = inspect.signature(method).parameters.get("picks")
            is_public = not name.startswith("_") and name not in _LEFT_ALONE
            if is_public and picks is not None and picks.default is None:
                setattr(cls, name, _picking_all(method))


# MNE tells the kind of an object by its direct bases, so those are named again.
class SourceEvoked(mne.EvokedArray, mne.Evoked, _AllChannels):
    """The average waveforms of sources."""


class SourceEpochs(mne.EpochsArray, mne.BaseEpochs, _AllChannels):
    """The waveforms of sources in each trial."""


class SourceRaw(mne.io.RawArray, mne.io.BaseRaw, _AllChannels):
    """The continuous waveforms of sources."""


class SourceAverageTFR(tf.AverageTFR, _AllChannels):
    """Their average power over time and frequency."""


class SourceEpochsTFR(tf.EpochsTFR, _AllChannels):
    """That power in each trial."""

    def average(self, *args: Any, **kwargs: Any) -> Any:
        """Average as :meth:`mne.time_frequency.EpochsTFR.average` does."""
        return for_sources(super().average(*args, **kwargs))


class SourceRawTFR(tf.RawTFR, _AllChannels):
    """That power in a continuous recording."""


class SourceSpectrum(tf.Spectrum, _AllChannels):
    """Their spectrum."""


class SourceEpochsSpectrum(tf.EpochsSpectrum, _AllChannels):
    """Their spectrum in each trial."""

    def average(self, *args: Any, **kwargs: Any) -> Any:
        """Average as :meth:`mne.time_frequency.EpochsSpectrum.average` does."""
        return for_sources(super().average(*args, **kwargs))
