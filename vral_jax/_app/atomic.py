"""Write a file whole, or leave it as it was."""

import os
import secrets
from pathlib import Path


def write_whole(target: Path, content: bytes, mode: int | None = None) -> None:
    """Through a draft beside it. Without a `mode`, the umask sets the permissions."""
    draft = target.with_name(f"{target.stem[:200]}.{secrets.token_hex(8)}.draft")

    def create(path: str, flags: int) -> int:
        return os.open(path, flags, 0o666 if mode is None else mode)

    try:
        with open(draft, "xb", opener=create) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if mode is not None:
            draft.chmod(mode)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
