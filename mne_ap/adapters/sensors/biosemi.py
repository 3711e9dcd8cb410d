"""BioSemi's channels, which are often named by their sockets: A1 to A32, B1 to B32."""

import re
from collections.abc import Iterable

import mne

from .names import parts

#: The sizes of the caps whose electrodes have 10-20 names. MNE's montages of the larger
#: caps are named by sockets themselves.
_CAP_SIZES = 16, 32, 64
_BUNDLE_SIZE = 32


def montage_of_sockets(ch_names: Iterable[str]) -> str | None:
    """Return the name of MNE's montage for a recording with these sockets.

    That is the cap which has every one of them, and of which they are more than half. The
    result is None if there is no such cap among those with 10-20 names.
    """
    indices = set(_socket_indices(ch_names).values())
    for size in _CAP_SIZES:
        if len(indices) > size / 2 and max(indices) < size:
            return f"biosemi{size}"
    return None


def electrodes_of_sockets(ch_names: Iterable[str], montage: str) -> dict[str, str]:
    """Return the 10-20 name of each channel that is named by a socket of ``montage``."""
    # MNE lists these caps' electrodes in the order of their sockets.
    electrodes = mne.channels.make_standard_montage(montage).ch_names
    indices = _socket_indices(ch_names)
    return {name: electrodes[i] for name, i in indices.items() if i < len(electrodes)}


def _socket_indices(ch_names: Iterable[str]) -> dict[str, int]:
    """Count the sockets from zero, so that A1 is 0 and B1 is 32."""
    indices = {}
    for name in ch_names:
        socket = re.fullmatch(r"([a-h])(\d+)", parts(name)[0])
        if socket and 1 <= int(socket[2]) <= _BUNDLE_SIZE:
            bundle = ord(socket[1]) - ord("a")
            indices[name] = _BUNDLE_SIZE * bundle + int(socket[2]) - 1
    return indices
