import re
from dataclasses import replace
from html.parser import HTMLParser

import factories
import matplotlib.pyplot as plt
import mne
import nibabel
import numpy as np
import pandas
import pytest
from matplotlib.collections import PathCollection
from matplotlib.colors import to_rgba
from matplotlib.patches import Ellipse
from matplotlib.text import Text
from mne.io.constants import FIFF
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import mne_ap
from mne_ap.result.parts import Posterior
from mne_ap.result.table import as_text

HOSTILE = "<b>=1+1</b> $\\nope{$"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(fig):
    """Render a figure, and give its axes by title."""
    fig.canvas.draw()
    return {ax.get_title(): ax for ax in fig.axes}


def titled(axes, start):
    return next(ax for title, ax in axes.items() if title.startswith(start))


def test_dipoles_are_where_the_table_says(head, head_fit):
    sim, fit = head_fit
    where = head.trans, head.subject, head.subjects_dir
    axes = drawn(fit.plot(*where, overlay={"True": sim.dipoles}))
    table = fit.to_data_frame(*where)
    for title, plane, rows in (
        ("Left", "yz", table.query("mri_x_mm < 3")),
        ("Right", "yz", table.query("mri_x_mm > -3")),
        ("Back", "xz", table),
        ("Top", "xy", table),
    ):
        expected = rows[[f"mri_{x}_mm" for x in plane]].to_numpy()
        markers = np.reshape([line.get_xydata() for line in axes[title].lines], (-1, 2))
        np.testing.assert_allclose(markers[: len(rows)], expected)
        assert len(markers) == 2 * len(rows)
        assert axes[title].xaxis_inverted() == (title == "Left")
    for i, line in enumerate(axes["Time courses"].lines):
        np.testing.assert_allclose(
            line.get_xydata().T, [1000 * fit.times, 1e9 * fit[i].amplitude]
        )
        colors = axes["Top"].lines[i], titled(axes, f"Dipole {i}").title, line
        assert len({to_rgba(artist.get_color()) for artist in colors}) == 1


def test_a_medial_dipole_is_shown_as_deep(head):
    in_mri = mne.transforms.apply_trans(head.trans, head.fwd["source_rr"])
    medial, lateral = (
        np.linalg.norm(in_mri - place, axis=1).argmin()
        for place in ([0.008, -0.02, 0.04], [-0.06, -0.02, 0.01])
    )
    data = head.fwd["sol"]["data"][:, [medial, lateral]] @ factories.courses(2)
    fit = mne_ap.alternating_projection(
        mne.EvokedArray(data, head.info), head.fwd, None, 2
    )
    axes = drawn(fit.plot(head.trans, head.subject, head.subjects_dir))
    (deep,), (shallow,) = axes["Right"].lines, axes["Left"].lines
    assert (deep.get_mfc(), shallow.get_mfc()) == ("white", shallow.get_color())
    (note,) = [text.get_text() for text in axes["Right"].texts]
    assert re.fullmatch(r"0\n[45]\d mm deep", note)


def test_every_line_is_named(toy):
    fit = mne_ap.apply_ap(toy.evoked, toy.operator, "auto")
    axes = drawn(fit.plot())
    assert axes["EEG"].get_ylabel().endswith("(µV)")
    curves = [axes[name] for name in ("Time courses", "Magnetometers", "EEG", "Fit")]
    for ax in [*curves, *fit.plot_source_count().axes]:
        names = [text.get_text() for text in ax.get_legend().get_texts()]
        assert len(set(names)) == len(ax.lines) > 1


def test_maps_share_a_scale_at_the_peak(toy):
    axes = drawn(toy.fit.plot())
    peak = np.square(toy.clean.data[:64]).sum(axis=0).argmax()
    when = f"{1000 * toy.evoked.times[peak]:.1f} ms"
    images = [
        axes[f"{part}, {when}\nMagnetometers"].images[0]
        for part in ("Measured", "Modelled", "Residual")
    ]
    assert len({image.get_clim() for image in images}) == 1
    top = 1e15 * np.abs(toy.evoked.data[:64, peak]).max()
    assert images[0].get_clim()[1] == pytest.approx(top, rel=0.1)
    measured, modelled, residual = (image.get_array() for image in images)
    np.testing.assert_allclose(measured - modelled, residual, atol=1e-3 * top)


def test_three_axis_opms(toy):
    """Sensors that are turned any way give the map of radial ones at their places."""
    radial = factories.make_info(40, 0, FIFF.FIFFV_COIL_POINT_MAGNETOMETER)
    info = mne.create_info(120, factories.SFREQ, "mag")
    info["dev_head_t"] = radial["dev_head_t"]
    turns = Rotation.random(40, random_state=0).as_matrix()
    for k, ch in enumerate(info["chs"]):
        frame = np.roll(turns[k // 3], k, axis=0)
        ch["loc"][:] = np.r_[radial["chs"][k // 3]["loc"][:3], frame.ravel()]
        ch["coil_type"] = FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    maps = []
    for each in (radial, info):
        fwd = factories.forward(each, factories.volume())
        truth = toy.locations, toy.orientations, toy.amplitudes
        evoked = factories.make_evoked(each, fwd, *truth).crop(0.04, 0.04)
        maps.append(drawn(mne_ap.alternating_projection(evoked, fwd, None, 2).plot()))
    expected = maps[0]["Measured, 40.0 ms\nMagnetometers"].images[0].get_array()
    found = maps[1]["Measured, 40.0 ms\nRadial field"].images[0].get_array()
    np.testing.assert_allclose(found, expected, atol=0.1 * np.nanmax(expected))
    assert maps[1]["Residual, 40.0 ms\nTangential field"].images


def test_a_component_has_no_units(toy):
    sources = np.random.default_rng(0).laplace(size=(2, 500)) * 50e-9
    truth = toy.locations, toy.orientations, sources
    data = factories.make_evoked(toy.info, toy.fwd, *truth, noise=0.1).data
    ica = mne.preprocessing.ICA(2, random_state=0)
    ica.fit(mne.io.RawArray(data, toy.info), verbose="error")
    fig = mne_ap.apply_ap_ica(ica, toy.operator, 1)[0].plot()
    assert drawn(fig)["Residual\nEEG"].images
    texts = " ".join(text.get_text() for text in fig.findobj(Text))
    assert "relative" in texts
    assert not re.search(r"nAm|fT|µV|\bms\b", texts)


def test_slices_pass_through_the_dipoles(toy, tmp_path):
    """In an MRI that is dark but for a spot at each source, and turned to the head."""
    move = mne.transforms.rotation(0.3, -0.2, 0.1) @ mne.transforms.translation(
        0, 0, -0.04
    )
    trans = mne.transforms.Transform("head", "mri", move)
    conformed = np.array([[-3.0, 0, 0, 0], [0, 0, 3, 0], [0, -3, 0, 0], [0, 0, 0, 1]])
    image = nibabel.MGHImage(np.zeros((64,) * 3, np.uint8), conformed)
    voxels = np.indices(image.shape).reshape(3, -1).T
    places = mne.transforms.apply_trans(image.header.get_vox2ras_tkr(), voxels)
    spots = 1000 * mne.transforms.apply_trans(trans, toy.positions)
    values = 250 * np.exp(-np.square(cdist(places, spots)).min(axis=1) / 50)
    (tmp_path / "toy/mri").mkdir(parents=True)
    image = nibabel.MGHImage(values.reshape(image.shape).astype(np.uint8), image.affine)
    image.to_filename(tmp_path / "toy/mri/T1.mgz")

    fit = mne_ap.refine_dipoles(toy.fit, toy.evoked, toy.cov, factories.sphere())
    fig = fit.plot_mri(trans, "toy", tmp_path)
    assert len(drawn(fig)) == len(fig.axes) == 6
    for k, ax in enumerate(fig.axes):
        spot = np.delete(spots[k // 3], k % 3)
        np.testing.assert_allclose(ax.lines[0].get_xydata()[0], spot, atol=2)
        pixels, (left, _, bottom, _) = (
            ax.images[0].get_array(),
            ax.images[0].get_extent(),
        )
        row, column = np.unravel_index(pixels.argmax(), pixels.shape)
        np.testing.assert_allclose([left + column, bottom + row], spot, atol=2.5)
        assert pixels.max() > 200
        assert sum(isinstance(child, Ellipse) for child in ax.get_children()) == 1
    with pytest.raises(FileNotFoundError, match="no MRI .*brain.mgz"):
        fit.plot_mri(trans, "toy", tmp_path, mri="brain.mgz")


def test_posterior_shows_in_views_and_slices(head, head_fit):
    record = head_fit[1].record
    maps = np.zeros((2, head.fwd["nsource"]))
    maps[0, [7, 8, 9, 10]], maps[1, 20] = [0.3, 0.6, 0.07, 0.03], 1
    posterior = Posterior(np.array([0.012, 0.004]), maps, np.ones(2))
    fit = mne_ap.DipoleFit(replace(record, posterior=posterior))
    where = head.trans, head.subject, head.subjects_dir
    likely = mne.transforms.apply_trans(head.trans, head.fwd["source_rr"][[8, 7, 9]])
    for ax in (drawn(fit.plot(*where))["Top"], fit.plot_mri(*where).axes[2]):
        dots = next(x for x in ax.collections if isinstance(x, PathCollection))
        np.testing.assert_allclose(dots.get_offsets(), 1000 * likely[:, :2], atol=1e-3)
        assert (np.diff(dots.get_sizes()) < 0).all()
        circle = next(x for x in ax.get_children() if isinstance(x, Ellipse))
        assert (circle.width, circle.height) == (24, 24)


def test_the_table_names_its_frames_and_no_pairs(toy, head, head_fit):
    assert toy.fit.method == "pairs"
    for text in (repr(toy.fit), toy.fit._repr_html_()):
        assert "head coordinates" in text
        assert "pairs" not in text
        assert "MNI" not in text
    where = head.trans, head.subject, head.subjects_dir
    assert "MNI305" in as_text([head_fit[1].record], *where)


def test_without_an_mri(toy):
    evoked = toy.evoked.copy().crop(0.04, 0.04)
    evoked.comment = HOSTILE
    fit = mne_ap.refine_dipoles(
        mne_ap.apply_ap(evoked, toy.operator, 2), evoked, toy.cov, factories.sphere()
    )
    axes = drawn(fit.plot(overlay={HOSTILE: toy.positions}))
    assert axes["Top"].get_xlabel() == "head x (mm)"
    assert sum(isinstance(child, Ellipse) for child in axes["Top"].get_children()) == 2
    assert axes["Dipole 1, 40.0 ms\nEEG"].images
    with pytest.raises(ValueError, match="needs trans"):
        fit.plot(subject="toy")
    with pytest.raises(ValueError, match="names no subject"):
        fit.plot("fsaverage")


def test_source_count(toy):
    fit = mne_ap.apply_ap(toy.evoked, toy.operator, "auto")
    left, right = fit.plot_source_count().axes
    np.testing.assert_array_equal(left.lines[0].get_ydata(), fit.source_count.gof)
    assert right.lines[-1].get_xdata()[0] == 2
    with pytest.raises(ValueError, match='n_sources="auto"'):
        toy.fit.plot_source_count()


def test_empty_fit(toy):
    noise = mne.EvokedArray(toy.evoked.data - toy.clean.data, toy.info)
    fit = mne_ap.apply_ap(noise, toy.operator, "auto")
    assert not drawn(fit.plot())["Time courses"].lines
    assert fit.plot_source_count().axes[0].lines[-1].get_xdata()[0] == 0


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)

    def handle_data(self, data):
        self.text += data


def test_text_stays_text_in_pages(toy, tmp_path):
    evoked = toy.evoked.copy()
    evoked.comment = HOSTILE
    fit = mne_ap.apply_ap(evoked, toy.operator, "auto")
    report = mne.Report()
    fit.add_to_report(report, title='"><b>mine</b>')
    report.save(tmp_path / "x.html", open_browser=False)
    saved = Page((tmp_path / "x.html").read_text("utf-8"))
    for page in (Page(fit._repr_html_()), saved):
        assert "b" not in page.tags
        assert "<b>=1+1</b>" in page.text
        assert f"{1000 * fit.pos[1, 2]:.1f}" in page.text
    assert '"><b>mine</b>' in saved.text
    assert saved.tags.count("img") >= 2
    assert not plt.get_fignums()


def test_text_stays_text_in_tables(toy):
    epochs = mne.EpochsArray([toy.evoked.data], toy.info, event_id={HOSTILE: 1})
    epochs.metadata = pandas.DataFrame({"<b>note": [HOSTILE]})
    table = mne_ap.apply_ap_epochs(epochs, toy.operator, 1).to_data_frame()
    texts = table[["event", "<b>note"]]
    assert texts.to_numpy().tolist() == [[HOSTILE, HOSTILE]]
    page = Page(texts._repr_html_())
    assert "b" not in page.tags
    assert page.text.count("<b>=1+1</b>") == 2


def test_volumes_go_to_nilearn(real, tmp_path):
    real.write_sample_subject(tmp_path)
    evoked, trans = real.auditory().crop(0.085, 0.095), real.sample_trans()
    src = mne.setup_volume_source_space(
        "sample", 12.0, bem=real.sample_bem(), subjects_dir=tmp_path
    )
    fwd = mne.make_forward_solution(
        evoked.info, trans, src, real.sample_bem(), eeg=False
    )
    fit = mne_ap.alternating_projection(evoked, fwd, real.sample_cov(), 2)
    expected = mne.head_to_mri(fit.pos[0], "sample", trans, tmp_path, kind="ras")
    for stc in (fit.to_stc(), fit.scan_maps()[0]):
        image = stc.as_volume(src)
        peak = np.unravel_index(image.get_fdata().argmax(), image.shape)[:3]
        np.testing.assert_allclose(
            mne.transforms.apply_trans(image.affine, peak), expected, atol=0.5
        )
        clim = dict(kind="value", lims=stc.data.max() * np.array([0.5, 0.75, 1]))
        fig = stc.plot(src, "sample", tmp_path, clim=clim, show=False)
        assert any(ax.images for ax in fig.axes)
