"""Any mix of the ways of saving a table gives its values back; any damage gives values or a clear error."""

import contextlib
import gzip

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from physgl_torch.errors import InputError
from physgl_torch.readings.read import read_readings

HEADERS = {
    "timestamp": {"timestamp": 1, " Date Time ": 1, "READ_TIME": 1},
    "meter": {"meter": 1, "Meter ID": 1},
    "p_kw": {"p_kw": 1, "P (W)": 1000, "kWh": 0.25},
    "q_kvar": {"q_kvar": 1, "Q [kvarh]": 0.25},
    "v_volt": {"v_volt": 1, "Voltage kV": 1e-3},
}


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    headers=st.fixed_dictionaries({column: st.sampled_from(list(names)) for column, names in HEADERS.items()}),
    order=st.permutations(list(HEADERS)),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    notation=st.sampled_from(["%Y-%m-%d %H:%M:%S", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d %b %Y %H:%M"]),
    blank=st.sampled_from(["", "-", "NULL", "N/A"]),
    title=st.sampled_from(["", "Export; of, meters\n\n", "sep=;\n"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    switches=st.tuples(st.booleans(), st.booleans(), st.booleans()),
    seed=st.integers(0, 2**16),
)
def test_any_mix_of_conventions_gives_the_values_back(
    export, street, tmp_path_factory, headers, order, marks, encoding, notation, blank, title, newline, switches, seed
):
    index, quoted, packed = switches
    rng = np.random.default_rng(seed)
    clean = export(12, f"2025-{rng.integers(1, 13)}-{rng.integers(13, 28)} 22:30", "15min")
    clean.p[:, 0] -= 3
    table = clean.table.assign(timestamp=clean.table.timestamp.dt.strftime(notation))
    for column, values in {"p_kw": clean.p, "q_kvar": clean.q, "v_volt": clean.v}.items():
        values[rng.integers(12), rng.integers(4)] = np.nan
        table[column] = values.ravel() * HEADERS[column][headers[column]]
    rows = rng.permutation(np.append(np.arange(48), rng.integers(48, size=5)))
    table = table.iloc[rows][order].rename(columns=headers)
    text = title + table.to_csv(sep=marks[0], decimal=marks[1], na_rep=blank, index=index, quoting=int(quoted))
    data = text.replace("\n", newline).encode(encoding)
    (path := tmp_path_factory.getbasetemp() / "mixed.csv").write_bytes(gzip.compress(data) if packed else data)
    assert clean.matches(read_readings(path, street))


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(
    damage=st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 30), st.text('",;\n\t-.:0 9eé\0', max_size=4)), max_size=3
    ),
    which=st.integers(0, 2),
)
def test_a_damaged_file_never_crashes_the_reader(export, street, tmp_path_factory, damage, which):
    clean = export(3)
    texts = [clean.table.to_csv(index=False), clean.source.to_csv(index=False), "meter,load,measures\nna,na,c\n"]
    for place, length, filler in damage:
        at = int(place * len(texts[which]))
        texts[which] = texts[which][:at] + filler + texts[which][at + length :]
    paths = [tmp_path_factory.getbasetemp() / f"damaged{k}.csv" for k in range(3)]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text, encoding="utf-8")
    with contextlib.suppress(InputError):
        readings = read_readings(paths[0], street, *paths[1:])
        assert readings.times.is_monotonic_increasing
        assert readings.v_volt.shape == (len(readings.source_volts), len(readings.meter_names))
