"""Large feeders in zones: the tiers nest, and solving by them gives what one dense solve does."""

import numpy as np
import pytest
import torch
from circuits import SMALL_ZONES, branches

from physgl_torch.estimation import topology, zones
from physgl_torch.estimation.batch import Batch
from physgl_torch.estimation.bayes.sensitivities import Groups, Left, hub_basis
from physgl_torch.estimation.faults import Faults
from physgl_torch.estimation.linearisation import Linearisation
from physgl_torch.estimation.measurements.covariance import Covariance
from physgl_torch.estimation.noise import Noise
from physgl_torch.estimation.prior import LearntPrior
from physgl_torch.estimation.problem import Context
from physgl_torch.estimation.screening import screen
from physgl_torch.estimation.slots import tier_of
from physgl_torch.results.journal import Journal


@pytest.fixture
def in_districts(monkeypatch):
    def patch():
        for name, value in SMALL_ZONES.items():
            monkeypatch.setattr(zones, name, value)
        topology.topology_of.cache_clear()

    yield patch
    topology.topology_of.cache_clear()


@pytest.fixture(scope="module")
def field(field_of):
    wrong = "Line.trunk1.length=5\nLine.b2_1.length=12\nLine.hb4_2_0.length=55\nTransformer.b0_3.xhl=2.4\n"
    return field_of(branches(), branches() + wrong, "head")


@pytest.fixture
@torch.no_grad()
def linearised(field, in_districts):
    in_districts()
    context = Context(LearntPrior(), Noise(), Faults(), "network", torch.device("cpu"), Journal())
    batch = Batch([screen(field.records, field.readings, context.faults, 0, 0)], context)
    return batch, Linearisation(batch, batch.stack.record), Groups(batch)


def test_each_part_feeds_only_meters_of_its_own_zone(field, in_districts):
    in_districts()
    tree = topology.Topology(field.records)
    cut = tree.zones
    assert cut.counts == (1, 6, 18)
    assert np.bincount(cut.meter_area).max() <= 6
    for part, (tier, number) in enumerate(zip(*tier_of(tree.part_zone, cut.counts), strict=True)):
        areas = cut.meter_area[list(tree.reach(np.array([part]))[1])]
        assert set(areas // (cut.areas // cut.counts[tier])) == {number}


@torch.no_grad()
def test_a_few_sums_of_meters_give_the_hubs_sensitivities_to_each(linearised):
    batch, linear, groups = linearised
    basis, each = hub_basis(linear), batch.meters.spread(torch.eye(90, dtype=torch.float64)[None])
    found, exact = (Left.at(linear.centre, groups, columns, each.any(2)).tiers[0] for columns in (basis, each))
    assert basis.shape[2] < 60
    assert ((found - exact).norm(dim=(2, 3)) < 2e-3 * exact.norm(dim=(2, 3))).all()


@torch.no_grad()
def test_a_transformer_with_no_voltage_behind_it_is_unseen_in_its_area(field, linearised):
    batch, linear, groups = linearised
    reads = torch.tensor([[not name.startswith("hb3_2_") for name in field.records.load_names]])
    left = Left.at(linear.centre, groups, hub_basis(linear), batch.meters.spread(reads))
    names = np.array([name for block in batch.stack.blocks for name in block.items])[groups.items[groups.tiers[-1]]]
    assert set(names[~left.tiers[-1][0].flatten(1).any(1).numpy()]) <= {"b3_2", "hb3_2_0", "hb3_2_1", "hb3_2_2"}
    assert not left.tiers[-1][0, names == "b3_2"].any()


def test_districts_give_the_estimate_and_the_error_bars_of_one_dense_solve(field, in_districts):
    dense = field.estimate(faults=Faults(phases=False, wiring=False, meters=False))
    in_districts()
    found = field.estimate(faults=Faults(phases=False, wiring=False, meters=False))
    assert set(found.findings.element) == set(dense.findings.element) >= {"line.hb4_2_0"}
    apart = (found.lines.r_ohm - dense.lines.r_ohm).abs() / dense.lines.r_std_ohm
    assert (apart.median() < 0.3, apart.max() < 2.5) == (True, True)
    wider = found.lines.r_std_ohm / dense.lines.r_std_ohm
    assert (wider.between(0.8, 1.25).mean() > 0.9, wider.between(0.4, 2.5).all()) == (True, True)
    assert field.gain(found) == pytest.approx(field.gain(dense), abs=0.05)


def test_districts_share_only_the_factors_in_the_span():
    rng = torch.Generator().manual_seed(0)
    root, loadings = (torch.randn(shape, generator=rng).double() for shape in ((1, 4, 3, 3), (1, 12, 2)))
    span = torch.full((1, 12, 1), 12**-0.5, dtype=torch.float64)
    cut = Covariance(root @ root.mT, loadings, torch.ones(1, 12, 1, dtype=torch.bool)).by_district(2, span)
    common, own = loadings[0].mean(0).expand(12, -1), loadings[0] - loadings[0].mean(0)
    same = torch.arange(12)[:, None] // 6 == torch.arange(12) // 6
    expected = torch.block_diag(*(root @ root.mT)[0]) + common @ common.T + own @ own.T * same
    torch.testing.assert_close(cut.solve(expected[None])[0], torch.eye(12, dtype=torch.float64))
