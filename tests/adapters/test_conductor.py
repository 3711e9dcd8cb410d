"""The refinement's fields in a BEM are those of MNE's forward."""

import mne
import numpy as np
import pytest
from factories import discrete

from mne_ap.adapters.channels import describe_channels
from mne_ap.adapters.conductor import Conductor
from mne_ap.adapters.magnetic_bem import MagneticBem

POINTS = np.array([[-55, 3, 58], [10, -60, 62], [0, 10, 50], [0, 0, 140]]) / 1000


@pytest.mark.parametrize("n_layers", [1, 3])
def test_fields_equal_mnes(real, n_layers):
    evoked, trans = real.auditory_55(), real.sample_trans()
    info = evoked.pick(["meg", "eeg"][: 1 + (n_layers == 3)], exclude="bads").info
    info = mne.pick_info(info, np.arange(0, info["nchan"], 7))
    bem, channels = real.sample_bem(n_layers), describe_channels(info, info.ch_names)
    assert MagneticBem.serves(info, mne.pick_types(info, meg=True), bem)
    found = Conductor(info, channels, bem, trans).gain(POINTS)
    src = discrete(mne.transforms.apply_trans(trans, POINTS))
    fwd = mne.make_forward_solution(info, trans, src, bem)
    expected = fwd["sol"]["data"][channels.rows_in(fwd.ch_names)].T.reshape(3, 3, -1)
    size = np.abs(expected).max(axis=(0, 1))
    np.testing.assert_allclose(found[:3] / size, expected / size, atol=1e-5)
    assert np.isnan(found[3]).all()


def test_compensated_sensors_are_left_to_mne(real):
    info = real.ctf()[0].info
    assert info.compensation_grade
    rows = mne.pick_types(info, meg=True, ref_meg=False)
    assert not MagneticBem.serves(info, rows, real.sample_bem())
