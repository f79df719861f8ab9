"""The tables of a result."""

import numpy as np
import pandas as pd

from physgl_torch.estimation.diagnosis import Diagnosis
from physgl_torch.estimation.problem import Fit, Problem, Uncertainty
from physgl_torch.estimation.validation import Evidence
from physgl_torch.feeder.network import Feeder
from physgl_torch.feeder.spurs import phase_name
from physgl_torch.readings.aligned import Readings

_SIGNIFICANT = 0.05
_NOISY = 3.0  # times the median meter's noise


def line_table(feeder: Feeder, fit: Fit, uncertainty: Uncertainty, improved: bool) -> pd.DataFrame:
    """One row for each entry. If the records are kept, their error bars reach as far as the rejected estimate."""
    entries, names = feeder.entries, np.array(feeder.line_names, dtype=object)
    z_ohm = fit.z_ohm if improved else entries.z_ohm
    away, own = fit.z_ohm - z_ohm, entries.row == entries.col
    size, record = (np.bincount(entries.line, np.abs(z) * own) for z in (z_ohm, entries.z_ohm))
    grouped = np.bincount(uncertainty.group, minlength=len(names))[uncertainty.group] > 1
    by_line = {
        "change_percent": 100 * (size / record - 1),
        "determined": uncertainty.determined,
        "significant": (uncertainty.p_value < _SIGNIFICANT) & improved,
        "group": np.where(grouped, names[uncertainty.group], ""),
    }
    return pd.DataFrame(
        {
            "line": names[entries.line],
            "row": entries.row + 1,
            "col": entries.col + 1,
            "r_ohm": z_ohm.real,
            "x_ohm": z_ohm.imag,
            "r_std_ohm": np.hypot(uncertainty.r_std_ohm, away.real),
            "x_std_ohm": np.hypot(uncertainty.x_std_ohm, away.imag),
            "r_gis_ohm": entries.z_ohm.real,
            "x_gis_ohm": entries.z_ohm.imag,
            **{name: values[entries.line] for name, values in by_line.items()},
        }
    )


def meter_table(diagnosis: Diagnosis, readings: Readings, evidence: Evidence, improved: bool) -> pd.DataFrame:
    """One row for each meter, then one for each load that has none."""
    problem, feeder = diagnosis.problem, diagnosis.recorded
    suggested = np.full(len(feeder.loads), "", dtype=object)
    for k, choice in problem.moves:
        spur = diagnosis.spurs[k]
        suggested[list(spur.loads)] = phase_name(feeder, spur.choices[choice])
    flags = np.full(len(readings.meter_names), "", dtype=object)
    if np.isfinite(evidence.meter_std).any():
        flags[evidence.meter_std > _NOISY * max(np.nanmedian(evidence.meter_std), 2e-4)] = "noisy"
    flags[suggested[problem.meter_load] != ""] = "wrong_phase"
    flags[list(problem.flags)] = list(problem.flags.values())

    rmse_volt, offset_volt = evidence.rmse * problem.nominal_volt, evidence.offsets * problem.nominal_volt
    loads = np.array(feeder.load_names, dtype=object)
    table = pd.DataFrame(
        {
            "meter": readings.meter_names,
            "load": loads[problem.meter_load],
            "readings_used": evidence.used,
            "offset_volt": offset_volt[int(improved)],
            "rmse_gis_volt": rmse_volt[0],
            "rmse_volt": rmse_volt[int(improved)],
            "flag": flags,
            "suggested_phase": suggested[problem.meter_load],
        }
    )
    bare = np.setdiff1d(np.arange(len(loads)), problem.meter_load)
    rest = {"meter": loads[bare], "load": loads[bare], "readings_used": 0, "flag": "no_readings"}
    extra = pd.DataFrame({**rest, "suggested_phase": suggested[bare]})
    return pd.concat([table, extra], ignore_index=True) if len(bare) else table


def sample_table(problem: Problem, readings: Readings, evidence: Evidence) -> pd.DataFrame:
    """Some of the tested readings, with what each model made of them."""
    samples = np.hstack(evidence.samples)
    samples = samples[:, np.lexsort(samples[1::-1])]
    (step, meter), (gis, calibrated) = samples[:2].astype(int), samples[2:]
    measured, nominal = problem.v_volt[step, meter], problem.nominal_volt[meter]
    return pd.DataFrame(
        {
            "timestamp": readings.times[step],
            "meter": np.array(readings.meter_names, dtype=object)[meter],
            "measured_volt": measured,
            "gis_volt": measured - gis * nominal,
            "calibrated_volt": measured - calibrated * nominal,
            "nominal_volt": nominal,
        }
    )


def control_table(problem: Problem, readings: Readings) -> pd.DataFrame:
    """The first position of each control that left its start, and every change after that."""
    controls = problem.feeder.controls
    positions = np.zeros((0, len(controls)), int) if problem.positions is None else problem.positions
    changes = np.diff(positions, axis=0, prepend=positions[:1] + 1) != 0
    step, control = np.nonzero(changes & (positions != [control.start for control in controls]).any(0))
    names = np.array([control.name for control in controls], dtype=object)
    return pd.DataFrame(
        {"timestamp": readings.times[step], "control": names[control], "position": positions[step, control]}
    )
