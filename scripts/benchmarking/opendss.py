"""OpenDSS's own time-series solve, set up to do no more than the product does.

Only the network below the source bus is solved. Controls, energy meters and the model's own monitors are off. The
loads follow load shapes inside the engine, and its matrix holds their mean, so that it needs few iterations.
Compiling, making the shapes and a first solution, which factorises, are not timed.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
from opendssdirect import DSSException

from benchmarking.workload import TOLERANCE, Disagreement, Workload, fastest, timed
from physgl_torch.feeder.script import PATIENT, Engine, rebuilt
from physgl_torch.feeder.syntax import quoted

_MOST_MONITORED = 10_000_000  # steps times loads; a monitor keeps a dozen channels of each


def sweep(work: Workload, repeats: int) -> tuple[float, np.ndarray, str]:
    """Seconds, (steps, meters) volts and the name of the faster of two ways to get them."""
    with _prepared(work) as engine:
        ways = [(*fastest(repeats, lambda: _step_by_step(engine, work)), "step by step, voltages read in place")]
        if work.p_kw.size <= _MOST_MONITORED:
            channels = _add_monitors(engine, work)
            ways.append((*fastest(repeats, lambda: _monitored(engine, work, channels)), "one solve, with monitors"))
    return min(ways, key=lambda way: way[0])


@contextmanager
def _prepared(work: Workload) -> Iterator[Engine]:
    feeder = work.feeder
    kept = {element.name for element in feeder.elements}
    kept |= {f"line.{name}" for name in feeder.line_names} | {f"load.{name}" for name in feeder.load_names}
    with rebuilt(feeder.script) as engine:
        with suppress(DSSException):  # controls that do not settle stay where they stop, as in the product
            engine(f"{PATIENT}\nSolve")
        engine("Set controlmode=off loadmult=1")
        for name in engine.Circuit.AllElementNames():
            if name.lower() not in kept:
                engine.Circuit.Disable(name)
        volts = work.source_volts[0]
        engine(
            f"New Vsource.benchmark bus1={quoted(feeder.source_bus)} basekv={abs(volts) * 3**0.5 / 1000:.17g} pu=1 "
            f"angle={np.angle(volts, deg=True):.17g} z1=[0, 1e-9] z0=[0, 1e-9]"
        )
        for k, name in enumerate(feeder.load_names):
            p_kw, q_kvar = work.p_kw[:, k].copy(), work.q_kvar[:, k].copy()
            engine(f"New Loadshape.benchmark{k} npts={len(p_kw)} interval=1 useactual=yes")
            engine.LoadShape.Name(f"benchmark{k}")
            engine.LoadShape.PMult(p_kw)
            engine.LoadShape.QMult(q_kvar)
            engine(
                f"Edit {quoted(f'Load.{name}')} yearly=benchmark{k} kw={p_kw.mean()} kvar={q_kvar.mean()} "
                "model=1 status=variable vlowpu=0.01 vminpu=0.02 vmaxpu=50"
            )
        engine(f"Set tolerance={TOLERANCE}")
        yield engine


def _rewind(engine: Engine, steps_a_solve: int) -> None:
    engine("Set mode=snapshot controlmode=off\nSolve")
    engine(f"Set mode=yearly stepsize=1h number={steps_a_solve} hour=0 sec=0 controlmode=off")


def _meter_nodes(engine: Engine, work: Workload) -> np.ndarray:
    """(meters, 2) in the engine's numbering, where 0 is ground."""
    feeder = work.feeder
    number = {name.lower(): k for k, name in enumerate(engine.Circuit.YNodeOrder(), 1)}
    places = zip(feeder.node_bus, feeder.node_phase, strict=True)
    return np.array([*(number[f"{feeder.bus_names[bus]}.{phase}"] for bus, phase in places), 0])[feeder.meter_nodes]


def _step_by_step(engine: Engine, work: Workload) -> tuple[float, np.ndarray]:
    _rewind(engine, 1)
    pairs, size = _meter_nodes(engine, work), 16 * (engine.Circuit.NumNodes() + 1)
    solve, converged, vector, ffi = engine.Solution.Solve, engine.Solution.Converged, engine.YMatrix, engine.dss_ffi

    def run() -> np.ndarray:
        phasors = np.empty((len(work.p_kw), *pairs.shape), complex)
        for step, row in enumerate(phasors):
            solve()
            if not converged():
                raise Disagreement(f"OpenDSS does not converge at step {step}. Try a lower --peak-kw.")
            np.frombuffer(ffi.buffer(vector.VVector(), size), complex).take(pairs, out=row, mode="clip")
        return np.abs(phasors[..., 0] - phasors[..., 1])

    return timed(run)


def _add_monitors(engine: Engine, work: Workload) -> list[list[int]]:
    """A monitor on each load. Returns the two conductors that each meter reads across."""
    conductors = []
    for name, pair in zip(work.feeder.load_names, _meter_nodes(engine, work), strict=True):
        engine.Loads.Name(name)
        conductors.append([list(engine.CktElement.NodeRef()).index(node) for node in pair])
    for k, name in enumerate(work.feeder.load_names):
        engine(f"New Monitor.benchmark{k} element={quoted(f'Load.{name}')} mode=0 vipolar=no")
    return conductors


def _monitored(engine: Engine, work: Workload, conductors: list[list[int]]) -> tuple[float, np.ndarray]:
    _rewind(engine, len(work.p_kw))

    def run() -> np.ndarray:
        engine.Solution.Solve()
        volts = np.empty(work.p_kw.shape[::-1])
        for k, (high, low) in enumerate(conductors):
            engine.Monitors.Name(f"benchmark{k}")
            phasors = engine.Monitors.AsMatrix()[:, 2:].view(np.complex64)  # after the hour and the second
            volts[k] = np.abs(phasors[:, high] - phasors[:, low])
        return volts.T

    return timed(run)
