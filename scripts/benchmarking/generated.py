"""A radial 12.47 kV feeder of any size: a branching three-phase trunk, with a one-phase lateral at each pole."""

import math

import numpy as np

PEAK_KW = 4000.0  # at every size, as is the reach, so that sizes differ in little but their number of loads
_REACH_KM = 6.0
_LOADS_A_LATERAL = 10


def generated_feeder(loads: int, seed: int = 0) -> str:
    """The text of its OpenDSS master file."""
    rng = np.random.default_rng(seed)
    poles = math.ceil(loads / _LOADS_A_LATERAL)
    parents = [int(rng.integers(k + 1)) if rng.random() < 0.2 else k for k in range(poles)]
    depths = [0]
    for parent in parents:
        depths.append(depths[parent] + 1)
    text = [
        "Clear",
        "Set DefaultBaseFrequency=60",
        "New Circuit.generated bus1=p0 basekv=12.47 pu=1.03 r1=0 x1=1e-6 r0=0 x0=1e-6",
        "New Linecode.trunk nphases=3 units=km r1=0.2 x1=0.4 r0=0.5 x0=1.2 c1=9 c0=4",
        "New Linecode.lateral nphases=1 units=km rmatrix=[0.8] xmatrix=[0.85] cmatrix=[6]",
    ]
    for pole, parent in enumerate(parents, 1):
        km = _REACH_KM / max(depths) * rng.uniform(0.5, 1.5)
        text.append(f"New Line.t{pole} bus1=p{parent} bus2=p{pole} linecode=trunk length={km:.5f} units=km")
    for k in range(loads):
        pole, place = divmod(k, _LOADS_A_LATERAL)
        before, phase = f"h{k - 1}" if place else f"p{pole + 1}", pole % 3 + 1
        ends, km = f"bus1={before}.{phase} bus2=h{k}.{phase}", rng.uniform(0.05, 0.15)
        text.append(f"New Line.l{k} phases=1 {ends} linecode=lateral length={km:.5f} units=km")
        text.append(f"New Load.m{k} phases=1 bus1=h{k}.{phase} kv=7.2 kw={PEAK_KW / loads:.6g} pf=0.95")
    return "\n".join([*text, "Set VoltageBases=[12.47]", "CalcVoltageBases", ""])
