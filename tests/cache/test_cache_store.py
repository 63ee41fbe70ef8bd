"""The folder's rules, and what becomes of entries in it."""

import os
import sys

import numpy as np
import pytest

from vral_jax._cache import folder as rules
from vral_jax._cache.folder import UnsafeFolder, private_folder
from vral_jax._cache.store import Store

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX modes")

A, B, C = "a" * 64, "b" * 64, "c" * 64
NOISE = np.random.default_rng(0).bytes(1000)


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


DAMAGE = {
    "empty": lambda path: path.write_bytes(b""),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-1]),
    "altered": lambda path: path.write_bytes(path.read_bytes().replace(NOISE[:2], b"??")),
    "renamed": lambda path: path.with_stem(B).replace(path),
    "writable": lambda path: path.chmod(0o666),
    "link": lambda path: path.symlink_to(path.rename(path.with_name("moved"))),
    "pipe": lambda path: (path.unlink(), os.mkfifo(path)),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_bad_entry_is_a_miss_until_it_is_written_again(tmp_path, damage):
    store = Store(tmp_path)
    store.write(A, NOISE)
    store.write(B, b"other")
    DAMAGE[damage](tmp_path / f"{A}.program")
    assert store.read(A) is None
    store.write(A, NOISE)
    assert store.read(A) == NOISE


def test_a_write_that_fails_leaves_the_old_entry_and_no_draft(tmp_path, monkeypatch):
    def fail(*paths):
        raise OSError("disk full")

    store = Store(tmp_path)
    store.write(A, b"old")
    monkeypatch.setattr(os, "replace", fail)
    store.write(A, b"new")
    assert store.read(A) == b"old" and len(os.listdir(tmp_path)) == 1


def test_the_least_recently_used_go_first_and_other_files_stay(tmp_path):
    store = Store(tmp_path, most_bytes=2500)
    store.write(A, NOISE)
    store.write(B, NOISE)
    older = ["notes.program", f"{C}.left.draft"]
    for name in older:
        (tmp_path / name).write_bytes(NOISE)
    for age, name in enumerate([*older, f"{A}.program", f"{B}.program"]):
        os.utime(tmp_path / name, (age, age))
    assert store.latest("") == B and store.latest("a") == A and store.latest("c") is None
    store.read(A)
    store.write(C, NOISE)
    assert set(os.listdir(tmp_path)) == {"notes.program", f"{A}.program", f"{C}.program"}


def test_an_entry_above_the_bound_evicts_nothing(tmp_path):
    store = Store(tmp_path, most_bytes=500)
    store.write(A, b"small")
    store.write(B, NOISE)
    assert os.listdir(tmp_path) == [f"{A}.program"]
