"""Measurements on one time axis, in the units of the model."""

from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
import pandas as pd

from physgl_torch.feeder.network import Feeder, Load
from physgl_torch.readings.spans import SKIPPED


@dataclass(frozen=True, eq=False)
class Boundary:
    """Measurements at one end of a line, where a feeder is cut into partitions. NaN marks a gap."""

    line: str
    bus: str
    volts: np.ndarray  # (steps, 3) complex, to ground
    p_kw: np.ndarray  # (steps, 3), from the bus into the line
    q_kvar: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Readings:
    """What meters and SCADA measured. Consumption is positive, and NaN marks a gap: nothing here is guessed.

    Each of the `meters` columns is one voltage channel. A polyphase meter has adjacent columns of one name. Its total
    powers are in the first of them, unless each column has a load of its own, one port of the meter's.
    """

    times: pd.DatetimeIndex  # (steps,) rising; steps that nobody measured are absent
    meter_names: tuple[str, ...]  # as the user spells them; a load may have no meter, or several
    meter_load: np.ndarray  # (meters,) index into `loads`, or else Feeder.loads
    meter_nodes: np.ndarray  # (meters, 2) the node pair that each meter reads across
    p_kw: np.ndarray  # (steps, meters)
    q_kvar: np.ndarray  # (steps, meters); all NaN for a meter that does not report it
    v_volt: np.ndarray  # (steps, meters)
    source_volts: np.ndarray | None = None  # (steps, 3) complex, to ground
    source_angles_measured: bool = True  # if not, those of `source_volts` are the model's snapshot's
    positions: np.ndarray | None = None  # (steps, controls) of Feeder.controls, NaN where unknown
    boundaries: tuple[Boundary, ...] = ()
    warnings: tuple[str, ...] = ()
    # Feeder.loads, then metered generators, buses whose voltage is read, and ports with a power of their own.
    loads: tuple[Load, ...] | None = None  # None if they are just Feeder.loads
    head_kva: np.ndarray | None = None  # (steps, 3) or (steps, 1) complex, into the feeder; either part may be NaN
    step_volt: np.ndarray | None = None  # (meters,) deadband or resolution of the samples, if they were averaged
    source_unbalance_measured: bool = True  # if not, one voltage was read, and `source_volts` scales the model's by it

    def __repr__(self) -> str:
        return f"Readings({len(set(self.meter_names))} meters, {len(self.times)} steps from {self.times[0]})"

    def metered(self, feeder: Feeder) -> Feeder:
        """The feeder with the loads and meters of these readings."""
        return replace(feeder, loads=self.loads or feeder.loads, meter_nodes=self.meter_nodes)

    @property
    def instruments(self) -> list[tuple[int, ...]]:
        """The columns of each meter."""
        return [tuple(own) for _, own in groupby(range(len(self.meter_names)), self.meter_names.__getitem__)]

    @property
    def follows(self) -> np.ndarray:
        """(steps,) whether each step comes one usual interval after the step before it."""
        gaps = np.diff(self.times.as_unit("ms").asi8)
        return np.append(False, gaps <= SKIPPED * np.median(gaps)) if len(gaps) else np.zeros(1, bool)
