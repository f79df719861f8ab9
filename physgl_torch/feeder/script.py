"""A user's DSS files as one list of commands, and an OpenDSS engine that has run it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from opendssdirect import DSSException

from physgl_torch.errors import InputError
from physgl_torch.feeder.flatten import flatten
from physgl_torch.feeder.syntax import Engine, new_engine

PATIENT = "Set maxiterations=200 maxcontroliter=200"


@dataclass(frozen=True)
class Script:
    """Commands that build the model from any working folder, and what the user should know of them."""

    commands: tuple[str, ...]
    warnings: tuple[str, ...] = ()


def load_model(master: Path) -> tuple[Engine, Script]:
    """A private engine that holds the model of this master file. Loading it opens nothing and writes nothing."""
    if not master.is_file():
        cause = "is a folder. Name the master file in it" if master.is_dir() else "no such file"
        raise InputError(f"{master}: {cause}.")
    commands, warnings = flatten(master)
    engine, done = new_engine(), 0
    while done < len(commands):
        command = commands[done]
        try:
            engine.Text.Command(command.text)
            done += 1
            continue
        except DSSException as error:
            engine.Basic.ClearAll()
            cause = " ".join(str(error.args[-1]).split())
            if command.text == "Solve" and unsettled(error) and commands[done - 1].text != PATIENT:
                commands.insert(done, command._replace(text=PATIENT))
            elif command.text == "Solve" and unsettled(error):
                commands = commands[:done] + [later for later in commands[done:] if later.text != "Solve"]
                warnings.append(f"{command.place}: the controls do not settle, so Solve is left out from here on.")
            elif command.text.startswith(("Buscoords ", "Latlongcoords ")):
                del commands[done]
                warnings.append(f"{command.place}: the bus coordinates are left out: {cause}")
            else:
                raise InputError(f"{command.place}: OpenDSS rejects `{command.text[:100]}`:\n{cause[:400]}") from None
        # Start afresh, so that the engine holds exactly what the commands build.
        engine, done = new_engine(), 0
    return engine, Script(tuple(command.text for command in commands), tuple(warnings))


def unsettled(error: DSSException) -> bool:
    """Whether a Solve failed only because taps or capacitors kept moving."""
    return "control iterations" in str(error).lower()


@contextmanager
def rebuilt(commands: Sequence[str]) -> Iterator[Engine]:
    """A private engine that has run the commands of a `Script`."""
    engine = new_engine()
    try:
        try:
            engine("\n".join(commands))
        except DSSException as error:
            raise InputError(f"The model no longer loads. Has a file that it names been moved?\n{error}") from None
        yield engine
    finally:
        engine.Basic.ClearAll()
