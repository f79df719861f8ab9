"""SCADA series on the meters' time steps, with the shift between the two clocks."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from physgl_torch.errors import InputError
from physgl_torch.readings.grids.grid import Grid
from physgl_torch.readings.meters.ami import Metered
from physgl_torch.readings.notes import Notes
from physgl_torch.readings.quantities.voltage import some_meters
from physgl_torch.readings.spans import DAY, HOUR, MINUTE, SKIPPED, moment, span
from physgl_torch.readings.times.exception import held_at
from physgl_torch.readings.times.rates import bin_means, nearest, window_means

_HALF_HOUR = 30 * MINUTE
_REACH = DAY + HOUR  # the furthest shift that is tried
_SAMPLES = 10  # of a held value in each of the meters' intervals
_FEWEST = 30  # steps from which a correlation means something
_BLOCK = 336  # steps that are enough to find a shift of their own
_FASTER = 0.75  # of the meters' interval
_STRONG, _MODEST = 0.6, 0.3  # correlations
_ALONE = 1.5  # a modest peak is so many times as high as any at another shift
_LEAST_GAIN = 1.05  # in unexplained variance
_EVIDENCE = 30  # twice the logarithm of a likelihood ratio, which chance does not reach in a hundred trials
_UNEXPLAINED = 1e-3  # added to each share of the variance, so that two perfect fits are equal
_ORDINARY = 0.9  # the quantile of the changes below which none is a spike


@dataclass(frozen=True, eq=False)
class Sampler:
    """Takes a SCADA table's (times, n) values at the meters' steps."""

    grid: Grid
    metered: Metered
    stamp: str  # "instant" unless SCADA is the faster and is averaged
    shift: int  # ms added to SCADA's stamps

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """(steps, n), with NaN where SCADA has nothing."""
        own, step = self.grid.interval, self.metered.interval
        ms = self.grid.ms + self.shift
        if {self.grid.stamp, self.metered.stamp} == {"start", "end"}:
            ms = ms + (own if self.grid.stamp == "start" else -own)
        if self.stamp == "instant":
            return nearest(
                ms, values, self.metered.ms, min(own / 2 if own < step else own, step / 10 if own >= step else step)
            )
        means = bin_means if self.metered.averaged else window_means
        return means(ms, values, self.metered.ms, step, self.stamp, 0.5 * step / own)


def on_meters_clock(grid: Grid, metered: Metered) -> Grid:
    """The table with its times counted as the meters' are. Local times are never matched with UTC by guess."""
    own, theirs = (0 if each.absolute else each.offset for each in (grid, metered))
    if own is not None and theirs is not None:
        return replace(grid, ms=grid.ms - own + theirs, absolute=metered.absolute, offset=metered.offset)
    if grid.absolute != metered.absolute:
        local, other = (metered, grid) if grid.absolute else (grid, metered)
        raise InputError(
            f"{local.name}: its stamps carry no offset, but those of {other.name} do.\n"
            "Give their zone, as in data.timezone=America/Chicago or data.timezone=UTC."
        )
    return grid


def as_regular(grid: Grid, metered: Metered | None, hold: int | None, notes: Notes) -> Grid:
    """The table on the meters' clock, and if it reports by exception, with its held values at even times."""
    grid = on_meters_clock(grid, metered) if metered else grid
    if not grid.held:
        return grid
    at, stamp = grid.ms, grid.stamp
    if metered and (step := metered.interval):
        if ((grid.ms - metered.ms[0]) % step).any():
            step, stamp = max(step // _SAMPLES, 1), None
        # Only near the meters' own steps, but far enough to show a clock shift.
        reach = _REACH // step * step
        blocks = np.unique((metered.ms - metered.ms[0]) // reach) if reach else np.zeros(0, np.int64)
        blocks = np.unique([blocks - 1, blocks, blocks + 1])
        at = (metered.ms[0] + blocks[:, None] * reach + np.arange(0, reach, step)).ravel() if reach else at
    values = {}
    for column, array in grid.values.items():
        ended = np.zeros(array.shape, bool)
        ended.flat[grid.rejected.get(column, [])] = True
        values[column] = np.column_stack(
            [held_at(grid.ms, *each, at, hold) for each in zip(array.T, ended.T, strict=True)]
        )
    if metered and all(np.isnan(array).all() for array in values.values()):
        raise no_overlap(grid, metered)
    if hold is None:
        notes.warnings.append(
            f"{grid.name}: seems to report by exception, so each value holds until the next, for up to "
            f"{np.diff(grid.ms).max() / MINUTE:,.0f}min. Set the longest with data.hold=, or 0 to leave gaps."
        )
    return replace(grid, ms=at, stamp=stamp, values=values, held=False, rejected={})


def no_overlap(grid: Grid, metered: Metered) -> InputError:
    """The error for tables with no times in common."""
    periods = [f"{t.name} runs from {moment(t.ms[0])} to {moment(t.ms[-1])}" for t in (grid, metered)]
    return InputError(
        f"{grid.name} and {metered.name} have no times in common: {periods[0]}, and {periods[1]}.\n"
        "Export the same period, or check data.timezone=, data.date_order= and data.clock_shift=."
    )


def align(grid: Grid, level: np.ndarray, metered: Metered, shift: int | None, notes: Notes) -> Sampler:
    """How to sample this table. `level` is its (times,) relative voltage, which every meter's voltage follows.

    A shift that is not given is applied only where the evidence is plain, and never without a warning.
    """
    step = metered.interval
    faster = 0 < grid.interval < _FASTER * step
    known = metered.stamp or grid.stamp
    stamps = ["instant"] if not faster else [known] if known else ["instant", "start", "end"]
    reach = _REACH // (stride := max(step, _HALF_HOUR))
    lags = sorted({0, *(k * step for k in range(-4, 5)), *(k * stride for k in range(-reach, reach + 1))}, key=abs)
    witness = _Witness(metered)
    trials = [Sampler(grid, metered, stamp, (shift or 0) + lag) for lag in lags for stamp in stamps]
    products = np.array([witness.products(trial(level[:, None])[:, 0]) for trial in trials])
    fits = _correlation(products.sum(1))
    stated, best = int(fits[: len(stamps)].argmax()), int(fits.argmax())

    chosen, found = stated, span(trials[best].shift)
    if _plainly_better(fits[best], fits[stated], products[best, :, 3].sum()):
        evidence = f"its voltage follows the meters' with a correlation of {fits[best]:.2f}, against {fits[stated]:.2f}"
        # A daily pattern correlates at many shifts, so a modest peak must stand alone.
        elsewhere = fits[[abs(trial.shift - trials[best].shift) > 2 * step for trial in trials]].max(initial=0)
        if shift is None and fits[best] > min(_STRONG, max(_MODEST, _ALONE * elsewhere)):
            chosen = best
            notes.warnings.append(
                f"{grid.name}: has a clock shift against the meters, so {found} is added to its stamps: {evidence} "
                f"without. Confirm with data.clock_shift={found}, or keep the stamps with data.clock_shift=0."
            )
        else:
            notes.warnings.append(
                f"{grid.name}: may have a clock shift. With data.clock_shift={found}, {evidence} now."
            )
    _check_steady(grid, metered, trials, products, chosen, shift is None, notes)
    sampler = trials[chosen]
    if np.isnan(sampler(level[:, None])).all():
        raise no_overlap(grid, metered)
    if faster:
        _settle_rate(sampler, trials, level, fits[chosen], bool(known), notes)
    return sampler


def _settle_rate(
    sampler: Sampler, trials: list[Sampler], level: np.ndarray, fit: float, known: bool, notes: Notes
) -> None:
    grid, step = sampler.grid, sampler.metered.interval
    how = (
        "taken at each stamp"
        if sampler.stamp == "instant"
        else f"averaged over the interval that each stamp {sampler.stamp}s"
    )
    rates = f"{grid.name}: reads every {span(grid.interval)} and the meters every {span(step)}"
    if known:
        notes.facts.append(f"faster than the meters, and {how}")
    elif fit > _MODEST:
        notes.warnings.append(
            f"{rates}. It is {how}, which fits their voltages best. Confirm with data.stamp={sampler.stamp}."
        )
    elif any((np.abs(trial(level[:, None]) - sampler(level[:, None])) > 1e-6).any() for trial in trials[:3]):
        raise InputError(f"{rates}.\nSay what a meter's stamp marks: data.stamp=start, end or instant.")


def _check_steady(
    grid: Grid, metered: Metered, trials: list[Sampler], products: np.ndarray, chosen: int, strict: bool, notes: Notes
) -> None:
    """Refuse a shift that changes during the period, as when only one clock keeps daylight saving."""
    fits = _correlation(products)
    for block, own in enumerate(fits.argmax(0)):
        if fits[own, block] > _STRONG and _plainly_better(
            fits[own, block], fits[chosen, block], products[own, block, 3]
        ):
            message = (
                f"{grid.name}: its clock shift against the meters changes. Around {moment(metered.ms[block * _BLOCK])} "
                f"it needs {span(trials[own].shift)} added, and elsewhere {span(trials[chosen].shift)}."
            )
            if not strict:
                notes.warnings.append(message)
                return
            raise InputError(
                f"{message}\nIf one clock keeps daylight saving, write the other's stamps with their offset and set "
                "data.timezone=. To go on regardless, set data.clock_shift=."
            )


def _plainly_better(fit: float, other: float, count: float) -> bool:
    """Whether one correlation explains more than another does by far, and by more than chance could."""
    gain = (1 - max(other, 0) ** 2 + _UNEXPLAINED) / (1 - max(fit, 0) ** 2 + _UNEXPLAINED)
    return bool(gain > _LEAST_GAIN and count * np.log(gain) > _EVIDENCE and (fit > 2 * other or gain > 2))


def _correlation(sums: np.ndarray) -> np.ndarray:
    """From (..., 4) sums of xy, xx, yy and 1; 0 where there are too few steps."""
    xy, xx, yy, count = np.moveaxis(sums, -1, 0)
    return np.where((count >= _FEWEST) & (xx * yy > 0), xy / np.sqrt(np.maximum(xx * yy, 1e-300)), 0)


class _Witness:
    """The step-to-step change that all meters' voltages share, less what the change in total load explains."""

    def __init__(self, metered: Metered) -> None:
        self.metered = metered
        self.starts = np.arange(0, max(len(metered.ms) - 1, 1), _BLOCK)

    @cached_property
    def _changes(self) -> tuple[np.ndarray, np.ndarray]:
        metered = self.metered
        volts = some_meters(metered.v_volt, count=100)
        change = _tamed(np.diff(np.log(np.where(volts > 0, volts, np.nan)), axis=0))
        count = (~np.isnan(change)).sum(1)
        usable = (count > 0) & (np.diff(metered.ms) <= SKIPPED * metered.interval)
        shared = np.where(usable, np.nansum(change, 1) / np.maximum(count, 1), np.nan)
        load = np.column_stack([np.nansum(np.diff(x, axis=0), 1) for x in (metered.p_kw, metered.q_kvar)])
        return shared, np.nan_to_num(_tamed(load))

    def products(self, level: np.ndarray) -> np.ndarray:
        """(blocks, 4) sums from which to correlate a (steps,) SCADA voltage with the meters'."""
        shared, load = self._changes
        pair = np.column_stack([_tamed(np.diff(level)[:, None])[:, 0], shared])
        used = ~np.isnan(pair).any(1)
        terms = np.zeros((max(len(pair), 1), 4))
        if used.sum() >= _FEWEST and np.ptp(pair[used, 0]) > 1e-9:
            x, y = (pair[used] - load[used] @ np.linalg.lstsq(load[used], pair[used])[0]).T
            y = np.clip(y, *np.multiply((-1, 1), np.percentile(np.abs(y), 70)))  # a tap that moves is no evidence
            terms[used] = np.column_stack([x * y, x * x, y * y, np.ones(len(x))])
        return np.add.reduceat(terms, self.starts)


def _tamed(changes: np.ndarray) -> np.ndarray:
    """(steps, n) changes, with spikes cut down to the size of the ordinary ones."""
    if not len(changes):
        return changes
    sizes = np.sort(np.where(changes == 0, np.nan, np.abs(changes)), axis=0)
    limit = 2 * np.nan_to_num(sizes[((~np.isnan(sizes)).sum(0) * _ORDINARY).astype(int), np.arange(sizes.shape[1])])
    return np.clip(changes, -limit, limit)
