"""Small circuits written for the tests, and OpenDSS as the judge of their voltages."""

import numpy as np
import opendssdirect

CODES = """
New Linecode.open3 nphases=3 units=km rmatrix=[.32|.06 .31|.06 .06 .32] xmatrix=[.72|.33 .73|.29 .33 .72]
~ cmatrix=[9|-2 9|-1 -2 9]
New Linecode.cable3 nphases=3 units=km r1=.45 x1=.12 r0=.9 x0=.4 c1=200 c0=200
New Linecode.spur1 nphases=1 units=km rmatrix=[1.1] xmatrix=[.8] cmatrix=[7]
New Linecode.pair2 nphases=2 units=km rmatrix=[.9|.05 .9] xmatrix=[.36|.27 .36] cmatrix=[0|0 0]
New Linecode.street4 nphases=4 units=km rmatrix=[.37|.05 .37|.05 .05 .37|.05 .05 .05 .5]
~ xmatrix=[.76|.68 .76|.66 .68 .76|.67 .67 .67 .78] cmatrix=[0|0 0|0 0 0|0 0 0 0]
"""

# A delta-wye transformer, a neutral, and wye, delta and three-phase loads.
TINY = f"""
Clear
New Circuit.tiny bus1=hv basekv=11 r1=0 x1=1e-4 r0=0 x0=1e-4
{CODES}
New Transformer.t phases=3 buses=[hv lv.1.2.3.4] conns=[delta wye] kvs=[11 .4] kvas=[400 400] xhl=4 %loadloss=1
New Reactor.earth phases=1 bus1=lv.4 r=.05 x=0
New Line.street bus1=lv.1.2.3.4 bus2=end.1.2.3.4 linecode=street4 length=.15 units=km
New Reactor.rod phases=1 bus1=end.4 r=2 x=0
New Load.wye bus1=end.1.4 phases=1 kv=.23 kw=9
New Load.delta bus1=end.2.3 phases=1 conn=delta kv=.4 kw=12
New Load.motor bus1=end phases=3 conn=delta kv=.4 kw=20
"""


def town(blocks=3):
    """Every kind of element: geometry, regulators, capacitors, a switch, a loop, spurs and split-phase services."""
    rows = [
        "Clear",
        "New Circuit.town bus1=grid basekv=66 pu=1.02",
        CODES,
        "New Wiredata.w gmrac=.4 radius=.6 rac=.3 gmrunits=cm radunits=cm runits=km",
        "New Linegeometry.pole nconds=3 nphases=3 units=m",
        *(f"~ cond={k + 1} wire=w x={x} h=9" for k, x in enumerate((-1, 0.3, 1.1))),
        "New Transformer.sub phases=3 buses=[grid head] conns=[delta wye] kvs=[66 11] kvas=[9000 9000] xhl=7",
        "New Line.out bus1=head bus2=pre geometry=pole length=2500 units=ft",
        "New Transformer.reg phases=3 buses=[pre post] kvs=[11 11] kvas=[9000 9000] xhl=.02 %loadloss=.001",
        "New Regcontrol.reg transformer=reg winding=2 vreg=123 band=2 ptratio=52.9",
        "New Line.breaker bus1=post bus2=b0 switch=yes",
    ]
    for k in range(1, blocks + 1):
        phase, code = k % 3 + 1, ("open3", "cable3")[k % 2]
        rows += [
            f"New Line.main{k} bus1=b{k - 1} bus2=b{k} linecode={code} length={3 / blocks} units=km",
            f"New Load.shop{k} bus1=b{k} phases=3 conn={('wye', 'delta')[k % 2]} kv=11 kw={500 / blocks}",
            f"New Load.pump{k} bus1=b{k}.{phase}.{phase % 3 + 1} phases=1 conn=delta kv=11 kw={300 / blocks}",
            f"New Line.spur{k} bus1=b{k}.{phase} bus2=s{k}.{phase} linecode=spur1 length=.8 units=km",
            f"New Load.farm{k} bus1=s{k}.{phase} phases=1 kv=6.35 kw={300 / blocks}",
            f"New Transformer.can{k} phases=1 windings=3 buses=[s{k}.{phase} x{k}.1.0 x{k}.0.2] kvs=[6.35 .12 .12]",
            "~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.4 %rs=[.6 1.2 1.2] %imag=.5",
            f"New Line.drop{k} bus1=x{k}.1.2 bus2=h{k}.1.2 linecode=pair2 length=20 units=m",
            f"New Load.house{k} bus1=h{k}.1.2 phases=2 kv=.208 kw=8",
        ]
    rows += [
        f"New Line.tie bus1=b1 bus2=b{blocks} linecode=open3 length=6 units=km",
        f"New Capacitor.bank bus1=b{blocks} kv=11 kvar=900",
        "New Reactor.shunt bus1=b1 kv=11 kvar=100",
    ]
    return "\n".join(rows) + "\n"


def village(lengths=None, phases=None):
    """A four-wire street of 20 homes, two of them down a single-phase lane. `lengths` scales lines by name."""
    lengths, phases = lengths or {}, phases or {}
    rows = ["Clear", "New Circuit.village bus1=hv basekv=11 r1=0 x1=1e-4 r0=0 x0=1e-4", CODES]
    rows += [row for row in TINY.splitlines() if row.startswith(("New Transformer", "New Reactor.earth"))]

    def line(name, start, end, code, metres):
        rows.append(
            f"New Line.{name} bus1={start} bus2={end} linecode={code} length={metres * lengths.get(name, 1)} units=m"
        )

    line("exit", "lv.1.2.3.4", "joint.1.2.3.4", "street4", 20)
    for k in range(6):
        line(f"street{k}", f"{f'p{k - 1}' if k else 'joint'}.1.2.3.4", f"p{k}.1.2.3.4", "street4", 45)
        for home in range(3 * k, 3 * k + 3):
            rows.append(
                f"New Load.home{home} bus1=p{k}.{phases.get(f'home{home}', home % 3 + 1)}.4 phases=1 kv=.23 kw=3"
            )
    lane = phases.get("lane", 2)
    for k, start in enumerate(("p3", "lane0")):
        line(f"lane{k}", f"{start}.{lane}.4", f"lane{k}.{lane}.4", "pair2", 50)
        rows.append(f"New Load.cottage{k} bus1=lane{k}.{lane}.4 phases=1 kv=.23 kw=3")
    rows.append("New Reactor.rod phases=1 bus1=p5.4 r=10 x=0")
    return "\n".join(rows) + "\n"


def engine_with(text):
    engine = opendssdirect.dss.NewContext()
    engine.Basic.AllowChangeDir(False)
    engine(text)
    engine("Set maxiterations=200\nSolve\nSet controlmode=off tolerance=1e-10")
    return engine


def opendss_volts(text, p_kw, q_kvar, source_bus, before_step=None):
    """(steps, loads) meter volts and (steps, 3) source phasors. `before_step(step)` gives commands to run first."""
    engine = engine_with(text)
    engine("Batchedit Load..* model=1 vminpu=.3 vlowpu=.2 vmaxpu=3")
    meters, source = np.empty(p_kw.shape), np.empty((len(p_kw), 3), complex)
    for step in range(len(p_kw)):
        if before_step:
            engine(before_step(step))
        for k, _ in enumerate(engine.Loads):
            engine.Loads.kW(p_kw[step, k])
            engine.Loads.kvar(q_kvar[step, k])
        engine.Solution.Solve()
        assert engine.Solution.Converged()
        for k, _ in enumerate(engine.Loads):
            volts = np.asarray(engine.CktElement.Voltages()).view(complex)
            three_phase_wye = engine.Loads.Phases() == 3 and not engine.Loads.IsDelta()
            meters[step, k] = abs(volts[0] - volts[3 if three_phase_wye else 1])
        engine.Circuit.SetActiveBus(source_bus)
        source[step] = np.asarray(engine.Bus.Voltages()).view(complex)[:3]
    return meters, source


def varying_loads(feeder, steps, seed=0):
    """(steps, loads) kW and kvar: a daily swing that all share, times each load's own scatter."""
    rng = np.random.default_rng(seed)
    daily = 0.65 + 0.3 * np.sin(np.arange(steps) * np.pi / 12)[:, None]
    p_kw = [load.kw for load in feeder.loads] * daily * rng.gamma(4, 0.25, (steps, len(feeder.loads)))
    return p_kw, p_kw * np.tan(np.arccos(rng.uniform(0.9, 1, p_kw.shape)))


def estate(cans=5):
    """Centre-tapped transformers with three homes each, a three-phase one with three, and one with a lone customer."""
    rows = ["Clear", "New Circuit.estate bus1=head basekv=11 r1=0 x1=1e-4 r0=0 x0=1e-4", CODES]

    def can(name, bus, secondary):
        rows.append(f"New Transformer.{name} phases=1 windings=3 buses=[{bus} {secondary}.1.0 {secondary}.0.2]")
        rows.append("~ kvs=[6.35 .12 .12] kvas=[37 37 37] xhl=2 xht=2 xlt=1.4 %rs=[.6 1.2 1.2]")

    def home(line, name, secondary):
        rows.append(f"New Line.{line} bus1={secondary}.1.2 bus2={name}.1.2 linecode=pair2 length=25 units=m")
        rows.append(f"New Load.{name} bus1={name}.1.2 phases=2 kv=.208 kw=10")

    for k in range(cans):
        rows.append(f"New Line.main{k} bus1={f'b{k - 1}' if k else 'head'} bus2=b{k} linecode=open3 length=2 units=km")
        can(f"can{k}", f"b{k}.{k % 3 + 1}", f"x{k}")
        for j in range(3):
            home(f"drop{k}_{j}", f"home{k}_{j}", f"x{k}")
    can("lone", "b1.3", "xl")
    home("lone_drop", "farm", "xl")
    rows.append("New Transformer.pad phases=3 buses=[b2 mall] conns=[delta wye] kvs=[11 .4] kvas=[300 300] xhl=4")
    rows += [f"New Load.shop{phase} bus1=mall.{phase} phases=1 kv=.23 kw=60" for phase in (1, 2, 3)]
    rows.append(f"New Load.works bus1=b{cans - 1} phases=3 kv=11 kw=900")
    return "\n".join(rows) + "\n"


def branches(count=6, cans=5):
    """Three-phase branches of a trunk, each with transformers of three homes."""
    rows = [estate(1).partition("New Line.main0")[0]]
    for k in range(count):
        rows.append(f"New Line.trunk{k} bus1={f't{k - 1}' if k else 'head'} bus2=t{k} linecode=open3 length=2 units=km")
        for j in range(cans):
            bus, start = f"b{k}_{j}", f"b{k}_{j - 1}" if j else f"t{k}"
            rows += [
                f"New Line.{bus} bus1={start} bus2={bus} linecode=cable3 length=4 units=km",
                f"New Transformer.{bus} phases=1 windings=3 buses=[{bus}.{j % 3 + 1} x{bus}.1.0 x{bus}.0.2]",
                "~ kvs=[6.35 .12 .12] kvas=[37 37 37] xhl=2 xht=2 xlt=1.4 %rs=[.6 1.2 1.2]",
            ]
            for home in (f"h{bus}_{i}" for i in range(3)):
                rows.append(f"New Line.{home} bus1=x{bus}.1.2 bus2={home}.1.2 linecode=pair2 length=25 units=m")
                rows.append(f"New Load.{home} bus1={home}.1.2 phases=2 kv=.208 kw=10")
    return "\n".join(rows) + "\n"


# With these in estimation/zones.py, a feeder of 90 meters is cut as one of thousands would be.
SMALL_ZONES = {"_AREA_METERS": 6, "_FEW_METERS": 0, "_DISTRICT_METERS": 1.7, "_LARGEST_SHARE": 1}
