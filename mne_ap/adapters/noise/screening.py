"""The channels that a covariance shows to hold no measurement."""

from dataclasses import dataclass

import mne
import numpy as np
from mne.utils import logger

from ...support.messages import listed
from ..sensors import unmeasured
from ..sensors.channels import Channels
from .covariance import Noise

_FLAT = 1e-4  # of its type's noise level; no working sensor is that much quieter


@dataclass(frozen=True, eq=False)
class Screening:
    """The channels that the covariance has ruled out, and the means to find more."""

    channels: Channels
    #: Flat channels and copies.
    dead: np.ndarray
    #: All channels without weight: dead, interpolated, or zero for an unknown reason.
    ignored: np.ndarray
    #: Whether a sole electrode that is exactly zero is known to be the reference.
    referenced: bool
    #: From :func:`spline_residuals`.
    splines: np.ndarray | None

    def log_ignored(self, ignored: np.ndarray) -> None:
        """Name the channels of a mask in the log."""
        if ignored.any():
            names = listed(np.array(self.channels.names)[ignored])
            logger.info(f"Giving no weight to flat or interpolated channel(s): {names}")


def screen_channels(info: mne.Info, channels: Channels, noise: Noise) -> Screening:
    """Rule out flat channels and copies."""
    types, referenced = channels.types, unmeasured.has_set_reference(info)
    dead = unmeasured.flat_channels(
        noise.level, types, _FLAT
    ) | unmeasured.copied_channels(noise.relative, types)
    # A sole zero may be the reference or dead. To leave it out is right either way.
    zero = unmeasured.sole_zero_electrode(noise.level == 0, types)
    ignored = np.where(zero, not referenced, dead)
    splines = unmeasured.spline_residuals(info, channels)
    return Screening(channels, dead & ~zero, ignored, referenced, splines)
