"""How large each error is thought to be, learnt from what the readings say of it.

An error is normal with its component's scale, or else gross: a mixture of two normals. The solver takes one normal in
its place, whose variance gives the same posterior mean as the mixture, as in expectation propagation.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from physgl_torch.estimation.parameters.stack import ErrorTables
from physgl_torch.flow.device import tensor

_SCALE_PRECISION = 0.3  # the precision of a scale's logarithm around its start
_INERTIA = 0.5  # in errors; it leaves the fixed point alone, and slows scales that the readings hardly touch
_SHARE_WEIGHT = 5.0  # the starting share of gross errors counts as this many errors
_MOST_SHARE = 0.99
_GENEROUS = 0.2  # of its start: the least that a scale counts for when directions are chosen
_SILENT_UPDATES = 50
_DAMPING = 0.5  # of a variance's logarithm, as neighbours compete for one misfit


@dataclass(frozen=True)
class Cavity:
    """What the readings, and the priors of all other errors, say of each: exp(force θ − precision θ² / 2)."""

    precision: Tensor  # (runs, errors)
    force: Tensor


class Components:
    """The variance components as tensors."""

    def __init__(self, prior: ErrorTables) -> None:
        self.prior, listed, device = prior, prior.components, prior.pseudo.device
        self.names = list(dict.fromkeys(each.name for each in listed))
        self.scale_of = tensor(np.array([self.names.index(each.name) for each in listed]), device)[prior.component]
        firsts = [next(each for each in listed if each.name == name) for name in self.names]
        rows = [(each.start, *(each.limits or (each.start, each.start))) for each in firsts]
        self.like = [self.names.index(each.like or each.name) for each in firsts]
        self.start, self.least, self.most = tensor(np.array(rows), device).T
        rows = [(each.gross, each.share, each.learn_share) for each in listed]
        gross, self.share, self.learn_share = tensor(np.array(rows, float), device).T
        self.gross = gross[prior.component].square()

    def of_rivals(self, values: Tensor) -> Tensor:
        """For each of an item's errors, the (runs, errors) value of the one that can stand in for it; else 0."""
        index, found = self.prior.index, torch.zeros_like(values)
        name, own = self.scale_of[:, index], (values * self.prior.active)[:, index]
        for pair in ((k, like) for k, like in enumerate(self.like) if k != like):
            for ours, theirs in (pair, pair[::-1]):
                taken = (own * (name == theirs)).sum(2, keepdim=True) * (name == ours)
                found.index_add_(1, index.flatten(), taken.flatten(1))
        return found

    def total(self, index: Tensor, like: Tensor, values: Tensor) -> Tensor:
        """Sums over the active errors, by `scale_of` or by component."""
        return torch.zeros_like(like).scatter_add_(1, index, values * self.prior.active)


@dataclass(frozen=True)
class Variances:
    """The prior as it has been learnt so far."""

    components: Components
    scale: Tensor  # (runs, names)
    share: Tensor  # (runs, components)
    excess: Tensor  # (runs, errors) what being perhaps gross adds to each error's variance

    @classmethod
    def start(cls, prior: ErrorTables) -> "Variances":
        """Before any learning."""
        components, runs = Components(prior), len(prior.pseudo)
        excess = components.share[prior.component] * components.gross
        return cls(components, components.start.repeat(runs, 1), components.share.repeat(runs, 1), excess)

    @cached_property
    def _core(self) -> Tensor:
        return self.scale.gather(1, self.components.scale_of).square()

    @cached_property
    def variance(self) -> Tensor:
        """(runs, errors) given the pseudo-measurements in the records, but no readings."""
        return 1 / (1 / (self._core + self.excess) + self.components.prior.pseudo_precision)

    @cached_property
    def mean(self) -> Tensor:
        """The same of the mean."""
        prior = self.components.prior
        return self.variance * prior.pseudo_precision * prior.pseudo

    def cost(self, theta: Tensor) -> Tensor:
        """(runs,) the negative log prior."""
        return ((theta - self.mean).square() / self.variance).sum(1) / 2

    def _mixture(self, cavity: Cavity) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """The cavity with the records' own say; the posterior variance if usual, and if gross; and that chance."""
        prior = self.components.prior
        precision, force = (
            cavity.precision + prior.pseudo_precision,
            cavity.force + prior.pseudo_precision * prior.pseudo,
        )
        before = (self._core, self._core + self.components.gross)
        usual, gross = (1 / (1 / variance + precision) for variance in before)
        evidence = ((gross - usual) * force.square() + (gross * before[0] / (usual * before[1])).log()) / 2
        share = self.share.gather(1, prior.component)
        return precision, force, usual, gross, torch.where(share > 0, (evidence + share.logit()).sigmoid(), 0.0)

    def learn(self, cavity: Cavity) -> "Variances":
        """One update: MacKay's for the scales, and expectation maximisation for the shares."""
        components, (precision, force, usual, gross, is_gross) = self.components, self._mixture(cavity)
        component = components.prior.component
        squares, determined = (
            components.total(components.scale_of, self.scale, (1 - is_gross) * each) + _INERTIA
            for each in ((usual * force).square() / self._core, usual * precision)
        )
        of_prior = _SCALE_PRECISION * (self.scale / components.start).log()
        scale = self.scale * ((squares - of_prior.clamp(max=0)) / (determined + of_prior.clamp(min=0))).sqrt()
        seen = gross * precision  # whether a gross error would show
        found, looked = (components.total(component, self.share, each) for each in (is_gross * seen, seen))
        share = ((found + _SHARE_WEIGHT * components.share) / (looked + _SHARE_WEIGHT)).clamp(max=_MOST_SHARE)
        excess = self._excess(usual, gross, is_gross)
        return Variances(
            components,
            scale.clamp(components.least, components.most),
            torch.where(components.learn_share > 0, share, self.share),
            (self._core + excess) ** (1 - _DAMPING) * (self._core + self.excess) ** _DAMPING - self._core,
        )

    def _excess(self, usual: Tensor, gross: Tensor, is_gross: Tensor) -> Tensor:
        """That of the normal prior whose posterior variance is (1 − is_gross) usual + is_gross gross."""
        core, more = self._core, self.components.gross
        kept = torch.lerp(usual / core, gross / (core + more), is_gross)
        return torch.minimum((torch.lerp(usual, gross, is_gross) / kept - core).clamp(min=0), more)

    def cautious(self, cavity: Cavity) -> "Variances":
        """For error bars: with the doubt whether an error is gross, and each scale raised by its own standard error.

        Of two errors that can stand in for each other, the fit settles on one. Here the other may be as large.
        """
        components, (precision, force, usual, gross, is_gross) = self.components, self._mixture(cavity)
        doubt = is_gross + is_gross * (1 - is_gross) * (gross - usual) * force.square()
        determined = components.total(components.scale_of, self.scale, usual * precision)
        scale = self.scale * ((2 * determined + 4).rsqrt() * (components.most > components.least)).exp()
        scale = scale.maximum(scale[:, components.like])
        excess = self._excess(usual, gross, doubt.clamp(max=1))
        rival = components.of_rivals(is_gross * (gross * force).square()).minimum(components.gross)
        return Variances(components, scale, self.share, excess.maximum(rival))

    def generous(self) -> "Variances":
        """For choosing directions: an error that has shrunk must be able to return."""
        start = Variances.start(self.components.prior)
        return replace(
            self,
            scale=self.scale.maximum(_GENEROUS * start.scale),
            excess=self.excess.maximum(_GENEROUS * start.excess),
        )

    def undecided(self) -> "Variances":
        """With every error as likely to be gross as the next. Of two that could explain a misfit, one would stay."""
        return replace(self, excess=self.share.gather(1, self.components.prior.component) * self.components.gross)

    def where(self, chosen: Tensor, other: "Variances") -> "Variances":
        """These for the (runs,) chosen, and the other's for the rest."""
        pairs = ((self.scale, other.scale), (self.share, other.share), (self.excess, other.excess))
        return Variances(self.components, *(torch.where(chosen[:, None], *pair) for pair in pairs))

    def named(self) -> list[dict[str, float]]:
        """For each run, the scale of each kind of error that is in play."""
        components = self.components
        counts = components.total(components.scale_of, self.scale, torch.ones_like(self.excess)).tolist()
        rows = zip(self.scale.tolist(), counts, strict=True)
        return [{name: size for name, size, n in zip(components.names, *row, strict=True) if n} for row in rows]


def without_readings(prior: ErrorTables) -> Tensor:
    """(runs, errors) what the records alone say of their errors."""
    variances, silence = Variances.start(prior), Cavity(*[torch.zeros_like(prior.pseudo)] * 2)
    for _ in range(_SILENT_UPDATES):
        variances = variances.learn(silence)
    return variances.mean
