"""A map of a current keeps its file's units, which are often not those of the problem."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np

_METRES = {"mm": 1e-3, "cm": 1e-2, "m": 1.0, "km": 1e3, "deg": 111e3}
_SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "w": 604800.0}
_SECONDS |= {"mo": 2.63e6, "y": 3.156e7}
_SPEED = re.compile(r"([a-z]+?) ?(?:(?:/| per ) ?([a-z]+)|[ .]([a-z]+)(?:\^|\*\*)?-1|(s)\^?-1)")


class Units(NamedTuple):
    """What a map's labels say."""

    values: str
    width: float | None  # along x, in metres


def units_of(array: Any, x: Any, width: float) -> Units | None:
    """`x` are the attributes of the coordinate along x, and `width` its range."""
    metres, text = _in_metres(str(x.get("units", ""))), str(array.attrs.get("units", ""))
    return Units(text, metres and metres * width) if _SPEED.fullmatch(text.lower()) else None


def _in_metres(unit: str) -> float | None:
    short = re.sub(r"met(er|re)s?$", "m", unit.lower().strip())
    for long, prefix in ("kilo", "k"), ("centi", "c"), ("milli", "m"):
        short = short.replace(long, prefix)
    return _METRES.get("deg" if short.startswith("degree") else short)


def _in_seconds(unit: str) -> float | None:
    return next((x for start, x in _SECONDS.items() if unit.startswith(start)), None)


def check_speed_units(name: str, units: Units, time_units: str | None, length: float) -> None:
    match = _SPEED.fullmatch(units.values.lower())
    assert match is not None
    metres, seconds = _in_metres(match[1]), _in_seconds(match[2] or match[3] or match[4])
    doubts = []
    if seconds and time_units and _in_seconds(time_units) != seconds:
        doubts.append(f"its dates became {time_units.split()[0]}")
    if metres and units.width and abs(np.log(units.width / metres / length)) > np.log(4):
        doubts.append(f"it is {units.width:.3g} m wide, for a length of {length:g}")
    if doubts:
        warnings.warn(
            f"{name} is in {units.values}, but {', and '.join(doubts)}. Nothing is converted: put "
            "the map in the model's params and multiply it in a formula, as in velocity='86.4 v' "
            "for km and days; or give length and time_units in the map's units.",
            stacklevel=1,
        )
