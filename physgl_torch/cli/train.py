"""`physgl train`: from a resolved config to a trained and saved run."""

import time
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from physgl_torch.cli.digest import digest, table_row
from physgl_torch.cli.outcome import Outcome
from physgl_torch.cli.settings import Config
from physgl_torch.cli.settings.freshness import finished_summary, model_digest, stamps
from physgl_torch.cli.settings.inputs import input_files, named_feeder, reader_arguments, seed_of
from physgl_torch.cli.settings.objects import build, checked
from physgl_torch.cli.settings.paths import as_path, resume_in
from physgl_torch.cli.simulate import simulated_case
from physgl_torch.errors import InputError, name_some
from physgl_torch.estimation.pipeline import estimate, estimate_many
from physgl_torch.feeder.network import Feeder
from physgl_torch.feeder.read import read_feeder
from physgl_torch.feeder.write import check_editable
from physgl_torch.flow.device import pick_device
from physgl_torch.readings.aligned import Readings
from physgl_torch.readings.read import read_readings
from physgl_torch.results.journal import Journal
from physgl_torch.results.progress import ProgressLine
from physgl_torch.results.result import Result
from physgl_torch.results.store import check_output, checkpoint_for_run, latest_checkpoint, save_result
from physgl_torch.study.planted import Planted, beside_findings, comparison_text, tally
from physgl_torch.study.scores import madr_scores

_CHOICES = ("estimator", "prior", "noise", "faults", "transition")
_VALUES = ("holdout", "device", "memory_gib")


@dataclass(frozen=True)
class _Case:
    """What a run has read or simulated."""

    config: Config
    files: list[Path]
    origins: dict[str, Any]  # what tells later whether the inputs have changed
    seconds: float
    feeder: Feeder
    readings: Readings
    true_z_ohm: np.ndarray | None
    facts: dict[str, float]  # of a simulation
    planted: tuple[Planted, ...] | None


def run(config: Config, executor: Executor | None = None) -> Outcome:
    """Read or simulate, estimate, and save in `output`.

    The config is a plain dict and no Hydra need be running, so any worker process can call this.
    `executor` fits the partitions, if there are any.
    """
    folder, choices = as_path(config["output"]), _choices(config)
    journal = Journal(
        progress=checked("progress", config["progress"], bool),
        checkpoint=checkpoint_for_run(folder),
        resume=None if config["resume"] is None else _checkpoint(as_path(config["resume"])),
    )
    with _showing("reading the inputs", journal.progress):
        case = _read(config)
    began = time.perf_counter()
    try:
        result = estimate(
            case.feeder, case.readings, seed=config["seed"], journal=journal, executor=executor, **choices
        )
    except KeyboardInterrupt as interrupt:
        if checkpoint_for_run(folder).exists():
            interrupt.add_note(f"To continue, repeat the command with {resume_in(folder)}")
        raise
    with _showing("writing the result", journal.progress):
        return _save(case, result, time.perf_counter() - began)


@contextmanager
def _showing(stage: str, progress: bool) -> Iterator[None]:
    with closing(ProgressLine()) as line:
        if progress:
            line.show(stage)
        yield


def batch_key(config: Config) -> str:
    """Runs with the same key differ only in their inputs and seeds, so they can train together."""
    return repr([config[key] for key in (*_CHOICES, *_VALUES, "voltage_limits_pu")])


def run_together(configs: Mapping[int, Config]) -> Iterator[tuple[int, dict[str, Any] | Exception]]:
    """For runs of one `batch_key`, the table row of each as it is saved, or the error that stopped it.

    A finished run is kept if it has `resume`, and one that was interrupted alone continues alone.
    """
    cases: dict[int, _Case] = {}
    for number, config in configs.items():
        try:
            if config["resume"] is not None and (finished_summary(config) is not None or _state(config)):
                yield number, run_unless_finished(config)
            else:
                choices, progress = _choices(config), checked("progress", config["progress"], bool)
                cases[number] = _read(config)
        except Exception as error:
            yield number, error
    batches = [list(cases)] if cases else []
    while batches:
        numbers, began = batches.pop(), time.perf_counter()
        inputs = [(cases[k].feeder, cases[k].readings) for k in numbers]
        try:
            seeds = [configs[k]["seed"] for k in numbers]
            results = estimate_many(inputs, seeds=seeds, journal=Journal(progress), **choices)
        except Exception as error:  # one run's failure ends its batch, so halve that until the run stands alone
            if len(numbers) == 1:
                yield numbers[0], error
            else:
                batches += [numbers[len(numbers) // 2 :], numbers[: len(numbers) // 2]]
            continue
        share = (time.perf_counter() - began) / len(numbers)
        for number, result in zip(numbers, results, strict=True):
            try:
                yield number, _save(cases.pop(number), result, share).row
            except Exception as error:
                yield number, error


def run_unless_finished(config: Config, executor: Executor | None = None) -> dict[str, Any]:
    """The table row of one of many runs, which is kept if finished, continued if `resume` has its state, or begun."""
    if (summary := finished_summary(config)) is not None:
        return table_row(summary)
    return run(config | {"resume": _state(config)}, executor).row


def _state(config: Config) -> str | None:
    """The checkpoint of an unfinished run in the folder `resume`."""
    state = None if config["resume"] is None else checkpoint_for_run(as_path(config["resume"]))
    return str(state) if state and state.exists() else None


def _read(config: Config) -> _Case:
    files = input_files(config)
    check_output(as_path(config["output"]), files)
    began = time.perf_counter()
    _check_case(config)
    origins: dict[str, Any] = {"inputs": stamps(files)}
    model = named_feeder(config)
    origins["model_digest"] = model_digest(model)
    parts = _case(config, model)
    return _Case(config, files, origins, time.perf_counter() - began, *parts)


def _save(case: _Case, result: Result, fit_seconds: float) -> Outcome:
    began, folder = time.perf_counter(), as_path(case.config["output"])
    timings = {"inputs": case.seconds, **result.summary["timings"]}
    summary: dict[str, Any] = result.summary | {"timings": timings, "config": case.config, **case.origins}
    if case.true_z_ohm is not None:
        summary["scores"] = madr_scores(case.feeder.entries.z_ohm, result.z_ohm, case.true_z_ohm) | case.facts
    comparison = []
    if case.planted is not None:
        rows = beside_findings(case.planted, result.findings, result.lines)
        summary |= {"planted": rows, "scores": {**summary["scores"], **tally(rows)}}
        comparison = [comparison_text(rows)]
    result = replace(result, summary=summary)
    save_result(result, folder, case.files)
    text = "\n\n".join([digest(result, folder), *comparison])
    return Outcome(text, table_row(summary) | {"seconds": case.seconds + fit_seconds + time.perf_counter() - began})


def _choices(config: Config) -> dict[str, Any]:
    """The keywords of `estimate`, checked before any large file is read."""
    if not 0 <= checked("holdout", config["holdout"], float) < 1:
        raise InputError(f"holdout={config['holdout']}: it must be a fraction from 0 to below 1, such as 0.2.")
    checked("memory_gib", config["memory_gib"], float | None)
    pick_device(checked("device", config["device"], str))
    objects = {name: build(name, config[name]) for name in _CHOICES}
    objects["voltage_limits_pu"] = checked("voltage_limits_pu", config["voltage_limits_pu"], tuple[float, ...])
    seed_of(config)
    return objects | {key: config[key] for key in _VALUES}


def _checkpoint(resume: Path) -> Path:
    found = latest_checkpoint(resume) if resume.is_dir() else resume
    if found is None or not found.exists():
        raise InputError(f"resume={resume}: no checkpoint there. Leave out resume to start afresh.")
    return found


def _check_case(config: Config) -> None:
    """Refuse settings that name neither readings nor a simulation, before a large model is read."""
    if "readings" in reader_arguments(config):
        if config.get("planting") is not None:
            raise InputError("planting goes with a simulated case, not with data.readings. Leave out one of them.")
        return
    if model := config["data"]["feeder"]:
        raise InputError(
            f"data.readings is missing. Name the meter readings that go with {model}.\n"
            f"To try this model on simulated readings, write feeder={model}."
        )
    if config["truth"] is not None:
        raise InputError("truth goes with data.readings: a simulated case brings its own. Leave it out.")


def _case(
    config: Config, model: Feeder
) -> tuple[Feeder, Readings, np.ndarray | None, dict[str, float], tuple[Planted, ...] | None]:
    """The records and readings; and, where known, the true impedances, the facts of the simulation and its faults."""
    arguments = reader_arguments(config)
    if "readings" in arguments:
        check_editable(model)
        true_z_ohm = None if config["truth"] is None else _truth(as_path(config["truth"]), model)
        return model, read_readings(feeder=model, **arguments), true_z_ohm, {}, None
    case = simulated_case(config, model)
    return case.feeder, case.readings, case.true_z_ohm, {"unbalance": case.unbalance}, case.planted


def _truth(master: Path, feeder: Feeder) -> np.ndarray:
    """(entries,) complex ohms of the feeder's lines, as another model has them."""
    true = {line.name: line.z_ohm for line in read_feeder(master, feeder.source_bus).lines}
    if other := [line.name for line in feeder.lines if len(true.get(line.name, ())) != len(line.z_ohm)]:
        raise InputError(f"truth={master}: not the feeder of {feeder.master.name}; it lacks lines {name_some(other)}.")
    return np.concatenate([true[line.name][np.triu_indices(len(line.z_ohm))] for line in feeder.lines])
