"""Real people: their evoked responses, and their heads with dipoles of known place.

``doc/reference/contributing.rst`` says where these come from and whose they are.
"""

import csv
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise
from typing import Any

import mne
import numpy as np
import recordings
from mne.transforms import apply_trans
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from mne_ap.adapters.sensors.channels import with_entries

N_HEADS = 16
KINDS = ("one source", "two unrelated", "two mirrored")
_CHAINS = (
    "Fp1 F7 T7 P7 O1",
    "Fp1 F3 C3 P3 O1",
    "Fz Cz Pz",
    "Fp2 F4 C4 P4 O2",
    "Fp2 F8 T8 P8 O2",
)
TEN_TWENTY = list(dict.fromkeys(" ".join(_CHAINS).split()))
DOUBLE_BANANA = [
    "-".join(pair) for chain in _CHAINS for pair in pairwise(chain.split())
]
WINDOW, MEG_WINDOW = (0.08, 0.12), (0.33, 0.37)
_NO_DIPOLE, _SCATTER = 80.0, 5.0  # mm
_CAP_TURN = np.radians(2)  # deviations of a cap's seat: about each axis,
_SLIP, _LANDMARK_SLIP = 0.002, 0.002  # and in m along each


@dataclass(frozen=True)
class Response:
    """A row of ``responses/cases.csv``. Window and targets are model-labelled."""

    file: str
    condition: str
    window: tuple[float, float]
    component: str
    #: The textbook's generators, in MNI coordinates (mm).
    targets: tuple[tuple[float, ...], ...]
    snr: float

    def read(self) -> mne.Evoked:
        """Read its average."""
        fname = recordings.folder() / "responses" / self.file
        return mne.read_evokeds(fname, self.condition, verbose="error")


@cache
def responses(least_snr: float = 3.0) -> list[Response]:
    """List the responses that stand out from their baseline."""
    text = (recordings.folder() / "responses/cases.csv").read_text()
    return [
        Response(
            row["file"],
            row["condition"],
            (float(row["tmin"]), float(row["tmax"])),
            row["component"],
            tuple(
                tuple(map(float, point.split(",")))
                for point in row["targets_mni"].split(";")
            ),
            float(row["snr"]),
        )
        for row in csv.DictReader(text.splitlines())
        if float(row["snr"]) >= least_snr
    ]


def distance(found: Any, targets: Any) -> float:
    """Average the way from each set of points (mm) to the other; so a spare one costs."""
    if not (len(found) and len(targets)):
        return _NO_DIPOLE
    apart = cdist(found, targets)
    return float(apart.min(axis=0).mean() + apart.min(axis=1).mean()) / 2


def mni_of(fit: Any) -> np.ndarray:
    """Give a fit's dipoles in MNI coordinates (mm)."""
    return fit.to_data_frame()[["mni_x_mm", "mni_y_mm", "mni_z_mm"]].to_numpy()


class Person:
    """A segmented head, whose fields come from finite volumes and so from no BEM."""

    def __init__(self, index: int) -> None:
        self._stem = recordings.folder() / f"people/p{index + 1:02d}"
        with np.load(self._stem.with_suffix(".npz")) as file:
            self.ch_names = file["ch_names"].tolist()
            #: Cortical dipoles: their fields as columns, and MNI coordinates (mm).
            self.gain, self.mni = file["gain"].astype(float), file["mni"].astype(float)
            self.mri_to_mni, self._normals = file["mri_to_mni"], file["normals"]
            #: These are in the MRI's frame (m).
            self.positions, self._electrodes, self._landmarks = (
                file[name].astype(float) / 1000
                for name in ("positions", "electrodes", "fiducials")
            )

    @cached_property
    def surfaces(self) -> list[dict]:
        """The scalp and the skull's two sides."""
        return mne.read_bem_surfaces(f"{self._stem}-bem.fif", verbose="error")

    @cached_property
    def trans(self) -> mne.transforms.Transform:
        """Head to MRI, by the landmarks' true places."""
        to_head = mne.transforms.get_ras_to_neuromag_trans(*self._landmarks[[1, 0, 2]])
        return mne.transforms.Transform("head", "mri", np.linalg.inv(to_head))

    def _digitized(self, seed: Any, names: Any, **points: np.ndarray) -> Any:
        """With a seed, points and landmarks are as a lab would have them: a little off."""
        marked, ((key, places),) = self._landmarks, points.items()
        if seed is not None:
            rng, centre = np.random.default_rng(seed), places.mean(axis=0)
            marked = marked + _LANDMARK_SLIP * rng.normal(size=(3, 3))
            turn = Rotation.from_rotvec(_CAP_TURN * rng.normal(size=3) * bool(names))
            places = turn.apply(places - centre) + centre
            places = places + _SLIP * rng.normal(size=places.shape)
        places = dict(zip(names, places, strict=True)) if names else places
        landmarks = dict(zip(("lpa", "nasion", "rpa"), marked, strict=True))
        return mne.channels.make_dig_montage(**landmarks, **{key: places})

    def cap(self, seed: Any = None) -> mne.Info:
        """Give the electrodes of ``gain``, as digitized."""
        montage = self._digitized(seed, self.ch_names, ch_pos=self._electrodes)
        return mne.create_info(self.ch_names, 160.0, "eeg").set_montage(montage)

    def helmet(self, seed: Any = None) -> mne.Info:
        """Seat the head, with its shape, where the sample subject's was in the MEG."""
        recorded, scalp = (
            recordings.auditory_55().pick("meg").info,
            self.surfaces[0]["rr"],
        )
        in_head = apply_trans(np.linalg.inv(self.trans["trans"]), scalp)
        montage = self._digitized(seed, [], hsp=scalp[in_head[:, 2] > 0][::2])
        to_head = mne.channels.compute_native_head_t(montage)["trans"]
        theirs = recorded.get_montage().get_positions()["hsp"]
        top = np.r_[0, 0, in_head[:, 2].max() - theirs[:, 2].max()]
        seat = mne.transforms.translation(*top) @ recorded["dev_head_t"]["trans"]
        seat = mne.Transform("meg", "head", to_head @ self.trans["trans"] @ seat)
        info = with_entries(recorded, dev_head_t=seat, dig=None, projs=[], bads=[])
        return info.set_montage(montage)

    @cached_property
    def meg_gain(self) -> np.ndarray:
        """The dipoles' fields in that helmet, by BEM; zero too near the coarse skull."""
        places = dict(rr=self.positions, nn=self._normals)
        with mne.use_log_level("error"):
            src, bem = mne.setup_volume_source_space(pos=places), self._bem(None)
            fwd = mne.make_forward_solution(
                self.helmet(), self.trans, src, bem, mindist=6
            )
        gain = np.zeros((fwd["nchan"], len(self.positions)))
        fixed = mne.convert_forward_solution(fwd, force_fixed=True, verbose="error")
        gain[:, fwd["src"][0]["vertno"]] = fixed["sol"]["data"]
        return gain

    def _bem(self, skull: float | None) -> mne.bem.ConductorModel:
        layers = zip(self.surfaces, (0.3, skull, 0.3), strict=True)
        model = [each | dict(sigma=sigma) for each, sigma in layers]
        return mne.make_bem_solution(model if skull else model[2:])

    def own_forward(self, info: mne.Info, skull: float = 0.01) -> mne.Forward:
        """Compute a grid's forward in the person's own layers."""
        with mne.use_log_level("error"):
            bem = self._bem(skull if "eeg" in info.get_channel_types() else None)
            src = mne.setup_volume_source_space(pos=6.0, bem=bem, mindist=4)
            return mne.make_forward_solution(info, self.trans, src, bem)

    def own_mni(self, positions: np.ndarray) -> np.ndarray:
        """Give head coordinates (m) in MNI space (mm)."""
        return apply_trans(self.mri_to_mni, 1000 * apply_trans(self.trans, positions))


person = cache(Person)


def skull_of(index: int) -> float:
    """Give a model a wrong skull (S/m), which stands in for another one in the person."""
    return float(np.geomspace(0.005, 0.02, 4)[index % 4])


@cache
def _resting(name: str) -> recordings.RealEEG:
    return recordings.RealEEG(name)


@cache
def standard_cap() -> mne.Info:
    """Give ERP CORE's electrodes."""
    return next(x for x in responses() if "erpcore" in x.file).read().info


def _noise(rng: Any, whose: int, electrodes: Any = None) -> mne.Epochs:
    rest = _resting(recordings.RealEEG.NAMES[whose])
    with mne.use_log_level("error"):
        epochs = rest.case(0, rng, (np.zeros((1, 3)), None))[0]
        return epochs.pick(electrodes or standard_cap().ch_names).set_eeg_reference()


def control(
    seed: int, i: int, electrodes: Any = None
) -> tuple[mne.Epochs, np.ndarray, int]:
    """Add dipoles of a real head to real EEG: 40 epochs, MNI truth (mm), the head.

    The cases take turns in their kind (``KINDS[i % 3]``), in having 30 weak dipoles more,
    in their strength and in their head. The cap is ERP CORE's, at standard positions.
    """
    rng, head = (
        np.random.default_rng([seed, i]),
        person(index := (i + i // 48) % N_HEADS),
    )
    epochs = _noise(rng, rng.integers(2), electrodes)
    gain = head.gain[[head.ch_names.index(name) for name in epochs.ch_names]]
    response, chosen = _response(head, gain - gain.mean(axis=0), epochs.times, i, rng)
    data = epochs.get_data(copy=False)
    data += data.mean(axis=0).std() * response
    return epochs, head.mni[chosen], index


def control_person(rng: Any, i: int) -> dict[str, mne.Epochs]:
    """Draw a case of the control as two conditions, of other trials with one response."""
    head, epochs = person(i % N_HEADS), _noise(rng, rng.integers(2))
    gain = head.gain[list(map(head.ch_names.index, epochs.ch_names))]
    response = _response(head, gain - gain.mean(axis=0), epochs.times, i, rng)[0]
    data = epochs.get_data(copy=False)
    data += np.sqrt(2) * data.mean(axis=0).std() * response
    return {"first": epochs[::2], "same": epochs[1::2]}


def control_group(
    seed: int, i: int, change: float, count: int = N_HEADS
) -> tuple[dict[str, dict[str, mne.Evoked]], np.ndarray, np.ndarray]:
    """Draw a group: its averages, and the MNI truth (mm) of the population and of each.

    Its kind is ``KINDS[i % 3]``. A person's source is the dipole of their cortex nearest to
    a point 5 mm an axis from the group's, so orientations differ freely. The first source
    is ``change`` times as strong in the condition "larger" as in "first" and "same".
    """
    rng, cortex = np.random.default_rng([seed, i]), person(i % N_HEADS).mni
    centres = [rng.choice(cortex[np.abs(cortex[:, 0]) > 15 * (i % 3 == 2)])]
    if i % 3 == 1:
        centres.append(
            rng.choice(cortex[np.linalg.norm(cortex - centres[0], axis=1) > 40])
        )
    elif i % 3 == 2:
        centres.append(centres[0] * [-1, 1, 1])

    def own(head: Person, n_draws: int = 1) -> np.ndarray:
        near = centres + _SCATTER * rng.normal(size=(n_draws, len(centres), 3))
        return KDTree(head.mni).query(near)[1]

    averages, places = {}, []
    for index in range(count):
        (chosen,), whose = own(head := person(index)), rng.integers(2)
        named = {x: _noise(rng, whose).average() for x in ("first", "same", "larger")}
        first, strength = named["first"], 5 * rng.lognormal(sigma=0.3)
        fields = head.gain[
            np.ix_(list(map(head.ch_names.index, first.ch_names)), chosen)
        ]
        fields = (fields - fields.mean(axis=0)) / fields.std(axis=0)
        fields *= strength * first.data.std() / np.sqrt(len(chosen))
        lags = first.times - 0.1 - 0.005 * rng.normal(size=(len(chosen), 1))
        for name, evoked in named.items():
            weights = np.array([change if name == "larger" else 1, 1])[: len(chosen)]
            evoked.data += weights * fields @ np.exp(-((lags / 0.015) ** 2) / 2)
        averages[f"p{index:02d}"] = named
        places.append(head.mni[chosen])
    drawn = [head.mni[own(head, 100)] for head in map(person, range(count))]
    return averages, np.mean(drawn, axis=(0, 1)), np.array(places)


def clinical(
    seed: int, i: int, jitter: float = 0.0, size: float = 3.0
) -> tuple[mne.io.Raw, np.ndarray]:
    """Add 30 spikes of one dipole to real EEG, on 19 electrodes without positions.

    Gives the recording, whose marks are off by ``jitter`` (s), and the MNI truth (mm).
    At its peak a spike has ``size`` times the deviation of the background.
    """
    rng, head = np.random.default_rng([seed, i]), person(i % N_HEADS)
    with mne.use_log_level("error"):
        rest = _resting(recordings.RealEEG.NAMES[i % 2]).raw.copy().pick(TEN_TWENTY)
        data = rest.resample(256).set_eeg_reference().get_data()
    gain = head.gain[
        list(map(head.ch_names.index, TEN_TWENTY)), at := rng.integers(1000)
    ]
    peaks = 3 + 1.8 * np.arange(30) + rng.uniform(0, 0.5, 30)
    lags = rest.times - peaks[:, None]
    wave = np.exp(-((lags / 0.01) ** 2) / 2) - 0.4 * np.exp(
        -((lags / 0.05 - 2) ** 2) / 2
    )
    data += (
        size
        * np.median(data.std(axis=1))
        * np.outer(gain / gain.std(), wave.sum(axis=0))
    )
    raw = mne.io.RawArray(
        data, mne.create_info(TEN_TWENTY, 256.0, "eeg"), verbose="error"
    )
    marks = mne.Annotations(peaks + jitter * rng.normal(size=30), 0, "spike")
    return raw.set_annotations(marks), head.mni[at]


def as_bipolar(raw: mne.io.Raw, pairs: list[str] = DOUBLE_BANANA) -> mne.io.Raw:
    """Give the channels that a clinic's export of a montage has."""
    data = [np.subtract(*raw.get_data(pair.split("-"))) for pair in pairs]
    info = mne.create_info(pairs, raw.info["sfreq"], "eeg")
    return mne.io.RawArray(data, info, verbose="error").set_annotations(raw.annotations)


def meg_control(seed: int, i: int) -> tuple[mne.Evoked, np.ndarray, int]:
    """Do the same for an average of MEG, whose noise is the sample subject's.

    Its window is ``MEG_WINDOW``, after that person's own response. Heads take turns slowly.
    """
    rng, head = np.random.default_rng([seed, i]), person(index := i // 6 % N_HEADS)
    averages = [each.copy().pick("meg") for each in recordings.sample_conditions()]
    weights = [each.nave / 21 * rng.choice([-1, 1]) for each in averages]
    noise = mne.combine_evoked(averages, weights)
    info = with_entries(
        head.helmet(index), projs=noise.info["projs"], bads=["MEG 2443"]
    )
    evoked = mne.EvokedArray(noise.data, info, noise.tmin, nave=21, verbose="error")
    is_grad = np.array(evoked.get_channel_types()) == "grad"
    sizes = head.meg_gain[is_grad].std(axis=0)
    gain = head.meg_gain * (sizes > np.median(sizes))
    response, chosen = _response(head, gain, evoked.times - 0.25, i, rng, is_grad)
    # Few of the sensors see a source, so their deviation understates it.
    evoked.data += evoked.get_data("grad", tmax=0).std() * response / 3
    return evoked, head.mni[chosen], index


def _response(
    head: Person, gain: np.ndarray, times: np.ndarray, i: int, rng: Any, rows: Any = ...
) -> tuple[np.ndarray, np.ndarray]:
    """Draw a case's field, in units of the noise in some rows; give its dipoles too."""
    sizes = gain[rows].std(axis=0)
    usable = np.flatnonzero(sizes)
    chosen, mni = [rng.choice(usable)], head.mni
    if i % 3 == 1:
        apart = np.linalg.norm(mni[usable] - mni[chosen], axis=1)
        chosen.append(rng.choice(usable[apart >= 40]))
    elif i % 3 == 2:
        apart = np.linalg.norm(mni[usable] - mni[chosen] * [-1, 1, 1], axis=1)
        apart[usable == chosen] = np.inf
        chosen.append(rng.choice(usable[apart.argsort()[:3]]))

    def field(dipoles: Any, weights: Any, jitter: float) -> np.ndarray:
        lags = times - 0.1 - jitter * rng.normal(size=(len(dipoles), 1))
        data = gain[:, dipoles] / sizes[dipoles] * weights
        return data @ np.exp(-((lags / 0.015) ** 2) / 2)

    def unit(data: np.ndarray) -> np.ndarray:
        return data / data[rows].std(axis=0).max()

    response = unit(field(chosen, [1, rng.uniform(0.6, 1)][: len(chosen)], 0.005))
    if i // 3 % 2:
        response += 0.3 * unit(field(rng.choice(usable, 30), rng.normal(size=30), 0.02))
    return (5, 12)[i // 6 % 2] * unit(response), np.array(chosen)
