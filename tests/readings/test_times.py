"""Stamps, zones, rates and clock shifts."""

import numpy as np
import pandas as pd
import pytest

from physgl_torch.errors import InputError
from physgl_torch.readings.read import read_readings

ZURICH = "Europe/Zurich"


def written(table, notation):
    return table.assign(timestamp=table.timestamp.dt.strftime(notation))


def local(table):
    return table.assign(timestamp=table.timestamp.dt.tz_localize(None))


@pytest.mark.parametrize(
    "notation",
    [
        *("%Y-%m-%dT%H:%M:%S.000", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y %H.%M", "%Y/%m/%d %H:%M"),
        *("%d-%b-%y %I:%M%p", "%a, %B %d, %Y %H:%M", "%Y%m%d%H%M", "%Y%m%dT%H%M%S", "%d%b%Y:%H:%M:%S"),
    ],
)
def test_every_notation_gives_the_same_times(notation, clean, street):
    assert clean.matches(read_readings(written(clean.table, notation), street, written(clean.source, notation)))


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_epoch_stamps_are_utc(unit, export, street):
    clean = export(tz="UTC")
    table = clean.table.assign(timestamp=clean.table.timestamp.dt.as_unit(unit).astype("int64"))
    assert clean.matches(read_readings(table, street, clean.source))


def test_spreadsheet_day_numbers_are_local_times(clean, street):
    days = (clean.table.timestamp - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")
    assert clean.matches(read_readings(clean.table.assign(timestamp=days.round(5)), street, clean.source))


def test_date_and_time_may_be_two_columns_with_midnight_as_24(export, street):
    clean = export(start="2025-01-13 00:30")
    stamps = clean.table.pop("timestamp")
    table = clean.table.assign(Date="13/01/2025", Time=stamps.dt.strftime("%H:%M").replace("00:00", "24:00"))
    assert clean.matches(read_readings(table, street))


def test_one_ambiguous_date_needs_the_setting(export, street):
    clean = export(start="2025-02-01")
    table = written(clean.table, "%d/%m/%Y %H:%M")
    with pytest.raises(InputError, match=r"01/02/2025.*\nSet data.date_order=dmy or data.date_order=mdy"):
        read_readings(table, street)
    assert clean.matches(read_readings(table, street, date_order="dmy"))


@pytest.mark.parametrize("notation", ["%d/%m/%Y %H:%M", "%m/%d/%y %H:%M"])
def test_daily_files_show_the_order_of_their_dates_together(notation, export, street, tmp_path):
    clean = export(144, "2025-02-03")
    for day, rows in clean.table.groupby(clean.table.timestamp.dt.day):
        written(rows, notation).to_csv(tmp_path / f"{day}.csv")
    readings = read_readings(tmp_path, street)
    assert clean.matches(readings)
    assert "data.date_order" in readings.warnings[0]


@pytest.mark.parametrize("start", ["2025-03-29 12:00", "2025-10-25 12:00"])
@pytest.mark.parametrize(
    "order",
    [
        lambda t: t,
        lambda t: t[::-1],
        lambda t: t.sort_values([*t.columns[:2]], kind="stable"),
        lambda t: pd.concat([t, t]),
    ],
)
def test_local_stamps_cross_both_changes_of_daylight_saving(start, order, export, street):
    clean = export(start=start, tz=ZURICH)
    source = clean.source.assign(timestamp=clean.source.timestamp.dt.tz_convert("UTC"))
    assert clean.matches(read_readings(order(local(clean.table)), street, source, timezone=ZURICH))


@pytest.mark.parametrize("notation", ["%Y-%m-%d %H:%M%z", "%d.%m.%Y %H:%M %Z"])
def test_offsets_need_no_setting(notation, export, street):
    clean = export(start="2025-10-25 12:00", tz=ZURICH)
    assert clean.matches(read_readings(written(clean.table, notation), street, clean.source))


def test_a_repeated_hour_that_nothing_resolves_is_a_gap(export, street):
    clean = export(start="2025-10-25 12:00", tz=ZURICH)
    shuffled = read_readings(local(clean.table).sample(frac=1, random_state=0), street, timezone=ZURICH)
    assert shuffled.times.tolist() == [time for time in clean.times if time.hour != 2]
    assert "repeat that hour" in shuffled.warnings[0]
    assert "set data.timezone=" in read_readings(local(clean.table), street).warnings[0]


def test_stamps_in_the_skipped_hour_are_not_in_that_zone(export, street):
    with pytest.raises(InputError, match="2025-03-30 02:00 does not exist in Europe/Zurich"):
        read_readings(export(start="2025-03-30").table, street, timezone=ZURICH)


def test_local_and_absolute_stamps_are_never_matched_by_guess(export, street):
    clean = export(tz="Etc/GMT-10")
    with pytest.raises(InputError, match=r"carry no offset.*\n.*data\.timezone"):
        read_readings(local(clean.table), street, clean.source)
    assert clean.matches(read_readings(local(clean.table), street, clean.source, timezone="+10:00"))


@pytest.mark.parametrize("stray", ["1970-01-01 00:00:00", "1970-01-01T00:00:00Z", "0000-00-00 00:00:00", "9999-12-31"])
def test_a_stray_date_is_left_out(stray, clean, street):
    table = written(clean.table, "%Y-%m-%d %H:%M")
    readings = read_readings(pd.concat([table[:1].assign(timestamp=stray), table]), street, clean.source)
    assert clean.matches(readings)
    assert "far from all the others" in readings.warnings[0]


def test_stamps_that_wander_by_seconds_share_a_step(clean, street):
    late = pd.to_timedelta(np.random.default_rng(0).integers(-9, 30, len(clean.table)), "s")
    assert clean.matches(read_readings(clean.table.assign(timestamp=clean.table.timestamp + late), street))


def faster(clean, stamp):
    """The source every ten minutes, with the clean values as the means of its intervals, or at its instants."""
    offsets = {"start": (0, 10, 20), "end": (-20, -10, 0), "instant": (-10, 0, 10)}[stamp]
    wobble = np.random.default_rng(1).normal(0, 1.5, (3, len(clean.times), 1))
    wobble -= wobble[1] if stamp == "instant" else wobble.mean(0)
    parts = [
        pd.DataFrame(clean.volts + own, clean.times + pd.Timedelta(minutes=offset), ["v_a", "v_b", "v_c"])
        for offset, own in zip(offsets, wobble, strict=True)
    ]
    return pd.concat(parts)


@pytest.mark.parametrize("stamp", ["start", "end", "instant"])
def test_a_faster_source_is_brought_to_the_meters_intervals(stamp, export, street):
    clean = export(200)
    assert clean.matches(read_readings(clean.table, street, faster(clean, stamp), stamp=stamp))
    found = read_readings(clean.table, street, faster(clean, stamp))
    assert clean.matches(found)
    assert f"data.stamp={stamp}" in found.warnings[0]


def test_a_faster_source_needs_the_setting_where_the_voltages_cannot_tell(export, street):
    clean = export(10)
    with pytest.raises(InputError, match=r"data\.stamp=start, end or instant"):
        read_readings(clean.table, street, faster(clean, "end"))


def test_a_slower_source_leaves_gaps(clean, street):
    readings = read_readings(clean.table, street, clean.source[::2])
    clean.volts[1::2] = np.nan
    assert clean.matches(readings)
    assert "no voltage at 24 of the meters' 48 steps" in readings.warnings[0]


def test_headers_say_which_end_of_the_interval_a_stamp_is(export, street):
    clean = export(10)
    source = clean.source.assign(timestamp=clean.times - pd.Timedelta("30min"))
    table = clean.table.rename(columns={"timestamp": "Interval End"})
    assert clean.matches(read_readings(table, street, source.rename(columns={"timestamp": "start_time"})))


def test_faster_meters_are_averaged_to_the_interval_of_the_rest(clean, street):
    table = clean.table.assign(p_kw=clean.table.p_kw / 2).rename(columns={"p_kw": "p_kwh"})
    quick = table[table.meter == "na"]
    early = quick.assign(timestamp=quick.timestamp - pd.Timedelta("15min"), p_kwh=quick.p_kwh * 0.3)
    table = pd.concat([table.drop(quick.index), early, quick.assign(p_kwh=quick.p_kwh * 0.7)])
    assert clean.matches(read_readings(table, street, stamp="end"))
    assert "data.stamp=start or end" in read_readings(table, street).warnings[-1]


@pytest.mark.parametrize(("late", "remedy"), [("30min", "-30min"), ("-1h", "1h"), ("8h", "-8h")])
def test_a_clock_shift_is_found_undone_and_reported(late, remedy, export, street):
    clean = export(200)
    source = clean.source.assign(timestamp=clean.times + pd.Timedelta(late))
    found = read_readings(clean.table, street, source)
    assert clean.matches(found)
    assert f"data.clock_shift={remedy}," in found.warnings[0]
    told = read_readings(clean.table, street, source, clock_shift=remedy)
    assert clean.matches(told)
    assert not told.warnings
    kept = read_readings(clean.table, street, source, clock_shift=0)
    np.testing.assert_allclose(abs(kept.source_volts[100]), source.set_index("timestamp").loc[clean.times[100]])


def test_a_shift_that_changes_in_the_period_is_refused(export, street):
    clean = export(720)
    clean.source.loc[400:, "timestamp"] += pd.Timedelta("1h")
    with pytest.raises(InputError, match="clock shift against the meters changes"):
        read_readings(clean.table, street, clean.source)


@pytest.mark.parametrize("seed", range(6))
def test_a_source_that_says_nothing_of_the_meters_raises_no_alarm(seed, export, street):
    clean = export(60 * (seed + 1))
    clean.source[["v_a", "v_b", "v_c"]] = np.random.default_rng(seed).normal(235, seed / 5, clean.volts.shape)
    assert not read_readings(clean.table, street, clean.source).warnings


def test_tables_with_no_times_in_common_are_refused_with_both_periods(clean, export, street):
    with pytest.raises(InputError, match=r"no times in common.*2024-06-01.*2025-01-13"):
        read_readings(clean.table, street, export(start="2024-06-01").source)
