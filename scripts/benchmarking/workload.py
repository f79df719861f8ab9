"""The problem that every solver is given, and how it is timed."""

import time
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from physgl_torch.feeder.network import Feeder
from physgl_torch.study.simulate import Simulation, exact_readings

TOLERANCE = 1e-8
MOST_DISAGREEMENT = 1e-5  # of a meter's nominal voltage: a two-hundredth of a class 0.2 meter's error
_LONG = 10.0  # seconds: a measurement that takes longer is not repeated
Answer = TypeVar("Answer")
CLOCK = ContextVar("clock", default=time.perf_counter)


class Disagreement(Exception):
    """Two solvers gave different voltages, or one did not converge, so their times cannot be compared."""


@dataclass(frozen=True, eq=False)
class Workload:
    """Constant-power loads, fed by an ideal balanced source at the source bus: the one source that all peers have."""

    feeder: Feeder
    p_kw: np.ndarray  # (steps, loads)
    q_kvar: np.ndarray

    @classmethod
    def simulated(cls, feeder: Feeder, steps: int, peak_kw: float | None) -> "Workload":
        """The households of `physgl simulate`."""
        readings, _ = exact_readings(feeder, Simulation(steps=steps, peak_kw=peak_kw), seed=0)
        return cls(feeder, np.ascontiguousarray(readings.p_kw), np.ascontiguousarray(readings.q_kvar))

    @property
    def source_volts(self) -> np.ndarray:
        """(3,) complex volts, in step with the strongest phase of the model's snapshot."""
        strongest = np.abs(self.feeder.source_volts).argmax()
        return self.feeder.source_volts[strongest] * np.exp(-2j * np.pi / 3 * (np.arange(3) - strongest))

    def disagreement(self, ours: np.ndarray, theirs: np.ndarray, peer: str) -> float:
        """The largest difference of (steps, meters) volts, per unit. Raises if it is too large."""
        worst = float(np.max(np.abs(ours - theirs) / self.feeder.nominal_volts(self.feeder.meter_nodes)))
        if not worst <= MOST_DISAGREEMENT:
            raise Disagreement(f"{peer} and physgl-torch differ by {worst:.1e} per unit at some meter.")
        return worst


def timed(work: Callable[[], Answer]) -> tuple[float, Answer]:
    """Seconds by `CLOCK`, and the answer."""
    now = CLOCK.get()
    began = now()
    answer = work()
    return now() - began, answer


def fastest(repeats: int, measure: Callable[[], tuple[float, Answer]]) -> tuple[float, Answer]:
    """The quickest of several measurements, which is the one least disturbed by other processes."""
    best = measure()
    for _ in range(repeats - 1 if best[0] < _LONG else 0):
        best = min(best, measure(), key=lambda measured: measured[0])
    return best
