"""From what follows the verb to one run, a sweep, or a look at the config."""

import argparse
from importlib import import_module
from typing import NoReturn

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import OmegaConf

from physgl_torch.cli.compose import hydra_session, plain
from physgl_torch.cli.overrides import quote_override
from physgl_torch.errors import InputError


class _Flags(argparse.ArgumentParser):
    """Hydra's flags, accepted anywhere among the overrides."""

    def __init__(self) -> None:
        super().__init__(add_help=False, allow_abbrev=False)
        self.add_argument("overrides", nargs="*")
        mode = self.add_mutually_exclusive_group()
        mode.add_argument("--run", "-r", action="store_true")
        mode.add_argument("--multirun", "-m", action="store_true")
        mode.add_argument("--cfg", "-c", choices=["job", "hydra", "all"])
        topics = ["all", "config", "defaults", "defaults-tree", "plugins", "searchpath"]
        mode.add_argument("--info", "-i", nargs="?", const="all", choices=topics)
        self.add_argument("--resolve", action="store_true")
        self.add_argument("--package", "-p")
        self.add_argument("--config-dir", "-cd")
        self.add_argument("--config-name", "-cn", default="config")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"physgl: {message}\nSettings are written KEY=VALUE, without dashes. See physgl --help.")


def launch(verb: str, arguments: list[str]) -> int:
    """Do what the arguments ask, and return the exit status. A single run that fails raises."""
    flags = _Flags().parse_intermixed_args(arguments)
    sweeping = flags.multirun or "hydra.mode=MULTIRUN" in flags.overrides
    overrides = [quote_override(override, sweeping) for override in flags.overrides]
    with hydra_session(flags.config_dir) as hydra:
        if flags.cfg:
            hydra.show_cfg(flags.config_name, overrides, flags.cfg, flags.package, flags.resolve)
            return 0
        if flags.info:
            hydra.show_info(flags.info, flags.config_name, overrides)
            return 0
        composed = hydra.compose_config(flags.config_name, overrides, RunMode.MULTIRUN if sweeping else RunMode.RUN)
        if verb != "fleet" and (composed.get("table") or OmegaConf.select(composed, "cluster.address")):
            raise InputError(f"table and cluster.address are settings of physgl fleet, not of physgl {verb}.")
        if sweeping or composed.hydra.mode == RunMode.MULTIRUN:
            from physgl_torch.cli.sweep import sweep

            return sweep(verb, hydra, composed, overrides)
        HydraConfig.instance().set_config(composed)
        config = plain(composed)
        config["output"] = config["output"] or composed.hydra.run.dir
    outcome = import_module(f"physgl_torch.cli.{verb}").run(config)
    print(outcome.text)
    return outcome.status
