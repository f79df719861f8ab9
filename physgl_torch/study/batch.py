"""A grid of simulated runs, trained together."""

from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from functools import cache, partial
from itertools import product
from os import PathLike
from typing import Any

import pandas as pd

from physgl_torch.errors import InputError, name_some
from physgl_torch.estimation.pipeline import estimate_many
from physgl_torch.feeder.network import Feeder
from physgl_torch.feeder.read import read_feeder
from physgl_torch.study.scores import madr_scores
from physgl_torch.study.simulate import Simulation, exact_readings, noisy_readings, wrong_records

_SEEDS = ("seed", "load_seed", "noise_seed", "start_seed")


def run_grid(
    feeder: Feeder | str | PathLike[str],
    grid: Mapping[str, Iterable[Any]],
    simulation: Simulation | None = None,
    **choices: Any,
) -> pd.DataFrame:
    """One row for each combination of the values in `grid`, on cases whose truth is `feeder`.

    `grid` may name any field of `simulation`, and the seeds that `simulate` takes. The keywords are those of
    `estimate_many`, such as `estimator`, `device` and `memory_gib`.
    """
    known = [*_SEEDS, *(field.name for field in fields(Simulation))]
    if unknown := [name for name in grid if name not in known]:
        raise InputError(f"A grid cannot vary {name_some(unknown)}. It can vary {name_some(known, len(known))}.")
    if single := [name for name, values in grid.items() if isinstance(values, str) or not isinstance(values, Iterable)]:
        raise InputError(f"The grid needs a list of values for {name_some(single)}, even if it holds only one.")
    truth = feeder if isinstance(feeder, Feeder) else read_feeder(feeder)
    points = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
    exact = cache(partial(exact_readings, truth))

    cases, seeds = [], []
    for point in points:
        seed, load_seed, noise_seed, start_seed = (point.get(name, point.get("seed", 0)) for name in _SEEDS)
        settings = replace(simulation or Simulation(), **{k: value for k, value in point.items() if k not in _SEEDS})
        readings, _ = exact(replace(settings, meter_class=0, start_error=0, cuts=tuple(settings.cuts)), load_seed)
        records = wrong_records(truth, settings.start_error, start_seed)
        cases.append((records, noisy_readings(truth, readings, settings.meter_class, noise_seed)))
        seeds.append(seed)

    rows, true = [], truth.entries.z_ohm
    for point, result in zip(points, estimate_many(cases, seeds=seeds, **choices), strict=True):
        scores = madr_scores(result.feeder.entries.z_ohm, result.z_ohm, true)
        outcome = {name: result.summary[name] for name in ("verdict", "converged")}
        rows.append(point | scores | outcome)
    return pd.DataFrame(rows)
