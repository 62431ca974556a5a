"""A run's settings as plain data, and back."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._core import checks
from .._core.tracing import is_traced, working_dtype
from .._core.version import __version__
from .._equation.custom import CustomModel
from .._equation.formula import Formula
from .._equation.grid import Boundary, Dirichlet, Neumann, Periodic
from .._equation.models import SIS, AllenCahn, Model, Nagumo
from .._equation.problem import Problem

Settings = dict[str, Any]

_BUILT_IN = {kind.__name__: kind for kind in (AllenCahn, Nagumo, SIS)}
_ALWAYS_STORED = ("model", "bounds", "u0", "n", "t1", "samples", "key", "precision", "version")


def _plain(tree: Any) -> Any:
    """Numbers as Python values, with None for what is traced."""
    if isinstance(tree, dict):
        return {str(name): _plain(value) for name, value in tree.items()}
    if isinstance(tree, list | tuple):
        return [_plain(value) for value in tree]
    if isinstance(tree, np.ndarray | np.generic | jax.Array):
        return None if is_traced(tree) else np.asarray(tree).tolist()
    if tree is None or isinstance(tree, str | int | float):
        return tree
    return _plain(jax.tree.leaves(tree)) if jax.tree.leaves(tree) != [tree] else repr(tree)


def _text(function: Any) -> str | None:
    return function.text if isinstance(function, Formula) else None


def describe_problem(problem: Problem) -> Settings:
    model, boundary = problem.model, problem.boundary
    settings = {"model": type(model).__name__, "noise": model.noise, "bounds": model.bounds}
    if isinstance(model, Nagumo):
        settings["gamma"] = model.gamma
    if isinstance(model, CustomModel):
        settings |= {
            "drift": _text(model.f.function),
            "diffusion": _text(model.g.function),
            "params": model.params,
        }
    settings |= {"u0": _text(problem.u0), "boundary": boundary.kind}
    if isinstance(boundary, Dirichlet):
        settings["boundary_values"] = boundary.left, boundary.right
    return _plain(settings | {"length": problem.length, "diffusivity": problem.diffusivity})


def describe_key(key: PRNGKeyArray) -> Settings:
    """The key's data, and the seed from which `jax.random.key` would make it."""
    key = checks.random_key(key)
    data, generator = _plain(jax.random.key_data(key)), str(jax.random.key_impl(key))
    has_seed = data is not None and generator == "threefry2x32" and data[0] == 0
    return {"seed": data[1] if has_seed else None, "key": data, "generator": generator}


def describe_run(problem: Problem, key: PRNGKeyArray, **options: Any) -> Settings:
    environment = {"precision": working_dtype().name, "version": __version__}
    return describe_problem(problem) | _plain(options) | describe_key(key) | environment


def check_settings(settings: Settings) -> None:
    """Find damage when a file is opened, and not when a part of it is first used."""
    for name in _ALWAYS_STORED:
        if name not in settings:
            raise ValueError(f"the setting {name!r} is missing")
    _rebuild_boundary(settings)


def _rebuild_boundary(settings: Settings) -> Boundary | None:
    match settings["boundary"]:
        case "dirichlet":
            values = settings["boundary_values"]
            return None if None in values else Dirichlet(*values)
        case "neumann":
            return Neumann()
        case "periodic":
            return Periodic()
    raise ValueError(f"the boundary {settings['boundary']!r} is unknown")


def rebuild_problem(settings: Settings, u0: np.ndarray) -> Problem:
    boundary = _rebuild_boundary(settings) or Dirichlet(u0.flat[0], u0.flat[-1])
    start = u0 if settings["u0"] is None else settings["u0"]
    model = _rebuild_model(settings)
    return Problem(model, start, boundary, settings["length"], settings["diffusivity"])


def _rebuild_model(settings: Settings) -> Model:
    if settings["model"] in _BUILT_IN:
        numbers = {name: settings[name] for name in ("noise", "gamma") if name in settings}
        return _BUILT_IN[settings["model"]](**numbers)
    if None in (settings.get("drift"), settings.get("diffusion")):
        raise ValueError(
            "this run's drift or diffusion was a Python function, which is not stored; "
            "build the model again, or give both as formulas next time."
        )
    names = ("drift", "diffusion", "bounds", "noise", "params")
    return CustomModel(**{name: settings[name] for name in names})
