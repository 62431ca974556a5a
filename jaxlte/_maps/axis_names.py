"""What the name or the CF attributes of a column or dimension say of its axis: x, y, z or t."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

_DEGREES = {
    "x": r"lon|long|lng|longitude|lons|longitudes|rlon|xlon|xlong|glam[tuvf]|longitud",
    "y": r"lat|latitude|lats|latitudes|rlat|xlat|gphi[tuvf]|latitud",
}
_WORDS = {
    "x": r"x|xs|xx|xc|easting|eastings|east|utmx|utme|coordx|xcoord|xcoor|xpos|xdim",
    "y": r"y|ys|yy|yc|northing|northings|north|utmy|utmn|coordy|ycoord|ycoor|ypos|ydim",
    "z": r"z|zs|height|depth[tuvw]?|level|altitude|lev|plev|olevel|zcoord",
    "t": r"t|ts|x?times?|dates?|datetime|timestamp|years?|months?|weeks?|days?|hours?|doy",
}
# The dimensions of WRF, ROMS, MOM and their kin.
_MODELS = {
    "x": r"west_east(_stag)?|xi_(rho|u|v|psi)|x[tu]_ocean|grid_xt|nlon|nx|coords\.x1|utm[_ ]e",
    "y": r"south_north(_stag)?|eta_(rho|u|v|psi)|y[tu]_ocean|grid_yt|nlat|ny|coords\.x2|utm[_ ]n",
    "z": r"bottom_top(_stag)?|s_(rho|w)|st_ocean|(pressure|model)_level|nz",
    "t": r"(ocean|valid)_time|time_(counter|centered|instant|step)|event_?date",
}
_QUALIFIER = re.compile(
    r"\d+|[ckn]?m|met(er|re)s?|kilomet(er|re)s?|ft|dd|deg|degrees?|dec|decimal|wgs|epsg|utm|etrs"
    r"|nad|bng|gps|geo|proj|coords?|coordinates?|pos|position|point|pt|cent(er|re|roid)|mid|cell"
    r"|grid|pixel|nav|rho|psi|dwc|[nesuv]|utc|in|sec|seconds|min|minutes|h|d|yr"
)
_NOT_A_PLACE = re.compile(r"err(or)?|sd|std|var|uncertainty|precision|bnds|bounds|vertices")
_GLUED = re.compile(r"^(decimal|dec|dd|gps|point|grid)(?=(lat|lon|latitude|longitude|x|y)$)")
_STANDARD_NAMES = {
    "x": r"(grid_)?longitude|projection_x_(angular_)?coordinate",
    "y": r"(grid_)?latitude|projection_y_(angular_)?coordinate",
    "z": r"depth|height|altitude|air_pressure|model_level_number|(atmosphere|ocean)_\w+_coordinate",
    "t": r"time",
}


class Meaning(NamedTuple):
    """The axis that a name stands for."""

    axis: str
    doubt: int  # 0 for "lat", 1 for "decimalLatitude" or "y_km", and 2 for "nest_lat"
    is_degrees: bool = False


def words_of(name: object) -> list[str]:
    """Without units in brackets or after a slash."""
    bare = re.split(r"[(\[/]", str(name))[0]
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare).lower()
    return re.findall(r"[^\W\d_]+|\d+", _GLUED.sub(r"\1 ", spaced))


def _matching(table: dict[str, str], word: str) -> str | None:
    return next((axis for axis, pattern in table.items() if re.fullmatch(pattern, word)), None)


def meaning_of(name: object) -> Meaning | None:
    text = str(name).strip().lower()
    if axis := _matching(_MODELS, text):
        return Meaning(axis, 0)
    words = words_of(name)
    if any(map(_NOT_A_PLACE.fullmatch, words)):
        return None
    for table in (_DEGREES, _WORDS):
        found = [(word, axis) for word in words if (axis := _matching(table, word))]
        if len({axis for _, axis in found}) != 1:
            continue
        word, axis = found[0]
        rest = [w for w in words if (w, axis) not in found and w not in ("east", "north")]
        is_plain = all(map(_QUALIFIER.fullmatch, rest)) or text.split()[0] == word
        is_plain &= not (rest and all(map(str.isdigit, rest)))  # "X1" is one of many
        if axis in "zt" and (not is_plain or any(map(str.isdigit, rest))):
            return None  # "canopy_height" and "t2m" are values
        return Meaning(axis, 0 if len(words) == 1 else 1 if is_plain else 2, table is _DEGREES)
    return None


def coordinate_of(name: object) -> str | None:
    """Which of x, y and z a name surely is, whatever its case or units."""
    meaning = meaning_of(name)
    return meaning.axis if meaning and meaning.doubt < 2 and meaning.axis != "t" else None


def labelled_meaning(name: object, attrs: Mapping[Any, Any]) -> Meaning | None:
    """Attributes go before the name, as the CF conventions have it."""
    units, standard, axis, legacy = (
        str(attrs.get(key, "")).strip().lower()
        for key in ("units", "standard_name", "axis", "_CoordinateAxisType")
    )
    if degrees := re.fullmatch(r"degrees?[_ ]?(e|east|n|north)", units):
        return Meaning("x" if degrees[1][0] == "e" else "y", 0, True)
    if re.match(r"\w+ (since |as %y)", units):
        return Meaning("t", 0)
    named = meaning_of(name) or meaning_of(attrs.get("long_name", ""))
    stated = axis if axis in ("x", "y", "z", "t") else _matching(_STANDARD_NAMES, standard)
    stated = stated or {"geox": "x", "lon": "x", "geoy": "y", "lat": "y", "time": "t"}.get(legacy)
    stated = stated or ("z" if str(attrs.get("positive")).lower() in ("up", "down") else None)
    if stated is None:
        return named
    is_degrees = units.startswith("degree") or standard.endswith(("longitude", "latitude"))
    return Meaning(stated, 0, is_degrees or bool(named and named.is_degrees and not units))
