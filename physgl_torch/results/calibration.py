"""What an estimation found."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from physgl_torch.feeder.network import Feeder
from physgl_torch.results.findings import Picture, finding_table

TRANSFORMER_COLUMNS = [
    *("transformer", "r_percent", "x_percent", "ratio", "r_std_percent", "x_std_percent", "ratio_std"),
    *("r_gis_percent", "x_gis_percent", "ratio_gis", "determined", "significant", "group"),
]


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """Corrected values, the findings, and the evidence."""

    feeder: Feeder  # as recorded
    lines: pd.DataFrame  # one row for each of feeder.entries
    meters: pd.DataFrame
    summary: dict[str, Any]
    history: pd.DataFrame  # stage, iteration, loss
    samples: pd.DataFrame  # timestamp, meter, measured_volt, gis_volt, calibrated_volt, nominal_volt
    controls: pd.DataFrame  # timestamp, control, position; only those that moved
    phase_edits: tuple[str, ...]  # OpenDSS commands that put loads and laterals on their suggested phases
    findings: pd.DataFrame = field(default_factory=finding_table)  # the work list, most harmful first
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # of the other parameters, by their files' stems
    pictures: dict[tuple[str, str], Picture] = field(default_factory=dict)  # by a finding's kind and element
    wiring_edits: tuple[str, ...] = ()  # OpenDSS commands for the wiring as it was for most of the period

    def __repr__(self) -> str:
        sizes = f"{len(self.feeder.lines)} lines, {len(self.meters)} meters"
        return f"{type(self).__name__}({self.summary['verdict']}: {sizes})"

    @property
    def z_ohm(self) -> np.ndarray:
        """(entries,) complex ohms: the estimate, or the records if the verdict is `kept_gis`."""
        return self.lines["r_ohm"].to_numpy() + 1j * self.lines["x_ohm"].to_numpy()

    @property
    def transformers(self) -> pd.DataFrame:
        """One row for each service transformer that was estimated."""
        return self.tables.get("transformers", pd.DataFrame(columns=TRANSFORMER_COLUMNS))

    @property
    def transformer_values(self) -> np.ndarray:
        """(transformers, 3) percent R, percent X and ratio of each of `feeder.transformers`, estimated or not."""
        found = {name: values for name, *values in self.transformers[TRANSFORMER_COLUMNS[:4]].itertuples(index=False)}
        return np.array([found.get(unit.name, unit.values) for unit in self.feeder.transformers]).reshape(-1, 3)
