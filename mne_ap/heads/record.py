"""``TemplateHead``."""

from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np


@dataclass(frozen=True, eq=False)
class TemplateHead:
    """Everything that a simulation, a fit and a figure need to know of a head.

    Attributes
    ----------
    info : mne.Info
        The sensors: a copy of yours, or the ready-made ones, sampled at 1 kHz.
    fwd : mne.Forward
        The lead field.
    bem : mne.bem.ConductorModel
        One layer for MEG alone, three with EEG.
    trans : mne.transforms.Transform
        Head to MRI.
    subject : str
        The FreeSurfer subject's name.
    subjects_dir : pathlib.Path
        The folder that holds it.
    scale : float
        The size of this head over fsaverage's; of three axes, their geometric mean.
    distances : ndarray | None
        The distance (m) from the scalp of each electrode that has a position, in the
        order of the channels; without electrodes, of each digitized point but the
        fiducials. None for the ready-made sensors.
    """

    info: mne.Info
    fwd: mne.Forward
    bem: mne.bem.ConductorModel
    trans: mne.transforms.Transform
    subject: str
    subjects_dir: Path
    scale: float = 1.0
    distances: np.ndarray | None = None
