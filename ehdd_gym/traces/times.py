"""Dates and times as people and loggers spell them, as seconds."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from dateutil import parser

from ehdd_gym.errors import InputError

DAY_S = 86_400.0
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
DATE = re.compile(
    rf"(?<![\d.,])(?:\d{{1,4}}(?P<mark>[-/.]) ?\d{{1,2}}(?P=mark) ?\d{{1,4}}|\d{{4}}年\d+月\d+日|\d{{8}}[:T_ ]\d{{4}})"
    rf"|\d\W{{0,2}}{_MONTH}|\b{_MONTH}[a-z]*\W{{1,2}}\d",
    re.IGNORECASE,
)
CLOCK = re.compile(
    r"(?<!\d)(\d{1,4}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?!\d)\s*(?:([ap])\.?m\b\.?)?\s*"
    r"(?:z\b|utc|gmt|[a-z]{1,3}[sde]t\b)?(?:([-+])(\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)
# 20240101:0930, 20240101T093000, and 1.1.2024 9.30.
_COMPACT = re.compile(r"\s*(\d{8})[:T_ ]?(\d\d)(\d\d)(\d\d)?(Z?)\s*$|\s*(\S+) (\d\d?)[.h](\d\d)(?:\.(\d\d))?\s*$")
_ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}
_EPOCH = datetime.date(1970, 1, 1)
_SPREADSHEET_EPOCH_DAY = 25_569


def _with_colons(stamp: str) -> str:
    if not (match := _COMPACT.match(stamp)):
        return stamp
    date, *clock = match.groups()[:4] if match[1] else match.groups()[5:]
    return f"{date} {':'.join(filter(None, clock))}"


def _clock_seconds(text: str) -> float:
    if not (match := CLOCK.match(text)):
        return 0.0
    hours, minutes, seconds, half, sign, zone_hours, zone_minutes = match.groups()
    hour = int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)
    zone = int(f"{sign}1") * (3600 * int(zone_hours) + 60 * int(zone_minutes or 0)) if sign else 0
    return 3600 * hour + 60 * int(minutes) + float((seconds or "0").replace(",", ".")) - zone


def _day_number(text: str, order: tuple[int, ...]) -> float:
    """NaN where the text is no date in this order."""
    parts = re.findall(r"\d+", text)
    try:
        if re.search(rf"\b{_MONTH}|\d{_MONTH}", text, re.IGNORECASE):
            date = parser.parse(text, default=datetime.datetime(2000, 1, 1), dayfirst=True).date()
            return (date - _EPOCH).days
        if len(parts) == 1 and len(parts[0]) == 5:
            return int(parts[0]) - _SPREADSHEET_EPOCH_DAY
        if len(parts) == 1 and len(parts[0]) == 8:
            parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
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


def parse_stamps(stamps: list[str], lines: Sequence[int], day_first: bool | None) -> tuple[np.ndarray, bool]:
    """Seconds, and whether they count from 1970. Each distinct date and clock time is parsed once."""
    if _COMPACT.match(stamps[0]) or _COMPACT.match(stamps[-1]):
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
    within_day = np.array([_clock_seconds(clock) for clock in clocks])[clock_of]
    texts = [date.strip().removesuffix("T") for date in dates]
    if not any(texts):
        if "" in clocks:
            raise InputError(
                f"line {lines[int(np.argmax(clock_of == clocks['']))]}: has no time. Fill it in or remove the row."
            )
        midnights = np.round(np.diff(within_day, prepend=within_day[0]) / DAY_S)
        return within_day - DAY_S * np.cumsum(midnights), False

    orders = list(_ORDERS) if day_first is None else ["day first" if day_first else "month first"]
    days = {order: np.array([_day_number(text, _ORDERS[order]) for text in texts]) for order in orders}
    readings = {order: DAY_S * own[date_of] + within_day for order, own in days.items() if not np.isnan(own).any()}
    if not readings:
        row = int(np.argmax(np.isnan(min(days.values(), key=lambda own: np.isnan(own).sum()))[date_of]))
        raise InputError(f"line {lines[row]}: {stamps[row][:40]!r} is not a date like the others. Correct it.")
    best = max(readings.values(), key=_coverage)
    # Another order matters only if it spaces the samples differently and leaves no far larger holes.
    for other in readings.values():
        if not np.array_equal(np.diff(other), np.diff(best)) and (_coverage(other) > _coverage(best) / 3):
            raise InputError(
                f"line {lines[-1]}: dates like {stamps[-1]!r} could have the day or the month first. "
                "Say which with day_first=True or False (--day-first or --month-first)."
            )
    return best, True


def from_number(values: np.ndarray, name: str, lines: Sequence[int]) -> tuple[np.ndarray, bool]:
    """A numeric time column: its unit comes from its size or its name, and is otherwise the second."""
    typical = float(np.median(values))
    for digits in (8, 12, 14):
        if 19 * 10 ** (digits - 2) < typical < 21 * 10 ** (digits - 2):
            return parse_stamps([f"{value:.0f}" for value in values], lines, None)
    units = {r"ms|millis\w*": 1e-3, r"us|µs|micros\w*": 1e-6, r"s|secs?|seconds?": 1.0, r"mins?|minutes?": 60.0}
    units |= {r"h|hrs?|hours?": 3600.0, r"days?": DAY_S}
    for pattern, unit_s in units.items():
        if re.search(rf"(?<![a-z])(?:{pattern})(?![a-z])", name):
            return values * unit_s, False
    if typical > 1e8:
        return values / 1000.0 ** int(np.log10(typical / 1e8) // 3), True
    if values.min() > 20_000 and values.max() < 80_000 and ("dat" in name or (values % 1).any()):
        # A spreadsheet's day number.
        return np.round((values - _SPREADSHEET_EPOCH_DAY) * DAY_S), True
    return values, False


def from_parts(parts: dict[str, np.ndarray], lines: Sequence[int]) -> tuple[np.ndarray, bool]:
    """From separate columns, such as year, month, day, hour and minute."""
    within_day = np.zeros(len(lines)) + sum(
        parts.get(name, 0.0) * unit_s for name, unit_s in (("hour", 3600), ("minute", 60), ("second", 1))
    )
    if "month" not in parts and "year" not in parts:
        return DAY_S * parts.get("day", 0.0) + within_day, False
    calendar = {"year": parts.get("year", 2000), "month": parts.get("month", 1), "day": 1}
    firsts = pd.to_datetime(pd.DataFrame(calendar, index=range(len(lines))), errors="coerce")
    if firsts.isna().any():
        raise InputError(f"line {lines[int(firsts.isna().argmax())]}: has no such year and month. Correct it.")
    return firsts.dt.as_unit("s").to_numpy().astype(float) + DAY_S * (parts.get("day", 1.0) - 1) + within_day, True
