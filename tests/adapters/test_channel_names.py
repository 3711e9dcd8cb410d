"""Channels that are named by an amplifier or a headset find their electrodes."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_ap.adapters.sensors.electrodes import as_electrodes
from mne_ap.heads.alignment.coregistration import coregister, free_proportions
from mne_ap.heads.alignment.points import read_scalp_points

SOCKETS = [f"{bundle}{i}" for bundle in "ABCD" for i in range(1, 33)]
EXTERNAL = [f"EXG{i}" for i in range(1, 9)]


def placed(names, montage=None):
    info = mne.create_info(names, 100.0, "eeg")
    evoked = mne.EvokedArray(np.zeros((len(names), 1)), info)
    cap = montage and mne.channels.make_standard_montage(montage)
    return as_electrodes(evoked, cap, None)[0].pick("eeg")


def positions(evoked):
    return {ch["ch_name"]: ch["loc"][:3] for ch in evoked.info["chs"]}


@pytest.mark.parametrize(
    ("size", "wiring"),
    [
        (16, dict(A1="Fp1", A8="Cz", A16="O2")),
        (32, dict(A7="T7", A16="Oz", A32="Cz")),
        (64, dict(A2="AF7", A28="Iz", B1="Fpz", B16="Cz", B32="O2")),
    ],
)
def test_biosemis_sockets_are_its_caps_electrodes(size, wiring):
    montage = f"biosemi{size}"
    named = placed(mne.channels.make_standard_montage(montage).ch_names, montage)
    with pytest.warns(RuntimeWarning, match="no position: EXG1"):
        found = placed(SOCKETS[:size][::-1] + EXTERNAL, montage)
    for socket, electrode in wiring.items():
        assert_allclose(positions(found)[socket], positions(named)[electrode])
    points = [read_scalp_points(x.info, eeg=True) for x in (found, named)]
    assert list(points[0].electrodes) == found.ch_names
    alignments = [free_proportions(coregister(each), each) for each in points]
    assert_allclose(*(each.trans["trans"] for each in alignments), atol=1e-6)


@pytest.mark.parametrize(
    ("size", "montage", "message"),
    [
        (64, None, "that is biosemi64"),
        (64, "biosemi32", "that is biosemi64"),
        (32, "biosemi64", "that is biosemi32"),
        (128, "biosemi64", "has these names.$"),
    ],
)
def test_sockets_of_another_cap_are_refused(size, montage, message):
    with pytest.raises(ValueError, match=message):
        placed(SOCKETS[:size], montage)


def test_sockets_that_a_larger_cap_has_too_draw_a_warning():
    with pytest.warns(RuntimeWarning, match="only the sockets of biosemi64"):
        placed(SOCKETS[:64], "biosemi128")
    assert placed(SOCKETS, "biosemi128").ch_names == SOCKETS


def test_a_headsets_own_channels_do_not_outvote_its_electrodes():
    electrodes = ["AF3", "AF4", "F7", "F8", "T7", "T8", "P7", "P8", "O1", "O2"]
    known = [f"{kind}{name}" for kind in ("CQ_", "EQ.") for name in electrodes]
    known += ["COUNTER", "GyroX", "ACCZ", "TIME_STAMP_ms", "BATTERY_PERCENT"]
    assert placed(electrodes + known).ch_names == electrodes
    unknown = [f"Flag{letter}" for letter in "ABCDEFGHIJKL"]
    with pytest.warns(RuntimeWarning, match="no position: FlagA"):
        assert placed(unknown + electrodes).ch_names == electrodes
    for names in electrodes[:3] + unknown, electrodes + [f"X{i}" for i in range(12)]:
        with pytest.raises(ValueError, match="Most electrodes have no position"):
            placed(names)
