"""From an estimator's fit to the result: error bars, the verdict, and the summary."""

import platform
from dataclasses import asdict, is_dataclass, replace
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from physgl_torch.errors import name_some
from physgl_torch.estimation.gauss_newton import GaussNewton
from physgl_torch.estimation.hypotheses.phases import laterals_of
from physgl_torch.estimation.problem import Context, Fit, Problem
from physgl_torch.estimation.tables import control_table, meter_table, sample_table
from physgl_torch.estimation.units import why_wrong_unit
from physgl_torch.estimation.unphysical import estimated_blocks, unphysical_names
from physgl_torch.estimation.work_list import WorkList, flagged_meters
from physgl_torch.feeder.laterals import phase_edits
from physgl_torch.feeder.network import Feeder
from physgl_torch.readings.aligned import Readings
from physgl_torch.readings.notes import input_warnings
from physgl_torch.results.findings import finding_table
from physgl_torch.results.journal import FORMAT_VERSION
from physgl_torch.results.result import Result
from physgl_torch.results.verdict import Evidence, verdict

_MANY_OUTLIERS = 1e-4  # of the readings: far more than chance gives, and so worth a warning


def conclude(
    feeder: Feeder,
    readings: Readings,
    fit: Fit,
    evidence: Evidence,
    hopeless: str | None,
    context: Context,
    settings: dict[str, Any],
) -> Result:
    """Judge the fit, and put it in tables. `hopeless` is the reason why nothing was fitted, if so."""
    assert fit.beliefs is not None
    problem, estimator, blocks = fit.problem, settings["estimator"], estimated_blocks(fit, context)
    wrong_unit = why_wrong_unit(problem, blocks) if fit.iterations else None
    hopeless = hopeless or wrong_unit
    unphysical = unphysical_names(blocks)
    # Whoever sets tighter limits, or takes another estimator, gets its estimate with a warning.
    strict = isinstance(estimator, GaussNewton)
    cut_short = strict and (
        estimator.max_rounds < GaussNewton.max_rounds or estimator.tolerance < GaussNewton.tolerance
    )
    strict &= fit.converged or not cut_short
    of_values = [] if hopeless else [each for block, belief in blocks for each in block.findings(belief)]
    doubts = strict and not fit.converged, unphysical if strict else []
    improved, reason = (
        (False, hopeless) if hopeless else verdict(evidence, bool(problem.held_out.any()), *doubts, bool(of_values))
    )
    tables = {block.name: table for block, belief in blocks if (table := block.table(belief, improved)) is not None}
    findings, pictures, held_back = flagged_meters(problem), {}, 0
    of_values = of_values if improved else []
    if fit.iterations and not wrong_unit and (of_values or any(each.claims(problem) for each in problem.hypotheses)):
        work = WorkList(fit, context, readings.times)
        of_values, held_back = work.of_values(of_values, evidence.unexplained)
        findings, pictures = findings + of_values + work.of_hypotheses(), work.pictures
    failing = np.array(readings.meter_names, dtype=object)[evidence.unexplained > evidence.meter_std]
    meters = meter_table(problem, readings, evidence, improved)
    notes = [note for block, belief in blocks if fit.iterations for note in block.warnings(belief)]
    if held_back:
        notes.append(f"{held_back} finding(s) were held back, as the model leaves too much unexplained where they lie.")
    if unphysical and not strict:
        notes.append(f"The estimate has values that {name_some(unphysical)} cannot have.")
    days = readings.times.normalize()
    summary = {
        "format_version": FORMAT_VERSION,
        "converged": fit.converged,
        "verdict": "improved" if improved else "kept_gis",
        "reason": reason,
        "iterations": fit.iterations,
        "voltage_error_percent": evidence.errors_percent(),
        "voltage_error_with_offsets_percent": evidence.errors_percent(with_offsets=True),
        "unexplained": {
            "percent": evidence.unexplained_percent(),
            "meters": list(dict.fromkeys(failing)),
            "held_back": held_back,
        },
        "data": {
            "first": readings.times[0].isoformat(),
            "last": readings.times[-1].isoformat(),
            "steps": len(readings.times),
            "days": days.nunique(),
            "held_out_days": days[problem.held_out].nunique(),
            "meters": len(readings.instruments),
            "readings_used": int(evidence.used.sum()),
            "outliers": evidence.outliers,
        },
        "error_scales": fit.beliefs.scales,
        "warnings": [
            *input_warnings(feeder, readings),
            *problem.warnings,
            *_warnings(fit, context, evidence, meters),
            *notes,
        ],
        "timings": {},
        "versions": {
            "python": platform.python_version(),
            **{name: version(name) for name in ("physgl-torch", "torch", "numpy", "pandas", "opendssdirect.py")},
        },
        "settings": {name: _described(value) for name, value in settings.items()},
    }
    return Result(
        feeder=feeder,
        lines=tables.pop("lines"),
        meters=meters,
        summary=summary,
        history=pd.DataFrame(list(fit.history), columns=["stage", "iteration", "loss"]),
        samples=sample_table(problem, readings, evidence),
        controls=control_table(problem, readings),
        phase_edits=_phase_edits(feeder, problem),
        findings=finding_table(findings),
        pictures=pictures,
        wiring_edits=tuple(
            edit
            for each in problem.hypotheses
            if each.mostly(problem) and not wrong_unit
            for edit in each.commands(problem)
        ),
        tables=tables,
    )


def _phase_edits(feeder: Feeder, problem: Problem) -> tuple[str, ...]:
    edits = []
    for k, choice in problem.moves:
        lateral = laterals_of(problem.recorded.feeder)[k]
        own = tuple(load for load in lateral.loads if load < len(feeder.loads))  # the readings may have added others
        edits += phase_edits(feeder, replace(lateral, loads=own), choice)
    return tuple(edits)


def _warnings(fit: Fit, context: Context, evidence: Evidence, meters: pd.DataFrame) -> list[str]:
    problem, notes = fit.problem, []
    names = np.array([control.name for control in problem.feeder.controls], dtype=object)
    if evidence.outliers > _MANY_OUTLIERS * evidence.used.sum():
        notes.append(f"{evidence.outliers:,} voltages were left out as outliers.")
    if len(misplaced := meters["load"][meters["suggested_phase"] != ""].unique()):
        notes.append(
            f"{len(misplaced)} load(s) seem to be on another phase: {name_some(misplaced)}. The estimate has them "
            "there; calibrated.dss does not, and wiring.dss and phases.dss hold the edits."
        )
    turned = [
        each[0]
        for each in problem.polyphase
        if (problem.feeder.meter_nodes != problem.recorded.feeder.meter_nodes)[list(each)].any()
    ]
    if turned:
        notes.append(
            f"The voltages of {name_some(meters['meter'][turned])} follow the model's in another order than recorded. "
            "`measures` in meters.csv has the order that was used."
        )
    if problem.positions is not None:
        given = np.zeros_like(problem.positions, bool) if problem.positions_given is None else problem.positions_given
        inferred = (~given & (problem.positions != [control.start for control in problem.feeder.controls])).any(0)
        inferred &= np.ptp(problem.positions, axis=0) > 0
        if inferred.any():
            notes.append(f"The positions of {name_some(names[inferred])} move, and were inferred at each step.")
    if fit.iterations and context.faults.controls and (unknown := problem.unknown_controls).any():
        notes.append(
            f"The readings do not show where {name_some(names[unknown])} stand, which widens the error bars. "
            "Give their positions in data.controls."
        )
    if fit.beliefs and fit.beliefs.left_out:
        notes.append(
            f"{fit.beliefs.left_out:,} combinations of parameters that the readings would determine were not "
            "estimated. Raise estimator.directions, or cut the feeder with data.boundaries."
        )
    if not fit.converged:
        notes.append(f"The estimator stopped after {fit.iterations} iterations, before it had settled.")
    if fit.iterations and not problem.held_out.any():
        notes.append("No days were held out, so the voltage errors are those of the training days.")
    return notes


def _described(value: Any) -> Any:
    if is_dataclass(value) and not isinstance(value, type):
        return {"name": type(value).__name__, **asdict(value)}
    return value if isinstance(value, int | float | str) else str(value)
