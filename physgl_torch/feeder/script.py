"""A user's DSS files as one list of commands, and an OpenDSS engine that has run it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import opendssdirect

from physgl_torch.errors import InputError

Engine = Any  # an OpenDSSDirect.py context


@dataclass(frozen=True)
class Script:
    """Commands that build the model from any working folder, and what the user should know of them."""

    commands: tuple[str, ...]
    warnings: tuple[str, ...] = ()


def load_model(master: Path) -> tuple[Engine, Script]:
    """A private engine that holds the model of this master file."""
    if not master.is_file():
        raise InputError(f"{master}: no such file.")
    script = Script((f'Redirect "{master.resolve()}"',))
    engine = opendssdirect.dss.NewContext()
    engine.Basic.AllowChangeDir(False)
    engine.Basic.AllowEditor(False)
    engine(script.commands[0])
    return engine, script
