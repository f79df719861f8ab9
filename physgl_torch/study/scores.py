"""The paper's measures of parameter error and of unbalance."""

import numpy as np


def madr(z_ohm: np.ndarray, true_z_ohm: np.ndarray) -> np.ndarray:
    """Mean absolute deviation ratio, in percent, over the R and X of (..., entries) complex ohms."""
    return 100 * _absolute_sum(z_ohm - true_z_ohm) / _absolute_sum(true_z_ohm)


def madr_improvement(initial_z_ohm: np.ndarray, final_z_ohm: np.ndarray, true_z_ohm: np.ndarray) -> np.ndarray:
    """Percent of the initial MADR that an estimate removed: 100 is perfect, and NaN means there was none to remove."""
    initial, final = madr(initial_z_ohm, true_z_ohm), madr(final_z_ohm, true_z_ohm)
    return 100 * (1 - final / np.where(initial > 1e-6, initial, np.nan))


def madr_scores(records_z_ohm: np.ndarray, z_ohm: np.ndarray, true_z_ohm: np.ndarray) -> dict[str, float]:
    """The MADR of the records and of one estimate, and the improvement."""
    return {
        "madr_gis": float(madr(records_z_ohm, true_z_ohm)),
        "madr": float(madr(z_ohm, true_z_ohm)),
        "madr_improvement": float(madr_improvement(records_z_ohm, z_ohm, true_z_ohm)),
    }


def unbalance_level(amps: np.ndarray) -> float:
    """The paper's u(t), averaged over time, of (steps, 3) currents at the substation."""
    magnitude = np.abs(amps)
    mean = magnitude.mean(axis=-1, keepdims=True)
    return float(np.mean(np.abs(magnitude - mean) / mean))


def _absolute_sum(z_ohm: np.ndarray) -> np.ndarray:
    return (np.abs(z_ohm.real) + np.abs(z_ohm.imag)).sum(axis=-1)
