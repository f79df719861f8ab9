"""A feeder and its readings in, a result out."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from physgl_torch.errors import InputError
from physgl_torch.estimation.conclusion import conclude, unfitted
from physgl_torch.estimation.diagnosis import Diagnosis
from physgl_torch.estimation.faults import Faults
from physgl_torch.estimation.gauss_newton import GaussNewton
from physgl_torch.estimation.inference import Inference
from physgl_torch.estimation.journal import Journal, digest
from physgl_torch.estimation.memory import runs_that_fit
from physgl_torch.estimation.merging import merge
from physgl_torch.estimation.noise import Noise
from physgl_torch.estimation.partition import split
from physgl_torch.estimation.prior import LearntPrior, Prior
from physgl_torch.estimation.problem import Context, Estimator, Fit, Problem
from physgl_torch.estimation.result import Result
from physgl_torch.estimation.rounds import Rounds
from physgl_torch.estimation.screening import screen
from physgl_torch.estimation.validation import why_hopeless
from physgl_torch.feeder.network import Feeder
from physgl_torch.flow.device import pick_device, tensor
from physgl_torch.flow.transition import Transition
from physgl_torch.readings.aligned import Readings

Inputs = tuple[Feeder, Readings]


def estimate(
    feeder: Feeder,
    readings: Readings,
    *,
    estimator: Estimator | None = None,
    prior: Prior | None = None,
    noise: Noise | None = None,
    faults: Faults | None = None,
    transition: Transition | str | None = None,
    holdout: float = 0.2,
    device: str | torch.device = "auto",
    seed: int = 0,
    memory_gib: float | None = None,
    journal: Journal | None = None,
    executor: Executor | None = None,
) -> Result:
    """Estimate the series impedance of every line, with error bars, and test the result on held-out days.

    The defaults are those of `physgl train`. `holdout` is the share of days that test the result. Readings with
    boundaries are fitted in partitions, on `executor` or else on threads.
    """
    choices: dict[str, Any] = {"estimator": estimator, "prior": prior, "noise": noise, "faults": faults}
    choices |= {"transition": transition, "holdout": holdout, "device": device, "memory_gib": memory_gib}
    return estimate_many([(feeder, readings)], seeds=[seed], journal=journal, executor=executor, **choices)[0]


def estimate_many(
    cases: Sequence[Inputs],
    *,
    seeds: Sequence[int] | None = None,
    estimator: Estimator | None = None,
    prior: Prior | None = None,
    noise: Noise | None = None,
    faults: Faults | None = None,
    transition: Transition | str | None = None,
    holdout: float = 0.2,
    device: str | torch.device = "auto",
    memory_gib: float | None = None,
    journal: Journal | None = None,
    executor: Executor | None = None,
) -> list[Result]:
    """Independent runs, each with the result that it would have alone.

    Cases that differ only in their records and readings train together, as many at a time as fit in `memory_gib`
    (by default, half of what is free). The other keywords are those of `estimate`.
    """
    seeds = [0] * len(cases) if seeds is None else seeds
    if len(seeds) != len(cases):
        raise InputError(f"{len(seeds)} seeds were given for {len(cases)} cases. Give one for each.")
    if not 0 <= holdout < 1:
        raise InputError(f"holdout={holdout} must be a share of the days, from 0 to below 1.")
    estimator, prior, noise, faults = (
        estimator or GaussNewton(),
        prior or LearntPrior(),
        noise or Noise(),
        faults or Faults(),
    )
    context = Context(prior, noise, faults, transition or "network", pick_device(device), journal or Journal())
    settings: dict[str, Any] = {"estimator": estimator, "prior": prior, "noise": noise, "faults": faults}
    settings |= {"transition": context.transition, "holdout": holdout}
    for feeder, readings in cases:
        context.prior.check(feeder)
        _check_match(feeder, readings)

    results: dict[int, Result] = {}
    if cases:
        context.journal.begin(cases[0][0], lambda: digest([settings, list(seeds), *_contents(cases)]))
    try:
        for batch in _batches(cases, estimator, context, memory_gib):
            own = replace(context, journal=context.journal.scoped(f"batch {batch[0]}-{batch[-1]}"))
            found = _estimate([cases[k] for k in batch], [seeds[k] for k in batch], estimator, own, holdout, executor)
            for k, (diagnosis, fit, hopeless, timings) in zip(batch, found, strict=True):
                began = time.perf_counter()
                described = {**settings, "seed": seeds[k], "device": context.device}
                results[k] = conclude(*cases[k], diagnosis, fit, hopeless, described)
                results[k].summary["timings"] = {**timings, "validation": time.perf_counter() - began}
    finally:
        context.journal.end()
    return [results[k] for k in range(len(cases))]


def _check_match(feeder: Feeder, readings: Readings) -> None:
    buses = np.array([feeder.node_bus[load.ports.max()] for load in feeder.loads])
    inside = readings.meter_load.max() < len(buses) and readings.meter_nodes.max() < len(feeder.node_bus)
    if not inside or (buses[readings.meter_load] != feeder.node_bus[readings.meter_nodes.max(1)]).any():
        raise InputError(f"These readings were read for another feeder than {feeder}. Read them again with it.")


def _contents(cases: Sequence[Inputs]) -> Iterator[Any]:
    for feeder, readings in cases:
        yield from (feeder.entries.z_ohm, readings.p_kw, readings.q_kvar, readings.v_volt, readings.source_volts)
        yield from (readings.times.asi8, readings.meter_nodes, readings.positions, len(readings.boundaries))


def _wiring(feeder: Feeder) -> str:
    """A fingerprint of all that the power flow takes from a feeder, but for the series impedances."""
    parts = [feeder.source_nodes, feeder.meter_nodes, *(load.ports for load in feeder.loads)]
    parts += [array for line in feeder.lines for array in (line.nodes, line.shunt_siemens.round(9) + 0)]
    return digest(parts + [array for element in feeder.elements for array in (element.nodes, element.y_siemens)])


def _batches(
    cases: Sequence[Inputs], estimator: Estimator, context: Context, memory_gib: float | None
) -> list[list[int]]:
    alike: dict[tuple, list[int]] = {}
    for k, (feeder, readings) in enumerate(cases):
        cuts = tuple((boundary.line, boundary.bus) for boundary in readings.boundaries)
        wiring = _wiring(replace(feeder, meter_nodes=readings.meter_nodes)) if len(cases) > 1 else ""
        alike.setdefault((wiring, readings.v_volt.shape, cuts), []).append(k)
    batches = []
    for (_, (steps, meters), _), members in alike.items():
        directions = getattr(estimator, "directions", None)
        size = runs_that_fit(cases[members[0]][0], steps, meters, directions, context.device, memory_gib)
        batches += [members[k : k + size] for k in range(0, len(members), size)]
    return batches


def _estimate(
    cases: list[Inputs],
    seeds: list[int],
    estimator: Estimator,
    context: Context,
    holdout: float,
    executor: Executor | None,
) -> Iterator[tuple[Diagnosis, Fit, str | None, dict[str, float]]]:
    """For each case of one batch: its diagnosis, its fit, why it was not fitted if so, and the batch's seconds."""
    began = time.perf_counter()
    problems, reasons = _screen(cases, seeds, context, holdout)
    screened = time.perf_counter()
    if cases[0][1].boundaries:
        parts = [split(*case) for case in cases]
        with ThreadPoolExecutor(min(len(parts[0]), torch.get_num_threads())) as threads:
            try:
                jobs = [
                    (executor or threads).submit(
                        _fit_part,
                        [(part.feeder, part.readings) for part in same],
                        seeds,
                        estimator,
                        replace(context, journal=context.journal.scoped(f"part {k}")),
                        holdout,
                    )
                    for k, same in enumerate(zip(*parts, strict=True))
                ]
                pieces = list(zip(*(job.result() for job in jobs), strict=True))
            except BaseException:
                context.journal.end()  # stops the other threads
                raise
        fits = [merge(unfitted(each, context), *rest) for each, *rest in zip(problems, parts, pieces, strict=True)]
        fits = [replace(fit, problem=_reviewed(fit.problem, fit.z_tested_ohm, context)) for fit in fits]
    else:
        fits = _fit(problems, reasons, estimator, context)
    timings = {"screening": screened - began, "fit": time.perf_counter() - screened}
    for problem, fit, reason in zip(problems, fits, reasons, strict=True):
        diagnosis = Diagnosis(problem, context)
        diagnosis.revise(fit.problem.moves, fit.problem.positions, fit.problem.resolved)
        yield diagnosis, fit, reason, timings


def _screen(
    cases: list[Inputs], seeds: list[int], context: Context, holdout: float
) -> tuple[list[Problem], list[str | None]]:
    problems = [
        screen(*case, context.faults, holdout, seed, context.device) for case, seed in zip(cases, seeds, strict=True)
    ]
    return problems, [why_hopeless(problem, readings) for problem, (_, readings) in zip(problems, cases, strict=True)]


def _fit_part(
    cases: list[Inputs], seeds: list[int], estimator: Estimator, context: Context, holdout: float
) -> list[Fit]:
    return _fit(*_screen(cases, seeds, context, holdout), estimator, context)


def _fit(problems: list[Problem], reasons: list[str | None], estimator: Estimator, context: Context) -> list[Fit]:
    """A fit with error bars for each problem; the records, where there is a reason not to try."""
    fits = {k: unfitted(problems[k], context) for k, reason in enumerate(reasons) if reason}
    alike: dict[tuple, dict[int, Problem]] = {}
    for k, problem in enumerate(problems):
        if k not in fits:
            if not isinstance(estimator, Rounds):  # which review their problems as they go
                problem = _reviewed(problem, problem.feeder.entries.z_ohm, context)
            alike.setdefault((problem.moves, problem.positions is None), {})[k] = problem
    for batch in alike.values():
        with torch.enable_grad():
            own = replace(context, journal=context.journal.scoped(f"from {min(batch)}"))
            fits |= zip(batch, estimator.fit(list(batch.values()), own), strict=True)
    return [
        fit if fit.uncertainty else replace(fit, uncertainty=Inference(fit.problem, context).laplace(fit.z_ohm))
        for _, fit in sorted(fits.items())
    ]


def _reviewed(problem: Problem, z_ohm: np.ndarray, context: Context) -> Problem:
    """The problem with the phases and positions that its residuals show at these impedances."""
    if not (context.faults.phases or context.faults.controls) or not np.isfinite(problem.v_volt).any():
        return problem
    diagnosis, z = Diagnosis(problem, context), tensor(z_ohm, context.device)
    for _ in range(3):
        if not diagnosis.review(diagnosis.at(z), diagnosis.volts(z)):
            break
    return diagnosis.problem
