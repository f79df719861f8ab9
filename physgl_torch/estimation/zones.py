"""The feeder's tree cut into nested zones, outside which an impedance moves no meter.

A *service area* is a few whole branches with at most 16 meters. On a large feeder, a *district* is a few larger
branches, with the areas that they feed. The *hub* is what is left: the trunk, or the whole of a small feeder.
"""

from dataclasses import dataclass

import numpy as np

HUB = 0
_AREA_METERS = 16
_OPEN_AREAS = 6  # that still take branches, where districts hold the noise that neighbours share
_FEW_METERS = 128  # up to here, all parameters are solved for together
# The hub shrinks as the districts grow, so their work balances at a multiple of the root of the number of meters.
_DISTRICT_METERS = 4.0
_FORK = 0.6  # a zone begins where a branch has at most this share of the meters that its bus feeds
_MOST_METERS = 320  # in a district, as its noise is one dense block
_LARGEST_SHARE = 0.125  # of the meters in a district: the others must tell the noise that all share


@dataclass(frozen=True)
class Zones:
    """Zones are numbered tier by tier: the hub, the districts if any, and the areas if any. Some areas may be empty."""

    counts: tuple[int, ...]  # in each tier
    areas: int
    of_bus: np.ndarray  # (buses,)
    meter_area: np.ndarray  # (meters,) from 0. Every meter has one, even on the trunk, as its noise has a block.
    meter_branch: np.ndarray  # (meters,) the last bus of the hub on the way to it
    load_branch: np.ndarray  # (loads,) the same

    @property
    def districts(self) -> int:
        """0 if there is no such tier."""
        return self.counts[1] if len(self.counts) > 2 else 0

    def district_of(self, bus: np.ndarray) -> np.ndarray:
        """The zone of the district that holds each of these buses; else the hub."""
        zone, districts = self.of_bus[bus], self.districts
        if not districts:
            return np.full(len(bus), HUB)
        return np.where(zone > districts, 1 + (zone - 1 - districts) * districts // self.areas, zone)

    @classmethod
    def of(
        cls, order: list[int], children: list[list[int]], meters: np.ndarray, radial: np.ndarray, *buses: np.ndarray
    ) -> "Zones":
        """`meters` is how many each bus feeds, and `radial` if it feeds no loop. Then the meters' and loads' buses."""
        (meter_bus, load_bus), count = buses, len(buses[0])
        most = min(_DISTRICT_METERS * count**0.5, _MOST_METERS)
        small, large = radial & (meters <= _AREA_METERS), np.zeros_like(radial)
        if most <= _LARGEST_SHARE * count:
            # Lines on either side of a border must differ, or the little that the Hessian leaves out would swamp that.
            above = np.zeros(len(meters))
            for bus, own in enumerate(children):
                above[own] = meters[bus]
            small, large = (radial & (meters <= np.minimum(_FORK * above, limit)) for limit in (_AREA_METERS, most))
        small[order[0]], large[order[0]] = False, False
        walk = _Walk(order[0], children, meters, meter_bus, small, large)
        districts, per_district, area, district = _packed(np.array(walk.branch))
        if count <= _FEW_METERS:
            counts: tuple[int, ...] = (1,)
        else:
            counts = (1, districts, districts * per_district) if districts > 1 else (1, per_district)
        of_bus, branch, bus_area = np.full(len(meters), HUB), np.arange(len(meters)), np.full(len(meters), -1)
        bus_area[list(walk.area_of)] = area[list(walk.area_of.values())]
        if len(counts) > 1:
            of_bus[list(district)] = [1 + each for each in district.values()] if districts > 1 else HUB
            of_bus[bus_area >= 0] = sum(counts[:-1]) + bus_area[bus_area >= 0]
        for bus in order:
            for child in children[bus]:
                of_bus[child], bus_area[child] = max(of_bus[child], of_bus[bus]), max(bus_area[child], bus_area[bus])
                branch[child] = child if of_bus[child] == HUB else branch[bus]
        meter_area = np.where(bus_area[meter_bus] < 0, area[walk.meter_area], bus_area[meter_bus])
        return cls(counts, districts * per_district, of_bus, meter_area, branch[meter_bus], branch[load_bus])


class _Walk:
    """Fills areas depth first, so that the meters of one are neighbours. Each large branch has areas of its own."""

    def __init__(
        self,
        root: int,
        children: list[list[int]],
        meters: np.ndarray,
        meter_bus: np.ndarray,
        small: np.ndarray,
        large: np.ndarray,
    ) -> None:
        self.branch: list[int] = []  # by area: the first bus of its large branch, or −1
        self.area_of: dict[int, int] = {}  # by the first bus of each small branch
        self.meter_area = np.zeros(len(meter_bus), int)  # of those that lie in none
        self._filled: list[int] = []
        self._areas_of: dict[int, list[int]] = {}
        self._open = _OPEN_AREAS if large.any() else 1
        waiting = [(root, -1)]
        while waiting:
            bus, branch = waiting.pop()
            if small[bus]:
                self.area_of[bus] = self._room_for(meters[bus], branch)
                continue
            branch = bus if branch < 0 and large[bus] else branch
            if meters[bus] > meters[children[bus]].sum():
                for meter in np.flatnonzero(meter_bus == bus):
                    self.meter_area[meter] = self._room_for(1, branch)
            waiting += [(child, branch) for child in sorted(children[bus], key=lambda child: -meters[child])]

    def _room_for(self, count: int, branch: int) -> int:
        own = self._areas_of.setdefault(branch, [])
        area = next((k for k in own[-self._open :] if self._filled[k] + count <= _AREA_METERS), len(self.branch))
        if area == len(self.branch):
            own.append(area)
            self.branch.append(branch)
            self._filled.append(0)
        self._filled[area] += count
        return area


def _packed(branch: np.ndarray) -> tuple[int, int, np.ndarray, dict[int, int]]:
    """Districts of equally many areas, by first fit from the largest branch down. Areas of no branch fill the holes.

    Returns their number, the areas in one, each area's new number, and each branch's district.
    """
    firsts, sizes = np.unique(branch[branch >= 0], return_counts=True)
    if not len(firsts):
        return 1, len(branch), np.arange(len(branch)), {}
    room, used, area, district = int(sizes.max()), list[int](), np.zeros(len(branch), int), {}
    lots = [np.flatnonzero(branch == first) for first in firsts[np.argsort(-sizes, kind="stable")]]
    for lot in [*lots, *np.flatnonzero(branch < 0)[:, None]]:
        if (k := next((k for k, count in enumerate(used) if count + len(lot) <= room), len(used))) == len(used):
            used.append(0)
        area[lot], district[int(branch[lot[0]])] = k * room + used[k] + np.arange(len(lot)), k
        used[k] += len(lot)
    district.pop(-1, None)
    return len(used), room, area, district
