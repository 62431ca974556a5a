"""A problem's numbers by name."""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from .custom import CustomModel
from .grid import Grid
from .models import Nagumo
from .problem import Problem, initial_field

Values = dict[str, PyTree]


def _places(problem: Problem) -> dict[str, Callable[[Any], PyTree]]:
    model = problem.model
    places: dict[str, Callable[[Any], PyTree]] = {}
    if isinstance(model, Nagumo):
        places["gamma"] = operator.attrgetter("model.gamma")
    if isinstance(model, CustomModel) and model.params is not None:
        for name in model.params if isinstance(model.params, Mapping) else ():
            places[name] = lambda problem, name=name: problem.model.params[name]  # type: ignore[misc]
        places.setdefault("params", operator.attrgetter("model.params"))
    general = {"noise": "model.noise", "u0": "u0", "diffusivity": "diffusivity"}
    return places | {name: operator.attrgetter(path) for name, path in general.items()}


def read(problem: Problem, grid: Grid, names: str | Sequence[str]) -> Values:
    """The named numbers. A `u0` that is a function is read as its values at the nodes."""
    places, names = _places(problem), [names] if isinstance(names, str) else list(names)
    if not names or any(name not in places for name in names):
        raise ValueError(f"wrt is {names}, but it must name some of {', '.join(places)}.")
    return {
        name: initial_field(problem, grid)
        if name == "u0" and callable(problem.u0)
        else places[name](problem)
        for name in names
    }


def write(problem: Problem, values: Values) -> Problem:
    places = _places(problem)
    for name, value in values.items():
        problem = eqx.tree_at(places[name], problem, value)
    return problem


def with_static_scales(problem: Problem) -> Problem:
    """Length and diffusivity as Python floats, which `equinox.filter_jit` leaves untraced."""
    scales = operator.attrgetter("length", "diffusivity")
    return eqx.tree_at(scales, problem, jax.tree.map(float, scales(problem)))
