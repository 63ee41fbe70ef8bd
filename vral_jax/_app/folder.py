"""Folders fit to hold machine code: the user owns them, and nobody else can write."""

import os
import stat
import sys
from pathlib import Path


class UnsafeFolder(OSError):
    """Somebody else could put a program there."""


def private_folder(path: Path) -> Path:
    """The real path of the folder, which is made if it is missing. Raises `OSError`."""
    path = path.absolute()
    real = Path(os.path.realpath(path))
    if sys.platform == "win32":
        # Modes mean nothing here, but by default a profile is closed to other users.
        if not real.is_relative_to(os.path.realpath(os.path.expanduser("~"))):
            raise UnsafeFolder(f"{real} is outside your profile")
        real.mkdir(mode=0o700, parents=True, exist_ok=True)
        return real
    for part in (*reversed(path.parents), path):
        if os.path.lexists(part):
            _check_step(part)
    for part in (*reversed(real.parents), real):
        if not os.path.lexists(part):
            part.mkdir(mode=0o700, exist_ok=True)
        _check_step(part)
    status = real.lstat()
    if not stat.S_ISDIR(status.st_mode):
        raise NotADirectoryError(real)
    if status.st_uid != os.geteuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        raise UnsafeFolder(f"others own or can write to {real}")
    return real


def _check_step(path: Path) -> None:
    """Whoever can change a folder or a link on the way can swap all that lies below."""
    status = path.lstat()
    if status.st_uid not in (0, os.geteuid()):
        raise UnsafeFolder(f"another user owns {path}")
    mode = status.st_mode
    # In a sticky folder, such as /tmp, people can move only what they own.
    if not stat.S_ISDIR(mode) or mode & stat.S_ISVTX:
        return
    if mode & stat.S_IWOTH or (mode & stat.S_IWGRP and not _is_own_group(status.st_gid)):
        raise UnsafeFolder(f"others can write to {path}")


def _is_own_group(number: int) -> bool:
    """Many systems give each user a group of one, and let it write to every new folder."""
    import grp
    import pwd

    try:
        user, group = pwd.getpwuid(os.geteuid()), grp.getgrgid(number)
    except KeyError:
        return False
    is_namesake = number == user.pw_gid and group.gr_name == user.pw_name
    return is_namesake and set(group.gr_mem) <= {user.pw_name}
