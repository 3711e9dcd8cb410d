"""``localize`` and its command, on a cap over the template."""

from dataclasses import replace
from types import SimpleNamespace

import factories
import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas
import pytest
from scipy.io import savemat
from scipy.spatial.distance import cdist

import mne_ap
from mne_ap.cli import main
from mne_ap.heads.template import BEST
from mne_ap.result.anatomy.coordinates import anatomy
from mne_ap.result.anatomy.naming import LabelledPoints, name_source
from mne_ap.solver.inference.summaries import mean_of_mode, reach, widened

HAND = np.array([-40, -24, 56])  # MNI, mm


@pytest.fixture(scope="module")
def scene():
    """Epochs with offsets, and a source in the left hand area."""
    info = factories.cap("biosemi32")
    head = mne_ap.make_template_head(info, **BEST)
    mni = mne.head_to_mni(
        head.fwd["source_rr"], head.subject, head.trans, head.subjects_dir
    )
    location = np.linalg.norm(mni - HAND, axis=1).argmin()
    course = np.r_[np.zeros(45), 4e-8 * np.hanning(11), np.zeros(19)]
    clean = factories.make_evoked(
        info, head.fwd, [location], [[0, 1.0, 0]], course[None]
    )
    noise = 0.5 * factories.background(info, head.fwd, 30, 75)[0]
    offsets = 1e-5 * np.random.default_rng(1).normal(size=(32, 1))
    epochs = mne.EpochsArray(clean.data + noise + offsets, info, tmin=-0.1)
    fit = mne_ap.localize(epochs, 0.08, 0.12)
    return SimpleNamespace(epochs=epochs, head=head, fit=fit, mni=mni[location])


def test_finds_the_source_and_says_where(scene):
    (row,) = scene.fit.to_data_frame().itertuples()
    found = np.array([row.mni_x_mm, row.mni_y_mm, row.mni_z_mm])
    assert np.linalg.norm(found - scene.mni) < 8
    assert row.peak_nAm == pytest.approx(40, rel=0.2)
    assert 15 < row.radius_mm < 40
    assert scene.epochs.baseline is None
    for word in (
        "central-lh",
        "mni_x_mm",
        "peak_nAm",
        "radius_mm",
        " %, ",
        "cortex only",
    ):
        assert word in repr(scene.fit)
    regions = scene.fit.region_probabilities()
    assert regions["probability"].sum() == pytest.approx(1)
    assert set(regions["region"][:2]) == {"precentral-lh", "postcentral-lh"}


def test_the_steps_by_hand_give_the_same(scene):
    epochs = scene.epochs.copy().apply_baseline((None, 0))
    cov = mne_ap.estimate_noise(epochs, scene.head.fwd)
    evoked = epochs.average().crop(0.08, 0.12)
    grey = mne_ap.find_grey_matter(scene.head.fwd)
    plain = mne_ap.make_ap(evoked.info, scene.head.fwd, cov, label=grey)
    erring = mne_ap.add_model_error(plain, evoked)
    peak = mne_ap.apply_ap(
        evoked, erring, "auto", prior="auto", symmetric="auto", refine=True
    )
    for operator in (erring, plain):  # the fit knows its model's error
        fit = mne_ap.sample_posterior(
            peak, evoked, operator, position="mean", head_error="auto"
        )
        factories.assert_same_fit(fit, scene.fit, 1e-9)
        np.testing.assert_array_equal(fit.radius, scene.fit.radius)


def test_grey_matter_is_where_the_atlas_has_cortex(scene):
    head, grey = scene.head, mne_ap.find_grey_matter(scene.head.fwd)
    where = head.trans, head.subject, head.subjects_dir, "aparc"
    names = anatomy(head.fwd["source_rr"], *where)["region"]
    in_cortex = np.char.endswith(names, "h")
    assert in_cortex[grey].mean() > 0.95
    assert grey[np.char.find(names, "Thalamus") >= 0].mean() < 0.1
    assert not scene.fit.record.posterior.maps[:, ~grey].any()


def test_a_deep_source_needs_the_whole_volume(scene):
    fwd, evoked = scene.head.fwd, scene.epochs.average()
    mni = mne.head_to_mni(
        fwd["source_rr"], scene.head.subject, scene.head.trans, scene.head.subjects_dir
    )
    thalamus = np.linalg.norm(mni - [10, -18, 6], axis=1).argmin()
    evoked.data[:, 60:71] += np.outer(
        fwd["sol"]["data"][:, 3 * thalamus + 2], 2e-7 * np.hanning(11)
    )
    options = dict(fwd=fwd, symmetric=False, model_error=0.02)
    whole = mne_ap.localize(evoked, 0.14, 0.18, 1, label=None, **options)
    assert np.linalg.norm(whole.pos - fwd["source_rr"][thalamus]) < 0.005
    assert "Thalamus" in whole.to_data_frame()["region"][0]
    (region,) = mne_ap.localize(evoked, 0.14, 0.18, 1, **options).to_data_frame()[
        "region"
    ]
    assert region.endswith("h")


def with_posterior(scene, shares):
    """Give the fit with its probability on some regions, each at its nearest location."""
    record, head = scene.fit.record, scene.head
    where = head.trans, head.subject, head.subjects_dir
    regions = anatomy(record.space.positions, *where, "aparc")["region"]
    distances = np.linalg.norm(record.space.positions - scene.fit.pos, axis=1)
    maps = np.zeros_like(record.posterior.maps)
    for name, share in shares.items():
        maps[0, np.where(regions == name, distances, np.inf).argmin()] = share
    posterior = replace(record.posterior, maps=maps)
    return mne_ap.DipoleFit(replace(record, posterior=posterior))


@pytest.mark.parametrize(
    ("shares", "name", "percent"),
    [
        ({"precentral-lh": 0.7, "postcentral-lh": 0.3}, "precentral-lh", 70),
        ({"precentral-lh": 0.3, "postcentral-lh": 0.7}, "postcentral-lh", 70),
        ({"entorhinal-lh": 0.8, "postcentral-lh": 0.2}, "postcentral-lh", 20),
        ({"entorhinal-lh": 0.4, "postcentral-rh": 0.6}, "unplaced", np.nan),
    ],
)
def test_the_region_is_the_likeliest_near_the_dipole(
    scene, tmp_path, shares, name, percent
):
    fit = with_posterior(scene, shares)
    fit.to_model().save(fname := tmp_path / "x-model.json")
    for table in (
        mne_ap.DipoleFits([scene.fit, fit]).to_data_frame().iloc[1:],
        mne_ap.read_source_model(fname).to_data_frame(),
    ):
        assert table.region.tolist() == [name]
        np.testing.assert_allclose(table.region_percent, percent, atol=1e-3)
    assert f"Dipole 0: {name}" in repr(fit)
    listed = fit.region_probabilities()
    assert dict(zip(listed.region, listed.probability, strict=True)) == pytest.approx(
        shares
    )


@pytest.mark.parametrize("in_mni", [False, True])
def test_a_name_is_never_of_the_other_side(in_mni):
    positions = np.array([[-3.0, 0, 50], [3, 0, 50]])
    grid = LabelledPoints(positions, np.array(["paracentral-lh", "paracentral-rh"]))
    found = name_source(
        np.array([0.9, 0.1]), grid, positions[1], "paracentral-rh", in_mni=in_mni
    )
    assert (found.name, found.probability) == ("paracentral-rh", pytest.approx(0.1))


def test_no_table_has_a_limit_beyond_the_head(scene):
    record = scene.fit.record
    vast = replace(
        record, confidence=replace(record.confidence, pos_cov=np.eye(3)[None])
    )
    assert "conf_mm" not in mne_ap.DipoleFit(vast).to_data_frame()
    without_radius = mne_ap.DipoleFit(replace(vast, posterior=None))
    assert without_radius.to_data_frame().conf_mm.tolist() == [200]
    assert "ellipsoid of dipole(s) [0] spans the whole head" in repr(without_radius)


def test_a_model_named_for_the_other_side_is_warned_of(scene):
    assert scene.fit.to_model(["right hand"]).mni[0, 0] < 0
    with pytest.warns(RuntimeWarning, match="'Right' lies in the other hemisphere"):
        scene.fit.to_model(["Right"])


def test_the_paragraph_tells_every_step(scene):
    text = scene.fit.methods_paragraph()
    for words in (
        "32 electrodes, sampled at 250 Hz.",
        "an average of 30 trials",
        "baseline, -100 to 0 ms",
        "from 80 to 120 ms",
        "brain 0.3, skull 0.01 and scalp 0.3 S/m",
        "from the single trials",
        "18 % of the EEG response",
        "Bayesian evidence",
        "samples within 30 mm",
        "error of 12 mm",
    ):
        assert words in text
    assert "[" not in text


def test_a_grand_average_is_not_called_trials_and_notes_stand_once(scene):
    averages = [scene.epochs[i::6].average() for i in range(6)]
    grand = {"a": mne.grand_average(averages[:3]), "b": mne.grand_average(averages[3:])}
    fits = mne_ap.localize(grand, 0.08, 0.12, fwd=scene.head.fwd)
    assert "a grand average of 3 individual averages" in fits.methods_paragraph()
    assert "trials" not in fits.methods_paragraph() + repr(fits)
    wave = mne.combine_evoked(list(grand.values()), [2, -1])
    text = mne_ap.localize(wave, 0.08, 0.12, fwd=scene.head.fwd).methods_paragraph()
    assert "derived from grand averages of 3 individual averages" in text
    lines = repr(fits).splitlines()
    assert sum("share these dipoles" in line for line in lines) == 1
    assert len(set(lines)) == len(lines)


def test_a_small_cap_gets_the_mean(scene):
    few = scene.epochs.copy().pick(scene.epochs.ch_names[:20])
    fit = mne_ap.localize(few, 0.08, 0.12, 1, fwd=scene.head.fwd, head_error=None)
    chances = fit.record.posterior.maps[0]
    assert np.linalg.norm(fit.pos[0] - chances @ scene.head.fwd["source_rr"]) < 0.006
    np.testing.assert_allclose(fit.get_sources(fit.explained).data[0], fit[0].amplitude)
    assert fit[0].amplitude.max() == pytest.approx(4e-8, rel=0.3)


def test_a_strong_response_is_not_taken_for_noise(scene):
    """Whitening spreads it over the axes in which the noise is measured."""
    evoked = scene.epochs.average().apply_baseline((None, 0))
    gain = scene.head.fwd["sol"]["data"]
    grey = np.flatnonzero(mne_ap.find_grey_matter(scene.head.fwd))
    along_x = scene.head.fwd["source_rr"][grey, 1]
    front, back = 3 * grey[[along_x.argmax(), along_x.argmin()]]
    evoked.data[:, 45:56] += np.outer(
        gain[:, front] + gain[:, back], 2e-7 * np.hanning(11)
    )
    with mne.use_log_level("error"):  # of the missing baseline
        for inst in (evoked, evoked.copy().crop(0)):
            assert len(mne_ap.localize(inst, 0.08, 0.12, fwd=scene.head.fwd)) >= 2


def test_noise_alone_has_no_dipole(scene):
    for inst in (scene.epochs, scene.epochs.average()):
        fit = mne_ap.localize(inst, 0.14, 0.18, fwd=scene.head.fwd)
        assert "0 dipoles" in repr(fit)
        assert fit.region_probabilities().empty


def test_a_dipole_that_the_data_do_not_place_is_named(scene):
    options = dict(fwd=scene.head.fwd, model_error=None)
    with pytest.warns(RuntimeWarning) as seen:
        fit = mne_ap.localize(scene.epochs, 0.08, 0.12, 2, **options)
    spare = np.linalg.norm(fit.pos - scene.fit.pos, axis=1).argmax()
    assert any(f"[{spare}] could be over 50 mm" in str(each.message) for each in seen)
    assert fit.radius[1 - spare] < 0.05 < fit.radius[spare]


def test_dipoles_that_share_one_source_are_named(scene):
    with pytest.warns(RuntimeWarning) as seen:
        fit = mne_ap.localize(scene.epochs, 0.08, 0.12, 2, fwd=scene.head.fwd)
    assert any("[0, 1] lie closer together" in str(each.message) for each in seen)
    assert np.linalg.norm(fit.pos - scene.fit.pos, axis=1).max() < 0.015


def test_a_window_before_zero_stays_out_of_baseline_and_noise(scene):
    early = scene.epochs.average().shift_time(-0.15)
    fit = mne_ap.localize(early, -0.07, -0.03, fwd=scene.head.fwd)
    assert "from 45 samples" in fit.record.log.provenance.noise
    assert np.linalg.norm(fit.pos - scene.fit.pos) < 0.011


def test_a_saved_fit_knows_its_head_on_another_machine(scene, tmp_path, monkeypatch):
    scene.fit.save(tmp_path / "x-ap.h5")
    monkeypatch.setenv("MNE_AP_CACHE", str(tmp_path / "empty"))
    fit = mne_ap.read_dipole_fit(tmp_path / "x-ap.h5")
    assert repr(fit) == repr(scene.fit)
    assert "central-lh" in fit.plot_mri(show=False).subfigs[0].get_suptitle()
    assert "MRI x (mm)" in [ax.get_xlabel() for ax in fit.plot(show=False).axes]
    plt.close("all")


def test_an_own_subject_is_remembered(tmp_path):
    factories.write_subject(tmp_path)
    src = mne.setup_source_space("toy", "all", subjects_dir=tmp_path, add_dist=False)
    info = factories.make_info(n_eeg=0)
    fwd = factories.forward(info, src)
    sim = mne_ap.simulation.simulate_evoked(info, fwd, 1, snr=10, seed=0)
    fit = mne_ap.localize(
        sim.evoked, None, None, fwd=fwd, cov=sim.cov, subjects_dir=tmp_path
    )
    np.testing.assert_allclose(fit.pos, sim.dipoles[0].pos[:1], atol=1e-6)
    assert "MRI x (mm)" in [ax.get_xlabel() for ax in fit.plot(show=False).axes]
    plt.close("all")


def test_grey_matter_of_an_own_subject(tmp_path):
    factories.write_subject(tmp_path)
    src = factories.volume(10.0)
    src[0]["subject_his_id"] = "toy"
    fwd = factories.forward(factories.make_info(n_eeg=0), src)
    cortex = [mne.read_surface(tmp_path / f"toy/surf/{x}h.white")[0] for x in "lr"]
    near = cdist(1000 * fwd["source_rr"], np.vstack(cortex)).min(axis=1) <= 5
    assert near.any()
    np.testing.assert_array_equal(mne_ap.find_grey_matter(fwd, tmp_path), near)
    with pytest.raises(FileNotFoundError, match="pass the subjects_dir"):
        mne_ap.find_grey_matter(fwd)
    with pytest.raises(ValueError, match="from the same forward"):
        mne_ap.make_ap(factories.make_info(n_eeg=0), fwd, None, label=near[1:])


def write_set(path, data, epochs):
    """Write ``(channels, times[, trials])`` as EEGLAB does, without positions."""
    n_trials = data.shape[2] if data.ndim == 3 else 1

    def table(names, rows):
        return np.array(rows, [(name, object) for name in names.split()])

    trials = range(n_trials) if n_trials > 1 else []
    fields = dict(
        data=1e6 * data,
        nbchan=len(data),
        pnts=data.shape[1],
        trials=n_trials,
        srate=250.0,
        xmin=epochs.tmin,
        xmax=epochs.tmax,
        icawinv=[],
        icaweights=[],
        icasphere=[],
        chanlocs=table("labels", [(name.upper(),) for name in epochs.ch_names]),
        event=table(
            "type latency epoch", [("tone", 75.0 * i + 26, i + 1) for i in trials]
        ),
        epoch=table(
            "event eventtype eventlatency", [(i + 1, "tone", 0.0) for i in trials]
        ),
    )
    savemat(path, dict(EEG=fields), appendmat=False)


@pytest.mark.parametrize(
    "name", ["x-epo.fif", "x-ave.fif", "epochs.set", "average.set"]
)
def test_command(scene, name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    inst = scene.epochs if "epo" in name else scene.epochs.average()
    line = (
        f"localize {name} --tmin 0.08 --tmax 0.12 --table x.csv --out x-ap.h5".split()
    )
    if name.endswith(".set"):
        write_set(
            name,
            np.moveaxis(inst.get_data(), 0, 2) if "epo" in name else inst.data,
            inst,
        )
        line += ["--montage", "biosemi32"]
    else:
        inst.save(name)
    assert main(line + ["--report", "x.html"] * (name == "x-epo.fif")) == 0
    fit = mne_ap.read_dipole_fit("x-ap.h5")
    assert capsys.readouterr().out.strip() == repr(fit)
    np.testing.assert_allclose(
        fit.pos, scene.fit.pos, atol=1e-4 if "epo" in name else 0.011
    )
    assert pandas.read_csv("x.csv")["peak_time_s"][0] == pytest.approx(0.1, abs=0.005)
    if name == "x-epo.fif":
        page = (tmp_path / "x.html").read_text("utf-8")
        for text in (
            "Electrodes on the template",
            "30 trials less",
            "template fsaverage",
            "-100.0 to 0.0 ms",
            "off the grid",
            "widened by",
        ):
            assert text in page


def test_command_can_leave_pairs_and_grey_matter_out(scene, tmp_path):
    scene.epochs.save(fname := tmp_path / "x-epo.fif")
    line = f"localize {fname} --tmin 0.08 --tmax 0.12 --out {tmp_path}/x-ap.h5"
    assert main([*line.split(), "--unpaired", "--whole-volume"]) == 0
    fit = mne_ap.read_dipole_fit(tmp_path / "x-ap.h5")
    assert not fit.hypotheses and "cortex only" not in repr(fit)
    assert fit.record.log.provenance.n_searched == scene.head.fwd["nsource"]


@pytest.mark.parametrize("unit", [1, 100, 1000])
def test_an_electrode_file_keeps_its_size(scene, unit, tmp_path):
    from mne_ap.adapters.files import place_electrodes

    evoked = scene.epochs.average()
    places = {ch["ch_name"]: 0.9 * ch["loc"][:3] for ch in evoked.info["chs"][1:]}
    places |= dict(FidNz=[0, 0.08, 0], FidT9=[-0.07, 0, 0], FidT10=[0.07, 0, 0])
    lines = (
        f"{name} {' '.join(str(unit * x) for x in at)}" for name, at in places.items()
    )
    (tmp_path / "cap.sfp").write_text("\n".join(lines))
    with pytest.warns(RuntimeWarning, match="no position: Fp1"):
        place_electrodes(evoked, str(tmp_path / "cap.sfp"))
    np.testing.assert_allclose(
        evoked.info["chs"][-1]["loc"][:3], places["Cz"], atol=1e-6
    )


@pytest.mark.parametrize("error", [0.006, 0.012])
def test_head_error_is_a_root_mean_square(error):
    lattice = 0.003 * (np.indices((41,) * 3).reshape(3, -1).T - 20.0)
    distances = np.linalg.norm(lattice, axis=1)
    spread = widened((distances == 0).astype(float), lattice, error)
    assert np.sqrt(spread @ distances**2) == pytest.approx(error, rel=0.02)
    assert 0.95 <= spread[distances <= reach(spread, distances, 0.95)].sum() < 0.96


def test_the_mean_stays_in_its_mode():
    points = np.array([[-0.06, 0, 0], [-0.05, 0, 0], [0.05, 0, 0]])
    mean, spread = mean_of_mode(np.array([0.15, 0.45, 0.4]), points, points[0])
    np.testing.assert_allclose(mean, [-0.0525, 0, 0])
    assert spread == pytest.approx(0.01 * np.sqrt(3) / 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(head_error=10), "in metres"),
        (dict(model_error=18), "share of the response"),
        (dict(tmin=80, tmax=120), "in seconds"),
        (dict(n_sources=0), "positive"),
    ],
)
def test_refusals(scene, options, message):
    with pytest.raises(ValueError, match=message):
        mne_ap.localize(scene.epochs, **dict(tmin=0.08, tmax=0.12) | options)
