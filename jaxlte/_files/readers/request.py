"""What the user asked of a file, and the choice of one variable among several."""

import dataclasses
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

from ..columns import VALUES, find_name

LAYOUTS = ("matrix", "pivot", "list", "uneven")


@dataclasses.dataclass(frozen=True)
class Request:
    """A file, and the arguments that settle doubts about it."""

    path: Path
    variable: str | None = None
    ndim: int | None = None  # the domain's, if it is known
    classes: bool | None = None
    axes: dict[str, str] = dataclasses.field(default_factory=dict)
    layout: str | None = None
    date_format: str | None = None
    is_initial: bool = False
    has_semicolons: bool = False  # between columns, which leaves the comma to decimals

    def __post_init__(self) -> None:
        if self.layout not in (None, *LAYOUTS):
            raise ValueError(f"layout must be one of {', '.join(LAYOUTS)}; got {self.layout!r}.")

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.path} {message}", stacklevel=2)

    def place_of(self, name: str, names: Sequence[str], *, is_numbered: bool = True) -> int:
        """Where a name that the user gave stands. A number counts from 1."""
        if names.count(name) > 1:
            raise ValueError(f"{self.path} has {name!r} more than once; give its number instead.")
        if name in names:
            return names.index(name)
        if is_numbered and name.isdecimal() and 1 <= int(name) <= len(names):
            return int(name) - 1
        raise ValueError(f"{self.path} has no {name!r}; it holds {', '.join(names):.200}.")

    def stated_axes(self, names: Sequence[str]) -> dict[str, int]:
        places = {axis: self.place_of(name, names) for axis, name in self.axes.items()}
        if len(set(places.values())) < len(places):
            raise ValueError("axes names the same column or dimension twice; give each once.")
        return places

    def chosen(self, names: Sequence[str], *, u_may_be_wind: bool = False) -> int:
        """Which of the candidates holds the values."""
        if self.variable is not None:
            return self.place_of(self.variable, names, is_numbered=False)
        if not names:
            raise ValueError(f"{self.path} has no values, at most coordinates; add them.")
        if len(names) == 1:
            return 0
        listed = f"{', '.join(names):.200}"
        try:
            found = find_name(self.path, names, VALUES)
        except ValueError:
            found = None
        is_wind = u_may_be_wind or "v" in map(str.lower, names)
        if found is None or (is_wind and not self.is_initial and _is_u(names[found])):
            raise ValueError(
                f"{self.path} is ambiguous: any of {listed} could hold the values. "
                f"Choose one, as in variable={names[0]!r}, or {self.path.name}:{names[0]} on the "
                "command line. If they are a network's nodes, pass layout='nodes'."
            )
        if not (self.is_initial and not is_wind):
            self.warn(
                f"holds {listed}, and {names[found]} was taken for its name. Confirm it with "
                f"variable={names[found]!r}, or choose another."
            )
        return found


def _is_u(name: str) -> bool:
    return bool(re.match(r"us?(\b|_)", name, re.I))


def parsed_axes(axes: str | None) -> dict[str, str]:
    """From "x=lon,y=lat,t=date", or from "lon,lat", which are x, y and z in turn."""
    if axes is None:
        return {}
    parts = axes.split(",") if isinstance(axes, str) else [""]
    found = {}
    for default, part in zip("xyz?", parts, strict=False):
        axis, _, name = part.rpartition("=")
        found[{"": default, "time": "t"}.get(axis.strip(), axis.strip())] = name.strip()
    if len(found) < len(parts) or not set(found) <= set("xyzt") or not all(found.values()):
        raise ValueError(
            f"axes must say which column or dimension is x, y, z or t, as in 'x=lon,y=lat,t=date'; "
            f"got {axes!r}."
        )
    return found
