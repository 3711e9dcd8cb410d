"""``head_error="auto"`` tells fsaverage from a person's own head."""

from dataclasses import replace
from functools import cache

import mne
import numpy as np
import pytest
from mne.transforms import apply_trans, rotation, translation
from scipy.spatial import Delaunay

from mne_ap.adapters.space.midplane import read_midplane
from mne_ap.adapters.space.source_space import SourceSpace, as_transform
from mne_ap.heads.fsaverage import SHIPPED
from mne_ap.pipeline.head_error import typical_head_error

TEMPLATE, OWN = 0.0105, 0.008  # the manual's, as means of MEG's and EEG's
COREGISTERED = translation(0.002, -0.03, -0.04) @ rotation(0.1, 0.02, -0.03)
BALL = 0.01 * (np.indices((13,) * 3).reshape(3, -1).T - 6.0)
BALL = BALL[np.linalg.norm(BALL, axis=1) < 0.065]


@cache
def grid_in(fname):
    """Give a 10 mm grid within an inner skull's hull."""
    skull = mne.read_bem_surfaces(fname, s_id=1)["rr"]
    lattice = 0.01 * (np.indices((25,) * 3).reshape(3, -1).T - 12.0)
    return lattice[Delaunay(skull[::8]).find_simplex(lattice) >= 0]


def error(toy, in_mri, to_mri=COREGISTERED, subject=None, hemispheres=None):
    to_head = mne.Transform("mri", "head", np.linalg.inv(to_mri))
    space = SourceSpace(
        apply_trans(to_head, in_mri),
        "surface" if hemispheres else "volume",
        hemispheres or [np.arange(len(in_mri))],
        subject,
        read_midplane(to_head),
        to_mri,
    )
    return pytest.approx(typical_head_error(replace(toy.fit.record, space=space)))


@pytest.mark.parametrize("subject", [None, "scaled_for_ann"])
@pytest.mark.parametrize("scales", [1, (0.9, 1.08, 0.85)])
def test_a_grid_in_fsaverage_counts_as_a_template(toy, subject, scales):
    grid = grid_in(SHIPPED / "fsaverage-inner_skull-bem.fif") * scales
    assert error(toy, grid, subject=subject) == TEMPLATE


def test_so_do_its_transform_and_its_cortex(toy):
    assert error(toy, BALL) == OWN
    assert error(toy, BALL, np.eye(4)) == TEMPLATE
    assert (
        error(toy, BALL, as_transform("fsaverage", "head", "mri")["trans"]) == TEMPLATE
    )
    for stride, expected in [(1, TEMPLATE), (700, OWN)]:
        ico = [stride * np.arange(162)] * 2
        assert error(toy, BALL[:324], subject="ann", hemispheres=ico) == expected


def test_a_persons_skull_stays_their_own(toy, real):
    folder = real.folder()
    for name in ("sample/sample-1280", "people/p08", "people/p11"):
        assert error(toy, grid_in(folder / f"{name}-bem.fif")) == OWN
