import mne
import numpy as np
import pytest

from mne_ap.adapters.space.source_space import as_transform

MATRIX = [[0.8, -0.6, 0, 0.002], [0.6, 0.8, 0, -0.03], [0, 0, 1, -0.04], [0, 0, 0, 1]]
TEXT = "".join(" ".join(map(str, row)) + "\n" for row in MATRIX)


@pytest.mark.parametrize(
    ("name", "text", "encoding"),
    [
        ("x.txt", "# für MNE\n\n" + TEXT, "cp1252"),
        ("x.TXT", TEXT.replace("\n", "\r\n"), "utf-8-sig"),
        ("x.txt", TEXT.replace(" ", "\t"), "utf-16"),
        ("x.txt", "\ufeff" + TEXT, "utf-16-be"),
        ("x.csv", TEXT.replace(" ", ",") + ",,,\n", "ascii"),
        ("x.txt", TEXT.replace(" ", ", "), "ascii"),
        ("x.csv", TEXT.replace(" ", ";").replace(".", ","), "ascii"),
        ("x", TEXT.replace(".", ","), "ascii"),
    ],
)
def test_a_matrix_as_people_save_it(tmp_path, name, text, encoding):
    (fname := tmp_path / name).write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(as_transform(fname, "head", "mri")["trans"], MATRIX)


@pytest.mark.parametrize("name", ["X-TRANS.FIF", "x.trans"])
def test_fif_under_another_name(tmp_path, name):
    mne.Transform("head", "mri", MATRIX).save(fname := tmp_path / "x-trans.fif")
    found = as_transform(fname.rename(tmp_path / name), "head", "mri")
    np.testing.assert_allclose(found["trans"], MATRIX, rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("my trans\n" + TEXT, "Line 1 "),
        (TEXT.replace("-0.03", "nan"), "Line 2 "),
        (TEXT.replace(" ", ",").replace(".", ","), "Line 1 "),
        (TEXT.replace("-0.03", "-30"), "in metres"),
        ("\n".join(" ".join(map(str, row)) for row in np.transpose(MATRIX)), "0 0 0 1"),
        ("", "four rows"),
    ],
)
def test_what_would_be_misread_is_refused(tmp_path, text, cause):
    (fname := tmp_path / "x.txt").write_text(text)
    with pytest.raises(ValueError, match=cause):
        as_transform(fname, "head", "mri")
