"""Heads of known truth that are not the template: the sample subject's, warped.

They differ in size, proportions, shape, skull conductivity and the seat of the cap. All
share that one subject's layers, and the place of its brain within them.
"""

import shutil
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import mne
import numpy as np
import recordings
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from mne_ap.adapters.sensors.channels import with_entries
from mne_ap.heads.alignment.caps import template_cap
from mne_ap.heads.fsaverage import first_crossing, ten_five_montage
from mne_ap.solver.offgrid.skull_depth import ClosedSurface

_SIZE, _PROPORTION = 0.04, 0.035  # deviations of adults' heads, as shares
_BUMPS, _BUMP_WIDTH, _BUMP_HEIGHT = 24, 0.05, 0.0025  # a count, and two deviations in m
_RATIOS = (20, 80)  # brain over skull conductivity, drawn evenly in the logarithm
_CAP_TURN = np.radians(2)  # about each axis
_ELECTRODE_SLIP, _STYLUS, _FIDUCIAL_SLIP = 0.002, 0.001, 0.002  # m, along each axis
_SHALLOWEST = 0.005  # m inside the skull; a coarse BEM is wrong nearer to it
_FIDUCIALS = ("lpa", "nasion", "rpa")


@dataclass(frozen=True, eq=False)
class VariedHead:
    """A true head with sensors and cortical dipoles; positions are in m."""

    #: The sensors as digitized, with a stylus's error; for MEG, with a head shape.
    info: mne.Info
    #: The true conductor, in head coordinates.
    bem: mne.bem.ConductorModel
    #: The brain's conductivity over the skull's; MEG's one layer has no use for it.
    ratio: float
    #: The dipoles in head coordinates, ``(n_sources, 3)``.
    positions: np.ndarray
    #: The same points of the brain, in MNI coordinates.
    mni: np.ndarray
    #: The cortex's normals there.
    orientations: np.ndarray
    #: The field of each dipole at 1 Am, ``(n_channels, n_sources)``, unreferenced.
    fields: np.ndarray

    @property
    def trans(self) -> mne.transforms.Transform:
        """Head to the conductor's frame, which is the same."""
        return mne.Transform("head", "mri")

    def with_montage(self, montage: str | None = None) -> mne.Info:
        """Give the info of a user who has not digitized; None is Colin's 10-05."""
        if montage is None:
            renamed = "colin27_1005" in mne.channels.get_builtin_montages()
            montage = "colin27_1005" if renamed else "standard_1005"
        return self.info.copy().set_montage(montage)

    def bem_with(self, ratio: float) -> mne.bem.ConductorModel:
        """Solve the true surfaces with another skull, as a user with an MRI would."""
        return _solve(self.bem["surfs"], ratio)


def make_varied_head(
    seed: int,
    ch_type: str = "eeg",
    n_sources: int = 100,
    electrodes: Sequence[str] | None = None,
) -> VariedHead:
    """Draw a head; one seed gives one shape, whatever the other arguments.

    ``electrodes`` are names of the 10-05 system; None gives a cap of 64. For ``"meg"``
    the head sits in the sample subject's helmet of 306 sensors.
    """
    if ch_type not in ("eeg", "meg"):
        raise ValueError(f'ch_type must be "eeg" or "meg", got {ch_type!r}.')
    anatomy, sensors, choice = np.random.default_rng(seed).spawn(3)
    ratio = float(np.exp(anatomy.uniform(*np.log(_RATIOS))))
    recorded = recordings.auditory_55().pick("meg").info
    marks = np.array([point["r"] for point in recorded["dig"][:3]], float)
    bend = _draw_warp(anatomy)
    marked = bend(marks) + _FIDUCIAL_SLIP * anatomy.normal(size=(3, 3))
    to_head = mne.transforms.get_ras_to_neuromag_trans(*marked[[1, 0, 2]])

    def warp(points: np.ndarray) -> np.ndarray:
        return apply_trans(to_head, bend(points))

    with mne.use_log_level("error"):
        layers = _sample_layers()
        surfaces = [layer | dict(rr=warp(layer["rr"])) for layer in layers]
        bem = _solve(surfaces if ch_type == "eeg" else surfaces[-1:], ratio)
        fiducials = dict(zip(_FIDUCIALS, apply_trans(to_head, marked), strict=True))
        if ch_type == "eeg":
            names = (
                electrodes or mne.channels.make_standard_montage("biosemi64").ch_names
            )
            inion = apply_trans(
                np.linalg.inv(sample_to_mni()),
                ten_five_montage().get_positions()["ch_pos"]["Iz"],
            )
            nasion, inion = warp(np.array([marks[1], inion]))
            places = _place_cap(names, surfaces[0], nasion, inion, sensors)
            true = _cap_info(names, places, fiducials)
            places = places + _STYLUS * sensors.normal(size=places.shape)
            info = _cap_info(names, places, fiducials)
        else:
            shape = warp(recorded.get_montage().get_positions()["hsp"])
            true = info = _helmet_info(
                recorded, shape, fiducials, surfaces[0], layers[0]
            )

        cortex, normals = _sample_cortex()
        chosen = choice.choice(len(cortex), n_sources, replace=False)
        positions = warp(cortex[chosen])
        orientations = warp(cortex[chosen] + 1e-4 * normals[chosen]) - positions
        orientations /= np.linalg.norm(orientations, axis=1, keepdims=True)
        src = mne.setup_volume_source_space(pos=dict(rr=positions, nn=orientations))
        gain = mne.make_forward_solution(true, None, src, bem)["sol"]["data"]
    fields = np.einsum("csx,sx->cs", gain.reshape(len(gain), -1, 3), orientations)
    mni = apply_trans(sample_to_mni(), cortex[chosen])
    return VariedHead(info, bem, ratio, positions, mni, orientations, fields)


@cache
def sample_to_mni() -> np.ndarray:
    """Give the sample subject's affine from head to MNI coordinates."""
    with tempfile.TemporaryDirectory() as place:
        (transforms := Path(place) / "sample/mri/transforms").mkdir(parents=True)
        shutil.copy(recordings.folder() / "sample/talairach.xfm", transforms)
        shutil.copy(recordings.folder() / "sample/T1.mgz", transforms.parent)
        to_mni = mne.read_talxfm("sample", place, verbose=False)
    return to_mni["trans"] @ recordings.sample_trans()["trans"]


@cache
def _sample_layers() -> list[dict]:
    """Give scalp, outer skull and inner skull in head coordinates."""
    to_head = mne.transforms.invert_transform(recordings.sample_trans())
    fname = recordings.folder() / "sample/sample-1280-1280-1280-bem.fif"
    return [
        dict(layer, rr=apply_trans(to_head, layer["rr"]))
        for layer in mne.read_bem_surfaces(fname)
    ]


@cache
def _sample_cortex() -> tuple[np.ndarray, np.ndarray]:
    to_head = mne.transforms.invert_transform(recordings.sample_trans())
    src = mne.read_source_spaces(recordings.folder() / "sample/sample-oct-4-src.fif.gz")
    points = apply_trans(to_head, np.vstack([hemi["rr"] for hemi in src]))
    normals = apply_trans(to_head, np.vstack([hemi["nn"] for hemi in src]), move=False)
    skull = _sample_layers()[-1]
    deep = ClosedSurface(skull["rr"], skull["tris"]).depth(points) > _SHALLOWEST
    return points[deep], normals[deep]


def _draw_warp(rng: np.random.Generator) -> Callable[[np.ndarray], np.ndarray]:
    """Stretch each axis, and add broad bumps; nested surfaces stay nested."""
    stretch = np.exp(_SIZE * rng.normal() + _PROPORTION * rng.normal(size=3))
    centres = rng.uniform([-0.09, -0.1, -0.02], [0.09, 0.12, 0.15], (_BUMPS, 3))
    pushes = _BUMP_HEIGHT * rng.normal(size=(_BUMPS, 3))

    def warp(points: np.ndarray) -> np.ndarray:
        nearness = np.exp(-cdist(points, centres, "sqeuclidean") / (2 * _BUMP_WIDTH**2))
        return stretch * (points + nearness @ pushes)

    return warp


def _solve(surfaces: list[dict], ratio: float) -> mne.bem.ConductorModel:
    model = []
    for surface in surfaces:
        skull = surface["id"] == FIFF.FIFFV_BEM_SURF_ID_SKULL
        bare = {key: surface[key] for key in ("id", "coord_frame", "rr", "tris")}
        whole = mne.surface.complete_surface_info(bare, verbose=False)
        model.append(whole | dict(sigma=0.3 / ratio if skull else 0.3))
    return mne.make_bem_solution(model, verbose=False)


def _place_cap(
    names: Sequence[str],
    scalp: dict,
    nasion: np.ndarray,
    inion: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Stretch the 10-05 cap from nasion to inion, as a technician does: by no MRI."""

    def frame(front: np.ndarray, back: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        forward = (front - back) / np.linalg.norm(front - back)
        up = np.cross([1, 0, 0], forward)
        up /= np.linalg.norm(up)
        return (front + back) / 2, np.array([np.cross(forward, up), forward, up])

    cap, landmarks = template_cap()
    own_middle, own_axes = frame(landmarks[1], cap["iz"])
    middle, axes = frame(nasion, inion)
    corners = ((scalp["rr"] - middle) @ axes.T)[scalp["tris"]]
    every = (np.array(list(cap.values())) - own_middle) @ own_axes.T
    stretch = corners.max(axis=(0, 1)) / every.max(axis=0)
    rays = (np.array([cap[name.lower()] for name in names]) - own_middle) @ own_axes.T
    rays = Rotation.from_rotvec(_CAP_TURN * rng.normal(size=3)).apply(stretch * rays)
    rays += _ELECTRODE_SLIP * rng.normal(size=rays.shape)
    return middle + (first_crossing(corners, rays)[:, None] * rays) @ axes


def _cap_info(
    names: Sequence[str], places: np.ndarray, fiducials: dict[str, np.ndarray]
) -> mne.Info:
    montage = mne.channels.make_dig_montage(
        dict(zip(names, places, strict=True)), **fiducials, coord_frame="head"
    )
    return mne.create_info(list(names), 1000.0, "eeg").set_montage(montage)


def _helmet_info(
    recorded: mne.Info,
    shape: np.ndarray,
    fiducials: dict[str, np.ndarray],
    scalp: dict,
    unwarped: dict,
) -> mne.Info:
    """Seat the head with its top where the sample subject's was."""

    def top(points: np.ndarray) -> np.ndarray:
        return np.r_[points[:, :2].mean(axis=0), points[:, 2].max()]

    shift = mne.transforms.translation(*top(scalp["rr"]) - top(unwarped["rr"]))
    seat = mne.Transform("meg", "head", shift @ recorded["dev_head_t"]["trans"])
    info = with_entries(recorded, dev_head_t=seat, dig=None, projs=[], bads=[])
    montage = mne.channels.make_dig_montage(hsp=shape, **fiducials, coord_frame="head")
    return info.set_montage(montage)
