"""Time and peak memory of a Python process of its own.

A new process starts with its parent's peak as its own. So this file, which imports little, stands between them.
"""

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path


class Failed(Exception):
    """The measured process ended with an error."""


def peak_bytes(who: int = resource.RUSAGE_SELF) -> int:
    """The most resident memory so far."""
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def measured(arguments: list[str], threads: int) -> tuple[float, int, str]:
    """Seconds, peak bytes and standard output of `python ARGUMENTS`."""
    limits = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    path = os.pathsep.join(filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")]))
    environment = os.environ | limits | {"PYTHONPATH": path}
    done = subprocess.run([sys.executable, __file__, *arguments], env=environment, capture_output=True, text=True)
    if done.returncode:
        raise Failed(" ".join(done.stderr.split())[-400:] or "The process was killed, perhaps for lack of memory.")
    seconds, peak, output = json.loads(done.stdout)
    return seconds, peak, output


if __name__ == "__main__":
    began = time.perf_counter()
    child = subprocess.run([sys.executable, *sys.argv[1:]], stdout=subprocess.PIPE, text=True)
    print(json.dumps([time.perf_counter() - began, peak_bytes(resource.RUSAGE_CHILDREN), child.stdout]))
    sys.exit(bool(child.returncode))
