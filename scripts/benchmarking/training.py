"""A whole `physgl train`, from the start of its process to its saved files."""

import json
from dataclasses import dataclass
from pathlib import Path

from benchmarking.process import measured
from physgl_torch.errors import InputError
from physgl_torch.estimation.gauss_newton import GaussNewton
from physgl_torch.estimation.memory import needed_bytes
from physgl_torch.feeder.network import Feeder
from physgl_torch.readings.options import TABLES
from physgl_torch.study.case_files import save_case
from physgl_torch.study.simulate import Simulation, simulate

_PHYSGL = "from physgl_torch.cli.main import main; raise SystemExit(main())"


@dataclass(frozen=True)
class Training:
    """One measured run."""

    seconds: float
    peak_bytes: int
    estimated_bytes: int  # what the product reckons before it starts, beyond its libraries and readings
    summary: dict


def case_arguments(folder: Path) -> dict[str, str]:
    """The `data.*` settings in a folder's case.json. Its relative paths start from that folder."""
    try:
        given = json.loads((folder / "case.json").read_bytes())
        data = {key.removeprefix("data."): str(value) for key, value in given.items()}
    except (OSError, ValueError, AttributeError) as error:
        raise InputError(f"{folder / 'case.json'}: cannot be read as an object of data settings: {error}") from None
    if not {"feeder", "readings"} <= data.keys():
        raise InputError(f"{folder / 'case.json'}: it must name a feeder and its readings.")
    return data | {key: str(folder / data[key]) for key in ("feeder", *TABLES) if key in data}


def simulated_arguments(feeder: Feeder, steps: int, peak_kw: float | None, folder: Path) -> dict[str, str]:
    """The `data.*` settings of a case that is written into this folder."""
    files = save_case(simulate(feeder, Simulation(steps=steps, peak_kw=peak_kw)), folder)
    return {key: str(path) for key, path in files.items()} | {"source_bus": feeder.source_bus}


def train(feeder: Feeder, data: dict[str, str], output: Path, repeats: int, threads: int) -> Training:
    """The shortest time and the highest peak of several runs with the default settings, on the CPU."""
    settings = [*(f"data.{key}={value}" for key, value in data.items()), f"output={output}", "device=cpu"]
    runs = [measured(["-c", _PHYSGL, "train", *settings], threads) for _ in range(repeats)]
    summary = json.loads((output / "summary.json").read_bytes())
    estimate = sum(needed_bytes(feeder, summary["data"]["steps"], summary["data"]["meters"], GaussNewton()))
    return Training(min(run[0] for run in runs), max(run[1] for run in runs), estimate, summary)


def start_up(threads: int) -> tuple[float, int]:
    """Seconds and bytes of a process that only imports what `physgl train` does."""
    imports = "import gc; gc.set_threshold(50_000); import physgl_torch.cli.train; gc.freeze()"
    return measured(["-c", imports], threads)[:2]
