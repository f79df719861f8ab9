import gc
from dataclasses import replace

import numpy as np
import pytest
import torch
from circuits import town, village

from physgl_torch import PowerFlowGNN
from physgl_torch.estimation import chunks
from physgl_torch.estimation.batch import Batch
from physgl_torch.estimation.bayes.objective import Objective
from physgl_torch.estimation.bayes.posterior import Posterior
from physgl_torch.estimation.bayes.variances import Variances
from physgl_torch.estimation.faults import Faults
from physgl_torch.estimation.first_order import LBFGS
from physgl_torch.estimation.noise import Noise
from physgl_torch.estimation.prior import LearntPrior
from physgl_torch.estimation.problem import Context
from physgl_torch.estimation.screening import screen
from physgl_torch.results.journal import Journal


@pytest.fixture
def shorten(monkeypatch):
    """From the call on, the 480 steps of a case make three chunks."""

    def patch():
        monkeypatch.setattr(chunks, "_STEPS", 192)
        monkeypatch.setattr(chunks, "_READINGS", 0)

    return patch


def damage(p, q, v):
    p[100:200, 4] = q[100:200, 4] = v[100:200, 4] = np.nan
    v[48:, 6] = np.nan
    v[300:310] = np.nan
    v[:, 2] = v[0, 2]
    v[5::50, 3] *= 1.04
    p[77, 1] = np.inf
    p[:, 16] *= -1
    q[:, 9] = np.nan
    v += np.linspace(-1, 1, 20)


def test_each_step_with_a_voltage_is_in_one_chunk_and_each_chunk_has_held_out_steps(street, shorten):
    shorten()
    problem = screen(street.records, street.spoilt(damage).readings, Faults(), 0.3, 0)
    found = chunks.chunks(problem)
    assert sorted(np.concatenate([chunk.steps for chunk in found])) == [*range(300), *range(310, 480)]
    assert [len(chunk.steps) <= 192 and problem.held_out[chunk.steps].any() for chunk in found] == [True] * 3
    assert sum(chunk.share for chunk in found) == pytest.approx(1)


@pytest.mark.parametrize(
    "choices",
    [{}, {"noise": Noise(loss="differences")}, {"estimator": LBFGS(steps=25, max_rounds=2)}],
    ids=["default", "differences", "lbfgs"],
)
def test_chunks_give_the_estimate_and_the_error_bars_of_the_whole_series(street, shorten, choices):
    whole = street.estimate(**choices).lines
    shorten()
    chunked = street.estimate(**choices).lines
    assert (abs(chunked.r_ohm - whole.r_ohm) / whole.r_std_ohm).mean() < 0.3
    assert (chunked.r_std_ohm / whole.r_std_ohm).median() == pytest.approx(1, abs=0.1)


def test_chunks_find_the_faults_and_the_offsets_of_the_whole_series(street, shorten):
    field = street.spoilt(damage)
    whole = field.estimate()
    shorten()
    chunked = field.estimate()
    assert list(chunked.meters.flag) == list(whole.meters.flag)
    np.testing.assert_allclose(chunked.meters.readings_used, whole.meters.readings_used, atol=5)
    np.testing.assert_allclose(chunked.meters.offset_volt, whole.meters.offset_volt, atol=0.1)
    assert chunked.summary["voltage_error_percent"] == pytest.approx(whole.summary["voltage_error_percent"], rel=0.1)
    assert chunked.samples.timestamp.is_monotonic_increasing


def test_a_tap_is_followed_from_chunk_to_chunk(field_of, shorten):
    taps = np.arange(480) // 48 % 4 - 1 + (np.arange(480) % 24 < 8)  # so that the chunks differ in their mean tap
    field = field_of(
        town(), town() + "Line.main2.length=1.5", "head", lambda t: f"Transformer.reg.taps=[1 {1 + taps[t] / 160}]"
    )
    shorten()
    found = field.estimate().controls.query("control == 'transformer.reg'").set_index("timestamp").position
    assert (found.reindex(field.readings.times).ffill() == taps).mean() > 0.98


def test_no_power_flow_spans_more_than_a_chunk(field_of, shorten, monkeypatch):
    field = field_of(village(), village({"street1": 1.4}, phases={"home7": 1})).spoilt(damage)
    forward, steps = PowerFlowGNN.forward, []

    def counted(model, p_kw, *rest):
        steps.append(p_kw.shape[-2])
        return forward(model, p_kw, *rest)

    shorten()
    monkeypatch.setattr(PowerFlowGNN, "forward", counted)
    result = field.estimate(faults=Faults(reversed=False))
    assert result.meters.flag[7] == "wrong_phase"
    assert max(steps) <= 192


def test_sound_readings_are_not_copied_and_faulty_ones_are_not_changed(street):
    problem = screen(street.records, street.readings, Faults(), 0.2, 0)
    names = ("p_kw", "q_kvar", "v_volt")
    assert all(np.shares_memory(getattr(problem, name), getattr(street.readings, name)) for name in names)
    field, twin = street.spoilt(damage), street.spoilt(damage)
    field.estimate()
    for name in names:
        np.testing.assert_array_equal(getattr(field.readings, name), getattr(twin.readings, name))


@torch.no_grad()
def test_short_chunks_add_up_to_the_hessian_of_the_whole_series(street, monkeypatch):
    def spoil(p, q, v):
        p[100:110, 0] *= 8  # which only one chunk sees

    context = Context(LearntPrior(), Noise(outliers=False), Faults(), "network", torch.device("cpu"), Journal())
    problem = screen(street.records, street.spoilt(spoil).readings, context.faults, 0, 0)
    batch = Batch([problem], context)
    exact = batch.meters.pick(batch.modelled(batch.stack.record, np.arange(480)))[0].T.exp().numpy()
    batch = Batch([replace(problem, v_volt=exact * np.random.default_rng(0).normal(1, 1e-3, exact.shape))], context)

    def determined():
        parts, variances = chunks.chunks(problem), Variances.start(batch.stack.prior)
        objective = Objective(batch, parts, batch.stack.record, variances, None)
        return len(parts), Posterior(objective, variances, 0 * variances.excess).covariance(False)[0, :, 0, 0].sqrt()

    _, whole = determined()
    monkeypatch.setattr(chunks, "_MOST_READINGS", 0)
    monkeypatch.setattr(chunks, "_FEWEST_STEPS", 96)
    count, added = determined()
    assert count == 5
    torch.testing.assert_close(added, whole, rtol=0.25, atol=0)


def test_no_tensor_waits_for_the_garbage_collector(street):
    gc.collect()
    gc.disable()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        street.estimate()
        gc.collect()
        held = {type(each).__name__ for each in gc.garbage if type(each).__module__.startswith("physgl_torch")}
        tensors = sum(isinstance(each, torch.Tensor) for each in gc.garbage)
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
        gc.enable()
    assert (held, tensors) == (set(), 0)
