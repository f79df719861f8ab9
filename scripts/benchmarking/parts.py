"""The benchmark's parts. Each yields the lines of a Markdown section as it measures them."""

import json
import pickle
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from benchmarking import grid_model, opendss, product, training
from benchmarking.generated import PEAK_KW, generated_feeder
from benchmarking.process import Failed, measured
from benchmarking.workload import TOLERANCE, Workload
from physgl_torch import read_feeder, read_readings
from physgl_torch.errors import InputError
from physgl_torch.feeder.network import Feeder
from physgl_torch.study.simulate import Simulation, simulate


@dataclass
class Bench:
    """The options, and the measurements that several parts share."""

    model: str | None
    source_bus: str | None
    peak_kw: float | None
    cases: dict[str, dict[str, str]]  # data.* settings, by folder
    steps: int
    sizes: list[int]
    repeats: int
    threads: int
    scratch: Path

    @property
    def case(self) -> dict[str, str] | None:
        return next(iter(self.cases.values()), None)

    @cached_property
    def feeder(self) -> Feeder:
        assert self.model is not None
        return read_feeder(self.model, self.source_bus)

    @cached_property
    def work(self) -> Workload:
        return Workload.simulated(self.feeder, self.steps, self.peak_kw)

    @cached_property
    def forward(self) -> tuple[float, np.ndarray]:
        return product.forward(self.work, self.repeats)

    @cached_property
    def sweep(self) -> tuple[float, float, str]:
        """OpenDSS's seconds, how far its voltages are from ours, and its method."""
        seconds, volts, method = opendss.sweep(self.work, self.repeats)
        return seconds, self.work.disagreement(self.forward[1], volts, "OpenDSS"), method


def _row(*cells: object) -> str:
    return f"| {' | '.join(f'{cell:.3g}' if isinstance(cell, float) else str(cell) for cell in cells)} |"


def _table(title: str, *headers: str) -> list[str]:
    return ["", f"### {title}", "", _row(*headers), "|" + "---|" * len(headers)]


def _gib(size: int) -> str:
    return f"{size / 2**30:.2f}"


def overview(bench: Bench) -> Iterator[str]:
    """A row for each case. The power flow has simulated loads of the case's own peak; `physgl train` is timed once."""
    flow = ("One sweep, s", "Forward, s", "Sweep over forward", "Backward over forward")
    yield from _table(f"Cases, {bench.steps:,} steps", "Case", "Loads", *flow, "Train, s", "Sweeps", "Peak, GiB")
    for name, data in bench.cases.items():
        feeder = read_feeder(data["feeder"], data.get("source_bus"))
        readings = read_readings(feeder=feeder, **{k: v for k, v in data.items() if k not in ("feeder", "source_bus")})
        if len(readings.times) != bench.steps:
            raise InputError(f"{name} has {len(readings.times)} steps, and a sweep must have as many. Set --steps.")
        work = Workload.simulated(feeder, bench.steps, float(np.nansum(readings.p_kw, 1).max()))
        (ahead, ours), (sweep, theirs, _) = product.forward(work, bench.repeats), opendss.sweep(work, bench.repeats)
        work.disagreement(ours, theirs, "OpenDSS")
        cells = [
            name,
            f"{len(feeder.loads):,}",
            sweep,
            ahead,
            sweep / ahead,
            product.backward(work, bench.repeats) / ahead,
        ]
        del readings, work, ours, theirs
        run = training.train(feeder, data, bench.scratch / "run", 1, bench.threads)
        yield _row(*cells, run.seconds, run.seconds / sweep, _gib(run.peak_bytes))


def forward(bench: Bench) -> Iterator[str]:
    """Our forward pass against each peer's."""
    ours, volts = bench.forward
    title = f"Forward pass: {bench.steps:,} steps, peak {bench.work.p_kw.sum(1).max():,.0f} kW, tolerance {TOLERANCE:g}"
    yield from _table(title, "Solver", "Method", "Seconds", "Times ours", "Largest difference, per unit")
    yield _row("physgl-torch", "cold start, with building and factorising", ours, 1, "")
    seconds, apart, method = bench.sweep
    yield _row("OpenDSS", method, seconds, seconds / ours, f"{apart:.1e}")
    if reason := grid_model.why_not(bench.feeder):
        yield f"\npower-grid-model is skipped: {reason}."
        return
    seconds, theirs, method = grid_model.solve(bench.work, bench.repeats, bench.threads)
    apart = bench.work.disagreement(volts, theirs, "power-grid-model")
    yield _row("power-grid-model", method, seconds, seconds / ours, f"{apart:.1e}")


def backward(bench: Bench) -> Iterator[str]:
    """Our backward pass against our forward pass."""
    ahead, back = bench.forward[0], product.backward(bench.work, bench.repeats)
    yield from _table("Backward pass", "Forward, s", "Backward, s", "Backward over forward")
    yield _row(ahead, back, back / ahead)


def train(bench: Bench) -> Iterator[str]:
    """A whole run against OpenDSS solving as many steps once."""
    data = bench.case or training.simulated_arguments(bench.feeder, bench.steps, bench.peak_kw, bench.scratch / "case")
    run = training.train(bench.feeder, data, bench.scratch / "run", bench.repeats, bench.threads)
    if (steps := run.summary["data"]["steps"]) != bench.steps:
        raise InputError(f"The case has {steps} steps, and a sweep must have as many. Add --steps {steps}.")
    sweep, (idle_seconds, idle_bytes) = bench.sweep[0], training.start_up(bench.threads)
    title = f"Whole `physgl train`, on {'given' if bench.case else 'simulated'} readings"
    memory = ("Peak, GiB", "Of it libraries, GiB", "Estimate without them, GiB")
    yield from _table(title, "Seconds", "One sweep, s", "Sweeps", *memory, "Verdict")
    sizes = map(_gib, (run.peak_bytes, idle_bytes, run.estimated_bytes))
    yield _row(run.seconds, sweep, run.seconds / sweep, *sizes, run.summary["verdict"])
    stages = ", ".join(f"{stage} {seconds:.3g}" for stage, seconds in run.summary["timings"].items())
    yield f"\nSeconds by stage, in the last run: {stages}. Python and its imports alone take {idle_seconds:.3g}."


def steps(bench: Bench) -> Iterator[str]:
    """Ten times the steps against one. `estimate` runs in a process of its own, for its peak."""

    def figures(count: int) -> list[float]:
        case = simulate(bench.feeder, Simulation(steps=count, peak_kw=bench.peak_kw))
        work = Workload(bench.feeder, *map(np.ascontiguousarray, (case.readings.p_kw, case.readings.q_kvar)))
        passes = [product.forward(work, bench.repeats)[0], product.backward(work, bench.repeats)]
        with (saved := bench.scratch / "case.pickle").open("wb") as file:
            pickle.dump((case.feeder, case.readings), file, protocol=5)
        seconds, working = json.loads(measured(["-m", "benchmarking.estimating", str(saved)], bench.threads)[2])
        return [*passes, seconds, 3 * case.readings.v_volt.nbytes / 2**30, working / 2**30]

    # The long one goes first, so that it bears whatever a first call costs and the ratio is not flattered.
    long, short = figures(10 * bench.steps), figures(bench.steps)
    yield from _table("Ten times the steps", "", f"{bench.steps:,} steps", f"{10 * bench.steps:,} steps", "Ratio")
    names = ("Forward, s", "Backward, s", "`estimate`, once, s", "Readings, GiB", "`estimate` beyond them, GiB")
    for name, one, ten in zip(names, short, long, strict=True):
        yield _row(name, one, ten, ten / one)


def _generated(bench: Bench, loads: int) -> Workload:
    master = bench.scratch / f"generated{loads}.dss"
    master.write_text(generated_feeder(loads))
    return Workload.simulated(read_feeder(master), bench.steps, PEAK_KW)


def sizes(bench: Bench) -> Iterator[str]:
    """Our two passes against OpenDSS, on generated feeders."""
    title = f"Power flow on a generated feeder, {bench.steps:,} steps"
    yield from _table(title, "Loads", "One sweep, s", "Forward, s", "Sweep over forward", "Backward over forward")
    for loads in bench.sizes:
        work = _generated(bench, loads)
        (ahead, ours), (sweep, theirs, _) = product.forward(work, bench.repeats), opendss.sweep(work, bench.repeats)
        work.disagreement(ours, theirs, "OpenDSS")
        yield _row(f"{loads:,}", sweep, ahead, sweep / ahead, product.backward(work, bench.repeats) / ahead)


def growth(bench: Bench) -> Iterator[str]:
    """Time and peak memory on generated feeders. Each size and kind of work has a process of its own."""
    columns = [f"{kind}, {unit}" for kind in ("Forward", "Backward", "Train") for unit in ("s", "GiB")]
    title = f"Growth on a generated feeder, {bench.steps:,} steps"
    yield from _table(title, "Loads", "Lines", "One sweep, s", *columns, "Estimate, GiB", "Verdict")
    for loads in bench.sizes:
        work, saved = _generated(bench, loads), bench.scratch / "workload.pickle"
        feeder = work.feeder
        saved.write_bytes(pickle.dumps(work))
        output = measured(["-m", "benchmarking.product", str(saved), str(bench.repeats)], bench.threads)[2]
        ahead, ahead_bytes, back, back_bytes = json.loads(output)
        sweep, volts, _ = opendss.sweep(work, 1)
        work.disagreement(np.load(saved.with_suffix(".npy")), volts, "OpenDSS")
        del work, volts
        cells = [f"{loads:,}", f"{len(feeder.lines):,}", sweep, ahead, _gib(ahead_bytes), back, _gib(back_bytes)]
        data = training.simulated_arguments(feeder, bench.steps, PEAK_KW, bench.scratch / "generated")
        try:
            run = training.train(feeder, data, bench.scratch / "generated-run", 1, bench.threads)
            yield _row(*cells, run.seconds, _gib(run.peak_bytes), _gib(run.estimated_bytes), run.summary["verdict"])
        except Failed as error:
            yield _row(*cells, "", "", "", f"Failed: {error}")
    libraries = _gib(training.start_up(bench.threads)[1])
    yield f"\nEach peak includes {libraries} GiB of libraries; the estimate does not. Sweep and train are timed once."


PARTS = {part.__name__: part for part in (overview, forward, backward, train, steps, sizes, growth)}
