"""MNE's containers for the waveforms of sources.

MNE's methods pick sensors by default, and find none here. These classes differ from their
parents only in that: ``picks`` defaults to all channels, and plots are in nAm.
"""

import inspect
from collections.abc import Callable
from copy import copy
from functools import wraps
from typing import Any

import mne
import numpy as np
from mne import time_frequency as tf

#: Each of MNE's classes, and its counterpart for sources.
_COUNTERPARTS: dict[type, type] = {}
#: Methods whose channels are not chosen by default, or which return all already.
_LEFT_ALONE = ("pick", "save", "set_channel_types", "to_data_frame")
#: The type "misc" has no unit in MNE.
_FOR_PLOTS: dict[str, Any] = dict(
    units=dict(misc="nAm"), scalings=dict(misc=1e9), titles=dict(misc="Sources")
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
    defaults = _FOR_PLOTS if "titles" in signature.parameters else {}
    if "spatial_colors" in signature.parameters:  # there are no sensors to colour by
        defaults = defaults | dict(spatial_colors=False)

    @wraps(method)
    def picking(self: Any, *args: Any, **kwargs: Any) -> Any:
        if method.__name__.startswith("compute_"):  # those know only MNE's own classes
            self = copy(self)
            self.__class__ = type(self).__bases__[0]
        call = signature.bind(self, *args, **kwargs)
        for key, default in (
            defaults | dict(picks=np.arange(len(self.ch_names)))
        ).items():
            if call.arguments.get(key) is None:
                call.arguments[key] = default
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


class SourceEvoked(mne.EvokedArray, _AllChannels):
    """The average waveforms of sources."""


class SourceEpochs(mne.EpochsArray, _AllChannels):
    """The waveforms of sources in each trial."""


class SourceRaw(mne.io.RawArray, _AllChannels):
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
