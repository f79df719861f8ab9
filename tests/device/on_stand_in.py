"""The package on a stand-in for CUDA. test_stand_in.py runs these in a process of their own, and so can you:

pytest tests/device/on_stand_in.py
"""

import json
import runpy
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import torch
from circuits import SMALL_ZONES, TINY, branches, town, varying_loads
from device import stand_in
from device.stand_in import NAME, gpus

from physgl_torch import InputError, PowerFlowGNN, estimate, read_feeder
from physgl_torch.cli import train
from physgl_torch.cli.main import main
from physgl_torch.cli.outcome import Outcome
from physgl_torch.estimation import topology, zones
from physgl_torch.estimation.faults import Faults
from physgl_torch.estimation.first_order import LBFGS, Adam
from physgl_torch.estimation.gauss_newton import GaussNewton
from physgl_torch.estimation.lmle import LMLE
from physgl_torch.estimation.memory import GIB, runs_that_fit
from physgl_torch.estimation.pipeline import estimate_many
from physgl_torch.estimation.prior import IndependentPrior
from physgl_torch.estimation.sgd import SGD
from physgl_torch.flow import clusters, solver
from physgl_torch.flow.device import pick_device
from physgl_torch.results.journal import Journal
from physgl_torch.study.simulate import Simulation, simulate

stand_in.install()
STEPS = 96
# The searches and the learnt prior take most of the operations, so only one test has them.
BRIEF = {"faults": Faults(**{field.name: False for field in fields(Faults)}), "prior": IndependentPrior()}


@pytest.fixture(scope="module")
def tiny(feeder_of):
    return simulate(feeder_of(TINY, "hv"), Simulation(steps=STEPS))


def on_both(run):
    """What `run` gives on the stand-in, which it must really use, and on the CPU."""
    gpus.used.clear()
    found = run(f"{NAME}:1")
    assert gpus.used == {1}
    return found, run("cpu")


def assert_same(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        assert str(ours.summary["settings"]["device"]).startswith(NAME)
        np.testing.assert_allclose(ours.z_ohm, theirs.z_ohm, rtol=1e-5)
        np.testing.assert_allclose(ours.lines.r_std_ohm, theirs.lines.r_std_ohm, rtol=1e-4)
        assert ours.history.loss.tolist() == pytest.approx(theirs.history.loss.tolist(), rel=1e-5)
        assert len(ours.history)


@pytest.mark.parametrize(
    ("mistake", "refusal"),
    [
        (lambda x: x + torch.ones(2), "same device"),
        (lambda x: x @ x.to(f"{NAME}:1"), "same device"),
        (lambda x: torch.ones(2)[x.long()], "indices|same device"),
        (lambda x: x.index_add(0, torch.tensor([0, 1]), x), "same device"),
        (lambda x: np.asarray(x), "numpy"),
        (lambda x: x.normal_(generator=torch.Generator()), "generator"),
        (lambda x: x.long() @ x.long(), "no kernel"),
        (lambda x: x.nanmedian(0), "deterministic"),
    ],
)
def test_the_stand_in_refuses_what_cuda_does(mistake, refusal):
    with pytest.raises((RuntimeError, TypeError), match=refusal):
        mistake(torch.ones(2, device=NAME))


def derivatives(feeder, transition, device):
    model = PowerFlowGNN(feeder, transition, transformers=True).to(device)
    p, q, source = (torch.as_tensor(each, device=device) for each in (*varying_loads(feeder, 2), feeder.source_volts))
    positions = torch.ones(2, len(feeder.controls), device=device) if transition == "network" else None
    volts = model(p.requires_grad_(), q, source, positions)
    first = torch.autograd.grad(volts.square().sum(), [*model.parameters(), p])
    losses = model(p, q, source, positions, phasors=True).loss_kw.sum()
    second = torch.autograd.grad(torch.autograd.grad(losses, p, create_graph=True)[0].square().sum(), model.r)
    model.load_state_dict(PowerFlowGNN(feeder, transformers=True).state_dict())
    return [each.detach().cpu() for each in (volts, *first, *second)]


@pytest.mark.parametrize(("text", "transition"), [(town(), "network"), (town(40), "network"), (TINY, "local")], ids=len)
def test_the_module_gives_the_values_and_derivatives_of_the_cpu(feeder_of, text, transition):
    feeder = feeder_of(text)
    torch.testing.assert_close(*on_both(lambda device: derivatives(feeder, transition, device)))


def test_a_planted_mistake_that_the_cpu_hides_is_caught(tiny, monkeypatch):
    build = solver.Tables.__init__
    monkeypatch.setattr(solver.Tables, "__init__", lambda self, *given: build(self, *given[:-1], torch.device("cpu")))
    derivatives(tiny.feeder, "network", "cpu")
    with pytest.raises(RuntimeError, match="same device"):
        derivatives(tiny.feeder, "network", NAME)


def test_the_default_estimator_with_transformers_and_controls_gives_the_cpus_result(feeder_of, tmp_path):
    case = simulate(feeder_of(town(2), "head"), Simulation(steps=STEPS))
    found = on_both(
        lambda device: [estimate(case.feeder, case.readings, estimator=GaussNewton(max_rounds=1), device=device)]
    )
    assert_same(*found)
    found[0][0].save(tmp_path)
    assert json.loads((tmp_path / "summary.json").read_bytes())["settings"]["device"] == f"{NAME}:1"
    assert torch.load(tmp_path / "checkpoint.pt")["state_dict"]["r"].tolist() == [*found[0][0].z_ohm.real]


def test_a_feeder_in_districts_with_a_hub_in_clusters_gives_the_cpus_result(feeder_of, monkeypatch, request):
    for name, value in SMALL_ZONES.items():
        monkeypatch.setattr(zones, name, value)
    monkeypatch.setattr(clusters, "_MOST_DENSE", 0)
    request.addfinalizer(topology.topology_of.cache_clear)
    case = simulate(feeder_of(branches(), "head"), Simulation(steps=STEPS))
    assert topology.topology_of(case.feeder).zones.districts
    choices = {"estimator": GaussNewton(max_rounds=1), **BRIEF}
    assert_same(*on_both(lambda device: [estimate(case.feeder, case.readings, device=device, **choices)]))


def keep_and_stop(journal, key, state, keep=Journal.keep):
    keep(journal, key, state)
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    "estimator",
    [
        GaussNewton(max_rounds=1),
        Adam(max_rounds=1, steps=2),
        LBFGS(max_rounds=1, steps=2),
        SGD(con=True, map=True, max_epochs=1, batch_size=STEPS),
        LMLE(max_epochs=1, batch_size=STEPS),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_each_estimator_is_interrupted_and_resumes_to_the_cpus_result(tiny, tmp_path, estimator):
    def run(device, journal=None):
        cases = [(tiny.feeder, tiny.readings)]
        return estimate_many(cases, estimator=estimator, device=device, journal=journal, **BRIEF)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Journal, "keep", keep_and_stop)
        run(NAME, Journal(checkpoint=tmp_path / "state.pt", every_seconds=0))
    assert_same(run(NAME, Journal(resume=tmp_path / "state.pt")), run("cpu"))


def test_partitions_keep_to_their_gpu_and_leave_its_first_linear_algebra_to_the_caller():
    case = simulate(read_feeder("paper13"), Simulation(steps=STEPS, cuts=("632_671",)))
    choices = {"estimator": GaussNewton(max_rounds=1), **BRIEF}
    gpus.used.clear()
    gpus.linalg_threads.clear()
    with gpus.device(1), ThreadPoolExecutor(2, initializer=stand_in.in_this_thread) as threads:
        found = estimate(case.feeder, case.readings, executor=threads, **choices)
    assert (gpus.used, gpus.linalg_threads) == ({1}, [threading.current_thread()])
    assert_same([found], [estimate(case.feeder, case.readings, device="cpu", **choices)])


@pytest.mark.parametrize(("device", "taken"), [("auto", [0, 1, 0]), (f"{NAME}:1", [1, 1, 1])])
def test_the_parallel_jobs_of_a_sweep_take_the_gpus_in_turn(tmp_path, monkeypatch, device, taken):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    seen = []
    monkeypatch.setattr(train, "run", lambda config: seen.append(pick_device(config["device"]).index) or Outcome(""))
    in_this_process = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=1"]
    assert main(["train", "-m", "seed=0,1,2", *in_this_process, f"device={device}", f"output={tmp_path}"]) == 0
    assert seen == taken


def test_a_fleets_workers_take_the_gpus_of_their_own_machine_in_turn(monkeypatch):
    worker = pytest.importorskip("physgl_torch.cli.workers.worker")
    crowds = {"tcp://a:1": 1, "tcp://b:1": 3, "tcp://b:2": 3, "tcp://b:3": 3}  # names only: nothing connects
    monkeypatch.setattr(worker.job, "calibrate", lambda config, _: pick_device(config["device"]).index)
    taken = []
    for address in crowds:
        me = SimpleNamespace(address=address, state=SimpleNamespace(nthreads=1))
        monkeypatch.setattr(worker, "get_worker", lambda me=me: me)
        taken.append(worker.run_feeder({"device": "auto"}, crowds, share=False))
    assert taken == [0, 0, 1, 0]


def test_memory_is_what_the_gpu_has_free_or_cached_and_the_host_needs_some_too(tiny, monkeypatch):
    def runs():
        return runs_that_fit(tiny.feeder, 1000, 3, GaussNewton(), pick_device(NAME), None)

    monkeypatch.setattr(gpus, "memory", SimpleNamespace(free=0, reserved=GIB, allocated=GIB))
    with pytest.raises(InputError, match=f"on {NAME}:0"):
        runs()
    gpus.memory.allocated = 0
    assert runs() > 1
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=1000))
    with pytest.raises(InputError, match="on the host"):
        runs()


def test_the_comparison_with_the_cpu_prints_a_speed_up_and_fails_on_other_values(monkeypatch, capsys):
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts/compare_cuda"))
    arguments = ["--device", NAME, "--feeder", "paper13", "--steps", "4", "--only", "flow"]
    assert script["main"](arguments) == 0
    cpu_s, gpu_s, speed_up = map(float, capsys.readouterr().out.splitlines()[-1].split()[-4:-1])
    assert speed_up == pytest.approx(cpu_s / gpu_s, rel=0.1)
    monkeypatch.setattr(stand_in.OnDevice, "cpu", lambda self: self.held.detach() * 1.01)
    assert script["main"](arguments) == 1
