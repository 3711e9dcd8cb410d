"""What MNE reads past in EDF and BDF: mixed rates, odd units, pauses, a missing end."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from statistics import mode
from typing import Any

import mne
import numpy as np

from ...support.messages import listed, warn
from ..sensors.names import is_auxiliary

SUFFIXES = ".edf", ".bdf"
#: The labels, in lower case, that MNE takes for trigger channels.
_TRIGGERS = "status", "trigger"
#: The labels under which headsets record event codes.
_MARKERS = "marker", "markers", "markervalueint", "marker_hardware"
_TRIGGER_BITS = 2**17 - 1  # those that MNE keeps of a trigger channel
#: The units that MNE converts to volts. It takes any other unit for volts.
_SCALED_BY_MNE = {"uV": 1e-6, "\xb5V": 1e-6, "\x83\xcaV": 1e-6, "mV": 1e-3}
#: Volts per unit, and the prefix in lower case. The header is decoded as Latin-1, so the
#: micro sign also appears as the bytes of UTF-8, of Shift JIS and of DOS.
_PREFIXES = {
    1.0: "",
    1e-3: "m|milli",
    1e-6: "u|mi[ck]ro|mu|mc|\xb5|\xe2\xb5|\xee\xbc|\x83\xea|\xe6",
    1e-9: "n|nano",
}


@dataclass(frozen=True)
class _Signal:
    """The header of one signal."""

    label: str
    #: MNE's name for the channel, which is numbered if the label is not unique.
    name: str
    unit: str
    physical_range: tuple[float, float]
    digital_range: tuple[float, float]
    #: The number of samples in each data record.
    n_samples: int

    @property
    def holds_annotations(self) -> bool:
        return self.label.endswith("DF Annotations")

    @property
    def holds_codes(self) -> bool:
        return self.label.lower() in _TRIGGERS + _MARKERS


@dataclass(frozen=True)
class _Header:
    """The header of a file."""

    is_bdf: bool
    #: Whether the file is EDF+D or BDF+D, whose records need not follow each other.
    may_pause: bool
    n_records: int
    record_duration: float  # s
    signals: list[_Signal]

    @property
    def channels(self) -> list[_Signal]:
        return [signal for signal in self.signals if not signal.holds_annotations]


def read_edf(path: Path, verbose: str) -> mne.io.BaseRaw:
    """Read the channels of an EDF or BDF file that have the EEG's rate, and its triggers.

    Pass the result to :func:`checked`.
    """
    header = _read_header(path)
    other_rates = _at_other_rates(header)
    excluded = [signal.label for signal in other_rates if not signal.holds_codes]
    lost = [label for label in excluded if not is_auxiliary(label)]
    if lost:
        warn(f"Leaving out channels with another sampling rate: {listed(lost)}.")
    # MNE resamples any other channel, which would blur the codes. But it truncates a
    # stim channel's values, so scaled codes at the EEG's rate are left to `checked`.
    stim = [
        signal.name
        for signal in header.channels
        if signal.holds_codes and (signal in other_rates or _is_exact(signal, header))
    ]
    options: dict[str, Any] = dict(
        exclude=excluded,
        stim_channel=stim or None,
        preload=len(excluded) < len(other_rates),
        verbose=verbose,
    )
    try:
        return mne.io.read_raw(path, **options)
    except Exception as error:
        if "latin1" not in str(error):
            raise
    return mne.io.read_raw(path, encoding="latin1", **options)


def checked(path: Path, raw: mne.io.BaseRaw) -> mne.io.BaseRaw:
    """Compare what MNE has read with the header, and correct it in place.

    Voltages are put into volts and event codes into stim channels, which loads the data
    if any have to change. A recording with pauses is refused.
    """
    header = _read_header(path)
    sample_period = 1 / raw.info["sfreq"]
    if header.may_pause and _largest_pause(path, header) > sample_period / 2:
        kind = "BDF" if header.is_bdf else "EDF"
        raise ValueError(
            f"{path} has pauses ({kind}+D), after which MNE puts its marks at the wrong "
            f"times. Export each stretch as a file of its own, or as {kind}+C."
        )
    stated_duration = header.n_records * header.record_duration
    if stated_duration > (raw.n_times + 0.5) * sample_period:
        warn(
            f"{path} ends after {raw.n_times * sample_period:g} s, but its header says "
            f"{stated_duration:g}. It was probably cut short in copying."
        )
    signals = [signal for signal in header.channels if signal.name in raw.ch_names]
    _convert_to_volts(raw, [signal for signal in signals if not signal.holds_codes])
    for signal in signals:
        if signal.holds_codes:
            _convert_to_codes(raw, signal, header)
    return raw


def _read_header(path: Path) -> _Header:
    with path.open("rb") as file:
        opening = file.read(256)
        n_signals = int(_number(opening[252:256]))
        fields = file.read(256 * n_signals)

    def column(start: int, width: int) -> list[bytes]:
        """Return one field of all signals, which the file stores side by side."""
        edges = range(start * n_signals, (start + width) * n_signals, width)
        return [fields[edge : edge + width].strip() for edge in edges]

    labels = [label.decode("latin1") for label in column(0, 16)]
    units = [unit.decode("latin1") for unit in column(96, 8)]
    physical_min, physical_max, digital_min, digital_max, n_samples = (
        [_number(field) for field in column(start, 8)]
        for start in (104, 112, 120, 128, 216)
    )
    counts = Counter(labels)
    signals = [
        _Signal(
            label,
            label if counts[label] == 1 else f"{label}-{labels[:i].count(label)}",
            units[i],
            (physical_min[i], physical_max[i]),
            (digital_min[i], digital_max[i]),
            int(n_samples[i]),
        )
        for i, label in enumerate(labels)
    ]
    return _Header(
        is_bdf=path.suffix.lower() == ".bdf",
        may_pause=opening[193:197] == b"DF+D",
        n_records=int(_number(opening[236:244])),
        record_duration=_number(opening[244:252]),
        signals=signals,
    )


def _number(field: bytes) -> float:
    return float(field.split(b"\0")[0].replace(b",", b"."))


def _at_other_rates(header: _Header) -> list[_Signal]:
    """Return the channels whose sampling rate is not that of most electrodes."""
    rates = [x.n_samples for x in header.channels if not is_auxiliary(x.label)]
    if not rates:
        return []
    usual = mode(rates)
    return [signal for signal in header.channels if signal.n_samples != usual]


def _largest_pause(path: Path, header: _Header) -> float:
    """Return how far, in s, any record starts from where a continuous recording has it.

    Each record's first annotation is its start time.
    """
    bytes_per_sample = 3 if header.is_bdf else 2
    sizes = [bytes_per_sample * signal.n_samples for signal in header.signals]
    index = next((i for i, x in enumerate(header.signals) if x.holds_annotations), None)
    if index is None:
        return 0.0
    data_start = 256 * (1 + len(header.signals))
    n_complete = (path.stat().st_size - data_start) // sum(sizes)
    delays = []
    with path.open("rb") as file:
        for record in range(n_complete):
            file.seek(data_start + record * sum(sizes) + sum(sizes[:index]))
            onset = re.match(rb"[+-]\d+\.?\d*", file.read(sizes[index]))
            if onset:
                delays.append(float(onset[0]) - record * header.record_duration)
    return max(delays) - min(delays) if delays else 0.0


def _volts_per_unit(unit: str) -> float | None:
    """Return the size of a unit, or None if it is not one of voltage."""
    spelling = unit.split("\0")[0].strip().lower()
    for volts, prefix in _PREFIXES.items():
        # The field has eight characters, which cut "microvolt" short.
        if re.fullmatch(f"({prefix})[ _-]?v(o|ol|olt|olts)?", spelling):
            return volts
    return None


def _convert_to_volts(raw: mne.io.BaseRaw, signals: list[_Signal]) -> None:
    """Rescale the channels whose unit MNE does not know."""
    factors = np.ones(len(raw.ch_names))
    unknown = []
    for signal in signals:
        if is_auxiliary(signal.name):
            continue
        volts = _volts_per_unit(signal.unit)
        if volts is not None:
            applied = _SCALED_BY_MNE.get(signal.unit, 1.0)
            factors[raw.ch_names.index(signal.name)] = volts / applied
        elif np.abs(signal.physical_range).max() > 1:  # no EEG reaches a volt
            unknown.append(signal)
    if (factors != 1).any():
        raw.load_data(verbose="error").apply_function(
            lambda values, ch_idx: factors[ch_idx] * values,
            np.flatnonzero(factors != 1),
            verbose="error",
        )
    if unknown:
        warn(
            "These channels have no known unit of voltage, and are read as volts: "
            f"{listed(x.name for x in unknown)} (the header says "
            f"{listed({repr(x.unit) for x in unknown})}). If they are electrodes, export "
            "the recording again in uV, or the fit will be wrong."
        )


def _is_exact(signal: _Signal, header: _Header) -> bool:
    """Tell whether the stored integers are the codes, as in BioSemi's trigger channel."""
    is_biosemi = header.is_bdf and signal.label.lower() in _TRIGGERS
    return is_biosemi or signal.physical_range == signal.digital_range


def _convert_to_codes(raw: mne.io.BaseRaw, signal: _Signal, header: _Header) -> None:
    """Round codes that were scaled like a voltage, and make theirs a stim channel."""
    (kind,) = raw.get_channel_types([signal.name])
    if kind == "stim" and _is_exact(signal, header):
        return
    values = raw.get_data([signal.name])[0]
    # MNE applies the unit to all but the channels that it reads as stim.
    if kind == "eeg":
        values /= _SCALED_BY_MNE.get(signal.unit, 1.0)
    codes = np.round(values)
    step = abs(np.ptp(signal.physical_range) / (np.ptp(signal.digital_range) or 1))
    is_analog = np.abs(values - codes).max() > max(step, 0.01)
    if signal.label.lower() in _MARKERS and (is_analog or not np.ptp(codes)):
        return  # it marks no events
    codes = (codes.astype(int) & _TRIGGER_BITS).astype(float)
    raw.load_data(verbose="error")
    raw.apply_function(lambda _: codes, [signal.name], verbose="error")
    raw.set_channel_types({signal.name: "stim"}, on_unit_change="ignore")
