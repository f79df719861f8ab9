from dataclasses import replace

import numpy as np
import pytest
import torch
from circuits import town, village

from physgl_torch import InputError, estimate, read_feeder
from physgl_torch.estimation.bayes.objective import Objective
from physgl_torch.estimation.bayes.posterior import Posterior
from physgl_torch.estimation.first_order import LBFGS, Adam
from physgl_torch.estimation.gauss_newton import GaussNewton
from physgl_torch.estimation.noise import Noise
from physgl_torch.estimation.pipeline import estimate_many
from physgl_torch.estimation.prior import IndependentPrior, LearntPrior
from physgl_torch.flow.implicit import ImplicitPowerFlow
from physgl_torch.results.journal import Journal
from physgl_torch.study.scores import madr_improvement
from physgl_torch.study.simulate import Simulation, simulate


def by_line(result):
    return result.lines.groupby("line").first()


@pytest.fixture(scope="module")
def small():
    return [simulate(read_feeder("paper13"), Simulation(steps=240), seed=seed) for seed in range(3)]


def test_wrong_lengths_are_corrected_within_their_error_bars(street, street_result):
    summary = street_result.summary
    assert (summary["verdict"], summary["converged"]) == ("improved", True)
    assert summary["voltage_error_percent"]["after"] == pytest.approx(0.2 / 3, rel=0.1)  # the meters' own noise
    assert street.gain(street_result) > 0.85
    assert street.coverage(street_result) > 0.85
    assert by_line(street_result).change_percent["street2"] == pytest.approx(25, abs=6)


def test_clean_readings_raise_no_flag_and_no_warning(street_result):
    assert set(street_result.meters.flag) == {""}
    assert street_result.summary["warnings"] == []


def test_wrong_lines_are_significant_and_right_ones_are_not(street_result):
    significant = by_line(street_result).significant
    assert significant[["street2", "street4", "lane0"]].all()
    assert not significant[["street5", "lane1"]].any()


def test_lines_in_series_with_no_load_between_them_are_one_group(street_result):
    groups = by_line(street_result).group
    assert groups[groups != ""].to_dict() == {"exit": "exit", "street0": "exit"}


def test_a_line_that_carries_no_current_is_not_determined(field_of):
    idle = "New Line.idle bus1=p5.1.2.3.4 bus2=field.1.2.3.4 phases=4 r1=.3 x1=.1 r0=.5 x0=.3 length=.1"
    determined = by_line(field_of(village() + idle, village({"street2": 1.4}) + idle).estimate()).determined
    assert determined["idle"] < 0.01
    assert determined["street2"] > 0.5


def test_feet_entered_as_metres_are_corrected_and_not_smeared(field_of):
    field = field_of(village({"street2": 3.28, "lane1": 1 / 3.28}), village())
    change = by_line(field.estimate()).change_percent
    assert change["street2"] == pytest.approx(100 / 3.28 - 100, abs=3)
    assert change["lane1"] == pytest.approx(228, abs=30)
    assert change.drop(["street2", "lane1"]).abs().max() < 6


def test_a_record_of_the_positive_sequence_alone_gains_its_mutual_terms(field_of):
    def feeder(values):
        rows = ["New Circuit.c bus1=n0 basekv=.4 r1=0 x1=1e-6 r0=0 x0=1e-6", f"New Linecode.c units=km {values}"]
        for k in range(1, 5):
            rows.append(f"New Line.l{k} bus1=n{k - 1} bus2=n{k} linecode=c length=.08 units=km")
            rows += [f"New Load.h{k}{phase} bus1=n{k}.{phase} phases=1 kv=.23 kw=5" for phase in (1, 2, 3)]
        return "\n".join(rows)

    field = field_of(feeder("r1=.3 x1=.08 r0=.3 x0=.08"), feeder("r1=.3 x1=.08 r0=1.2 x0=.3"), "n0")
    lines = field.estimate().lines
    assert lines.r_ohm[lines.row != lines.col].mean() == pytest.approx(0.08 * (1.2 - 0.3) / 3, rel=0.1)


def test_estimates_stay_passive_when_the_readings_ask_for_less_than_nothing(street):
    def rising_with_load(p, q, v):
        v[:, -1] += 1.5 * p[:, -1]

    result = street.spoilt(rising_with_load).estimate()
    assert by_line(result).change_percent["lane1"] < -20
    for line in street.records.with_impedances(result.z_ohm).lines:
        assert min(np.linalg.eigvalsh(line.z_ohm.real)[0], np.linalg.eigvalsh(line.z_ohm.imag)[0]) > 0


def test_keeping_the_lines_passive_leaves_no_misfit(feeder_of):
    rows = ["New Circuit.c bus1=n0 basekv=.4 r1=0 x1=1e-6 r0=0 x0=1e-6"]
    for k in range(1, 5):  # X is close to singular, so most steps cross the limit
        rows.append(f"New Line.l{k} bus1=n{k - 1} bus2=n{k} r1=.3 x1=.02 r0=1 x0=1 length=.08")
        rows.append(f"New Load.h{k} bus1=n{k}.{k % 2 + 1} phases=1 kv=.23 kw=8")
    case = simulate(feeder_of("\n".join(rows)), Simulation(steps=240, meter_class=0.02), seed=2)
    result = estimate(case.feeder, case.readings, prior=IndependentPrior())
    assert result.history.loss.iloc[-1] ** 0.5 == pytest.approx(0.0002 / 3, rel=0.2)  # the meters' own noise


@pytest.mark.parametrize("prior", [LearntPrior, IndependentPrior])
def test_a_locked_line_keeps_its_record(street, prior):
    lines = street.estimate(prior=prior(locked=("Line.STREET2",))).lines
    moved = (lines.r_ohm != lines.r_gis_ohm) | (lines.x_ohm != lines.x_gis_ohm)
    assert set(lines.line[~moved]) == {"street2"}


def test_locking_an_unknown_line_is_an_error(street):
    with pytest.raises(InputError, match=r"prior\.locked.*nowhere"):
        street.estimate(prior=LearntPrior(locked=("nowhere",)))


def test_with_everything_locked_the_records_are_kept(street):
    prior = LearntPrior(locked=tuple(street.records.line_names), transformers=False)
    assert street.estimate(prior=prior).summary["verdict"] == "kept_gis"


def test_right_records_are_kept(field_of):
    field = field_of(village(), village())
    result = field.estimate()
    assert result.summary["verdict"] == "kept_gis"
    assert "does not predict" in result.summary["reason"]
    np.testing.assert_array_equal(result.z_ohm, field.records.entries.z_ohm)


def test_a_correction_that_fails_on_the_held_out_days_is_rejected(street, field_of):
    held_out = np.isin(np.arange(480) // 24, [2, 7, 12, 17])
    right = field_of(village(), village()).readings
    field = street.with_readings(
        v_volt=np.where(held_out[:, None], right.v_volt, street.readings.v_volt),
        source_volts=np.where(held_out[:, None], right.source_volts, street.readings.source_volts),
    )
    summary = field.estimate().summary
    assert summary["verdict"] == "kept_gis"
    assert summary["voltage_error_percent"]["after"] > summary["voltage_error_percent"]["before"]


@pytest.mark.parametrize("steps", [1, 30])
def test_too_little_data_keeps_the_records(street, steps):
    names = ("times", "p_kw", "q_kvar", "v_volt", "source_volts")
    summary = (
        street.with_readings(**{name: getattr(street.readings, name)[:steps] for name in names}).estimate().summary
    )
    assert (summary["verdict"], summary["reason"][:15]) == ("kept_gis", "Too little data")


def test_readings_without_any_voltage_keep_the_records(street):
    result = street.spoilt(lambda p, q, v: v.fill(np.nan)).estimate()
    assert (result.summary["verdict"], set(result.meters.flag)) == ("kept_gis", {"no_readings"})


def test_differences_of_voltages_that_never_follow_each_other_are_refused(street):
    field = street.spoilt(lambda p, q, v: v[::2].fill(np.nan))
    with pytest.raises(InputError, match=r"consecutive steps(.|\n)*noise\.loss=levels"):
        field.estimate(noise=Noise(loss="differences"))
    assert field.gain(field.estimate()) > 0.8


@pytest.mark.parametrize("times", [4, 300], ids=["too long", "beyond what the feeder can carry"])
def test_a_step_that_does_not_lower_the_objective_is_rejected(street, monkeypatch, times):
    reached, call, tried = Posterior.reached, Objective.__call__, []

    def rash(posterior):
        return reached(posterior) * (1 if tried else times)

    def noted(objective, theta, variances):
        tried.append(float(call(objective, theta, variances) - call(objective, 0 * theta, variances)))
        return call(objective, theta, variances)

    monkeypatch.setattr(Posterior, "reached", rash)
    monkeypatch.setattr(Objective, "__call__", noted)
    result = street.estimate()
    assert tried[0] > 0
    assert np.isinf(tried[0]) == (times == 300)
    assert result.history.loss[1] < result.history.loss[0]
    assert street.gain(result) > 0.85


def test_an_estimate_that_does_not_converge_keeps_the_records_unless_the_user_cut_it_short(street, monkeypatch):
    cut_short = street.estimate(estimator=GaussNewton(max_rounds=1, tolerance=1e-6)).summary
    assert (cut_short["verdict"], cut_short["converged"]) == ("improved", False)
    assert "before it had settled" in " ".join(cut_short["warnings"])

    monkeypatch.setattr(Posterior, "distance", lambda posterior, theta: 0.5 * posterior.determined)
    result = street.estimate()
    assert (result.summary["verdict"], result.summary["converged"]) == ("kept_gis", False)
    assert "did not converge" in result.summary["reason"]
    assert result.findings.empty


def test_values_that_no_line_can_have_keep_the_records(street, monkeypatch):
    monkeypatch.setattr("physgl_torch.estimation.parameters.lines._MOST_FACTOR", 1.1)  # the truth has 1.3
    result = street.estimate()
    assert result.summary["verdict"] == "kept_gis"
    assert "line.street0" in result.summary["reason"]
    assert "cannot have" in result.summary["reason"]


def test_loads_that_never_vary_keep_the_records(field_of):
    def steady(feeder, steps):
        return np.full((steps, 20), 2.0), np.full((steps, 20), 0.5)

    summary = field_of(village(), village({"street0": 1.5}), loads=steady).estimate().summary
    assert (summary["verdict"], summary["reason"][:20]) == ("kept_gis", "The loads never vary")


def test_a_feeder_with_more_parameters_than_directions_is_still_corrected(field_of):
    truth = town(12) + "Batchedit Line.main.* length=.33\nBatchedit Line.drop.* length=30"
    field = field_of(town(12), truth, "post")
    assert field.gain(field.estimate(estimator=GaussNewton(directions=60))) > 0.8
    starved = field.estimate(estimator=GaussNewton(directions=5, max_rounds=1))
    assert "Raise estimator.directions" in " ".join(starved.summary["warnings"])


def test_readings_that_show_far_more_than_there_are_directions_do_no_harm(street):
    truth = read_feeder("paper37")
    case = simulate(truth, Simulation(steps=720, meter_class=0.01))
    field = replace(street, records=case.feeder, truth=truth, readings=case.readings)
    result = field.estimate(estimator=GaussNewton(directions=40))
    assert result.summary["converged"]
    assert field.gain(result) > 0.9
    assert "Raise estimator.directions" in " ".join(result.summary["warnings"])


def test_the_default_estimator_trains_through_the_implicit_gradient(small, monkeypatch):
    backward = ImplicitPowerFlow.backward
    monkeypatch.setattr(ImplicitPowerFlow, "backward", lambda ctx, gradient: backward(ctx, 0 * gradient))
    result = estimate(small[0].feeder, small[0].readings, prior=IndependentPrior(), noise=Noise(offsets="free"))
    assert result.summary["verdict"] == "kept_gis"


@pytest.mark.parametrize(
    ("choices", "least"),
    [
        ({}, 65),
        ({"estimator": Adam(steps=120, max_rounds=2)}, 55),
        ({"estimator": LBFGS(steps=30, max_rounds=3)}, 55),
        ({"prior": IndependentPrior()}, 40),
        ({"noise": Noise(loss="differences", factors=0, outliers=False)}, 60),
    ],
    ids=["default", "adam", "lbfgs", "independent", "differences"],
)
def test_every_choice_removes_much_of_the_papers_error(small, choices, least):
    case = small[0]
    result = estimate(case.feeder, case.readings, **choices)
    assert madr_improvement(case.feeder.entries.z_ohm, result.z_ohm, case.true_z_ohm) > least


def test_perfect_meters_settle_too():
    case = simulate(read_feeder("paper13"), Simulation(steps=240, meter_class=0), seed=0)
    result = estimate(case.feeder, case.readings)
    assert result.summary["converged"]
    assert madr_improvement(case.feeder.entries.z_ohm, result.z_ohm, case.true_z_ohm) > 80


@pytest.mark.parametrize("memory_gib", [None, 0.02])
def test_each_run_of_a_batch_equals_that_run_alone(small, memory_gib):
    together = estimate_many([(case.feeder, case.readings) for case in small], memory_gib=memory_gib)
    for case, result in zip(small[1:], together[1:], strict=True):
        np.testing.assert_allclose(result.z_ohm, estimate(case.feeder, case.readings).z_ohm, rtol=1e-4)


def test_a_job_that_cannot_fit_is_refused_with_the_estimate(street):
    with pytest.raises(InputError, match=r"needs about [\d.]+ GiB(.|\n)*shorter period"):
        street.estimate(memory_gib=0.001)


def test_readings_of_another_feeder_are_refused(street, small):
    with pytest.raises(InputError, match="another feeder"):
        estimate(small[0].feeder, street.readings)


class Interrupted(Journal):
    def scoped(self, name):
        return self

    def note(self, stage, iteration, loss):
        self.first = getattr(self, "first", iteration)
        if iteration == 2 and self.resume is None:
            raise KeyboardInterrupt


def test_an_interrupted_run_resumes_to_the_same_result(small, tmp_path):
    case, path = small[0], tmp_path / "checkpoint.pt"
    with pytest.raises(KeyboardInterrupt):
        estimate(case.feeder, case.readings, journal=Interrupted(checkpoint=path, every_seconds=0))
    journal = Interrupted(resume=path)
    resumed = estimate(case.feeder, case.readings, journal=journal)
    assert journal.first > 0
    np.testing.assert_allclose(resumed.z_ohm, estimate(case.feeder, case.readings).z_ohm, rtol=1e-12)

    with pytest.raises(InputError, match="other readings or settings"):
        estimate(case.feeder, replace(case.readings, p_kw=case.readings.p_kw + 1), journal=Journal(resume=path))
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        estimate(case.feeder, case.readings, journal=Journal(resume=path))


@pytest.mark.parametrize("estimator", [GaussNewton(max_rounds=2), LBFGS(steps=2, max_rounds=1)])
def test_an_estimation_makes_no_tensor_on_the_default_device(field_of, estimator):
    field = field_of(town(), town() + "Line.main2.length=1.5", "head")
    expected = field.estimate(estimator=estimator)
    torch.set_default_device("meta")
    try:
        found = field.estimate(estimator=estimator)
    finally:
        torch.set_default_device(None)
    np.testing.assert_allclose(found.lines.r_std_ohm, expected.lines.r_std_ohm)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
def test_cuda_gives_the_estimate_of_the_cpu(street, street_result):
    np.testing.assert_allclose(
        estimate(street.records, street.readings, device="cuda").z_ohm, street_result.z_ohm, rtol=1e-2
    )


def test_a_checkpoint_that_cannot_be_written_does_not_end_the_run(small, tmp_path, caplog):
    (tmp_path / "file").touch()
    journal = Journal(checkpoint=tmp_path / "file" / "checkpoint.pt", every_seconds=0)
    assert estimate(small[0].feeder, small[0].readings, journal=journal).summary["verdict"] == "improved"
    assert "the checkpoint was not saved" in caplog.text


def test_a_step_whose_power_flow_fails_is_cut_back_only_where_it_is_long(field_of, monkeypatch):
    field, trials, solve = field_of(village(), village({"street0": 1.2, "lane0": 4})), [], Objective.__call__

    def failing_once(self, theta, variances):
        lines = self.batch.stack.values(theta)[0] / self.batch.stack.record
        trials.append(dict(zip(field.records.line_names, lines[0, :, 0].tolist(), strict=False)))
        return solve(self, theta, variances) + (torch.inf if len(trials) == 1 else 0)

    monkeypatch.setattr(Objective, "__call__", failing_once)
    result = field.estimate()
    failed, cut = trials[:2]
    assert 1.5 < cut["lane0"] < 0.8 * failed["lane0"]
    assert cut["street0"] == pytest.approx(failed["street0"], rel=1e-6)
    assert result.summary["converged"]
    assert field.gain(result) > 0.9
