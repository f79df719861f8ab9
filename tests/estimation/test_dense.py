"""The Hessian, the posterior and the noise model, each against a dense version."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from circuits import town

from physgl_torch.estimation import zones
from physgl_torch.estimation.batch import Batch
from physgl_torch.estimation.bayes.objective import Objective
from physgl_torch.estimation.bayes.posterior import Posterior
from physgl_torch.estimation.bayes.variances import Cavity, Variances
from physgl_torch.estimation.chunks import chunks
from physgl_torch.estimation.faults import Faults
from physgl_torch.estimation.measurements.covariance import Covariance
from physgl_torch.estimation.measurements.likelihood import fit_likelihood
from physgl_torch.estimation.noise import Noise
from physgl_torch.estimation.prior import LearntPrior
from physgl_torch.estimation.problem import Context
from physgl_torch.estimation.screening import screen
from physgl_torch.results.journal import Journal


def dense(arrow):
    return (arrow @ torch.eye(arrow.diagonal().shape[1], dtype=torch.float64)[None])[0]


def dense_covariance(covariance):
    return torch.block_diag(*covariance.blocks[0]) + covariance.loadings[0] @ covariance.loadings[0].T


@pytest.fixture(scope="module", params=["hub", "areas", "districts"])
def expanded(request, field_of):
    """The objective at the records of a town with one load unmetered, and in one, two or three tiers of zones."""
    records = town(4) + "Line.tie.enabled=no\n" * (request.param == "districts")
    field = field_of(records, records + "Line.main2.length=.9\nLine.drop1.length=24", "post")
    field = field.spoilt(lambda p, q, v: [each[:, 1].fill(np.nan) for each in (p, q, v)])
    context = Context(LearntPrior(), Noise(), Faults(), "network", torch.device("cpu"), Journal())
    problem = screen(field.records, field.readings, context.faults, 0, 0)
    with pytest.MonkeyPatch.context() as patch, torch.no_grad():
        patch.setattr(zones, "_AREA_METERS", 1 if request.param == "districts" else 4)
        patch.setattr(zones, "_FEW_METERS", 128 if request.param == "hub" else 0)
        if request.param == "districts":
            patch.setattr(zones, "_DISTRICT_METERS", 0.5)
            patch.setattr(zones, "_LARGEST_SHARE", 1)
        batch = Batch([problem], context)
        variances = Variances.start(batch.stack.prior)
        objective = Objective(batch, chunks(problem), batch.stack.record, variances, None)
    assert np.count_nonzero(objective.hessian.directions.slots.sizes) == request.param_index + 1
    return objective, variances


@torch.no_grad()
def test_the_hessian_is_that_of_the_jacobian_by_finite_differences(expanded):
    objective, _ = expanded
    batch, hessian, steps = objective.batch, objective.hessian, objective.chunks[0].steps
    directions, base = hessian.directions, batch.modelled(objective.values, steps)
    columns = []
    for group, place in directions.kept[0].nonzero():
        values = objective.values.clone()
        values[0, directions.groups.items[group]] += 1e-3 * directions.primal[0, group, place]
        shift = batch.meters.spread(batch.stack.shift(values, objective.linear))[..., None]
        shift = shift + sum(map(batch.meters.spread, batch.stack.drifts(values, objective.linear, steps)))
        columns.append((batch.modelled(values, steps) + shift - base)[0] / 1e-3)
    jacobian, slots = torch.stack(columns), directions.index[directions.kept[0]]
    level = jacobian.mean(2)
    varying = (jacobian - level[..., None]) * ~hessian.is_steady[0, slots, None, None]
    precision = objective.likelihoods[0].covariance.solve(torch.eye(level.shape[1], dtype=torch.float64)[None])[0]
    expected = varying.flatten(1) @ (precision @ varying).flatten(1).T / hessian.dispersion

    found, size = dense(hessian.variation)[slots][:, slots], (1 + expected.diagonal()).sqrt()
    # Within an area it takes the precision of the blocks, which is an upper bound.
    exact = (slots < directions.slots.sizes[0])[:, None] | (slots < directions.slots.sizes[0])
    assert ((found - expected).abs() / size / size[:, None])[exact].max() < 0.1
    assert ((found.diagonal() - expected.diagonal()) / size**2).min() > -0.1
    assert ((found.diagonal() - expected.diagonal()) / size**2).max() < 0.6
    found_level = hessian.level.gradient(torch.eye(level.shape[1], dtype=torch.float64)[None])[0, slots]
    assert (found_level - level).norm() < 0.02 * level.norm()


@torch.no_grad()
def test_the_posterior_is_that_of_one_dense_solve(expanded):
    objective, variances = expanded
    batch, hessian, prior = objective.batch, objective.hessian, objective.batch.stack.prior
    directions, count = hessian.directions, prior.gains.stop
    theta = torch.zeros(1, count, dtype=torch.float64)
    posterior = Posterior(objective, variances, theta)

    # Each error moves the values by its column of the Jacobian; a gain moves its meter's level.
    to_values = torch.zeros(*objective.values.shape[1:], count, dtype=torch.float64)
    to_values.scatter_add_(2, prior.index[:, None].expand_as(posterior.slice.jacobian[0]), posterior.slice.jacobian[0])
    to_y = directions.flat(directions.dual @ directions.groups.total(to_values[None]))
    to_level = batch.meters.pick(hessian.level.moves(to_y))[0]
    level = objective.misfit.level
    to_level[:, prior.gains] = torch.diag(level.coarse[0].sqrt())
    weight = objective.level_weight(torch.zeros_like(theta))[0]
    precision = to_y[0].T @ dense(hessian.variation) @ to_y[0] + to_level.T @ (weight[:, None] * to_level)
    force = to_level.T @ (weight * level.mean[0]) - (to_y[0].T @ objective.gradient[0])[:, 0]
    covariance = torch.linalg.inv(precision + torch.diag(1 / variances.variance[0]))
    mean, std = covariance @ (force + variances.mean[0] / variances.variance[0]), covariance.diagonal().sqrt()

    cavity = posterior.cavity
    found_variance = 1 / (cavity.precision[0] + 1 / variances.variance[0])
    found_mean = found_variance * (cavity.force[0] + variances.mean[0] / variances.variance[0])
    torch.testing.assert_close(found_variance.sqrt(), std, rtol=1e-3, atol=0)
    assert ((found_mean - mean).abs() / std).max() < 1e-2
    for pooled, rows in ((False, to_values), (True, directions.groups.total(to_values[None])[0])):
        expected = rows @ covariance @ rows.mT
        size = expected.diagonal(dim1=1, dim2=2).sqrt()[..., None] + 1e-12
        assert ((posterior.covariance(pooled)[0] - expected).abs() / size / size.mT).max() < 1e-2


def test_the_variance_that_stands_for_a_mixture_gives_its_posterior_mean(expanded):
    variances = expanded[1]
    components, prior = variances.components, variances.components.prior
    cavity = Cavity(torch.full_like(variances.excess, 50.0), torch.full_like(variances.excess, 20.0))
    for _ in range(60):
        variances = replace(variances, excess=variances.learn(cavity).excess)
    error = int(((components.gross == 0.7**2) & prior.active).nonzero()[0, 1])
    core, share = (
        float(variances.scale[0, components.scale_of[0, error]]) ** 2,
        float(variances.share[0, prior.component[0, error]]),
    )
    x = np.linspace(-5, 5, 100_001)
    density = sum(p * np.exp(-(x**2) / (2 * v)) / v**0.5 for p, v in ((1 - share, core), (share, core + 0.7**2)))
    density *= np.exp(20 * x - 25 * x**2)
    assert 20 / (50 + 1 / float(variances.variance[0, error])) == pytest.approx(x @ density / density.sum(), rel=1e-6)


@pytest.fixture(scope="module")
def drawn():
    """Three areas of six meters: a load in each, a source that all share, a factor that nobody knows, and gaps."""
    rng, steps = np.random.default_rng(0), 3000
    local = np.kron(np.eye(3), rng.uniform(0.5, 2, (6, 1)))
    source, unknown = rng.uniform(0.9, 1.1, (18, 1)), 2 * np.tile(rng.normal(size=(6, 1)), (3, 1))
    root = 1e-3 * np.hstack([np.diag(rng.uniform(0.7, 1.3, 18)), local, 3 * source, unknown])
    residual = root @ rng.standard_normal((root.shape[1], steps)) + rng.normal(0, 0.01, (18, 1))
    residual[rng.random(residual.shape) < 0.05] = np.nan
    return torch.tensor(residual)[None], torch.tensor(root @ root.T), torch.tensor(source)[None]


def fitted(residual, source, **settings):
    follows = torch.ones(residual.shape[2], dtype=torch.bool)
    return fit_likelihood(Noise(**settings), residual, 3, follows, source, source[..., :0])


def test_the_noise_that_is_fitted_is_the_noise_that_was_drawn(drawn):
    residual, true, source = drawn
    likelihood = fitted(residual, source)
    ratios = torch.linalg.eigvals(torch.linalg.solve(true, dense_covariance(likelihood.plain))).real
    assert ratios.min() > 0.7
    assert ratios.max() < 2  # it errs on the wide side, where a block takes part of a common factor
    assert (likelihood.valid == residual.isfinite()).all()


def test_the_loss_is_the_dense_one_of_the_readings_that_are_there(drawn):
    residual, _, source = drawn
    likelihood = fitted(residual[..., :200], source)
    covariance, centred = dense_covariance(likelihood.covariance), likelihood.centred(residual[..., :200])[0]
    expected = sum(
        weight * x[valid] @ torch.linalg.solve(covariance[valid][:, valid], x[valid]) / 2
        for x, valid, weight in zip(centred.T, likelihood.valid[0].T, likelihood.weight[0, 0], strict=True)
    )
    assert float(likelihood.loss(residual[..., :200])) == pytest.approx(float(expected), rel=1e-6)
    assert float(likelihood.covariance.log_determinant) == pytest.approx(float(covariance.logdet()))
    torch.testing.assert_close(likelihood.covariance.own_variance[0, :, 0], 1 / covariance.inverse().diagonal())


def test_a_spike_within_the_common_noise_is_still_an_outlier(drawn):
    residual, _, source = drawn
    spiked, steps = residual.clone(), residual[0].isfinite().all(0).nonzero()[:10, 0]
    spiked[0, 4, steps] += 0.014
    assert not fitted(spiked, source).valid[0, 4, steps].any()


def test_errors_of_power_count_for_less_the_longer_the_series_and_the_meters_own_noise_does_not(drawn):
    residual, _, source = drawn
    likelihood = fitted(residual, source)
    plain, wide = dense_covariance(likelihood.plain), dense_covariance(likelihood.covariance)
    ratios = torch.linalg.eigvals(torch.linalg.solve(plain, wide)).real.sort().values
    assert 4 < ratios[-1] <= 1.1 * (1 + 3000 * 0.05**2)  # a correlation of 0.05 with the loads, over 3,000 steps
    assert ratios[:9].tolist() == pytest.approx([1] * 9, abs=0.1)


def test_noise_that_persists_counts_for_less(monkeypatch):
    monkeypatch.setattr("physgl_torch.estimation.measurements.likelihood.LOAD_CORRELATION", 0)
    white = torch.tensor(np.random.default_rng(1).normal(0, 1e-3, (1, 18, 4000)))
    slow, nothing = white.clone(), white.new_zeros(1, 18, 0)
    slow[0, 0, 1:] = (white[0, 0, 1:] + white[0, 0, :-1]) / 2**0.5  # a correlation of one half
    likelihood = fitted(slow, nothing)
    widening = dense_covariance(likelihood.covariance).diagonal() / dense_covariance(likelihood.plain).diagonal()
    assert widening[0] == pytest.approx((1 + 0.8 * 0.5) / (1 - 0.8 * 0.5), rel=0.1)
    assert widening[1:].max() < 1.05


def test_a_meter_that_never_reads_has_no_weight():
    present = torch.tensor([True, False, True])[None, :, None]
    covariance = Covariance(torch.eye(3, dtype=torch.float64)[None, None], torch.ones(1, 3, 1).double(), present)
    found = covariance.solve(torch.eye(3, dtype=torch.float64)[None])[0]
    torch.testing.assert_close(found, torch.tensor([[2.0, 0, -1], [0, 0, 0], [-1, 0, 2]]).double() / 3)
