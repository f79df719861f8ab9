"""The lines' estimate, as a table and as findings."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtri

from physgl_torch.estimation.belief import Belief
from physgl_torch.estimation.prior.line_errors import LineTable
from physgl_torch.estimation.topology import Topology
from physgl_torch.feeder.network import Line
from physgl_torch.results.findings import SIGNIFICANT, Finding, certainly_off, two_sided

_ALIKE = 0.5  # R and X have changed alike if the factor of one is within this share of the other's
_CODE_FITS = 0.04  # how far a line is from its true code, by its length and temperature


def _self_sums(layout: LineTable) -> np.ndarray:
    """(2, width) the weights that sum the self terms of R, and of X."""
    return np.kron(np.eye(2), layout.is_self)


def _p_values(layout: LineTable, belief: Belief) -> np.ndarray:
    """Bonferroni's bound over two tests of equal weight: the sums of the self terms of R and of X, and each entry."""
    change, sums = belief.values - layout.record, _self_sums(layout)
    of_sums = two_sided(change @ sums.T, np.sqrt((sums @ belief.covariance * sums).sum(2).clip(0))).min(1) * 2
    of_entries = two_sided(change, belief.std).min(1) * layout.used.sum(1)
    return np.where(np.isnan(belief.p_value), 2 * np.minimum(of_sums, of_entries), belief.p_value)


def line_table(layout: LineTable, belief: Belief, improved: bool) -> pd.DataFrame:
    """One row for each entry. If the records are kept, their error bars reach as far as the rejected estimate."""
    entries, names = layout.feeder.entries, np.array(belief.items, dtype=object)
    rows = belief.values if improved else layout.record
    z_ohm, std = layout.entries(rows), layout.entries(np.hypot(belief.std, belief.values - rows))
    size, record = (np.bincount(entries.line, np.abs(z) * (entries.row == entries.col)) for z in (z_ohm, entries.z_ohm))
    grouped = np.bincount(belief.group, minlength=len(names))[belief.group] > 1
    by_line = {
        "change_percent": 100 * (size / record - 1),
        "determined": belief.determined,
        "significant": (_p_values(layout, belief) < SIGNIFICANT) & improved,
        "group": np.where(grouped, names[belief.group], ""),
    }
    return pd.DataFrame(
        {
            "line": names[entries.line],
            "row": entries.row + 1,
            "col": entries.col + 1,
            "r_ohm": z_ohm.real,
            "x_ohm": z_ohm.imag,
            "r_std_ohm": std.real,
            "x_std_ohm": std.imag,
            "r_gis_ohm": entries.z_ohm.real,
            "x_gis_ohm": entries.z_ohm.imag,
            **{name: values[entries.line] for name, values in by_line.items()},
        }
    )


@dataclass(frozen=True)
class _Sizes:
    """The mean self R, X and |Z| of sums of lines; and that R less the mean mutual one, which most loads feel."""

    ohms: np.ndarray  # (sums, 4)
    gradient: np.ndarray  # (sums, 4, width)

    @classmethod
    def of(cls, layout: LineTable, rows: np.ndarray, label: np.ndarray) -> "_Sizes":
        """Lines of one label are summed, into the row of that number."""
        total, used = np.zeros_like(rows), np.zeros_like(layout.used)
        np.add.at(total, label, rows)
        np.logical_or.at(used, label, layout.used)
        means = _self_sums(layout) * used[:, None] / (used @ _self_sums(layout)[0]).clip(1)[:, None, None]
        magnitude = np.tile(np.hypot(*np.hsplit(total, 2)), 2).clip(1e-300)
        mutual = used * np.append(~layout.is_self, np.zeros(layout.half))
        sequence = means[:, 0] - mutual / mutual.sum(1, keepdims=True).clip(1)
        gradient = np.concatenate([means, np.stack([means.sum(1) * total / magnitude, sequence], 1)], 1)
        return cls((gradient @ total[..., None])[..., 0], gradient)

    def text(self, k: int) -> str:
        return f"R {self.ohms[k, 0]:.3g} ohm, X {self.ohms[k, 1]:.3g} ohm"

    def against(self, record: "_Sizes", std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(sums, 4) factors, and the (sums,) probability that either R or |Z| is off, or 0."""
        per_ohm = 1 / np.where(record.ohms > 0, record.ohms, np.inf)
        factor = np.where(record.ohms > 0, self.ohms * per_ohm, 1.0)
        return factor, certainly_off(factor - 1, std * per_ohm)[:, [0, 2, 3]].max(1)


def _per_length(lines: Sequence[Line]) -> dict[tuple[str, int, str], np.ndarray]:
    """The mean self R and X of one unit of length, by code, number of conductors and unit."""
    coded = {(line.code.lower(), len(line.z_ohm), line.length[1]): line for line in lines if line.code}
    ohms = {key: line.z_ohm.diagonal().mean() / line.length[0] for key, line in coded.items() if line.length[0] > 0}
    return {key: np.array([z.real, z.imag]) for key, z in ohms.items()}


def _code_that_fits(
    group: list[Line], per_length: dict[tuple[str, int, str], np.ndarray], ohms: np.ndarray, std: np.ndarray
) -> str:
    """Of the model's other codes, the one that gives these lines their estimated R and X, if any does."""
    length, kinds = sum(line.length[0] for line in group), {(len(line.z_ohm), line.length[1]) for line in group}
    misfits = {
        code: np.square((length * each - ohms) / np.hypot(std, _CODE_FITS * ohms).clip(1e-300)).sum()
        for (code, *kind), each in per_length.items()
        if kinds == {tuple(kind)} and any(line.code.lower() != code for line in group)
    }
    best = min(misfits, key=misfits.__getitem__, default="")
    return best if best and misfits[best] < chdtri(2, SIGNIFICANT) else ""


def line_findings(layout: LineTable, belief: Belief, topology: Topology) -> list[Finding]:
    """A code that is off is one finding. A line must differ both from its record and from its code as found."""
    lines, found = layout.feeder.lines, []
    codes, code = np.unique([line.code.lower() for line in lines], return_inverse=True)
    record, estimate = (_Sizes.of(layout, rows, code) for rows in (layout.record, belief.code_values))
    std = np.zeros_like(layout.record)
    np.add.at(std, code, belief.code_std)  # the lines of a code err together
    factor, wrong_code = estimate.against(record, (np.abs(estimate.gradient) @ std[..., None])[..., 0])
    wrong_code[: len(codes)] *= codes != ""
    for k in np.flatnonzero(wrong_code).tolist():
        members = np.flatnonzero(code == k)
        what = f"R × {factor[k, 0]:.2f}, X × {factor[k, 1]:.2f}"
        action = "Check this code's conductors, spacing and units against its data sheet."
        effect, reach = belief.code_effect[members].max(), topology.reach(members)
        found.append(
            Finding(
                "line_code", f"linecode.{codes[k]}", f"{len(members)} lines", what, effect, reach, wrong_code[k], action
            )
        )

    record, expected, estimate = (
        _Sizes.of(layout, rows, belief.group) for rows in (layout.record, belief.code_values, belief.values)
    )
    std = np.sqrt((estimate.gradient @ belief.group_covariance * estimate.gradient).sum(2).clip(0))
    factor, wrong = estimate.against(expected, std)
    wrong = np.minimum(wrong, estimate.against(record, std)[1])
    per_length = _per_length(lines)
    for k in np.flatnonzero(wrong).tolist():
        (r, x, size, _), group = factor[k], [lines[each] for each in np.flatnonzero(belief.group == k)]
        longer, others = abs(np.log(max(x, 1e-9) / r)) <= _ALIKE * abs(np.log(r)), len(group) - 1
        cause = f"{size:.2f} times its length" if longer else f"another conductor: R × {r:.2f}, X × {x:.2f}"
        if not longer and (fitting := _code_that_fits(group, per_length, estimate.ohms[k, :2], std[k, :2])):
            cause += f", as line code {fitting} has"
        likely, other, x_if_other = ("length", "conductor", 1.0) if longer else ("conductor", "length", r)
        either = two_sided((x - x_if_other) * expected.ohms[k, 1:2], std[k, 1:2])[0] > SIGNIFICANT
        action = f"Check the {likely}{f' or else the {other}' if either else ''} of this line"
        action += f" and of the {others} in series with it (its group in lines.csv)." if others else "."
        texts, reach = (record.text(k), f"{estimate.text(k)}; {cause}"), topology.reach(np.array([k]))
        found.append(Finding("line", f"line.{lines[k].name}", *texts, belief.effect[k, 0], reach, wrong[k], action))
    return found
