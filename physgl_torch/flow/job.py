"""The steps of one call, solved in chunks that fit the cache."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from physgl_torch.errors import ConvergenceError, name_some
from physgl_torch.flow.fixed_point import Unsettled
from physgl_torch.flow.terminals import Terminals
from physgl_torch.flow.transition import Packed, State, System

_CPU_CHUNK, _GPU_CHUNK = 1 << 18, 1 << 24  # state entries in one chunk of steps; on a CPU, they stay in the cache
_FEWEST_STEPS = 48  # below this, a matrix product spends its time on reading the matrix


def chunks(values: Tensor, runs: int, rows: int) -> list[slice]:
    """Equal chunks of the steps of (runs, steps, columns) values, for a state of so many runs and rows."""
    # A batch gives up some of the cache for fewer operations, which is what it is for.
    entries = min(_CPU_CHUNK * math.isqrt(runs), _GPU_CHUNK) if values.device.type == "cpu" else _GPU_CHUNK
    steps = values.shape[1]
    count = -(-steps // max(entries // (runs * rows), _FEWEST_STEPS))
    return [slice(k * steps // count, (k + 1) * steps // count) for k in range(count)]


@dataclass(frozen=True)
class Job:
    """Steps to solve, in chunks. Tensors are (runs or 1, steps, columns)."""

    system: System
    terminals: Terminals
    advice: str
    runs: int
    p_kw: Tensor
    q_kvar: Tensor
    source: Tensor
    positions: Tensor | None
    y_change: Tensor | None  # (runs, transformers, terminals, terminals), which `system` already has

    def chunks(self) -> list[slice]:
        """Equal chunks of steps."""
        return chunks(self.p_kw, self.runs, self.system.rows)

    def solve(self, steps: slice, packed: Packed | None = None) -> State:
        """The converged power flow of one chunk; `packed` is the same, if it has been solved before."""
        power = torch.complex(self.p_kw[:, steps], self.q_kvar[:, steps]).mT.contiguous()
        share = self.terminals.port_va_per_kw.to(power.dtype)
        power = power.index_select(1, self.terminals.port_load).mul_(share).expand(self.runs, -1, -1)
        source = self.source[:, steps].mT.expand(self.runs, -1, -1)
        if packed is not None:
            return packed.unpacked(power, source)
        positions = None if self.positions is None else self.positions[:, steps].expand(self.runs, -1, -1)
        return self.system.solve(power, source, positions)

    def states(self) -> Iterator[tuple[slice, State]]:
        """Every chunk in turn. At the end, raises if any step failed."""
        failures = []
        for steps in self.chunks():
            try:
                yield steps, self.solve(steps)
            except Unsettled as failure:
                failures.append((steps, failure.with_traceback(None)))  # which would keep the iteration's tensors
        if failures:
            raise self.explain("power flow", failures)

    def explain(self, what: str, failures: list[tuple[slice, Unsettled]]) -> ConvergenceError:
        """An error that names the steps and the likely cause."""
        failed = torch.zeros(self.runs, self.p_kw.shape[1], dtype=torch.bool, device=self.p_kw.device)
        for steps, failure in failures:
            failed[:, steps] = failure.failed
        runs, at = (failed.any(dim).nonzero().flatten().tolist() for dim in (1, 0))
        if not all(values[:, at].isfinite().all() for values in (self.p_kw, self.q_kvar, self.source)):
            cause = "The powers or the source voltage are NaN or infinite there."
        elif any(failure.diverged for _, failure in failures):
            cause = (
                "The load is probably more than the feeder can carry: check that powers are in kW and kvar, "
                "that the source is in volts to ground, and that the impedances are finite and plausible."
            )
        else:
            cause = self.advice
        where = f" of run {name_some(runs)}" if self.runs > 1 else ""
        error = ConvergenceError(
            f"The {what} did not converge at {len(at)} of {failed.shape[1]} steps ({name_some(at)}){where} "
            f"in {max(failure.iterations for _, failure in failures)} iterations.\n{cause}"
        )
        error.runs = tuple(runs)
        return error
