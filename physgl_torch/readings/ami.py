"""The table of meter readings, as kW, kvar and volts for each meter of the feeder."""

from dataclasses import dataclass, replace

import numpy as np

from physgl_torch.errors import InputError, name_some
from physgl_torch.feeder.network import Feeder
from physgl_torch.readings.grid import Grid, usual_gap
from physgl_torch.readings.layout import misfit
from physgl_torch.readings.meters import Meters
from physgl_torch.readings.notes import Notes, span
from physgl_torch.readings.plausible import check_power
from physgl_torch.readings.power import merged, net_power, reactive_from_factor
from physgl_torch.readings.rates import own_intervals, window_means
from physgl_torch.readings.schema import Schema
from physgl_torch.readings.voltage import check_meter_volts, in_volts


@dataclass(frozen=True, eq=False)
class Metered:
    """The meters' readings on the time axis that every other table is brought onto."""

    name: str
    ms: np.ndarray  # (steps,) rising; in UTC if `absolute`
    absolute: bool
    stamp: str | None  # "start", "end" or "instant", if known
    meters: Meters
    p_kw: np.ndarray  # (steps, meters)
    q_kvar: np.ndarray
    v_volt: np.ndarray


def read_metered(grid: Grid, meters: Meters, feeder: Feeder, schema: Schema, notes: Notes) -> Metered:
    """Convert and check the readings of the meters in use. Problems that leave the rest readable are only noted."""
    settings, name = schema.settings, grid.name
    values = {column: meters.take(values) for column, values in grid.values.items()}
    grid = replace(grid, keys=[(meter,) for meter in meters.names], values=values)
    missing = []
    for role, header in (("p", "p_kw"), ("v", "v_volt")):
        own = [array for column, array in values.items() if column.role == role]
        if not own:
            missing.append(str(misfit(name, grid.headers, schema, header)))
        elif all(np.isnan(array).all() for array in own):
            missing.append(f"{name}: the {header} column has no values. Export it again.")
    if missing:
        raise InputError("\n".join(missing))

    arrays = []
    for column, given in values.items():
        if column.role == "v":
            arrays.append(in_volts(grid, column.unit, given, feeder, meters.nodes, meters.load, notes))
            with notes.collecting():
                expected = feeder.nominal_volts(meters.nodes)
                check_meter_volts(name, column.unit, given, arrays[-1], meters.names, expected, notes)
    v_volt = merged(name, arrays, notes)
    p_kw, q_kvar = (net_power(grid, role, "", v_volt, settings, notes) for role in "pq")
    assert p_kw is not None
    for column, factor in values.items():
        if column.role == "pf":
            derived = reactive_from_factor(name, p_kw, factor, notes)
            q_kvar = derived if q_kvar is None else np.where(np.isnan(q_kvar), derived, q_kvar)
    if q_kvar is None or np.isnan(q_kvar).all():
        notes.warnings.append(
            f"{name}: has no reactive power or power factor. If it has, set data.columns.q_kvar=HEADER."
        )
        q_kvar = np.full(p_kw.shape, np.nan)
    with notes.collecting():
        check_power(grid, p_kw, q_kvar, meters.names, meters.load, feeder, settings, notes)

    stamp = settings.stamp or grid.stamp
    metered = _at_one_rate(Metered(name, grid.ms, grid.absolute, stamp, meters, p_kw, q_kvar, v_volt), notes)
    _describe(metered, feeder, notes)
    return metered


def _present(metered: Metered) -> np.ndarray:
    return ~(np.isnan(metered.p_kw) & np.isnan(metered.v_volt))


def _at_steps(metered: Metered, ms: np.ndarray, arrays: list[np.ndarray]) -> Metered:
    """These readings, without the steps that nobody measured."""
    kept = ~np.logical_and.reduce([np.isnan(array).all(1) for array in arrays])
    p_kw, q_kvar, v_volt = (np.require(array if kept.all() else array[kept], float, ["C", "W"]) for array in arrays)
    return replace(metered, ms=ms[kept], p_kw=p_kw, q_kvar=q_kvar, v_volt=v_volt)


def _at_one_rate(metered: Metered, notes: Notes) -> Metered:
    """Meters that read more often are averaged to the interval of the others, if it is known what a stamp marks."""
    metered = _at_steps(metered, metered.ms, [metered.p_kw, metered.q_kvar, metered.v_volt])
    present, ms = _present(metered), metered.ms
    intervals = own_intervals(ms, present, metered.stamp)
    if intervals.shape[1] == 1:
        return metered
    lengths, counts = np.unique(intervals[present], return_counts=True)
    if usual_gap(ms) < lengths[0] / 2:
        raise InputError(
            f"{metered.name}: each meter reads every {span(lengths[0])} or less often, but at times of its own.\n"
            "Export the readings on shared intervals."
        )
    shares = lengths * counts / (lengths * counts).sum()
    common = int(lengths[shares >= min(0.1, shares.max())].max())
    listed = " and ".join(map(span, lengths))
    if metered.stamp in ("start", "end") and common > lengths[0]:
        at = ms[(present & (intervals == common)).any(1)]
        at = np.arange(at[0] - ((at[0] - ms[0]) // common + 1) * common, ms[-1] + common, common)
        least = common / np.where(present, intervals, np.inf).min(0)
        arrays = [metered.p_kw, metered.q_kvar, metered.v_volt]
        metered = _at_steps(metered, at, [window_means(ms, x, at, common, metered.stamp, least) for x in arrays])
        notes.facts.append(f"meters read every {listed}; the faster are averaged over {span(common)}")
    elif len(lengths) > 1:
        could = not metered.stamp and common > lengths[0]
        remedy = " Set data.stamp=start or end to average the faster." if could else ""
        notes.warnings.append(f"{metered.name}: meters read every {listed}, so the slower have gaps.{remedy}")
    return metered


def _describe(metered: Metered, feeder: Feeder, notes: Notes) -> None:
    meters = metered.meters
    arrays = {"P": metered.p_kw, "Q": metered.q_kvar, "V": metered.v_volt}
    coverage = ", ".join(f"{label} {1 - np.isnan(array).mean():.1%}" for label, array in arrays.items())
    heard = _present(metered).any(0)
    covered = set(meters.load[heard].tolist())
    notes.facts.append(
        f"{len(meters.names):,} meters on {len(covered):,} of {len(feeder.loads):,} loads; coverage {coverage}"
    )
    if not heard.all():
        notes.facts.append(f"meters with no readings: {name_some(np.array(meters.names)[~heard])}")
    if silent := [meters.names[k] for k in np.flatnonzero(~heard) if meters.load[k] in covered]:
        notes.warnings.append(
            f"{metered.name}: {len(silent)} meter(s) have no readings, so their loads have only the power of their "
            f"other meters: {name_some(silent)}."
        )
    if dark := [load for k, load in enumerate(feeder.load_names) if k not in covered]:
        notes.facts.append(f"{len(dark)} load(s) have no meter: {name_some(dark)}")
