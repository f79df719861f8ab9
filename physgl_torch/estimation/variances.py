"""How large each cause of error is thought to be, learnt by marginal likelihood."""

from dataclasses import dataclass

import torch
from torch import Tensor

from physgl_torch.estimation.prior import KINDS, Causes

_TAIL = 4.0  # degrees of freedom of Student's t
_LEAST = 0.005
_WIDEST = 5.0  # the relative standard deviation at which a heavy tail ends
_PULL = 0.25  # the starting size counts as this many observed errors


@dataclass(frozen=True)
class Variances:
    """A cause has the variance scale[kind]² · stretch. Stretches above 1 are the heavy tails."""

    causes: Causes
    scale: Tensor  # (kinds,)
    stretch: Tensor  # (causes,)

    @classmethod
    def start(cls, causes: Causes) -> "Variances":
        """Before any learning."""
        return cls(causes, causes.start, torch.ones_like(causes.hint))

    @property
    def plain(self) -> Tensor:
        """(causes,) variance, without the hints of shape."""
        return self.scale[self.causes.kind].square() * self.stretch

    def moments(self) -> tuple[Tensor, Tensor]:
        """(causes,) mean and variance, given the hints of shape but no readings."""
        variance = 1 / (1 / self.plain + self.causes.hint_precision)
        return variance * self.causes.hint_precision * self.causes.hint, variance

    def learn(self, mean: Tensor, variance: Tensor, tails: bool = True) -> "Variances":
        """One update from the causes' posterior: MacKay's for the scales, the variational one for the stretches."""
        causes, scale = self.causes, self.scale
        if causes.most is not None:

            def by_kind(values: Tensor) -> Tensor:
                return torch.zeros_like(scale).index_add_(0, causes.kind, values * causes.active)

            # The last term on each side leaves the fixed point alone, and slows kinds that the data hardly touch.
            squares = by_kind(mean.square() / self.stretch) + _PULL * causes.start.square() + scale.square() / 2
            determined = by_kind(1 - variance / self.plain) + _PULL + 1 / 2
            scale = torch.minimum((squares / determined).sqrt().clamp(min=_LEAST), causes.most)
        if not tails:
            return Variances(causes, scale, self.stretch)
        stretch = (_TAIL + (mean.square() + variance) / scale[causes.kind].square()) / (_TAIL + 1)
        stretch = torch.minimum(stretch, (_WIDEST / scale[causes.kind]).square())
        return Variances(causes, scale, torch.where(causes.heavy & causes.active, stretch, 1.0))

    def cautious(self, variance: Tensor) -> "Variances":
        """Variances for error bars, given the causes' posterior ones.

        A learnt scale rests on as many errors as the readings determine, so it is raised by its own standard error.
        And Student's t is wider than its scale.
        """
        causes = self.causes
        determined = torch.zeros_like(self.scale).index_add_(
            0, causes.kind, (1 - variance / self.plain) * causes.active
        )
        scale = self.scale if causes.most is None else self.scale * (2 * determined + 4).rsqrt().exp()
        return Variances(causes, scale, torch.where(causes.heavy, self.stretch * (_TAIL + 1) / _TAIL, 1.0))

    def line_covariances(self) -> Tensor:
        """(lines, width, width) prior covariance of each line."""
        causes = self.causes
        own, shared = causes.split(self.moments()[1])
        return (causes.own * own[:, None]) @ causes.own.mT + (
            causes.shared * shared[causes.code, None]
        ) @ causes.shared.mT

    def named(self) -> dict[str, float]:
        """The scale of each kind of error that is in play."""
        present = self.causes.kind[self.causes.active].unique().tolist()
        return {KINDS[kind]: float(self.scale[kind]) for kind in present}


def without_readings(causes: Causes) -> Tensor:
    """(lines, width) ohms that the prior alone adds to the records."""
    variances = Variances.start(causes)
    for _ in range(50):
        variances = variances.learn(*variances.moments())
    return causes.change(variances.moments()[0])
