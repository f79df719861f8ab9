"""A substation of any size: copies of `suburb` along one trunk. As a module, it writes one: COPIES FOLDER."""

import re
import sys
from importlib.resources import files
from pathlib import Path

PEAK_KW = 2200.0  # of each copy
SOURCE_BUS = "head"
_TRUNK_FT = 3000.0  # at every size
_BUILT_IN = files("physgl_torch.feeder") / "builtin"
_OWN = re.compile(r"(New|Open) (Line|Load|Capacitor|Transformer)\.(?!substation )")
_NAME = re.compile(r"(?<=Line\.)|(?<=Load\.)|(?<=Capacitor\.)|(?<=Transformer\.)|(?<=bus[12]=)")
_BUSES = re.compile(r"(?<=buses=\[)[^\]]*")


def _renamed(command: str, prefix: str) -> str:
    return _BUSES.sub(lambda buses: " ".join(prefix + bus for bus in buses[0].split()), _NAME.sub(prefix, command))


def write_substation(copies: int, folder: Path) -> Path:
    """The master file. The source and the trunk are as many times as stiff as there are copies."""
    script = (_BUILT_IN / "suburb.dss").read_text().splitlines()
    places = [row.split(",") for row in (_BUILT_IN / "suburb.csv").read_text().splitlines()]
    height = 1.1 * (max(float(y) for *_, y in places) - min(float(y) for *_, y in places))
    text = [
        "Clear",
        f"New Circuit.substation basekv=69 pu=1.04 MVAsc3={900 * copies} MVAsc1={800 * copies}",
        f"New Transformer.substation phases=3 buses=[sourcebus {SOURCE_BUS}] conns=[delta wye] kvs=[69 12.47] "
        f"kvas=[{10000 * copies} {10000 * copies}] xhl=8 %loadloss=0.6",
        "New Linecode.busway nphases=3 units=kft c1=0 c0=0 "
        + " ".join(f"{name}={ohm / copies:.6g}" for name, ohm in {"r1": 0.1, "x1": 0.15, "r0": 0.2, "x0": 0.4}.items()),
        *(command for command in script if command.startswith(("New Linecode", "New XfmrCode"))),
    ]
    coordinates = [f"{bus},{x},{float(y) - height}" for bus, x, y in places if bus == SOURCE_BUS]
    for k in range(copies):
        ends = f"bus1={f'f{k - 1}_' if k else ''}{SOURCE_BUS} bus2=f{k}_{SOURCE_BUS}"
        text.append(f"New Line.busway{k} {ends} linecode=busway length={_TRUNK_FT / copies:.6g} units=ft")
        text += [_renamed(command, f"f{k}_") for command in script if _OWN.match(command)]
        coordinates += [f"f{k}_{bus},{x},{float(y) + k * height}" for bus, x, y in places if bus != "sourcebus"]
    text += ["Set VoltageBases=[69 12.47 0.48 0.208]", "CalcVoltageBases", "Buscoords coordinates.csv"]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "coordinates.csv").write_text("\n".join([*coordinates, ""]))
    (folder / "Master.dss").write_text("\n".join([*text, ""]))
    return folder / "Master.dss"


if __name__ == "__main__":
    print(write_substation(int(sys.argv[1]), Path(sys.argv[2])))
