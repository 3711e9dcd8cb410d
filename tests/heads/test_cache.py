import os
import subprocess
import sys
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


BUILD = """
import sys
from mne_ap.heads.cache import build_once

def write(folder):
    (folder / "half").write_text("written")
    print("building", flush=True)
    sys.stdin.read()

build_once("a/b", write)
"""


def drafts(root):
    return list(root.rglob(".draft-*"))


@pytest.mark.skipif(os.name != "posix", reason="the locks are POSIX's")
def test_a_draft_stays_while_its_build_runs_and_goes_once_it_is_killed(root):
    pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", BUILD], **pipes) as build:
        assert b"building\n" in build.stdout
        (draft,) = drafts(root)
        os.utime(draft, (0, 0))  # however long it has run
        build_once("a/b", write)
        assert len(list(draft.rglob("half"))) == 1
        os.utime(draft)
        build.kill()
    assert drafts(root) == [draft]
    build_once("c/d", write)
    assert not drafts(root)


def test_a_build_within_a_build_leaves_the_outer_draft(root):
    def outer(folder):
        write(folder)
        build_once("a/inner", write)

    assert (build_once("a/b", outer) / "part/file").read_text() == "right"
    assert sorted(os.listdir(root / "a/b")) == ["contents.json", "part"]


@pytest.mark.parametrize("content", ["half", "lock-of-another-machine"])
def test_a_draft_without_a_lock_of_this_machine_goes_when_it_is_old(root, content):
    old, new, foreign = (root / f"a/.draft-{x}" for x in ("0" * 32, "1" * 32, "notes"))
    for folder in (old, new, foreign):
        folder.mkdir(parents=True)
        (folder / content).touch()
        os.utime(folder, None if folder == new else (0, 0))
    build_once("a/b", write)
    assert set(drafts(root)) == {new, foreign}


def test_a_disk_without_locks(root, monkeypatch):
    def refuse(*_, **__):
        raise OSError("No locks available")

    monkeypatch.setattr("mne_ap.heads.drafts._lock", refuse)
    test_a_build_within_a_build_leaves_the_outer_draft(root)
