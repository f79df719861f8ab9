"""Which load each meter belongs to, and which nodes it reads across."""

from dataclasses import dataclass

import numpy as np

from physgl_torch.errors import InputError, name_some
from physgl_torch.feeder.network import GROUND, Feeder, Load
from physgl_torch.readings.files import Table, label
from physgl_torch.readings.grid import fitting_sheets
from physgl_torch.readings.headers import PHASES, folded, phase_of
from physgl_torch.readings.layout import misfit
from physgl_torch.readings.notes import Notes
from physgl_torch.readings.numbers import BLANKS, read_names
from physgl_torch.readings.schema import Names, Schema


@dataclass(frozen=True)
class Listing:
    """A row of the meter table."""

    meter: str
    load: str  # empty for a meter to leave out
    measures: str
    place: str


@dataclass(frozen=True, eq=False)
class Meters:
    """The meters in use, in the order of their loads."""

    names: list[str]
    column: np.ndarray  # (meters,) in the table of readings; -1 for a listed meter that has none
    load: np.ndarray
    nodes: np.ndarray  # (meters, 2)

    def take(self, values: np.ndarray) -> np.ndarray:
        """(times, meters) from (times, the table's names)."""
        if np.array_equal(self.column, np.arange(values.shape[1])):
            return values
        taken = values.take(self.column, axis=1)
        taken[:, self.column < 0] = np.nan
        return taken


def load_names(feeder: Feeder) -> list[str]:
    """All that a meter may be named after."""
    return [*feeder.load_names, *feeder.upstream_loads]


def read_listings(table: Table, feeder: Feeder, schema: Schema, notes: Notes) -> dict[str, Listing]:
    """The meter table, by meter."""
    listings: dict[str, Listing] = {}
    loads, failures = Names(load_names(feeder), "load."), []
    for sheet, layout in fitting_sheets(table, schema, notes):
        if "meter" not in layout.single or not {"load", "measures"} & layout.single.keys():
            failures.append(misfit(sheet.name, sheet.headers, schema, "load" if "meter" in layout.single else "meter"))
            continue
        notes.facts.append("columns: " + "; ".join(f"{sheet.headers[k]} ({role})" for role, k in layout.single.items()))
        if layout.unread:
            notes.facts.append(f"not read: {name_some(layout.unread)}")
        cells = {}
        for role, k in layout.single.items():
            codes, texts = read_names(sheet.columns[k])
            cells[role] = [texts[code] for code in codes]
        for row, meter in enumerate(cells["meter"]):
            load = cells["load"][row] if "load" in cells else meter
            load = loads.find(load) or ((loads.find(meter) or "") if folded(load) in BLANKS else load)
            measures = cells["measures"][row] if "measures" in cells else ""
            if not meter or meter == sheet.headers[layout.single["meter"]]:
                continue
            measures = "" if folded(measures) in BLANKS else phase_of(measures) or measures
            listing = Listing(meter, load, measures, sheet.place(row))
            earlier = listings.setdefault(folded(meter), listing)
            if (folded(earlier.load), earlier.measures) != (folded(load), measures):
                raise InputError(f"{listing.place}: lists meter {meter} otherwise than {earlier.place}. Keep one.")
    if not listings:
        raise InputError(str(failures[0]) if failures else f"{label(table, schema)}: lists no meter. Export it again.")
    notes.facts.append(f"{len(listings):,} meters listed")
    return {listing.meter: listing for listing in listings.values()}


def match_meters(name: str, found: list[str], listings: dict[str, Listing], feeder: Feeder, notes: Notes) -> Meters:
    """Match the meters of the readings to loads. One that matches none is noted as a problem."""
    listed, loads = Names(listings), Names(load_names(feeder), "load.")
    number = {load: k for k, load in enumerate(feeder.load_names)}
    unheard = dict(listings)
    candidates = []
    for column, meter in enumerate(found):
        listing = unheard.pop(listed.find(meter) or "", None)
        candidates.append((column, listing or Listing(meter, loads.find(meter) or meter, "", ""), meter))
    # A listed meter with no readings still counts: without it, its load's power is not whole.
    candidates += [(-1, listing, listing.meter) for listing in unheard.values() if listing.load in number]

    rows, unknown, misplaced, upstream, dropped = [], [], [], [], []
    for column, listing, meter in candidates:
        if listing.load in number:
            with notes.collecting():
                nodes = _nodes(feeder, feeder.loads[number[listing.load]], listing)
                rows.append((number[listing.load], folded(meter), meter, column, nodes))
        elif listing.load in feeder.upstream_loads:
            upstream.append(meter)
        elif not listing.load:
            dropped.append(meter)
        elif listing.place:
            misplaced.append(listing)
        else:
            unknown.append(meter)
    master = feeder.master.name
    if unknown:
        remedy = "List each in the meter table, with an empty load to leave it out."
        remedy = remedy if listings else "Name each meter after its load, or map them with data.meters=FILE."
        remedy = "\n".join([remedy, *(w for w in (*feeder.warnings, *notes.warnings) if "UTF-8" in w)])
        count = "1 meter matches" if len(unknown) == 1 else f"{len(unknown)} meters match"
        notes.problems.append(f"{name}: {count} no load in {master}: {name_some(unknown)}.\n{remedy}")
    if misplaced:
        loads_named = name_some(f"{listing.load} (meter {listing.meter})" for listing in misplaced)
        notes.problems.append(
            f"{misplaced[0].place}: these are not loads of {master}: {loads_named}.\n"
            "Correct each, or empty it to leave the meter out."
        )
    if upstream:
        where = f"upstream of {feeder.source_bus}"
        notes.warnings.append(f"{name}: {len(upstream)} meter(s) {where} are left out: {name_some(upstream)}.")
    if dropped:
        notes.warnings.append(
            f"{name}: {len(dropped)} meter(s) listed with no load are left out: {name_some(dropped)}."
        )
    if foreign := [listing.meter for listing in unheard.values() if listing.load and not loads.find(listing.load)]:
        notes.warnings.append(f"{len(foreign)} listed meter(s) have neither a load nor readings: {name_some(foreign)}.")
    if not any(column >= 0 for *_, column, _ in rows) and not notes.problems:
        notes.problems.append(f"{name}: no meter belongs to a load downstream of {feeder.source_bus}.")
    rows.sort()
    return Meters(
        names=[row[2] for row in rows],
        column=np.array([row[3] for row in rows], int),
        load=np.array([row[0] for row in rows], int),
        nodes=np.array([row[4] for row in rows], int).reshape(-1, 2),
    )


def _nodes(feeder: Feeder, load: Load, listing: Listing) -> tuple[int, int]:
    if not listing.measures:
        return load.metered_nodes
    if not phase_of(listing.measures):
        raise InputError(f'{listing.place}: measures is "{listing.measures}". Write a, b, c, ab, bc or ca, or nothing.')
    nodes = [feeder.node(load.bus, PHASES.index(phase) + 1) for phase in listing.measures]
    present = [node for node in nodes if node is not None and feeder.no_load_volts[node] != 0]
    if len(present) < len(nodes):
        raise InputError(
            f"{listing.place}: meter {listing.meter} measures {listing.measures}, "
            f"which bus {load.bus} of load {load.name} does not have. Correct it, or leave it empty."
        )
    if len(present) == 2:
        return present[0], present[1]
    # One phase is read to the load's own neutral; a load between phases has only the bus's.
    low = int(load.ports[0, 1])
    if low != GROUND and feeder.node_phase[low] <= len(PHASES):
        neutral = feeder.node(load.bus, 4)
        low = GROUND if neutral is None else neutral
    return present[0], low
