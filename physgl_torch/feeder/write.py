"""A feeder's model with other line impedances, as the text of one DSS file."""

import numpy as np
from opendssdirect import DSSException

from physgl_torch.feeder.network import Feeder
from physgl_torch.feeder.script import PATIENT, Engine, rebuilt, unsettled
from physgl_torch.feeder.syntax import quoted

_LENGTH_UNITS = ("none", "mi", "kft", "km", "m", "ft", "in", "cm", "mm")
_SAME = 1e-11  # relative; inverting a primitive matrix leaves about 1e-15


def calibrated_dss(feeder: Feeder, z_ohm: np.ndarray, title: str | None = None) -> str:
    """The model's own commands, then an edit of each line whose series impedance differs from them.

    `z_ohm` is (entries,) complex, for the whole length of each line, in the order of `feeder.entries`.
    `title` is the comment that heads the file. Save the text as UTF-8.
    """
    z_ohm = np.asarray(z_ohm)
    if z_ohm.shape != feeder.entries.z_ohm.shape or not np.isfinite(z_ohm).all():
        raise ValueError(f"z_ohm must be {len(feeder.entries.z_ohm)} finite values, one for each of feeder.entries.")
    with rebuilt(feeder.script) as engine:
        held = _hold_controls(engine)
        engine.Solution.BuildYMatrix(2, False)
        wanted = feeder.with_impedances(z_ohm).lines
        edits = [edit for line in wanted if (edit := _edit(engine, line.name, line.z_ohm, feeder.frequency_hz))]
    heading = title or f"{feeder.master.name}, with the series impedances of its lines set by physgl-torch"
    parts = [
        [f"! {row}" for row in heading.splitlines()],
        feeder.script,
        held,
        [f"! Series impedances of {len(edits)} of {len(wanted)} lines; lengths and capacitances are kept.", *edits],
    ]
    return "\n\n".join("\n".join(part) for part in parts if part) + "\n"


def _hold_controls(engine: Engine) -> list[str]:
    """Commands that leave taps and capacitors where the snapshot of the recorded model leaves them."""
    if not engine.RegControls.Count() and not engine.CapControls.Count():
        return []
    commands = ["Set mode=snapshot"] * (engine.Solution.Mode() != 0) + [PATIENT]
    try:
        engine("\n".join([*commands, "Solve"]))
        commands.append("Solve")
    except DSSException as error:
        if not unsettled(error):
            raise
        commands += _positions(engine)  # a Solve that does not settle would stop the file from loading
    return [
        "! Taps and capacitors are held where the original model's snapshot leaves them, as the impedances below",
        "! go with these positions. To release them, run `Set controlmode=static` after this file.",
        *commands,
        "Set controlmode=off",
    ]


def _positions(engine: Engine) -> list[str]:
    """Edits that put every tap and capacitor where it now is."""
    edits, unit = [], engine.Transformers
    for name, winding in [
        (engine.RegControls.Transformer(), engine.RegControls.TapWinding()) for _ in engine.RegControls
    ]:
        unit.Name(name)
        unit.Wdg(winding)
        edits.append(f"Edit {quoted(f'Transformer.{name}')} wdg={winding} tap={unit.Tap()!r}")
    for _ in engine.Capacitors:
        states = [int(state and not engine.CktElement.IsOpen(1, 0)) for state in engine.Capacitors.States()]
        edits.append(f"Edit {quoted(f'Capacitor.{engine.Capacitors.Name()}')} states={states}")
    return edits


def _edit(engine: Engine, name: str, z_ohm: np.ndarray, frequency_hz: float) -> str | None:
    """The command that gives a line this impedance, unless it has it already."""
    engine.Lines.Name(name)
    n = len(z_ohm)
    y = np.asarray(engine.CktElement.YPrim(), dtype=float).view(complex).reshape(2 * n, 2 * n, order="F")
    if np.abs(np.linalg.inv(-y[:n, n:]) - z_ohm).max() <= _SAME * np.abs(z_ohm).max():
        return None
    length, units = engine.Lines.Length(), _LENGTH_UNITS[engine.Lines.Units()]
    nanofarads = 1e9 * (y[:n, :n] + y[:n, n:]).imag / (np.pi * frequency_hz)
    # The order matters. At the circuit's own base frequency no earth-return correction applies, and a matrix
    # clears the line's code, geometry and units, so units given after it convert nothing.
    return (
        f"Edit {quoted(f'Line.{name}')} basefreq={frequency_hz:.12g} rmatrix={_lower(z_ohm.real / length)} "
        f"xmatrix={_lower(z_ohm.imag / length)} cmatrix={_lower(nanofarads / length)} "
        f"length={length:.15g} units={units}"
    )


def _lower(matrix: np.ndarray) -> str:
    rows = (" ".join(f"{value:.12g}" for value in row[: k + 1]) for k, row in enumerate(matrix.tolist()))
    return f"[{' | '.join(rows)}]"
