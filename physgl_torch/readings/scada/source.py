"""Three-phase measurements at the source bus and at boundaries, on the meters' time steps."""

from dataclasses import dataclass, replace

import numpy as np

from physgl_torch.errors import InputError, name_some
from physgl_torch.feeder.network import GROUND, Feeder
from physgl_torch.readings.aligned import Boundary
from physgl_torch.readings.columns.headers import PHASE_PAIRS, PHASES, UNITS
from physgl_torch.readings.files.sources import Table
from physgl_torch.readings.grids.grid import Grid, read_grid
from physgl_torch.readings.layouts.layout import misfit
from physgl_torch.readings.meters.ami import Metered
from physgl_torch.readings.meters.averaging import Outages
from physgl_torch.readings.notes import Notes
from physgl_torch.readings.quantities.power import merged, net_power, settled
from physgl_torch.readings.quantities.voltage import SELDOM, believable, in_volts, likely_unit, typical
from physgl_torch.readings.scada.clock import Sampler, align, as_regular
from physgl_torch.readings.scada.head import read_head
from physgl_torch.readings.schema import SOURCE, Names, Schema
from physgl_torch.readings.spans import SKIPPED, span

_ANGLE_BAND = np.radians(30)
_MANY_GAPS = 0.1  # of the steps


@dataclass(frozen=True, eq=False)
class Source:
    """The fields of `Readings` that the source table gives."""

    volts: np.ndarray
    angles_measured: bool
    head_kva: np.ndarray | None
    one_voltage: bool


def read_source(table: Table, metered: Metered | None, feeder: Feeder, schema: Schema, notes: Notes) -> Source | None:
    """The source table on the meters' steps. Without `metered`, its voltages are only checked."""
    grid = as_regular(read_grid(table, schema, notes), metered, schema.settings.hold, notes)
    volts = _phasors(grid, feeder.source_bus, feeder, schema, notes)
    if metered is None:
        return None
    if schema.settings.stamps.get(SOURCE.name) in ("start", "end") and not metered.stamp:
        raise InputError(
            f"{metered.name}: data.stamps.source says what the source's stamps mark, but nothing says so for the "
            "meters'.\nSet data.stamp=start, end or instant."
        )
    on_steps, sampler = _on_steps(grid, volts, metered, schema.settings.clock_shift, notes)
    head_kva = read_head(table, sampler, _outages(grid, volts), feeder, schema, notes)
    one = _only_voltage(grid, feeder.source_volts != 0) is not None
    return Source(on_steps, _gives_angles(grid) and not one, head_kva, one)


def read_boundaries(
    grid: Grid, metered: Metered | None, feeder: Feeder, schema: Schema, notes: Notes
) -> tuple[Boundary, ...]:
    """One for each line and bus of the table. Without `metered`, the table is only checked."""
    grid = as_regular(grid, metered, schema.settings.hold, notes)
    lines, boundaries = Names(feeder.line_names, "line."), []
    for k, (line_name, bus_name) in enumerate(grid.keys):
        with notes.collecting():
            if not (line := lines.find(line_name)):
                raise InputError(
                    f"{grid.name}: {line_name} is not a line of {feeder.master.name} downstream of "
                    f"{feeder.source_bus}. Correct it; a switch cannot be a boundary."
                )
            nodes = feeder.lines[feeder.line_names.index(line)].nodes
            ends = [feeder.bus_names[bus] for bus in feeder.node_bus[nodes.max(1)]]
            if not (bus := Names(ends).find(bus_name)):
                raise InputError(f"{grid.name}: bus {bus_name} is not an end of line {line}. Name {' or '.join(ends)}.")
            values = {column: array[:, k : k + 1] for column, array in grid.values.items()}
            own = replace(grid, name=f"{grid.name}, line {line}", keys=[grid.keys[k]], values=values)
            volts = _phasors(own, bus, feeder, schema, notes)
            carried = feeder.node_phase[nodes[ends.index(bus)]]
            own = settled(own, schema.settings, notes)
            powers = [_by_phase(own, role, carried, schema, notes) for role in "pq"]
            if metered:
                if metered.averaged:
                    powers = _outages(own, volts).silence(*powers)
                volts, sampler = _on_steps(own, volts, metered, None, notes)
                boundaries.append(Boundary(line, bus, volts, *map(sampler, powers)))
    notes.facts.append(f"boundaries: {name_some(' at '.join(key) for key in grid.keys)}")
    return tuple(sorted(boundaries, key=lambda boundary: (boundary.line, boundary.bus)))


def _gives_angles(grid: Grid) -> bool:
    """Whether the table fixes the angles between the phases: by columns of them, or by the sides of their triangle."""
    given = [column for column, values in grid.values.items() if not np.isnan(values).all()]
    return any(column.role == "angle" for column in given) or not any(column.phase in PHASES for column in given)


def _outages(grid: Grid, volts: np.ndarray) -> Outages:
    """The rows whose voltages are given but not believed, from the table and its (times, 3) phasors."""
    given = np.hstack([values for column, values in grid.values.items() if column.role == "v"])
    top = np.fmax.reduce(given, axis=1, keepdims=True)
    return Outages(np.isnan(volts[:, :1]) & ~np.isnan(top), top == 0)


def _by_phase(grid: Grid, role: str, carried: np.ndarray, schema: Schema, notes: Notes) -> np.ndarray:
    """(times, 3) kW or kvar; 0 in a phase that the line lacks."""
    power = np.zeros((len(grid.ms), 3))
    for k, phase in enumerate(PHASES):
        if k + 1 in carried:
            if (values := net_power(grid, role, phase, schema.settings, notes)) is None:
                raise misfit(grid.name, grid.headers, schema, f"{role}_{phase}")
            power[:, k] = values[:, 0]
    return power


def _on_steps(
    grid: Grid, volts: np.ndarray, metered: Metered, shift: int | None, notes: Notes
) -> tuple[np.ndarray, Sampler]:
    size = np.abs(volts)
    sampler = align(grid, size.sum(1) / np.nanmedian(size.sum(1)), metered, shift, notes)
    # Sizes and directions are averaged apart: a phasor that turns would otherwise shrink.
    result = sampler(size) * np.exp(1j * np.angle(sampler(volts)))
    if lacking := int(np.isnan(result).any(1).sum()):
        slower = f" It reads only every {span(grid.interval)}." * (grid.interval > SKIPPED * metered.interval)
        slower += " If a value holds until the next, set the longest with data.hold=1d." * (
            lacking > _MANY_GAPS * len(result)
        )
        notes.warnings.append(
            f"{grid.name}: has no voltage at {lacking:,} of the meters' {len(result):,} steps.{slower}"
        )
    return result, sampler


def _phasors(grid: Grid, bus: str, feeder: Feeder, schema: Schema, notes: Notes) -> np.ndarray:
    """(times, 3) complex volts to ground; a row is NaN unless all of it is known."""
    nodes = np.array([GROUND if (node := feeder.node(bus, phase)) is None else node for phase in (1, 2, 3)])
    model = np.append(feeder.no_load_volts, 0)[nodes]
    live = model != 0
    given = {(column.role, column.phase) for column, values in grid.values.items() if not np.isnan(values).all()}
    lacking = [phase for phase in np.array(PHASES)[live] if ("v", phase) not in given]
    between = [pair for pair in PHASE_PAIRS if ("v", pair) not in given]
    if not lacking:
        volts = np.zeros((len(grid.ms), 3), complex)
        pairs = np.column_stack([nodes, np.full(3, GROUND)])[live]
        volts[:, live] = _magnitudes(grid, list(np.array(PHASES)[live]), pairs, bus, feeder, schema, notes)
        volts[:, live] *= np.exp(1j * _angles(grid, given, live, model, schema, notes))
    elif not between and live.all():
        pairs = np.column_stack([nodes, np.roll(nodes, -1)])
        volts = _triangle(_magnitudes(grid, list(PHASE_PAIRS), pairs, bus, feeder, schema, notes), model)
        notes.facts.append("voltages are between phases; those to ground are taken to have no zero sequence")
    elif schema.kind is SOURCE and (only := _only_voltage(grid, live)) is not None:
        volts = model * _level(grid, only, nodes, live, bus, feeder, schema, notes)
    else:
        phase = between[0] if len(between) < 3 and live.all() else lacking[0]
        raise _absent(grid, "v", phase, schema)
    volts[np.isnan(volts).any(1)] = np.nan
    if np.isnan(volts).all():
        raise InputError(f"{grid.name}: no row has a usable voltage for every phase. Export it again.")
    return volts


def _only_voltage(grid: Grid, live: np.ndarray) -> str | None:
    """The phase of the table's voltage, if it has just one and the bus has more; empty if its header names none."""
    given = {
        column.phase for column, values in grid.values.items() if column.role == "v" and not np.isnan(values).all()
    }
    given = given - {""} or given
    return given.pop() if len(given) == 1 and (live.sum() > 1 or given == {""}) else None


def _level(
    grid: Grid, phase: str, nodes: np.ndarray, live: np.ndarray, bus: str, feeder: Feeder, schema: Schema, notes: Notes
) -> np.ndarray:
    """(times, 1) the only voltage, as a multiple of the model's."""
    fed = "".join(np.array(PHASES)[live])
    if set(phase) - set(fed):
        raise _absent(grid, "v", fed[0], schema)

    def pair(letters: str) -> np.ndarray:
        return np.array([[*(nodes[PHASES.index(letter)] for letter in letters), GROUND][:2]])

    across = phase or fed[0]
    if not phase and len(fed) > 1:
        column, given = next((c, values) for c, values in grid.values.items() if c.role == "v")
        ratio = typical(in_volts(grid, column.unit, given, feeder, pair(across), None, Notes())) / feeder.nominal_volts(
            pair(across)
        )
        across = fed[:2] if believable(ratio / 3**0.5)[0] else across
    if len(fed) > 1:
        notes.warnings.append(
            f"{grid.name}: has one voltage, read as v_{across}. The other phases are taken to move with it, so any "
            "unbalance at the source is not known."
        )
    return _magnitudes(grid, [phase], pair(across), bus, feeder, schema, notes) / feeder.nominal_volts(pair(across))


def _absent(grid: Grid, role: str, phase: str, schema: Schema) -> InputError:
    if any((column.role, column.phase) == (role, phase) for column in grid.values):
        return InputError(f"{grid.name}: the {role}_{phase} column has no values. Export it again.")
    return misfit(grid.name, grid.headers, schema, f"{role}_{phase}")


def _magnitudes(
    grid: Grid, phases: list[str], pairs: np.ndarray, bus: str, feeder: Feeder, schema: Schema, notes: Notes
) -> np.ndarray:
    expected, columns = feeder.nominal_volts(pairs), []
    for k, phase in enumerate(phases):
        arrays = []
        for column, given in grid.values.items():
            if (column.role, column.phase) != ("v", phase) or np.isnan(given).all():
                continue
            arrays.append(in_volts(grid, column.unit, given, feeder, pairs[k : k + 1], None, notes))
            if believable(arrays[-1] / expected[k]).sum() > SELDOM * (~np.isnan(given)).sum():
                continue
            value, ratio = np.nan_to_num(typical(given)[0]), typical(arrays[-1])[0] / expected[k]
            where = "data.source_bus=" if schema.kind is SOURCE else "the bus column"
            remedy = f"Check its values, and that {where} names the bus where it is measured."
            if unit := likely_unit(value, expected[k]):
                fix = f"set data.units.source={unit}" if schema.kind is SOURCE else f"name it v_{phase}_{unit.lower()}"
                remedy = f"It looks {'on a 120 V base' if unit == '120' else f'in {unit}'}: {fix}."
            elif believable(np.array(ratio / 3**0.5)) and phase in PHASES:
                remedy = "It looks line-to-line: name the columns v_ab, v_bc and v_ca, as with data.columns.v_ab=v_a."
            elif schema.kind is SOURCE:
                remedy += " If it is read behind a voltage transformer, set data.scale.source=RATIO."
            raise InputError(
                f"{grid.name}: {f'v_{phase}' if phase else 'the voltage'} is about {value:.4g} {column.unit or 'V'}, "
                f"where the model has {expected[k]:.0f} V at bus {bus}.\n{remedy}"
            )
        columns.append(merged(grid.name, arrays, notes))
    volts = np.hstack(columns)
    if (odd := (~believable(volts / expected) & ~np.isnan(volts)).any(1)).any():
        notes.warnings.append(f"{grid.name}: {odd.sum():,} row(s) with a voltage far from nominal count as gaps.")
        volts[odd] = np.nan
    return volts


def _angles(
    grid: Grid, given: set[tuple[str, str]], live: np.ndarray, model: np.ndarray, schema: Schema, notes: Notes
) -> np.ndarray:
    """Radians for the live phases: (times, phases) from the table, or the model's own."""
    phases, expected = np.array(PHASES)[live], np.angle(model[live])
    lacking = [phase for phase in phases if ("angle", phase) not in given]
    if len(lacking) == len(phases):
        notes.facts.append("no angles; the model's are used")
        return expected
    if lacking and lacking != [phases[0]]:  # the first phase may be the reference, and go without saying
        raise _absent(grid, "angle", lacking[-1], schema)
    degrees = np.zeros((len(grid.ms), len(phases)))
    for k, phase in enumerate(phases):
        own = [(c, values) for c, values in grid.values.items() if (c.role, c.phase) == ("angle", phase)]
        if phase not in lacking:
            degrees[:, k] = merged(grid.name, [v * UNITS["angle"][c.unit or "deg"] for c, v in own], notes)[:, 0]

    def far(radians: np.ndarray) -> np.ndarray:
        apart = radians - radians[:, :1] - (expected - expected[0])
        return (np.cos(apart) < np.cos(_ANGLE_BAND)).any(1)

    angles, known = np.radians(degrees), ~np.isnan(degrees).any(1)
    odd = far(angles)
    if odd.sum() > 0.5 * known.sum():
        remedy = "Check the columns, or remove them to use the model's."
        if far(degrees)[known].mean() < 0.5:
            remedy = "They look in radians: set data.units.angle=rad."
        elif far(-angles)[known].mean() < 0.5:
            remedy = "They turn the other way: check the sign, and that phases b and c are not swapped."
        shown, wanted = (name_some(f"{x:.4g}" for x in row) for row in (degrees[odd][0], np.degrees(expected).round()))
        raise InputError(f"{grid.name}: angles of {shown} degrees do not fit the model's {wanted}.\n{remedy}")
    if odd.any():
        notes.warnings.append(f"{grid.name}: {odd.sum():,} row(s) with angles far from the model's count as gaps.")
        angles[odd] = np.nan
    return angles


def _triangle(sides: np.ndarray, model: np.ndarray) -> np.ndarray:
    """Volts to ground with no zero sequence, from (times, 3) magnitudes ab, bc, ca, turned as the model's are."""
    ab, bc, ca = sides.T
    turn = np.sign(((model[1] - model[2]) / (model[0] - model[1])).imag)
    v_bc = bc * np.exp(1j * turn * np.arccos(np.clip((ca**2 - ab**2 - bc**2) / (2 * ab * bc), -1, 1)))
    volts = np.column_stack([2 * ab + v_bc, v_bc - ab, -ab - 2 * v_bc]) / 3
    return volts * np.exp(1j * (np.angle(model[0]) - np.angle(volts[:, :1])))
