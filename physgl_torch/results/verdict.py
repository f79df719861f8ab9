"""Whether the calibrated model predicts the held-out days better than the records do."""

import numpy as np
from scipy.special import ndtri, stdtrit

from physgl_torch.errors import name_some

_BLOCKS = 12  # of held-out steps, taken as independent
_CONFIDENCE = 0.975
_METER_CLASS = 0.002  # a mean error within this, or within three of the meters' own spread, is the meter's


def _over(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    return total / np.where(count, count, np.nan)


class Evidence:
    """Sums of the residuals, in per unit. Pairs are of the records, and of the calibrated model."""

    def __init__(self, steps: int, meters: int) -> None:
        self.gains = np.full(steps, np.nan)  # how much the squared residuals fall, at each test step
        self.weighted_gains = np.full(steps, np.nan)  # the same, weighted by the precision of the noise
        self.tested = np.zeros(meters, int)
        self.squares = np.zeros((2, meters))  # at the test steps, less the meters' means on the training days
        self.whole_sums, self.whole_squares = np.zeros((2, 2, meters))  # at the test steps, with those left in
        self.sums, self.summed = np.zeros((2, meters)), np.zeros(meters, int)  # at all steps
        self.noise, self.used = np.zeros(meters), np.zeros(meters, int)  # squares of a meter's own noise
        self.outliers = 0
        self.predictable = np.zeros(meters)  # how far the squares at the test steps fall if the powers may predict them
        self.samples = [np.zeros((4, 0))]  # rows: the step, the meter and the pair of residuals

    def add_test(
        self, steps: np.ndarray, tested: np.ndarray, varying: np.ndarray, whole: np.ndarray, sample: np.ndarray
    ) -> None:
        """Take (2, meters, steps) residuals, zero where they are not `tested`. Keep this sample of those that are."""
        squares = np.square(varying)
        self.gains[steps] = (squares[0] - squares[1]).sum(0)
        self.squares += squares.sum(2)
        self.whole_sums += whole.sum(2)
        self.whole_squares += np.square(whole).sum(2)
        self.tested += tested.sum(1)
        meter, step = (each[sample] for each in np.nonzero(tested))
        self.samples.append(np.vstack([steps[step], meter, varying[:, meter, step]]))

    @property
    def rmse(self) -> np.ndarray:
        """(2, meters) of the variation at the test steps."""
        return np.sqrt(_over(self.squares, self.tested))

    @property
    def offsets(self) -> np.ndarray:
        """(2, meters)."""
        return _over(self.sums, self.summed)

    @property
    def meter_std(self) -> np.ndarray:
        """(meters,) own noise."""
        return np.sqrt(_over(self.noise, self.used))

    @property
    def unexplained(self) -> np.ndarray:
        """(meters,) root mean square of the error that the powers could predict, and that the model does not."""
        return np.sqrt(np.nan_to_num(_over(self.predictable, self.tested)).clip(0))

    def unexplained_percent(self) -> float:
        """The same over all meters."""
        return float(100 * np.sqrt(_over(np.maximum(self.predictable.sum(), 0), self.tested.sum())))

    def errors_percent(self, with_offsets: bool = False) -> dict[str, float]:
        """Root mean square before and after."""
        squares = self.whole_squares if with_offsets else self.squares
        before, after = 100 * np.sqrt(_over(squares.sum(1), self.tested.sum()))
        return {"before": float(before), "after": float(after)}

    def improved(self, found: bool = False) -> bool:
        """A paired t-test on blocks of steps: the gain, in variation and in level, must be more than chance.

        Noise that the meters share can hide a gain from the plain squares, so the weighted ones may show it in their
        place. Those favour the calibrated model, whose residuals give the weights. So they count only if the plain
        squares fall too, and some value was `found` to be certainly and far off.
        """
        gains, weighted = (each[np.isfinite(self.gains)] for each in (self.gains, self.weighted_gains))
        if len(gains) < 4:
            return False
        means = _over(self.whole_sums, self.tested)[:, self.tested > 0]
        spread = np.median(np.abs(means), axis=1).min() / ndtri(0.75)
        excess = (np.abs(means) - max(_METER_CLASS, 3 * spread)).clip(0) ** 2 @ self.tested[self.tested > 0]
        before, after = (self.squares + self.whole_squares).sum(1)
        return _is_clear(gains + (excess[0] - excess[1]) / len(gains)) or bool(
            found and after < before and _is_clear(weighted)
        )


def _is_clear(gains: np.ndarray) -> bool:
    blocks = np.array([block.mean() for block in np.array_split(gains, min(_BLOCKS, len(gains)))])
    return bool(blocks.mean() > stdtrit(len(blocks) - 1, _CONFIDENCE) * blocks.std(ddof=1) / len(blocks) ** 0.5)


def verdict(
    evidence: Evidence, held_out: bool, unsettled: bool, unphysical: list[str], found: bool = False
) -> tuple[bool, str]:
    """Whether the estimate is to replace the records, and why. `unsettled` and `unphysical` each forbid that."""
    days = "the held-out days" if held_out else "the training days"
    errors, whole = evidence.errors_percent(), evidence.errors_percent(with_offsets=True)
    if not np.isfinite(errors["before"]):
        return False, "Too little data: the held-out days have no voltages to test the calibration on."
    if unsettled:
        return False, "The estimate did not converge, so the model lacks something, and the records are kept."
    if unphysical:
        return False, (
            f"The readings call for values that {name_some(unphysical)} cannot have, so the records are kept. "
            "Check the wiring, and the meters' units and multipliers."
        )
    figures = (
        f"{errors['after']:.3g} % error against {errors['before']:.3g} %, "
        f"or {whole['after']:.3g} % against {whole['before']:.3g} % with the meters' mean errors"
    )
    if evidence.improved(found):
        return True, f"The calibrated model predicts {days} better: {figures}."
    return False, (
        f"The calibrated model does not predict {days} clearly better than the records ({figures}), "
        "so the records are kept."
    )
