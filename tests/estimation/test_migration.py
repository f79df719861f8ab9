"""An unfinished run of format 1 goes on from its impedances, phases and history."""

import io

import numpy as np
import torch

from physgl_torch.estimation.bayes.objective import Objective
from physgl_torch.estimation.prior.line_errors import LineTable
from physgl_torch.results.journal import Journal, digest

SETTINGS = (
    "{'estimator': GaussNewton(max_rounds=15, tolerance=0.2, directions=None), 'prior': LearntPrior(locked=(), "
    "entry=True, length=True, conductor=True, code=True, sequence=True, shape=True, heavy_tails=True, learn=True), "
    "'noise': Noise(loss='levels', offsets='learnt', factors=40, outliers=True, serial=True), 'faults': "
    "Faults(implausible=True, stuck=True, reversed=True, phases=True, controls=True), 'transition': 'network', "
    "'holdout': 0.2}"
)


def write_format_1(field, theta, path):
    feeder, readings = field.records, field.readings
    inference = {"theta": theta, "scale": torch.ones(6), "stretch": torch.ones_like(theta), "moves": ()}
    inference |= {"positions": None, "resolved": None}
    state = {"tested": None, "start": None, "history": [("training days", 0, 1.0)], "inference": inference}
    states = io.BytesIO()
    torch.save({"batch 0-0/from 0/run 0": state}, states)
    packed = np.frombuffer(states.getbuffer(), np.uint8).copy()
    run = [np.frombuffer(SETTINGS.encode(), np.uint8), [0], feeder.entries.z_ohm, readings.p_kw, readings.q_kvar]
    run += [readings.v_volt, readings.source_volts, readings.times.asi8, readings.meter_nodes, None, 0]
    names = (feeder.line_names, feeder.load_names, feeder.source_bus, len(feeder.entries.line))
    header = {"format_version": 1, "feeder": digest(names), "feeder_file": feeder.master.name, "run": digest(run)}
    torch.save({**header, "states": torch.tensor(packed), "digest": digest([packed])}, path)


def test_it_resumes_at_the_stored_impedances(street, street_result, tmp_path, monkeypatch):
    # 9 lines with 20 entries, a length, a conductor and 4 errors of their own; then 4 for each of 2 codes and a spare.
    own, shared = torch.zeros(9, 26, dtype=torch.float64), torch.zeros(3, 4, dtype=torch.float64)
    own[3, 20], shared[1, 1] = 0.25, -0.1  # street2 is longer, and the lanes' code has less X
    write_format_1(street, torch.cat([own.flatten(), shared.flatten()]), tmp_path / "checkpoint.pt")
    entries = street.records.entries
    expected = entries.z_ohm * np.where(entries.line == 3, 1.25, 1) - 0.1j * entries.z_ohm.imag * (entries.line > 6)

    expand, started = Objective.__init__, []

    def noted(objective, batch, chunks, values, *rest):
        started.append(LineTable(street.records).entries(batch.stack.named(values)[0]["lines"]))
        expand(objective, batch, chunks, values, *rest)

    monkeypatch.setattr(Objective, "__init__", noted)
    result = street.estimate(journal=Journal(resume=tmp_path))
    np.testing.assert_allclose(started[0], expected, rtol=1e-6)
    assert result.history.loss[0] == 1.0
    assert result.summary["converged"]
    assert (abs((result.z_ohm - street_result.z_ohm).real) < street_result.lines.r_std_ohm).all()
