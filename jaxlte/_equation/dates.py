"""Dates of any CF calendar as times in the model's units."""

import datetime
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

_DAY = 86400.0
_SECONDS = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": _DAY, "week": 7 * _DAY}
_YEAR_DAYS = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}
_GREGORIAN = "proleptic_gregorian"


def as_times(
    values: np.ndarray, attrs: Mapping[Any, Any], time_units: str | None
) -> tuple[np.ndarray, str | None]:
    """The times, and how they were made from dates. Plain numbers stay as they are."""
    if (values != values).any():
        raise ValueError("the map's times lack a value; give each map its time.")
    if values.dtype.kind in "fiu" and not re.search(" since | as %", str(attrs.get("units"))):
        return values.astype(float), None
    asked = re.fullmatch(
        r"(second|minute|hour|day|week|month|year)s?(?: +since +(.+))?",
        str(time_units or "days").strip(),
        re.I,
    )
    if asked is None:
        raise ValueError(
            "time_units must be seconds, minutes, hours, days, weeks, months or years, with or "
            f"without a start, as in 'days since 2020-01-01'; got {time_units!r}."
        )
    unit, start = asked[1].lower(), asked[2]
    if values.dtype.kind == "m":
        seconds, calendar, made = values / np.timedelta64(1, "s"), _GREGORIAN, f"{unit}s"
    else:
        dates = _dates(values, attrs)
        calendar = dates[0].calendar
        origin = min(dates) if start is None else _origin(start, calendar)
        seconds = np.array([(date - origin).total_seconds() for date in dates])
        made = f"{unit}s since {origin.isoformat(' ').removesuffix(' 00:00:00')}"
    year = _YEAR_DAYS.get(calendar, 365.25) * _DAY
    times = seconds / (_SECONDS | {"month": year / 12, "year": year})[unit]
    if time_units is None:
        warnings.warn(
            f"the map's dates became {made}, so t runs from {times.min():g} to {times.max():g}. "
            "Pass time_units='days' to confirm it, or another unit or start, as in "
            "time_units='years since 2020-01-01'.",
            stacklevel=4,
        )
    return times, made


def _origin(text: str, calendar: str) -> Any:
    import cftime

    whole = text + "-01" * (2 - text.count("-")) if re.fullmatch(r"\d+(-\d+)?", text) else text
    try:
        return cftime.num2date(0, f"days since {whole}", calendar)
    except (ValueError, TypeError):
        raise ValueError(
            f"{text!r} is not a date of the {calendar} calendar; write it as in 2020-01-31."
        ) from None


def _dates(values: np.ndarray, attrs: Mapping[Any, Any]) -> list[Any]:
    import cftime
    import pandas as pd

    if isinstance(values[0], cftime.datetime):
        return list(values)
    units, calendar = str(attrs.get("units")), str(attrs.get("calendar", "standard")).lower()
    try:
        if values.dtype.kind not in "fiu":
            if values.dtype.kind != "M":
                # WRF joins the date and the hour with an underscore.
                texts = np.char.replace(values.astype(str), "_", " ")
                values = pd.to_datetime(texts, format="ISO8601", utc=True).tz_convert(None).values
            ticks = values.astype("datetime64[us]").astype(np.int64)
            return list(cftime.num2date(ticks, "microseconds since 1970-01-01", _GREGORIAN))
        if units.startswith("day as %Y%m%d"):
            return [
                cftime.datetime(
                    int(v // 10000), int(v // 100 % 100), int(v % 100), calendar=calendar
                )
                + datetime.timedelta(v % 1)
                for v in values.tolist()
            ]
        unit, _, start = units.partition(" since ")
        if months := {"month": 1, "year": 12}.get(unit.strip().lower().removesuffix("s")):
            origin = _origin(start.strip(), calendar)
            return [_months_after(origin, months * v) for v in values.tolist()]
        return list(cftime.num2date(values, units, calendar))
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(
            f"the map's times are neither numbers nor dates: {str(error).splitlines()[0]:.120}."
        ) from None


def _months_after(origin: Any, months: float) -> Any:
    """Archives that count in months mean those of the calendar, which cftime does not offer."""
    year, month = divmod(12 * origin.year + origin.month - 1 + int(months // 1), 12)
    first = origin.replace(year=year, month=month + 1, day=1)
    days = min(origin.day, first.daysinmonth) - 1 + months % 1 * first.daysinmonth
    return first + datetime.timedelta(days)
