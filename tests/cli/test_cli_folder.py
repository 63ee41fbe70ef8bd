"""The rules for a folder that holds compiled programs."""

import os
import sys

import pytest

from vral_jax._app import folder as rules
from vral_jax._app.folder import UnsafeFolder, private_folder

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX modes")


def made(path, mode):
    path.mkdir()
    path.chmod(mode)
    return path


def test_missing_folders_are_made_private_whatever_the_umask(tmp_path):
    before = os.umask(0)
    try:
        inner = private_folder(tmp_path / "outer" / "inner")
    finally:
        os.umask(before)
    assert {path.stat().st_mode & 0o777 for path in (inner, inner.parent)} == {0o700}


@pytest.mark.parametrize("mode", [0o770, 0o707, 0o1777])
def test_a_folder_that_others_can_write_is_refused(tmp_path, mode):
    with pytest.raises(UnsafeFolder):
        private_folder(made(tmp_path / "open", mode))


def test_a_folder_of_another_user_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: tmp_path.stat().st_uid + 1)
    with pytest.raises(UnsafeFolder):
        private_folder(tmp_path)


def test_a_parent_that_others_can_write_must_be_sticky(tmp_path):
    with pytest.raises(UnsafeFolder):
        private_folder(made(tmp_path / "open", 0o777) / "cache")
    assert not os.listdir(tmp_path / "open")
    assert private_folder(made(tmp_path / "sticky", 0o1777) / "cache").is_dir()


def test_only_a_group_of_one_may_write_to_a_parent(tmp_path, monkeypatch):
    path = made(tmp_path / "team", 0o770) / "cache"
    monkeypatch.setattr(rules, "_is_own_group", lambda number: False)
    with pytest.raises(UnsafeFolder):
        private_folder(path)
    monkeypatch.setattr(rules, "_is_own_group", lambda number: True)
    assert private_folder(path).is_dir()


def test_both_ends_of_a_link_must_be_safe(tmp_path):
    safe, shared = made(tmp_path / "safe", 0o700), made(tmp_path / "open", 0o777)
    (tmp_path / "good").symlink_to(safe)
    (tmp_path / "bad").symlink_to(made(shared / "inner", 0o700))
    (shared / "movable").symlink_to(safe)
    assert private_folder(tmp_path / "good") == safe.resolve()
    for link in (tmp_path / "bad", shared / "movable"):
        with pytest.raises(UnsafeFolder):
            private_folder(link)


def test_windows_keeps_to_the_profile(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setattr(sys, "platform", "win32")
    assert private_folder(tmp_path / "home" / "cache").is_dir()
    with pytest.raises(UnsafeFolder):
        private_folder(tmp_path / "elsewhere")
