"""A problem's numbers by name."""

import itertools
import operator
from collections.abc import Callable, Collection, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._coefficients.varying import is_number, keys_read
from .._formulas.formula import Formula, suggestion
from .._maps.gridded import Gridded, changed
from .._models.coupled import Coupled
from .._models.models import Nagumo, Written, equation_of, named_params, species_of
from .._models.reactions import Reactions
from .._problems.correlation import Matern
from .._problems.event import parsed
from .._problems.movement import ByAxis
from .._problems.problem import Problem, is_lattice, species_problems
from .domain import Domain

Values = dict[str, PyTree]
_BY_SPECIES = {"u0", "diffusivity", "velocity"}
_GENERAL = _BY_SPECIES | {"noise"}


def _places(problem: Problem) -> dict[str, Callable[[Any], PyTree]]:
    model = problem.model
    paths = {"gamma": "model.gamma"} if isinstance(model, Nagumo) else {}
    if isinstance(model, Written) and model.params is not None:
        paths["params"] = "model.params"
    if isinstance(problem.correlation, Matern):
        paths["correlation_length"] = "correlation.length"
        if not problem.correlation.is_gaussian:
            paths["smoothness"] = "correlation.smoothness"
    places: dict[str, Any] = {name: operator.attrgetter(path) for name, path in paths.items()}
    named = {name: lambda p, name=name: p.model.params[name] for name in named_params(model)}
    paths = {"noise": "model.noise", "u0": "u0", "diffusivity": "diffusivity"}
    if isinstance(model, Reactions):
        del paths["noise"]  # individuals have no such factor
    paths |= {} if problem.velocity is None else {"velocity": "velocity"}
    paths |= {} if problem.network is None else {"rates": "network.rates"}
    general: dict[str, Any] = {name: operator.attrgetter(path) for name, path in paths.items()}
    if not isinstance(model, Coupled):
        return places | named | general
    for part, name in itertools.product(general.keys() & _BY_SPECIES, model.species):
        general[f"{part}.{name}"] = lambda p, part=part, name=name: getattr(p, part)[name]
    return places | general | named


def opened(problem: Problem, names: Collection[str]) -> Problem:
    """With a dict by species for what is named by species, as in "u0.S"."""
    for part in {name.partition(".")[0] for name in names if "." in name}:
        if part in _BY_SPECIES and (species := species_of(problem.model)):
            each = (getattr(single, part) for single in species_problems(problem))
            problem = changed(problem, **{part: dict(zip(species, each, strict=True))})
    return problem


def _scannable(problem: Problem) -> dict[str, Callable[[Any], PyTree]]:
    """A key of params that is called length keeps that name."""
    length = {} if problem.network else {"length": operator.attrgetter("length")}
    return length | _places(problem)


def read(domain: Domain, names: str | Sequence[str]) -> Values:
    """The named numbers. A map is read as its values, and a function for `u0` at the nodes."""
    names = [names] if isinstance(names, str) else list(names)
    problem, species = opened(domain.problem, names), species_of(domain.problem.model)
    places = _places(problem)
    if not names or any(name not in places for name in names):
        raise ValueError(f"wrt is {names}, but it must name some of {', '.join(places):.400}.")

    def value(name: str, given: Any) -> PyTree:
        part, _, whose = name.partition(".")
        if part in _BY_SPECIES and isinstance(given, dict):
            return {key: value(f"{part}.{key}", x) for key, x in given.items() if x is not None}
        if isinstance(given, ByAxis):
            each = tuple(value(name, x) for x in given.values)
            return each[0] if len(each) == 1 else each
        if given is None:
            raise ValueError(f"{name} is None, which has no derivative; give it as 0.")
        if isinstance(given, Gridded):
            return given.values
        if part == "u0" and callable(given):
            fields = domain.initial_field(averages=not is_lattice(problem))
            is_one = species and whose
            return domain.with_species_first(fields)[species.index(whose)] if is_one else fields  # type: ignore[union-attr]
        if not is_number(given):
            raise ValueError(
                f"{name} is a formula or function, which has no number of its own. Give it as a "
                "Gridded map, or name a key of params that it uses."
            )
        return given

    return {name: value(name, places[name](problem)) for name in names}


def write(problem: Problem, values: Values) -> Problem:
    def written(given: Any, value: PyTree) -> PyTree:
        if isinstance(given, dict) and isinstance(value, dict):
            return given | {name: written(given.get(name), x) for name, x in value.items()}
        if isinstance(given, ByAxis):
            return ByAxis(
                *map(written, given.values, value if isinstance(value, tuple) else [value])
            )
        is_values = isinstance(given, Gridded) and np.shape(value) == given.values.shape
        return changed(given, values=value) if is_values else value

    problem = opened(problem, values)
    places = _scannable(problem)
    for name, value in values.items():
        place = places[name]
        problem = eqx.tree_at(place, problem, written(place(problem), value))
    return problem


def check_single_numbers(problem: Problem, names: Collection[str]) -> None:
    """Refuse a name that one number cannot stand for."""
    problem = opened(problem, names)
    places = {name: x for name, x in _scannable(problem).items() if name not in ("params", "rates")}
    for name in names:
        if name not in places:
            hint = suggestion(name, places) or "."
            if name.startswith("velocity") and problem.velocity is None and not problem.network:
                hint = ". Give the problem a velocity first."
            raise ValueError(f"over names {name!r}, but it may name {', '.join(places):.400}{hint}")
        if name in _GENERAL and name in named_params(problem.model):
            raise ValueError(
                f"{name} is both a key of params and a part of the problem; rename it."
            )
        if name in named_params(problem.model) and not _may_read(problem, name):
            raise ValueError(f"no formula reads {name}, so every point would be the same.")
        if name in keys_read(problem.mask, named_params(problem.model)):
            raise ValueError(
                f"the mask reads {name}, but the points of a scan share their cells; call "
                "expectation for each value."
            )
        if name == "length" and name not in _places(problem) and problem.mask is not None:
            raise ValueError(
                "length cannot be scanned under a mask; call expectation for each value."
            )
        given = places[name](problem)
        if isinstance(given, dict):
            raise ValueError(f"{name} differs by species; name one, as in '{name}.{min(given)}'.")
        if name.startswith("velocity") and given is not None and len(given.values) == 1:
            (given,) = given.values
        if given is None or not is_number(given) or np.ndim(given):
            raise ValueError(
                f"{name} is not one number, so it cannot be scanned. Give it as a number in the "
                "problem, or as a formula in a key of params that you scan over."
            )


def _may_read(problem: Problem, name: str) -> bool:
    """A Python function that is given the params may read any of them."""
    formulas = jax.tree.leaves(problem, is_leaf=lambda x: isinstance(x, Formula))
    is_read = any(isinstance(x, Formula) and name in x.used for x in formulas)
    is_read |= any(name in parsed(x, problem.model).used for x in problem.events)
    return is_read or not equation_of(problem.model).is_closed


def with_numbers(problem: Problem, values: dict[str, float]) -> Problem:
    """With what is not checked again on a grid checked here."""
    problem = write(problem, {name: np.array(x, float) for name, x in values.items()})
    if values.keys() & {"correlation_length", "smoothness"}:
        kernel = problem.correlation
        return changed(problem, correlation=Matern(kernel.length, kernel.smoothness))
    return problem


def with_static_scales(problem: Problem) -> Problem:
    """With Python floats, which `equinox.filter_jit` leaves untraced, for what sizes the run."""
    names = "length", "diffusivity", "boundary", "correlation", "velocity"

    def static(leaf: Any) -> Any:
        return float(leaf) if np.ndim(leaf) == 0 else leaf

    length, *others = operator.attrgetter(*names)(problem)
    length = tuple(np.ravel(length).tolist())
    params = named_params(problem.model)
    if keys := keys_read((problem.diffusivity, problem.boundary, problem.mask), params):
        model = changed(problem.model, params={**params, **jax.tree.map(static, keys)})
        problem = changed(problem, model=model)
    return changed(
        problem, length=length, **dict(zip(names[1:], jax.tree.map(static, others), strict=True))
    )
