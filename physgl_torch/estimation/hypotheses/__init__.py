"""Discrete edits of the records. A new kind is a `Hypothesis` in a file of its own, and its place in this list."""

from typing import Any

from physgl_torch.estimation.hypotheses.channels import ChannelOrder
from physgl_torch.estimation.hypotheses.clocks import Clock
from physgl_torch.estimation.hypotheses.controls import Positions
from physgl_torch.estimation.hypotheses.conventions import Convention
from physgl_torch.estimation.hypotheses.hidden_load import HiddenLoad
from physgl_torch.estimation.hypotheses.hypothesis import Hypothesis
from physgl_torch.estimation.hypotheses.multipliers import Multiplier
from physgl_torch.estimation.hypotheses.pairing import Pairing
from physgl_torch.estimation.hypotheses.phases import OtherPhase
from physgl_torch.estimation.hypotheses.switches import OpenPoint
from physgl_torch.estimation.problem import Edit

# Each before those that could stand in for it: a switching looks like a bank that moves, taps that are not yet in the
# model like the wrong phase, and that like a pairing.
KINDS: tuple[type[Hypothesis], ...] = (
    Convention,
    Clock,
    Multiplier,
    OpenPoint,
    Positions,
    ChannelOrder,
    OtherPhase,
    Pairing,
    HiddenLoad,
)


def stored(hypothesis: Edit) -> dict[str, Any]:
    """As plain values, for a checkpoint."""
    return {"kind": type(hypothesis).__name__, **vars(hypothesis)}


def restored(plain: dict[str, Any]) -> Hypothesis:
    """The reverse."""
    kind = next(kind for kind in KINDS if kind.__name__ == plain["kind"])
    return kind(**{name: value for name, value in plain.items() if name != "kind"})
