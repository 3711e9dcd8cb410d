"""Events from the steps of a trigger channel.

A step from zero to a code is an event by any convention. A step from one code straight to
another has two readings. If codes are *held* until the next one, the new value is the
event. If they are *pulses* that overlap, only the bits that rise are.
"""

from collections import Counter
from collections.abc import Collection

import mne
import numpy as np

from ...support.messages import listed
from .events import Events, samples_by_name

#: The channels in which Neuromag systems sum their 16 trigger lines.
_SUM_CHANNELS = "STI101", "STI 014"
_LOW_16_BITS, _LOW_8_BITS = 0xFFFF, 0xFF
#: The time (s) within which all lines of a port have switched.
_SETTLING_TIME = 0.001
#: Codes count as held if a smaller share of the steps than this returns to zero.
_MAX_SHARE_OF_RETURNS = 0.1
AMBIGUOUS_STEPS = (
    "The trigger channel steps between codes without returning to zero. Give "
    "--trigger-mode held if each new value is an event, or pulses if codes overlap and "
    "add up."
)


def find_triggers(
    raw: mne.io.BaseRaw, channel: str | None, mode: str | None
) -> tuple[Events, set[str]]:
    """Find the events in a recording's trigger channels.

    Parameters
    ----------
    raw : mne.io.Raw
        The recording.
    channel : str | None
        The trigger channel, of any type. None takes those that MNE would.
    mode : "held" | "pulses" | None
        How to read a step between two codes. None takes the new value if a bit rises,
        and in a channel that hardly ever returns to zero also if none does.

    Returns
    -------
    events : dict
        The samples of each code. One that several channels have is "channel:code".
    ambiguous : set of str
        Without ``mode``, the codes whose events depend on it.
    """
    channels = [channel] if channel else _default_channels(raw.info)
    if not channels:
        return {}, set()
    by_channel = {}
    for name, signal in zip(channels, raw.get_data(channels), strict=True):
        codes = _as_codes(signal, name, is_named=channel is not None)
        by_channel[name] = _channel_events(codes, raw.info["sfreq"], mode)
    n_channels = Counter(code for found, _ in by_channel.values() for code in found)
    events: Events = {}
    ambiguous: set[str] = set()
    for name, (found, doubtful) in by_channel.items():
        for code, samples in found.items():
            label = code if n_channels[code] == 1 else f"{name}:{code}"
            events[label] = samples + raw.first_samp
        ambiguous |= doubtful | {f"{name}:{code}" for code in doubtful}
    return events, ambiguous


def trigger_channel(wanted: str, ch_names: Collection[str]) -> str:
    """Return a channel's name as the recording spells it."""
    found = [name for name in ch_names if name == wanted]
    found += [name for name in ch_names if name.lower() == wanted.lower()]
    if not found:
        raise ValueError(
            f"No channel is {wanted!r}. Choose with --stim-channel; the last channels "
            f"are {listed(list(ch_names)[-8:])}."
        )
    return found[0]


def _default_channels(info: mne.Info) -> list[str]:
    rows = mne.pick_types(info, stim=True, exclude=[])
    names = [info["ch_names"][row] for row in rows]
    return next(([name] for name in _SUM_CHANNELS if name in names), names)


def _as_codes(signal: np.ndarray, name: str, *, is_named: bool) -> np.ndarray:
    """Return a channel's samples as integers, without bits that are no part of a code."""
    signal = np.nan_to_num(signal)
    if is_named:  # only such a channel can be of another type than stim
        if np.abs(signal).max() < 0.5:  # read as EEG, and so scaled from µV to V
            signal = 1e6 * signal
        if np.mean(np.abs(signal - signal.round()) > 0.25) > 0.05:
            raise ValueError(
                f"The channel {name!r} holds an analogue signal, not codes. Name another "
                "with --stim-channel, or list the events' times in a table for --marks."
            )
    codes = signal.round().astype(np.int64)
    # BioSemi's upper bits tell the amplifier's state; Neuromag's 16th is read as a sign.
    if name == "Status" or (name in _SUM_CHANNELS and codes.min() < 0):
        codes &= _LOW_16_BITS
    # Bits that are on in every sample are a port's resting level, and no part of a code.
    # But a channel that seldom rests holds its codes, and those may just share a low bit.
    always_on = np.bitwise_and.reduce(codes)
    if np.mean(codes == always_on) < 0.5:
        always_on &= ~_LOW_8_BITS
    return codes & ~always_on


def _settled_steps(codes: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the first sample and the value of each level, both of shape (n_levels,).

    The lines of a port do not switch at once, so a sample may catch a mixture of the
    levels before and after it. That counts as the start of the later level.
    """
    starts = np.r_[0, np.flatnonzero(np.diff(codes)) + 1]
    levels = codes[starts]
    before, after = np.r_[0, levels[:-1]], np.r_[levels[1:], 0]
    is_brief = np.diff(starts, append=len(codes)) <= max(1, _SETTLING_TIME * sfreq)
    is_mixture = is_brief & (levels != 0) & (levels & ~(before | after) == 0)
    (settled,) = np.nonzero(~is_mixture)
    # Each settled level starts where the one before it ended, so with its mixtures.
    starts, levels = starts[np.r_[0, settled[:-1] + 1]], levels[settled]
    is_new = np.r_[True, np.diff(levels) != 0]
    return starts[is_new], levels[is_new]


def _channel_events(
    codes: np.ndarray, sfreq: float, mode: str | None
) -> tuple[Events, set[str]]:
    """Do for the samples of one channel what ``find_triggers`` does."""
    starts, levels = _settled_steps(codes, sfreq)
    samples, if_held = starts[1:], levels[1:]
    if_pulses = if_held & ~levels[:-1]
    ambiguous: set[str] = set()
    if mode is not None:
        found = if_held if mode == "held" else if_pulses
    else:
        is_held = (if_held == 0).sum() < _MAX_SHARE_OF_RETURNS * len(samples)
        found = if_held if is_held else np.where(if_pulses != 0, if_held, 0)
        differs = if_held != if_pulses
        ambiguous = set(map(str, np.r_[if_held[differs], if_pulses[differs]].tolist()))
    return samples_by_name(found[found != 0], samples[found != 0]), ambiguous
