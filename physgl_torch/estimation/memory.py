"""How much memory an estimation needs, and how much there is."""

from pathlib import Path

import psutil
import torch

from physgl_torch.errors import InputError
from physgl_torch.estimation.bayes.directions import HUB_ROOM
from physgl_torch.estimation.chunks import chunk_steps
from physgl_torch.estimation.gauss_newton import GaussNewton
from physgl_torch.estimation.problem import Estimator
from physgl_torch.feeder.network import Feeder

GIB = 1 << 30
CPU = torch.device("cpu")
ADVICE = "Use a shorter period, lower estimator.directions, cut the feeder with data.boundaries, or add memory."


def needed_bytes(feeder: Feeder, steps: int, meters: int, estimator: Estimator) -> tuple[int, int]:
    """Estimates of what a batch needs once, and of what each run adds. scripts/benchmark checks them."""
    at_once = min(steps, chunk_steps(meters)) if isinstance(estimator, GaussNewton) else steps
    chunk, conductors = min(steps, chunk_steps(meters)), max(len(line.z_ohm) for line in feeder.lines)
    width, items = conductors * (conductors + 1), len(feeder.lines) + len(feeder.transformers)
    hub = min(getattr(estimator, "directions", None) or HUB_ROOM, 2 * len(feeder.entries.line) + 3 * meters)
    others = min(getattr(estimator, "directions", None) or 5 * meters, 5 * meters)
    ports = sum(len(load.ports) for load in feeder.loads)
    hessian = 8 * (hub * (40 * hub + 3 * chunk) + others * (hub + 2 * chunk))
    tables = 8 * items * (10 * (width + 10) ** 2 + 300 * conductors)
    series = 8 * at_once * (16 * meters + 2 * len(feeder.loads)) + min(64 * at_once * ports, GIB // 2)
    return GIB // 128, hessian + tables + series + _host_bytes(feeder, steps, meters)


def _host_bytes(feeder: Feeder, steps: int, meters: int) -> int:
    """What a run holds in numpy, whatever its device: the copy that faulty readings need, and the network's tables."""
    return 8 * steps * (2 * meters + 2 * len(feeder.loads)) + 8000 * len(feeder.node_bus)


def available_bytes(device: torch.device) -> int:
    """Free memory on the device, within any limit on this process or its container."""
    if device.type != "cpu":  # the driver counts as used what torch's allocator has cached for reuse
        gpus = torch.get_device_module(device)
        return gpus.mem_get_info(device)[0] + gpus.memory_reserved(device) - gpus.memory_allocated(device)
    process = psutil.Process()
    limits = [psutil.virtual_memory().available]
    if hasattr(psutil, "RLIMIT_AS") and (most := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(most - process.memory_info().vms)
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (text := container.read_text().strip()).isdigit():
        limits.append(int(text) - process.memory_info().rss)
    return min(limits)


def runs_that_fit(
    feeder: Feeder, steps: int, meters: int, estimator: Estimator, device: torch.device, memory_gib: float | None
) -> int:
    """How many runs go in one batch. Refuses a job of which not even one run fits."""
    once, each = needed_bytes(feeder, steps, meters, estimator)
    runs = []
    for place, need in ({CPU: _host_bytes(feeder, steps, meters)} | {device: each}).items():
        free = available_bytes(place)
        budget = free if memory_gib is None or place != device else min(free, int(memory_gib * GIB))
        if once + need > budget:
            where = "" if device == CPU else " on the host" if place == CPU else f" on {place}"
            raise InputError(
                f"This job needs about {(once + need) / GIB:.2f} GiB of memory{where} for {steps:,} steps of "
                f"{meters:,} meters, but {max(budget, 0) / GIB:.2f} GiB is "
                f"{'free' if budget == free else 'allowed by memory_gib'}.\n{ADVICE}"
            )
        runs.append((min(budget, free // 2) - once) // need)
    return max(min(runs), 1)
