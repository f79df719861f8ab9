"""Faults of wiring and of meters, each found as one finding under the default configuration."""

from dataclasses import replace

import numpy as np
import pytest
from circuits import engine_with, estate, opendss_volts, varying_loads

from physgl_torch import PowerFlowGNN
from physgl_torch.estimation.faults import Faults
from physgl_torch.estimation.hypotheses.switches import _trials
from physgl_torch.estimation.measurements.head import modelled_head_kva
from physgl_torch.estimation.screening import screen

# The works hang on a branch that either of two switches can feed.
LOOP = (
    estate().replace("New Load.works bus1=b4", "New Load.works bus1=yard")
    + """
New Line.gate bus1=b4 bus2=yard switch=yes
New Line.back bus1=head bus2=fence linecode=open3 length=3 units=km
New Line.tie bus1=fence bus2=yard switch=yes
Open Line.tie 2
New Capacitor.bank bus1=b3 kv=11 kvar=600
"""
)
SWITCHED = "Close Line.tie 2\nOpen Line.gate 2\n"


def named(result):
    return set(zip(result.findings.kind, result.findings.element, strict=True))


@pytest.fixture(scope="module")
def sound(field_of):
    """With one wrong line, and the head's power measured."""
    return with_head(field_of(LOOP, LOOP + "Line.drop2_1.length=55", "head"))


def test_sound_wiring_and_meters_give_no_finding(sound):
    result = sound.estimate()
    assert named(result) == {("line", "line.drop2_1")}
    assert result.wiring_edits == ()
    assert set(result.pictures) == named(result)


@pytest.mark.parametrize(
    ("edits", "expected"),
    [
        ("Line.drop1_2.bus1=x2.1.2", {("pairing", "line.drop1_2")}),
        ("Transformer.can3.wdg=1 bus=b3.2", {("phase", "transformer.can3")}),
        (SWITCHED, {("switch", "line.tie"), ("switch", "line.gate")}),
        ("Capacitor.bank.states=[0]", {("capacitor", "capacitor.bank")}),
    ],
    ids=["pairing", "phase", "switch", "capacitor"],
)
def test_wrong_wiring_is_named_and_its_edits_give_the_true_voltages(field_of, edits, expected):
    field = field_of(LOOP, LOOP + edits, "head")
    result = field.estimate()
    assert named(result) == expected
    powers = field.readings.p_kw[:3], field.readings.q_kvar[:3]
    true, found = (opendss_volts(LOOP + text, *powers, "head")[0] for text in (edits, "\n".join(result.wiring_edits)))
    np.testing.assert_allclose(found, true, rtol=1e-7)


def test_a_switch_that_moves_late_has_its_date_and_no_edit(field_of):
    field = field_of(LOOP, LOOP, "head", before_step=lambda step: SWITCHED if step == 408 else "")
    result = field.estimate()
    assert named(result) == {("switch", "line.tie"), ("switch", "line.gate")}
    assert set(result.findings.since) == {"2025-03-20"}
    assert result.wiring_edits == ()


def test_an_open_switch_is_read_with_its_closed_admittance(sound):
    engine = engine_with(LOOP + SWITCHED)
    engine.Circuit.SetActiveElement("Line.tie")
    (tie,) = sound.records.ties
    np.testing.assert_allclose(tie.closed_y_siemens.T.ravel(), np.asarray(engine.CktElement.YPrim()).view(complex))


def test_a_clock_and_a_multiplier_are_named_and_put_right(sound):
    late, large = (sound.records.load_names.index(name) for name in ("home0_1", "shop2"))

    def spoil(p, q, v):
        for each in (p, q, v):
            each[:, late] = np.roll(each[:, late], 2)
        p[:, large], q[:, large] = p[:, large] / 2, q[:, large] / 2

    result = sound.spoilt(spoil).estimate()
    assert named(result) == {("line", "line.drop2_1"), ("clock", "load.home0_1"), ("multiplier", "load.shop2")}
    found = result.findings.set_index("kind").found
    assert (found["clock"], found["multiplier"]) == ("2 interval(s) fast", "2 times its readings")


def test_resistances_that_follow_the_weather_are_no_finding(field_of):
    def warm(step):
        r = 0.9 * (1 + 0.06 * np.sin(step * np.pi / 12))
        return f"Linecode.pair2.rmatrix=[{r}|.05 {r}]\nBatchedit Line.drop.* linecode=pair2 length=25 units=m"

    records = estate() + warm(0) + "\n"
    result = field_of(records, records, "head", before_step=warm).estimate()
    assert named(result) == set()


def test_meters_without_q_leave_the_model_no_worse(sound):
    field = replace(sound, readings=replace(sound.readings, q_kvar=np.full_like(sound.readings.q_kvar, np.nan)))
    assert named(field.estimate()) <= {("line", "line.drop2_1")}


def test_phases_that_share_unequally_are_no_wrong_line(field_of):
    works = "New Load.works bus1=b4 phases=3 kv=11 kw=900"
    apart = "\n".join(f"New Load.works{k} bus1=b4.{k} phases=1 kv=6.35 kw=300" for k in (1, 2, 3))
    field = field_of(estate(), estate(), "head")
    p_kw, q_kvar = (
        np.c_[each[:, :-1], each[:, -1:] * [0.45, 0.3, 0.25]] for each in (field.readings.p_kw, field.readings.q_kvar)
    )
    volts = opendss_volts(estate().replace(works, apart), p_kw, q_kvar, "head")[0][:, :-2]
    result = field.with_readings(v_volt=volts * np.random.default_rng(3).normal(1, 0.002 / 3, volts.shape)).estimate()
    assert named(result) == set()
    assert np.abs(result.z_ohm - field.truth.entries.z_ohm).sum() < 0.02 * np.abs(field.truth.entries.z_ohm).sum()


def with_head(field):
    problem = screen(field.truth, field.readings, Faults(), 0, 0)
    return field.with_readings(head_kva=modelled_head_kva(problem, PowerFlowGNN(field.truth)))


def test_a_multiplier_is_found_though_its_transformer_hides_it_from_the_voltage(field_of):
    field = with_head(field_of(LOOP, LOOP + "Edit Transformer.pad kvas=[600 600]", "head"))
    shop = field.records.load_names.index("shop2")

    def spoil(p, q, v):
        p[:, shop], q[:, shop] = p[:, shop] / 2, q[:, shop] / 2

    result = field.spoilt(spoil).estimate()
    assert named(result) == {("multiplier", "load.shop2"), ("transformer", "transformer.pad")}
    assert result.findings.set_index("kind").found["multiplier"] == "2 times its readings"


def test_a_wrong_line_beside_power_that_passes_a_meter_is_still_found(sound):
    thief = sound.records.load_names.index("home2_0")

    def spoil(p, q, v):
        p[:, thief] -= np.random.default_rng(7).uniform(0, 0.9, len(p)) * p[:, thief]

    assert named(sound.spoilt(spoil).estimate()) == {("unmetered_load", "load.home2_0"), ("line", "line.drop2_1")}


def test_loops_that_share_no_meter_are_tried_together_and_only_the_wrong_one_is_named(field_of):
    second = """
New Line.out bus1=head bus2=mill linecode=open3 length=9 units=km
New Line.door bus1=mill bus2=shed switch=yes
New Load.mill bus1=mill phases=3 kv=11 kw=500
New Load.shed bus1=shed phases=3 kv=11 kw=700
New Line.round bus1=head bus2=hedge linecode=open3 length=3 units=km
New Line.spare bus1=hedge bus2=shed switch=yes
Open Line.spare 2
"""
    field = field_of(LOOP + second, LOOP + second + SWITCHED, "head")
    assert [len(choices) for choices in _trials(field.records)] == [2, 2]
    assert named(field.estimate()) == {("switch", "line.tie"), ("switch", "line.gate")}


def test_a_line_of_another_conductor_is_given_the_code_that_fits(field_of):
    thin = "New Linecode.thin nphases=2 units=kft rmatrix=[.6|.015 .6] xmatrix=[.11|.082 .11] cmatrix=[0|0 0]\n"
    records = estate() + thin + "Edit Line.drop0_0 linecode=thin length=60 units=ft\n"
    result = field_of(records, records + "Edit Line.drop3_1 linecode=thin length=25 units=m", "head").estimate()
    assert named(result) == {("line", "line.drop3_1")}
    assert result.findings.found[0].endswith("as line code thin has")


@pytest.mark.parametrize("edit", ["length=70", "linecode=thin length=25"])
def test_where_q_cannot_tell_a_length_from_a_conductor_the_bars_and_the_action_hold_both(field_of, edit):
    def in_step(feeder, steps):
        p_kw = varying_loads(feeder, steps)[0]
        return p_kw, 0.2 * p_kw

    thin = "New Linecode.thin nphases=2 units=km rmatrix=[2.5|.05 2.5] xmatrix=[.36|.27 .36] cmatrix=[0|0 0]\n"
    field = field_of(estate(), f"{estate()}{thin}Edit Line.drop2_1 {edit} units=m", "head", loads=in_step)
    result = field.estimate()
    own = (result.lines.line == "drop2_1").to_numpy()
    error = (result.z_ohm - field.truth.entries.z_ohm)[own]
    assert (abs(error.real) < 2.5 * result.lines.r_std_ohm[own]).all()
    assert (abs(error.imag) < 2.5 * result.lines.x_std_ohm[own]).all()
    assert named(result) == {("line", "line.drop2_1")}
    assert {"length", "conductor"} <= set(result.findings.action[0].split())
