"""Fits of ICA components, against the sources that were mixed."""

import factories
import mne
import numpy as np
import pytest
from mne.preprocessing import ICA, read_ica

import mne_ap

LOCATIONS = [60, 290, 175]


def mixed(toy, noise=0.02):
    """Give three independent sources as a Raw, with their orientations and moments."""
    orientations = factories.tangential(toy.fwd["source_rr"][LOCATIONS])
    moments = 50e-9 * np.random.default_rng(0).laplace(size=(3, 6000)) ** 3 / 20
    truth = LOCATIONS, orientations, moments
    data = factories.make_evoked(toy.info, toy.fwd, *truth, noise=noise).data
    return mne.io.RawArray(data, toy.info.copy()), orientations, moments


def decompose(raw, noise_cov=None, count=3):
    strict = dict(tol=1e-9)  # FastICA's default can stop at an even mixture
    ica = ICA(count, noise_cov=noise_cov, random_state=0, fit_params=strict)
    return ica.fit(raw, verbose="error")


def uneven_cov(info):
    """Give correlated noise whose level differs from channel to channel."""
    rng, count = np.random.default_rng(1), len(info["ch_names"])
    level = np.sqrt(mne.make_ad_hoc_cov(info).data) * rng.uniform(0.3, 3, count)
    factor = level[:, None] * (np.eye(count) + 0.05 * rng.normal(size=(count, count)))
    return mne.Covariance(factor @ factor.T, info["ch_names"], [], [], 10_000)


def random_projector(names):
    vector = np.random.default_rng(2).normal(size=(1, len(names)))
    data = dict(nrow=1, ncol=len(names), row_names=None, col_names=names)
    return mne.Projection(
        data=data | dict(data=vector / np.linalg.norm(vector)), desc="x"
    )


def assert_found(fits, toy, orientations, gof=99.9):
    truth = toy.fwd["source_rr"][LOCATIONS]
    found = [np.linalg.norm(truth - fit.pos, axis=1).argmin() for fit in fits]
    assert sorted(found) == [0, 1, 2]
    for fit, source in zip(fits, found, strict=True):
        np.testing.assert_allclose(fit.pos[0], truth[source], atol=1e-7)
        assert abs(fit[0].ori[0] @ orientations[source]) > 0.999
        assert fit.gof > gof
        assert fit.residual_variance < 100 - gof
    return found


@pytest.fixture(scope="module")
def unmixed(toy):
    raw, orientations, moments = mixed(toy)
    return raw, decompose(raw), orientations, moments


@pytest.mark.parametrize("whitened_by_cov", [False, True])
@pytest.mark.parametrize("projector", [None, "applied", "waiting"])
def test_sources_are_found(toy, tmp_path, whitened_by_cov, projector):
    raw, orientations, _ = mixed(toy)
    raw.reorder_channels(list(np.random.default_rng(0).permutation(raw.ch_names)))
    raw.info["bads"] = ["MEG003", "EEG007"]
    if projector:
        raw.add_proj(random_projector(toy.info["ch_names"][:64]))
        raw.set_eeg_reference(projection=True)
    if projector == "applied":
        raw.apply_proj()
    ica = decompose(raw, uneven_cov(toy.info) if whitened_by_cov else None)
    ica.save(tmp_path / "x-ica.fif")
    operator = mne_ap.make_ap(raw.info, toy.fwd, None)
    for each in (ica, read_ica(tmp_path / "x-ica.fif")):
        assert_found(mne_ap.apply_ap_ica(each, operator, 1), toy, orientations)


def test_the_lead_field_follows_a_reduced_rank(toy):
    raw, orientations, _ = mixed(toy, noise=0.3)
    raw.pick("meg")
    gone = np.linalg.qr(np.random.default_rng(3).normal(size=(64, 6)))[0]
    raw = mne.io.RawArray((np.eye(64) - gone @ gone.T) @ raw.get_data(), raw.info)
    ica = decompose(raw)
    fits = mne_ap.apply_ap_ica(ica, mne_ap.make_ap(ica.info, toy.fwd, None), 1)
    assert "rank 58" in repr(fits[0])
    assert_found(fits, toy, orientations)


def test_a_bilateral_component(toy):
    grid = toy.fwd["source_rr"]
    pair = [
        np.linalg.norm(grid - [x, 0, 0.06], axis=1).argmin() for x in (-0.045, 0.045)
    ]
    locations = [*pair, LOCATIONS[2]]
    moments = 50e-9 * np.random.default_rng(0).laplace(size=(2, 6000)) ** 3 / 20
    truth = locations, factories.tangential(grid[locations]), moments[[0, 0, 1]]
    truth[2][1] *= 0.5
    data = factories.make_evoked(toy.info, toy.fwd, *truth, noise=0.1).data
    ica = decompose(mne.io.RawArray(data, toy.info), count=2)
    singles = mne_ap.apply_ap_ica(ica, toy.operator, 1)
    pick = int(np.argmax([fit.residual_variance for fit in singles]))
    assert singles[pick].residual_variance > 10
    (fit,) = mne_ap.apply_ap_ica(ica, toy.operator, 2, picks=pick, symmetric=True)
    assert fit.record.log.symmetric
    np.testing.assert_allclose(fit.pos, grid[pair], atol=1e-7)
    np.testing.assert_allclose(factories.amplitudes(fit)[:, 0], [1, 0.5], atol=0.01)
    assert fit.residual_variance < 0.1


def test_residual_variance_is_not_whitened(toy):
    raw = mixed(toy)[0].pick("eeg")
    ica = decompose(raw)
    # Without the true locations, something is left over.
    fwd = factories.forward(raw.info, factories.volume(25.0))
    operator = mne_ap.make_ap(ica.info, fwd, uneven_cov(raw.info))
    fit = mne_ap.apply_ap_ica(ica, operator, 1, picks=1)[0]
    measured = ica.get_components()[:, 1] - ica.get_components()[:, 1].mean()
    shown = (fit.explained.data + fit.residual.data)[:, 0]
    modelled = fit.explained.data[:, 0] * (measured @ shown) / (shown @ shown)
    expected = 100 * np.sum((measured - modelled) ** 2) / np.sum(measured**2)
    assert fit.residual_variance == pytest.approx(expected)
    assert fit.residual_variance != pytest.approx(100 - fit.gof, rel=0.05)
    plain = mne_ap.apply_ap_ica(ica, mne_ap.make_ap(ica.info, fwd, None), 1)[1]
    assert plain.residual_variance == pytest.approx(100 - plain.gof)
    assert toy.fit.residual_variance is None


@pytest.mark.parametrize("prior", [None, "auto"])
def test_a_map_has_no_scale(toy, unmixed, tmp_path, prior):
    _, ica, orientations, _ = unmixed
    fits = mne_ap.apply_ap_ica(ica, toy.operator, 1, picks=[2, 0], prior=prior)
    louder = ica.copy()
    louder.mixing_matrix_ *= 1e9
    scaled = mne_ap.apply_ap_ica(louder, toy.operator, 1, prior=prior)
    assert_found(scaled, toy, orientations)
    factories.assert_same_fit(scaled[2], fits[0])
    table = fits.to_data_frame()
    assert table["component"].tolist() == [2, 0]
    assert table["rel_amplitude"].tolist() == [1, 1]
    assert table["rv_percent"].tolist() == [fit.residual_variance for fit in fits]
    assert not [name for name in table if name.endswith(("nAm", "_s"))]
    fits[0].save(tmp_path / "x-ap.h5")
    saved = mne_ap.read_dipole_fit(tmp_path / "x-ap.h5")
    assert repr(saved) == repr(fits[0])
    assert "ICA002" in repr(saved)
    assert "nAm" not in repr(saved) + saved._repr_html_()
    assert saved[0].amplitude == 1


def test_a_recording_gives_true_moments(toy, unmixed):
    raw, ica, orientations, moments = unmixed
    fits = mne_ap.apply_ap_ica(ica, toy.operator, 1)
    source = assert_found(fits, toy, orientations)[0]
    alone = ica.apply(raw.copy(), include=[0], n_pca_components=ica.n_components_)
    found = fits[0].get_sources(alone).get_data()[0]
    assert found.std() == pytest.approx(moments[source].std(), rel=0.01)


def test_refusals(toy, unmixed):
    raw, ica, _, _ = unmixed
    with pytest.raises(ValueError, match="cannot turn"):
        mne_ap.apply_ap_ica(ica, toy.operator, 1, rotating=True)
    for picks in (3, -1, [], "eeg", [0.5], [True, False, True], slice(5, 9)):
        with pytest.raises(ValueError, match="from 0 to 2"):
            mne_ap.apply_ap_ica(ica, toy.operator, 1, picks=picks)
    with pytest.raises(ValueError, match="no scale"):
        mne_ap.apply_ap_ica(ica, toy.operator, 1, prior=50e-9)
    (fit,) = mne_ap.apply_ap_ica(ica, toy.operator, 1, picks=0)
    with pytest.raises(ValueError, match="ICA component"):
        mne_ap.refine_dipoles(fit, fit.explained, None, factories.sphere())
    with pytest.raises(ValueError, match="ICA component"):
        mne_ap.sample_posterior(fit, fit.explained, toy.operator)
    with pytest.raises(ValueError, match="ica.fit"):
        mne_ap.apply_ap_ica(ICA(3), toy.operator, 1)
    with pytest.raises(TypeError, match="read_ica"):
        mne_ap.apply_ap_ica("x-ica.fif", toy.operator, 1)
    with pytest.raises(ValueError, match="lack channels.*ica.info"):
        mne_ap.apply_ap_ica(decompose(raw.copy().pick("eeg")), toy.operator, 1)
    cov = uneven_cov(toy.info)
    cov["projs"] = [random_projector(toy.info["ch_names"][:64])]
    with pytest.raises(ValueError, match="noise_cov has projectors"):
        mne_ap.apply_ap_ica(decompose(raw, cov), toy.operator, 1)


@pytest.mark.parametrize("whitened_by_cov", [False, True])
def test_the_reference_electrode_is_no_dead_channel(toy, whitened_by_cov):
    raw, orientations, _ = mixed(toy)
    raw.pick("eeg").set_eeg_reference(["EEG005"])
    ica = decompose(raw, uneven_cov(raw.info) if whitened_by_cov else None)
    operator = mne_ap.make_ap(ica.info, toy.fwd, None)
    assert_found(mne_ap.apply_ap_ica(ica, operator, 1), toy, orientations)
    raw[9] = 0
    with pytest.warns(RuntimeWarning, match="EEG009"):
        mne_ap.apply_ap_ica(decompose(raw), operator, 1)


def test_components_have_a_table_a_paragraph_and_a_report(toy, unmixed):
    _, ica, *_ = unmixed
    fits = mne_ap.apply_ap_ica(ica, toy.operator, 1, picks=[2, 0])
    header, *rows = (line.split() for line in repr(fits).splitlines()[1:4])
    assert header == ["component", "rv_percent", "x_mm", "y_mm", "z_mm"]
    table = fits.to_data_frame()[header]
    np.testing.assert_allclose(np.array(rows, float), table, atol=0.05)
    text = fits.methods_paragraph()
    assert "reported for 2 components" in text
    assert "decomposed into 3 components by FastICA" in text
    fits.add_to_report(report := mne.Report())
    page = "".join(report.html)
    assert page.count("<img") == 2
    assert "decomposed into 3 components" in page
    other = mne_ap.apply_ap_ica(ica, toy.operator, 1, picks=1, search="single")
    with pytest.raises(ValueError, match="different ICAs or settings"):
        (fits + other).methods_paragraph()
