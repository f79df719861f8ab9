"""Lines, fixed elements, loads and controls, read from a solved OpenDSS engine in its own node numbers."""

import numpy as np

from physgl_torch.feeder.engine import Engine, build_admittances, phasors
from physgl_torch.feeder.graph import inverses
from physgl_torch.feeder.network import Control, Element, Line, Load, Tie
from physgl_torch.feeder.repairs import WITHOUT_CURRENT
from physgl_torch.feeder.syntax import quoted

RATINGS = {"generator": "kw", "pvsystem": "pmpp", "storage": "kwrated", "windgen": "kw"}  # the property, in kW
_METRES = {
    1: 1609.344,
    2: 304.8,
    3: 1e3,
    4: 1.0,
    5: 0.3048,
    6: 0.0254,
    7: 0.01,
    8: 1e-3,
}  # by OpenDSS's number of a unit
_PASSIVE = {"line", "transformer", "autotrans", "capacitor", "reactor", "fault", "gictransformer"}


def _nodes(engine: Engine) -> np.ndarray:
    """(terminals, conductors) of the active element."""
    return np.asarray(engine.CktElement.NodeRef(), dtype=int).reshape(engine.CktElement.NumTerminals(), -1) - 1


def _admittance(engine: Engine) -> np.ndarray:
    flat = phasors(engine.CktElement.YPrim())
    size = round(len(flat) ** 0.5)
    return flat.reshape(size, size, order="F")


def line_admittances(engine: Engine) -> tuple[np.ndarray, np.ndarray]:
    """The active line's series admittance, and its shunt at each end.

    The primitive matrix is right for geometries and mixed units, where the RMatrix property is not.
    """
    y = _admittance(engine)
    n = len(y) // 2
    return -y[:n, n:], y[:n, :n] + y[:n, n:]


def _length(engine: Engine) -> tuple[float, str]:
    length, metres = engine.Lines.Length(), _METRES.get(int(engine.Lines.Units()))
    return (length * metres, "m") if metres else (length, "")


def _read_lines(engine: Engine) -> list[Line]:
    """The lines that are closed and are no switches."""
    line, element = engine.Lines, engine.CktElement
    found = [
        (
            line.Name().lower(),
            line.LineCode() or line.Geometry(),
            _length(engine),
            _nodes(engine),
            *line_admittances(engine),
        )
        for _ in line
        if not (line.IsSwitch() or element.IsOpen(1, 0) or element.IsOpen(2, 0))
    ]
    z_ohm = inverses([series for *_, series, _ in found])
    return [
        Line(name, code, nodes, (z + z.T) / 2, shunt, length)
        for (name, code, length, nodes, _, shunt), z in zip(found, z_ohm, strict=True)
    ]


def read_network(engine: Engine) -> tuple[list[Line], list[Element], dict[str, np.ndarray]]:
    """Lines to estimate, elements of fixed admittance, and the nodes of every source or other active element."""
    lines = _read_lines(engine)
    estimated = {f"line.{line.name}" for line in lines}
    elements, active = [], {}
    for name in map(str.lower, engine.Circuit.AllElementNames()):
        kind = name.partition(".")[0]
        if name in estimated or kind == "load" or kind in WITHOUT_CURRENT:
            continue
        engine.Circuit.SetActiveElement(name)
        if not engine.CktElement.Enabled():
            continue
        if kind in _PASSIVE:
            elements.append(Element(name, _nodes(engine), _admittance(engine)))
        else:
            active[name] = _nodes(engine)
    return lines, elements, active


def read_star_points(engine: Engine, sources: dict[str, np.ndarray], phases: np.ndarray) -> list[Element]:
    """The path of the neutral's current into a source on these three nodes, if its star point is not on earth."""
    stars: dict[int, complex] = {}
    for name, nodes in sources.items():
        star = int(nodes[1, 0])
        if np.isin(nodes[0], phases).all() and star >= 0 and star not in phases and (nodes[1] == star).all():
            engine.Circuit.SetActiveElement(name)
            stars[star] = stars.get(star, 0) + _admittance(engine)[nodes.shape[1] :, nodes.shape[1] :].sum()
    zero_sequence = np.array([1, 1, 1, -3]) / 3
    return [
        Element(f"vsource.star{star}", np.append(phases, star)[None], y * np.outer(zero_sequence, zero_sequence))
        for star, y in stars.items()
    ]


def read_ties(engine: Engine, elements: list[Element]) -> list[Tie]:
    """The lines among these that are open in all poles, each with its admittance when closed."""
    opened = {}
    for element in elements:
        if element.name.startswith("line."):
            engine.Circuit.SetActiveElement(element.name)
            poles = range(1, engine.CktElement.NumPhases() + 1)
            if ends := [end for end in (1, 2) if all(engine.CktElement.IsOpen(end, pole) for pole in poles)]:
                opened[element.name] = ends

    def operate(verb: str) -> None:
        engine("\n".join(f"{verb} {quoted(name)} {end}" for name, ends in opened.items() for end in ends))
        build_admittances(engine)

    if not opened:
        return []
    operate("Close")
    ties = []
    for name in opened:
        engine.Circuit.SetActiveElement(name)
        ties.append(Tie(name, _admittance(engine)))
    operate("Open")
    return ties


def read_loads(engine: Engine) -> list[Load]:
    """The enabled loads, each as one port for each of its phases."""
    loads = engine.Loads
    return [_load(engine, loads.Name().lower(), loads.IsDelta(), loads.kW(), loads.kvar()) for _ in loads]


def read_generators(engine: Engine, names: list[str]) -> list[Load]:
    """These generators, PV systems and batteries, as loads that draw minus their rating."""
    found = []
    for name in names:
        engine.Circuit.SetActiveElement(name)
        rating = float(engine.Properties.Value(RATINGS[name.partition(".")[0]]).replace("----", "nan"))
        found.append(_load(engine, name, engine.Properties.Value("conn").lower().startswith(("d", "ll")), -rating, 0.0))
    return found


def _load(engine: Engine, name: str, delta: bool, kw: float, kvar: float) -> Load:
    """The active element as a load."""
    nodes, phases = _nodes(engine)[0], engine.CktElement.NumPhases()
    returns = np.roll(nodes, -1)[:phases] if delta else np.full(phases, nodes[-1])
    bus = engine.CktElement.BusNames()[0].partition(".")[0].lower()
    return Load(name, bus, np.column_stack([nodes[:phases], returns]), kw, kvar)


def read_controls(engine: Engine, elements: list[Element]) -> list[Control]:
    """Regulators and shunt capacitors among these elements. Leaves the engine's capacitors changed."""
    by_name = {element.name: element for element in elements}
    windings = {engine.RegControls.Transformer().lower(): engine.RegControls.TapWinding() for _ in engine.RegControls}
    regulators = [
        _regulator(engine, by_name[f"transformer.{name}"], winding)
        for name, winding in windings.items()
        if f"transformer.{name}" in by_name
    ]
    shunts = [e for e in elements if e.name.startswith("capacitor.") and (len(e.nodes) == 1 or e.nodes[1].max() < 0)]
    return [control for control in regulators + _capacitors(engine, shunts) if control.highest > control.lowest]


def _regulator(engine: Engine, element: Element, winding: int) -> Control:
    """A tap divides its winding's rows and columns of the primitive matrix by the turns ratio."""
    unit = engine.Transformers
    unit.Name(element.name.partition(".")[2])
    unit.Wdg(winding)
    step = (unit.MaxTap() - unit.MinTap()) / max(unit.NumTaps(), 1) or 1.0
    start = round((unit.Tap() - (unit.MaxTap() + unit.MinTap()) / 2) / step)
    reach = max(unit.NumTaps() // 2, abs(start))
    scale = np.ones((2 * reach + 1, *element.nodes.shape))
    scale[:, winding - 1] = (unit.Tap() / (unit.Tap() + step * (np.arange(-reach, reach + 1) - start)))[:, None]
    scale = scale.reshape(len(scale), -1)
    return Control(element.name, -reach, start, element.y_siemens * (scale[:, :, None] * scale[:, None, :] - 1))


def _capacitors(engine: Engine, banks: list[Element]) -> list[Control]:
    """Switch every bank through its steps, and note its admittance at each."""
    steps, starts = {}, {}
    for bank in banks:
        engine.Capacitors.Name(bank.name.partition(".")[2])
        steps[bank] = engine.Capacitors.NumSteps()
        starts[bank] = 0 if engine.CktElement.IsOpen(1, 0) else int(sum(engine.Capacitors.States()))
    changes = {bank: [-bank.y_siemens] for bank in banks}
    for on in range(1, max(steps.values(), default=0) + 1):
        reaching = [bank for bank in banks if steps[bank] >= on]
        for bank in reaching:
            engine.Capacitors.Name(bank.name.partition(".")[2])
            engine.CktElement.Close(1, 0)
            engine(f"Edit {bank.name} states={[1] * on + [0] * (steps[bank] - on)}")
        build_admittances(engine)
        for bank in reaching:
            engine.Circuit.SetActiveElement(bank.name)
            changes[bank].append(_admittance(engine) - bank.y_siemens)
    for bank in banks:
        changes[bank][starts[bank]] = np.zeros_like(bank.y_siemens)
    switched = {f"capacitor.{engine.CapControls.Capacitor().lower()}" for _ in engine.CapControls}
    return [Control(bank.name, 0, starts[bank], np.array(changes[bank]), bank.name in switched) for bank in banks]
