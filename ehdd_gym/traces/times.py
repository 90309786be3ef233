"""Dates and times as people and loggers spell them, as seconds."""

import datetime
import re
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
import pandas as pd
from dateutil import parser

from ehdd_gym.errors import InputError
from ehdd_gym.traces.calendar import NO_UNIT, Times, regularity
from ehdd_gym.traces.trace import DAY_S

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
DATE = re.compile(
    rf"(?<![\d.,])(?:\d{{1,4}}(?P<mark>[-/.]) ?\d{{1,2}}(?P=mark) ?\d{{1,4}}|\d{{4}}年\d+月\d+日|\d{{8}}[:T_ ]\d{{4}})"
    r"|^\d\d?[-/.]\d\d?\.? +\d\d?:\d\d"
    rf"|\d\W{{0,2}}{_MONTH}|\b{_MONTH}[a-z]*\W{{1,2}}\d",
    re.IGNORECASE,
)
CLOCK = re.compile(
    r"(?<!\d)(\d{1,4}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?!\d)\s*(?:([ap])\.?m\b\.?)?\s*"
    r"(?:z\b|utc|gmt|[a-z]{1,3}[sde]t\b)?(?:([-+])(\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)
# Three numbers or more with spaces among them, as in 9 / 6 / 2024, unless the spaces group thousands.
SPACED_DATE = re.compile(r"(?![\d ]{1,3}( \d{3})+([.,]\d+)?$)(?=.* )\d{1,4}(\W{1,3}\d{1,4}){2}")
# 20240101:0930, 20240101T093000, 1.1.2024 9.30, 1/1/2024 9.30 PM, and 0930 UTC.
COMPACT_CLOCK = re.compile(
    r"\s*(\d{8})[:T_ ]?(\d\d)(\d\d)(\d\d)?(Z?)\s*$"
    r"|\s*(\S+ +|(?=\d{4} ?[UGZ]))(\d\d?)(?:[.h]|(?=\d\d ?[UGZ]))(\d\d)(?:\.(\d\d))? ?(?:UTC|GMT|Z)?"
    r"(?i:(?P<half>[ap])\.?m\.?)?\s*$"
)
_END_OF_PERIOD = re.compile(r"(?<=[\dZM])(?:/(?=\d{4}-\d\d-)|\s+(?:-|–|to)\s+(?=\d)).*")
_ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}
_EPOCH = datetime.date(1970, 1, 1)
_SPREADSHEET_EPOCH_DAY = 25_569
_UNITS_S = {
    "milliseconds": (r"ms|millis\w*", 1e-3),
    "microseconds": (r"us|µs|μs|micros\w*", 1e-6),
    "seconds": (r"s|secs?|seconds?", 1.0),
    "minutes": (r"mins?|minutes?", 60.0),
    "hours": (r"h|hrs?|hours?", 3600.0),
    "days": (r"days?|doy", DAY_S),
}
# A place has standard time and summer time, and perhaps once changed its zone.
_MOST_ZONES = 3
_UNIX_NAME = re.compile(r"epoch|unix|posix")
_RECENT_S = 946_684_800, 2_208_988_800  # the years 2000 and 2040


def start_of_period(stamp: str) -> str:
    """A stamp may give both ends of its period, as in 09:00 - 10:00."""
    match = _END_OF_PERIOD.search(stamp)
    return stamp[: match.start()] if match and ":" in stamp[: match.start()] else stamp


def _with_colons(stamp: str) -> str:
    if not (match := COMPACT_CLOCK.match(stamp)):
        return stamp
    date, *clock = match.groups()[:4] if match[1] else match.groups()[5:9]
    return f"{date} {':'.join(filter(None, clock))}" + (f" {match['half']}m" if match["half"] else "")


def _clock_and_zone(text: str) -> tuple[float, float]:
    """Both in seconds."""
    if not (match := CLOCK.match(text)):
        return 0.0, 0.0
    hours, minutes, seconds, half, sign, zone_hours, zone_minutes = match.groups()
    hour = int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)
    zone = int(f"{sign}1") * (3600 * int(zone_hours) + 60 * int(zone_minutes or 0)) if sign else 0
    return 3600 * hour + 60 * int(minutes) + float((seconds or "0").replace(",", ".")), zone


def _in_standard_time(clocks: list[str]) -> np.ndarray:
    """Seconds after midnight, in the most westerly of the zones that the clocks state."""
    seconds, zones = np.array(list(map(cache(_clock_and_zone), clocks))).T
    # So many "zones" are the ends of periods, as in 09:00-10:00.
    return seconds if len(set(zones)) > _MOST_ZONES else seconds - zones + zones.min()


def _past_midnights(within_day: np.ndarray) -> np.ndarray:
    return within_day - DAY_S * np.cumsum(np.round(np.diff(within_day, prepend=within_day[0]) / DAY_S))


def _day_number(text: str, order: tuple[int, ...]) -> float:
    """NaN where the text is no date in this order."""
    parts = re.findall(r"\d+", text)
    try:
        if re.search(rf"\b{_MONTH}|\d{_MONTH}", text, re.IGNORECASE):
            date = parser.parse(text, default=datetime.datetime(2000, 1, 1), dayfirst=True).date()
            return (date - _EPOCH).days
        if len(parts) == 1 and len(parts[0]) == 5:
            return int(parts[0]) - _SPREADSHEET_EPOCH_DAY
        if len(parts) == 1 and len(parts[0]) in (6, 8):
            parts = [parts[0][:-4], parts[0][-4:-2], parts[0][-2:]]
        if len(parts) == 2 and order[0]:
            parts = [*parts, "2000"]  # A leap year has every date.
        if len(parts) != 3:
            return np.nan
        year, month, day = (int(parts[i]) for i in ((0, 1, 2) if len(parts[0]) == 4 else order))
        return (datetime.date(year + (year < 100) * (2000 if year < 60 else 1900), month, day) - _EPOCH).days
    except (ValueError, OverflowError):
        return np.nan


def _coverage(seconds: np.ndarray) -> float:
    """The share of its span that a series fills at its usual step."""
    steps = np.abs(np.diff(seconds))
    return float(np.median(steps) * len(steps) / steps.sum()) if steps.sum() else 1.0


def joined_stamps(dates: list[str], clocks: list[str]) -> list[str]:
    """A date may carry a time of its own, such as a workbook's midnight, which the clock replaces."""
    bare = {date: CLOCK.sub("", date).strip().removesuffix("T") for date in set(dates)}
    return [f"{bare[date]} {clock}" for date, clock in zip(dates, clocks, strict=True)]


def parse_stamps(stamps: list[str], lines: Sequence[int], day_first: bool | None, is_sample: bool = False) -> Times:
    """Each distinct date and clock time is parsed once. A sample need not settle whether the day comes first."""
    if start_of_period(stamps[0]) != stamps[0]:
        stamps = list(map(start_of_period, stamps))
    if COMPACT_CLOCK.match(stamps[0]) or COMPACT_CLOCK.match(stamps[-1]):
        stamps = [_with_colons(stamp) for stamp in stamps]
    dates: dict[str, int] = {}
    clocks: dict[str, int] = {}
    date_of, clock_of = np.empty(len(stamps), np.int32), np.empty(len(stamps), np.int32)
    for row, stamp in enumerate(stamps):
        # The clock begins at most two digits before the first colon, unless it counts hours past 99.
        colon = stamp.find(":")
        match = CLOCK.search(stamp, colon - 4 if colon > 4 else 0) if colon > 0 else None
        clock = match[0] if match else ""
        date_of[row] = dates.setdefault(stamp.replace(clock, " ", 1) if clock else stamp, len(dates))
        clock_of[row] = clocks.setdefault(clock, len(clocks))
    within_day = _in_standard_time(list(clocks))[clock_of]
    texts = [date.strip().removesuffix("T") for date in dates]
    if not any(texts):
        if "" in clocks:
            raise InputError(
                f"line {lines[int(np.argmax(clock_of == clocks['']))]}: has no time. Fill it in or remove the row."
            )
        # Hours past 24 are a stopwatch's.
        return Times(_past_midnights(within_day), has_clock=bool(within_day.max() <= DAY_S))

    orders = list(_ORDERS) if day_first is None else ["day first" if day_first else "month first"]
    days = {order: np.array([_day_number(text, _ORDERS[order]) for text in texts]) for order in orders}
    readings = {order: DAY_S * own[date_of] + within_day for order, own in days.items() if not np.isnan(own).any()}
    if not readings:
        row = int(np.argmax(np.isnan(min(days.values(), key=lambda own: np.isnan(own).sum()))[date_of]))
        raise InputError(f"line {lines[row]}: {stamps[row][:40]!r} is not a date like the others. Correct it.")
    best = max(readings.values(), key=_coverage)
    # Another order matters only if it spaces the samples differently and leaves no far larger holes.
    for other in () if is_sample else readings.values():
        if not np.array_equal(np.diff(other), np.diff(best)) and (_coverage(other) > _coverage(best) / 3):
            raise InputError(
                f"line {lines[-1]}: dates like {stamps[-1]!r} could have the day or the month first. "
                "Say which with day_first=True or False (--day-first or --month-first)."
            )
    return Times(best, has_dates=True, has_clock=any(clocks))


def _pairs_of_digits(values: np.ndarray, count: int) -> list[np.ndarray]:
    """What stands before the last `count` pairs of digits, and then each of those."""
    return [values // 100**count, *(values // 100**place % 100 for place in reversed(range(count)))]


def are_compact_dates(values: np.ndarray, digits: int) -> bool:
    """Whether all are written as yyyymmdd, with as much of hhmmss as makes up the digits."""
    parts = _pairs_of_digits(values, (digits - 4) // 2)
    ranges = ((1900, 2100), (1, 12), (1, 31), (0, 24), (0, 59), (0, 59))
    are_within = all(low <= own.min() and own.max() <= high for own, (low, high) in zip(parts, ranges, strict=False))
    return are_within and not (values % 1).any()


def _from_compact_dates(values: np.ndarray, digits: int, lines: Sequence[int]) -> Times:
    names = "year", "month", "day", "hour", "minute", "second"
    parts = zip(names, _pairs_of_digits(values, (digits - 4) // 2), strict=False)
    return from_parts(dict(parts), lines)._replace(how="yyyymmddhhmmss"[:digits])


def _clock_number_seconds(values: np.ndarray) -> np.ndarray | None:
    """Of times written as 930 or 93000; None if they cannot be."""
    hours, *smaller = _pairs_of_digits(values, 1 if values.max() <= 2400 else 2)
    if values.min() < 0 or (values % 1).any() or hours.max() > 24 or any(own.max() > 59 for own in smaller):
        return None
    return 3600 * hours + sum(own * unit_s for own, unit_s in zip(smaller, (60, 1), strict=False))


def _without_unit(values: np.ndarray) -> Times:
    return Times(values, is_guess=True, how=NO_UNIT)


def _as_unix_time(seconds: np.ndarray, name: str) -> Times | None:
    """None without evidence, since a count of milliseconds from a logger's start soon grows as large."""
    typical, step_s = np.median(seconds), round(float(np.median(np.abs(np.diff(seconds)))) if len(seconds) > 1 else 0)
    is_on_the_clock = step_s > 0 and (DAY_S % step_s == 0 or step_s % DAY_S == 0)
    is_sure = _UNIX_NAME.search(name) or (is_on_the_clock and not (seconds % 60).any())
    is_recent = _RECENT_S[0] < typical < _RECENT_S[1] and (is_on_the_clock or step_s % 250 > 0 or step_s == 0)
    if not (1e8 < typical < 1e10 and (is_sure or is_recent)):
        return None
    return Times(seconds, True, True, is_guess=not (is_sure or re.search(r"stamp|^ts$", name)), how="Unix time")


def _meanings_of_numbers(values: np.ndarray, name: str, lines: Sequence[int]) -> Iterator[Times]:
    """The likeliest first."""
    for digits in (8, 10, 12, 14):
        if are_compact_dates(values, digits):
            yield _from_compact_dates(values, digits, lines)
    typical = float(np.median(values))
    units = (own for own, (words, _) in _UNITS_S.items() if re.search(rf"(?<![a-z])({words})(?![a-z])", name))
    is_clock_name = bool(re.search(r"hhmm|^([ecmp]st|lst)$", name))
    if unit := next(units, None):
        seconds = values * _UNITS_S[unit][1]
        is_unix = _as_unix_time(seconds, name) is not None
        yield Times(seconds, is_unix, is_unix, how=unit)
        if seconds.min() >= 0 and seconds.max() <= DAY_S:
            yield Times(_past_midnights(seconds), has_clock=True, how=f"{unit} after midnight")
    elif typical > 1e8:
        # Of seconds, milliseconds and so on, only one gives a date in our time.
        unix = _as_unix_time(values / 1000.0 ** int(np.log10(typical / 1e8) // 3), name)
        # As milliseconds, a step of up to 20 would be too short for any logger of light.
        step = np.median(np.abs(np.diff(values))) if len(values) > 1 else 0
        if unix and unix.is_guess and typical < 1e10 and step > 20 and step % 15:
            unix = unix._replace(doubt="Unix time, though they could be a count of milliseconds")
        yield unix or _without_unit(values)
        if typical < 1e10 and are_compact_dates(values + 2e11, 12):
            yield _from_compact_dates(values + 2e11, 12, lines)._replace(how="yymmddhhmm")
    elif values.min() > 20_000 and values.max() < 80_000 and ("dat" in name or (values % 1).any()):
        yield Times(np.round((values - _SPREADSHEET_EPOCH_DAY) * DAY_S), True, True, how="a spreadsheet's days")
    elif not is_clock_name:
        yield _without_unit(values)
    if (within_day := _clock_number_seconds(values)) is not None:
        yield Times(_past_midnights(within_day), has_clock=True, is_guess=not is_clock_name, how="a time such as 930")


def from_number(values: np.ndarray, name: str, lines: Sequence[int]) -> Times:
    """One column of numbers. Its name and size suggest a meaning, which yields to one that is clearly more regular."""
    meanings = list(_meanings_of_numbers(values, name, lines)) or [_without_unit(values)]
    if len(meanings) == 1:
        return meanings[0]
    qualities = [(1 - repeats) * filled for repeats, filled in map(regularity, meanings)]
    # Valid dates throughout are no accident, whatever their gaps.
    if meanings[0].how.startswith("yyyy") and len(np.unique(values)) > 60:
        return meanings[0]
    return next(own for own, quality in zip(meanings, qualities, strict=True) if quality >= 0.8 * max(qualities))


def _seconds_within_day(parts: dict[str, np.ndarray], lines: Sequence[int]) -> np.ndarray:
    hours = parts.get("hour", np.zeros(len(lines)))
    seconds = 3600 * hours if hours.max() <= 24 else _clock_number_seconds(hours)
    if seconds is None:
        row = int(hours.argmax())
        raise InputError(
            f"line {lines[row]}: {hours[row]:g} is no hour of the day. Correct it, or name the columns of times with "
            "time= (--time)."
        )
    return seconds + 60 * parts.get("minute", 0.0) + parts.get("second", 0.0)


def from_parts(parts: dict[str, np.ndarray], lines: Sequence[int]) -> Times:
    """From separate columns, such as year, month, day, hour and minute."""
    within_day, has_clock = _seconds_within_day(parts, lines), "hour" in parts
    by_month = "month" in parts and ("day" in parts or "day_of_year" not in parts)
    days = parts.get("day" if by_month or "day_of_year" not in parts else "day_of_year")
    if not by_month and "year" not in parts:
        return Times(within_day if days is None else DAY_S * days + within_day, has_clock=has_clock)
    years = parts.get("year", np.full(len(lines), 2000))
    years = years + (years < 100) * np.where(years < 60, 2000, 1900)
    calendar = {"year": years, "month": parts["month"] if by_month else 1, "day": 1}
    firsts = pd.to_datetime(pd.DataFrame(calendar, index=range(len(lines))), errors="coerce")
    if firsts.isna().any():
        raise InputError(f"line {lines[int(firsts.isna().argmax())]}: has no such year and month. Correct it.")
    midnights = firsts.dt.as_unit("s").to_numpy().astype(float) + (0 if days is None else DAY_S * (days - 1))
    return Times(midnights + within_day, has_dates=True, has_clock=has_clock)


def from_cells(
    texts: dict[str, list[str]],
    numbers: dict[str, np.ndarray],
    lines: Sequence[int],
    day_first: bool | None,
    is_sample: bool,
) -> Times:
    """From a "date", a "clock" or both as text, and the other parts as numbers."""
    if not texts:
        found = from_parts(numbers, lines)
        is_clock_alone = found.has_clock and set(numbers) <= {"hour", "minute", "second"}
        return found._replace(seconds=_past_midnights(found.seconds)) if is_clock_alone else found
    stamps = joined_stamps(texts["date"], texts["clock"]) if len(texts) == 2 else next(iter(texts.values()))
    stamped = parse_stamps(stamps, lines, day_first, is_sample)
    if not numbers:
        return stamped
    added = from_parts(numbers, lines)
    # A clock alone has had its midnights counted, but the parts say the day. At 24:00 it is still the day before.
    seconds = stamped.seconds if stamped.has_dates else _in_standard_time([stamp.strip() for stamp in stamps])
    return Times(seconds + added.seconds, stamped.has_dates or added.has_dates, stamped.has_clock or added.has_clock)
