"""Time stamps in any usual notation, as milliseconds from 1970."""

import re
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from physgl_torch.errors import InputError
from physgl_torch.readings.files.numbers import BLANKS, encoded
from physgl_torch.readings.notes import Notes
from physgl_torch.readings.spans import DAY, HOUR, MINUTE, SECOND

_EPOCH = date(1970, 1, 1)
_SERIAL_EPOCH = 25569  # 1970 in a spreadsheet's count of days
_SERIALS, _LONGEST = (20_000, 80_000), 5000  # 1954 to 2119 in that count, and the days that a table may span
_EPOCH_MS = (3e11, 5e12)  # 1979 to 2128
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ZONES = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "aest": 10, "aedt": 11},
}
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_SEASONAL = r"^(\d{6})(\d{6})[sw]$"  # DSMR meters: local time, then summer or winter
_RANGE = r"^(?P<start>.*?\d:\d\d(?::\d\d)?(?: ?[ap]m)?) ?(?:-|–|to|/) ?(?P<end>.*\d:\d\d.*)$"
_OFFSETS = 5  # more than one table's stamps have
_FURTHEST = 14  # hours between UTC and any zone
_STAMP = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
    r"(?P<day>\d{8}|(?:\d{1,4}|[a-z]{3,9})[-/. ]+(?:\d{1,2}|[a-z]{3,9})[-/., ]+(?:\d{4}|\d{1,2})|\d\d[a-z]{3}\d{4})\.?"
    r"(?:[t ,_:]+(?P<hour>\d{1,2})(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)?"
    r" *(?:(?P<half>[ap])\.?m\.?)?"
    rf" *(?P<zone>{'|'.join(_ZONES)})? *(?:(?P<sign>[-+])(?P<ahead>\d\d?):?(?P<ahead_minute>\d\d)?)?(?:\[.*\])?)?$"
)

_NEARLY_ALL = 0.9  # of a column's numbers: if so many look like packed dates, they are


@dataclass(frozen=True, eq=False)
class Stamps:
    """A column's distinct stamps. Dates stay text until all the table's files have shown their order."""

    codes: np.ndarray  # (rows,) index into the others
    text: list[str] | None  # as written, if they are text
    day: np.ndarray  # the date's text; empty where `ms` is the whole stamp
    ms: np.ndarray  # into the day; NaN if the stamp is blank or cannot be read
    offset: np.ndarray  # ms ahead of UTC; NaN if the stamp does not say
    blank: np.ndarray  # holds no digit: a title, a total or nothing
    form: str
    mark: str = ""  # "start" or "end", if the stamps themselves show it
    length: int = 0  # ms of each interval, if they are numbered through the day
    elapsed: np.ndarray | None = None  # ms from the midnight of such a stamp's date


def split_stamps(column: pa.ChunkedArray, dates: pa.ChunkedArray | None, utc: bool) -> Stamps:
    """`dates` is a separate column for the day, where `column` holds the time of day."""
    codes, distinct = encoded(column)
    distinct, mark = _first_of_range(distinct)
    if dates is not None and is_time_of_day(distinct):
        day_codes, days = encoded(dates)
        codes, pairs = pd.factorize(day_codes.astype(np.int64) * len(distinct) + codes)
        days = pa.array([_date_text(day) for day in _text(days).to_pylist()], pa.string())
        distinct = pc.binary_join_element_wise(
            days.take(pairs // len(distinct)), _text(distinct).take(pairs % len(distinct)), " "
        )
    count = len(distinct)
    day, offset = np.full(count, "", object), np.full(count, 0.0 if utc else np.nan)
    if pa.types.is_timestamp(distinct.type):
        per_ms = {"s": 1e-3, "ms": 1, "us": 1e3, "ns": 1e6}[distinct.type.unit]
        ms = np.round(distinct.cast(pa.int64()).cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False) / per_ms)
        offset = np.zeros(count) if distinct.type.tz else offset
        return Stamps(codes, None, day, ms, offset, np.isnan(ms), "dates and times")
    text = pc.replace_substring_regex(_text(distinct).fill_null(""), _SEASONAL, r"20\1 \2")
    blank = pc.or_(pc.invert(pc.match_substring_regex(text, r"\d")), pc.is_in(text, pa.array(BLANKS)))
    numeric = pc.match_substring_regex(text, r"^-?\d+([.,]\d*)?(e[-+]?\d+)?$")
    number = _number(pc.if_else(numeric, text, ""))
    text, ms, form = _counts(text, number, offset)
    parts = pc.extract_regex(text, _STAMP)
    written = parts.is_valid().to_numpy(zero_copy_only=False) & np.isnan(ms)
    if written.any():
        parts = parts.filter(written)
        day[written] = parts.field("day").to_numpy(zero_copy_only=False)
        ms[written], stated = _clock(parts)
        offset[written] = np.where(np.isnan(stated), offset[written], stated)
        form = "text"
    return Stamps(codes, distinct.cast(pa.string()).to_pylist(), day, ms, offset, np.array(blank, bool), form, mark)


def _date_text(cell: str | None) -> str | None:
    """A cell of a column of dates, ready to be joined with a time; None if it is a word, such as `Total`."""
    if not cell or not re.search(r"\d", cell):
        return None
    if re.fullmatch(r"[2-7]\d{4}([.,]0)?", cell):
        return str(_EPOCH + timedelta(days=int(cell[:5]) - _SERIAL_EPOCH))
    return re.sub(r"[ t]00:00(:00(\.0*)?)?$", "", cell)


def _first_of_range(cells: pa.Array) -> tuple[pa.Array, str]:
    """`00:00-00:30` as its start. What follows the dash is an offset from UTC if it takes only a few values."""
    if not pa.types.is_string(cells.type) and not pa.types.is_large_string(cells.type):
        return cells, ""
    if len(set(pc.extract_regex(_text(cells[:200]), _RANGE).field("end").to_pylist())) <= _OFFSETS:
        return cells, ""
    return pc.replace_substring_regex(_text(cells), _RANGE, r"\1"), "start"


def has_time_of_day(column: pa.ChunkedArray) -> bool:
    """Whether a column of stamps holds more than dates."""
    stamps = split_stamps(column, None, False)
    return is_time_of_day(encoded(column)[1]) or bool((stamps.ms % DAY > 0).any())


def zone_offsets(texts: list[str]) -> np.ndarray:
    """The ms ahead of UTC that each cell gives: `EST`, `+01:00`, or hours, minutes or seconds. NaN if it does not."""
    offsets = np.full(len(texts), np.nan)
    for k, text in enumerate(map(str.lower, texts)):
        if text in _ZONES:
            offsets[k] = _ZONES[text] * HOUR
        elif found := re.fullmatch(r"(?:utc|gmt)? ?([-+]?)(?:(\d\d?):(\d\d)|([01]\d)([03]0)|(\d{1,5}))", text):
            count = int(found[6] or 0)
            minutes = 60 * int(found[2] or found[4] or 0) + int(found[3] or found[5] or 0)
            minutes += count * 60 if count <= _FURTHEST else count if count <= 60 * _FURTHEST else count // 60
            offsets[k] = minutes * (-MINUTE if found[1] == "-" else MINUTE)
    return offsets


def _text(cells: pa.Array) -> pa.Array:
    text = pc.utf8_normalize(cells.cast(pa.string()), "NFKC")
    return pc.utf8_lower(pc.utf8_trim(text, " \t\"'\ufeff"))


def is_time_of_day(cells: pa.Array) -> bool:
    """Whether the cells are times with no date."""
    if pa.types.is_timestamp(cells.type):
        return False
    return bool(pc.any(pc.match_substring_regex(_text(cells), r"^\d\d?:\d\d")).as_py())


def _number(text: pa.Array) -> np.ndarray:
    text = pc.if_else(pc.equal(text, ""), "nan", pc.replace_substring(text, ",", "."))
    return text.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _counts(text: pa.Array, number: np.ndarray, offset: np.ndarray) -> tuple[pa.Array, np.ndarray, str]:
    """Stamps that are plain numbers, told apart by their size. Sets the `offset` of those that count in UTC."""
    given = ~np.isnan(number)
    unread = np.where(number == 0, 0.0, np.nan)
    if not (given & (number != 0)).any():
        return text, unread, "text"
    packed = r"^((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)((?:[0-2]\d)(?:[0-5]\d){0,2})?$"
    if np.array(pc.match_substring_regex(text, packed), bool)[given & (number != 0)].mean() > _NEARLY_ALL:
        return pc.utf8_rtrim(pc.replace_substring_regex(text, packed, r"\1 \2"), " "), unread, "text"
    usual = np.median(number[given & (number != 0)])
    if _SERIALS[0] < usual < _SERIALS[1] and np.ptp(np.percentile(number[given], (10, 90))) < _LONGEST:
        return text, np.round((number - _SERIAL_EPOCH) * (DAY // SECOND)) * SECOND, "spreadsheet day numbers"
    for unit, per_ms in {"seconds": 1e-3, "milliseconds": 1, "microseconds": 1e3, "nanoseconds": 1e6}.items():
        if _EPOCH_MS[0] * per_ms < usual < _EPOCH_MS[1] * per_ms:
            offset[given] = 0
            return text, np.round(number / per_ms), f"{unit} from 1970"
    return text, unread, "text"


def _clock(parts: pa.StructArray) -> tuple[np.ndarray, np.ndarray]:
    """Milliseconds into the day, and the offset from UTC."""
    hour, minute, second, ahead, ahead_minute = (
        np.nan_to_num(_number(parts.field(name))) for name in ("hour", "minute", "second", "ahead", "ahead_minute")
    )
    half, sign, zone = (parts.field(name).to_numpy(zero_copy_only=False) for name in ("half", "sign", "zone"))
    valid = (minute < 60) & (second < 61) & ((half != "a") | (hour <= 12))
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "p"))
    ms = np.round(((hour * 60 + minute) * 60 + second) * 1000)
    named = pd.Series(zone).map(_ZONES).to_numpy(float) * 60
    minutes = np.where(sign == "", named, np.where(sign == "-", -1, 1) * (ahead * 60 + ahead_minute))
    return np.where(valid & (ms <= DAY), ms, np.nan), minutes * MINUTE


def read_days(name: str, texts: set[str], order: str | None, notes: Notes) -> dict[str, float]:
    """Each date's milliseconds from 1970, or NaN if it is no date, under the one order that fits the table."""
    readings = {each: {text: _day(text, each) for text in sorted(texts)} for each in _ORDERS}
    open_ = [text for text in sorted(texts) if len({str(days[text]) for days in readings.values()}) > 1]
    if not open_:
        return readings["dmy"]
    if not order:
        valid = {each: sum(not np.isnan(days[text]) for text in open_) for each, days in readings.items()}
        fitting = [each for each in _ORDERS if valid[each] == max(valid.values())]
        if all(re.fullmatch(r"\d+\.\d+\.\d{4}", text) for text in open_) and "dmy" in fitting:
            fitting = ["dmy"]  # no country writes the month first with points
        runs = {each: sum(b - a == DAY for a, b in pairwise(np.unique([*readings[each].values()]))) for each in fitting}
        order = max(runs, key=runs.__getitem__)
        rivals = [each for each in fitting if any(str(readings[each][t]) != str(readings[order][t]) for t in open_)]
        choices = " or ".join(f"data.date_order={each}" for each in fitting)
        if any(2 * runs[each] >= runs[order] for each in rivals):
            raise InputError(f"{name}: dates such as {open_[0]} can be read in more than one order.\nSet {choices}.")
        if rivals:
            notes.warnings.append(
                f"{name}: dates such as {open_[0]} are read {_ORDERS[order]}, as only that makes the days "
                f"follow each other. Confirm with data.date_order={order}."
            )
    notes.facts.append(f"dates are {_ORDERS[order]}")
    return readings[order]


def _day(text: str, order: str) -> float:
    parts = [text[:4], text[4:6], text[6:]] if text.isdigit() else re.findall(r"\d+|[a-z]+", text)
    if not any(map(int, filter(str.isdigit, parts))):
        return 0.0  # 0000-00-00, a database's blank, is a stray like any date in 1970
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif not parts[0].isdigit():
        order = "mdy"
    elif not parts[1].isdigit():
        order = "dmy"
    elif order == "ymd" and len(parts[2]) == 4:
        return np.nan
    try:
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        full = int(year) + (0 if len(year) > 2 else 1900 if int(year) >= 70 else 2000)
        found = date(full, int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1, int(day))
    except ValueError:
        return np.nan
    return float((found - _EPOCH).days * DAY)
