"""The same power flow in power-grid-model: `asym_line`, a batch of load updates, and node voltages alone as output.

Building its model is timed, as building ours is. Filling its input arrays is not.
"""

from typing import Any

import numpy as np

from benchmarking.workload import TOLERANCE, Workload, fastest, timed
from physgl_torch.errors import name_some
from physgl_torch.feeder.network import GROUND, Feeder

_METHODS = ("iterative_current", "newton_raphson")  # its linear methods do not solve to a tolerance
_TRIAL_STEPS = 100


def why_not(feeder: Feeder) -> str | None:
    """The reason why this feeder cannot be given to power-grid-model, if there is one."""
    try:
        import power_grid_model  # noqa: F401
    except ImportError:
        return "it is not installed (pip install 'physgl-torch[benchmark]')"
    if between := [load.name for load in feeder.loads if (load.ports[:, 1] != GROUND).any() or len(load.ports) == 2]:
        return f"it has no load between phases, to a neutral wire or on a split phase, such as {name_some(between, 2)}"
    if feeder.elements:
        names = name_some((element.name for element in feeder.elements), 2)
        return f"only lines are converted, and the model also has {names}"
    phase = np.append(feeder.node_phase, 0)
    for line in feeder.lines:
        near, far = phase[line.nodes].tolist()
        if near != far or not {*near} <= {1, 2, 3}:
            return f"its nodes have phases a, b and c only, and line {line.name} has a neutral or swaps phases"
    return None


def solve(work: Workload, repeats: int, threads: int) -> tuple[float, np.ndarray, str]:
    """Seconds, (steps, meters) volts and the name of its fastest method."""
    from power_grid_model import PowerGridModel

    feeder, network = work.feeder, _network(work)
    share = np.zeros((len(feeder.loads), 3))
    for row, load in zip(share, feeder.loads, strict=True):
        row[feeder.node_phase[load.ports[:, 0]] - 1] = 1000 / len(load.ports)
    powers = {"p_specified": work.p_kw[..., None] * share, "q_specified": work.q_kvar[..., None] * share}
    nodes = feeder.meter_nodes[:, 0]

    def run(method: str, steps: int | None = None) -> np.ndarray:
        output = PowerGridModel(network, system_frequency=feeder.frequency_hz).calculate_power_flow(
            symmetric=False,
            error_tolerance=TOLERANCE,
            max_iterations=100,
            calculation_method=method,
            update_data={"asym_load": {name: values[:steps] for name, values in powers.items()}},
            threading=threads if threads > 1 else -1,
            output_component_types={"node": ["u"]},
        )
        return output["node"]["u"][:, feeder.node_bus[nodes], feeder.node_phase[nodes] - 1]

    method = min(_METHODS, key=lambda name: fastest(2, lambda: timed(lambda: run(name, _TRIAL_STEPS)))[0])
    return *fastest(repeats, lambda: timed(lambda: run(method))), method


def _network(work: Workload) -> dict[str, np.ndarray]:
    from power_grid_model import LoadGenType, initialize_array

    feeder, tables = work.feeder, {}

    def add(component: str, count: int, **columns: Any) -> None:
        table = initialize_array("input", component, count)
        for name, values in {"id": sum(map(len, tables.values())) + np.arange(count), **columns}.items():
            table[name] = values
        tables[component] = table

    # A phase that a line lacks gets an uncoupled conductor, which no load draws on.
    z = np.array([np.eye(3) * line.z_ohm[0, 0] for line in feeder.lines])
    c = np.zeros(z.shape)
    for k, line in enumerate(feeder.lines):
        own = np.ix_(*[feeder.node_phase[line.nodes[0]] - 1] * 2)
        z[k][own], c[k][own] = line.z_ohm, line.shunt_siemens.imag / (np.pi * feeder.frequency_hz)
    matrices = {
        f"{kind}_{'abc'[row]}{'abc'[col]}": values[:, row, col]
        for kind, values in (("r", z.real), ("x", z.imag), ("c", c))
        for row, col in zip(*np.tril_indices(3), strict=True)
    }
    near, far = feeder.node_bus[[line.nodes[:, 0] for line in feeder.lines]].T
    volts, head = work.source_volts[0], feeder.node_bus[feeder.source_nodes[0]]
    buses = feeder.node_bus[feeder.meter_nodes[:, 0]]
    add("node", len(feeder.bus_names), u_rated=abs(volts) * 3**0.5)
    add("asym_line", len(z), from_node=near, to_node=far, from_status=1, to_status=1, **matrices)
    add("source", 1, node=head, status=1, u_ref=1, u_ref_angle=np.angle(volts), sk=1e20)
    add("asym_load", len(buses), node=buses, status=1, type=LoadGenType.const_power, p_specified=0, q_specified=0)
    return tables
