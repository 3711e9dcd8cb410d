import os
import tempfile
from pathlib import Path

import pytest

from mne_ap.heads import cache
from mne_ap.heads.cache import build_once


def write(folder):
    (folder / "part").mkdir()
    (folder / "part" / "file").write_text("right")


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("MNE_AP_CACHE", str(tmp_path))
    cache._temporary_root.cache_clear()
    return tmp_path


@pytest.mark.parametrize("name", ["part/file", "contents.json"])
@pytest.mark.parametrize("harm", [Path.unlink, lambda path: path.write_text("wrong")])
def test_a_damaged_entry_is_built_again(root, name, harm):
    harm(build_once("a/b", write) / name)
    with pytest.raises(ZeroDivisionError):
        build_once("a/b", lambda _: 1 / 0)
    assert (build_once("a/b", write) / "part/file").read_text() == "right"
    assert build_once("a/b", lambda _: 1 / 0) == root / "a/b"
    assert os.listdir(root / "a") == ["b"]


@pytest.mark.skipif(os.name != "posix", reason="the umask is POSIX's")
def test_a_lab_can_share_it(root):
    before = os.umask(0o002)
    try:
        build_once("a/b", write)
    finally:
        os.umask(before)
    assert {path.stat().st_mode & 0o777 for path in root.rglob("*")} == {0o775, 0o664}


def test_an_unwritable_cache_gives_way_to_a_temporary_one(root, monkeypatch):
    (blocked := root / "a file").touch()
    monkeypatch.setenv("MNE_AP_CACHE", str(blocked / "cache"))
    with pytest.warns(RuntimeWarning, match="cannot be written"):
        folder = build_once("a", write)
    assert folder.is_relative_to(tempfile.gettempdir())
    assert build_once("a", lambda _: 1 / 0) == folder
    # Nobody chose the home's, so that draws no warning.
    cache._temporary_root.cache_clear()
    monkeypatch.delenv("MNE_AP_CACHE")
    monkeypatch.setattr("platformdirs.user_cache_dir", lambda *_, **__: str(blocked))
    assert (build_once("a", write) / "part/file").read_text() == "right"
