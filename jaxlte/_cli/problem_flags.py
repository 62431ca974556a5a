"""From options to a problem."""

import inspect
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import numpy as np

from .. import presets
from .._equation.boundaries import CONDITIONS, Condition, face_names
from .._equation.correlation import Matern
from .._equation.custom import CustomModel
from .._equation.formula import Formula
from .._equation.grid import COORDINATES
from .._equation.models import Model
from .._equation.problem import Intervals, Problem, default_boundary, grid_of
from .._results.load import read_map
from .flags import Listed, stacked

PRESETS: dict[str, Callable[..., Problem]] = {
    name.replace("_", "-"): getattr(presets, name) for name in presets.__all__
}
_VARYING = "a number, a formula or a map's file"

problem_options = stacked(
    click.argument("model", type=click.Choice([*PRESETS, "custom"]), required=False),
    click.option("--gamma", type=float, help="Nagumo's threshold.  [default: 0.25]"),
    click.option("--drift", help="A custom model's f, as a formula in u, x, y, z and t."),
    click.option("--diffusion", help="A custom model's g, as a formula in u."),
    click.option(
        "--bounds", type=Listed(click.FLOAT), metavar="A,B", help="Its interval; inf is allowed."
    ),
    click.option(
        "--param", multiple=True, metavar="NAME=VALUE", help="A number or a map's file; repeatable."
    ),
    click.option(
        "--boundary",
        multiple=True,
        metavar="[FACE=]KIND",
        help="dirichlet, dirichlet:V, dirichlet:L,R, neumann, robin:RATE[,V] or periodic; "
        "repeatable with an axis or face, as in x-=dirichlet:1.",
    ),
    click.option("--u0", help="A number, a formula, an earlier result or a data file."),
    click.option(
        "--length",
        type=Listed(click.FLOAT),
        metavar="X[,Y[,Z]]",
        help="The box.  [default: 1, or the preset's]",
    ),
    click.option("--diffusivity", help=f"D: {_VARYING}.  [default: 1]"),
    click.option(
        "--mask", help="True inside: a formula, a map's file, or valid:FILE for where it has data."
    ),
    click.option(
        "--correlation",
        help="matern:LENGTH[,SMOOTHNESS], or a formula in r.  [default: white noise]",
    ),
    click.option("--calculus", type=click.Choice(["ito", "stratonovich"]), default="ito"),
)
noise_option = click.option(
    "--noise", help=f"The factor of g: {_VARYING}.  [default: 1, or the preset's]"
)


def build_problem(
    n: Intervals,
    *,
    boundary: tuple[str, ...],
    u0: str | None,
    length: list[float] | None,
    diffusivity: str | None,
    mask: str | None,
    correlation: str | None,
    calculus: str,
    **model_options: Any,
) -> Problem:
    ndim = len(length or [1])
    model, preset = _model(ndim, **model_options)
    if u0 is None and preset is None:
        raise ValueError("a custom model needs --u0: a number, a formula in x, or a file.")
    lengths = length or (np.ravel(preset.length).tolist() if preset else [1.0])
    # The default is Dirichlet at the middle of the bounds, unless a preset has its own.
    ends: Any = _boundary(boundary, model, len(lengths)) if boundary else preset and preset.boundary

    def problem(start: Any) -> Problem:
        return Problem(
            model,
            start,
            ends,
            lengths,
            1.0 if diffusivity is None else _varying("--diffusivity", diffusivity, ndim),
            mask=None if mask is None else _varying("--mask", mask, ndim),
            correlation=_correlation(correlation),
            calculus=calculus,  # type: ignore[arg-type]
        )

    if u0 is None:
        return problem(preset and preset.u0)
    if found := _map_file("--u0", u0):
        from .._files.initial_field import read_initial_field

        return problem(read_initial_field(found[0], grid_of(problem("x"), n), lengths, **found[1]))
    return problem(Formula("--u0", u0, "x", COORDINATES[:ndim]))


def _model(
    ndim: int,
    model: str | None,
    gamma: float | None,
    param: tuple[str, ...],
    noise: str | None = None,
    **custom: Any,
) -> tuple[Model, Problem | None]:
    """The model, and the preset that it is from."""
    params = dict(_parameter(text, ndim) for text in param) | (
        {} if gamma is None else {"gamma": gamma}
    )
    strength = {} if noise is None else {"noise": _varying("--noise", noise, ndim)}
    if model in PRESETS:
        known = set(inspect.signature(PRESETS[model]).parameters) - {"noise", "printed_u0"}
        stray = [f"--{name}" for name, value in custom.items() if value is not None]
        stray += [f"parameter {name}" for name in params if name not in known]
        if stray:
            raise ValueError(f"{model} takes no {stray[0]}; drop it, or use the model `custom`.")
        preset = PRESETS[model](**strength, **params)
        return preset.model, preset
    if missing := [f"--{name}" for name, value in custom.items() if value is None]:
        raise ValueError(
            f"name a model ({', '.join(PRESETS)}), or give {', '.join(missing)} for a custom one."
        )
    return CustomModel(**custom, **strength, params=params or None), None


def _file(option: str, text: str) -> Path | None:
    if os.path.exists(os.path.expanduser(text)):
        return Path(text).expanduser()
    if re.search(r"\.(?!pi$)[A-Za-z]{2,4}$", text):
        raise ValueError(f"{option}: there is no file {text!r:.200}.")
    return None


def _map_file(option: str, text: str) -> tuple[Path, dict[str, Any]] | None:
    """FILE[:VARIABLE][:KEYWORD=VALUE]... as a path and the arguments of `read_map`."""
    if os.path.exists(os.path.expanduser(text)):
        return Path(text).expanduser(), {}
    name, *pairs = re.split(r":(?=\w+=)", text)
    stem, _, variable = name.rpartition(":")
    is_named = bool(stem) and os.path.exists(os.path.expanduser(stem))
    if not (path := _file(option, stem if is_named else name)):
        return None
    named: dict[str, Any] = dict(pair.split("=", 1) for pair in pairs)
    known = list(inspect.signature(read_map).parameters)[1:]
    if unknown := named.keys() - known:
        raise ValueError(f"{option}: a map takes {', '.join(known)}, but not {min(unknown)}.")
    if "classes" in named:
        named["classes"] = click.BOOL.convert(named["classes"], None, None)
    return path, ({"variable": variable} if is_named else {}) | named


def _varying(option: str, text: str, ndim: int | None) -> Any:
    """A number, a map, or else the text of a formula."""
    try:
        return float(text)
    except ValueError:
        name = text.removeprefix("valid:")
    if not (found := _map_file(option, name)):
        return text
    from .._files import maps

    gridded = maps.read_map(found[0], ndim=ndim, **found[1])
    return gridded if name == text else gridded.valid


def _parameter(text: str, ndim: int) -> tuple[str, Any]:
    name, _, given = text.partition("=")
    value = _varying("--param", given.strip(), ndim) if given.strip() else ""
    if isinstance(value, str):
        raise ValueError(f"--param is {text!r}; write a name and a number or a file, as in k=0.5.")
    return name.strip(), value


def _correlation(text: str | None) -> Matern | str | None:
    kind, _, numbers = (text or "").partition(":")
    if kind.strip().lower() != "matern":
        return text
    try:
        return Matern(*map(float, numbers.split(",")))
    except (TypeError, ValueError):
        raise ValueError(
            f"--correlation is {text!r}; write matern:LENGTH or matern:LENGTH,SMOOTHNESS, "
            "with positive numbers."
        ) from None


def _boundary(texts: tuple[str, ...], model: Model, ndim: int) -> Any:
    """A condition without a face serves all faces that have none of their own."""
    named, general = {}, None
    for text in texts:
        if match := re.fullmatch(r"\s*([xyz][-+]?)\s*[=:](.*)", text):
            if match[1] in named:
                raise ValueError(f"--boundary gives {match[1]} twice; keep one.")
            named[match[1]] = _condition(match[2], model)
        else:
            general = _condition(text, model)
    rest = [face for face in face_names(ndim) if not {face, face[0]} & named.keys()]
    return named | dict.fromkeys(rest if general else (), general) if named else general


def _condition(text: str, model: Model) -> Condition:
    match = re.fullmatch(rf"(?i)\s*({'|'.join(CONDITIONS)})\s*(?:\((.*)\)|[:=]?(.*))\s*", text)
    kind, rest = (match[1].lower(), match[2] or match[3] or "") if match else ("dirichlet", text)
    try:
        values: list[Any] = list(map(float, filter(None, re.split(r"[\s:=(),]+", rest))))
    except ValueError:
        # Commas inside a formula's parentheses do not separate values.
        values = (
            [
                _varying("--boundary", part, None)
                for part in re.split(r",(?![^()]*\)|[xyzt]=)", rest)
            ]
            if match
            else []
        )
    if match and kind == "dirichlet" and not values:
        return default_boundary(model)
    try:
        return CONDITIONS[kind](*values)
    except TypeError:
        raise ValueError(
            f"--boundary is {text!r}; use dirichlet, dirichlet:VALUE, dirichlet:LEFT,RIGHT, "
            "neumann, robin:RATE, robin:RATE,VALUE or periodic."
        ) from None
