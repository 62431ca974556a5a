"""Dates of any CF calendar as times in the model's units."""

import datetime
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core.packages import needed

_DAY = 86400.0
_SECONDS = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": _DAY, "week": 7 * _DAY}
_YEAR_DAYS = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}
_GREGORIAN = "proleptic_gregorian"
# Without a calendar only the time elapsed has a meaning, and any calendar gives that.
_CALENDARS = {"360": "360_day", "365": "365_day", "366": "366_day", "none": _GREGORIAN}
_UNIT = "(second|minute|hour|day|week|month|year)s?"
_PACKED = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H"}
_START = re.compile(
    r"([-+]?\d{1,7})(?:-(\d\d?)(?:-(\d\d?)"
    r"(?:(?:[ T_]+|[-:])(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)? *([AP]M)?)?)?)?"
    r" *(?:Z|UTC?|GMT)? *(?:([-+])(\d\d?):?(\d\d)?| 0+(?::00)?)?",
    re.I,
)


def as_times(
    values: np.ndarray, attrs: Mapping[Any, Any], time_units: str | None
) -> tuple[np.ndarray, str | None]:
    """The times, and how they were made from dates. Plain numbers stay as they are."""
    if (values != values).any():
        raise ValueError("the map's times lack a value; give each map its time.")
    is_plain = values.dtype.kind in "fiu"
    is_plain &= not re.search(" since | as %", str(attrs.get("units")), re.I)
    if is_plain and (unpacked := _unpacked(values, attrs)) is not None:
        values, is_plain = unpacked, False
    if is_plain and time_units is None:
        return values.astype(float), None
    asked = re.fullmatch(rf"{_UNIT}(?: +since +(.+))?", str(time_units or "days").strip(), re.I)
    if asked is None:
        raise ValueError(
            "time_units must be seconds, minutes, hours, days, weeks, months or years, with or "
            f"without a start, as in 'days since 2020-01-01'; got {time_units!r}."
        )
    unit, start = asked[1].lower(), asked[2]
    if is_plain:
        return _converted(values.astype(float), attrs, unit, start)
    if values.dtype.kind == "m":
        seconds, calendar, made = values / np.timedelta64(1, "s"), _GREGORIAN, f"{unit}s"
    else:
        dates = _dates(values, attrs)
        calendar = dates[0].calendar
        origin = min(dates) if start is None else _origin(start, calendar)
        seconds = np.array([(date - origin).total_seconds() for date in dates])
        made = _since(unit, origin)
    times = seconds / _length(unit, calendar)
    if time_units is None:
        warnings.warn(
            f"the map's dates became {made}, so t runs from {times.min():g} to {times.max():g}. "
            "Pass time_units='days' to confirm it, or another unit or start, as in "
            "time_units='years since 2020-01-01'.",
            stacklevel=4,
        )
    return times, made


def _since(unit: str, origin: Any) -> str:
    return f"{unit}s since {origin.isoformat(' ').removesuffix(' 00:00:00')}"


def _length(unit: str, calendar: str = _GREGORIAN) -> float:
    year = _YEAR_DAYS.get(calendar, 365.25) * _DAY
    return (_SECONDS | {"month": year / 12, "year": year})[unit]


def _unpacked(values: np.ndarray, attrs: Mapping[Any, Any]) -> np.ndarray | None:
    """Whole numbers such as 202011 or 20231101, if every one of them spells a date."""
    import pandas as pd

    has_unit = re.fullmatch(rf"{_UNIT}|[smhd]|ms|sec", str(attrs.get("units")), re.I)
    if has_unit or not 1e5 < values.min() <= values.max() < 1e10 or (values % 1).any():
        return None
    texts = values.astype(np.int64).astype(str)
    form = _PACKED.get(len(texts[0]))
    if form is None or not all(len(t) == len(texts[0]) and "1800" <= t < "2200" for t in texts):
        return None
    dates = pd.to_datetime(texts, format=form, errors="coerce")
    return None if dates.hasnans else dates.to_numpy()


def _converted(
    values: np.ndarray, attrs: Mapping[Any, Any], unit: str, start: str | None
) -> tuple[np.ndarray, str | None]:
    """Plain numbers, whose units or name must say what they count."""
    labels = (str(attrs.get(key, "")).strip().lower() for key in ("units", "long_name"))
    stated = next((found[1] for label in labels if (found := re.fullmatch(_UNIT, label))), None)
    if stated == "year" and 1000 <= values.min() <= values.max() < 3000:
        dates = _dates(values, {"units": "year as %Y.%f", "calendar": _GREGORIAN})
        origin = min(dates) if start is None else _origin(start, _GREGORIAN)
        if unit not in ("year", "month"):
            seconds = np.array([(date - origin).total_seconds() for date in dates])
            return seconds / _length(unit), _since(unit, origin)
        # By the calendar, so that whole years stay whole.
        months = 12 * origin.year + origin.month - 1 + (origin.day - 1) / origin.daysinmonth
        elapsed = 12 * values - (12 * values.min() if start is None else months)
        return elapsed / (12 if unit == "year" else 1), _since(unit, origin)
    if stated is None or start is not None:
        raise ValueError(
            "time_units cannot be applied, since the map's times are plain numbers without "
            f"{'a start' if stated else 'a unit'}. Leave it out to keep them as they are, or give "
            "dates."
        )
    return values * (_length(stated) / _length(unit)), None


def _in_full(start: str) -> str:
    """In the one form that cftime reads to its end. It drops the rest of any other unseen."""
    found = _START.fullmatch(start)
    if found is None or (found[7] and int(found[4]) > 12):
        raise ValueError(f"{start!r} is not written as in 2020-01-31 18:00:00 +01:00")
    year, month, day, hour, minute, second, half, sign, hours, minutes = found.groups("")
    if half:
        hour = str(int(hour) % 12 + 12 * (half.upper() == "PM"))
    clock = f"{hour:0>2}:{minute:0>2}:{second.rstrip('.'):0>2}"
    return f"{year}-{month or 1}-{day or 1} {clock}{sign or '+'}{hours:0>2}:{minutes:0>2}"


def _origin(text: str, calendar: str) -> Any:
    cftime = needed("cftime", "reading dates")
    try:
        return cftime.num2date(0, f"days since {_in_full(text)}", calendar)
    except (ValueError, TypeError):
        raise ValueError(
            f"{text!r} is not a date of the {calendar} calendar; write it as in 2020-01-31 18:00."
        ) from None


def _dates(values: np.ndarray, attrs: Mapping[Any, Any]) -> list[Any]:
    import pandas as pd

    cftime = needed("cftime", "reading dates")
    if isinstance(values[0], cftime.datetime):
        return list(values)
    units, calendar = str(attrs.get("units")), str(attrs.get("calendar", "standard")).lower()
    calendar = _CALENDARS.get(calendar, calendar)
    try:
        if values.dtype.kind not in "fiu":
            if values.dtype.kind != "M":
                # WRF joins the date and the hour with an underscore.
                texts = np.char.replace(values.astype(str), "_", " ")
                values = pd.to_datetime(texts, format="ISO8601", utc=True).tz_convert(None).values
            ticks = values.astype("datetime64[us]").astype(np.int64)
            return list(cftime.num2date(ticks, "microseconds since 1970-01-01", _GREGORIAN))
        if units.lower().startswith("day as %y%m%d"):
            return [
                cftime.datetime(
                    int(v // 10000), int(v // 100 % 100), int(v % 100), calendar=calendar
                )
                + datetime.timedelta(v % 1)
                for v in values.tolist()
            ]
        if re.match("month as %y%m|year as %y", units, re.I):
            is_monthly, origin = units[0] in "mM", _origin("2000", calendar)
            counts = values // 100 * 12 + values % 100 - 1 if is_monthly else 12 * values
            return [_months_after(origin, v - 12 * origin.year) for v in counts.tolist()]
        unit, start = re.split(" since ", units, maxsplit=1, flags=re.I)
        unit, start = unit.strip().lower(), start.strip()
        # Climatologies start in a year 0, which the standard calendar lacks.
        if re.match(r"0+\b", start) and calendar in ("standard", "gregorian"):
            calendar = _GREGORIAN
        if months := {"month": 1, "year": 12}.get(unit.removesuffix("s")):
            origin = _origin(start, calendar)
            return [_months_after(origin, months * v) for v in values.tolist()]
        if unit.removesuffix("s") == "week":
            unit, values = "days", 7.0 * values
        return list(cftime.num2date(values, f"{unit} since {_in_full(start)}", calendar))
    except (ValueError, TypeError, OverflowError) as error:
        reason = str(error).splitlines()[0].split(". ")[0].rstrip(".")
        raise ValueError(
            f"the map's times are neither numbers nor dates: {reason:.120}. Open it with xarray, "
            "and give the times yourself, as in Gridded(array, times=[0, 1, 2])."
        ) from None


def _months_after(origin: Any, months: float) -> Any:
    """Archives that count in months mean those of the calendar, which cftime does not offer."""
    year, month = divmod(12 * origin.year + origin.month - 1 + int(months // 1), 12)
    first = origin.replace(year=year, month=month + 1, day=1)
    days = min(origin.day, first.daysinmonth) - 1 + months % 1 * first.daysinmonth
    return first + datetime.timedelta(days)
