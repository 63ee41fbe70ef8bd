"""Entries in a private folder: each whole or absent, and together of a bounded size."""

import contextlib
import hashlib
import os
import re
import stat
import zlib
from pathlib import Path

from .._atomic import write_whole
from .folder import is_private, private_folder

# Room for over a hundred solves.
MOST_BYTES = 256 * 2**20

_CHECKSUM_BYTES = hashlib.sha256().digest_size
# An entry, or the draft of one that a killed process left. Nothing else is ever deleted.
_OWN_NAME = re.compile(r"[0-9a-f]{64,}\.(program|\w+\.draft)")
# Neither follow a link nor wait for a pipe's writer.
_READ_FLAGS = sum(getattr(os, f, 0) for f in ("O_NOFOLLOW", "O_NONBLOCK", "O_BINARY"))


class Store:
    """Only the constructor raises `OSError`. Later, a fault of the disk is a miss."""

    def __init__(self, folder: Path, most_bytes: int = MOST_BYTES) -> None:
        self.folder, self.most_bytes = private_folder(folder), most_bytes

    def read(self, key: str) -> bytes | None:
        try:
            with open(self._path(key), "rb", opener=_open_plain) as file:
                status = os.fstat(file.fileno())
                if not (stat.S_ISREG(status.st_mode) and is_private(status)):
                    return None
                checksum, packed = file.read(_CHECKSUM_BYTES), file.read(self.most_bytes)
        except OSError:
            return None
        if checksum != _checksum(key, packed):
            return None
        with contextlib.suppress(OSError):
            # Eviction goes by this time.
            os.utime(self._path(key))
        return zlib.decompress(packed)

    def write(self, key: str, content: bytes) -> None:
        packed = zlib.compress(content)
        entry = _checksum(key, packed) + packed
        if len(entry) > self.most_bytes:
            return
        with contextlib.suppress(OSError):
            write_whole(self._path(key), entry, 0o600)
        self._evict()

    def latest(self, prefix: str) -> str | None:
        """Of the keys that start so, the one that was used last."""
        names = (path.name.partition(".") for _, _, path in self._newest_first())
        keys = (key for key, _, ending in names if ending == "program")
        return next((key for key in keys if key.startswith(prefix)), None)

    def _path(self, key: str) -> Path:
        return self.folder / f"{key}.program"

    def _newest_first(self) -> list[tuple[int, int, Path]]:
        """Times, sizes and paths. Other processes may be deleting meanwhile."""
        files = []
        with contextlib.suppress(OSError):
            for path in self.folder.iterdir():
                if _OWN_NAME.fullmatch(path.name):
                    with contextlib.suppress(OSError):
                        status = path.lstat()
                        files.append((status.st_mtime_ns, status.st_size, path))
        return sorted(files, reverse=True)

    def _evict(self) -> None:
        total = 0
        for _, size, path in self._newest_first():
            total += size
            if total > self.most_bytes:
                with contextlib.suppress(OSError):
                    path.unlink()


def _open_plain(path: str, flags: int) -> int:
    return os.open(path, flags | _READ_FLAGS)


def _checksum(key: str, packed: bytes) -> bytes:
    """With the key in it, an entry is worthless under any other name."""
    return hashlib.sha256(key.encode() + packed).digest()
