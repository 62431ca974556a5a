"""A run's settings as plain data, and back. Maps are named in them and stored beside them."""

import contextlib
import hashlib
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._coefficients.by_path import ByPath
from .._coefficients.varying import is_number
from .._core import checks
from .._core.tracing import Numeric, known, working_dtype
from .._core.version import __version__
from .._formulas.formula import Formula
from .._maps.gridded import Footprint, Gridded, changed
from .._models.coupled import Coupled
from .._models.custom import CustomModel
from .._models.models import SIS, AllenCahn, Model, Nagumo, species_of
from .._models.reactions import Reactions
from .._models.species import for_each, is_for_each
from .._models.vector_fields import VectorField
from .._problems.boundaries import CONDITIONS, Boundary, Condition, Dirichlet, Neumann, Robin
from .._problems.correlation import Matern
from .._problems.event import Event
from .._problems.movement import ByAxis
from .._problems.network import Network, Wiring, network_of
from .._problems.problem import Problem

# How a run was made, as the JSON that results and checkpoints store.
SettingsRecord = dict[str, Any]
Maps = dict[str, Numeric]

_BUILT_IN = {kind.__name__: kind for kind in (AllenCahn, Nagumo, SIS)}
# A map's record has these since format 3. One without them was read at the nodes alone.
_MAP_FIELDS = {
    "times": "moments",
    "time_units": "time_units",
    "placement": "placement",
    "classes": "classes",
    "threshold": "threshold",
}
_ALWAYS_STORED = ("model", "bounds", "u0", "n", "t1", "samples", "key", "precision", "version")


def _plain(tree: Any, maps: Maps) -> Any:
    """Numbers as Python values and formulas as text, with None for what is traced or a function."""
    if isinstance(tree, Formula):
        return tree.text
    if isinstance(tree, Gridded):
        if known(tree) is None:
            return None
        maps[name := f"map_{len(maps)}"] = values = np.asarray(tree.values)
        digest = hashlib.sha256(np.ascontiguousarray(values).data).hexdigest()[:16]
        record = {"gridded": name, "digest": digest, "positions": tree.positions}
        if isinstance(tree, ByPath):
            return {"gridded": name, "digest": digest, "by_path": True}
        if not tree.is_sampled:
            record |= {key: getattr(tree, field) for key, field in _MAP_FIELDS.items()}
        return _plain(record | ({"hold": True} if tree.hold else {}), maps)
    if isinstance(tree, ByAxis):
        return {"by_axis": _plain(tree.values, maps)}
    if isinstance(tree, Network):
        if known(tree) is None:
            return None
        arrays = tree.wiring.sources, tree.wiring.targets, tree.rates, tree.sizes
        names = [f"map_{len(maps) + k}" for k in range(len(arrays))]
        maps |= dict(zip(names, map(np.asarray, arrays), strict=True))
        digest = hashlib.sha256(b"".join(maps[name].tobytes() for name in names[2:])).hexdigest()
        return {
            "arrays": names,
            "nodes": len(tree.names),
            "digest": tree.wiring.digest + digest[:16],
        }
    if isinstance(tree, Matern):
        return {"matern": _plain((tree.length, tree.smoothness), maps)}
    if isinstance(tree, dict):
        return {str(name): _plain(value, maps) for name, value in tree.items()}
    if isinstance(tree, list | tuple):
        return [_plain(value, maps) for value in tree]
    if isinstance(tree, np.ndarray | np.generic | jax.Array):
        return np.asarray(known(tree)).tolist()
    if tree is None or isinstance(tree, str | int | float):
        return tree
    if callable(tree) or not is_number(tree):
        return None
    return _plain(jax.tree.leaves(tree), maps) if jax.tree.leaves(tree) != [tree] else repr(tree)


def _condition(condition: Condition) -> SettingsRecord:
    values: SettingsRecord = {}
    if isinstance(condition, Dirichlet):
        values["boundary_values"] = condition.left, condition.right
    if isinstance(condition, Robin):
        values["boundary_values"] = condition.rate, condition.value
    if isinstance(condition, Neumann) and condition.inflow is not None:
        values["boundary_values"] = (condition.inflow,)
    return {"boundary": condition.kind} | values


def _describe_problem(problem: Problem) -> SettingsRecord:
    """What is at its default and came after format 1 is left out, so old sweeps still match."""
    model, boundary = problem.model, problem.boundary
    settings = {"model": type(model).__name__, "noise": model.noise, "bounds": model.bounds}
    if isinstance(model, Nagumo):
        settings["gamma"] = model.gamma
    if isinstance(model, CustomModel):
        params = model.params if isinstance(model.params, dict) else _params_leaves(model.params)
        settings |= {"drift": model.f.function, "diffusion": model.g.function, "params": params}
    settings["u0"] = problem.u0 if isinstance(problem.u0, Formula) else None
    names = species_of(model) or ()

    def by_species(name: str) -> Any:
        value = getattr(problem, name)
        if not is_for_each(value, names):
            return value
        return {"by_species": ["none" if x is None else x for x in for_each(name, value, names)]}

    if isinstance(model, Coupled):
        settings |= _describe_species(model)
        if is_for_each(problem.u0, names) and all(map(_suits_any_grid, problem.u0.values())):
            settings["u0"] = {name: problem.u0[name] for name in names}
    if problem.network is not None:
        settings |= {"boundary": "none", "network": problem.network}
    elif is_for_each(boundary, names):
        each = map(_describe_boundary, for_each("boundary", boundary, names))
        settings |= {"boundary": "species", "boundaries": list(each)}
    else:
        settings |= _describe_boundary(boundary)
    settings |= {"length": problem.length, "diffusivity": by_species("diffusivity")}
    settings |= {
        k: by_species(k) for k in ("velocity", "transport") if getattr(problem, k) is not None
    }
    if problem.events:
        settings["events"] = [
            {
                "change": dict(x.change) if isinstance(x.change, tuple) else x.change,
                "at": x.at,
                "when": x.when,
            }
            for x in problem.events
        ]
    if problem.mask is not None:
        settings["mask"] = problem.mask
    if problem.correlation is not None:
        correlation = problem.correlation
        if isinstance(correlation, tuple):
            correlation = {"by_noise": ["white" if x is None else x for x in correlation]}
        settings |= {"correlation": correlation, "calculus": problem.calculus}
    return settings


def _describe_boundary(boundary: Boundary) -> SettingsRecord:
    if isinstance(boundary, dict):
        return {"boundary": "faces", "faces": {n: _condition(c) for n, c in boundary.items()}}
    return _condition(boundary)


def _describe_species(model: Coupled) -> SettingsRecord:
    if isinstance(model, Reactions):
        return {"species": model.species, "reactions": model.text, "params": model.params}

    def written(field: VectorField) -> Any:
        if field.rows is None:
            return field.parts[0]
        return {model.species[k]: part for k, part in zip(field.rows, field.parts, strict=True)}

    return {
        "species": model.species,
        "drift": written(model.f),
        "noises": dict(zip(model.noise_names, map(written, model.noises), strict=True)),
        "params": model.params if isinstance(model.params, dict) else _params_leaves(model.params),
    }


def _suits_any_grid(u0: Any) -> bool:
    return isinstance(u0, Formula) or (eqx.is_array(u0) and not u0.ndim and known(u0) is not None)


def _params_leaves(params: Any) -> Any:
    return jax.tree.leaves(params) if callable(params) else params


def _describe_key(key: PRNGKeyArray) -> SettingsRecord:
    """The key's data, and the seed from which `jax.random.key` would make it."""
    key = checks.random_key(key)
    data, generator = _plain(jax.random.key_data(key), {}), str(jax.random.key_impl(key))
    has_seed = data is not None and generator == "threefry2x32" and data[0] == 0
    return {"seed": data[1] if has_seed else None, "key": data, "generator": generator}


def describe_run(
    problem: Problem, key: PRNGKeyArray, **options: Any
) -> tuple[SettingsRecord, Maps]:
    maps: Maps = {}
    environment = {"precision": working_dtype().name, "version": __version__}
    settings = _plain(_describe_problem(problem) | options, maps)
    return settings | _describe_key(key) | environment, maps


class _NotStoredError(ValueError):
    """The refusal to rebuild what a file does not hold."""


def _revived(name: str, value: Any, maps: Maps) -> Any:
    if value is None:
        raise _NotStoredError(
            f"this run's {name} was a Python function, which is not stored; build the problem "
            "again, or give it as a formula or a Gridded map next time."
        )
    if isinstance(value, dict) and "gridded" in value:
        return _revived_map(value, maps)
    if isinstance(value, dict) and "matern" in value:
        return Matern(*(_revived(name, number, maps) for number in value["matern"]))
    return value


def _revived_map(record: SettingsRecord, maps: Maps) -> Gridded:
    if "by_path" in record:
        return ByPath(maps[record["gridded"]])
    fields = {field: record.get(key) for key, field in _MAP_FIELDS.items() if key != "times"}
    return changed(
        Gridded(maps[record["gridded"]], record.get("times"), hold=record.get("hold", False)),
        positions=tuple(shares and tuple(shares) for shares in record["positions"]),
        is_sampled="times" not in record,
        # Its shape was judged when it first ran.
        footprint=Footprint(),
        **fields | {"classes": bool(fields["classes"])},
    )


def _rebuild_boundary(settings: SettingsRecord, maps: Maps) -> Any:
    if settings["boundary"] == "none":
        return None
    if settings["boundary"] == "species":
        each = (_rebuild_boundary(stored, maps) for stored in settings["boundaries"])
        return dict(zip(settings["species"], each, strict=True))
    if settings["boundary"] == "faces":
        return {name: _rebuild_boundary(face, maps) for name, face in settings["faces"].items()}  # type: ignore[misc]
    if settings["boundary"] not in CONDITIONS:
        raise ValueError(f"the boundary {settings['boundary']!r} is unknown")
    values = (_revived("boundary value", v, maps) for v in settings.get("boundary_values", ()))
    return CONDITIONS[settings["boundary"]](*values)


def check_settings(settings: SettingsRecord, maps: Maps) -> None:
    """Find damage when a file is opened, and not when a part of it is first used."""
    for name in _ALWAYS_STORED:
        if name not in settings:
            raise ValueError(f"the setting {name!r} is missing")
    with contextlib.suppress(_NotStoredError):
        _rebuild_boundary(settings, maps)


def rebuild_problem(
    settings: SettingsRecord, u0: np.ndarray, maps: Maps, nodes: Any = None
) -> Problem:
    names = (
        "length",
        "diffusivity",
        "mask",
        "correlation",
        "calculus",
        "velocity",
        "transport",
        "network",
    )

    def revived(name: str, value: Any) -> Any:
        if isinstance(value, dict) and "by_species" in value:
            each = (None if x == "none" else revived(name, x) for x in value["by_species"])
            return dict(zip(settings["species"], each, strict=True))
        if isinstance(value, dict) and "by_axis" in value:
            return ByAxis(*(revived(name, x) for x in value["by_axis"]))
        if isinstance(value, dict) and "arrays" in value:
            sources, targets, rates, sizes = (np.asarray(maps[x]) for x in value["arrays"])
            return network_of(Wiring(nodes, sources, targets), rates, sizes)
        if isinstance(value, dict) and "by_noise" in value:
            return [None if x == "white" else revived(name, x) for x in value["by_noise"]]
        return _revived(name, value, maps)

    return Problem(
        _rebuild_model(settings, maps),
        u0 if settings["u0"] is None else settings["u0"],
        _rebuild_boundary(settings, maps),
        **{name: revived(name, settings[name]) for name in names if name in settings},
        events=[
            Event(
                _revived("event", x["change"], {}),
                at=None if x["when"] else x["at"],
                when=x["when"],
            )
            for x in settings.get("events", ())
        ],
    )


def _rebuild_model(settings: SettingsRecord, maps: Maps) -> Model:
    def revived(*names: str) -> SettingsRecord:
        return {name: _revived(name, settings.get(name), maps) for name in names}

    def each(name: str, value: Any) -> Any:
        if not isinstance(value, dict):
            return _revived(name, value, maps)
        return {key: _revived(name or key, x, maps) for key, x in value.items()}

    if settings["model"] in _BUILT_IN:
        return _BUILT_IN[settings["model"]](**revived("noise", *{"gamma"} & settings.keys()))
    if "reactions" in settings:
        params = settings["params"] and each("", settings["params"])
        return Reactions(settings["reactions"], params, species=settings["species"])
    if "species" not in settings:
        arguments, params = revived("drift", "diffusion", "bounds", "noise"), settings["params"]
        return CustomModel(**arguments, params=params and each("", params))
    noises = {name: each("noise", x) for name, x in settings["noises"].items()}
    drift, params = each("drift", settings["drift"]), settings["params"]
    model = Coupled(
        drift,
        list(noises.values()),
        settings["bounds"],
        params and each("", params),
        species=settings["species"],
        **revived("noise"),
    )
    return changed(model, noise_names=tuple(noises))
