"""The ways in which a line's record is wrong."""

from collections import Counter

import numpy as np
from scipy.linalg import helmert

from physgl_torch.estimation.prior.components import Component, Errors
from physgl_torch.feeder.network import Feeder, Line

_COMPONENTS = (
    Component("entry", 0.1, (0.002, 0.5)),
    Component("asymmetry", 0.02, (0.002, 0.08)),
    Component("length", 0.1, (0.002, 0.5), gross=0.7, share=0.03, learn_share=True, like="conductor"),
    Component("conductor", 0.1, (0.002, 0.5), gross=0.6, share=0.03, learn_share=True),
    Component("code", 0.1, (0.002, 0.5), gross=0.5, share=0.03, learn_share=True),
    Component("zero_sequence", 0.05, (0.002, 1.0), gross=0.3, share=0.03, learn_share=True),
)
_ENTRY, _ASYMMETRY, _LENGTH, _CONDUCTOR, _CODE, _ZERO_SEQUENCE = range(len(_COMPONENTS))
# How far the phases of a real line differ, as a share of its self term: [R, X] by [mutual, self].
_SHAPE = ((0.03, 0.04), (0.08, 0.04))
_LEAST_SIZE = 0.05  # of the self term, so that a term recorded as zero can move
_MOST_CODES = 50  # that share errors; the lines of rarer ones each have their own


class LineTable:
    """Each line as one row, padded with zeros: the upper triangle of R, then that of X."""

    def __init__(self, feeder: Feeder) -> None:
        self.feeder, entries = feeder, feeder.entries
        self.conductors = int(entries.col.max()) + 1
        self.row, self.col = np.triu_indices(self.conductors)
        self.half, self.is_self = len(self.row), self.row == self.col
        self.place = np.zeros((self.conductors, self.conductors), int)
        self.place[self.row, self.col] = self.place[self.col, self.row] = np.arange(self.half)
        self.entry_place = self.place[entries.row, entries.col]
        self.record, self.used = self.rows(entries.z_ohm), self.rows(np.full(len(entries.line), 1 + 1j)) > 0

    def rows(self, z_ohm: np.ndarray) -> np.ndarray:
        """(entries,) complex to (lines, width)."""
        padded = np.zeros((len(self.feeder.lines), self.half), complex)
        padded[self.feeder.entries.line, self.entry_place] = z_ohm
        return np.hstack([padded.real, padded.imag])

    def entries(self, rows: np.ndarray) -> np.ndarray:
        """The reverse of `rows`."""
        return (rows[:, : self.half] + 1j * rows[:, self.half :])[self.feeder.entries.line, self.entry_place]


def _fingerprint(line: Line) -> bytes:
    """The same for lines that differ in length alone."""
    return (np.round(line.z_ohm / abs(line.z_ohm[0, 0]), 5) + 0).tobytes()


def line_codes(feeder: Feeder, most: int = _MOST_CODES) -> np.ndarray:
    """(lines,) the number of each line's code, or of its matrix if it has none; −1 if no other line shares it."""
    labels = [line.code.lower() or _fingerprint(line) for line in feeder.lines]
    number = {label: k for k, (label, count) in enumerate(Counter(labels).most_common(most)) if count > 1}
    return np.array([number.get(label, -1) for label in labels])


def independent_errors(table: LineTable, spread: float) -> Errors:
    """One for each entry, in proportion to its record."""
    added = np.abs(table.record)[:, :, None] * np.eye(2 * table.half)
    return Errors(added, 0 * added, (Component("entry", spread),), np.zeros(2 * table.half, int))


def record_errors(table: LineTable) -> Errors:
    """For each line: its entries, its length and its conductor; then its code's R and X, and their zero sequences."""
    record, feeder, width = table.record, table.feeder, 2 * table.half
    is_x, is_self = np.arange(width) >= table.half, np.tile(table.is_self, 2)
    of_entries, component, pseudo, precision, balanced = _entry_errors(table)
    # Lines with one and the same matrix show its irregular shape once, not once each.
    shapes = [_fingerprint(line) for line in feeder.lines]
    repeats = Counter(shapes)
    pseudo /= np.array([repeats[shape] for shape in shapes])[:, None]

    added, scaled = np.zeros((2, len(record), width, width + 6))
    added[..., :width] = of_entries
    scaled[..., width:-2] = np.column_stack([is_x | True, is_self & ~is_x, ~is_x, is_x]) * (record != 0)[..., None]
    first_self = np.where(is_x, record[:, [table.half]], record[:, [0]]) * table.used * balanced[:, None]
    added[..., -2:] = first_self[..., None] * np.column_stack([~is_x, is_x])
    others = np.tile([_LENGTH, _CONDUCTOR, _CODE, _CODE, _ZERO_SEQUENCE, _ZERO_SEQUENCE], (len(record), 1))
    pseudo, precision = (np.pad(each, ((0, 0), (0, 6))) for each in (pseudo, precision))
    return Errors(added, scaled, _COMPONENTS, np.hstack([component, others]), pseudo, precision, line_codes(feeder), 4)


def _entry_errors(table: LineTable) -> tuple[np.ndarray, ...]:
    """Columns, components, pseudo-measurements and their precisions for single entries; and the balanced records.

    The like terms of a line (its phases' self resistances, say) are written as their mean and their contrasts.
    A real line's contrasts are small, so a large one in the record points to the error that made it.
    """
    feeder, record, used, is_self = table.feeder, table.record, table.used, table.is_self
    lines, width, half = len(record), 2 * table.half, table.half
    own = np.zeros((lines, width, width))
    kind, pseudo, precision = np.full((lines, width), _ENTRY), np.zeros((lines, width)), np.zeros((lines, width))
    live = np.zeros((lines, table.conductors), bool)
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
        self_size = np.maximum(self_size, _LEAST_SIZE * magnitude)
        alone = np.arange(start, start + half)
        own[:, alone, alone] = np.maximum(np.abs(values), _LEAST_SIZE * self_size[:, None]) * used[:, :half]
        for number, pattern in enumerate(patterns):
            rows = np.flatnonzero(pattern_of == number)
            for own_term in (False, True):
                like = start + np.flatnonzero(pattern[table.row] & pattern[table.col] & (is_self == own_term))
                if len(like) < 2:
                    continue
                terms, basis = record[np.ix_(rows, like)], helmert(len(like), full=True)
                size = np.maximum(np.sqrt((terms**2).mean(1)), _LEAST_SIZE * self_size[rows])[:, None].repeat(
                    len(like), 1
                )
                spread = _SHAPE[part][own_term] * self_size[rows, None]
                even, contrasts = balanced[rows, None], np.ix_(rows, like[1:])
                size[:, 1:] = np.where(even, spread / _SHAPE[0][1], size[:, 1:])
                own[np.ix_(rows, like, like)] = basis.T * size[:, None, :]
                kind[contrasts] = np.where(even, _ASYMMETRY, _ENTRY)
                pseudo[contrasts] = -(terms @ basis[1:].T) / size[:, 1:]
                precision[contrasts] = ~even * (size[:, 1:] / spread) ** 2
    return own, kind, pseudo, precision, balanced & (live.sum(1) == 3)
