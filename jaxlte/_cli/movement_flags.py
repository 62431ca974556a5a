"""Velocities and diffusivities, which may differ by axis and by species."""

import os
import re
from collections.abc import Callable, Sequence
from typing import Any

from .._maps.grid import COORDINATES
from .._models.species import Names, for_each, naming
from .._problems.movement import ByAxis
from .species_flags import sorted_by_name
from .value_flags import varying

_FOR_AN_AXIS = re.compile(r"\s*([xyz])\s*=(?!=)(.*)", re.S)


def velocities(texts: Sequence[str], names: Names, ndim: int, default: Any) -> Any:
    def read(words: Sequence[str]) -> tuple[Any, ...]:
        parts = _by_axis("--velocity", words, ndim)
        if None in parts and ndim > 1:
            raise ValueError(
                f"--velocity is {words[-1]!r}, but the domain has {ndim} axes; give one value for "
                f"each, as in {'1,0,0'[: 2 * ndim - 1]}, or name the axis, as in x=1."
            )
        return tuple(parts.get(axis, parts.get(None, 0.0)) for axis in COORDINATES[:ndim])

    return _by_species("--velocity", texts, names, default, read)


def diffusivities(texts: Sequence[str], names: Names, ndim: int, default: Any) -> Any:
    def read(words: Sequence[str]) -> Any:
        parts, axes = _by_axis("--diffusivity", words, ndim), COORDINATES[:ndim]
        if parts.keys() == {None}:
            return parts[None]
        if None not in parts and (missing := [axis for axis in axes if axis not in parts]):
            raise ValueError(
                f"--diffusivity leaves out the axis {missing[0]}; add {missing[0]}=VALUE."
            )
        return ByAxis(*(parts[axis if axis in parts else None] for axis in axes))

    return _by_species("--diffusivity", texts, names, default, read)


def _by_species(
    option: str,
    texts: Sequence[str],
    names: Names,
    default: Any,
    read: Callable[[Sequence[str]], Any],
) -> Any:
    general, named = sorted_by_name(option, texts, names, COORDINATES)
    for name, words in [(None, general), *named.items()] if names else ():
        if len(plain := [text for text in words if not _FOR_AN_AXIS.fullmatch(text)]) > 1:
            raise ValueError(
                f"{option} gives {name} twice; keep one."
                if name
                else f"{option} is given twice without a name; say whose each is, as in "
                f"{option} {names[0]}={plain[0]}."
            )
    shared = read(general) if general else default
    if not named:
        return shared
    each = dict(zip(names, for_each(option, shared, names), strict=True))
    for name, words in named.items():
        with naming(name):
            each[name] = read(words)
    return each


def _by_axis(option: str, texts: Sequence[str], ndim: int) -> dict[str | None, Any]:
    """From A,B or x=A,y=B. A single value without an axis is under None."""
    axes, plain, named = COORDINATES[:ndim], dict[str | None, str](), dict[str | None, str]()
    for text in texts:
        parts = _apart(text)
        matches = [None if os.path.exists(x) else _FOR_AN_AXIS.fullmatch(x) for x in parts]
        if not any(matches) and len(parts) in (1, ndim):
            plain = dict(zip(axes if len(parts) > 1 else [None], parts, strict=True))
            continue
        for match in matches:
            if match is None or match[1] not in axes:
                raise ValueError(
                    f"{option} is {text!r}, but the axes here are {', '.join(axes)}; give one "
                    "value for each, with decimal points, or give --length more numbers."
                )
            if match[1] in named:
                raise ValueError(f"{option} gives {match[1]} twice; keep one.")
            named[match[1]] = match[2].strip()
    return {axis: varying(option, text, ndim) for axis, text in (plain | named).items()}


def _apart(text: str) -> list[str]:
    """At commas, except those in brackets, in a file's name, or in a map's axes=x=lon,y=lat."""
    first, *others = text.split(",")
    parts = [first]
    for other in others:
        last = parts[-1]
        is_open = sum(map(last.count, "([{")) > sum(map(last.count, ")]}"))
        is_axes = re.search(r":axes=[^:]*$", last) and re.match(r"[xyzt]=", other)
        is_name = os.path.exists(os.path.expanduser(f"{last},{other}".partition(":")[0]))
        if is_open or is_axes or (is_name and ":" not in last):
            parts[-1] += "," + other
        else:
            parts.append(other)
    return [part.strip() for part in parts]
