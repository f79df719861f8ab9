"""Paths as users type them after an equals sign, where the shell expands neither `~` nor `*`."""

import os
import shlex
from pathlib import Path

from physgl_torch.feeder.files import globbed


def as_path(value: object) -> Path:
    """A setting as a path. Unlike `Path.expanduser`, this keeps a name such as `~draft` that is no user's home."""
    return Path(os.path.expanduser(str(value)))  # noqa: PTH111


def resume_in(folder: Path) -> str:
    """The settings that continue the work in this folder, quoted for the shell."""
    return shlex.join([f"resume={folder}", f"output={folder}"])


def matches(path: Path) -> list[Path]:
    """The path itself if it exists, or else what it matches as a glob."""
    return [path] if os.path.lexists(path) else globbed(path)
