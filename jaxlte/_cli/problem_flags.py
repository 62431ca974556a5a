"""From options to a problem."""

import contextlib
import functools
import inspect
import re
from collections.abc import Callable, Sequence
from typing import Any

import click
import numpy as np

from .. import presets
from .._coefficients.by_node import NodeNames
from .._coefficients.varying import Params, as_unshadowed
from .._core.bounds import Bounds
from .._files.sbml import read_sbml
from .._formulas.tokens import tokenize
from .._formulas.typed_equations import parse_equations
from .._formulas.typed_reactions import ARROW
from .._maps.grid import COORDINATES, Grid
from .._maps.gridded import Gridded
from .._models.coupled import Coupled
from .._models.custom import CustomModel
from .._models.models import Model, named_params, species_of
from .._models.reactions import Reactions
from .._models.species import Names, for_each, naming
from .._problems.boundaries import CONDITIONS, Condition, face_names
from .._problems.correlation import Matern
from .._problems.event import Event
from .._problems.movement import Transport
from .._problems.network import Network
from .._problems.problem import Intervals, Problem, default_boundary, grid_of
from .event_flags import event_option, events_from
from .flags import Listed, stacked
from .movement_flags import diffusivities, velocities
from .network_flags import (
    by_node,
    by_species_and_node,
    network_from,
    network_options,
    refuse_grid_options,
)
from .species_flags import check_parameters, one_each, read_equations, sorted_by_name
from .value_flags import map_file, varying

PRESETS: dict[str, Callable[..., Problem]] = {
    name.replace("_", "-"): getattr(presets, name) for name in presets.__all__
}
_WALLS = CONDITIONS | {"inflow": CONDITIONS["neumann"]}
_VARYING = "a number, a formula or a map's file"


class _ModelName(click.Choice):
    """A name, or an SBML file."""

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        return value if _is_sbml(value) else super().convert(value, param, ctx)


def _is_sbml(name: str | None) -> bool:
    return str(name).lower().endswith((".xml", ".sbml"))


problem_options = stacked(
    click.argument("model", type=_ModelName([*PRESETS, "custom"]), required=False),
    click.option("--gamma", type=float, help="Nagumo's threshold.  [default: 0.25]"),
    click.option("--drift", help="A custom model's f, as a formula in u, x, y, z and t."),
    click.option("--diffusion", help="A custom model's g, as a formula in u."),
    click.option(
        "--equations",
        metavar="FILE",
        help="A model of several species, with lines like dS = -b S I dt - sqrt(b S I) dW, "
        "or like S + I -> 2 I : b S I. "
        "--bounds, --u0, --diffusivity, --velocity and --boundary then also take SPECIES=VALUE, "
        "repeatably.",
    ),
    click.option("--bounds", multiple=True, metavar="A,B", help="Its interval; inf is allowed."),
    click.option(
        "--param", multiple=True, metavar="NAME=VALUE", help="A number or a map's file; repeatable."
    ),
    click.option(
        "--boundary",
        multiple=True,
        metavar="[FACE=]KIND",
        help="dirichlet, dirichlet:V, dirichlet:L,R, neumann, inflow:AMOUNT, open, "
        "robin:RATE[,V] or periodic; repeatable with an axis or face, as in x-=dirichlet:1.",
    ),
    click.option(
        "--u0", multiple=True, help="A number, a formula, an earlier result or a data file."
    ),
    click.option(
        "--length",
        type=Listed(click.FLOAT),
        metavar="X[,Y[,Z]]",
        help="The box.  [default: 1, or the preset's]",
    ),
    click.option(
        "--diffusivity",
        multiple=True,
        help=f"D: {_VARYING}; or one for each axis, as in 1,0.1.  [default: 1, or the preset's]",
    ),
    click.option(
        "--velocity",
        multiple=True,
        metavar="VX[,VY[,VZ]]",
        help=f"A current, along each axis {_VARYING}; y=VY is along one axis alone.",
    ),
    click.option(
        "--transport",
        type=click.Choice(["density", "share"]),
        help="Whether a current or a network keeps the mass, or any bounds.  "
        "[default: density on 0,inf, else share]",
    ),
    network_options,
    event_option,
    click.option(
        "--mask", help="True inside: a formula, a map's file, or valid:FILE for where it has data."
    ),
    click.option(
        "--correlation",
        multiple=True,
        help="matern:LENGTH[,SMOOTHNESS], or a formula in r; W1=... is for one of several noises."
        "  [default: white noise]",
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
    u0: tuple[str, ...],
    length: list[float] | None,
    diffusivity: tuple[str, ...],
    mask: str | None,
    correlation: tuple[str, ...],
    calculus: str,
    velocity: tuple[str, ...],
    transport: Transport,
    network: str | None,
    sizes: str | None,
    undirected: bool,
    event: tuple[str, ...],
    **model_options: Any,
) -> Problem:
    ndim = len(length or [1])
    links = network_from(network, sizes, undirected)
    if links is None and model_options["model"] in PRESETS:
        links = PRESETS[model_options["model"]]().network
    nodes = None if links is None else links.names
    formulas = [*correlation, *u0, *diffusivity, *velocity, *boundary, *event, mask or ""]
    model, preset = _model(ndim, nodes, formulas, **model_options)
    if isinstance(model, Reactions) and links is None and not (boundary or length):
        links = Network.single()
    names, events = (
        species_of(model) or (),
        [*(preset.events if preset else ()), *events_from(event)],
    )
    if links is not None:
        refuse_grid_options(
            boundary=boundary, length=length, mask=mask, correlation=correlation, velocity=velocity
        )
        return _on_network(model, preset, links, u0, diffusivity, transport, calculus, events)
    start, starts = one_each("--u0", u0, names, is_needed=preset is None)
    if not u0 and preset is None:
        raise ValueError("a custom model needs --u0: a number, a formula in x, or a file.")
    lengths = length or (np.ravel(preset.length).tolist() if preset else [1.0])
    problem = functools.partial(
        Problem,
        model,
        boundary=_boundaries(boundary, model, len(lengths), preset and preset.boundary),
        length=lengths,
        diffusivity=diffusivities(
            diffusivity, names, len(lengths), preset.diffusivity if preset else 1.0
        ),
        velocity=velocities(velocity, names, len(lengths), preset and preset.velocity),
        transport=transport,
        mask=None if mask is None else varying("--mask", mask, ndim),
        correlation=_correlations(correlation, model),
        calculus=calculus,  # type: ignore[arg-type]
        events=events,
    )
    if preset is not None and not u0:
        return problem(preset.u0)

    def read(text: str, *whose: Names) -> Any:
        return _start(text, lambda: grid_of(problem("x"), n), lengths, named_params(model), *whose)

    if not names:
        return problem(read(u0[-1]))
    rest = tuple(name for name in names if name not in starts)
    if start is None:
        fields = dict(zip(names, for_each("u0", preset and preset.u0, names), strict=True))
    else:
        fields = read(start, rest, names)
    for name, text in starts.items():
        with naming(name):
            fields |= read(text, (name,))
    return problem(fields)


def _on_network(
    model: Model,
    preset: Problem | None,
    network: Network,
    u0: Sequence[str],
    diffusivity: Sequence[str],
    transport: Transport,
    calculus: Any,
    events: Sequence[Event],
) -> Problem:
    """A preset's u0 stays where it is a number, or is for this very network."""
    names, nodes = species_of(model) or (), network.names
    is_the_presets = preset and preset.network and preset.network.names == nodes

    def kept(start: Any) -> Any:
        return start if is_the_presets or not (callable(start) or np.ndim(start)) else None

    starts = preset and preset.u0
    starts = {k: kept(x) for k, x in starts.items()} if isinstance(starts, dict) else kept(starts)
    spreads = preset.diffusivity if preset else 1.0
    return Problem(
        model,
        by_species_and_node("--u0", u0, names, nodes, starts),
        diffusivity=by_species_and_node("--diffusivity", diffusivity, names, nodes, spreads),
        calculus=calculus,
        transport=transport,
        network=network,
        events=events,
    )


def _start(
    text: str,
    grid: Callable[[], Grid],
    lengths: list[float],
    params: Params,
    wanted: Names | None = None,
    species: Names = (),
) -> Any:
    """One u0, or a dict with one for each of `wanted`. `species` are given if it is for all."""
    if not (found := map_file("--u0", text)):
        formula = as_unshadowed("--u0", text, COORDINATES[: len(lengths)], params)
        return formula if wanted is None else dict.fromkeys(wanted, formula)
    from .._files.initial_field import read_initial_field, read_initial_fields

    if wanted is None:
        return read_initial_field(found[0], grid(), lengths, **found[1])
    return read_initial_fields(found[0], grid(), lengths, wanted, species, **found[1])


def _model(
    ndim: int,
    nodes: NodeNames | None,
    other_formulas: Sequence[str],
    model: str | None,
    gamma: float | None,
    param: tuple[str, ...],
    equations: str | None,
    bounds: tuple[str, ...],
    noise: str | None = None,
    **custom: Any,
) -> tuple[Model, Problem | None]:
    """The model, and the preset that it is from."""
    params = _parameters(param, ndim, nodes) | ({} if gamma is None else {"gamma": gamma})
    strength = {}
    if noise is not None and nodes is not None:
        strength["noise"] = _at_nodes("--noise", [noise], nodes, "noise")
    elif noise is not None:
        strength["noise"] = varying("--noise", noise, ndim)
    if _is_sbml(model):
        others = custom | strength | {"equations": equations, "bounds": bounds or None}
        for name in (name for name, value in others.items() if value is not None):
            raise ValueError(f"an SBML file gives the whole model; drop --{name}.")
        read: Any = read_sbml(str(model))
        check_parameters(params, own := named_params(read.model))
        return Reactions(read.model.text, {**own, **params}, species=read.model.species), read
    if equations is not None:
        stray = [f"--{name}" for name, value in custom.items() if value is not None]
        if stray := stray + [str(model)] * (model in PRESETS):
            raise ValueError(f"--equations gives the whole model; drop it or {stray[0]}.")
        return _coupled(equations, bounds, params, strength, [*other_formulas, noise or ""]), None
    custom["bounds"] = _bounds(bounds[-1]) if bounds else None
    if model in PRESETS:
        known = set(inspect.signature(PRESETS[model]).parameters) - {"noise", "printed_u0"}
        stray = [f"--{name}" for name, value in custom.items() if value is not None]
        stray += [f"parameter {name}" for name in params if name not in known]
        if stray:
            raise ValueError(f"{model} takes no {stray[0]}; drop it, or use the model `custom`.")
        # A preset has a space of its own, so rows of values are made maps, which suit any.
        given = (strength | params).items()
        preset = PRESETS[model](
            **{k: Gridded(x) if isinstance(x, np.ndarray) else x for k, x in given}
        )
        return preset.model, preset
    if missing := [f"--{name}" for name, value in custom.items() if value is None]:
        raise ValueError(
            f"name a model ({', '.join(PRESETS)}), or give {', '.join(missing)} for a custom one, "
            "or --equations for several species."
        )
    return CustomModel(**custom, **strength, params=params or None), None


def _coupled(
    file: str,
    bounds: Sequence[str],
    params: dict[str, Any],
    strength: dict[str, Any],
    other_formulas: Sequence[str],
) -> Coupled:
    text = read_equations(file)
    if any(ARROW.search(line.partition("#")[0]) for line in text.splitlines()):
        if bounds or strength:
            raise ValueError(
                "reactions have their own bounds and noise; drop --bounds and --noise."
            )
        check_parameters(params, {t.text for x in (text, *other_formulas) for t in tokenize(x)})
        return Reactions(text, params)
    try:
        typed = parse_equations(text, params)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
    formulas = [x for terms in (typed.drift, *typed.noises.values()) for x in terms.values()]
    words = {t.text for x in (*formulas, *other_formulas) for t in tokenize(x) if t.kind == "name"}
    check_parameters(params, words | typed.params.keys())
    names = tuple(typed.drift)
    general, named = one_each("--bounds", bounds, names, is_needed=True)
    limits: Any = {name: _bounds(named.get(name, general)) for name in names}
    return Coupled.parse(text, limits, params, **strength)


def _bounds(text: str | None) -> list[float]:
    try:
        return Listed(click.FLOAT).convert(text, None, None)
    except click.BadParameter:
        raise ValueError(f"--bounds is {text!r}; write two numbers, as in 0,1 or 0,inf.") from None


def _parameters(texts: Sequence[str], ndim: int, nodes: NodeNames | None) -> dict[str, Any]:
    params, given = {}, dict[str, list[str]]()
    for text in texts:
        name, _, value = map(str.strip, text.partition("="))
        given.setdefault(name, []).append(value)
    for name, entries in given.items():
        if nodes is not None and all(entries):
            params[name] = _at_nodes(f"--param {name}", entries, nodes, name)
        else:
            params[name] = varying("--param", entries[-1], ndim) if entries[-1] else ""
        if isinstance(value := params[name], str):
            text = f"{name}={value}" if value else name
            raise ValueError(
                f"--param is {text!r}; write a name and a number or a file, as in k=0.5."
            )
    return params


def _at_nodes(option: str, texts: Sequence[str], nodes: NodeNames, column: str) -> Any:
    """Values by node; or a map in time, which is in NetCDF or has arguments of `read_map`."""
    if len(texts) == 1 and re.search(r":\w+=|\.nc(:|$)", texts[0]):
        return varying(option, texts[0], None)
    return by_node(option, texts, nodes, column)


def _correlations(texts: Sequence[str], model: Model) -> Any:
    names = model.noise_names if isinstance(model, Coupled) else ()
    general, named = one_each("--correlation", texts, names, kind="noises")
    if not named:
        return _correlation(general)
    return [_correlation(named.get(name, general)) for name in names]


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


def _boundaries(texts: Sequence[str], model: Model, ndim: int, preset: Any) -> Any:
    """The default is Dirichlet at the middle of the bounds, unless a preset has its own."""
    if not isinstance(model, Coupled):
        by_face = preset if isinstance(preset, dict) else None
        return _boundary(texts, model.bounds, ndim, by_face) if texts else preset
    general, named = sorted_by_name("--boundary", texts, model.species, {*_WALLS, *COORDINATES})
    # Species with the same bounds share one condition, and so the work on their transport.
    shared = functools.cache(lambda bounds: _boundary(general, bounds, ndim) if general else preset)
    each = {}
    for name, bounds in model.bounds.items():
        with naming(name):
            each[name] = _boundary(named.get(name, ()), bounds, ndim, shared(bounds))
    return each if len(set(map(id, each.values()))) > 1 else each[model.species[0]]


def _boundary(texts: Sequence[str], bounds: Bounds, ndim: int, otherwise: Any = None) -> Any:
    """A condition without a face serves all faces that have none of their own."""
    named, general = {}, otherwise
    for text in texts:
        if match := re.fullmatch(r"\s*([xyz][-+]?)\s*[=:](.*)", text):
            if match[1] in named:
                raise ValueError(f"--boundary gives {match[1]} twice; keep one.")
            named[match[1]] = _condition(match[2], bounds)
        else:
            general = _condition(text, bounds)
    if not named:
        return general
    given = general if isinstance(general, dict) else dict.fromkeys(COORDINATES, general)
    rest = (face for face in face_names(ndim) if not {face, face[0]} & named.keys())
    return named | {
        face: condition for face in rest if (condition := given.get(face, given.get(face[0])))
    }


def _condition(text: str, bounds: Bounds) -> Condition:
    match = re.fullmatch(rf"(?i)\s*({'|'.join(_WALLS)})\s*(?:\((.*)\)|[:=]?(.*))\s*", text)
    kind, rest = (match[1].lower(), match[2] or match[3] or "") if match else ("dirichlet", text)
    try:
        values: list[Any] = list(map(float, filter(None, re.split(r"[\s:=(),]+", rest))))
    except ValueError:
        # Commas inside a formula's parentheses do not separate values.
        values = (
            [varying("--boundary", part, None) for part in re.split(r",(?![^()]*\)|[xyzt]=)", rest)]
            if match
            else []
        )
    if match and kind == "dirichlet" and not values:
        return default_boundary(bounds)
    with contextlib.suppress(TypeError):
        if values or kind != "inflow":
            return _WALLS[kind](*values)
    raise ValueError(
        f"--boundary is {text!r}; use dirichlet, dirichlet:VALUE, dirichlet:LEFT,RIGHT, "
        "neumann, inflow:AMOUNT, open, robin:RATE, robin:RATE,VALUE or periodic."
    )
