from dataclasses import replace

import numpy as np
import pytest

from physgl_torch import read_feeder
from physgl_torch.report.layout import bus_positions

PLACES = {"s": (500, 500), "a": (510, 500), "b": (520, 520), "c": (530, 500), "d": (510, 490), "e": (510, 480)}


@pytest.fixture(scope="module")
def feeder(tmp_path_factory):
    """s - a - b - c, and a - d - e."""
    master = tmp_path_factory.mktemp("fork") / "Master.dss"
    lines = [f"New Line.{a}{b} bus1={a} bus2={b}" for a, b in ("sa", "ab", "bc", "ad", "de")]
    master.write_text("\n".join(["New Circuit.fork bus1=s basekv=12.47", *lines, "New Load.c bus1=c kv=12.47 kw=9"]))
    return read_feeder(master)


def laid_out(feeder, places):
    bus_xy = np.array([places.get(bus, (np.nan, np.nan)) for bus in feeder.bus_names], float)
    xy, located = bus_positions(replace(feeder, bus_xy=bus_xy))
    return dict(zip(feeder.bus_names, map(tuple, xy), strict=True)), set(np.array(feeder.bus_names)[located])


def without(names):
    return {bus: place for bus, place in PLACES.items() if bus not in names}


def test_the_models_coordinates_are_used_as_they_are(feeder):
    assert laid_out(feeder, PLACES) == (PLACES, set(PLACES))


@pytest.mark.parametrize("places", [{}, {"c": (1, 2)}, dict.fromkeys(PLACES, (0, 0))])
def test_without_coordinates_the_map_is_a_tree_with_a_row_for_each_end(feeder, places):
    xy, located = laid_out(feeder, places)
    assert not located
    assert {bus: x for bus, (x, _) in xy.items()} == {"s": 0, "a": 1, "b": 2, "c": 3, "d": 2, "e": 3}
    assert xy["b"][1] == xy["c"][1] != xy["d"][1] == xy["e"][1]
    assert xy["a"][1] == (xy["c"][1] + xy["e"][1]) / 2


@pytest.mark.parametrize("blank", [(np.nan, np.nan), (0, 0)])
def test_a_bus_with_no_place_goes_between_its_neighbours(feeder, blank):
    xy, located = laid_out(feeder, PLACES | {"b": blank})
    assert xy["b"] == pytest.approx((520, 500))
    assert located == set("sacde")


def test_the_origin_is_a_place_if_the_feeder_is_near_it(feeder):
    places = {bus: (x - 500, y - 500) for bus, (x, y) in PLACES.items()}
    assert laid_out(feeder, places) == (places, set(places))


@pytest.mark.parametrize("missing", ["de", "s", "sbcd"])
def test_a_branch_with_no_places_is_drawn_close_by_with_no_bus_on_another(feeder, missing):
    xy, _ = laid_out(feeder, without(missing))
    assert xy.items() >= without(missing).items()
    assert len(set(xy.values())) == len(xy)
    assert all(np.hypot(*np.subtract(xy[bus], xy["a"])) <= 15 for bus in missing)
