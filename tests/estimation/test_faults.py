"""Each fault of field data, found without being told."""

from dataclasses import replace

import numpy as np
import pytest
from circuits import engine_with, town, varying_loads, village

from physgl_torch.estimation.faults import Faults
from physgl_torch.estimation.loads.gaps import fill_gaps
from physgl_torch.estimation.noise import Noise
from physgl_torch.estimation.screening import screen

TRUE_TOWN = town() + "Line.main2.length=1.6\nLine.out.length=1500\nBatchedit Line.drop.* length=30\n"
STEPS = np.arange(480)
TAPS = np.round(2.4 * np.sin(STEPS * np.pi / 12) + np.sin(STEPS / 31)).astype(int)  # follows the load, as taps do
BANK = (STEPS % 24 < 11).astype(int)


def flags(result):
    meters = result.meters
    return dict(zip(meters.meter[meters.flag != ""], meters.flag[meters.flag != ""], strict=True))


def test_offsets_are_reported_and_change_nothing(street):
    offsets = np.linspace(-2, 2, 20)
    result = street.with_readings(v_volt=street.readings.v_volt * (1 + offsets / 225)).estimate()
    np.testing.assert_allclose(result.meters.offset_volt, offsets, atol=0.15)
    free = street.estimate(noise=Noise(offsets="free"))
    assert (abs((result.z_ohm - free.z_ohm).real) < free.lines.r_std_ohm).all()


def test_meters_without_offsets_tell_more_by_their_mean_voltages(street, street_result):
    free = street.estimate(noise=Noise(offsets="free"))
    assert 1 - street.gain(street_result) < 0.7 * (1 - street.gain(free))
    assert street_result.lines.r_std_ohm.sum() < free.lines.r_std_ohm.sum()


@pytest.mark.parametrize("fault", ["source reads high", "steady load with no meter"])
def test_a_shift_of_all_mean_voltages_is_not_put_down_to_the_lines(street, fault):
    readings = street.readings
    wrong = {"source_volts": 1.002 * readings.source_volts} if "source" in fault else {"p_kw": readings.p_kw - 0.1}
    field = street.with_readings(**wrong)
    free = field.estimate(noise=Noise(offsets="free"))
    result = field.estimate()
    assert (abs((result.z_ohm - free.z_ohm).real) < 1.5 * free.lines.r_std_ohm).all()
    assert street.gain(result) > street.gain(free) - 0.02


def test_a_gap_in_one_meter_costs_the_others_nothing(street):
    def gap(p, q, v):
        p[100:200, 4] = q[100:200, 4] = v[100:200, 4] = np.nan

    result = street.spoilt(gap).estimate()
    assert result.meters.readings_used[4] == pytest.approx(380, abs=3)
    assert result.meters.readings_used.drop(4).min() > 470
    assert "100 missing powers" in " ".join(result.summary["warnings"])
    assert street.gain(result) > 0.8


def test_a_gap_is_filled_with_the_daily_pattern_and_never_with_zero(street):
    p = street.readings.p_kw.copy()
    p[100:200, 4] = np.nan
    expected = 3 * (0.65 + 0.3 * np.sin(STEPS[100:200] * np.pi / 12))
    assert np.abs(fill_gaps(p)[100:200, 4] / expected - 1).mean() < 0.2


def test_spikes_and_zeros_are_left_out(street):
    def spikes(p, q, v):
        v[5::50, 3] *= 1.04
        v[7::40, 9] *= 0.97
        v[9::60, 12] = 0
        p[30:40, 15] = q[30:40, 15] = v[30:40, 15] = 0
        p[77, 1] = 65535

    result = street.spoilt(spikes).estimate()
    np.testing.assert_allclose(result.meters.readings_used[[3, 9, 12, 15]], [470, 468, 472, 470], atol=3)
    assert "11 impossible powers" in " ".join(result.summary["warnings"])
    assert street.gain(result) > 0.8


def test_stuck_meters_are_flagged(street):
    def stick(p, q, v):
        v[:, 2] = 229.0
        p[200:300, 7], q[200:300, 7], v[200:300, 7] = p[200, 7], q[200, 7], v[200, 7]

    result = street.spoilt(stick).estimate()
    assert flags(result) == {"home2": "stuck", "home7": "stuck"}
    assert street.gain(result) > 0.8


def test_voltages_in_whole_volts_are_not_taken_for_stuck(street):
    result = street.with_readings(v_volt=street.readings.v_volt.round()).estimate()
    assert flags(result) == {}
    assert street.gain(result) > 0.7
    assert street.coverage(result) > 0.85


def test_a_reversed_meter_is_turned_round_and_a_solar_roof_is_not(field_of, street):
    def with_solar(feeder, steps):
        p, q = varying_loads(feeder, steps)
        p[:, 13] -= 8 * np.sin(STEPS * np.pi / 12).clip(0) * np.random.default_rng(3).uniform(0.3, 1, steps)
        return p, q

    def reverse(p, q, v):
        p[:, [1, 16]] *= -1
        q[:, [1, 16]] *= -1

    field = field_of(village(), street.truth.master.read_text(), loads=with_solar).spoilt(reverse)
    result = field.estimate()
    assert flags(result) == {"home1": "reversed", "home16": "reversed"}
    assert field.gain(result) > 0.8


@pytest.mark.parametrize("seed", range(6))
def test_a_slow_error_of_its_voltage_does_not_hide_that_a_meter_is_reversed(street, seed):
    def reverse(p, q, v):
        slow = np.convolve(np.random.default_rng(seed).normal(size=len(p) + 23), np.ones(24), "valid")
        p[:, 1], q[:, 1] = -3 - np.sin(STEPS / 20), 0
        v[:, 1] += slow * 2

    field = street.spoilt(reverse)
    assert screen(field.records, field.readings, Faults(), 0, 0).flags == {1: "reversed"}


def test_a_noisy_meter_is_flagged(street):
    def noisy(p, q, v):
        v[:, 8] += np.random.default_rng(2).normal(0, 1.5, 480)

    result = street.spoilt(noisy).estimate()
    assert flags(result) == {"home8": "noisy"}
    assert street.gain(result) > 0.8


def test_a_load_with_no_meter_is_listed(street):
    readings, kept = street.readings, np.delete(np.arange(20), 10)
    columns = {name: getattr(readings, name)[:, kept] for name in ("p_kw", "q_kvar", "v_volt")}
    names = tuple(np.array(readings.meter_names)[kept])
    field = street.with_readings(meter_names=names, meter_load=kept, meter_nodes=readings.meter_nodes[kept], **columns)
    result = field.estimate()
    assert flags(result) == {"home10": "no_readings"}
    assert street.gain(result) > 0.6


def test_two_meters_on_one_load_add_their_power(street):
    readings, order = street.readings, np.r_[0:20, 19]
    share = np.r_[np.ones(19), 0.3, 0.7]
    field = street.with_readings(
        meter_names=(*readings.meter_names, "annex"),
        meter_load=order,
        meter_nodes=readings.meter_nodes[order],
        p_kw=readings.p_kw[:, order] * share,
        q_kvar=readings.q_kvar[:, order] * share,
        v_volt=np.c_[readings.v_volt, np.full(480, np.nan)],
    )
    assert street.gain(field.estimate()) > 0.85


@pytest.mark.parametrize("source", ["noisy", "gappy", "absent"])
def test_the_source_measurement_may_be_poor(street, source):
    volts = street.readings.source_volts
    spoilt = {
        "noisy": volts * np.random.default_rng(4).normal(1, 0.002, volts.shape),
        "gappy": np.where(STEPS[:, None] % 9 == 0, np.where(STEPS[:, None] % 2, np.nan, 0), volts),
        "absent": None,
    }
    result = street.with_readings(source_volts=spoilt[source]).estimate()
    assert (result.summary["verdict"], flags(result)) == ("improved", {})
    assert street.gain(result) > 0.7


def connections(text):
    engine = engine_with(text)
    found = {}
    for name in engine.Circuit.AllElementNames():
        engine.Circuit.SetActiveElement(name)
        found[name] = engine.CktElement.NodeOrder() if name.startswith(("Line", "Load", "Transformer")) else None
    return found


def test_a_load_and_a_lateral_on_the_wrong_phase_are_named_and_put_right(field_of):
    truth = village({"street1": 1.4, "street4": 0.7}, phases={"home7": 1, "lane": 3})
    field = field_of(village(), truth)
    result = field.estimate()
    assert flags(result) == dict.fromkeys(["home7", "cottage0", "cottage1"], "wrong_phase")
    assert list(result.meters.suggested_phase[[7, 18, 19]]) == ["a", "c", "c"]
    assert connections(village() + "\n".join(result.phase_edits)) == connections(truth)
    assert field.gain(result) > 0.8
    assert field.estimate(faults=Faults(phases=False)).phase_edits == ()


def test_a_lateral_with_a_transformer_and_a_delta_load_are_put_right(field_of):
    truth = town(6).replace("b4.2.3", "b4.3.1").replace("b2.3 bus2", "b2.1 bus2").replace("s2.3", "s2.1")
    result = field_of(town(6), truth, "post").estimate()
    meters = result.meters[result.meters.flag != ""]
    assert dict(zip(meters.load, meters.suggested_phase, strict=True)) == {"farm2": "a", "house2": "a", "pump4": "ca"}
    assert connections(town(6) + "\n".join(result.phase_edits)) == connections(truth)


@pytest.fixture(scope="module")
def switching(field_of):
    def move(step):
        return f"Transformer.reg.taps=[1 {1 + TAPS[step] / 160}]\nCapacitor.bank.states=[{BANK[step]}]"

    return field_of(town(), TRUE_TOWN + "Line.out.length=2500", "head", move)


def test_taps_and_capacitors_that_move_are_inferred_at_each_step(switching):
    result = switching.estimate()
    table = result.controls.pivot(index="timestamp", columns="control", values="position")
    table = table.reindex(switching.readings.times).ffill()
    assert (table["transformer.reg"] == TAPS).mean() > 0.98
    assert (table["capacitor.bank"] == BANK).mean() > 0.95
    assert switching.gain(result) > 0.7


def test_positions_can_be_given(switching):
    result = switching.with_readings(positions=np.c_[TAPS, BANK].astype(float)).estimate(faults=Faults(controls=False))
    assert result.summary["voltage_error_percent"]["after"] == pytest.approx(0.2 / 3, rel=0.1)
    assert switching.gain(result) > 0.7


def test_controls_that_stand_still_are_left_alone(field_of):
    result = field_of(town(), TRUE_TOWN, "head").estimate()
    assert result.controls.empty
    assert result.summary["verdict"] == "improved"


def test_angles_that_scada_lacks_are_those_of_the_models_substation(switching):
    feeder, readings = switching.records, switching.readings
    magnitudes = np.abs(readings.source_volts) * np.exp(1j * np.angle(feeder.source_volts))
    problem = screen(feeder, replace(readings, source_volts=magnitudes, source_angles_measured=False), Faults(), 0.2, 0)
    true, found = (np.angle(volts[:, 1] / volts[:, 0]) for volts in (readings.source_volts, problem.source_volts))
    assert np.std(found - true) < 0.1 * np.std(true)
    np.testing.assert_allclose(np.abs(problem.source_volts), np.abs(readings.source_volts))


def test_a_noisy_source_does_not_move_a_load_beside_it_to_another_phase(field_of):
    beside = "New Line.stub bus1=head bus2=yard linecode=open3 length=5 units=m\n"
    beside += "New Load.yard bus1=yard.3 phases=1 kv=6.35 kw=9"
    field = field_of(town() + beside, TRUE_TOWN + beside, "head")
    noisy = field.readings.source_volts * np.random.default_rng(5).normal(1, 0.003, (480, 3))
    assert flags(field.with_readings(source_volts=noisy).estimate()) == {}
