"""Making the runs of one person alike, and joining their trials."""

import mne
import mne.transforms
import numpy as np
from mne.io.constants import FIFF

from ...support.messages import listed, warn
from .runs import Run, find_channels

#: How far (m) sensors may move between runs without a warning, and MEG sensors at all.
_NOTABLE_SHIFT, _MAX_MEG_SHIFT = 0.002, 0.005
_ALONE = "or fit each run by itself"


def make_alike(runs: list[Run], bads: list[str]) -> None:
    """Give all runs the same sensors, in place, and refuse runs that cannot be joined.

    A channel that is bad or absent in one run is left out of all. This comes before the
    rejection of trials, so that a channel which is not fitted rejects none.

    Parameters
    ----------
    runs : list of Run
        The files of one person.
    bads : list of str
        More channels to mark as bad.
    """
    insts = [inst for run in runs for inst in run.insts]
    all_names = list(dict.fromkeys(name for inst in insts for name in inst.ch_names))
    marked = set(find_channels(bads, all_names))
    sensors = [_sensor_names(inst.info) for inst in insts]
    everywhere = set.intersection(*map(set, sensors))
    if not everywhere:
        problem = "has no" if len(runs) == 1 else "and the other runs share no"
        raise ValueError(
            f"{runs[0].path} {problem} MEG or EEG channel. Check the channels' names and "
            "types."
        )
    if len(runs) > 1:
        marked.update(name for inst in insts for name in inst.info["bads"])
        lost = set().union(*sensors) - everywhere - marked
        if lost:
            warn(
                f"Leaving out channels that {runs[0].path.name} or one of its fellow "
                f"runs lacks: {listed(lost)}."
            )
    for inst, own in zip(insts, sensors, strict=True):
        if len(runs) > 1:
            own = [name for name in sensors[0] if name in everywhere]
        if own != inst.ch_names and (len(runs) > 1 or isinstance(inst, mne.io.BaseRaw)):
            inst.reorder_channels(own)
        own_bads = marked.union(inst.info["bads"])
        inst.info["bads"] = [name for name in inst.ch_names if name in own_bads]
    for run in runs[1:]:
        _check_joinable(runs[0], run)


def _sensor_names(info: mne.Info) -> list[str]:
    rows = mne.pick_types(info, meg=True, eeg=True, exclude=[])
    return [info["ch_names"][row] for row in rows]


def _kind(run: Run) -> str:
    if isinstance(run.insts[0], mne.io.BaseRaw):
        return "continuous data"
    return "averages" if isinstance(run.insts[0], mne.Evoked) else "epochs"


def _check_joinable(first: Run, other: Run) -> None:
    """Refuse a run whose trials would not be comparable with those of the first."""
    one, two = first.insts[0], other.insts[0]
    both = f"{first.path.name} and {other.path.name}"
    if _kind(first) != _kind(other):
        raise ValueError(
            f"{both} hold {_kind(first)} and {_kind(other)}. Give runs of one kind."
        )
    if not np.isclose(one.info["sfreq"], two.info["sfreq"], rtol=1e-6):
        raise ValueError(
            f"{both} are sampled at {one.info['sfreq']:g} and {two.info['sfreq']:g} Hz. "
            f"Resample them alike, {_ALONE}."
        )
    if one.compensation_grade != two.compensation_grade:
        raise ValueError(
            f"{both} differ in their compensation grade. Save them with one, {_ALONE}."
        )
    if not _have_same_projectors(one.info, two.info):
        raise ValueError(
            f"{both} have different SSP projectors. Save them with the same, {_ALONE}."
        )
    bands = ["{highpass:g} to {lowpass:g} Hz".format(**x.info) for x in (one, two)]
    if bands[0] != bands[1]:
        warn(
            f"{both} were filtered differently, to {bands[0]} and {bands[1]}. The methods "
            "give the first one's band. Give a --filter that lies within both."
        )
    shifts = np.nan_to_num(
        np.linalg.norm(_positions(one.info) - _positions(two.info), axis=1)
    )
    meg_shifts = shifts[mne.pick_types(one.info, meg=True, exclude=[])]
    if meg_shifts.max(initial=0) > _MAX_MEG_SHIFT:
        raise ValueError(
            f"The head moved by up to {1000 * meg_shifts.max():.0f} mm between {both}. "
            f"Bring them to one position with a Maxwell filter, {_ALONE}."
        )
    if shifts.max() > _NOTABLE_SHIFT:
        warn(
            f"The sensors are up to {1000 * shifts.max():.0f} mm apart in {both}, and the "
            "first run's positions are used. Dipoles can be as far off."
        )


def _have_same_projectors(one: mne.Info, two: mne.Info) -> bool:
    """Compare all but the average reference, which every fit applies anew."""
    vectors, others = (
        [
            proj["data"]["data"]
            for proj in info["projs"]
            if proj["kind"] != FIFF.FIFFV_PROJ_ITEM_EEG_AVREF
        ]
        for info in (one, two)
    )
    return len(vectors) == len(others) and all(
        a.shape == b.shape and np.allclose(a, b, atol=1e-6)
        for a, b in zip(vectors, others, strict=True)
    )


def _positions(info: mne.Info) -> np.ndarray:
    """Return the sensors in head coordinates (m), shape (n_channels, 3); NaN if unknown."""
    positions = np.array([ch["loc"][:3] for ch in info["chs"]])
    positions[~positions.any(axis=1)] = np.nan
    meg = mne.pick_types(info, meg=True, exclude=[])
    if info["dev_head_t"] is not None:
        positions[meg] = mne.transforms.apply_trans(info["dev_head_t"], positions[meg])
    return positions


def check_same_times(insts: list[mne.Evoked] | list[mne.BaseEpochs]) -> None:
    """Refuse averages or epochs whose samples are at different times."""
    first = insts[0]
    for inst in insts[1:]:
        if len(inst.times) != len(first.times) or not np.allclose(
            inst.times, first.times, rtol=0, atol=0.1 / first.info["sfreq"]
        ):
            raise ValueError(
                f"Data from {first.tmin:.4g} to {first.tmax:.4g} s cannot be joined with "
                f"data from {inst.tmin:.4g} to {inst.tmax:.4g} s. Cut them alike."
            )


def join_trials(parts: list[mne.BaseEpochs]) -> mne.BaseEpochs:
    """Join the epochs of runs that were made alike.

    Unlike ``mne.concatenate_epochs``, this goes by the events' names, not their codes,
    and empties ``parts`` as it goes, so that the trials are in memory only once.
    """
    if len(parts) == 1:
        return parts.pop()
    check_same_times(parts)
    info, tmin, n_times = parts[0].info, parts[0].tmin, len(parts[0].times)
    baselines = {part.baseline for part in parts}
    names = dict.fromkeys(name for part in parts for name in part.event_id)
    event_id = {name: code for code, name in enumerate(names, 1)}
    n_trials = sum(map(len, parts))
    data = np.empty((n_trials, info["nchan"], n_times))
    events = np.zeros((n_trials, 3), int)
    events[:, 0] = n_times * np.arange(n_trials)
    start = 0
    while parts:
        part = parts.pop(0)
        rows = slice(start, start + len(part))
        codes = {code: event_id[name] for name, code in part.event_id.items()}
        data[rows] = part.get_data(copy=False)
        events[rows, 2] = [codes[code] for code in part.events[:, 2]]
        start = rows.stop
    joined = mne.EpochsArray(
        data,
        info,
        events,
        tmin,
        event_id,
        proj=False,
        on_missing="ignore",
        verbose="error",
    )
    if len(baselines) == 1:
        joined.baseline = baselines.pop()
    return joined


def join_averages(averages: list[mne.Evoked], name: str) -> mne.Evoked:
    """Return a new average of averages, each weighted by its number of trials."""
    check_same_times(averages)
    joined = averages[0].copy()
    if len(averages) > 1:
        joined = mne.combine_evoked(averages, "nave")
        if all(average.nave == 1 for average in averages):  # 1 stands for unknown
            joined.nave = 1
        if len({average.baseline for average in averages}) > 1:
            joined.baseline = None
    joined.comment = name
    return joined
