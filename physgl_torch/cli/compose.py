"""Hydra's config loader, with its errors put in the user's terms.

`hydra.main` would create the run's folder, write logs into it, and end the process with status 1 on any error.
So this module builds the object behind that decorator, which takes two names from `hydra._internal`.
"""

import difflib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

from hydra import version
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from physgl_torch.errors import InputError, name_some

Config = dict[str, Any]  # resolved, in plain types, without Hydra's own settings
_EXTRAS = {"joblib": "joblib", "slurm": "slurm", "submitit_slurm": "slurm", "submitit_local": "slurm"}


@contextmanager
def hydra_session(config_dir: str | None = None) -> Iterator[Hydra]:
    """Hydra on the package's configs, and on the user's folder of configs if there is one."""
    version.setbase("1.3")
    search_path = create_config_search_path("pkg://physgl_torch.configs")
    if config_dir is not None:
        if not Path(config_dir).is_dir():
            raise InputError(f"--config-dir {config_dir}: no such folder.")
        search_path.prepend("command-line", f"file://{Path(config_dir).absolute()}", SearchPathQuery(provider="schema"))
    hydra = Hydra.create_main_hydra2(task_name="physgl", config_search_path=search_path)
    try:
        yield hydra
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise InputError(_message(hydra, error)) from error
    finally:
        GlobalHydra.instance().clear()
        HydraConfig.instance().cfg = None


def plain(composed: DictConfig) -> Config:
    """The job's settings, with every interpolation resolved."""
    if not isinstance(composed.get("data"), DictConfig):
        raise InputError("data is a group of settings. Set them one by one, as in data.readings=ami.csv.")
    job = OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])
    try:
        return cast(Config, OmegaConf.to_container(job, resolve=True, throw_on_missing=True))
    except OmegaConfBaseException as error:
        raise InputError(_first_line(error)) from error


def _message(hydra: Hydra, error: Exception) -> str:
    text = str(error)
    if isinstance(error, OverrideParseException):
        return f"{error.override}: cannot be read: {text.splitlines()[0]}\nPut quotes round text, as in \"key='text'\"."
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, option = error.missing_cfg_file.rpartition("/")
        if group == "hydra/launcher" and option in _EXTRAS:
            return f"This launcher is not installed. Install it with: pip install 'physgl-torch[{_EXTRAS[option]}]'"
        if not group:
            return f"There is no config named {option}. Give its folder with --config-dir."
        choices = f"Choose from {name_some(error.options, 20)}." if error.options else "Add one with --config-dir."
        return f"{group}={option}: no such choice. {choices}"
    if found := re.match(r"Could not override '([^']*)'", text):
        like = _similar_keys(hydra, found[1])
        hint = f"Did you mean {' or '.join(like)}? " if like else ""
        return f"{found[1]}: no such setting. {hint}Add --cfg job to your other settings to list them all."
    if found := re.match(r"Ambiguous value for argument '(.*)'", text):
        return f"{found[1]}: several values make a sweep. Add --multirun, or write a list as [a,b]."
    cause = f"\n{_first_line(error.__cause__)}" if error.__cause__ else ""
    return (text if isinstance(error, YAMLError) else _first_line(error)) + cause


def _first_line(error: BaseException) -> str:
    key = getattr(error, "full_key", None)
    return f"{key}: " * bool(key) + str(error).partition("\n")[0]


def _similar_keys(hydra: Hydra, key: str) -> list[str]:
    defaults = hydra.compose_config("config", [], RunMode.RUN)
    keys = [known for known in _keys(OmegaConf.to_container(defaults)) if known.startswith("hydra") == ("hydra" in key)]
    regrouped = [known for known in keys if known.endswith(f".{key}") or key.endswith(f".{known}")]
    return regrouped[:2] or difflib.get_close_matches(key, [*keys, "experiment"], 1)


def _keys(node: Any, prefix: str = "") -> Iterator[str]:
    for name, child in node.items() if isinstance(node, dict) else ():
        yield f"{prefix}{name}"
        yield from _keys(child, f"{prefix}{name}.")
