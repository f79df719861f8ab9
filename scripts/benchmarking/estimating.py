"""Prints the seconds of `estimate` on a pickled feeder and readings, and the memory that it takes beyond them."""

import json
import pickle
import sys
from pathlib import Path

import psutil

from benchmarking.process import peak_bytes
from benchmarking.workload import timed
from physgl_torch import estimate

if __name__ == "__main__":
    with Path(sys.argv[1]).open("rb") as file:
        feeder, readings = pickle.load(file)
    before = psutil.Process().memory_info().rss
    seconds, _ = timed(lambda: estimate(feeder, readings, device="cpu"))
    print(json.dumps([seconds, peak_bytes() - before]))
