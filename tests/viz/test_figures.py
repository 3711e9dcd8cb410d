from html.parser import HTMLParser

import factories
import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas
import pytest
from matplotlib.colors import to_rgba
from matplotlib.patches import Ellipse

import mne_ap

HOSTILE = "<b>=1+1</b> $\\nope{$"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(fig):
    """Render a figure, and give its axes by title."""
    fig.canvas.draw()
    return {ax.get_title(): ax for ax in fig.axes}


def test_dipoles_are_where_the_table_says(head, head_fit):
    sim, fit = head_fit
    where = head.trans, head.subject, head.subjects_dir
    axes = drawn(fit.plot(*where, overlay={"True": sim.dipoles}))
    table = fit.to_data_frame(*where)
    for title, plane in (("Left", "yz"), ("Right", "yz"), ("Top", "xy")):
        expected = table[[f"mri_{x}_mm" for x in plane]].to_numpy()
        markers = np.concatenate([line.get_xydata() for line in axes[title].lines])
        np.testing.assert_allclose(markers[:2], expected)
        assert len(markers) == 4
        assert axes[title].xaxis_inverted() == (title == "Left")
    for i, line in enumerate(axes["Time courses"].lines):
        np.testing.assert_allclose(
            line.get_xydata().T, [1000 * fit.times, 1e9 * fit[i].amplitude]
        )
        colors = axes["Top"].lines[i], axes[f"Dipole {i}: Magnetometers"].title, line
        assert len({to_rgba(artist.get_color()) for artist in colors}) == 1


def test_without_an_mri(toy):
    evoked = toy.evoked.copy().crop(0.04, 0.04)
    evoked.comment = HOSTILE
    fit = mne_ap.refine_dipoles(
        mne_ap.apply_ap(evoked, toy.operator, 2), evoked, toy.cov, factories.sphere()
    )
    axes = drawn(fit.plot(overlay={HOSTILE: toy.positions}))
    assert axes["Top"].get_xlabel() == "head x (mm)"
    assert sum(isinstance(child, Ellipse) for child in axes["Top"].get_children()) == 2
    assert axes["EEG"].get_ylabel().endswith("(µV)")
    assert axes["Dipole 1: EEG"].images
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
