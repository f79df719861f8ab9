from dataclasses import replace

import numpy as np
import opendssdirect
import pandas as pd
import pytest

from physgl_torch import InputError, read_feeder, read_readings
from physgl_torch.study.case_files import save_case
from physgl_torch.study.profiles import household_loads
from physgl_torch.study.simulate import Simulation, simulate

SHORT = Simulation(steps=48)
FOUR_WIRE = """
New Circuit.village bus1=hv basekv=11 r1=0 x1=1e-6 r0=0 x0=1e-6
New Transformer.t buses=[hv lv.1.2.3.4] conns=[delta wye] kvs=[11 0.4] kvas=[100 100] xhl=4
New Reactor.earth phases=1 bus1=lv.4 r=1 x=0
New Linecode.c nphases=4 units=km rmatrix=[.4|.05 .4|.05 .05 .4|.05 .05 .05 .4] xmatrix=[.8|.7 .8|.7 .7 .8|.7 .7 .7 .8]
New Line.street phases=4 bus1=end.1.2.3.4 bus2=lv.1.2.3.4 linecode=c length=0.2 units=km
New Load.a phases=1 bus1=end.1.4 kv=0.23 kw=20
New Load.b phases=1 bus1=end.2.4 kv=0.23 kw=20
New Load.c phases=1 bus1=end.3.4 kv=0.23 kw=0
"""


@pytest.fixture(scope="module")
def feeder():
    return read_feeder("paper13")


@pytest.fixture(scope="module")
def exact(feeder):
    return simulate(feeder, Simulation(meter_class=0))


def opendss_steps(case, steps):
    """OpenDSS, solved on the true model at each of these steps in turn."""
    engine = opendssdirect.dss.NewContext()
    engine.Basic.AllowChangeDir(False)
    engine(f'Redirect "{case.truth.master}"\nBatchEdit Load..* vminpu=0.1 vmaxpu=2 vlowpu=0.05\nSet tolerance=1e-10')
    readings = case.readings
    for step in steps:
        engine.Vsources.PU(abs(readings.source_volts[step, 0]) / (engine.Vsources.BasekV() * 1000 / 3**0.5))
        for name, p, q in zip(readings.meter_names, readings.p_kw[step], readings.q_kvar[step], strict=True):
            engine(f"Edit Load.{name} kw={p} kvar={q}")
        engine("Solve maxiterations=100")
        yield step, engine


def element(engine, name, quantity):
    engine.Circuit.SetActiveElement(name)
    return np.asarray(getattr(engine.CktElement, quantity)(), dtype=float).view(complex)


def test_the_default_case_follows_the_papers_protocol(exact):
    readings = exact.readings
    assert len(readings.times) == 2160
    assert readings.times[-1] - readings.times[0] == pd.Timedelta(hours=2159)
    assert readings.p_kw.sum(axis=1).max() == pytest.approx(3000)
    factor = readings.p_kw / np.hypot(readings.p_kw, readings.q_kvar)
    assert np.quantile(factor, [0, 0.5, 1]) == pytest.approx([0.9, 0.95, 1], abs=2e-3)
    assert (readings.q_kvar >= 0).all()
    start = exact.feeder.entries.z_ohm.view(float) / exact.true_z_ohm.view(float)
    assert 0.5 <= start.min() < 0.6
    assert 1.4 < start.max() <= 1.5


def test_three_standard_deviations_of_the_noise_are_the_meter_class(feeder, exact):
    noise = simulate(feeder, Simulation(meter_class=0.2)).readings.v_volt - exact.readings.v_volt
    nominal = np.array([4160 if name in ("s646", "s680", "s692") else 2401.8 for name in feeder.load_names])
    assert 3 * noise.std(axis=0) / nominal == pytest.approx(0.002, rel=0.06)


def test_exact_meters_and_boundaries_read_what_opendss_solves(tmp_path):
    (tmp_path / "village.dss").write_text(FOUR_WIRE)
    case = simulate(read_feeder(tmp_path / "village.dss"), replace(SHORT, meter_class=0, cuts=("Street",)))
    (cut,) = case.readings.boundaries
    assert (cut.line, cut.bus) == ("street", "lv")
    assert case.readings.p_kw.min() > 0
    for step, engine in opendss_steps(case, [3, 19]):
        volts = [abs(np.subtract(*element(engine, f"Load.{name}", "Voltages"))) for name in "abc"]
        assert case.readings.v_volt[step] == pytest.approx(volts, rel=1e-6)
        assert cut.volts[step] == pytest.approx(element(engine, "Line.street", "Voltages")[4:7], rel=1e-6)
        kva = element(engine, "Line.street", "Powers")[4:7]
        assert cut.p_kw[step] + 1j * cut.q_kvar[step] == pytest.approx(kva, rel=1e-5)


def test_a_model_that_names_more_load_than_it_can_carry_is_simulated_with_less_and_says_so(tmp_path):
    (tmp_path / "village.dss").write_text(FOUR_WIRE.replace("kw=20", "kw=100"))
    readings = simulate(read_feeder(tmp_path / "village.dss"), replace(SHORT, meter_class=0)).readings
    assert readings.v_volt.min() > 0.75 * 230
    assert f"simulated peak is {readings.p_kw.sum(axis=1).max():.0f} kW" in readings.warnings[0]


def test_a_requested_unbalance_is_what_opendss_finds_at_the_substation(feeder):
    case = simulate(feeder, replace(SHORT, meter_class=0, unbalance=0.1, peak_kw=2000))
    amps = np.abs([element(engine, "Line.650_632", "Currents")[:3] for _, engine in opendss_steps(case, range(48))])
    mean = amps.mean(axis=1)
    assert np.mean(np.abs(amps - mean[:, None]).sum(axis=1) / (3 * mean)) == pytest.approx(0.1, abs=1e-4)
    assert case.readings.p_kw.sum(axis=1).max() == pytest.approx(2000)


@pytest.mark.parametrize(("name", "level"), [("paper13", 0.0376), ("paper37", 0.0270)])
def test_the_papers_levels_of_unbalance_can_be_reached(name, level):
    assert simulate(read_feeder(name), Simulation(steps=720, unbalance=level)).unbalance == pytest.approx(level, 1e-3)


@pytest.mark.parametrize(
    ("settings", "named"),
    [({"unbalance": 0.001}, "cannot be reached"), ({"cuts": ("nowhere",)}, "nowhere"), ({"steps": 0}, "steps=0")],
)
def test_what_cannot_be_simulated_is_refused_by_name(feeder, settings, named):
    with pytest.raises(InputError, match=named):
        simulate(feeder, replace(SHORT, **settings))


def test_loads_noise_and_start_have_seeds_of_their_own(feeder):
    def same(**seeds):
        one, other = simulate(feeder, SHORT, seed=1), simulate(feeder, SHORT, seed=1, **seeds)
        return (
            np.allclose(one.readings.p_kw, other.readings.p_kw, atol=3),
            np.array_equal(one.readings.v_volt, other.readings.v_volt),
            np.array_equal(one.feeder.entries.z_ohm, other.feeder.entries.z_ohm),
        )

    assert same() == (True, True, True)
    assert same(load_seed=0) == (False, False, True)
    assert same(noise_seed=0) == (True, False, True)
    assert same(start_seed=0) == (True, True, False)


def test_homes_keep_a_daily_and_weekly_routine_and_large_loads_are_smoother():
    times = pd.date_range("2025-01-06", periods=24 * 56, freq="h")
    loads = pd.DataFrame(household_loads(np.array([2.0, 200.0]), times, np.random.default_rng(0)), times)
    by_hour = loads[1].groupby(times.hour).mean()
    assert 17 <= by_hour.idxmax() <= 21
    assert by_hour.idxmin() <= 5
    noon = loads[1][times.hour == 13]
    assert noon[noon.index.day_of_week >= 5].mean() > 1.2 * noon[noon.index.day_of_week < 5].mean()
    roughness = loads.diff().std() / loads.mean()
    assert roughness[0] > 3 * roughness[1]


def test_the_files_of_a_case_read_back_as_the_case(feeder, tmp_path):
    case = simulate(feeder, replace(SHORT, cuts=("632_671",)))
    files = save_case(case, tmp_path)
    wrong = read_feeder(files.pop("feeder"))
    readings = read_readings(feeder=wrong, **files)
    assert wrong.entries.z_ohm == pytest.approx(case.feeder.entries.z_ohm, rel=1e-8)
    assert [line.code for line in wrong.lines] == [line.code for line in case.feeder.lines]
    assert read_feeder(tmp_path / "truth.dss").entries.z_ohm == pytest.approx(case.true_z_ohm, rel=1e-8)
    assert readings.v_volt == pytest.approx(case.readings.v_volt, rel=1e-10)
    assert readings.source_volts == pytest.approx(case.readings.source_volts, rel=1e-6)
    assert readings.boundaries[0].p_kw == pytest.approx(case.readings.boundaries[0].p_kw)

    save_case(simulate(feeder, SHORT), tmp_path)
    assert not (tmp_path / "boundaries.csv").exists()


@pytest.mark.parametrize("name", ["Master.dss", "readings.csv"])
def test_a_case_never_replaces_a_real_model_or_real_readings(feeder, tmp_path, name):
    (tmp_path / name).write_text("real")
    with pytest.raises(InputError, match=name):
        save_case(simulate(feeder, SHORT), tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["real"]
