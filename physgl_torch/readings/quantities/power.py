"""Power, energy, registers, import and export, and power factors, as net kW and kvar."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from physgl_torch.errors import InputError, name_some
from physgl_torch.readings.columns.headers import UNITS, Column
from physgl_torch.readings.grids.grid import Grid
from physgl_torch.readings.notes import Notes
from physgl_torch.readings.options import Settings
from physgl_torch.readings.quantities.voltage import some_meters
from physgl_torch.readings.spans import HOUR, span
from physgl_torch.readings.times.rates import own_intervals

Stated = tuple[np.ndarray, np.ndarray]  # a (times, keys) power, and where its column has a value

_ALIKE = 0.02  # two measures of one mean power differ by less than this share of it
_SPARSE = 0.75  # of the import's values: an export with fewer, and none of them zero, has its zeros left out
_ENERGY = {"p": "kWh", "q": "kvarh"}
_MOVES = 20  # changes of value from which a register can be told
_RESETS = 0.03  # the most falls that a register has, for each rise
_RISING = 0.3  # of the meters; the registers of the others may run backwards with generation
_JUMP, _LEAP = 5, 50  # times a meter's high power: a reset if the count also halves, and one in any case
_CLEAR_SAG, _SAG_STEPS = 0.1, 1000  # by chance, the sag of so many steps is about a third of this
_ROUNDING = 1e-3  # relative, of an exported value
_PERCENT = 1.5  # a power factor above this is no fraction


def merged(name: str, arrays: list[np.ndarray], notes: Notes) -> np.ndarray:
    """One quantity that several files give in different units."""
    result = arrays[0]
    clash = np.zeros(result.shape, bool) if arrays[1:] else None
    for other in arrays[1:]:
        clash |= np.abs(result - other) > _ROUNDING * np.abs(other)
        result = np.where(np.isnan(result), other, result)
    if clash is not None and clash.any():
        notes.warnings.append(
            f"{name}: {clash.sum():,} reading(s) repeated in another unit disagree, and count as gaps."
        )
        result[clash] = np.nan
    return result


def net_power(
    grid: Grid, role: str, phase: str, settings: Settings, notes: Notes, forward: bool | None = None
) -> np.ndarray | None:
    """(times, keys) kW for role "p" or kvar for "q", if the table has it.

    `forward` gives each step a register's energy up to the next reading, and not since the last.
    """
    own = {column: values for column, values in grid.values.items() if (column.role, column.phase) == (role, phase)}
    forward = grid.stamp == "start" if forward is None else forward
    kinds: dict[tuple[bool, bool], dict[Column, np.ndarray]] = {}
    for column, values in own.items():
        kinds.setdefault((column.energy, column.register), {})[column] = values
    if any(all(column.flow == "export" or column.weight < 0 for column in each) for each in kinds.values()):
        kinds = {(False, False): own} if own else {}
    result, label = None, ""
    for kind in sorted(kinds):
        power, other = (
            _net(grid, role, kinds[kind], forward, notes),
            name_some((column.label for column in kinds[kind]), 3),
        )
        if result is None:
            result, label = power, other
            continue
        both = ~np.isnan(result) & ~np.isnan(power)
        if np.abs(result - power)[both].sum() > (_ALIKE * np.abs(power[both]) + _resolution(power)).sum():
            # A power beside the energy of its interval, and unlike it, is a peak or a spot reading.
            if kind == (True, False):
                result, power, label, other = power, result, other, label
            notes.warnings.append(
                f"{grid.name}: {other} differs from {label}, and is not read. To use it, name it in data.columns."
            )
            power = np.where(np.isnan(result).all(0), power, np.nan)
        result = np.where(np.isnan(result), power, result)
    if demand := [
        column for column in own if column.demand and not column.energy and len(kinds) == 1 and column.rank >= 0
    ]:
        notes.warnings.append(
            f"{grid.name}: {demand[0].label} is taken as the mean power. If it is each interval's peak, "
            "export the energy too."
        )
    return result


def lacking_imports(grid: Grid) -> list[str]:
    """A problem for each export with no import beside it. A plain power there may be either that or the net."""
    exports = {(column.role, column.phase): column for column in grid.values if column.flow == "export"}
    imports = {(column.role, column.phase) for column in grid.values if column.flow == "import"}
    return [
        _no_import(grid.name, exports[key], grid.values) for key in exports if key[0] in _ENERGY and key not in imports
    ]


def _no_import(name: str, export: Column, columns: Iterable[Column]) -> str:
    plain = next((c for c in columns if (c.role, c.phase, c.flow) == (export.role, export.phase, "")), None)
    unit = (plain or export).unit.removeprefix("h") or _ENERGY[export.role]
    ours = "_".join(filter(None, (export.role, export.phase, "import", unit.lower(), "register" * export.register)))
    return (
        f"{name}: has an export column, {export.label}, but none that is known to be the import.\n"
        f"Name it, as in 'data.columns.{ours}={plain.label if plain else 'HEADER'}'. "
        f"If the power is net already, set 'data.ignore={export.label}'."
    )


def _resolution(power: np.ndarray) -> float:
    """Half the least step between values, from a sample: what rounding alone can explain."""
    distinct = np.unique(power.ravel()[:100_000].round(9))
    steps = np.diff(distinct[~np.isnan(distinct)])
    return float(steps.min() / 2) if len(steps) > 1 else 0.0


def _net(grid: Grid, role: str, columns: dict[Column, np.ndarray], forward: bool, notes: Notes) -> np.ndarray:
    """Import less export, each the sum of its parts; or the net power where that is given."""
    flows: dict[str, dict[str, list[Stated]]] = {}
    for column, values in columns.items():
        power = rate(grid, column, values, forward, notes)
        power = power if column.weight == 1 else power * column.weight
        flows.setdefault(column.flow, {}).setdefault(column.part, []).append((power, ~np.isnan(values)))
    sums = {}
    for flow, parts in flows.items():
        each = [
            (merged(grid.name, [p for p, _ in own], notes), np.any([s for _, s in own], axis=0))
            for own in parts.values()
        ]
        total = each.pop(list(parts).index("")) if "" in parts and len(each) > 1 else None
        sums[flow] = _sum(each) if len(each) > 1 else each[0]
        if total:  # its parts stand in only where it is not given
            sums[flow] = np.where(total[1], total[0], sums[flow][0]), total[1] | sums[flow][1]
    if "export" in sums and "import" not in sums:
        raise InputError(_no_import(grid.name, next(column for column in columns if column.flow == "export"), columns))
    if "export" in sums:
        sums["import"] = _less_export(sums["import"], sums["export"], role, any(c.register for c in columns), notes)
    net, *rest = (sums[flow][0] for flow in ("", "import") if flow in sums)
    return np.where(np.isnan(net), rest[0], net) if rest else net


def _less_export(imported: Stated, exported: Stated, role: str, registers: bool, notes: Notes) -> Stated:
    """The net power. The export may be written with either sign, and some write a flow only while there is some."""
    (taken, has_import), (given, has_export) = imported, exported
    sparse = ~(given == 0).any(0) & (has_export.sum(0) < _SPARSE * has_import.sum(0)) & (has_export & has_import).any(0)
    if sparse.any() and not registers:
        notes.facts.append(f"{role} export is taken as zero where only the import is given")
        no_export, no_import = (
            sparse & has_import & ~has_export,
            sparse & ~(taken == 0).any(0) & has_export & ~has_import,
        )
        given, has_export = np.where(no_export, 0, given), has_export | no_export
        taken, has_import = np.where(no_import, 0, taken), has_import | no_import
    return _sum([(taken, has_import), (given if (given < 0).sum() > (given > 0).sum() else -given, has_export)])


def _sum(parts: list[Stated]) -> Stated:
    """The sum of powers, and where any of them has a value.

    Exporters leave out a channel that a meter lacks, and some fill in only the one that is not zero.
    """
    stated = np.sum([mask for _, mask in parts], axis=0)
    total = np.zeros(stated.shape)
    for power, mask in parts:
        alone = ~(mask & (stated > 1)).any(0)
        total += np.where(alone & ~mask, 0, power)
    return np.where(stated > 0, total, np.nan), stated > 0


def reactive_from_factor(name: str, p_kw: np.ndarray, factor: np.ndarray, sign: str | None, notes: Notes) -> np.ndarray:
    """kvar. `sign` is `data.pf_sign`; without it, Q has the sign of P where the factor is positive, as in OpenDSS."""
    size = factor_size(name, factor, notes)
    size = np.where(size > 0, size, np.nan)
    lagging = {"leading": -np.sign(factor), "import": np.sign(p_kw)}.get(sign or "", np.sign(factor))
    return np.where((p_kw == 0) & ~np.isnan(factor), 0, p_kw * lagging * np.sqrt(1 - size**2) / size)


def factor_size(name: str, factor: np.ndarray, notes: Notes) -> np.ndarray:
    """Power factors from 0 to 1."""
    size = np.abs(factor)
    if (size > _PERCENT).sum() > (size <= _PERCENT).sum():
        notes.facts.append("the power factor is in percent")
        size = size / 100
    if (wrong := size > 1 + _ROUNDING).any():
        notes.warnings.append(f"{name}: {wrong.sum():,} power factor(s) above 1 count as gaps.")
    return np.where(wrong, np.nan, np.minimum(size, 1))


def settled(grid: Grid, settings: Settings, notes: Notes) -> Grid:
    """The table with a unit for each power, and its registers marked: the energies whose values only ever rise."""
    columns = {column: _with_unit(grid, column, notes) if column.role in _ENERGY else column for column in grid.values}
    totals: dict[Column, np.ndarray] = {}
    for column, values in grid.values.items():
        own = columns[column]
        if own.role not in settings.units and not own.register and (own.role in _ENERGY or own.energy):
            whole = replace(own, part="", weight=1.0)
            totals[whole] = (
                np.where(np.isnan(totals[whole]), values, totals[whole] + np.nan_to_num(values))
                if whole in totals
                else values
            )
    rising = [whole for whole, values in totals.items() if _only_rises(values)]
    if rising or any(column.register for column in columns.values()):
        # An export or a tariff may stand still for most of the time.
        rising += [whole for whole, x in totals.items() if whole.energy and whole not in rising and _never_falls(x)]
    for whole in rising:
        if not whole.energy:
            raise InputError(
                f"{grid.name}: {whole.role} only ever rises, as a register does, but is labelled {whole.unit}.\n"
                f"Set data.units.{whole.role}={_ENERGY[whole.role]}_register, "
                f"or data.units.{whole.role}={whole.unit} if it is right."
            )
        notes.warnings.append(
            f"{grid.name}: {whole} only ever rises, so it is read as a cumulative register. "
            f"If it is the energy in each interval, set data.units.{whole.role}={whole.unit}."
        )
    arrays = defaultdict(list)
    for column, own in columns.items():
        register = own.register or replace(own, part="", weight=1.0) in rising
        arrays[replace(own, register=register)].append(grid.values[column])
    return replace(grid, values={column: merged(grid.name, own, notes) for column, own in arrays.items()})


def _with_unit(grid: Grid, column: Column, notes: Notes) -> Column:
    role, energy = column.role, _ENERGY[column.role]
    if column.unit == "h":
        raise InputError(
            f"{grid.name}: the header for {role} does not give its unit.\n"
            f"Set data.units.{role}={energy} for energy in each interval, or {energy}_register, or {energy[:-1]}."
        )
    if column.unit:
        return column
    like = next((c for c in grid.values if role == "q" and c.role == "p" and c.unit in UNITS["p"]), None)
    unit = dict(zip(UNITS["p"], UNITS["q"], strict=True))[like.unit] if like else energy[:-1]
    if not column.phase:
        notes.warnings.append(
            f"{grid.name}: the header for {role} gives no unit, so it is read as {unit}. "
            f"If it is not, set data.units.{role}=."
        )
    return replace(column, unit=unit, register=bool(like and like.register))


def _never_falls(values: np.ndarray) -> bool:
    """Whether values that are not all zero fall no more often than a register is reset."""
    steps = np.concatenate([np.diff(series[~np.isnan(series)]) for series in values.T])
    return len(steps) >= _MOVES and bool((values > 0).any()) and bool((steps < 0).sum() <= _RESETS * (steps > 0).sum())


def _only_rises(values: np.ndarray) -> bool:
    """Whether most meters that vary at all hardly ever turn round, over more steps than any ramp of load lasts."""
    rising = varying = 0
    for series in some_meters(values).T:
        steps = np.diff(series[~np.isnan(series)])
        up, down = (steps > 0).sum(), (steps < 0).sum()
        varying += up + down >= _MOVES
        rising += up + down >= _MOVES and down <= _RESETS * up and len(steps) >= 2 * _MOVES
    return rising > _RISING * varying


def rate(grid: Grid, column: Column, values: np.ndarray, forward: bool, notes: Notes) -> np.ndarray:
    """Values in the unit that UNITS converts to, and per hour if they are of an interval or a register."""
    scale = UNITS[column.role][column.unit]
    if not column.energy:
        return values if scale == 1 else values * scale
    if not grid.interval:
        raise InputError(f"{grid.name}: one time step does not show the interval that its {column.unit} cover.")
    # A tariff or an export may have values only at some of its meter's steps.
    kin = (
        x
        for c, x in grid.values.items()
        if (c.role, c.phase, c.unit, c.register) == (column.role, column.phase, column.unit, False)
    )
    present = ~np.logical_and.reduce([np.isnan(x) for x in (values, *(() if column.register else kin))])
    intervals = own_intervals(grid.ms, present, grid.stamp)
    if intervals.min() < intervals.max():
        lengths = " or ".join(map(span, np.unique(intervals)))
        notes.warnings.append(
            f"{grid.name}: each {column} value is taken to cover {lengths}, as its stamps are spaced."
        )
    intervals = np.broadcast_to(intervals, values.shape)
    if not column.register:
        return values * (scale * HOUR) / intervals
    behind, ahead = np.full((2, *values.shape), np.nan)
    broken = []
    for k, series in enumerate(values.T):
        at = np.flatnonzero(~np.isnan(series))
        gaps = np.diff(grid.ms[at])
        whole = (gaps == intervals[at[1:], k]) | (gaps == intervals[at[:-1], k])
        rate = np.where(whole, np.diff(series[at]) * (scale * HOUR) / gaps, np.nan)
        if (jumps := _jumps(rate, series[at], bool(column.flow))).any():
            broken.append(" ".join(grid.keys[k]))
        behind[at[1:], k] = ahead[at[:-1], k] = np.where(jumps, np.nan, rate)
    if broken:
        notes.warnings.append(f"{grid.name}: the {column} resets or rolls over, leaving gaps, for {name_some(broken)}.")
    return ahead if forward else behind


def registers_look_forward(grid: Grid, volts: np.ndarray, settings: Settings, notes: Notes) -> bool:
    """Whether a step gets its registers' energy up to the next reading. All of a table's registers go the same way."""
    forward = grid.stamp == "start"
    if not (registers := {column: values for column, values in grid.values.items() if column.register}):
        return forward
    own = replace(grid, values=registers)
    if (phase := next((column.phase for column in registers if column.role == "p"), None)) is not None:
        # Load lowers the voltage that is read with it, which shows whose row an interval's energy belongs to.
        powers = (net_power(own, "p", phase, settings, Notes(), way) for way in (False, True))
        behind, ahead = (
            0.0 if power is None else _sag(power * np.sign(settings.scale.get("p", 1)), volts) for power in powers
        )
        if max(behind, ahead) > _CLEAR_SAG and abs(behind - ahead) > _CLEAR_SAG:
            forward = ahead > behind
    notes.facts.append(
        f"registers: each step gets the energy {'up to the next' if forward else 'since the last'} reading"
    )
    return forward


def _jumps(rate: np.ndarray, count: np.ndarray, one_way: bool) -> np.ndarray:
    """Steps where a register falls as no generation explains, and where it comes back from a reading of zero."""
    sizes = np.abs(rate[np.abs(rate) > 0])
    if not len(sizes):
        return np.zeros(len(rate), bool)
    high = np.percentile(sizes, 90)
    to_zero = (np.abs(count[1:]) < np.abs(count[:-1]) / 2) & (rate < -_JUMP * high)
    fall = (rate < 0 if one_way and (rate > 0).sum() > (rate < 0).sum() else False) | to_zero
    fall |= rate < -_LEAP * high
    # While it stays at zero it reads no load, and the step back up is no load either.
    last_move = np.maximum.accumulate(np.where(rate != 0, np.arange(len(rate)), 0))
    lost = fall[last_move] & (count[1:] == 0)
    return fall | lost | (np.append(False, (fall | lost)[:-1]) & (rate > _JUMP * high))


def _sag(power: np.ndarray, volts: np.ndarray) -> float:
    """From -1 to 1: how reliably a meter's voltage falls as its power rises."""
    agreement = -np.sign(np.diff(power, axis=0) * np.diff(volts, axis=0))
    agreement = agreement[~np.isnan(agreement)]
    return float(agreement.mean()) if len(agreement) >= _SAG_STEPS else 0.0
