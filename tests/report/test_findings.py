import numpy as np
import pytest
from report.made_up import made_up_result

from physgl_torch import read_feeder
from physgl_torch.report.findings import by_line, by_meter, counts


@pytest.fixture(scope="module")
def result():
    return made_up_result(read_feeder("paper13"))


def test_a_lines_row_has_its_buses_and_the_means_of_its_self_terms(result):
    table = by_line(result.feeder, result.lines)
    for line, row in zip(result.feeder.lines, table.itertuples(), strict=True):
        record = np.diag(line.z_ohm).mean()
        assert (row.line, row.start, row.end) == (line.name, *result.feeder.node_bus[line.nodes[:, 0]])
        assert row.r_gis_ohm + 1j * row.x_gis_ohm == pytest.approx(record)
        assert row.r_ohm + 1j * row.x_ohm == pytest.approx(record * (1 + row.change_percent / 100))
        assert row.r_margin_ohm + 1j * row.x_margin_ohm == pytest.approx(1.96 * 0.05 * record)


def test_meters_come_in_order_of_urgency_each_at_the_bus_of_its_load(result):
    table, feeder = by_meter(result.feeder, result.meters), result.feeder
    assert table["flag"].tolist()[:4] == ["wrong_phase", "stuck", "no_readings", ""]
    assert {row.load: feeder.bus_names[row.bus] for row in table.itertuples()} == {x.name: x.bus for x in feeder.loads}


def test_the_counts_are_of_lines_and_not_of_their_entries(result):
    line = result.feeder.entries.line
    lines = result.lines.assign(significant=line < 3, determined=np.where(line % 4, 0.9, 0.1))
    assert counts(by_line(result.feeder, lines), result.meters) == {
        "lines": 6,
        "differ": 3,
        "differ_weakly": 1,
        "undetermined": 2,
        "grouped": 2,
        "groups": 1,
        "visits": 2,
        "unread": 1,
    }
