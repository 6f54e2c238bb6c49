"""Write files so that a kill at any moment leaves a whole one."""

import os
from pathlib import Path


def check_writable(path: Path) -> None:
    """Fail now, and not after the first hour of training."""
    path.parent.mkdir(parents=True, exist_ok=True)
    _beside(path, "partial").touch()
    _beside(path, "partial").unlink()


def write_whole(path: Path, data: bytes, keep_previous: bool = False) -> None:
    """Replace the file in one step. With `keep_previous`, an old one becomes NAME.previous."""
    partial = _beside(path, "partial")
    with partial.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    if keep_previous and path.exists():
        path.replace(_beside(path, "previous"))
    partial.replace(path)


def _beside(path: Path, suffix: str) -> Path:
    return path.with_name(f"{path.name}.{suffix}")
