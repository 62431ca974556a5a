"""The value of an option that takes a number, a formula or a map's file."""

import inspect
import os
import re
from pathlib import Path
from typing import Any

import click


def existing_file(option: str, text: str) -> Path | None:
    if os.path.exists(os.path.expanduser(text)):
        return Path(text).expanduser()
    if re.search(r"\.(?!pi$)[A-Za-z]{2,4}$", text):
        raise ValueError(f"{option}: there is no file {text!r:.200}.")
    return None


def map_file(option: str, text: str) -> tuple[Path, dict[str, Any]] | None:
    """FILE[:VARIABLE][:KEYWORD=VALUE]... as a path and the arguments of `read_map`."""
    if os.path.exists(os.path.expanduser(text)):
        return Path(text).expanduser(), {}
    name, *pairs = re.split(r":(?=\w+=)", text)
    stem, _, variable = name.rpartition(":")
    is_named = bool(stem) and os.path.exists(os.path.expanduser(stem))
    if not (path := existing_file(option, stem if is_named else name)):
        return None
    named: dict[str, Any] = dict(pair.split("=", 1) for pair in pairs)
    from .._files.maps import read_map

    ours = ("path", "ndim", "is_initial")
    known = [name for name in inspect.signature(read_map).parameters if name not in ours]
    if unknown := named.keys() - known:
        raise ValueError(f"{option}: a map takes {', '.join(known)}, but not {min(unknown)}.")
    for flag in named.keys() & {"classes", "hold"}:
        named[flag] = click.BOOL.convert(named[flag], None, None)
    return path, ({"variable": variable} if is_named else {}) | named


def varying(option: str, text: str, ndim: int | None) -> Any:
    """A number, a map, or else the text of a formula."""
    try:
        return float(text)
    except ValueError:
        name = text.removeprefix("valid:")
    if not (found := map_file(option, name)):
        return text
    from .._files import maps

    gridded = maps.read_map(found[0], ndim=ndim, **found[1])
    return gridded if name == text else gridded.valid
