"""Block elimination against dense linear algebra."""

import numpy as np
import pytest
import torch

from physgl_torch.estimation.bayes import arrow
from physgl_torch.estimation.slots import Slots


@pytest.mark.parametrize(
    ("zones", "counts"),
    [
        ((1,), [11]),
        ((1, 3), [11, 4, 0, 2]),
        ((1, 2), [0, 3, 1]),
        ((1, 2), [7, 0, 0]),
        ((1, 2, 4), [11, 5, 2, 3, 0, 6, 1]),
    ],
)
def test_uneven_zones_in_strips_give_the_dense_inverse(zones, counts, monkeypatch):
    monkeypatch.setattr(arrow, "_STRIP", 4)
    monkeypatch.setattr(arrow, "_ROWS", 3)
    rng, slots = np.random.default_rng(0), Slots.of(np.repeat(np.arange(len(counts)), counts), zones, "cpu")
    masks = slots.split(slots.spread(torch.ones(1, sum(counts))))
    tiers = [
        torch.tensor(rng.normal(size=(2, n, 12 // n, m.shape[2]))) * m[:, :, None]
        for n, m in zip(zones, masks, strict=True)
    ]
    jacobian, unit = arrow.Jacobian(slots, tiers), torch.eye(slots.count, dtype=torch.float64).expand(2, -1, -1)
    dense = torch.stack([torch.cat([torch.block_diag(*each[run]) for each in tiers], 1) for run in range(2)])
    inverse = torch.linalg.inv(dense.mT @ dense + unit)

    factor = arrow.Cholesky(jacobian.gram(jacobian).plus_diagonal(unit.sum(2)))
    torch.testing.assert_close(factor.solve(unit), inverse)
    torch.testing.assert_close(factor.leverage(jacobian), (dense @ inverse * dense).sum(2))
    torch.testing.assert_close(
        factor.inverse_at(slots.places(slots.slot, slots.slot)), inverse[:, slots.slot, slots.slot]
    )
