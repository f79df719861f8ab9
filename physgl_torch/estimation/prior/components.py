"""How a prior describes the errors of records."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Component:
    """A variance component: errors of one kind. Most are normal with a common scale; a share may be gross."""

    name: str  # components of one name share their scale
    start: float  # the scale, a standard deviation, before it is learnt
    limits: tuple[float, float] | None = None  # within which it is learnt; None if it is not
    gross: float = 0.0  # the standard deviation that a gross error adds
    share: float = 0.0  # of gross errors
    learn_share: bool = False
    like: str = ""  # another that can stand in for it; for error bars, its scale is at least that one's


@dataclass(frozen=True)
class Errors:
    """Independent errors θ of zero mean, which give an item the values (record + added θ) · exp(scaled θ)."""

    added: np.ndarray  # (items, values, errors)
    scaled: np.ndarray
    components: tuple[Component, ...]
    component: np.ndarray  # (items, errors) or (errors,) index into `components`
    pseudo: np.ndarray | float = 0.0  # (items, errors) a pseudo-measurement: what the record itself says of an error
    pseudo_precision: np.ndarray | float = 0.0
    code: np.ndarray | int = -1  # (items,) those of one code have their last `shared` errors in common; −1 for none
    shared: int = 0
