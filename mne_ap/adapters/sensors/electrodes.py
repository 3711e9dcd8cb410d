"""EEG channels as electrodes that have a place and one reference.

A montage is a linear map from electrodes to channels. Its pseudo-inverse gives the
electrodes back, but for what it cannot see, which becomes projectors.
"""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import logger
from scipy import linalg

from ...support.argument_types import Instance
from ...support.messages import listed, warn
from ..containers import info_like, like
from ..data import good_epochs
from .biosemi import electrodes_of_sockets, montage_of_sockets
from .names import is_auxiliary, is_reference, key_of, matched, parts

_EARS = "a1", "a2", "m1", "m2"
_FLAT = 1e-6  # of the largest channel
_FEWEST_PLACED = 8  # electrodes, that show a montage to be the recording's
_N_WITNESSES = 1000  # samples


@dataclass(frozen=True, eq=False)
class Wiring:
    """What was done to a recording's EEG channels."""

    standard_positions: bool = False
    left_out: tuple[str, ...] = ()
    #: If they were bipolar: their names, and their weights of the new channels.
    derivations: tuple[str, ...] = ()
    weights: np.ndarray | None = None

    def __str__(self) -> str:
        words = ["at standard 10-20 positions, for want of measured ones"]
        words *= self.standard_positions
        if self.derivations:
            words.append(f"from {len(self.derivations)} bipolar channels")
        if self.left_out:
            words.append(f"left out: {', '.join(self.left_out)}")
        return "; ".join(words)


@cache
def _standard() -> mne.channels.DigMontage:
    renamed = "colin27_1005" in mne.channels.get_builtin_montages()
    return mne.channels.make_standard_montage(
        f"{'colin27' if renamed else 'standard'}_1005"
    )


def as_electrodes(
    inst: Instance, montage: Any, modelled: mne.Info | None
) -> tuple[Instance, Wiring]:
    """Give the recording ready for a forward; it is a copy if anything had to change.

    ``modelled`` are the sensors of a forward or a fit that is there already.
    """
    rows = mne.pick_types(inst.info, eeg=True, exclude=[])
    eeg = [inst.ch_names[row] for row in rows]
    good = [x for x in eeg if x not in inst.info["bads"] and not is_auxiliary(x)]
    given = montage or (modelled and _own_montage(modelled))
    is_bipolar = _is_bipolar(inst.info, good, given or _standard())
    suits = modelled and (not is_bipolar or set(eeg) & set(modelled["ch_names"]))
    if not good or (suits and not montage):
        return inst, Wiring()
    own: Any = _own_montage(inst.info)
    if is_bipolar and len({parts(x)[1] for x in good} - set(_EARS)) > 1:
        own = None  # a chain's last electrode has no channel that would tell its place
    montage = given or own or _standard()
    places = matched(eeg, montage.ch_names) | _biosemi_places(eeg, good, montage)
    if montage is own and not is_bipolar:
        places = {name: name for name in montage.ch_names}
    used = _usable([x for x in good if x in places], montage, is_bipolar)
    if is_bipolar:
        used = _without_flat(inst, used)
    elif montage is not own:  # of an electrode that stands twice, the first counts
        firsts = {key_of(places[x].lower()): x for x in reversed(used)}
        used = [name for name in used if name in firsts.values()]
    lost = [name for name in good if name not in used]
    _refuse_unplaced(used, lost)
    if lost:
        warn(
            "Leaving out channels that are flat, stand twice, have another reference or "
            f"no position: {listed(lost)}."
        )
    left_out = tuple(x for x in eeg if is_auxiliary(x) or x in lost)
    wiring = Wiring(montage is _standard(), left_out)
    with mne.use_log_level("error"):
        if is_bipolar:
            inst, weights = _unwired(inst, used, montage.ch_names)
            wiring = replace(wiring, derivations=tuple(used), weights=weights)
            places = {name: name for name in inst.ch_names}
        elif montage is not own or left_out:
            inst = inst.copy()
            inst.info["bads"] = list(dict.fromkeys([*inst.info["bads"], *left_out]))
            inst.set_channel_types(
                dict.fromkeys(left_out, "misc"), on_unit_change="ignore"
            )
        if montage is not own or is_bipolar:
            places = {x: places[x] for x in places if x not in left_out}
            inst.set_montage(_renamed(montage, places), on_missing="ignore")
    if str(wiring):
        logger.info(f"Electrodes: {wiring}")
    return inst, wiring


def _biosemi_places(eeg: list[str], good: list[str], montage: Any) -> dict[str, str]:
    """Match channels A1, A2, ... to a montage that has the names of their BioSemi cap."""
    cap = montage_of_sockets(good)
    if cap is None:
        return {}
    if "D32" in montage.ch_names and montage_of_sockets(eeg):
        warn(
            "The montage is a cap of 128 or more electrodes, but the recording has only "
            f"the sockets of {cap}. If that is its cap, give it as the montage: the same "
            "sockets lead to other places there."
        )
    electrodes = electrodes_of_sockets(eeg, cap)
    own_names = set(mne.channels.make_standard_montage(cap).ch_names)
    known = matched(own_names, montage.ch_names)
    # Only a montage of just that cap says that the recording was made with it.
    if not len(known) == len(own_names) == len(montage.ch_names):
        return {}
    return {name: known[electrode] for name, electrode in electrodes.items()}


def _refuse_unplaced(used: list[str], lost: list[str]) -> None:
    """Refuse a montage that knows only a few of the electrodes, perhaps by chance.

    A device may have more channels of its own than electrodes. Their names are words,
    whereas those of a cap's electrodes hold a number.
    """
    numbered = [name for name in lost if any(x.isdigit() for x in name)]
    suspects = lost if len(used) < _FEWEST_PLACED else numbered
    if len(suspects) <= len(used):
        return
    message = (
        f"Most electrodes have no position: {listed(lost, 4)}. Give --montage, or in "
        "Python montage=, a standard name or a file that has these names."
    )
    cap = montage_of_sockets(used + lost)
    if cap:
        message += f" If they were recorded with BioSemi's standard cap, that is {cap}."
    raise ValueError(message)


def _own_montage(info: mne.Info) -> mne.channels.DigMontage | None:
    """Give the electrodes that have a place, with the fiducials and the head's shape."""
    chs = [ch for ch in info["chs"] if ch["kind"] == FIFF.FIFFV_EEG_CH]
    places = {
        x["ch_name"]: x["loc"][:3] for x in chs if np.nan_to_num(x["loc"][:3]).any()
    }
    dig = [x for x in info.get("dig") or () if x["kind"] != FIFF.FIFFV_POINT_EEG]
    montage = mne.channels.make_dig_montage(places, coord_frame="head")
    montage.dig = dig + montage.dig
    return montage if places else None


def _references(names: list[str], montage: mne.channels.DigMontage) -> list[str]:
    """Give each channel's reference, spelled in one way; "" if its name tells none."""
    seconds = [parts(name)[1] for name in names]
    electrodes = matched(seconds, [*montage.ch_names, *_standard().ch_names])
    return [key_of(x) if x in electrodes or is_reference(x) else "" for x in seconds]


def _is_bipolar(info: mne.Info, names: list[str], montage: Any) -> bool:
    """Tell whether most channels are between two electrodes, and not all against one."""
    anodes = matched(names, [*montage.ch_names, *_standard().ch_names])
    both = zip(names, _references(names, montage), strict=True)
    cathodes = [x for name, x in both if name in anodes and not is_reference(x)]
    is_marked = any(x["coil_type"] == FIFF.FIFFV_COIL_EEG_BIPOLAR for x in info["chs"])
    return len(cathodes) > len(names) / 2 and (is_marked or len(set(cathodes)) > 1)


def _usable(names: list[str], montage: Any, is_bipolar: bool) -> list[str]:
    """Keep the channels whose reference the fit can follow."""
    references = dict(zip(names, _references(names, montage), strict=True))
    if is_bipolar:
        return [name for name, x in references.items() if x or not parts(name)[1]]
    counts = Counter(references.values())
    if len(counts) > len(names) / 2:  # they are labels, as in "A1-Fp1"
        return names
    usual = max(counts, key=counts.__getitem__, default="")
    return [
        name
        for name, x in references.items()
        if x in (usual, "") or (not usual and is_reference(x))
    ]


def _without_flat(inst: Instance, names: list[str]) -> list[str]:
    """Leave out what would pass for two electrodes with the same potential."""
    if not names:
        return names
    if isinstance(inst, mne.BaseEpochs):
        inst = good_epochs(inst).average(names)
    sizes = inst.get_data(names).std(axis=1)
    return [
        x for x, size in zip(names, sizes, strict=True) if size >= _FLAT * sizes.max()
    ]


def _renamed(montage: Any, places: dict[str, str]) -> mne.channels.DigMontage:
    """Give a montage under the channels' own names."""
    found = montage.get_positions()
    return mne.channels.make_dig_montage(
        **found | dict(ch_pos={name: found["ch_pos"][x] for name, x in places.items()})
    )


def _unwired(
    inst: Instance, used: list[str], known: list[str]
) -> tuple[Any, np.ndarray]:
    """Give the electrodes' potentials, and the channels' weights of those."""
    if mne.pick_types(inst.info, meg=True).size or inst.info["projs"]:
        raise ValueError(
            "Bipolar channels are fitted only alone, and without projectors. Call "
            'pick("eeg"), and leave out set_eeg_reference and SSP.'
        )
    # An ear or a reference without a place is an unknown, which no forward has to model.
    ends = [[matched([x], known).get(x, x) for x in parts(name)] for name in used]
    ends = [[_one_spelling(x, ends) for x in pair] for pair in ends]
    nodes = list(dict.fromkeys(x for pair in ends for x in pair))
    wires = np.array([[(x == a) - float(x == b) for x in nodes] for a, b in ends])
    is_placed = np.isin(nodes, known)
    inst = inst.copy() if isinstance(inst, mne.Evoked) else inst.copy().load_data()
    data = inst.pick(used).get_data()
    unknown = wires[:, ~is_placed]
    some = np.moveaxis(data, -2, 0).reshape(len(used), -1)[:, -_N_WITNESSES:]
    # The channels may have been given an average reference, out of habit.
    if np.abs(some.mean(axis=0)).max() < 1e-5 * np.abs(some).max():
        unknown = np.c_[unknown, np.ones(len(used))]
    clear = linalg.null_space(unknown.T).T if unknown.size else np.eye(len(used))
    seen = clear @ wires[:, is_placed]
    names = np.array(nodes)[is_placed].tolist()
    projs = [
        mne.Projection(
            data=dict(
                col_names=names, row_names=None, data=row[None], nrow=1, ncol=len(row)
            ),
            desc=f"Unseen by the montage {i}",
            kind=FIFF.FIFFV_PROJ_ITEM_FIELD,
            active=True,
        )
        for i, row in enumerate(linalg.null_space(seen, 1e-8).T)
    ]
    info = info_like(names, "eeg", inst.info, projs=projs)
    electrodes = like(inst, np.linalg.pinv(seen, 1e-8) @ clear @ data, info)
    electrodes.baseline = getattr(inst, "baseline", None)
    return electrodes, wires[:, is_placed]


def _one_spelling(name: str, ends: list[list[str]]) -> str:
    """Take "T3" and "T7" for one electrode."""
    return next(
        x for pair in ends for x in pair if key_of(x.lower()) == key_of(name.lower())
    )
