"""`physgl check`: how the inputs are understood, and all that is wrong with them. It writes nothing."""

from physgl_torch.cli.compose import Config
from physgl_torch.cli.inputs import named_feeder, reader_arguments, tables
from physgl_torch.cli.outcome import Outcome
from physgl_torch.cli.paths import matches
from physgl_torch.errors import InputError
from physgl_torch.feeder.network import Feeder
from physgl_torch.readings.read import inspect_inputs


def run(config: Config) -> Outcome:
    """The report on good inputs. On bad ones the report is printed, and the problems are raised together."""
    arguments = reader_arguments(config)
    try:
        feeder = named_feeder(config)
    except InputError as error:
        # The tables are read against the model, so without one only their absence can be told.
        absent = [path for path in tables(config).values() if not matches(path)]
        raise InputError("\n".join([str(error), *(f"{path}: no such file." for path in absent)])) from error
    if "readings" not in arguments:
        return Outcome(f"{_describe(feeder)}\n\nThe model can be read. Add data.readings=FILE to check its readings.")
    inspection = inspect_inputs(feeder=feeder, **arguments)
    report = f"{_describe(feeder)}\n\n{inspection.text()}"
    if inspection.problems:
        print(report, flush=True)
        count = len(inspection.problems)
        raise InputError(f"{count} problem{'s' * (count > 1)} to put right before physgl train; see above.")
    return Outcome(report)


def _describe(feeder: Feeder) -> str:
    volts = ", ".join(f"{abs(phase):,.0f}" for phase in feeder.source_volts)
    facts = [
        f"source bus {feeder.source_bus}, at {volts} V to ground, {feeder.frequency_hz:g} Hz",
        f"{len(feeder.bus_names):,} buses, {len(feeder.node_bus):,} nodes, {len(feeder.lines):,} lines to estimate",
        f"{len(feeder.loads):,} loads of {sum(load.kw for load in feeder.loads):,.0f} kW in all",
        f"{len(feeder.controls):,} regulator taps and switched capacitors",
        *(f"warning: {warning}" for warning in feeder.warnings),
    ]
    return "\n  ".join([str(feeder.master), *facts])
