"""The columns of a table that give its times, alone or together."""

import re

import numpy as np
import pandas as pd

from ..._maps.axis_names import words_of
from ..._tables.numerals import place_of
from .cells import dates_of, holds_dates, is_numeric, numbers_of
from .request import Request

_PARTS = ("year", "month", "week", "doy", "day", "hour", "minute", "second")
_SYNONYMS = {"yday": "doy", "day of year": "doy", "dayofyear": "doy"}
# The seconds in each part of a day, and the most that the part can be.
_OF_DAY = {"hour": (3600, 24), "minute": (60, 60), "second": (1, 60)}
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d)?( [AP]M)?")


def _part(name: str) -> str:
    words = " ".join(words_of(name))
    return _SYNONYMS.get(words, words)


def clock_of(names: list[str], columns: list[pd.Series], named: list[int]) -> list[int]:
    """`named` are the columns whose names make them times, the surest first."""
    parts = {_part(name): k for k, name in enumerate(names) if _part(name) in _PARTS}
    of_day = [parts[part] for part in _OF_DAY if part in parts] if "hour" in parts else []
    dated = [k for k in (*named, *range(len(names))) if holds_dates(columns[k])]
    if dated:
        hours = [k for k in named if _TIME_OF_DAY.fullmatch(str(columns[k].iloc[0]))]
        is_daily = ":" not in str(columns[dated[0]].iloc[0]).removesuffix("00:00:00")
        return [dated[0], *(hours[:1] or (of_day if is_daily and len(names) > 2 else []))]
    if {"year", "month"} <= parts.keys() and ("day" in parts or "doy" not in parts):
        return [parts[part] for part in ("year", "month", "day") if part in parts] + of_day
    varying = [parts[part] for part in _PARTS if part in parts]
    varying = [k for k in varying if columns[k].nunique() > 1]
    if len(varying) > 1 and not columns[varying[0]].is_unique:
        is_ordinal = {"year", "doy"} <= parts.keys()
        return [parts["year"], parts["doy"], *of_day] if is_ordinal else varying
    return sorted(named, key=lambda k: -columns[k].nunique())[:1]


def dates_from(request: Request, clock: dict[str, pd.Series]) -> np.ndarray | None:
    """None if the times are plain numbers."""
    (name, first), *rest = clock.items()
    if rest and holds_dates(first) and ":" in str(rest[0][1].iloc[0]):
        return dates_of(request, first.astype(str) + " " + rest[0][1].astype(str).str.zfill(5))
    if rest:
        return _assembled(request, clock)
    is_packed = "date" in name.lower() and re.fullmatch(r"[12]\d{7}", str(first.iloc[0]))
    if request.date_format or is_packed or holds_dates(first) or not is_numeric(first):
        return dates_of(request, first)
    if "date" in name.lower() and re.fullmatch(r"[2-5]\d{4}(\.\d*)?", str(first.iloc[0])):
        request.warn(
            f"has plain numbers in {name}, which stay as they are. If they are a spreadsheet's "
            "dates, format them as dates there; if not, call the column t."
        )
    return None


def _assembled(request: Request, clock: dict[str, pd.Series]) -> np.ndarray:
    first, listed = next(iter(clock.values())), ", ".join(clock)
    is_dated = holds_dates(first)
    names = list(clock)[is_dated:]
    parts = dict(
        zip(map(_part, names), numbers_of(request, [clock[n] for n in names]), strict=True)
    )
    if is_dated:
        dates = pd.Series(dates_of(request, first))
    elif "year" in parts and {"month", "doy"} & parts.keys():
        days = {part: parts.get(part, 1) for part in ("year", "month", "day")}
        dates = pd.to_datetime(pd.DataFrame(days), errors="coerce")
    else:
        raise ValueError(
            f"{request.path} is ambiguous: its {listed} do not settle a date. Give the year with "
            "the month or the day of the year (doy), or a column of dates, or name the one column "
            f"that holds the time, as in axes='t={names[-1]}'."
        )
    if "doy" in parts:
        is_valid = (parts["doy"] >= 1) & (parts["doy"] < 366 + dates.dt.is_leap_year)
        dates += pd.to_timedelta(np.where(is_valid, parts["doy"] - 1, np.nan), "D")
    for part, (seconds, most) in _OF_DAY.items():
        if part in parts:
            is_valid = (parts[part] >= 0) & (parts[part] <= most)
            dates += pd.to_timedelta(np.where(is_valid, seconds * parts[part], np.nan), "s")
    if dates.hasnans:
        row = place_of(first, int(dates.isna().argmax()))
        raise ValueError(f"{request.path}: the {listed} in {row} are not a date.")
    return dates.to_numpy()
