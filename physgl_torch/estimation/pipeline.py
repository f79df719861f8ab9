"""A feeder and its readings in, a result out."""

import time
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from physgl_torch.errors import InputError
from physgl_torch.estimation.batching import Inputs, batches, halving
from physgl_torch.estimation.conclusion import conclude
from physgl_torch.estimation.consequences import USUAL_LIMITS_PU, Consequences
from physgl_torch.estimation.faults import Faults
from physgl_torch.estimation.fitting import fit_batch
from physgl_torch.estimation.gauss_newton import GaussNewton
from physgl_torch.estimation.noise import Noise
from physgl_torch.estimation.prior import LearntPrior, Prior
from physgl_torch.estimation.problem import Context, Estimator
from physgl_torch.estimation.unphysical import without_unphysical
from physgl_torch.estimation.validation import gather_evidence
from physgl_torch.feeder.network import Feeder
from physgl_torch.flow.device import pick_device
from physgl_torch.flow.transition import Transition
from physgl_torch.readings.aligned import Readings
from physgl_torch.results.journal import FORMAT_VERSION, Journal, digest
from physgl_torch.results.result import Result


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
    voltage_limits_pu: Sequence[float] = USUAL_LIMITS_PU,
) -> Result:
    """Estimate the lines and service transformers, with error bars, and test the result on held-out days.

    The defaults are those of `physgl train`. `holdout` is the share of days that test the result. Readings with
    boundaries are fitted in partitions, on `executor` or else on threads. `voltage_limits_pu` are the customers'
    lower and upper limits, for `summary["consequences"]`; they do not change the estimate.
    """
    choices: dict[str, Any] = {"estimator": estimator, "prior": prior, "noise": noise, "faults": faults}
    choices |= {"transition": transition, "holdout": holdout, "device": device, "memory_gib": memory_gib}
    choices["voltage_limits_pu"] = voltage_limits_pu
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
    voltage_limits_pu: Sequence[float] = USUAL_LIMITS_PU,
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
    consequences = Consequences(voltage_limits_pu, context)
    for feeder, readings in cases:
        context.prior.check(feeder)
        _check_match(feeder, readings)

    results: dict[int, Result] = {}
    if cases:
        fingerprint = partial(_fingerprint, cases, seeds, settings)
        context.journal.begin(cases[0][0], partial(fingerprint, FORMAT_VERSION), earlier=fingerprint)

    def train(batch: list[int]) -> None:
        own = replace(context, journal=context.journal.scoped(f"batch {batch[0]}-{batch[-1]}"))
        fits, reasons, timings = fit_batch(
            [cases[k] for k in batch], [seeds[k] for k in batch], estimator, own, holdout, executor
        )
        began = time.perf_counter()
        context.journal.stage("testing the estimate, and making the work list")
        if isinstance(estimator, GaussNewton):
            fits = [without_unphysical(fit, context) for fit in fits]
        for k, fit, evidence, hopeless in zip(batch, fits, gather_evidence(fits, context), reasons, strict=True):
            described = {**settings, "seed": seeds[k], "device": context.device}
            results[k] = conclude(*cases[k], fit, evidence, hopeless, context, described)
        validated = time.perf_counter()
        context.journal.stage("finding what the corrections change")
        for k, fit in zip(batch, fits, strict=True):
            improved = results[k].summary["verdict"] == "improved"
            results[k].summary["consequences"] = consequences.of(fit) if improved else None
        timings |= {"validation": validated - began, "consequences": time.perf_counter() - validated}
        for k in batch:
            results[k].summary["timings"] = dict(timings)

    try:
        halving(train, batches(cases, estimator, context, memory_gib))
    finally:
        context.journal.end()
    return [results[k] for k in range(len(cases))]


def _check_match(feeder: Feeder, readings: Readings) -> None:
    nodes, bus = np.array([load.ports.max() for load in readings.metered(feeder).loads]), feeder.node_bus
    inside = readings.meter_load.max() < len(nodes) and max(nodes.max(), readings.meter_nodes.max()) < len(bus)
    if not inside or (bus[nodes[readings.meter_load]] != bus[readings.meter_nodes.max(1)]).any():
        raise InputError(f"These readings were read for another feeder than {feeder}. Read them again with it.")


def _fingerprint(cases: Sequence[Inputs], seeds: Sequence[int], settings: dict[str, Any], version: int) -> str:
    """Of a run's inputs and settings, as a checkpoint of this format has it."""
    parts: list[Any] = [settings, list(seeds)]
    for feeder, readings in cases:
        parts += [feeder.entries.z_ohm, readings.p_kw, readings.q_kvar, readings.v_volt, readings.source_volts]
        parts += [readings.times.asi8, readings.meter_nodes, readings.positions, len(readings.boundaries)]
        if version > 1:
            parts += [
                settings["prior"].transformers,
                vars(settings["faults"]),
                readings.head_kva,
                *(unit.values for unit in feeder.transformers),
            ]
    return digest(parts)
