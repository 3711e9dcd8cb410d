"""The classes that pickled source waveforms of release 0.4.0 name.

They had no state of their own, so such pickles open as MNE's ordinary objects.
"""

import mne
from mne import time_frequency

SourceEvoked = mne.EvokedArray
SourceEpochs = mne.EpochsArray
SourceRaw = mne.io.RawArray
SourceAverageTFR = time_frequency.AverageTFR
SourceEpochsTFR = time_frequency.EpochsTFR
SourceRawTFR = time_frequency.RawTFR
SourceSpectrum = time_frequency.Spectrum
SourceEpochsSpectrum = time_frequency.EpochsSpectrum
