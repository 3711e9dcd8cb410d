"""BESA's averages in text, ``.avr`` and ``.mul``, with the ``.elp`` file beside them.

MNE's reader fails on most such sidecars, and misreads a header with other spacing.
"""

import re
from pathlib import Path

import mne
import numpy as np

from ...support.messages import warn
from .electrode_tables import BESA_TYPES
from .electrodes import read_electrodes
from .text_table import number, read_rows, read_text

BESA_SUFFIXES = ".avr", ".mul"
#: Each format's names for the number of samples, the first sample's time (ms), the
#: sampling interval (ms) and the values per microvolt.
_FIELDS = {
    ".avr": ("Npts", "TSB", "DI", "SB"),
    ".mul": ("TimePoints", "BeginSweep[ms]", "SamplingInterval[ms]", "Bins/uV"),
}


def read_besa(path: Path, verbose: str) -> mne.Evoked:
    """Read an average, with the types and positions of its channels if there are any."""
    suffix = path.suffix.lower()
    header, *lines = [line for line in read_text(path).splitlines() if line.strip()]
    fields = dict(re.findall(r"(\S+?)\s*=\s*(\S+)", header))
    n_times, start, interval, per_microvolt = (
        number(fields.get(name, "")) for name in _FIELDS[suffix]
    )
    if not interval:
        raise ValueError(f"its first line lacks {_FIELDS[suffix][2]}=.")
    sidecars = (path.with_suffix(each) for each in (".elp", ".ELP"))
    sidecar = next(filter(Path.is_file, sidecars), None)
    types = _channel_types(sidecar) if sidecar else {}

    # The oldest .avr files have no line of names, and rely on the sidecar's order.
    has_names = suffix == ".mul" or "Nchan" in fields
    names = lines.pop(0).split() if has_names else list(types)
    data = np.loadtxt([line.replace(",", ".") for line in lines], ndmin=2)
    data = data.T if suffix == ".mul" else data
    names = names or [f"CH{i + 1:02d}" for i in range(len(data))]
    expected_shape = len(names), int(n_times or data.shape[1])
    if data.shape != expected_shape:
        raise ValueError(
            "it should hold {} channels of {} samples, but has {} of {}. Export it "
            "again.".format(*expected_shape, *data.shape)
        )

    channel_types = [types.get(name, "eeg") for name in names]
    evoked = mne.EvokedArray(
        1e-6 * data / (per_microvolt or 1),
        mne.create_info(names, 1000 / interval, channel_types, verbose=verbose),
        tmin=(start or 0) / 1000,
        comment=_segment_name(header),
        verbose=verbose,
    )
    if sidecar:
        _place_electrodes(evoked, sidecar)
    return evoked


def _segment_name(header: str) -> str:
    """Return the condition's name, which may hold spaces."""
    found = re.search(r"SegmentName\s*=(.*?)(\s\S+=|$)", header)
    return found[1].strip() if found else ""


def _channel_types(sidecar: Path) -> dict[str, str]:
    """Return MNE's type for each channel of an ``.elp`` file, in the file's order."""
    types = {}
    for cells in read_rows(sidecar).values():
        first, *rest = " ".join(cells).split()
        # A line is an optional type, a name, two angles and an optional radius.
        if first.lower() not in BESA_TYPES or len(rest) in (0, 2):
            types[first] = "eeg"
        elif first.lower() not in (
            "ref",
            "fid",
        ):  # these have a position but no channel
            types[rest[0]] = BESA_TYPES[first.lower()]
    return types


def _place_electrodes(evoked: mne.Evoked, sidecar: Path) -> None:
    """Set the sidecar's positions. The average can do without them."""
    try:
        montage = read_electrodes(sidecar)
    except ValueError as error:
        warn(f"The positions in {sidecar.name} are not used. {error}")
        return
    evoked.set_montage(montage, on_missing="ignore", verbose="error")
