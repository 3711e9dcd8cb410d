"""The fields of the heart and the eyes, as far as the sensors' places tell them."""

import mne
import numpy as np

from ..sensors.channels import Channels, sensor_positions, sphere_centre
from .subspace import maxwell_subspace, multipoles

#: The order of the outer multipoles, as a Maxwell filter has it.
_ORDER = 3
_SENSORS_A_FIELD = 4  # fewer could not tell these fields from the brain's
#: The eyes in head coordinates (m), with y counted from the foremost electrode.
_EYES = np.array([[-0.032, -0.025, -0.01], [0.032, -0.025, -0.01]])
_FOREHEAD = 0.06  # m; a cap that ends behind this does not tell where the eyes are


def far_fields(info: mne.Info, channels: Channels) -> np.ndarray:
    """Give columns that span the usual artefacts of one modality; there may be none."""
    positions = sensor_positions(info, channels)
    fields = nothing = np.empty((len(positions), 0))
    if not np.isfinite(positions).all():
        return nothing
    if channels.types[0] == "eeg":
        if (front := positions[:, 1].max()) > _FOREHEAD:
            away = positions[:, None] - _EYES - [0, front, 0]
            # Both eyes move together, so one moment serves for the two.
            fields = (away / np.linalg.norm(away, axis=2, keepdims=True) ** 3).sum(
                axis=1
            )
        return fields if len(positions) >= _SENSORS_A_FIELD * 3 else nothing
    # Reference sensors and a Maxwell filter have taken far fields out.
    cleaned = channels.compensation or maxwell_subspace(info, channels)
    if cleaned or len(positions) < _SENSORS_A_FIELD * _ORDER * (_ORDER + 2):
        return nothing
    centre = sphere_centre(positions)
    return multipoles(info, channels, origin=centre, int_order=0, ext_order=_ORDER)
