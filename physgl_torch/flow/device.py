"""Choosing a device, and moving index tables to it."""

from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from physgl_torch.errors import InputError

Table = TypeVar("Table")


def pick_device(name: str | torch.device) -> torch.device:
    """`auto` is CUDA where there is one, and otherwise the CPU."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    kind, _, index = str(name).partition(":")
    if kind not in ("cpu", "cuda") or (index and not index.isdigit()):
        raise InputError(f"device={name} is not a device. Use auto, cpu, cuda or cuda:N.")
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device={name}, but PyTorch {torch.__version__} finds {torch.cuda.device_count()} CUDA devices.\n"
            "Use device=cpu, or install a CUDA build of PyTorch on a machine with a GPU."
        )
    return torch.device(name)


def tensor(array: Any, device: torch.device | str = "cpu") -> Tensor:
    """An array as a tensor of the same type, whatever the default device; shares memory where it can."""
    return torch.as_tensor(np.require(array, requirements=["C", "W"]), device=device)


def moved(table: Table, device: torch.device) -> Table:
    """A copy of a dataclass with all its tensors on this device."""
    if isinstance(table, Tensor):
        return table.to(device)  # type: ignore[return-value]
    if is_dataclass(table) and not isinstance(table, type):
        return replace(table, **{f.name: moved(getattr(table, f.name), device) for f in fields(table)})
    return table
