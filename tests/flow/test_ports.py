"""The iteration at the ports: refinement from single precision, meters from pairs, and batches."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from circuits import estate, town, varying_loads
from torch.utils._python_dispatch import TorchDispatchMode

from physgl_torch import ConvergenceError, PowerFlowGNN, read_feeder
from physgl_torch.flow import clusters, ports
from physgl_torch.flow.blocks import BlockTransfer
from physgl_torch.flow.network_transition import NetworkTransition
from physgl_torch.flow.pairs import Pairs

STEPS = 6
TAPS = torch.tensor([[-3, 0], [6, 1]]).repeat(STEPS // 2, 1)


@pytest.fixture(scope="module")
def city(feeder_of):
    return feeder_of(town(30), "head")


@pytest.fixture
def refining(monkeypatch):
    """Whatever the size of the problem."""
    monkeypatch.setattr(ports, "_FEWEST_FOR_SINGLE", 0)


def solved(feeder, tolerance, positions=None, runs=None, scale=1.0):
    """Per-unit voltages, and the gradients of a loss that is multiplied by `scale`, divided by it again."""
    model = PowerFlowGNN(feeder, NetworkTransition(tolerance=tolerance, backward_tolerance=tolerance), runs)
    if runs:
        with torch.no_grad():
            model.r *= torch.linspace(0.8, 1.2, runs)[:, None]
    p, q = map(torch.tensor, varying_loads(feeder, STEPS))
    source = torch.tensor(feeder.source_volts)
    volts = model(p.requires_grad_(), q, source.requires_grad_(), positions)
    volts = volts / torch.tensor(feeder.nominal_volts(feeder.meter_nodes))
    weights = torch.randn(volts.shape, dtype=volts.dtype, generator=torch.Generator().manual_seed(0))
    gradients = torch.autograd.grad((scale * weights * volts).sum(), (model.r, p, source))
    return volts.detach(), [each / scale for each in gradients]


def assert_within(found, expected, tolerance):
    assert (found[0] - expected[0]).abs().max() < tolerance
    for ours, theirs in zip(found[1], expected[1], strict=True):
        assert (ours - theirs).norm() < 10 * tolerance * theirs.norm()


@pytest.fixture(scope="module")
def exact(city):
    """Too small to be refined, so all in double precision."""
    return solved(city, 1e-13, TAPS, 2)


def test_a_hub_in_clusters_gives_the_voltages_and_gradients_of_a_dense_one(city, exact, monkeypatch):
    monkeypatch.setattr(clusters, "_MOST_DENSE", 0)
    monkeypatch.setattr(clusters, "_CLUSTER_NODES", 6)
    assert len(NetworkTransition().layout(city).clusters.inner) > 2
    assert_within(solved(city, 1e-13, TAPS, 2), exact, 1e-9)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-6, 1e-9])
def test_refinement_meets_the_tolerance_with_one_update_in_double_precision(
    city, exact, tolerance, refining, monkeypatch
):
    types, call = [], BlockTransfer.__call__
    monkeypatch.setattr(BlockTransfer, "__call__", lambda self, x: types.append(x.dtype) or call(self, x))
    assert_within(solved(city, tolerance, TAPS, 2), exact, tolerance)
    assert types.count(torch.complex128) == 2  # one forwards, one backwards


def test_refinement_goes_beyond_the_square_of_single_precision(city, exact, refining):
    assert_within(solved(city, 1e-13, TAPS, 2), exact, 1e-12)


def test_a_dense_matrix_is_refined_alike(monkeypatch):
    feeder = read_feeder("paper37")
    expected = solved(feeder, 1e-13)
    monkeypatch.setattr(ports, "_FEWEST_FOR_SINGLE", 0)
    assert_within(solved(feeder, 1e-9), expected, 1e-9)


@pytest.mark.parametrize("factor", [1 + 1e-5, 1 + 1e-3, 1.2, torch.nan])
def test_a_network_that_single_precision_gets_wrong_still_meets_the_tolerance(
    city, exact, factor, refining, monkeypatch
):
    call = BlockTransfer.__call__
    monkeypatch.setattr(
        BlockTransfer, "__call__", lambda self, x: call(self, x * factor if x.dtype == torch.complex64 else x)
    )
    assert_within(solved(city, 1e-9, TAPS, 2), exact, 1e-9)


@pytest.mark.parametrize("scale", [1e-60, 1e-40, 1e-33, 1e60])
def test_a_loss_beyond_the_range_of_single_precision_has_its_gradient(city, exact, scale, refining):
    assert_within(solved(city, 1e-9, TAPS, 2, scale), exact, 1e-9)


def test_refinement_names_the_step_that_cannot_be_solved(city, refining):
    p, q = varying_loads(city, STEPS)
    p[4] *= 1e3
    with pytest.raises(ConvergenceError, match=r"1 of 6 steps \(4\)"):
        PowerFlowGNN(city)(p, q, city.source_volts)


@pytest.mark.parametrize("cans", [2, 30])
def test_a_meter_reads_its_nodes_whether_or_not_the_ports_give_them(feeder_of, cans):
    feeder = feeder_of(estate(cans).replace("length=2 units=km", "length=0.1 units=km"))
    elsewhere = [[feeder.node("b0", 1), feeder.node("b0", 2)], [feeder.node("b1", 3), -1]]
    feeder = replace(feeder, meter_nodes=np.vstack([feeder.meter_nodes, elsewhere]))
    pairs = Pairs.of(feeder)
    assert len(pairs.nodes) > len(pairs.nominal_volts)
    assert set(pairs.meter_terms[:, 1] < 0) == {True, False}
    model, inputs = PowerFlowGNN(feeder), (*varying_loads(feeder, 2), feeder.source_volts)
    found, expected = model(*inputs), model(*inputs, phasors=True).meter_volts.abs()
    torch.testing.assert_close(found, expected, rtol=1e-8, atol=0)
    ours, theirs = (torch.autograd.grad(each.log().sum(), model.x)[0] for each in (found, expected))
    assert (ours - theirs).norm() < 1e-7 * theirs.norm()


class Counting(TorchDispatchMode):
    operations = waits = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.operations += 1
        self.waits += func.overloadpacket in (torch.ops.aten._local_scalar_dense, torch.ops.aten.nonzero)
        return func(*args, **(kwargs or {}))


def test_sixteen_runs_take_about_the_operations_and_waits_of_one():
    feeder = read_feeder("paper37")
    inputs, counts = (*varying_loads(feeder, 2160), feeder.source_volts), []
    for runs in (1, 16):
        model = PowerFlowGNN(feeder, runs=runs)
        with Counting() as count:
            model(*inputs).sum().backward()
        counts.append(np.array([count.operations, count.waits]))
    assert counts[0].all()
    assert (counts[1] <= 1.5 * counts[0]).all()
