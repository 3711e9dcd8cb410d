"""The real recordings that benchmarks and tests share, from the folder MNE_AP_DATA.

``doc/reference/contributing.rst`` says where they come from and whose they are.
"""

import os
import shutil
import tempfile
from functools import cache, cached_property
from itertools import combinations
from pathlib import Path
from typing import Any

import mne
import numpy as np
from scipy.spatial.distance import pdist

from mne_ap.heads.template import make_template_head

#: ``mne.fit_dipole`` at 90 ms, in m: left and right auditory cortex, left visual.
AUDITORY = np.array([[-60.3, 3.5, 57.5], [61.1, 9.4, 56.6]]) / 1000
#: The same cortices from the 55-trial average, which are the better references.
AUDITORY_55 = np.array([[-59.7, 3.5, 58.5], [50.4, 11.1, 67.4]]) / 1000
VISUAL = np.array([[10.1, -63.0, 62.3]]) / 1000


def folder() -> Path:
    """Find the recordings."""
    if not os.environ.get("MNE_AP_DATA"):
        raise FileNotFoundError("Set MNE_AP_DATA to the folder of the real recordings.")
    return Path(os.environ["MNE_AP_DATA"])


@cache
def sample_conditions() -> list[mne.Evoked]:
    """Read the sample subject's four averages, and prepare them."""
    fname = folder() / "sample/sample_audvis-ave.fif.gz"
    conditions = mne.read_evokeds(fname, baseline=(None, 0), verbose="error")
    for evoked in conditions:
        evoked.info["bads"] = ["MEG 2443", "EEG 053"]
        evoked.filter(None, 40, verbose="error")
    return conditions


def auditory() -> mne.Evoked:
    """Join the left and right auditory averages: nine trials."""
    return mne.combine_evoked(sample_conditions()[:2], "nave")


def auditory_55() -> mne.Evoked:
    """Read the whole recording's left auditory average."""
    fname = folder() / "sample/left_auditory_55-ave.fif"
    return mne.read_evokeds(fname, 0, verbose="error")


def auditory_plus_visual() -> mne.Evoked:
    """Add the left visual response to the auditory one."""
    return mne.combine_evoked([auditory(), sample_conditions()[2]], [1, 1])


def sample_cov() -> mne.Covariance:
    """Read the sample subject's noise covariance."""
    return mne.read_cov(folder() / "sample/sample_audvis-cov.fif", verbose="error")


def sample_trans() -> mne.transforms.Transform:
    """Read the sample subject's head-MRI transform."""
    return mne.read_trans(folder() / "sample/sample_audvis_raw-trans.fif")


@cache
def sample_to_mni() -> np.ndarray:
    """Give the sample subject's affine from head to MNI coordinates."""
    with tempfile.TemporaryDirectory() as place:
        (transforms := Path(place) / "sample/mri/transforms").mkdir(parents=True)
        shutil.copy(folder() / "sample/talairach.xfm", transforms)
        shutil.copy(folder() / "sample/T1.mgz", transforms.parent)
        to_mni = mne.read_talxfm("sample", place, verbose=False)
    return to_mni["trans"] @ sample_trans()["trans"]


@cache
def sample_bem(n_layers: int = 1) -> mne.bem.ConductorModel:
    """Solve the sample subject's BEM of one or three layers."""
    fname = folder() / f"sample/sample{'-1280' * n_layers}-bem.fif"
    surfaces = mne.read_bem_surfaces(fname, verbose="error")
    return mne.make_bem_solution(surfaces, verbose="error")


@cache
def sample_forward(step: float = 5.0, eeg: bool = False) -> mne.Forward:
    """Compute the forward of a volume grid, 5 mm inside the inner skull."""
    bem = sample_bem(3 if eeg else 1)
    src = mne.setup_volume_source_space(pos=step, bem=bem, mindist=5, verbose="error")
    return mne.make_forward_solution(
        auditory().info, sample_trans(), src, bem, eeg=eeg, verbose="error"
    )


def one_side(evoked: mne.Evoked, side: str) -> mne.Evoked:
    """Keep the temporal, parietal and frontal sensors of "Left" or "Right"."""
    areas = [f"{side}-{area}" for area in ("temporal", "parietal", "frontal")]
    return evoked.copy().pick(mne.read_vectorview_selection(areas, info=evoked.info))


class RealNoise:
    """Simulated cortical dipoles in the noise of the sample subject's few-trial averages.

    All cases share 0.4 s of noise, so they are not independent draws of it.
    """

    def __init__(self, ch_type: str = "meg") -> None:
        self._averages = [each.copy().pick(ch_type) for each in sample_conditions()]
        self.info, self.cov = self._averages[0].info, sample_cov()
        with mne.use_log_level("error"):
            src = mne.read_source_spaces(folder() / "sample/sample-oct-4-src.fif.gz")
            for hemi in src:
                every = np.arange(hemi["np"])
                hemi.update(vertno=every, nuse=len(every), inuse=np.ones_like(every))
            bem = sample_bem(1 if ch_type == "meg" else 3)
            fwd = mne.make_forward_solution(
                self.info, sample_trans(), src, bem, mindist=6
            )
            gains = fwd["sol"]["data"].reshape(fwd["nchan"], -1, 3)
            fwd = mne.convert_forward_solution(fwd, force_fixed=True, use_cps=False)
            whitener, _ = mne.cov.compute_whitener(self.cov, self.info)
        good = mne.pick_types(self.info, meg=True, eeg=True)
        loudness = np.linalg.norm(whitener @ fwd["sol"]["data"][good], axis=0)
        louder = loudness > np.median(loudness)
        self._positions = fwd["source_rr"][louder]
        self._fields = fwd["sol"]["data"][:, louder]
        self._gains, self._normals = gains[:, louder], fwd["source_nn"][louder]
        self._white_gains = np.tensordot(whitener, self._gains[good], 1)
        self._least_loudness = np.median(loudness)

    def noise(self, seed: Any) -> mne.Evoked:
        """Give the whole average from which the case of a seed takes its window."""
        rng = np.random.default_rng(seed)
        weights = [each.nave / 21 * rng.choice([-1, 1]) for each in self._averages]
        return mne.combine_evoked(self._averages, weights)

    def case(
        self, n_sources: int, seed: Any, moments: tuple[float, float] = (15e-9, 45e-9)
    ) -> tuple[mne.Evoked, np.ndarray]:
        """Draw a window of noise with dipoles 25 mm or more apart: data, positions."""
        rng = np.random.default_rng(seed)
        evoked = self.noise(rng)
        first = rng.uniform(*[(-0.19, -0.1), (0.3, 0.39)][rng.integers(2)])
        evoked.crop(first, first + rng.choice([0.02, 0.04, 0.1]))
        while True:
            chosen = rng.choice(len(self._positions), n_sources, replace=False)
            if (pdist(self._positions[chosen]) >= 0.025).all():
                break
        jitter = 0.008 * rng.integers(2) * rng.normal(size=(n_sources, 1))
        lags = evoked.times - evoked.times.mean() - jitter
        sizes = rng.uniform(*moments, (n_sources, 1))
        evoked.data += self._fields[:, chosen] @ (
            sizes * np.exp(-((lags / 0.015) ** 2) / 2)
        )
        return evoked, self._positions[chosen]

    def conditions(
        self,
        seed: Any,
        moments: tuple[float, float],
        shift: float = 0.0,
        n_steady: int = 0,
    ) -> tuple[list[mne.Evoked], np.ndarray]:
        """Draw two conditions of one source: data, and positions ``(2, n_sources, 3)``.

        One has noise from before the stimulus, the other from 0.3 s after. A ``shift``
        (m) takes the source, unturned, to a vertex that far away, within 1 mm, where it
        is in the louder half too. Steady sources of 30 nAm lie 40 mm or more from it.
        """
        rng = np.random.default_rng(seed)
        while True:
            chosen = rng.choice(len(self._positions), 1 + n_steady, replace=False)
            normals = self._normals[chosen]
            apart = np.linalg.norm(self._positions - self._positions[chosen[0]], axis=1)
            near = np.flatnonzero(np.abs(apart - shift) <= (1e-3 if shift else 0))
            loudness = np.linalg.norm(self._white_gains[:, near] @ normals[0], axis=0)
            near = near[loudness > self._least_loudness]
            if len(near) and (pdist(self._positions[chosen]) >= 0.04).all():
                break
        places = np.array([chosen, [rng.choice(near), *chosen[1:]]])
        half = round(rng.choice([0.01, 0.02, 0.05]) * self.info["sfreq"])
        jitter = (
            0.008 * rng.normal(size=(len(chosen), 1)) * (chosen != chosen[0])[:, None]
        )
        lags = np.arange(-half, half + 1) / self.info["sfreq"]
        courses, evokeds = np.exp(-(((lags - jitter) / 0.015) ** 2) / 2), []
        starts = rng.permutation([rng.uniform(-0.19, -0.1), rng.uniform(0.3, 0.39)])
        for own, moment, start in zip(places, moments, starts, strict=True):
            weights = [each.nave / 21 * rng.choice([-1, 1]) for each in self._averages]
            evoked = mne.combine_evoked(self._averages, weights)
            first = evoked.time_as_index(start)[0]
            evoked.crop(*evoked.times[[first, first + 2 * half]])
            fields = (self._gains[:, own] * normals).sum(axis=2)
            evoked.data += fields * [moment, *[30e-9] * n_steady] @ courses
            evokeds.append(evoked.shift_time(0.1 + lags[0], relative=False))
        return evokeds, self._positions[places]


class Phantom:
    """Sixteen single dipoles of known position, and mixtures of them."""

    def __init__(self, step: float = 5.0) -> None:
        with mne.use_log_level("error"):
            self.averages = mne.read_evokeds(folder() / "phantom/phantom-ave.fif")
            self.cov = mne.read_cov(folder() / "phantom/phantom-cov.fif")
            self.sphere = mne.make_sphere_model((0, 0, 0), None)
            self.info = self.averages[0].info
            src = mne.setup_volume_source_space(
                pos=step, sphere=(0, 0, 0, 0.075), mindist=0, exclude=10
            )
            self.fwd = mne.make_forward_solution(self.info, None, src, self.sphere)
        numbers = np.array([int(evoked.comment) for evoked in self.averages])
        self.truth = mne.dipole.get_phantom_dipoles("vectorview")[0][numbers - 1]

    def groups(
        self, size: int, count: int | None = 16, seed: int = 0
    ) -> list[list[int]]:
        """Draw groups of dipoles at least 20 mm apart; all of them if count is None."""
        apart = np.linalg.norm(self.truth[:, None] - self.truth, axis=2) >= 0.02
        found = [
            list(group)
            for group in combinations(range(len(self.truth)), size)
            if all(apart[pair] for pair in combinations(group, 2))
        ]
        order = np.random.default_rng(seed).permutation(len(found))
        return [found[i] for i in order[:count]]

    def mixture(self, group: list[int], delayed: bool = False) -> mne.Evoked:
        """Add averages over 0 to 150 ms, each 10 ms after the last if delayed."""
        mixed = self.averages[0].copy().crop(0, 0.15)
        first, mixed.data = (
            int(self.averages[0].time_as_index(0, True)[0]),
            0 * mixed.data,
        )
        for rank, i in enumerate(group):
            start = first - round(0.01 * self.info["sfreq"]) * rank * delayed
            mixed.data += self.averages[i].data[:, start : start + len(mixed.times)]
        return mixed


def ctf() -> tuple[mne.Evoked, mne.Covariance, mne.bem.ConductorModel]:
    """Give the CTF average, its covariance and its sphere."""
    fname = folder() / "ctf/somatosensory-ave.fif"
    evoked = mne.read_evokeds(fname, 0, baseline=(None, -0.005), verbose="error")
    sphere = mne.make_sphere_model((0, 0, 0.04), None, verbose="error")
    return evoked, mne.make_ad_hoc_cov(evoked.info, verbose="error"), sphere


def write_sample_subject(subjects_dir: str | Path) -> None:
    """Write the sample subject, with fsaverage5 warped to stand in for its cortex."""
    template = make_template_head()
    source, subject = (
        template.subjects_dir / template.subject,
        Path(subjects_dir) / "sample",
    )
    for name in ("surf", "bem", "mri/transforms"):
        (subject / name).mkdir(parents=True, exist_ok=True)
    for name, target in (
        ("T1.mgz", "mri"),
        ("talairach.xfm", "mri/transforms"),
        ("sample-head.fif", "bem"),
    ):
        shutil.copyfile(folder() / "sample" / name, subject / target / name)
    from_mni = mne.transforms.invert_transform(mne.read_talxfm("sample", subjects_dir))
    for path in (source / "surf").iterdir():
        if path.suffix in (".white", ".pial"):
            points, triangles = mne.read_surface(path)
            points = 1000 * mne.transforms.apply_trans(from_mni, points / 1000)
            mne.write_surface(
                subject / "surf" / path.name, points, triangles, overwrite=True
            )
        else:
            shutil.copyfile(path, subject / "surf" / path.name)


class RealEEG:
    """Simulated dipoles of the template's cortex, in one person's resting EEG."""

    NAMES = (
        "bci2000_64_open",
        "bci2000_64_closed",
        "rest_30",
        "eegmat_19_a",
        "eegmat_19_b",
    )

    def __init__(self, name: str, band: tuple[float, float] = (1, 40)) -> None:
        with mne.use_log_level("error"):
            raw = mne.io.read_raw_fif(
                folder() / f"eeg_rest/{name}_raw.fif", preload=True
            )
            self.raw = raw.filter(band[0], min(band[1], 0.44 * raw.info["sfreq"]))
            self.raw.set_eeg_reference()

    @cached_property
    def cortex(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions that sources may have, and their fields as columns."""
        fwd = make_template_head(self.raw.info, fixed=True, verbose="error").fwd
        return fwd["source_rr"], fwd["sol"]["data"]

    def case(
        self,
        n_sources: int,
        seed: Any,
        cortex: tuple[np.ndarray, np.ndarray] | None = None,
        tmin: float = -0.2,
    ) -> tuple[mne.Epochs, np.ndarray]:
        """Draw 40 epochs with a response at 100 ms; give the sources' indices too.

        They are 40 mm or more apart, and have fields of one size. At its peak the
        response varies over the electrodes four times as much as the average's noise.
        """
        rng, (positions, fields) = np.random.default_rng(seed), cortex or self.cortex
        slots = np.sort(
            rng.choice(int(2 * self.raw.times[-1]) - 8, 40, replace=False) + 4
        )
        events = np.c_[slots * self.raw.info["sfreq"] / 2, np.zeros(40), np.ones(40)]
        with mne.use_log_level("error"):
            epochs = mne.Epochs(
                self.raw, events.astype(int), tmin=tmin, tmax=0.3, preload=True
            )
        while True:
            chosen = rng.choice(len(positions), n_sources, replace=False)
            if (pdist(positions[chosen]) >= 0.04).all():
                break
        if n_sources:
            fields = fields[:, chosen] - fields[:, chosen].mean(axis=0)
            lags = epochs.times - 0.1 - 0.008 * rng.normal(size=(n_sources, 1))
            response = fields / fields.std(axis=0) @ np.exp(-((lags / 0.015) ** 2) / 2)
            data = epochs.get_data(copy=False)
            data += 4 * data.mean(axis=0).std() * response / response.std(axis=0).max()
        return epochs, chosen
