"""Power at the head, polyphase meters, generators, and deadbands."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from circuits import CODES, engine_with, town, varying_loads

from physgl_torch import PowerFlowGNN, estimate, read_readings
from physgl_torch.estimation.faults import Faults
from physgl_torch.estimation.measurements.head import modelled_head_kva
from physgl_torch.estimation.screening import screen

CAMPUS = f"""
Clear
New Circuit.campus bus1=head basekv=11 r1=0 x1=1e-6 r0=0 x0=1e-6
{CODES}
New Load.gate bus1=head.1.2 phases=1 conn=delta kv=11 kw=40
""" + "".join(
    f"""New Line.main{k} bus1={f"b{k - 1}" if k else "head"} bus2=b{k} linecode=open3 length=2 units=km
New Transformer.t{k} phases=3 buses=[b{k} lv{k}] conns=[delta wye] kvs=[11 .4] kvas=[500 500] xhl=4 %loadloss=1
New Load.hall{k} bus1=lv{k} phases=3 kv=.4 kw=300
New Load.lab{k} bus1=b{k}.{k % 3 + 1} phases=1 kv=6.35 kw=150
"""
    for k in range(4)
)
PLANT = "New Generator.sun bus1=b3 kv=11 kw=500"
STEPS = 288


def solved(text, p, q, before_step=None):
    """OpenDSS's phasors at each bus, and the kVA on each phase of the head."""
    engine = engine_with(text + "Batchedit Load..* model=1 vminpu=.3 vmaxpu=3")
    volts, head = {bus: [] for bus in engine.Circuit.AllBusNames()}, []
    for step, powers in enumerate(zip(p, q, strict=True)):
        engine(before_step(step) if before_step else "")
        for _, kw, kvar in zip(engine.Loads, *powers, strict=True):
            engine.Loads.kW(kw)
            engine.Loads.kvar(kvar)
        engine.Solution.Solve()
        for bus, series in volts.items():
            engine.Circuit.SetActiveBus(bus)
            series.append(np.asarray(engine.Bus.Voltages()).view(complex))
        engine.Circuit.SetActiveElement("Vsource.source")
        head.append(-np.asarray(engine.CktElement.Powers()).view(complex)[:3])
    return {bus: np.array(series) for bus, series in volts.items()}, np.array(head)


@pytest.fixture(scope="module")
def campus(feeder_of):
    """The records, the true powers, and a function from changes of the tables to readings. hall1 has no meter."""
    truth = CAMPUS + "Transformer.t2.wdg=1 tap=1.04\nLine.main1.length=3.2\nNew Load.sun bus1=b3 kv=11 kw=1\n"
    feeder, rng = feeder_of(CAMPUS + PLANT, "head"), np.random.default_rng(0)
    p, q = varying_loads(feeder, STEPS)
    sun = -500 * np.sin(np.arange(STEPS) * np.pi / 12).clip(0) * rng.uniform(0.3, 1, STEPS)
    p, q = np.c_[p, sun], np.c_[q, 0 * sun]
    volts, head = solved(truth, p, q)
    times, names = pd.date_range("2025-03-03", periods=STEPS, freq="h"), [*feeder.load_names, "sun"]

    def meter(name, bus, order, powers):
        between = np.abs(volts[bus] - np.roll(volts[bus], -1, 1))[:, order] * rng.normal(1, 3e-4, (STEPS, 3))
        columns = dict(zip(("v1", "v2", "v3"), between.T, strict=True))
        return pd.DataFrame({"timestamp": times, "meter": name, "p_kw": powers[0], "q_kvar": powers[1], **columns})

    def of(name):
        return p[:, names.index(name)], q[:, names.index(name)]

    tables = [
        meter(f"hall{k}", f"lv{k}", order, of(f"hall{k}"))
        for k, order in ((0, [0, 1, 2]), (2, [1, 2, 0]), (3, [1, 0, 2]))
    ]
    tables += [
        meter("sun", "b3", [0, 1, 2], [-power for power in of("sun")]),
        meter("post", "b1", [0, 1, 2], [np.nan] * 2),
    ]
    bare = [name for name in names if name.startswith(("lab", "gate"))]
    tables += [
        pd.DataFrame({"timestamp": times, "meter": name, "p_kw": of(name)[0], "q_kvar": of(name)[1]}) for name in bare
    ]
    rows = [(f"hall{k}", f"hall{k}", "ab bc ca", 1) for k in (0, 2, 3)] + [(name, name, "", 1) for name in bare]
    rows += [("sun", "generator.sun", "ab bc ca", -1), ("post", "bus.b1", "ab bc ca", 1)]
    source = pd.DataFrame({"timestamp": times, **{f"v_{x}": abs(volts["head"][:, k]) for k, x in enumerate("abc")}})
    source = source.assign(p=head.real.sum(1), q=head.imag.sum(1))
    meters = pd.DataFrame(rows, columns=["meter", "load", "measures", "multiplier"])
    return feeder, p, read_readings(pd.concat(tables), feeder, source=source, meters=meters)


def test_the_modelled_head_power_is_that_of_opendss(feeder_of, street):
    text = town().replace("bus1=grid basekv=66", "bus1=grid basekv=66 r1=0 x1=1e-3 r0=0 x0=1e-3")
    for model, bus in ((CAMPUS, "head"), (text, "grid")):
        feeder = feeder_of(model, bus)
        p, q = varying_loads(feeder, 3)
        volts, head = solved(model, p, q)
        problem = screen(street.records, street.readings, Faults(), 0, 0)
        problem = replace(problem, feeder=feeder, p_kw=p, q_kvar=q, source_volts=volts[bus])
        np.testing.assert_allclose(modelled_head_kva(problem, PowerFlowGNN(feeder)), head, rtol=1e-5)


def test_a_load_with_no_meter_gets_what_the_head_supplies_beyond_the_others(campus):
    feeder, p, readings = campus
    at = feeder.load_names.index("hall1")
    with_head, without = (
        screen(feeder, each, Faults(), 0.2, 0).p_kw[:, at] for each in (readings, replace(readings, head_kva=None))
    )
    assert np.std(with_head - p[:, at]) < 0.1 * np.std(without - p[:, at])


@pytest.mark.parametrize("unequal", [0, 0.25])
def test_a_guess_follows_the_heads_phases_but_not_what_polyphase_loads_do_to_them(field_of, unequal):
    labs = "".join(f"New Load.annex{k} bus1=b{k}.{k + 1} phases=1 kv=6.35 kw=30\n" for k in range(3))
    field, rng = field_of(CAMPUS + labs, CAMPUS + labs, "head"), np.random.default_rng(2)
    readings, annexes = field.readings, np.char.startswith(field.records.load_names, "annex")
    head = modelled_head_kva(screen(field.truth, readings, Faults(), 0, 0), PowerFlowGNN(field.truth))
    shift = unequal * 100 * rng.normal(size=head.shape)  # of the halls' power, from one phase to another
    shift -= shift.mean(1, keepdims=True)
    lost = {name: np.where(annexes, np.nan, getattr(readings, name)) for name in ("p_kw", "q_kvar", "v_volt")}
    guess = screen(field.records, replace(readings, head_kva=head + shift, **lost), Faults(), 0, 0).p_kw
    error, true = (guess - readings.p_kw)[:, annexes], readings.p_kw[:, annexes]
    if unequal:
        assert (
            abs(np.corrcoef((guess[:, annexes] - guess[:, annexes].mean(1)[:, None]).ravel(), shift.ravel())[0, 1])
            < 0.05
        )
    else:
        assert error.std() < 0.3 * true.std()


def test_polyphase_meters_generators_and_buses_calibrate_together(campus, tmp_path):
    feeder, _, readings = campus
    result = estimate(feeder, readings)
    assert (result.summary["verdict"], result.summary["converged"]) == ("improved", True)
    assert set(result.findings.element) == {"transformer.t2", "line.main1"}
    order = result.meters.groupby("meter").measures.agg(" ".join)
    assert list(order[["hall0", "hall2", "hall3", "sun"]]) == ["ab bc ca", "bc ca ab", "bc ab ca", "ab bc ca"]
    assert "left out" not in " ".join(result.summary["warnings"])
    result.save(tmp_path)


@pytest.mark.parametrize(("meter", "factor"), [("hall0", -1), ("sun", -1)])
def test_a_reversed_polyphase_meter_is_turned_round(campus, meter, factor):
    feeder, _, readings = campus
    sign = np.where(np.array(readings.meter_names) == meter, factor, 1)
    problem = screen(
        feeder, replace(readings, p_kw=readings.p_kw * sign, q_kvar=readings.q_kvar * sign), Faults(), 0.2, 0
    )
    assert {readings.meter_names[k] for k, flag in problem.flags.items() if flag == "reversed"} == {meter}


def test_a_deadband_is_no_stuck_meter_and_a_frozen_one_is(street):
    readings, band = street.readings, 3.0

    def held(p, q, v):
        for step in range(1, len(v)):
            v[step, 3] = v[step, 3] if abs(v[step, 3] - v[step - 1, 3]) > band else v[step - 1, 3]
        for each in (p, q, v):  # frozen, but for one restart
            each[:240, 5], each[240:, 5] = each[0, 5], each[240, 5]

    spoilt = street.spoilt(held).readings
    step_volt = np.where(np.arange(20) == 5, abs(spoilt.v_volt[0, 5] - spoilt.v_volt[-1, 5]) + 5, band)
    problem = screen(street.records, replace(spoilt, step_volt=step_volt), Faults(), 0.2, 0)
    assert problem.flags == {5: "stuck"}
    assert problem.unmetered_loads == (5,)
    assert problem.p_kw[:, 5].std() > 0.1 * readings.p_kw[:, 5].std()
