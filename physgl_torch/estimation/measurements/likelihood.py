"""The noise of a chunk's residuals, as they show it themselves: its covariance, outliers and persistence.

Series are (runs, meter slots, steps), in per unit.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from physgl_torch.estimation.measurements.covariance import Covariance, by_area, diagonal
from physgl_torch.estimation.measurements.routine import Routine
from physgl_torch.estimation.noise import Noise
from physgl_torch.estimation.sampling import STD_PER_MAD, median, seeded_normal, some_steps
from physgl_torch.flow.device import tensor

NOISE_FLOOR = 2e-5  # per unit: no meter is taken to be better than this
_OUTLIER, _GROSS = 5.0, 8.0  # standard deviations: given the other meters, and without them
_BAD_STEP = 6.0  # standard deviations above χ²'s mean, from which a whole step counts for less
_FREE = 1e3  # a free direction's standard deviation, in those of a meter
_LOAD_MEMORY = 0.8  # typical correlation of a line's current from one step to the next
LOAD_CORRELATION = 0.05  # of an error of power with the metered loads, which no length of series averages out
_OWN_NOISE = 1.5  # times the usual meter's variance
_SAMPLE = 256  # steps for a median
_SWEEPS = 4
_BEST, _SPARSE = 0.25, 0.1  # no meter's noise is below this share of the usual; nor below that, with so few readings
_EDGE = 1.1  # the margin on the largest eigenvalue that pure noise shows (Marchenko and Pastur)


@dataclass(frozen=True)
class Likelihood:
    """Gaussian residuals around a mean for each meter."""

    valid: Tensor  # read, and no outlier
    shift: Tensor  # (runs, meter slots, 1) from the plain mean of a meter's valid residuals to its true mean
    weight: Tensor  # (runs, 1, steps) below 1 where a whole step fits badly
    plain: Covariance  # of one step
    covariance: Covariance  # widened, as residuals that persist in time say less
    free: int  # the last so many factors have no bounds
    routine: Routine | None = None

    @property
    def count(self) -> Tensor:
        """(runs, meter slots, 1) of valid readings."""
        return self.valid.sum(2, keepdim=True)

    def means(self, residual: Tensor) -> Tensor:
        """(runs, meter slots, 1)."""
        return torch.where(self.valid, residual, 0.0).sum(2, keepdim=True) / self.count.clamp(min=1) + self.shift

    def centred(self, residual: Tensor) -> Tensor:
        """Residuals less their means, and 0 where they are not valid."""
        return torch.where(self.valid, residual - self.means(residual), 0.0)

    def damped(self, series: Tensor, valid: Tensor | None = None) -> Tensor:
        """With less of what repeats from day to day, where loads with no meter call for that."""
        return series if self.routine is None else self.routine.damped(series, valid)

    @torch.no_grad()
    def weighted(self, residual: Tensor) -> Tensor:
        """W x, for the centred and damped residuals x, and each step's precision W among its valid ones."""
        centred = self.damped(self.centred(residual), self.valid)
        return self.covariance.solve(centred.add_(self.covariance.fills(centred, self.valid))).mul_(
            self.weight * self.valid
        )

    def loss(self, residual: Tensor, weighted: Tensor | None = None) -> Tensor:
        """(runs,) xᵀ W x / 2: the negative log-likelihood of the residuals' variation, up to a constant."""
        weighted = self.weighted(residual) if weighted is None else weighted
        product = (self.damped(self.centred(residual), self.valid) * weighted).sum((1, 2))
        return product - product.detach() / 2  # W x is taken as a constant, so that the gradient is W x

    @property
    def usual(self) -> Covariance:
        """That of a step with the usual gaps: a meter that reads half the time has twice its own variance."""
        share = self.count / self.valid.shape[2]
        return self.covariance.widened(self.covariance.own_variance * (1 / share.clamp(min=1e-6) - 1))

    @property
    def variance(self) -> Tensor:
        """(runs, meter slots, 1) of each meter, but for the free directions."""
        loadings = self.covariance.loadings
        return diagonal(self.covariance.blocks) + loadings[..., : loadings.shape[2] - self.free].square().sum(2, True)

    def cost(self, residual: Tensor) -> Tensor:
        """(runs,) the whole negative log-likelihood, so that models with different noise can be compared."""
        read, plain = residual.isfinite(), self.plain
        fit = replace(self, covariance=plain, weight=torch.ones_like(self.weight)).loss(residual)
        gaps = (plain.present & ~read).sum(2, keepdim=True)
        spread = residual.shape[2] * plain.log_determinant - (gaps * plain.own_variance.log()).sum((1, 2))
        return fit + (spread + _OUTLIER**2 * (read & ~self.valid).sum((1, 2))) / 2


def fit_likelihood(
    noise: Noise,
    residual: Tensor,
    areas: int,
    follows: Tensor,
    known: Tensor,
    free: Tensor,
    unknown: bool = True,
    guide: Tensor | None = None,
) -> Likelihood:
    """Fit to residuals with NaN in gaps, by expectation maximisation. `follows` is (steps,).

    `known` is (runs, meter slots, count): directions of the common errors to expect, the source's three first.
    `free` has those in which anything may happen at each step, such as an unknown tap's. Either may hold zeros.
    With `unknown`, further common factors are looked for. A residual that follows the series `guide` is no outlier.
    """
    read, values, valid, std = _first_look(noise, residual, guide)
    present = valid.any(2, keepdim=True)
    covariance = Covariance(torch.diag_embed(std.square().view(len(std), areas, -1)), known[..., :0], present)
    known = torch.cat([known, free], 2) if noise.factors else free
    most = min(noise.factors, int(std.shape[1]) // 3, residual.shape[2] // 8) * (unknown and areas > 1)
    basis = seeded_normal(std.shape[1], most + 4 * bool(most), std.device).expand(len(std), -1, -1)
    for sweep in range(_SWEEPS):
        filled, valid = _revised(noise, covariance, values, read, valid, outliers=sweep > 0)
        extra = basis if sweep > 1 or (sweep and not known.shape[2]) else basis[..., :0]
        loadings, scores, unsure, extra = _factors(covariance, filled, known, extra, most)
        basis = extra if extra.shape[2] else basis
        own = torch.baddbmm(filled, loadings, scores, alpha=-1)
        blocks = _blocks(covariance, own, valid, loadings * unsure, correlated=noise.factors > 0)
        covariance = Covariance(blocks, loadings, present)

    persistent = _persistent(covariance, own, scores, follows) if noise.serial else covariance
    if noise.serial and unknown:
        persistent = _correlated_with_load(persistent, known[..., :3], residual.shape[2])
    unbounded = _FREE * free / by_area(covariance.whitening, free).norm(dim=1, keepdim=True).clamp(min=1e-300)
    plain, persistent = (replace(c, loadings=torch.cat([c.loadings, unbounded], 2)) for c in (covariance, persistent))
    return _weighted(noise, Likelihood(valid, std, std, plain, persistent, free.shape[2]), values, read)


def carry_likelihood(noise: Noise, residual: Tensor, fitted: Likelihood, guide: Tensor | None = None) -> Likelihood:
    """The noise that was fitted to other steps, with the gaps, outliers and means of these residuals."""
    read, values, valid, _ = _first_look(noise, residual, guide)
    valid = _revised(noise, fitted.plain, values, read, valid & fitted.plain.present, outliers=False)[1]
    return _weighted(noise, replace(fitted, valid=valid, routine=None), values, read)


@dataclass(frozen=True)
class _Read:
    at_all: Tensor
    surely: Tensor  # and explained by the guide


def _first_look(noise: Noise, residual: Tensor, guide: Tensor | None) -> tuple[_Read, Tensor, Tensor, Tensor]:
    """Which residuals were read, their distance from the median, which are no gross outliers, and their deviation."""
    read = residual.isfinite()
    order = tensor(some_steps(residual.shape[2], _SAMPLE), residual.device)
    # Evenly among each meter's own readings, however few they are.
    rank = order * read.sum(2, keepdim=True) // residual.shape[2] + 1
    sample = residual.gather(2, torch.searchsorted(read.cumsum(2), rank).clamp(max=residual.shape[2] - 1))
    centre = median(sample)
    std = (STD_PER_MAD * median((sample - centre).abs())).nan_to_num().clamp(min=NOISE_FLOOR)
    values = (residual - centre).nan_to_num_()
    surely = torch.zeros_like(read)
    if guide is not None:  # a wrong impedance shows most in the rare steps of high load
        guide = (guide - median(guide[..., order])) * read
        slope = (guide * values).sum(2, keepdim=True) / guide.square().sum(2, keepdim=True).clamp(min=1e-300)
        surely = torch.addcmul(values, guide, slope, value=-1).abs_() < values.abs() / 2
    valid = read & ((values.abs() < _GROSS * std) | surely) if noise.outliers else read
    return _Read(read, surely), values, valid, std


def _revised(
    noise: Noise, covariance: Covariance, values: Tensor, read: _Read, valid: Tensor, outliers: bool
) -> tuple[Tensor, Tensor]:
    """The centred series with its gaps filled, and which readings are valid. `values` is centred in place."""
    filled = values * valid
    filled += covariance.fills(filled, valid, rough=True)
    if outliers and noise.outliers:
        # Each reading against what all the others predict of it.
        surprise = torch.addcmul(values - filled, covariance.solve(filled), covariance.own_variance)
        near = surprise.square_() < _OUTLIER**2 * covariance.own_variance
        before, valid = valid, read.at_all & covariance.present & (near | read.surely)
        if len(steps := (changed := (before != valid).any(1, keepdim=True)).any(0)[0].nonzero()[:, 0]):
            some, kept = values[..., steps] * valid[..., steps], valid[..., steps]
            some += covariance.fills(some, kept, rough=True)
            filled.index_copy_(2, steps, torch.where(changed[..., steps], some, filled[..., steps]))
    mean = filled.mean(2, keepdim=True)
    values -= mean
    return filled.sub_(mean), valid


def _weighted(noise: Noise, likelihood: Likelihood, values: Tensor, read: _Read) -> Likelihood:
    """With the final outliers and means, and with less weight on steps that fit badly."""
    filled, valid = _revised(noise, likelihood.plain, values, read, likelihood.valid, outliers=True)
    shift = -(values * valid).sum(2, keepdim=True) / valid.sum(2, keepdim=True).clamp(min=1)
    meters, misfit = valid.sum(1, keepdim=True), likelihood.plain.solve(filled).mul_(filled).sum(1, keepdim=True)
    most = meters + _BAD_STEP * (2.0 * meters).sqrt().to(misfit.dtype) + 1
    weight = (most / misfit.clamp(min=1e-300)).clamp(max=1).square() if noise.outliers else torch.ones_like(misfit)
    return replace(likelihood, valid=valid, shift=shift, weight=weight)


def orthonormal(columns: Tensor) -> Tensor:
    """A basis of their span, with zeros for what they lack in rank."""
    columns = normalize(columns, dim=1)
    sizes, mix = torch.linalg.eigh(columns.mT @ columns)
    return columns @ (mix * torch.where(sizes > 1e-10, sizes, torch.inf).rsqrt()[:, None])


def _factors(
    covariance: Covariance, filled: Tensor, known: Tensor, basis: Tensor, most: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Probabilistic PCA after whitening by the blocks: loadings, scores, the scores' deviations, and the next basis.

    The known directions are taken exactly. An estimated one misses its true direction by enough to let the error that
    it should absorb pass for information. Further factors are found by subspace iteration from `basis`.
    """
    white, steps = by_area(covariance.whitening, filled), filled.shape[2]
    meters, span = covariance.present.sum(1), orthonormal(by_area(covariance.whitening, known))
    total, series = white.square().sum((1, 2))[:, None] / steps, span.mT @ white

    def rest(span: Tensor, series: Tensor) -> Tensor:
        """The mean variance outside the span."""
        freedom = meters - span.square().sum((1, 2))[:, None].round()
        return torch.where(freedom > 0, (total - series.square().sum((1, 2))[:, None] / steps) / freedom, 1.0)

    if basis.shape[2]:
        for _ in range(2):
            basis = white @ (white.mT @ (basis - span @ (span.mT @ basis)))
            basis = torch.linalg.qr(basis - span @ (span.mT @ basis)).Q
        sizes, mix = torch.linalg.eigh((more := basis.mT @ white) @ more.mT / steps)
        edge = _EDGE * (1 + (meters / steps).sqrt()) ** 2 * rest(span, series).clamp(min=1)
        mix = (mix * (sizes > edge)[:, None])[..., -most:]
        mix = mix[..., mix.any(1).any(0)]
        span, series = torch.cat([span, basis @ mix], 2), torch.cat([series, mix.mT @ more], 1)
    noise = rest(span, series).clamp(min=1e-12)
    sizes, mix = torch.linalg.eigh(series @ series.mT / steps)
    strength, sizes = (sizes - noise).clamp(min=0).sqrt(), torch.maximum(sizes, noise)
    loadings = by_area(covariance.root, span @ mix * strength[:, None])
    return loadings, (mix * (strength / sizes)[:, None]).mT @ series, (noise / sizes).sqrt()[:, None], basis


def _blocks(last: Covariance, own: Tensor, valid: Tensor, unsure: Tensor, correlated: bool) -> Tensor:
    """The covariance in each area, shrunk to its diagonal as far as sampling error calls for (Ledoit and Wolf)."""
    shape, steps = last.blocks.shape[1:3], own.shape[2]
    share = valid.sum(2, keepdim=True).to(own.dtype) / steps
    own, unsure = own.unflatten(1, shape), unsure.unflatten(1, shape)
    blocks = own @ own.mT / steps + unsure @ unsure.mT
    # A filled gap lacks the meter's own noise, which its valid readings show.
    surprise = by_area(last.block_precision, own.flatten(1, 2)).mul_(valid).square_().sum(2, keepdim=True)
    surprise /= diagonal(last.block_precision).square().clamp(min=1e-300) * (share * steps).clamp(min=1)
    variance = diagonal(blocks) + (1 - share) * surprise
    # Few readings, or a factor that follows one meter, must not make that meter look perfect.
    usual = median(torch.where(last.present, variance, torch.nan).mT).nan_to_num()
    variance = torch.maximum(variance, usual * torch.where(share < _SPARSE, 1.0, _BEST**2)).clamp(min=NOISE_FLOOR**2)
    variance, count = variance.view(len(own), *shape), last.present.view(len(own), *shape).sum(2)
    if not correlated:
        return torch.diag_embed(variance)
    across = blocks - torch.diag_embed(blocks.diagonal(dim1=-2, dim2=-1))
    seen = (across.square() / (variance[..., None] * variance[..., None, :])).sum((2, 3))
    kept = (1 - count * (count - 1) / (steps * seen).clamp(min=1e-300)).clamp(0, 1 - 1 / steps)
    return across * kept[..., None, None] + torch.diag_embed(variance)


def _persistent(covariance: Covariance, own: Tensor, scores: Tensor, follows: Tensor) -> Covariance:
    """Widen each pattern by as much as its correlation from step to step widens the errors of a regression on load."""

    def widening(series: Tensor) -> Tensor:
        """(..., n, n) a root of the factor, for (..., n, steps) series of about unit variance."""
        lagged = (series[..., 1:] * follows[1:]) @ series[..., :-1].mT / series.shape[-1]
        correlation, patterns = torch.linalg.eigh((lagged + lagged.mT) / 2)
        chance = 2 * (area_size / series.shape[-1]) ** 0.5
        correlation = _LOAD_MEMORY * torch.where(correlation > chance, correlation, 0.0).clamp(max=1)
        return patterns * ((1 + correlation) / (1 - correlation)).sqrt()[..., None, :]

    area_size = covariance.blocks.shape[2]
    root = covariance.root @ widening(covariance.whitening @ own.unflatten(1, covariance.blocks.shape[1:3]))
    return Covariance(root @ root.mT, covariance.loadings @ widening(scores), covariance.present)


def _correlated_with_load(covariance: Covariance, known: Tensor, steps: int) -> Covariance:
    """Widen all that exceeds the meters' own noise, but for the known directions of the source.

    It comes from powers that are not as read: loads with no meter, or a voltage read at one instant. Those follow the
    metered powers a little, always in the same way, and that passes for an impedance.
    """
    present = covariance.present.view(covariance.blocks.shape[:3])
    sizes, vectors = torch.linalg.eigh(covariance.blocks * (present[..., None] & present[..., None, :]))
    floor = _OWN_NOISE * median(torch.where(covariance.present, covariance.own_variance, torch.nan).mT).nan_to_num()
    excess = (sizes - floor).clamp(min=0) * steps * LOAD_CORRELATION**2
    span = orthonormal(known * covariance.present)
    others = (covariance.loadings - span @ (span.mT @ covariance.loadings)) * steps**0.5 * LOAD_CORRELATION
    blocks = covariance.blocks + (vectors * excess[..., None, :]) @ vectors.mT
    return Covariance(blocks, torch.cat([covariance.loadings, others], 2), covariance.present)
