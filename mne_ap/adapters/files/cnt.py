"""Continuous ``.cnt`` files, a suffix that Neuroscan and ANT Neuro both use."""

import inspect
import struct
import subprocess
import sys
from pathlib import Path
from typing import Any

import mne
import numpy as np

from ...support.optional import require

#: ANT Neuro's files are RIFF containers.
_ANT_SIGNATURES = b"RIFF", b"RF64"
_ANT_TRIAL = """
import sys, mne
raw = mne.io.read_raw_ant(sys.argv[1])
raw.get_data(start=raw.n_times - 1)
"""
#: The sizes, in bytes, of Neuroscan's general header and of each channel's.
_HEADER_SIZE, _CHANNEL_SIZE = 900, 75
#: From this size in bytes, the header's pointer to the event table has overflowed.
_LARGE_FILE = 2e9
_N_INSPECTED = 5000  # samples, from which their width is told
#: The shares of large steps below which samples have 32 bits, and above which 16.
_MOST_FOR_32_BITS, _LEAST_FOR_16_BITS = 0.1, 0.4


def read_cnt(path: Path, verbose: str) -> mne.io.BaseRaw:
    """Read a ``.cnt`` file with the reader that its first bytes call for.

    ``mne.io.read_raw`` tries both, and ANT's kills the process on a Neuroscan file.
    """
    with path.open("rb") as file:
        header = file.read(_HEADER_SIZE)
    if header.startswith(_ANT_SIGNATURES):
        return _read_ant(path, verbose)
    if len(header) < _HEADER_SIZE:
        raise ValueError("it is shorter than a Neuroscan header.")
    options = _neuroscan_options(path, header)
    # A file without a layout has all channels at one point, and MNE divides by zero.
    with np.errstate(divide="ignore", invalid="ignore"):
        raw = mne.io.read_raw_cnt(path, verbose=verbose, **options)
    # MNE's positions are only the channels' places on the screen, bent onto a sphere.
    return raw.set_montage(None)


def _read_ant(path: Path, verbose: str) -> mne.io.BaseRaw:
    """Read an ANT Neuro file, once another process has survived doing so.

    The reader's C library crashes on files that lack some of their parts.
    """
    require("antio", "readers", "Reading an ANT Neuro file")
    trial = subprocess.run(
        [sys.executable, "-P", "-c", _ANT_TRIAL, path], capture_output=True
    )
    if trial.returncode not in (0, 1):  # 1 is an exception, which is raised again below
        raise ValueError(
            "ANT Neuro's reader crashes on it. Copy it again, or export it in "
            "BrainVision's format."
        )
    return mne.io.read_raw_ant(path, verbose=verbose)


def _neuroscan_options(path: Path, header: bytes) -> dict[str, Any]:
    """Return the arguments that tell MNE the width and the number of the samples.

    No field states the width. It follows from the number of samples, but many files
    have a wrong number there, or none.
    """
    (n_channels,) = struct.unpack_from("<H", header, 370)
    (n_samples,) = struct.unpack_from("<i", header, 864)
    (event_table,) = struct.unpack_from("<i", header, 886)
    (block_size,) = struct.unpack_from("<i", header, 894)
    data_start = _HEADER_SIZE + _CHANNEL_SIZE * n_channels
    file_size = path.stat().st_size
    is_large = file_size >= _LARGE_FILE
    if not n_channels or not (is_large or data_start < event_table < file_size):
        raise ValueError(
            "its header points to an event table that is not there. If it is a Neuroscan "
            "recording, it was cut short or not closed. Copy or export it again."
        )
    n_bytes = (file_size if is_large else event_table) - data_start
    for width in 2, 4:
        if n_bytes == width * n_channels * n_samples:
            return dict(data_format=f"int{8 * width}")
    n_bits = None
    if block_size <= 1:  # otherwise a channel's samples come in blocks
        n_frames = min(n_bytes // (4 * n_channels), _N_INSPECTED)
        values = np.fromfile(path, "<i4", n_frames * n_channels, offset=data_start)
        n_bits = _bits_per_sample(values.reshape(n_frames, n_channels))
    if n_bits is None:
        raise ValueError(
            "neither its header nor its data tell whether samples have 16 or 32 bits. "
            'Read it with mne.io.read_raw_cnt(..., data_format="int16") or "int32", call '
            "set_montage(None), and save it as FIF."
        )
    options: dict[str, Any] = dict(data_format=f"int{n_bits}")
    if is_large:
        return options
    if "recompute_n_samples" in inspect.signature(mne.io.read_raw_cnt).parameters:
        options["recompute_n_samples"] = True
    elif n_samples:
        raise ValueError(
            "its header has a wrong number of samples, which MNE 1.12 and later can "
            "correct. Update MNE."
        )
    return options


def _bits_per_sample(values: np.ndarray) -> int | None:
    """Tell 16-bit from 32-bit samples, or return None if the data do not.

    ``values``, shape (n_frames, n_channels), are the data read as 32-bit integers. True
    ones seldom change by half the range of 16 bits from one sample to the next. If each
    is really two 16-bit samples, it does so whenever the second of them changes at all.
    """
    steps = np.abs(np.diff(values.astype(np.int64), axis=0))
    steps = steps[steps > 0]
    if not steps.size:
        return None
    share_of_large = np.mean(steps >= 2**15)
    if share_of_large < _MOST_FOR_32_BITS:
        return 32
    return 16 if share_of_large > _LEAST_FOR_16_BITS else None
