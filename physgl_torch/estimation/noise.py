"""The residuals' own structure: an offset and a variance for each meter, common factors, and outliers."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from physgl_torch.errors import InputError
from physgl_torch.flow.device import tensor

NOISE_FLOOR = 2e-5  # per unit: no meter is taken to be better than this
_OUTLIER = 5.0  # standard deviations
_FREE = 1e3  # a free direction's standard deviation, in those of a meter
_LOAD_MEMORY = 0.8  # typical correlation of a line's current from one step to the next
_PHASES = 3
_SAMPLE = 512  # steps for a median


@dataclass(frozen=True, kw_only=True)
class Noise:
    """What the likelihood allows for."""

    loss: str = "levels"  # less each meter's offset; or the paper's "differences" from step to step
    offsets: str = "learnt"  # as small as the readings show them to be; or "free", so that mean voltages say nothing
    factors: int = 40  # most common factors; 0 makes the meters independent
    outliers: bool = True
    serial: bool = True  # residuals that persist in time count for less

    def __post_init__(self) -> None:
        if self.loss not in ("levels", "differences"):
            raise InputError(f"noise.loss={self.loss} is unknown. Use levels or differences.")
        if self.offsets not in ("learnt", "free"):
            raise InputError(f"noise.offsets={self.offsets} is unknown. Use learnt or free.")
        if self.factors < 0:
            raise InputError(f"noise.factors={self.factors} must not be negative.")


def seeded_normal(rows: int, columns: int, device: torch.device) -> Tensor:
    """Standard normal numbers that are the same on every call and device, and leave torch's generator alone."""
    return tensor(np.random.default_rng(0).standard_normal((rows, columns)), device)


def some_steps(count: int, most: int) -> np.ndarray:
    """At most `most` of `count` steps, in order. They are drawn at random, as a stride would beat with the day."""
    return np.arange(count) if count <= most else np.sort(np.random.default_rng(0).choice(count, most, replace=False))


def robust_centre(values: Tensor) -> tuple[Tensor, Tensor]:
    """Median and standard deviation (from the median deviation) of each column, ignoring NaN."""
    sample = values[tensor(some_steps(len(values), _SAMPLE), values.device)]
    centre = sample.nanmedian(0).values
    spread = 1.4826 * (sample - centre).abs().nanmedian(0).values
    if (sparse := sample.isfinite().sum(0) < 64).any():
        centre[sparse] = values[:, sparse].nanmedian(0).values
        spread[sparse] = 1.4826 * (values[:, sparse] - centre[sparse]).abs().nanmedian(0).values
    return centre.nan_to_num(), spread.nan_to_num().clamp(min=NOISE_FLOOR)


def factor_scores(values: Tensor, valid: Tensor, loadings: Tensor) -> Tensor:
    """(steps, factors) f that minimise ‖valid · (values − loadings f)‖² + ‖f‖² at each step; values are 0 in gaps."""
    count = loadings.shape[1]
    pulled = values @ loadings
    if not count:
        return pulled
    ever = valid.any(0)
    gram = (loadings * ever[:, None]).T @ loadings
    gram.diagonal().add_(1)
    scores = torch.cholesky_solve(pulled.T, torch.linalg.cholesky(gram)).T
    gaps = ever & ~valid
    for steps in gaps.any(1).nonzero()[:, 0].split(512):
        meters = gaps[steps].any(0)
        outer = (loadings[meters, :, None] * loadings[meters, None, :]).flatten(1)
        grams = gram - (gaps[steps][:, meters].to(gram.dtype) @ outer).view(-1, count, count)
        scores[steps] = torch.cholesky_solve(pulled[steps, :, None], torch.linalg.cholesky(grams))[..., 0]
    return scores


@dataclass(frozen=True)
class Likelihood:
    """Gaussian residuals, in per unit, with covariance diag(std) (I + loadings loadingsᵀ) diag(std)."""

    valid: Tensor  # (steps, meters) read, and no outlier
    std: Tensor  # (meters,)
    loadings: Tensor  # (meters, factors)
    shift: Tensor  # (meters,) from the plain mean of a meter's residuals to its offset
    weight: Tensor  # (steps,) below 1 where a whole step fits badly
    meter_std: Tensor  # (meters,) a meter's own noise, with no allowance for persistence
    offset_weight: float = 0.0  # the offsets count as this many steps' residuals; 0 leaves them free

    def offsets(self, residual: Tensor) -> Tensor:
        """(meters,) from (steps, meters) residuals."""
        return torch.where(self.valid, residual, 0.0).sum(0) / self._count + self.shift

    def centred(self, residual: Tensor) -> Tensor:
        """Residuals less each meter's offset, and 0 where they are not valid."""
        return torch.where(self.valid, residual - self.offsets(residual), 0.0)

    def loss(self, residual: Tensor) -> Tensor:
        """Negative log-likelihood, up to a constant, of (steps, meters) residuals."""
        offsets = self.offsets(residual)
        varying = self.misfit(torch.where(self.valid, residual - offsets, 0.0)) @ self.weight
        return (varying + self.offset_weight * sum(self._offset_misfit(offsets))) / 2

    def misfit(self, centred: Tensor) -> Tensor:
        """(steps,) squared size of centred residuals, in standard deviations."""
        white = centred / self.std
        scores = factor_scores(white.detach(), self.valid, self.loadings)  # at their optimum, so no gradient
        unexplained = torch.addmm(white, scores, self.loadings.T, alpha=-1)
        return torch.where(self.valid, unexplained, 0.0).square().sum(1) + scores.square().sum(1)

    def _offset_misfit(self, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """Their squared size as one step's residuals: the part that is the meters' own, and that of the factors."""
        scale, vectors, values = self._usual_step
        white = offsets * scale
        along = white @ vectors
        return (white - vectors @ along).square().sum(), (along.square() / (1 + values.square())).sum()

    def weighing_offsets(self, residual: Tensor, drop: Tensor, share: float) -> "Likelihood":
        """The same, with offsets whose variance is learnt from these residuals, as a multiple of the noise's.

        It is the worst of what the meters show, what the factors show, and what has the pattern `drop` of the mean
        voltage drop. A wrong instrument at the source, or a steady load with no meter, would be lost in a joint mean.
        `share` is that of these steps among all that have the same offsets.
        """
        offsets, freedom = self.offsets(residual), max(int(self.valid.any(0).sum()) - self.loadings.shape[1], 1)
        own, common = self._offset_misfit(offsets)
        pattern = self.root(self._whitened(drop)[:, None])[:, 0]
        like_load = (offsets @ pattern).square() / (drop @ pattern).clamp(min=1e-300)
        variance = float(max(own / freedom, common / _PHASES, like_load / _PHASES))
        # The noise of the mean counts a second time, for the part of the offsets that the fit itself has taken up.
        return replace(self, offset_weight=share / (variance + share / len(residual)))

    def noisier(self, times: float) -> "Likelihood":
        """The same, with so many times each meter's own variance. The common factors keep theirs."""
        return replace(self, std=self.std * times**0.5, loadings=self.loadings / times**0.5)

    def _whitened(self, values: Tensor) -> Tensor:
        """Bᵀ @ values, for the B of `root`."""
        scale, vectors, sizes = self._usual_step
        return values * scale - vectors @ (((values * scale) @ vectors) * (1 - (1 + sizes.square()).rsqrt()))

    def root(self, columns: Tensor) -> Tensor:
        """B @ columns, where B Bᵀ is the precision of one step, on average over gaps and weights."""
        scale, vectors, values = self._usual_step
        return (columns - (vectors * (1 - (1 + values.square()).rsqrt())) @ (vectors.T @ columns)) * scale[:, None]

    @cached_property
    def _count(self) -> Tensor:
        return self.valid.sum(0).clamp(min=1)

    @cached_property
    def _usual_step(self) -> tuple[Tensor, Tensor, Tensor]:
        """What whitens each meter's own noise, and the singular vectors and values of the loadings."""
        share = ((self.weight @ self.valid.to(self.std.dtype)) / len(self.weight)).sqrt()
        vectors, values, _ = torch.linalg.svd(self.loadings * share[:, None], full_matrices=False)
        return share / self.std, vectors, values


def fit_likelihood(noise: Noise, residual: Tensor, follows: Tensor, free: Tensor, usual: Tensor) -> Likelihood:
    """Fit to (steps, meters) residuals with NaN in gaps.

    `free` is (meters, count): directions in which anything may happen at each step, such as an unknown tap's.
    `usual` holds directions in which common factors are to be expected: those of the source's error.
    """
    read, values, valid, std = _first_look(noise, residual)
    most = min(noise.factors + free.shape[1] * bool(noise.factors), int(read.any(0).sum()) // 3, len(values) // 8)
    basis = seeded_normal(len(std), min(len(std), most + 6), std.device)
    common = torch.zeros_like(values)
    for sweep in range(3):
        filled = torch.where(valid, values, common)
        offset = filled.mean(0)
        values -= offset
        std, loadings, basis = _factorise(filled.sub_(offset), valid, std, basis, most)
        loadings = _aligned(loadings, torch.cat([usual, free], 1) * (valid.any(0) / std)[:, None], len(values))
        both = torch.cat([loadings, _FREE * torch.nn.functional.normalize(free / std[:, None], dim=0)], 1)
        scores = factor_scores((values / std).mul_(valid), valid, both)
        common = scores @ (both * std[:, None]).T
        if noise.outliers and sweep < 2:
            valid = read & ((values - common).abs_() < _OUTLIER * std)

    meter_std = std
    if noise.serial and noise.loss == "levels":
        stretch = _persistence((values - common).mul_(valid), follows)
        std = std * stretch
        both = both * _persistence(scores, follows) / stretch[:, None]
    return _weighted(noise, values, valid, std, both, meter_std)


def carry_likelihood(noise: Noise, residual: Tensor, fitted: Likelihood) -> Likelihood:
    """The noise that was fitted to other steps, with the gaps, outliers and offsets of these residuals."""
    read, values, valid, _ = _first_look(noise, residual)
    for _ in range(2):
        scores = factor_scores((values / fitted.std).mul_(valid), valid, fitted.loadings)
        common = scores @ (fitted.loadings * fitted.std[:, None]).T
        values -= torch.where(valid, values, common).mean(0)
        if noise.outliers:
            valid = read & (common.sub_(values).abs_() < _OUTLIER * fitted.meter_std)
    return _weighted(noise, values, valid, fitted.std, fitted.loadings, fitted.meter_std)


def _first_look(noise: Noise, residual: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Which residuals were read, their distance from the median, which are no gross outliers, and their deviation."""
    read = residual.isfinite()
    centre, std = robust_centre(residual)
    values = (residual - centre).nan_to_num_()
    return read, values, read & (values.abs() < 8 * std) if noise.outliers else read, std


def _weighted(
    noise: Noise, centred: Tensor, valid: Tensor, std: Tensor, loadings: Tensor, meter_std: Tensor
) -> Likelihood:
    """The likelihood of residuals less their offsets, in which steps that fit badly count for less."""
    centred = centred.mul_(valid)
    shift = -centred.sum(0) / valid.sum(0).clamp(min=1)
    likelihood = Likelihood(valid, std, loadings, shift, torch.ones_like(centred[:, 0]), meter_std)
    if not noise.outliers:
        return likelihood
    meters = valid.sum(1)
    return replace(
        likelihood, weight=((meters + 6 * (2 * meters).sqrt() + 1) / likelihood.misfit(centred)).clamp(max=1) ** 2
    )


def _factorise(filled: Tensor, valid: Tensor, std: Tensor, basis: Tensor, most: int) -> tuple[Tensor, Tensor, Tensor]:
    """Two steps of factor analysis, by subspace iteration: each meter's own deviation, the loadings, the subspace.

    A factor is kept if it rises above the largest that pure noise would show (Marchenko and Pastur).
    """
    steps, seen = len(filled), valid.any(0)
    meters, share = seen.sum().clamp(min=1), valid.sum(0).clamp(min=1) / steps
    total = filled.square().mean(0)
    edge = 1.1 * (1 + (meters / steps).sqrt()) ** 2
    factors = filled.new_zeros(len(std), 0)
    projected = filled @ (basis * (seen / (std * share.sqrt()))[:, None])
    for _ in range(2 if most else 0):
        scale = seen / (std * share.sqrt())
        basis = torch.linalg.qr(scale[:, None] * (projected.T @ filled).T).Q
        projected = filled @ (scale[:, None] * basis)
        values, rotation = torch.linalg.eigh(projected.T @ projected / steps)
        values, basis = values.flip(0)[:most], basis @ rotation.flip(1)
        taken = torch.arange(1, most + 1, device=values.device)
        rest = (((total * scale.square()).sum() - values.cumsum(0)) / (meters - taken)).clamp(min=0)
        count = int((taken * (values > edge * rest)).max())
        strength = (values[:count] - rest[max(count, 1) - 1]).clamp(min=0).sqrt()
        factors = basis[:, :count] * strength * (std * share.sqrt())[:, None]
        std = _own_deviation(total - factors.square().sum(1), share, seen)
    if not most:
        std = _own_deviation(total, share, seen)
    return std, factors / std[:, None], basis


def _aligned(loadings: Tensor, known: Tensor, steps: int) -> Tensor:
    """The loadings, less what lies outside the known directions and is no more than sampling error.

    With about as many meters as steps, an estimated factor misses its true direction by enough to let the error
    that it should absorb pass for information, and the estimate would creep towards its optimum.
    """
    vectors, sizes, _ = torch.linalg.svd(torch.nn.functional.normalize(known, dim=0), full_matrices=False)
    vectors = vectors * (sizes > 1e-6)
    left, sizes, right = torch.linalg.svd(loadings - vectors @ (vectors.T @ loadings), full_matrices=False)
    return loadings - (left * sizes * (sizes.square() < 2 * len(loadings) / steps)) @ right


def _own_deviation(variance: Tensor, share: Tensor, seen: Tensor) -> Tensor:
    """Few readings, or a factor that follows one meter, must not make that meter look perfect."""
    std = (variance.clamp(min=0) / share).sqrt().clamp(min=NOISE_FLOOR)
    typical = std[seen].median() if seen.any() else std.max()
    return torch.maximum(std, typical * torch.where(share < 0.1, 1.0, 0.25))


def _persistence(series: Tensor, follows: Tensor) -> Tensor:
    """By how much each column's correlation from step to step widens the errors of a regression on load."""
    correlation = (follows[1:].to(series.dtype) @ (series[1:] * series[:-1])) / series.square().sum(0).clamp(min=1e-300)
    correlation = _LOAD_MEMORY * (correlation - 2 / len(series) ** 0.5).clamp(0, 1)
    return ((1 + correlation) / (1 - correlation)).sqrt()
