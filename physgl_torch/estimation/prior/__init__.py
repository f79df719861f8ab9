"""What is believed of the records before any reading."""

from dataclasses import dataclass, field, replace

import numpy as np

from physgl_torch.errors import InputError, name_some
from physgl_torch.estimation.prior.components import Component, Errors
from physgl_torch.estimation.prior.line_errors import LineTable, independent_errors, record_errors
from physgl_torch.feeder.network import Feeder


@dataclass(frozen=True, kw_only=True)
class Prior:
    """A belief about the records' errors. What `locked` names keeps its record: lines, or `transformer.NAME`."""

    locked: tuple[str, ...] = ()
    # Whether the service transformers are estimated. A checkpoint of format 1 knows its run by a `repr` without it.
    transformers: bool = field(default=False, repr=False)

    @property
    def _locked_names(self) -> list[str]:
        given = [self.locked] if isinstance(self.locked, str) else self.locked
        return [str(name).strip().lower().removeprefix("line.") for name in given]

    def is_locked(self, feeder: Feeder) -> np.ndarray:
        """(lines,) mask."""
        return np.isin(feeder.line_names, np.array(self._locked_names, str))

    def locked_transformers(self, feeder: Feeder) -> np.ndarray:
        """(transformers,) mask."""
        names = np.array([f"transformer.{name}" for name in feeder.transformer_names], str)
        return np.isin(names, np.array(self._locked_names, str)) | (not self.transformers)

    def check(self, feeder: Feeder) -> None:
        """Refuse locks on what the feeder lacks."""
        known = {*feeder.line_names, *(element.name.removeprefix("line.") for element in feeder.elements)}
        if unknown := [name for name in self._locked_names if name not in known]:
            hint = "\nName a transformer with its class." if {*unknown} & {*feeder.transformer_names} else ""
            raise InputError(f"prior.locked names lines that {feeder.master.name} lacks: {name_some(unknown)}.{hint}")

    def line_errors(self, table: LineTable) -> Errors:
        """The lines' errors, as if none were locked."""
        raise NotImplementedError

    def adapted(self, component: Component) -> Component:
        """A kind of error in the records, as this prior treats it."""
        return replace(component, limits=None, share=0.0, learn_share=False)


@dataclass(frozen=True, kw_only=True)
class IndependentPrior(Prior):
    """The paper's prior: each entry is off on its own, with three standard deviations at 50 % of its record."""

    spread: float = 0.5 / 3

    def __post_init__(self) -> None:
        if not self.spread > 0:
            raise InputError(f"prior.spread={self.spread} must be above zero.")

    def line_errors(self, table: LineTable) -> Errors:
        """One error for each entry."""
        return independent_errors(table, self.spread)


@dataclass(frozen=True, kw_only=True)
class LearntPrior(Prior):
    """Errors as records have them, with the size of each kind learnt from the case. docs/method.md has the reasons."""

    transformers: bool = field(default=True, repr=False)
    entry: bool = True  # each entry on its own
    length: bool = True  # a line's whole matrix
    conductor: bool = True  # a line's self resistances
    code: bool = True  # R, and X, of all lines of one code
    sequence: bool = True  # what a record of sequence impedances leaves out
    shape: bool = True  # the phases of a real line are alike
    heavy_tails: bool = True
    learn: bool = True

    def line_errors(self, table: LineTable) -> Errors:
        """Those that are switched on."""
        errors = record_errors(table)
        switches = {"asymmetry": "sequence", "zero_sequence": "sequence"}
        on = np.array([getattr(self, switches.get(each.name, each.name)) for each in errors.components])
        on = on[errors.component][:, None]
        return replace(
            errors,
            added=errors.added * on,
            scaled=errors.scaled * on,
            components=tuple(map(self.adapted, errors.components)),
            pseudo_precision=errors.pseudo_precision * self.shape,
        )

    def adapted(self, component: Component) -> Component:
        """Less what is switched off."""
        return replace(
            component,
            limits=component.limits if self.learn else None,
            share=component.share * self.heavy_tails,
            learn_share=component.learn_share and self.learn and self.heavy_tails,
        )
