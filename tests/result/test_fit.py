import copy
import pickle
from dataclasses import replace

import factories
import matplotlib.pyplot as plt
import mne
import nibabel
import numpy as np
import pytest

import mne_ap


def test_mne_takes_it_as_it_is(head, head_fit, tmp_path):
    _, fit = head_fit
    lines = mne.viz.plot_dipole_amplitudes(fit, show=False).axes[0].lines
    np.testing.assert_allclose(lines[1].get_ydata(), 1e9 * fit[1].amplitude)
    fig = fit[0].plot_locations(
        head.trans, head.subject, head.subjects_dir, mode="orthoview", show=False
    )
    assert fig.axes[0].name == "3d"
    plt.close("all")
    for name in ("x.dip", "x.bdip"):
        fit[0].save(tmp_path / name)
        np.testing.assert_allclose(
            mne.read_dipole(tmp_path / name).pos, fit[0].pos, atol=1e-5
        )


def test_fixed_dipoles_keep_the_normal(head_fit):
    sim, fit = head_fit
    for dipole in fit:
        true = min(sim.dipoles, key=lambda true: np.linalg.norm(true.pos - dipole.pos))
        np.testing.assert_allclose(dipole.ori, true.ori, atol=1e-6)
        assert np.corrcoef(dipole.amplitude, true.amplitude)[0, 1] > 0.9


def test_table_and_repr(toy):
    table = toy.fit.to_data_frame()
    np.testing.assert_allclose(table[["x_mm", "y_mm", "z_mm"]], 1000 * toy.positions)
    np.testing.assert_allclose(table["peak_nAm"], [50, 37.5], rtol=0.1)
    np.testing.assert_allclose(
        table["peak_time_s"], toy.evoked.times[factories.amplitudes(toy.fit).argmax(1)]
    )
    assert (
        table["vertex"].tolist() == toy.fwd["src"][0]["vertno"][toy.locations].tolist()
    )
    headline, _, first, _, _ = repr(toy.fit).splitlines()
    assert "2 dipoles, 'toy', -0.02 to 0.096 s, 96 channels, " in headline
    assert f"gof {toy.fit.gof:.1f} %" in headline
    assert first.split()[1:4] == [f"{x:.1f}" for x in 1000 * toy.positions[0]]


@pytest.mark.parametrize(("n_dims", "words"), [(95, "rank 95, expl"), (None, "expl")])
def test_headline_gives_the_rank(toy, n_dims, words):
    fit = toy.fit.copy()
    fit.record = replace(fit.record, log=replace(fit.record.log, n_dims=n_dims))
    assert f"96 channels, {words}" in repr(fit)


def test_explained_variance_is_of_the_data_as_recorded(toy):
    for kind in ("mag", "eeg"):
        data, left = (x.get_data(kind) for x in (toy.evoked, toy.fit.residual))
        data = data - data.mean(axis=0) * (kind == "eeg")
        share = 100 * (1 - np.square(left).sum() / np.square(data).sum())
        assert toy.fit.explained_variance[kind] == pytest.approx(share)
        assert toy.fit.to_data_frame()[f"explained_{kind}"][0] == pytest.approx(share)
        assert f"{share:.1f} % of " in repr(toy.fit)


def test_list_cannot_get_out_of_step(toy):
    with pytest.raises(TypeError, match=r"Use list\(fit\)"):
        toy.fit.reverse()
    assert toy.fit[::-1] == [toy.fit[1], toy.fit[0]]


def test_changing_what_a_fit_gave_leaves_the_fit(toy, tmp_path):
    fit, residual = mne_ap.alternating_projection(
        *toy.inputs, "auto", return_residual=True
    )
    before = fit.copy()
    residual.crop(0, 0.01)
    fit.explained.data[:] = 0
    fit.source_count.gof[:] = 0
    fit.scan_maps()[0].vertices[0][:] = 0
    fit.to_stc().vertices[0][:] = 0
    for other in fit.alternatives:
        other.pos[:] = 0
    assert repr(fit) == repr(before)
    for read in (
        lambda f: f.residual.data,
        lambda f: f.explained.data,
        lambda f: f.source_count.gof,
        lambda f: f.to_stc().vertices,
        lambda f: [other.pos for other in f.alternatives],
    ):
        np.testing.assert_array_equal(read(fit), read(before))

    fit[0].crop(0, 0.01)
    fit[1].pos[:] += 0.02
    assert "Dipole(s) [0, 1] were changed" in repr(fit)
    with pytest.warns(RuntimeWarning, match="saved as they were fitted"):
        fit.save(tmp_path / "x-ap.h5")
    back = mne_ap.read_dipole_fit(tmp_path / "x-ap.h5")
    factories.assert_same_fit(back, before, 1e-12)
    np.testing.assert_array_equal(back[1].pos, before[1].pos)


def test_renaming_channels_leaves_the_fits_projectors(toy):
    evoked = toy.evoked.copy().add_proj(mne.compute_proj_evoked(toy.evoked, 0, 1, 0))
    fit = mne_ap.alternating_projection(evoked, toy.fwd, toy.cov, 1)
    evoked.rename_channels({"MEG001": "one"})
    fit.residual.rename_channels({"MEG002": "two"})
    (proj,) = fit.explained.info["projs"]
    assert proj["data"]["col_names"] == toy.info["ch_names"][:64]


@pytest.mark.parametrize(
    "duplicate",
    [
        copy.copy,
        copy.deepcopy,
        mne_ap.DipoleFit.copy,
        lambda f: pickle.loads(pickle.dumps(f)),
    ],
)
def test_copies(toy, duplicate):
    fit = mne_ap.apply_ap(toy.evoked, toy.operator, 2)
    twin = duplicate(fit)
    assert type(twin) is mne_ap.DipoleFit
    factories.assert_same_fit(twin, fit, 1e-12)
    np.testing.assert_array_equal(twin.residual.data, fit.residual.data)
    np.testing.assert_array_equal(twin.scan_maps()[0].data, fit.scan_maps()[0].data)
    assert (twin[0] is fit[0]) == (duplicate is copy.copy)


def test_empty_fit(toy, tmp_path):
    noise = mne.EvokedArray(toy.evoked.data - toy.clean.data, toy.info).pick("mag")
    fit = mne_ap.alternating_projection(noise, toy.fwd, toy.cov, "auto")
    fit.save(tmp_path / "none-ap.h5")
    for empty in (fit, mne_ap.read_dipole_fit(tmp_path / "none-ap.h5")):
        assert (list(empty), empty.gof, empty.scan_maps()) == ([], 0, [])
        np.testing.assert_array_equal(empty.residual.data, noise.data)
        assert not empty.to_stc().data.any()
        assert empty.to_data_frame().empty
        assert "0 dipoles" in repr(empty)
    assert not mne_ap.refine_dipoles(fit, noise, toy.cov, factories.sphere())


@pytest.mark.parametrize("dated", [False, True])
def test_get_sources_does_not_leak(toy, dated):
    fit = mne_ap.apply_ap(toy.clean, toy.operator, 2)
    amplitudes = np.array([np.zeros(30), toy.amplitudes[0]])
    evoked = factories.make_evoked(
        toy.info, toy.fwd, toy.locations, toy.orientations, amplitudes
    )
    evoked.reorder_channels(evoked.ch_names[::-1]).shift_time(0.001)
    epochs = mne.EpochsArray([evoked.data, -evoked.data], evoked.info, tmin=-0.02)
    raw = mne.io.RawArray(np.tile(evoked.data, 700), evoked.info, first_samp=100)
    raw.set_meas_date(1e9 if dated else None)
    raw.set_annotations(mne.Annotations([1.0], [0.5], ["spike"], ch_names=[["MEG001"]]))

    from_evoked, from_epochs, from_raw = map(fit.get_sources, (evoked, epochs, raw))
    np.testing.assert_allclose(from_evoked.data, amplitudes, atol=1e-13)
    np.testing.assert_allclose(from_evoked.times, evoked.times)
    np.testing.assert_allclose(
        from_epochs.get_data(), [amplitudes, -amplitudes], atol=1e-13
    )
    assert from_epochs.decimate(2, verbose="error").tmin == pytest.approx(
        -0.02, abs=0.005
    )
    np.testing.assert_allclose(
        from_raw.get_data(), np.tile(amplitudes, 700), atol=1e-13
    )
    assert (from_raw.first_samp, from_raw.ch_names) == (100, ["DIP000", "DIP001"])
    np.testing.assert_allclose(from_raw.annotations.onset, raw.annotations.onset)
    evoked.info["bads"] = ["EEG001"]
    with pytest.raises(ValueError, match="bad channels that the fit uses: EEG001"):
        fit.get_sources(evoked)


def test_anatomy(real, tmp_path):
    real.write_sample_subject(tmp_path)
    fit = mne_ap.alternating_projection(
        real.auditory().crop(0.09, 0.09), real.sample_forward(), real.sample_cov(), 2
    )
    trans = real.sample_trans()
    table = fit.to_data_frame(trans, "sample", tmp_path)
    for name, convert in (("mri", mne.head_to_mri), ("mni", mne.head_to_mni)):
        expected = convert(fit.pos, "sample", trans, subjects_dir=tmp_path)
        np.testing.assert_allclose(
            table[[f"{name}_{x}_mm" for x in "xyz"]], expected, atol=1e-3
        )
    assert "region" not in table
    np.savetxt(tmp_path / "x-trans.txt", trans["trans"])
    for same in (tmp_path / "x-trans.txt", mne.transforms.invert_transform(trans)):
        np.testing.assert_allclose(
            fit.to_data_frame(same)["mri_y_mm"], table["mri_y_mm"]
        )

    (tmp_path / "sample/label").mkdir()
    for hemi in ("lh", "rh"):
        front = mne.read_surface(tmp_path / f"sample/surf/{hemi}.white")[0][:, 1] > 30
        colors = np.array([[10, 20, 30, 0], [40, 50, 60, 0]])
        annot = tmp_path / f"sample/label/{hemi}.aparc.annot"
        nibabel.freesurfer.write_annot(
            annot, front.astype(int), colors, ["<b>back", "front"]
        )
    assert fit.to_data_frame(trans, "sample", tmp_path)["region"].tolist() == [
        "<b>back-lh",
        "<b>back-rh",
    ]

    image = nibabel.load(tmp_path / "sample/mri/T1.mgz")
    voxels = np.indices(image.shape).reshape(3, -1).T
    is_left = (
        mne.transforms.apply_trans(image.header.get_vox2ras_tkr(), voxels)[:, 0] < 0
    )
    codes = np.where(is_left, 17, 41).astype(np.int32).reshape(image.shape)
    nibabel.MGHImage(codes, image.affine).to_filename(
        tmp_path / "sample/mri/aparc+aseg.mgz"
    )
    assert fit.to_data_frame(trans, "sample", tmp_path)["region"].tolist() == [
        "Left-Hippocampus",
        "<b>back-rh",
    ]
    with pytest.raises(FileNotFoundError, match="no parcellation 'nope'"):
        fit.to_data_frame(trans, "sample", tmp_path, parcellation="nope")
    with pytest.raises(ValueError, match="needs trans"):
        fit.to_data_frame(subject="sample")
