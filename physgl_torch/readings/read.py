"""From the user's tables to `Readings`."""

from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from physgl_torch.errors import InputError, name_some
from physgl_torch.feeder.network import Feeder
from physgl_torch.readings.aligned import Boundary, Readings
from physgl_torch.readings.options import TableOptions

Table = str | PathLike[str] | pd.DataFrame


@dataclass(frozen=True)
class Inspection:
    """How every input was understood, and all that is wrong."""

    facts: list[str]
    problems: list[str]

    def text(self) -> str:
        """The report that `physgl check` prints."""
        return "\n".join(self.facts + self.problems)


def _frame(table: Table) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        frame = table.copy()
    else:
        try:
            text = dict.fromkeys(("meter", "load", "line", "bus", "control"), str)
            frame = pd.read_parquet(table) if str(table).endswith(".parquet") else pd.read_csv(table, dtype=text)
        except OSError as error:
            raise InputError(f"{table}: {error.strerror}.") from None
    if "timestamp" in frame:
        frame["timestamp"] = pd.to_datetime(frame["timestamp"])
    return frame


def _phases(frame: pd.DataFrame, stem: str) -> np.ndarray:
    return frame[[f"{stem}_{phase}" for phase in "abc"]].to_numpy(float)


def _phasors(frame: pd.DataFrame, feeder: Feeder) -> np.ndarray:
    angles = np.radians(_phases(frame, "angle")) if "angle_a" in frame else np.angle(feeder.source_volts)
    return _phases(frame, "v") * np.exp(1j * angles)


def read_readings(
    readings: Table,
    feeder: Feeder,
    source: Table | None = None,
    meters: Table | None = None,
    boundaries: Table | None = None,
    controls: Table | None = None,
    **options: Any,
) -> Readings:
    """Read the tables of one feeder onto one time axis. `options` are the fields of `TableOptions`."""
    if TableOptions(**options) != TableOptions() or meters is not None:
        raise InputError("Only plain tables are read so far, with no settings and no meter table.")
    wide = _frame(readings).pivot(index="timestamp", columns="meter")
    number = {name: k for k, name in enumerate(feeder.load_names)}
    if unknown := [name for name in wide["v_volt"] if name.lower() not in number]:
        raise InputError(f"{len(unknown)} meters match no load in {feeder.master.name}: {name_some(unknown)}.")
    names = sorted(wide["v_volt"], key=lambda name: number[name.lower()])
    loads = np.array([number[name.lower()] for name in names])
    times = pd.DatetimeIndex(wide.index)
    p, q, v = (wide[column][names].to_numpy(float, copy=True) for column in ("p_kw", "q_kvar", "v_volt"))
    volts = None if source is None else _phasors(_frame(source).set_index("timestamp").reindex(times), feeder)
    cuts = []
    if boundaries is not None:
        for (line, bus), rows in _frame(boundaries).groupby(["line", "bus"]):
            rows = rows.set_index("timestamp").reindex(times)
            cuts.append(Boundary(line, bus, _phasors(rows, feeder), _phases(rows, "p"), _phases(rows, "q")))
    positions = None
    if controls is not None:
        held = _frame(controls).pivot(index="timestamp", columns="control", values="position").ffill()
        positions = held.reindex(times, method="ffill").reindex(columns=[c.name for c in feeder.controls]).to_numpy()
    nodes = np.array([feeder.loads[k].metered_nodes for k in loads])
    return Readings(times, tuple(names), loads, nodes, p, q, v, volts, positions, tuple(cuts))


def inspect_inputs(readings: Table, feeder: Feeder, *tables: Table | None, **options: Any) -> Inspection:
    """Read as `read_readings` does, and report in place of raising."""
    try:
        return Inspection([repr(read_readings(readings, feeder, *tables, **options))], [])
    except InputError as error:
        return Inspection([], [str(error)])
