"""Paths as users type them after an equals sign, where the shell expands neither `~` nor `*`."""

import os
import shlex
from glob import glob
from pathlib import Path


def as_path(value: object) -> Path:
    """A setting as a path. Unlike `Path.expanduser`, this keeps a name such as `~draft` that is no user's home."""
    return Path(os.path.expanduser(str(value)))  # noqa: PTH111


def resume_in(folder: Path) -> str:
    """The settings that continue the work in this folder, quoted for the shell."""
    return shlex.join([f"resume={folder}", f"output={folder}"])


def matches(path: Path) -> list[Path]:
    """The path itself if it exists, or else what it matches as a glob, by the table reader's rules."""
    if os.path.lexists(path):
        return [path]
    found = (glob(pattern, recursive=True) for pattern in (str(path).replace("[", "[[]"), str(path)))  # noqa: PTH207
    return [Path(match) for match in next(filter(None, found), [])]
