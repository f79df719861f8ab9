"""Stand-ins for powers that nobody measured. A gap never becomes zero load."""

import numpy as np

from physgl_torch.estimation.chunks import time_slices
from physgl_torch.feeder.network import Feeder

_RIDGE = 0.1  # so that a meter with a few readings hardly follows the common pattern
_MEMORY = 0.7  # how much of a meter's departure from the common pattern lasts one more step


def _bridge(values: np.ndarray) -> np.ndarray:
    """One series with its gaps filled by the nearest values, fading to zero with distance."""
    steps, known = np.arange(len(values)), np.flatnonzero(np.isfinite(values))
    after = np.searchsorted(known, steps)
    distance = np.minimum(abs(steps - known[(after - 1).clip(0)]), abs(known[after.clip(max=len(known) - 1)] - steps))
    return np.interp(steps, known, values[known]) * _MEMORY**distance


def fill_gaps(power: np.ndarray) -> np.ndarray:
    """(steps, meters), with each gap filled from the pattern that all meters share. Empty columns stay NaN."""
    known = np.isfinite(power)
    gappy = np.flatnonzero(known.any(0) & ~known.all(0))
    if not len(gappy):
        return power
    count, parts = np.maximum(known.sum(0), 1), time_slices(*power.shape)
    mean = sum(np.nansum(power[some], 0) for some in parts) / count
    spread = np.sqrt(sum(np.nansum((power[some] - mean) ** 2, 0) for some in parts) / count)
    common = np.concatenate([np.nansum((power[some] - mean) / np.where(spread > 0, spread, 1), 1) for some in parts])
    common /= np.maximum(known.sum(1), 1)
    filled = power.copy()
    for meter in gappy:
        at = known[:, meter]
        pattern = common - common[at].mean()
        slope = pattern[at] @ power[at, meter] / (pattern[at] @ pattern[at] + _RIDGE)
        expected = mean[meter] + slope * pattern
        filled[~at, meter] = (expected + _bridge(power[:, meter] - expected))[~at]
    return filled


def load_powers(
    feeder: Feeder, meter_load: np.ndarray, p_kw: np.ndarray, q_kvar: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(steps, loads) kW and kvar from the meters' own, and the (loads,) mask of those with no meter.

    A load with no meter follows the metered ones, in proportion to its kW in the model. A meter with no
    reactive power gets the power factor of its load in the model. A generator whose meter is dead gives nothing.
    """
    kw, kvar = np.array([(load.kw, load.kvar) for load in feeder.loads]).T
    p_kw, q_kvar = fill_gaps(p_kw), fill_gaps(q_kvar)
    live = np.isfinite(p_kw[0])
    customer = np.array([load.is_customer for load in feeder.loads])
    lacking, metered = live & np.isnan(q_kvar[0]), np.bincount(meter_load[live], minlength=len(kw)) > 0
    unmetered, metered = customer & ~metered, customer & metered
    if live.all() and not lacking.any() and np.array_equal(meter_load, np.arange(len(kw))):
        return p_kw, q_kvar, unmetered
    ratio = np.divide(kvar, kw, out=np.zeros_like(kw), where=kw != 0)[meter_load]
    size = np.abs(kw) if np.abs(kw[metered]).sum() > 0 else np.ones_like(kw)
    totals = np.zeros((2, len(p_kw), len(kw)))
    for some in time_slices(*p_kw.shape):
        power, total = (
            np.stack([p_kw[some], np.where(lacking, np.abs(p_kw[some]) * ratio, q_kvar[some])]),
            totals[:, some],
        )
        pending = np.flatnonzero(live)
        while len(pending):  # once, unless loads have several meters
            loads, first = np.unique(meter_load[pending], return_index=True)
            total[..., loads] += power[..., pending[first]]
            pending = np.delete(pending, first)
        if metered.any():
            total[..., unmetered] = (total @ metered)[..., None] * size[unmetered] / size[metered].sum()
        else:
            total[..., unmetered] = np.stack([kw, kvar])[:, None, unmetered]
    return totals[0], totals[1], unmetered
