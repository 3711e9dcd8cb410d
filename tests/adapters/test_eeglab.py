"""ICAs in EEGLAB's files, against the sources that were mixed."""

from types import SimpleNamespace

import factories
import mne
import numpy as np
import pytest
from scipy.io import savemat

import mne_ap

LOCATIONS = [60, 290, 175]
N = 32
INTERPOLATED = ["E009", "E020", "E027"]


@pytest.fixture(scope="module")
def cap():
    """Three dipoles' maps, among those of weaker background activity."""
    info = factories.make_info(0, N)
    mne.rename_channels(
        info, lambda name: name.replace("EEG", "E")
    )  # EEG000 is special
    places = {ch["ch_name"]: ch["loc"][:3] for ch in info["chs"]}
    info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    fwd = factories.forward(info, factories.volume())
    gain = fwd["sol"]["data"].astype(float).reshape(N, -1, 3)[:, LOCATIONS]
    maps = (gain * factories.tangential(fwd["source_rr"][LOCATIONS])).sum(axis=2)
    rest = 0.1 * np.random.default_rng(0).normal(size=(N, N - 3))
    return SimpleNamespace(info=info, fwd=fwd, mixing=np.c_[maps / maps.std(), rest])


def through_file(folder, info, mixing, rows):
    """Store the maps of some rows as EEGLAB does, and read them back."""
    fields = [(name, object) for name in ("labels", "X", "Y", "Z")]
    chanlocs = [
        (ch["ch_name"], *(1000 * ch["loc"][[1, 0, 2]] * [1, -1, 1]))
        for ch in info["chs"]
    ]
    mixing = mixing.astype(np.float32).astype(float)  # the precision of EEGLAB's data
    eeg = dict(
        nbchan=N,
        trials=1,
        pnts=2,
        srate=info["sfreq"],
        data=np.zeros((N, 2)),
        chanlocs=np.array(chanlocs, fields),
        icachansind=np.array(rows) + 1.0,
        icawinv=mixing,
        icasphere=np.eye(len(rows)),
        icaweights=np.linalg.pinv(mixing),
    )
    savemat(folder / "x.set", dict(EEG=eeg), appendmat=False)
    return mne.preprocessing.read_ica_eeglab(folder / "x.set", verbose="error")


def interpolated(info, mixing, names=INTERPOLATED):
    filled = mne.EvokedArray(mixing.copy(), info.copy())
    filled.info["bads"] = names
    return filled.interpolate_bads(origin=factories.CENTRE).data


CHANGES = {
    "none": lambda info, mixing: mixing,
    "average": lambda info, mixing: mixing - mixing.mean(axis=0),
    "reference kept": lambda info, mixing: mixing - mixing[5],
    "linked": lambda info, mixing: mixing - mixing[[4, 5]].mean(axis=0),
    "interpolated": interpolated,
}
ROWS = {
    "all": np.arange(N),
    "subset": np.delete(np.arange(N), [0, 13, 14, 30]),
    "shuffled": np.random.default_rng(0).permutation(N),
}


def assert_found(ica, cap):
    operator = mne_ap.make_ap(ica.info, cap.fwd, None)
    fits = mne_ap.apply_ap_ica(ica, operator, 1, picks=[0, 1, 2])
    found = [fit.pos[0] for fit in fits]
    np.testing.assert_allclose(found, cap.fwd["source_rr"][LOCATIONS], atol=1e-7)
    assert max(fit.residual_variance for fit in fits) < 1


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize("count", [20, None])
def test_sources_are_found(cap, tmp_path, change, rows, count):
    rows = ROWS[rows]
    mixing = CHANGES[change](cap.info, cap.mixing)[rows, : count or len(rows)]
    ica = through_file(tmp_path, cap.info, mixing, rows)
    if change == "interpolated" and len(rows) < N:  # from channels that the ICA lacks
        ica.info["bads"] = INTERPOLATED
    assert_found(ica, cap)


def test_directions_that_the_data_lack_are_not_taken_for_their_span(cap, tmp_path):
    mixing = interpolated(cap.info, cap.mixing, cap.info["ch_names"][1::2])
    assert_found(
        through_file(tmp_path, cap.info, mixing - mixing.mean(0), ROWS["all"]), cap
    )


def test_channels_from_an_unknown_interpolation(cap, tmp_path):
    mixing, made = cap.mixing.copy(), [9, 20, 27]
    weights = np.random.default_rng(0).dirichlet(np.ones(N - 3), 3)
    mixing[made] = weights @ np.delete(mixing, made, axis=0)
    ica = through_file(tmp_path, cap.info, mixing, ROWS["all"])
    with pytest.warns(RuntimeWarning, match=r"lacked 3 dim.*ica.info\['bads'\]"):
        mne_ap.apply_ap_ica(ica, mne_ap.make_ap(ica.info, cap.fwd, None), 1, picks=0)
    ica.info["bads"] = INTERPOLATED
    assert_found(ica, cap)
