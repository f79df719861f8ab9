"""What is believed of the lines before any reading: the record, plus independent causes of error."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import helmert
from torch import Tensor

from physgl_torch.errors import InputError, name_some
from physgl_torch.estimation.blocks import Blocks
from physgl_torch.feeder.network import Feeder, Line
from physgl_torch.flow.device import tensor

KINDS = ("entry", "asymmetry", "length", "conductor", "code", "zero_sequence")
_ENTRY, _ASYMMETRY, _LENGTH, _CONDUCTOR, _CODE, _ZERO_SEQUENCE = range(len(KINDS))
# The relative size of each kind of error: where learning starts, and the most that it may reach.
_START = (0.1, 0.02, 0.1, 0.1, 0.1, 0.05)
_MOST = (0.5, 0.08, 0.5, 0.5, 0.5, 1.0)
_HEAVY = (False, False, True, True, True, True)
# How far the phases of a real line differ, as a share of its self term: [R, X] by [mutual, self].
_SHAPE = ((0.03, 0.04), (0.08, 0.04))
_MOST_SHARED_CODES = 200


@dataclass(frozen=True)
class Causes:
    """The lines' rows are record + own @ θ_own + shared @ θ_shared[code], with independent, zero-mean θ.

    Flat tensors list all causes: those of each line, then those of each code.
    """

    own: Tensor  # (lines, width, causes of a line) ohms
    shared: Tensor  # (lines, width, causes of a code)
    code: Tensor  # (lines,)
    codes: int
    kind: Tensor  # (causes,) index into KINDS
    active: Tensor  # (causes,) whether it moves any entry
    hint: Tensor  # (causes,) the value that would give the line a regular shape
    hint_precision: Tensor  # (causes,)
    start: Tensor  # (kinds,) standard deviations
    most: Tensor | None  # (kinds,); None if they are not to be learnt
    heavy: Tensor  # (causes,) whether it follows Student's t

    def split(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        """(causes,) as (lines, causes of a line) and (codes, causes of a code)."""
        count = self.own.shape[0] * self.own.shape[2]
        return flat[:count].view(len(self.own), -1), flat[count:].view(self.codes, -1)

    def change(self, theta: Tensor) -> Tensor:
        """(lines, width) ohms that these (causes,) values add to the record."""
        own, shared = self.split(theta)
        return (self.own @ own[..., None] + self.shared @ shared[self.code, :, None])[..., 0]


@dataclass(frozen=True, kw_only=True)
class Prior:
    """A belief about the records' errors. Lines named in `locked` keep their records."""

    locked: tuple[str, ...] = ()

    @property
    def _locked_names(self) -> list[str]:
        given = [self.locked] if isinstance(self.locked, str) else self.locked
        return [str(name).strip().lower().removeprefix("line.") for name in given]

    def is_locked(self, feeder: Feeder) -> np.ndarray:
        """(lines,) mask."""
        return np.isin(feeder.line_names, np.array(self._locked_names, str))

    def check(self, feeder: Feeder) -> None:
        """Refuse locks on lines that the feeder lacks."""
        known = {*feeder.line_names, *(element.name.removeprefix("line.") for element in feeder.elements)}
        if unknown := [name for name in self._locked_names if name not in known]:
            raise InputError(f"prior.locked names lines that {feeder.master.name} lacks: {name_some(unknown)}.")

    def causes(self, feeder: Feeder, blocks: Blocks) -> Causes:
        """The prior as independent causes."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class IndependentPrior(Prior):
    """The paper's prior: each entry is off on its own, with three standard deviations at 50 % of its record."""

    spread: float = 0.5 / 3

    def __post_init__(self) -> None:
        if not self.spread > 0:
            raise InputError(f"prior.spread={self.spread} must be above zero.")

    def causes(self, feeder: Feeder, blocks: Blocks) -> Causes:
        """One cause for each entry."""
        own = torch.diag_embed(blocks.record.abs() * tensor(~self.is_locked(feeder), blocks.device)[:, None])
        active = torch.cat([own.any(1).flatten(), blocks.used.new_zeros(1)])
        nothing = own.new_zeros(len(active))
        return Causes(
            own=own,
            shared=own.new_zeros(*own.shape[:2], 1),
            code=own.new_zeros(len(own), dtype=torch.long),
            codes=1,
            kind=nothing.long(),
            active=active,
            hint=nothing,
            hint_precision=nothing,
            start=own.new_full((len(KINDS),), self.spread),
            most=None,
            heavy=nothing.bool(),
        )


@dataclass(frozen=True, kw_only=True)
class LearntPrior(Prior):
    """Errors as records have them, with the size of each kind learnt from the case. docs/method.md has the reasons."""

    entry: bool = True  # each entry on its own
    length: bool = True  # a line's whole matrix
    conductor: bool = True  # a line's self resistances
    code: bool = True  # R, and X, of all lines of one code
    sequence: bool = True  # what a record of sequence impedances leaves out
    shape: bool = True  # the phases of a real line are alike
    heavy_tails: bool = True
    learn: bool = True

    def causes(self, feeder: Feeder, blocks: Blocks) -> Causes:
        """For each line: its entries, length and conductor, and four causes that it shares with its code."""
        record, width = blocks.record.cpu().numpy(), blocks.width
        is_x, is_self = np.arange(width) >= blocks.half, blocks.is_self.cpu().numpy()
        shapes = [_fingerprint(line) for line in feeder.lines]
        own, kind, hint, precision, balanced = _entry_causes(feeder, blocks, record)
        # Lines with one and the same matrix show its irregular shape once, not once each.
        repeats = Counter(shapes)
        hint /= np.array([repeats[shape] for shape in shapes])[:, None]

        present = blocks.used.cpu().numpy() & balanced[:, None]
        first_self = np.where(is_x, record[:, [blocks.half]], record[:, [0]]) * present
        by_code = np.stack([record * ~is_x, record * is_x, first_self * ~is_x, first_self * is_x], -1)
        code_kinds = [_CODE, _CODE, _ZERO_SEQUENCE, _ZERO_SEQUENCE]
        labels = [line.code.lower() or shape for line, shape in zip(feeder.lines, shapes, strict=True)]
        common = [label for label, count in Counter(labels).most_common(_MOST_SHARED_CODES) if count > 1]
        number = {label: k for k, label in enumerate(common)}
        code = np.array([number.get(label, len(common)) for label in labels])
        shares = (code < len(common))[:, None, None]

        whole = np.stack([record, record * (is_self & ~is_x)], -1)
        own = np.concatenate([own, whole, by_code * ~shares], -1)
        kind = np.concatenate([kind, np.tile([_LENGTH, _CONDUCTOR, *code_kinds], (len(own), 1))], 1)
        on = np.array([self.entry, self.sequence, self.length, self.conductor, self.code, self.sequence])
        free = ~self.is_locked(feeder)[:, None, None]
        own, shared = own * on[kind][:, None, :] * free, by_code * shares * on[code_kinds] * free
        code_active = np.zeros((len(common) + 1, 4), bool)
        np.logical_or.at(code_active, code, shared.any(1))
        kind = np.append(kind, np.tile(code_kinds, len(code_active)))

        def flat(of_entries: np.ndarray) -> Tensor:
            padded = np.pad(of_entries, ((0, 0), (0, own.shape[2] - width)))
            return tensor(np.append(padded, np.zeros(code_active.size)), blocks.device)

        return Causes(
            own=tensor(own, blocks.device),
            shared=tensor(shared, blocks.device),
            code=tensor(code, blocks.device),
            codes=len(code_active),
            kind=tensor(kind, blocks.device),
            active=tensor(np.append(own.any(1), code_active), blocks.device),
            hint=flat(hint),
            hint_precision=flat(precision * self.shape),
            start=tensor(np.array(_START), blocks.device),
            most=tensor(np.array(_MOST), blocks.device) if self.learn else None,
            heavy=tensor(np.array(_HEAVY)[kind] & self.heavy_tails, blocks.device),
        )


def _fingerprint(line: Line) -> bytes:
    """The same for lines that differ in length alone."""
    return (np.round(line.z_ohm / abs(line.z_ohm[0, 0]), 5) + 0).tobytes()


def _entry_causes(feeder: Feeder, blocks: Blocks, record: np.ndarray) -> tuple[np.ndarray, ...]:
    """Columns, kinds, hints and their precisions for errors of single entries; and which records are balanced.

    The like terms of a line (its phases' self resistances, say) are written as their mean and their contrasts.
    A real line's contrasts are small, so a large one in the record hints at the error that made it.
    """
    lines, width, half = len(record), blocks.width, blocks.half
    used, is_self = blocks.used.cpu().numpy(), blocks.row == blocks.col
    own = np.zeros((lines, width, width))
    kind, hint, precision = np.full((lines, width), _ENTRY), np.zeros((lines, width)), np.zeros((lines, width))
    live = np.zeros((lines, blocks.conductors), bool)
    balanced = np.zeros(lines, bool)
    for k, line in enumerate(feeder.lines):
        n, z = len(line.z_ohm), line.z_ohm
        live[k, :n] = (line.nodes[0] >= 0) & (feeder.node_phase[line.nodes[0]] <= 3)
        if n > 1 and live[k, :n].all():
            balanced[k] = np.abs(z - z[0, 1] - np.eye(n) * (z[0, 0] - z[0, 1])).max() < 1e-6 * abs(z[0, 0])

    magnitude = np.hypot(record[:, 0], record[:, half])
    patterns, pattern_of = np.unique(live, axis=0, return_inverse=True)
    for part, start in enumerate((0, half)):
        values = record[:, start : start + half]
        self_size = np.sqrt((values**2 * is_self).sum(1) / (used[:, :half] * is_self).sum(1))
        self_size = np.maximum(self_size, 0.05 * magnitude)  # so that a term recorded as zero can move
        alone = np.arange(start, start + half)
        own[:, alone, alone] = np.maximum(np.abs(values), 0.05 * self_size[:, None]) * used[:, :half]
        for number, pattern in enumerate(patterns):
            rows = np.flatnonzero(pattern_of == number)
            for own_term in (False, True):
                like = start + np.flatnonzero(pattern[blocks.row] & pattern[blocks.col] & (is_self == own_term))
                if len(like) < 2:
                    continue
                terms, basis = record[np.ix_(rows, like)], helmert(len(like), full=True)
                size = np.maximum(np.sqrt((terms**2).mean(1)), 0.05 * self_size[rows])[:, None].repeat(len(like), 1)
                spread = _SHAPE[part][own_term] * self_size[rows, None]
                even, contrasts = balanced[rows, None], np.ix_(rows, like[1:])
                size[:, 1:] = np.where(even, spread / _SHAPE[0][1], size[:, 1:])
                own[np.ix_(rows, like, like)] = basis.T * size[:, None, :]
                kind[contrasts] = np.where(even, _ASYMMETRY, _ENTRY)
                hint[contrasts] = -(terms @ basis[1:].T) / size[:, 1:]
                precision[contrasts] = ~even * (size[:, 1:] / spread) ** 2
    return own, kind, hint, precision, balanced & (live.sum(1) == 3)
