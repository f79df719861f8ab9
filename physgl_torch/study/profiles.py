"""Synthetic household consumption: routines, appliances and weather."""

import numpy as np
import pandas as pd

_KW_PER_HOME = 2.5  # a home's share of the feeder's peak
_MOST_HOMES = 120  # a larger load is a few large customers, and no smoother
_APPLIANCE_KWH = 0.7  # of one use of a kettle, an oven or a washing machine, on average
_FUSE_KW = 12.0
_HOMES_AT_ONCE = 256


def household_loads(size_kw: np.ndarray, times: pd.DatetimeIndex, rng: np.random.Generator) -> np.ndarray:
    """(steps, loads) consumption at evenly spaced times, in proportion to each load's size; the caller sets the scale.

    A load is the sum of as many homes as its size suggests, so large loads are smooth and small ones spiky.
    """
    homes = np.clip(np.round(size_kw / _KW_PER_HOME), 1, _MOST_HOMES).astype(int)
    load_of_home = np.repeat(np.arange(len(size_kw)), homes)
    cold = _cold(times, rng)
    total = np.zeros((len(size_kw), len(times)))
    for first in range(0, len(load_of_home), _HOMES_AT_ONCE):
        loads = load_of_home[first : first + _HOMES_AT_ONCE]
        distinct, starts = np.unique(loads, return_index=True)
        total[distinct] += np.add.reduceat(_homes_kw(len(loads), times, cold, rng), starts)
    return (total * (size_kw / total.mean(axis=1))[:, None]).T


def _cold(times: pd.DatetimeIndex, rng: np.random.Generator) -> np.ndarray:
    """(steps,) the need for heating, about 1: spells of a few days, and colder nights."""
    days = ((times - times[0].normalize()) / pd.Timedelta(days=1)).to_numpy()
    knots = np.arange(0, days[-1] + 3, 3)
    spells = np.interp(days, knots, rng.normal(1, 0.35, len(knots)))
    return np.maximum(spells + 0.25 * np.cos(2 * np.pi * (days - 4 / 24)), 0)


def _homes_kw(count: int, times: pd.DatetimeIndex, cold: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(homes, steps) kW: standby, lights and electronics, large appliances, and heating in some homes."""
    interval_hours = (times[1] - times[0]) / pd.Timedelta(hours=1)
    activity = _activity(count, times, rng)
    day = (times.normalize() - times[0].normalize()).days.to_numpy()
    activity *= (rng.random((count, day[-1] + 1)) > 0.04)[:, day]  # days away from home

    standby = rng.uniform(0.08, 0.25, (count, 1))
    small = 0.6 * activity * rng.lognormal(0, 0.35, activity.shape)
    uses = rng.poisson(0.6 * activity * interval_hours)
    appliances = rng.gamma(2 * uses, _APPLIANCE_KWH / 2) / interval_hours
    heater_kw = rng.uniform(0.3, 1.2, (count, 1)) * (rng.random((count, 1)) < 0.3)
    heating = heater_kw * cold * rng.uniform(0.5, 1.5, activity.shape)
    return np.minimum(standby + small + appliances + heating, _FUSE_KW)


def _activity(count: int, times: pd.DatetimeIndex, rng: np.random.Generator) -> np.ndarray:
    """(homes, steps) how busy each household is: near 0 at night and near 1 in its evening."""
    clock = (times.day_of_week >= 5) * 24 + times.hour + times.minute / 60
    distinct, step = np.unique(clock, return_inverse=True)
    weekend, hour = np.divmod(distinct, 24)

    def around(centre: np.ndarray | float, width: float) -> np.ndarray:
        return np.exp(-0.5 * (((hour - centre + 12) % 24 - 12) / width) ** 2)

    breakfast, dinner = rng.normal(7, 0.8, (count, 1)), rng.normal(19, 1.1, (count, 1))
    home_by_day = np.maximum(rng.uniform(0.05, 0.5, (count, 1)), 0.55 * weekend)
    routine = 0.6 * around(breakfast + 1.5 * weekend, 1.2) + home_by_day * around(13, 3) + around(dinner, 2.2)
    return (0.03 + routine)[:, step] * rng.lognormal(0, 0.3, (count, 1))
