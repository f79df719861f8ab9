"""A result for any feeder, with random findings and no training."""

from dataclasses import replace

import numpy as np
import pandas as pd

from physgl_torch.results.calibration import TRANSFORMER_COLUMNS
from physgl_torch.results.findings import Finding, Picture, finding_table
from physgl_torch.results.result import Result


def made_up_result(feeder):
    rng, entries, loads = np.random.default_rng(0), feeder.entries, feeder.load_names
    change = rng.normal(0, 0.15, len(feeder.lines))[entries.line]
    z_ohm = entries.z_ohm * (1 + change)
    lines = {
        "line": np.array(feeder.line_names)[entries.line],
        "row": entries.row + 1,
        "col": entries.col + 1,
        "r_ohm": z_ohm.real,
        "x_ohm": z_ohm.imag,
        "r_std_ohm": 0.05 * np.abs(entries.z_ohm.real),
        "x_std_ohm": 0.05 * np.abs(entries.z_ohm.imag),
        "r_gis_ohm": entries.z_ohm.real,
        "x_gis_ohm": entries.z_ohm.imag,
        "change_percent": 100 * change,
        "determined": rng.uniform(size=len(feeder.lines))[entries.line],
        "significant": np.abs(change) > 0.1,
        "group": np.where(entries.line < 2, feeder.line_names[0], ""),
    }
    meters = {
        "meter": loads,
        "load": loads,
        "readings_used": 2000,
        "offset_volt": rng.normal(size=len(loads)),
        "rmse_gis_volt": 0.8,
        "rmse_volt": 0.2,
        "flag": ["no_readings", "stuck", "wrong_phase"] + [""] * (len(loads) - 3),
        "suggested_phase": ["", "", "b"] + [""] * (len(loads) - 3),
    }
    measured = rng.normal(236, 2, 3000)
    samples = {
        "timestamp": pd.date_range("2025-01-06", periods=3000, freq="30min"),
        "meter": rng.choice(loads, 3000),
        "measured_volt": measured,
        "gis_volt": rng.normal(measured, 0.8),
        "calibrated_volt": rng.normal(measured, 0.2),
        "nominal_volt": 240.0,
    }
    span = {"first": "2025-01-06T00:00:00", "last": "2025-03-09T11:30:00", "days": 63, "held_out_days": 13}
    summary = {
        "verdict": "improved",
        "reason": "The calibrated model predicts the held-out days better.",
        "converged": True,
        "iterations": 3,
        "voltage_error_percent": {"before": 0.333, "after": 0.0833},
        "data": span | {"meters": len(loads), "readings_used": 2000 * len(loads)},
        "warnings": ["These figures are made up."],
        "timings": {"fit": 1.0},
        "versions": {"numpy": np.__version__},
        "settings": {"estimator": {"name": "GaussNewton", "max_rounds": 15}, "holdout": 0.2},
    }
    return Result(
        feeder=feeder,
        lines=pd.DataFrame(lines),
        meters=pd.DataFrame(meters),
        summary=summary,
        history=pd.DataFrame({"stage": "training days", "iteration": [0, 1, 2], "loss": [1e-5, 2e-6, 1e-6]}),
        samples=pd.DataFrame(samples),
        controls=pd.DataFrame(columns=["timestamp", "control", "position"]),
        phase_edits=(),
    )


def made_up_picture(seed=0, steps=1344):
    times = pd.date_range("2025-01-06", periods=steps, freq="30min", tz="America/Chicago")
    own, other = 238 + np.random.default_rng(seed).normal(0, 0.2, (2, steps)).cumsum(1)
    meter = np.where(np.arange(steps) // 100 == 3, np.nan, other - 1)
    series = {"the meter": meter, "as recorded": own, "as found": other}
    return Picture("The meter's voltage beside both transformers'.", "V", times, series, times[steps // 2])


def with_work(result, findings):
    """The result with these (kind, element) findings, a picture for all but the last, and all its transformers."""
    rows = [
        Finding(kind, element, "this", "that", 0.03 / (k + 1), (k + 1, ()), 0.98, "Check it in the field.")
        for k, (kind, element) in enumerate(findings)
    ]
    units = [
        (unit.name, *(1.02 * unit.values), 0.1, 0.2, 0.001, *unit.values, 0.8, k == 1, "")
        for k, unit in enumerate(result.feeder.transformers)
    ]
    return replace(
        result,
        findings=finding_table(rows),
        pictures={key: made_up_picture(k) for k, key in enumerate(findings[:-1])},
        tables={"transformers": pd.DataFrame(units, columns=TRANSFORMER_COLUMNS)},
    )
