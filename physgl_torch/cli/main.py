"""The entry point. It imports nothing heavy, so that help comes back at once."""

import difflib
import gc
import io
import sys
from collections.abc import Sequence

from physgl_torch import __version__
from physgl_torch.cli.failure import BAD_INPUT, explain
from physgl_torch.cli.launching.allocator import keep_memory

VERBS = ("train", "simulate", "check", "fleet")  # each is a module of this package with a function `run(config)`
HELP = """\
usage: physgl VERB [KEY=VALUE ...]
Calibrate the lines and transformers of an OpenDSS feeder from smart meters.

simulate  Write a model with wrong impedances, its readings and the truth.
  physgl simulate feeder=paper13 output=case
check     Show how the inputs are understood and what is wrong with them.
  physgl check data.feeder=case/Master.dss data.readings=case/readings.csv
train     Estimate the values. With no inputs: a simulated, scored case.
  physgl train data.feeder=case/Master.dss data.readings=case/readings.csv \\
    data.source=case/source.csv output=run
  physgl train --multirun feeder=paper13 seed=0,1 output=sweep
fleet     Train and rank many feeders. A row of the table holds data.* values.
  physgl fleet table=feeders.csv output=fleet

data.feeder=FILE     OpenDSS master file, or pandapower JSON file
data.readings=FILE   timestamp, meter, p_kw, q_kvar, v_volt
data.source=FILE     timestamp, v_a, v_b, v_c at the source bus (optional)
data.source_bus=BUS  where that is measured (default: the circuit's source)
data.meters=FILE     meter, load: if meters are not named after their loads
output=FOLDER        default: outputs/DATE/TIME
--cfg job            print every setting (--hydra-help lists Hydra's flags)

Exit status: 0 success, 1 a run failed, 2 bad input or configuration."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, by default the process's own, and return the exit status."""
    if arguments is not None:
        return _dispatch(list(arguments))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console's code page may lack a letter of some name
    # Importing torch makes a million objects. Searching them for cycles, as they come and at exit, is wasted time.
    gc.set_threshold(50_000)
    keep_memory()
    status = _dispatch(sys.argv[1:])
    gc.freeze()
    return status


def _dispatch(arguments: list[str]) -> int:
    if not arguments:
        print(HELP, file=sys.stderr)
        return BAD_INPUT
    verb, *rest = arguments
    if verb == "help" or {"-h", "--help"} & set(arguments):
        print(HELP)
        return 0
    if "--version" in arguments:
        print("physgl-torch", __version__)
        return 0
    completing = bool({"-sc", "--shell-completion"} & set(arguments))
    if verb not in VERBS and (completing or "--hydra-help" in arguments):
        verb, rest = VERBS[0], arguments  # these are the same for every verb
    if verb not in VERBS:
        like = difflib.get_close_matches(verb, VERBS, 1)
        hint = f"Did you mean {like[0]}?" if like else f"Start with one of {', '.join(VERBS)}."
        print(f"physgl: {verb} is not a verb. {hint} See physgl --help.", file=sys.stderr)
        return BAD_INPUT
    try:
        if completing:
            from physgl_torch.cli.launching.completion import complete

            return complete(VERBS, rest)
        from physgl_torch.cli.launching.launch import launch

        return launch(verb, rest)
    except (Exception, KeyboardInterrupt) as error:
        status, message = explain(error)
        print(message, file=sys.stderr)
        return status
