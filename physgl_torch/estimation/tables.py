"""The tables of a result that tell of the readings."""

import numpy as np
import pandas as pd

from physgl_torch.estimation.hypotheses.phases import laterals_of
from physgl_torch.estimation.problem import Problem
from physgl_torch.feeder.laterals import phase_name
from physgl_torch.readings.aligned import Readings
from physgl_torch.results.verdict import Evidence

_NOISY = 3.0  # times the median meter's noise
_BEST_NOISE = 2e-4  # per unit: beside meters that are better still, an ordinary one is not noisy


def meter_table(problem: Problem, readings: Readings, evidence: Evidence, improved: bool) -> pd.DataFrame:
    """One row for each channel of a meter, then one for each load that has none."""
    feeder = problem.recorded.feeder
    suggested = np.full(len(feeder.loads), "", dtype=object)
    for k, choice in problem.moves:
        lateral = laterals_of(feeder)[k]
        suggested[list(lateral.loads)] = phase_name(feeder, lateral.choices[choice])
    flags = np.full(len(readings.meter_names), "", dtype=object)
    if np.isfinite(evidence.meter_std).any():
        flags[evidence.meter_std > _NOISY * max(np.nanmedian(evidence.meter_std), _BEST_NOISE)] = "noisy"
    flags[suggested[problem.meter_load] != ""] = "wrong_phase"
    flags[list(problem.flags)] = list(problem.flags.values())
    for channels in map(list, problem.polyphase):  # what is wrong with its power is wrong with the whole meter
        flags[channels] = "reversed" if "reversed" in flags[channels] else flags[channels]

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
            "measures": [phase_name(feeder, pair) for pair in problem.feeder.meter_nodes],
        }
    )
    bare = np.setdiff1d(np.arange(len(loads)), problem.meter_load)
    rest = {"meter": loads[bare], "load": loads[bare], "readings_used": 0, "flag": "no_readings"}
    extra = pd.DataFrame({**rest, "suggested_phase": suggested[bare], "measures": ""})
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
            "gis_volt": measured * np.exp(-gis),
            "calibrated_volt": measured * np.exp(-calibrated),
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
