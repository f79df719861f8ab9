from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from physgl_torch import ConvergenceError, InputError, PowerFlowGNN, read_feeder
from physgl_torch.flow.network_transition import NetworkTransition
from physgl_torch.flow.tree_transition import TreeTransition, is_small_bare_tree

TREE = TreeTransition(NetworkTransition())


@pytest.fixture(scope="module")
def feeder(tmp_path_factory):
    """paper13 with a two-phase line that is written from its far end, and a single-phase line."""
    master = tmp_path_factory.mktemp("tree") / "Master.dss"
    spurs = """
New Line.two phases=2 bus1=far.3.1 bus2=680.3.1 rmatrix=[0.3|0.1 0.4] xmatrix=[0.5|0.2 0.6] cmatrix=[0|0 0]
New Line.one phases=1 bus1=far.3 bus2=end.3 rmatrix=[0.3] xmatrix=[0.5] cmatrix=[0]
New Load.far bus1=far.1.3 phases=1 conn=delta kv=4.16 kw=50
New Load.end bus1=end.3 phases=1 kv=2.4 kw=50
CalcVoltageBases"""
    master.write_text(read_feeder("paper13").master.read_text() + spurs)
    return read_feeder(master)


def inputs(feeder, dtype=torch.float64):
    rng = np.random.default_rng(0)
    powers = torch.tensor(rng.uniform(10, 150, (2, 4, len(feeder.loads))), dtype=dtype)
    return [*powers, torch.tensor(feeder.source_volts * rng.uniform(0.98, 1.02, (4, 3)), dtype=dtype.to_complex())]


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-8), (torch.float32, 1e-4)])
def test_path_sums_give_the_voltages_and_gradients_of_the_factorisation(feeder, dtype, tolerance):
    found = []
    for transition in ("network", TREE):
        model = PowerFlowGNN(feeder, transition, runs=2).to(dtype)
        model.r.data[1] *= 1.3
        given = [values.requires_grad_() for values in inputs(feeder, dtype)]
        volts = model(*given)
        (volts * torch.linspace(-1, 2, volts.numel()).view_as(volts)).sum().backward()
        found.append([volts, model.solve(*given).node_volts(), model.r.grad, model.x.grad, *(x.grad for x in given)])
    for expected, tree in zip(*found, strict=True):
        assert_close(tree, expected, rtol=0, atol=tolerance * expected.abs().max().item())


def test_an_overload_raises(feeder):
    p_kw, q_kvar, source = inputs(feeder)
    with pytest.raises(ConvergenceError):
        PowerFlowGNN(feeder, TREE)(100 * p_kw, q_kvar, source)


def test_a_shunt_or_a_loop_is_refused(feeder):
    first, *others = feeder.lines
    shunted = replace(feeder, lines=(replace(first, shunt_siemens=1e-6j * np.eye(3)), *others))
    looped = replace(feeder, lines=(*feeder.lines, replace(first, name="parallel")))
    assert [is_small_bare_tree(each) for each in (feeder, shunted, looped)] == [True, False, False]
    with pytest.raises(InputError, match="transition=network"):
        PowerFlowGNN(looped, TREE)
