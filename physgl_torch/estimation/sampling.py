"""Random numbers and samples that are the same on every call and device, and leave torch's generator alone."""

import numpy as np
import torch
from torch import Tensor

from physgl_torch.flow.device import tensor

STD_PER_MAD = 1.4826  # of a normal distribution: its standard deviation over its median absolute deviation


def seeded_normal(rows: int, columns: int, device: torch.device) -> Tensor:
    """Standard normal numbers."""
    return tensor(np.random.default_rng(0).standard_normal((rows, columns)), device)


def some_steps(count: int, most: int) -> np.ndarray:
    """At most `most` of `count` steps, in order. They are drawn at random, as a stride would beat with the day."""
    return np.arange(count) if count <= most else np.sort(np.random.default_rng(0).choice(count, most, replace=False))


def median(values: Tensor) -> Tensor:
    """Along the last dimension, which stays, ignoring NaN. Unlike `nanmedian`, it is deterministic on CUDA."""
    middle = (values.isfinite().sum(-1, keepdim=True) - 1).clamp(min=0) // 2
    return values.sort(-1).values.gather(-1, middle)
