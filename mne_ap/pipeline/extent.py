"""What ``extent`` goes with, and what it does not."""

from typing import Any

import numpy as np

from ..adapters.prepared import PreparedForward
from ..adapters.space.cortex import check_extent
from ..result.parts import FitRecord
from ..support.messages import warn

_TOO_COARSE = 0.01  # m; an oct-6 source space has about 0.006


def allowed_radii(
    forward: PreparedForward, extent: Any, symmetric: Any
) -> np.ndarray | None:
    """Check the option against the forward and the other options; give radii in m."""
    if (radii := check_extent(extent)) is None:
        return None
    if (kind := forward.space.kind) != "surface":
        raise ValueError(
            f"extent needs a cortical surface, but the source space is a {kind} one. "
            "Make the forward from mne.setup_source_space, or leave extent out."
        )
    if forward.cortex is None:
        raise ValueError(
            "extent needs the cortex's triangles, which an operator of mne_ap 0.1.0 or "
            "a source space without them lacks. Make it again with make_ap."
        )
    if symmetric:
        raise ValueError(
            "The hemispheres are folded differently, so a patch has no mirror image, and "
            "extent cannot be used with symmetric=True or 'auto'. Leave one out; to "
            "confine the search, use a label."
        )
    if (spacing := forward.cortex.surface.spacing) > _TOO_COARSE:
        warn(
            f"The forward's locations are {1000 * spacing:.0f} mm apart, too far to tell "
            "a patch's size. Use a source space of oct6 or finer."
        )
    return radii


def refuse_patches(fit: FitRecord, function: str) -> None:
    """Refuse a fit that a function for point dipoles would misread."""
    if fit.sources.patches is not None:
        raise ValueError(
            f"{function} moves point dipoles, but this fit has patches. See "
            "fit.extent_limits and fit.alternatives, or fit again without extent."
        )
