"""Stand-ins for powers that nobody measured. A gap never becomes zero load."""

import numpy as np

from physgl_torch.feeder.network import Feeder

_MEMORY = 0.7  # how much of a meter's departure from the common pattern lasts one more step


def _mean(values: np.ndarray, known: np.ndarray, axis: int) -> np.ndarray:
    return np.where(known, values, 0).sum(axis) / np.maximum(known.sum(axis), 1)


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
    mean = _mean(power, known, 0)
    spread = np.sqrt(_mean((power - mean) ** 2, known, 0))
    common = _mean((power - mean) / np.where(spread > 0, spread, 1), known, 1)
    filled = power.copy()
    for meter in gappy:
        at = known[:, meter]
        pattern = common - common[at].mean()
        slope = pattern[at] @ power[at, meter] / (pattern[at] @ pattern[at] + 0.1)
        expected = mean[meter] + slope * pattern
        filled[~at, meter] = (expected + _bridge(power[:, meter] - expected))[~at]
    return filled


def load_powers(
    feeder: Feeder, meter_load: np.ndarray, p_kw: np.ndarray, q_kvar: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(steps, loads) kW and kvar from the meters' own, and the (loads,) mask of those with no meter.

    A load with no meter follows the metered ones, in proportion to its kW in the model. A meter with no
    reactive power gets the power factor of its load in the model.
    """
    kw, kvar = np.array([(load.kw, load.kvar) for load in feeder.loads]).T
    p_kw, q_kvar = fill_gaps(p_kw), fill_gaps(q_kvar)
    live = np.isfinite(p_kw[0])
    if (lacking := live & np.isnan(q_kvar[0])).any():
        ratio = np.divide(kvar, kw, out=np.zeros_like(kw), where=kw != 0)[meter_load]
        q_kvar = np.where(lacking, np.abs(p_kw) * ratio, q_kvar)
    unmetered = np.bincount(meter_load[live], minlength=len(kw)) == 0
    size = np.abs(kw) if np.abs(kw[~unmetered]).sum() > 0 else np.ones_like(kw)
    totals = []
    for power in (p_kw, q_kvar):
        total = np.zeros((len(power), len(kw)))
        pending = np.flatnonzero(live)
        while len(pending):  # once, unless loads have several meters
            loads, first = np.unique(meter_load[pending], return_index=True)
            total[:, loads] += power[:, pending[first]]
            pending = np.delete(pending, first)
        total[:, unmetered] = total.sum(1, keepdims=True) * size[unmetered] / size[~unmetered].sum()
        totals.append(total)
    return totals[0], totals[1], unmetered
