"""What MNE reads past in EDF and BDF: mixed rates, odd units, pauses, a missing end."""

import warnings
from pathlib import Path
from statistics import mode
from typing import Any, NamedTuple

import mne

from ...support.messages import listed, warn
from ...support.optional import require
from ..sensors.names import is_auxiliary

SUFFIXES = ".edf", ".bdf"
_TRIGGERS = "status", "trigger"


class _Signal(NamedTuple):
    label: str
    unit: str
    n_samples: int


def _read_header(path: Path) -> tuple[bytes, list[_Signal]]:
    with path.open("rb") as file:
        opening = file.read(256)
        rest = file.read(256 * (count := int(opening[252:256]))).decode("latin1")

    def column(start: int, width: int) -> list[str]:
        edges = range(start * count, (start + width) * count, width)
        return [rest[edge : edge + width].strip(" \0") for edge in edges]

    signals = map(_Signal, column(0, 16), column(96, 8), map(int, column(216, 8)))
    return opening, [x for x in signals if not x.label.endswith("DF Annotations")]


def _at_other_rates(signals: list[_Signal]) -> list[str]:
    usual = mode([x.n_samples for x in signals if not is_auxiliary(x.label)] or [0])
    return [x.label for x in signals if usual and x.n_samples != usual]


def needs_loading(path: Path) -> bool:
    """Tell whether rates are mixed, which MNE gets wrong unless it reads all at once."""
    return path.suffix.lower() in SUFFIXES and bool(
        _at_other_rates(_read_header(path)[1])
    )


def read_edf(path: Path, verbose: str) -> mne.io.BaseRaw:
    """Read the channels that have the EEG's rate."""
    others = _at_other_rates(_read_header(path)[1])
    exclude = [name for name in others if name.lower() not in _TRIGGERS]
    options: dict[str, Any] = dict(exclude=exclude, preload=exclude != others)
    if lost := [name for name in exclude if not is_auxiliary(name)]:
        warn(f"Leaving out channels with another sampling rate: {listed(lost)}.")
    try:
        return mne.io.read_raw(path, **options, verbose=verbose)
    except Exception as error:
        if "latin1" not in str(error):
            raise
    return mne.io.read_raw(path, **options, encoding="latin1", verbose=verbose)


def checked(path: Path, raw: mne.io.BaseRaw) -> mne.io.BaseRaw:
    """Compare what was read with the header."""
    opening, signals = _read_header(path)
    stated = float(opening[236:244]) * float(opening[244:252])
    if stated > 1 + raw.times[-1] + 1 / raw.info["sfreq"]:
        warn(
            f"{path} ends after {raw.times[-1]:.0f} s, but its header says {stated:.0f}. "
            "It was probably cut short in copying."
        )
    elif opening[192:197] == b"EDF+D":
        edfio = require("edfio", "readers", "Reading a discontinuous EDF file")
        with warnings.catch_warnings(action="ignore"):
            is_continuous = edfio.read_edf(path).is_continuous
        if not is_continuous:
            raise ValueError(
                f"{path} has pauses (EDF+D), after which MNE puts its marks at the wrong "
                "times. Export each stretch as a file of its own, or as EDF+C."
            )
    # MNE takes these spellings of microvolts for volts.
    if odd := [
        x.label for x in signals if x.unit in ("UV", "uv") and x.label in raw.ch_names
    ]:
        raw.load_data(verbose="error").apply_function(lambda x: 1e-6 * x, odd)
    return raw
