"""Small, seeded inputs, and brute-force answers to compare with."""

from functools import cache

import mne
import numpy as np
from mne.io.constants import FIFF

from mne_ap.adapters.sensors.channels import with_entries

CENTRE = np.array([0.0, 0.0, 0.04])
SFREQ = 250.0


def fibonacci(count, lowest=-1.0):
    """Spread unit vectors over the sphere above a given height."""
    z = np.linspace(lowest, 1, count + 2)[1:-1]
    angle = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    return np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z]
    )


def make_info(n_meg=64, n_eeg=32, coil=FIFF.FIFFV_COIL_VV_MAG_T3):
    names = [f"MEG{i:03d}" for i in range(n_meg)] + [
        f"EEG{i:03d}" for i in range(n_eeg)
    ]
    info = mne.create_info(names, SFREQ, ["mag"] * n_meg + ["eeg"] * n_eeg)
    for ch, normal in zip(info["chs"], fibonacci(n_meg, -0.3), strict=False):
        across = np.linalg.svd(normal[None])[2][1]
        ch["loc"][:] = np.r_[
            CENTRE + 0.11 * normal, across, np.cross(normal, across), normal
        ]
        ch["coil_type"] = coil
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    for ch, direction in zip(info["chs"][n_meg:], fibonacci(n_eeg, -0.3), strict=True):
        ch["loc"][:] = np.r_[CENTRE + 0.09 * direction, np.zeros(9)]
    return info


@cache
def cap(montage):
    names = mne.channels.make_standard_montage(montage).ch_names
    return mne.create_info(names, SFREQ, "eeg").set_montage(montage)


def sphere():
    return mne.make_sphere_model(CENTRE, 0.09)


def volume(step=15.0):
    return mne.setup_volume_source_space(pos=step, sphere=(*CENTRE, 0.07), exclude=10)


def forward_in_own_sphere(info, step):
    """Give a forward for a real cap, with no need of a template."""
    info = info.copy()
    info["dev_head_t"] = mne.transforms.Transform(
        "meg", "head"
    )  # MNE 1.10 asks for one
    ball = mne.make_sphere_model("auto", "auto", info)
    src = mne.setup_volume_source_space(pos=step, sphere=ball, exclude=10)
    return mne.make_forward_solution(info, None, src, ball)


def discrete(points, normals=None):
    normals = np.tile([0.0, 0.0, 1.0], (len(points), 1)) if normals is None else normals
    return mne.setup_volume_source_space(pos=dict(rr=np.array(points), nn=normals))


def write_subject(subjects_dir):
    """Write two small balls as the hemispheres of the subject "toy"."""
    from scipy.spatial import ConvexHull

    (surf := subjects_dir / "toy" / "surf").mkdir(parents=True)
    unit = fibonacci(120)
    triangles = ConvexHull(unit).simplices
    inward = np.linalg.det(unit[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    for hemi, x in (("lh", -0.035), ("rh", 0.035)):
        points = 1000 * (
            CENTRE + np.array([x, 0.005, 0.012]) + unit * [0.025, 0.04, 0.03]
        )
        mne.write_surface(surf / f"{hemi}.white", points, triangles)


def forward(info, src, bem=None, **conversion):
    trans = mne.transforms.Transform("head", "mri")
    fwd = mne.make_forward_solution(info, trans, src, bem or sphere())
    return mne.convert_forward_solution(fwd, **conversion) if conversion else fwd


def courses(count, n_times=30, seed=0):
    """Give smooth time courses of falling size (Am), each with a positive peak."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, n_times)
    bumps = np.exp(-(((t - rng.uniform(0.2, 0.8, (count, 1))) / 0.2) ** 2))
    return (
        50e-9
        * 0.75 ** np.arange(count)[:, None]
        * bumps
        / bumps.max(axis=1, keepdims=True)
    )


def tangential(points, seed=0):
    across = np.cross(
        points - CENTRE, np.random.default_rng(seed).normal(size=np.shape(points))
    )
    return across / np.linalg.norm(across, axis=1, keepdims=True)


def make_evoked(info, fwd, locations, orientations, amplitudes, noise=0.0, seed=0):
    """Multiply the gain by hand; ``noise`` is in units of the ad hoc covariance."""
    rows = [fwd["sol"]["row_names"].index(name) for name in info["ch_names"]]
    gain = fwd["sol"]["data"][rows].reshape(len(rows), fwd["nsource"], -1)[:, locations]
    axes = fwd["source_nn"].reshape(fwd["nsource"], -1, 3)[locations]
    data = np.einsum(
        "cqa,qax,qx,qt->ct", gain.astype(float), axes, orientations, amplitudes
    )
    level = noise * np.sqrt(mne.make_ad_hoc_cov(info).data)[:, None]
    data += level * np.random.default_rng(seed).normal(size=data.shape)
    return mne.EvokedArray(data, info, tmin=-0.02, comment="toy")


def amplitudes(fit):
    return np.array([dipole.amplitude for dipole in fit])


def moments(fit):
    return np.array([dipole.amplitude[:, None] * dipole.ori for dipole in fit])


def active(stc):
    """Give an estimate's vertices in each part, and its rows, that are not all zero."""
    rows = stc.data.reshape(len(stc.data), -1).any(axis=1)
    masks = np.split(rows, np.cumsum([len(part) for part in stc.vertices])[:-1])
    return [
        part[mask] for part, mask in zip(stc.vertices, masks, strict=True)
    ], stc.data[rows]


def assert_same_fit(fit, other, rtol=1e-4):
    np.testing.assert_allclose(fit.pos, other.pos, atol=1e-7)
    size = np.abs(moments(other)).max()
    np.testing.assert_allclose(moments(fit), moments(other), atol=rtol * size)
    np.testing.assert_allclose(fit.gof, other.gof, rtol=rtol)


def without_projs(evoked):
    """Forget the projectors, as data from another program would."""
    return mne.EvokedArray(
        evoked.data.copy(), with_entries(evoked.info, projs=[]), evoked.tmin
    )


# Array problems for the solver.


def smooth_gain(n_locations, n_axes, n_dims=24, seed=0):
    """Give the potentials of dipoles in a ball: alike where they are close."""
    rng = np.random.default_rng(seed)
    points = fibonacci(n_locations) * rng.uniform(0.3, 0.75, (n_locations, 1))
    offsets = fibonacci(n_dims)[:, None] - points
    gain = offsets / np.linalg.norm(offsets, axis=2, keepdims=True) ** 3
    if n_axes == 1:
        gain = (gain * rng.normal(size=(n_locations, 3))).sum(axis=2)
    return gain.reshape(n_dims, -1)


def mixture(gain, n_axes, n_sources, *, noise, synchronous=False, n_times=8, seed=0):
    """Give data and the locations of their sources."""
    rng = np.random.default_rng(seed)
    blocks = gain.reshape(len(gain), -1, n_axes)
    locations = rng.choice(blocks.shape[1], n_sources, replace=False)
    fields = (blocks[:, locations] * rng.normal(size=(n_sources, n_axes))).sum(axis=2)
    signals = rng.normal(size=(1 if synchronous else n_sources, n_times))
    data = fields / np.linalg.norm(fields, axis=0) @ (signals * np.ones((n_sources, 1)))
    return data + noise * data.std() * rng.normal(size=data.shape), locations


def explained(columns, data):
    """Give the share of the data in the span of some columns, by plain least squares."""
    fitted = columns @ np.linalg.lstsq(columns, data, rcond=1e-6)[0]
    return np.square(fitted).sum() / np.square(data).sum()


def best_added(others, block, data):
    """Give the share explained with the best single orientation of one more block."""
    if others.size:
        block, rest = (
            x - others @ np.linalg.lstsq(others, x, None)[0] for x in (block, data)
        )
    else:
        rest = data
    basis, sizes, _ = np.linalg.svd(block, full_matrices=False)
    caught = basis[:, sizes > 1e-5].T @ rest
    gained = np.linalg.norm(caught, 2) ** 2 if caught.size else 0
    return 1 - (np.square(rest).sum() - gained) / np.square(data).sum()


def log_likelihood(columns, data, noise, moment):
    """Give it for white noise of some deviation, and amplitudes of some variance."""
    total = noise**2 * np.eye(len(data)) + moment * columns @ columns.T
    misfit = (data * np.linalg.solve(total, data)).sum()
    return -(misfit + data.shape[1] * np.linalg.slogdet(total)[1]) / 2


def background(info, fwd, n_trials, n_times, seed=0):
    """Draw noise from dipoles everywhere and from the sensors; give its covariance too."""
    rng, level = np.random.default_rng(seed), np.sqrt(mne.make_ad_hoc_cov(info).data)
    rows = [fwd["sol"]["row_names"].index(name) for name in info["ch_names"]]
    gain = 5e-10 * fwd["sol"]["data"][rows] / level[:, None]
    relative = gain @ gain.T + np.diag(rng.uniform(0.5, 2, len(rows)))
    root = level[:, None] * np.linalg.cholesky(relative)
    return root @ rng.normal(size=(n_trials, len(rows), n_times)), root @ root.T
