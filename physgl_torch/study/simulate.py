"""A case whose truth is known: the paper's protocol on any feeder.

`simulate` makes a whole case. A study that needs many draws on the same loads calls its three parts itself:
`exact_readings` once, then `noisy_readings` and `wrong_records` with a seed each.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import torch

from physgl_torch.errors import ConvergenceError, InputError, name_some
from physgl_torch.feeder.graph import admittance, bus_tree
from physgl_torch.feeder.network import GROUND, Feeder, Line
from physgl_torch.feeder.write import calibrated_dss
from physgl_torch.flow.model import PowerFlowGNN
from physgl_torch.readings.aligned import Boundary, Readings
from physgl_torch.study.planted import Planted
from physgl_torch.study.profiles import household_loads
from physgl_torch.study.scores import unbalance_level
from physgl_torch.study.unbalance import unbalancing_weights

WRONG_TITLE = "Simulated records: the line impedances are wrong on purpose"
_FIRST_DAY = "2025-01-06"  # a Monday
_SOURCE_DRIFT = 0.003  # per unit, over about six hours
_LOWEST_PU = 0.75  # of a meter's no-load voltage
_VOLTS_AT_ONCE = 2**22
_LOADS, _NOISE, _START = range(3)  # streams that stay independent under one seed
_LOWERED = 0.8 ** np.arange(12)  # shares of the model's load that are tried in turn
_LEAST_POWER_FACTOR = 0.9


@dataclass(frozen=True, kw_only=True)
class Simulation:
    """What to simulate. The defaults are the paper's."""

    steps: int = 2160
    interval_minutes: int = 60
    meter_class: float = 0.2  # three standard deviations of the noise, in percent
    start_error: float = 0.5  # every recorded R and X is off by up to this fraction
    peak_kw: float | None = None  # None: the total of the model's loads, or less if that overloads it
    unbalance: float | None = None  # None: as the model's loads fall on the phases
    cuts: tuple[str, ...] = ()  # lines measured at their upstream end, for partitions

    def __post_init__(self) -> None:
        rules = {
            "steps": (self.steps >= 2, "2 or more"),
            "interval_minutes": (self.interval_minutes >= 1, "1 or more"),
            "meter_class": (0 <= self.meter_class <= 10, "a percentage from 0 to 10, such as 0.2"),
            "start_error": (0 <= self.start_error < 1, "a fraction from 0 to below 1, such as 0.5"),
            "peak_kw": (self.peak_kw is None or 0 < self.peak_kw < np.inf, "above 0"),
            "unbalance": (self.unbalance is None or 0 < self.unbalance < 1, "between 0 and 1, such as 0.1"),
        }
        for name, (holds, wanted) in rules.items():
            if not holds:
                raise InputError(f"simulation.{name}={getattr(self, name)}: it must be {wanted}.")

    @property
    def times(self) -> pd.DatetimeIndex:
        """(steps,) the stamps of the readings."""
        return pd.date_range(_FIRST_DAY, periods=self.steps, freq=pd.Timedelta(minutes=self.interval_minutes))


@dataclass(frozen=True, eq=False)
class Demand:
    """What the loads draw, before it is scaled to the peak."""

    p_kw: np.ndarray  # (steps, loads)
    kvar_per_kw: np.ndarray  # (steps, loads)


@dataclass(frozen=True, eq=False)
class Case:
    """What an estimator is given, and what it should find."""

    feeder: Feeder  # with wrong records
    readings: Readings
    truth: Feeder
    unbalance: float  # the paper's level, as it came out
    planted: tuple[Planted, ...] | None = None  # None under the paper's protocol

    @property
    def true_z_ohm(self) -> np.ndarray:
        """(entries,) complex ohms."""
        return self.truth.entries.z_ohm


def simulate(
    feeder: Feeder,
    settings: Simulation | None = None,
    *,
    seed: int = 0,
    load_seed: int | None = None,
    noise_seed: int | None = None,
    start_seed: int | None = None,
) -> Case:
    """A case in which this feeder is the truth. `seed` stands in for each of the other seeds that is not given."""
    settings = settings or Simulation()
    load_seed, noise_seed, start_seed = (seed if own is None else own for own in (load_seed, noise_seed, start_seed))
    exact, unbalance = exact_readings(feeder, settings, load_seed)
    return Case(
        feeder=wrong_records(feeder, settings.start_error, start_seed),
        readings=noisy_readings(feeder, exact, settings.meter_class, noise_seed),
        truth=feeder,
        unbalance=unbalance,
    )


def wrong_records(feeder: Feeder, start_error: float, seed: int) -> Feeder:
    """The feeder with each R and X entry multiplied by its own uniform factor within 1 ± `start_error`."""
    true = feeder.entries.z_ohm
    r, x = np.random.default_rng([seed, _START]).uniform(1 - start_error, 1 + start_error, (2, len(true)))
    z_ohm = r * true.real + 1j * x * true.imag
    script = calibrated_dss(feeder, z_ohm, title=WRONG_TITLE)
    # As OpenDSS reads that script: a line with values of its own has no line code.
    lines = tuple(replace(line, code="" if start_error else line.code) for line in feeder.with_impedances(z_ohm).lines)
    return replace(feeder, lines=lines, script=tuple(script.splitlines()))


def noisy_readings(feeder: Feeder, exact: Readings, meter_class: float, seed: int) -> Readings:
    """Gaussian noise on the meters: three standard deviations are `meter_class` percent of the nominal value.

    The nominal power is the meter's mean apparent power. The source and the boundaries stay exact.
    """
    rng = np.random.default_rng([seed, _NOISE])
    kva = np.hypot(exact.p_kw, exact.q_kvar).mean(axis=0)

    def noisy(values: np.ndarray, nominal: np.ndarray) -> np.ndarray:
        return values + nominal * meter_class / 300 * rng.standard_normal(values.shape)

    v_volt = noisy(exact.v_volt, feeder.nominal_volts(exact.meter_nodes))
    return replace(exact, v_volt=v_volt, p_kw=noisy(exact.p_kw, kva), q_kvar=noisy(exact.q_kvar, kva))


def exact_readings(
    feeder: Feeder, settings: Simulation, seed: int, *, demand: Demand | None = None, head_power: bool = False
) -> tuple[Readings, float]:
    """What a perfect meter on every load would read, and the level of unbalance. Taps and capacitors stay put.

    `demand` replaces the paper's loads. `head_power` adds the power into the feeder.
    """
    at_peak = partial(_at_peak, feeder, settings, seed, demand, head_power)
    if settings.peak_kw is not None:
        try:
            return at_peak(settings.peak_kw)
        except ConvergenceError as error:
            raise ConvergenceError(
                f"{feeder.master.name}: the power flow does not converge at simulation.peak_kw={settings.peak_kw:g}. "
                "Ask for a lower peak."
            ) from error
    # Some models name more load than their lines can carry all at once, as constant power.
    total_kw = float(load_sizes(feeder).sum())
    for peak_kw in total_kw * _LOWERED:
        with suppress(ConvergenceError):
            readings, unbalance = at_peak(peak_kw)
            if (readings.v_volt >= _LOWEST_PU * feeder.nominal_volts(readings.meter_nodes)).all():
                note = f"The model's {total_kw:,.0f} kW overloads it, so the simulated peak is {peak_kw:,.0f} kW."
                return replace(readings, warnings=(note,) * bool(peak_kw < total_kw)), unbalance
    raise ConvergenceError(
        f"{feeder.master.name}: even {peak_kw:,.0f} kW overloads this model. "
        "Check its impedances and loads, or set simulation.peak_kw."
    )


def _at_peak(
    feeder: Feeder, settings: Simulation, seed: int, demand: Demand | None, head_power: bool, peak_kw: float
) -> tuple[Readings, float]:
    rng = np.random.default_rng([seed, _LOADS])
    cuts = _lines_named(feeder, settings.cuts)
    times, size_kw = settings.times, load_sizes(feeder)
    if demand is None:
        profiles = household_loads(size_kw, times, rng)
        kvar_per_kw = np.tan(np.arccos(rng.uniform(_LEAST_POWER_FACTOR, 1, profiles.shape)))
    else:
        profiles, kvar_per_kw = demand.p_kw, demand.kvar_per_kw
    source = _source_volts(feeder, np.arange(settings.steps) * settings.interval_minutes / 60, rng)

    model = PowerFlowGNN(feeder)
    head = admittance(feeder.lines, feeder.elements, len(feeder.node_bus))[feeder.source_nodes]
    near_head = np.unique(head.indices)

    def powers(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        p_kw = profiles * weights
        p_kw *= peak_kw / p_kw.sum(axis=1).max()
        return p_kw, p_kw * kvar_per_kw

    def head_amps(volts: np.ndarray) -> np.ndarray:
        return volts @ head[:, near_head].toarray().T

    weights = np.ones(len(size_kw))
    if settings.unbalance is not None:
        weights = unbalancing_weights(
            feeder, settings.unbalance, lambda w: head_amps(*_volts_at(model, feeder, *powers(w), source, [near_head]))
        )
    p_kw, q_kvar = powers(weights)
    meter_nodes = np.array([load.metered_nodes for load in feeder.loads])
    direct = [k for k, load in enumerate(feeder.loads) if np.isin(load.ports, feeder.source_nodes).any()]
    places = [near_head, meter_nodes, *(line.nodes for line in cuts), *(feeder.loads[k].ports for k in direct)]
    at_head, at_meters, *others = _volts_at(model, feeder, p_kw, q_kvar, source, places)
    at_cuts, amps = others[: len(cuts)], head_amps(at_head)
    for k, volts in zip(direct, others[len(cuts) :], strict=True):  # these loads draw through no line
        high, low = feeder.loads[k].ports.T[..., None] == feeder.source_nodes
        va = 1e3 * (p_kw[:, [k]] + 1j * q_kvar[:, [k]]) / len(high)
        amps += np.conj(va / (volts[..., 0] - volts[..., 1])) @ (1.0 * high - low)
    readings = Readings(
        times=times,
        meter_names=tuple(feeder.load_names),
        meter_load=np.arange(len(feeder.loads)),
        meter_nodes=meter_nodes,
        p_kw=p_kw,
        q_kvar=q_kvar,
        v_volt=np.abs(at_meters[..., 0] - at_meters[..., 1]),
        source_volts=source,
        boundaries=tuple(_boundary(feeder, line, volts) for line, volts in zip(cuts, at_cuts, strict=True)),
        head_kva=source * amps.conj() / 1e3 if head_power else None,
    )
    return readings, unbalance_level(head_amps(at_head))


def load_sizes(feeder: Feeder) -> np.ndarray:
    """(loads,) kW as the model names them; a load of no stated size is taken as a typical one."""
    size_kw = np.array([load.kw for load in feeder.loads])
    stated = size_kw > 0
    return np.where(stated, size_kw, np.median(size_kw[stated]) if stated.any() else 1.0)


def _source_volts(feeder: Feeder, hours: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(steps, 3) complex volts that drift slowly around the snapshot's."""
    knots = np.arange(0, hours[-1] + 6, 6)
    return np.interp(hours, knots, rng.normal(1, _SOURCE_DRIFT, len(knots)))[:, None] * feeder.source_volts


@torch.no_grad()
def _volts_at(
    model: PowerFlowGNN,
    feeder: Feeder,
    p_kw: np.ndarray,
    q_kvar: np.ndarray,
    source: np.ndarray,
    places: list[np.ndarray],
) -> list[np.ndarray]:
    """Complex volts (steps, ...) at each array of nodes, without ever holding all nodes at all steps."""
    found = [np.empty((len(p_kw), *nodes.shape), complex) for nodes in places]
    chunk = max(1, _VOLTS_AT_ONCE // len(feeder.node_bus))
    for first in range(0, len(p_kw), chunk):
        steps = slice(first, first + chunk)
        inputs = (torch.as_tensor(values[steps], device=model.r.device) for values in (p_kw, q_kvar, source))
        volts = model.solve(*inputs).node_volts().cpu().numpy()
        for kept, nodes in zip(found, places, strict=True):
            kept[steps] = np.where(nodes == GROUND, 0, volts[:, nodes])
    return found


def _lines_named(feeder: Feeder, names: tuple[str, ...]) -> list[Line]:
    lines = {line.name: line for line in feeder.lines}
    if unknown := [name for name in names if name.lower() not in lines]:
        raise InputError(
            f"simulation.cuts: {feeder.master.name} has no line {name_some(unknown)}.\n"
            f"Its lines include {name_some(lines, 5)}; a switch cannot be a cut."
        )
    return [lines[name] for name in dict.fromkeys(name.lower() for name in names)]


def _boundary(feeder: Feeder, line: Line, volts: np.ndarray) -> Boundary:
    """Measurements at the end of a line nearer the source, from its (steps, 2 ends, conductors) volts."""
    order = bus_tree(feeder)[0].tolist()
    buses = feeder.node_bus[line.nodes.max(axis=1)]
    end = int(order.index(buses[1]) < order.index(buses[0]))
    near, far = volts[:, end], volts[:, 1 - end]
    kva = near * np.conj((near - far) @ np.linalg.inv(line.z_ohm) + near @ line.shunt_siemens) / 1000
    phase = np.append(feeder.node_phase, 0)[line.nodes[end]]
    on_phase = (phase[:, None] == np.arange(1, 4)).astype(float)  # (conductors, 3)
    phase_volts = np.where(on_phase.any(axis=0), near @ on_phase / np.maximum(on_phase.sum(axis=0), 1), np.nan)
    return Boundary(line.name, feeder.bus_names[buses[end]], phase_volts, kva.real @ on_phase, kva.imag @ on_phase)
