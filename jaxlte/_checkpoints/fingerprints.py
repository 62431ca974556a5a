"""A fingerprint for each function, map and array of a run, which any change to it alters.

A fingerprint is "kind:digest". The kinds are described in docs/files.md.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._analysis.actions import staged_change
from .._coefficients.sites import Sites
from .._coefficients.varying import ByName, Varying
from .._core.tracing import enable_x64, shaped, to_working
from .._domains.domain import Domain
from .._domains.species_domain import SpeciesDomain
from .._expression.staging import Staged
from .._expression.user_functions import StaticFunction
from .._formulas.formula import Formula
from .._maps.gridded import Gridded
from .._models.coupled import Coupled
from .._models.custom import CustomModel
from .._models.models import Written
from .._models.vector_fields import VectorField
from .._problems.correlation import Matern
from .._problems.movement import ByAxis
from .._problems.problem import correlations_of
from .._random.covariance import covariances
from .._schemes.names import full_name
from .._schemes.part_builder import PartBuilder
from .._schemes.scheme import Scheme, batched
from .digests import Reader, array_digest, is_jaxltes, joined
from .programs import ProgramReader
from .scheme_parts import scheme_program

Fingerprints = dict[str, str]

# Each rests on more than the one before.
_KINDS = "data", "program", "values", "code"


def kind_of(fingerprint: str) -> str:
    return fingerprint.partition(":")[0]


def combined(*fingerprints: str) -> str:
    return f"{max(map(kind_of, fingerprints), key=_KINDS.index)}:{joined(*fingerprints)}"


def of_data(value: Any) -> str:
    """Of numbers, text, arrays, formulas and maps, and of containers of them."""

    def plain(leaf: Any) -> Any:
        if isinstance(leaf, Gridded):
            options = leaf.moments, leaf.placement == "nodes", leaf.classes, leaf.threshold
            # An option adds nothing where it is not used, so that stored digests stay valid.
            later = ["hold"] * leaf.hold
            return "map", leaf.values, leaf.positions, *(options if any(options) else ()), *later
        return leaf.text if isinstance(leaf, Formula) else leaf

    leaves = jax.tree.leaves_with_path(value, is_leaf=lambda x: isinstance(x, Gridded | Formula))
    content = [(jax.tree_util.keystr(path), plain(leaf)) for path, leaf in leaves]
    return f"data:{Reader(skips_code=True).digest(content)}"


def of_statistic(function: Staged, result: PyTree = None) -> str:
    """Of a function of the field, and of the form of its `result`."""
    reader = ProgramReader()
    digest = reader.of_statistic(function)
    form = Reader(skips_code=True).digest(jax.tree.structure(result))
    return combined(_labelled(reader, digest), f"data:{form}")


def of_pointwise(function: str | Callable[[Array], Array]) -> str:
    if isinstance(function, str | Formula):
        return of_data(function)
    return _staged(lambda reader: reader.of_function(function, shaped())) or _of_code(function)


def of_scheme(scheme: Scheme, builders: Sequence[PartBuilder]) -> str:
    if is_jaxltes(scheme):
        return of_data(full_name(scheme))
    traits = batched(scheme).closes, batched(scheme).reacts_once
    programs = [
        _staged(functools.partial(scheme_program, scheme=scheme, builder=builder))
        or _of_code(scheme)
        for builder in builders
    ]
    return combined(f"data:{Reader(skips_code=True).digest([scheme, traits])}", *programs)


def of_problem(domains: Sequence[Domain], *, with_rules: bool = True) -> Fingerprints:
    """Of one problem, on each grid that it runs on. Rules for derivatives are slow to stage."""
    grids = [
        _on_grid(domain) for domain in {domain.space.shape: domain for domain in domains}.values()
    ]
    return _of_model(domains[0].problem.model, with_rules) | {
        name: combined(*(grid[name] for grid in grids)) for name in grids[0]
    }


def _labelled(reader: ProgramReader, digest: str) -> str:
    return f"{'code' if reader.has_read_code else 'program'}:{digest}"


def _staged(read: Callable[[ProgramReader], str]) -> str | None:
    """None if the function cannot be staged. It may then fail in any way."""
    reader = ProgramReader()
    try:
        return _labelled(reader, read(reader))
    except Exception:
        return None


def _of_code(function: Any) -> str:
    return f"code:{Reader().digest(function)}"


def _of_values(*arrays: Any) -> str:
    return f"values:{joined(*map(array_digest, arrays))}"


def _is_proof(fingerprint: str | None) -> bool:
    """A callback may read what its code does not show, so its values are better if known."""
    return fingerprint is not None and kind_of(fingerprint) == "program"


def _unwrapped(function: Any) -> Any:
    return function.function if isinstance(function, StaticFunction) else function


def _in_both_precisions(read: Callable[[ProgramReader], str]) -> str | None:
    """Set-up evaluates some functions in float64, where more of their digits count."""
    working = _staged(read)
    with enable_x64(True):
        wide = _staged(read)
    return working and combined(working, wide or working)


def _of_model(model: Any, with_rules: bool) -> Fingerprints:
    found = {}
    if isinstance(model, CustomModel):
        found["drift"] = _of_coefficient(model.f, model.params, with_rules)
        found["diffusion"] = _of_coefficient(model.g, model.params, with_rules)
    if isinstance(model, Coupled):
        for name, field in zip(
            ("drift", *(f"noise {x}" for x in model.noise_names)), model.fields, strict=True
        ):
            found[name] = _of_field(field, model.params)
    if isinstance(model, Written):
        found["params"] = of_data(model.params)
    if not is_jaxltes(model):
        found["model"] = combined(of_data(model), _of_code(type(model)))
    return found


def _of_coefficient(coefficient: VectorField, params: PyTree, with_rules: bool) -> str:
    function, names = _unwrapped(coefficient.function), sorted(coefficient.used)
    if isinstance(function, Formula):
        return of_data(function)

    def value(u: Array, params: PyTree, place: dict[str, Array]) -> Array:
        return function(*(u,) if params is None else (u, params), **place)

    def slope(of: Callable[..., Array]) -> Callable[..., Array]:
        return lambda u, *rest: jax.jvp(lambda x: of(x, *rest), (u,), (u,))[1]

    def read(reader: ProgramReader) -> str:
        numbers = jax.tree.map(_like, params, is_leaf=lambda x: isinstance(x, Gridded))
        likes = shaped(), numbers, dict.fromkeys(names, shaped())
        digests = [*names, reader.of_function(value, *likes)]
        # Reactions use two derivatives, and a program does not show a `custom_jvp`'s rule.
        has_rule = with_rules and reader.has_own_derivative
        for derivative in (slope(value), slope(slope(value))) if has_rule else ():
            with contextlib.suppress(Exception):
                digests.append(reader.of_function(derivative, *likes))
        return joined(*digests)

    return _in_both_precisions(read) or _of_code(function)


def _of_field(field: VectorField, params: PyTree) -> str:
    if field.names_read is not None:
        return of_data([field.rows, field.parts])

    def read(reader: ProgramReader) -> str:
        numbers = jax.tree.map(_like, params, is_leaf=lambda x: isinstance(x, Gridded))
        likes = numbers, shaped((len(field.species),)), dict.fromkeys(field.used, shaped())
        return joined(*sorted(field.used), reader.of_function(lambda *x: field(*x), *likes))

    return _in_both_precisions(read) or _of_code(list(map(_unwrapped, field.parts)))


def _like(leaf: Any) -> jax.ShapeDtypeStruct:
    return shaped(() if isinstance(leaf, Gridded) else np.shape(leaf))


def _on_grid(domain: Domain) -> Fingerprints:
    """With several species, each entry covers them all."""
    problem = domain.problem
    shared = {
        "noise": _of_varying(problem.model.noise, domain.sites),
        "mask": _of_varying(problem.mask, domain.sites),
    }
    correlations = [_of_correlation(_unwrapped(x), domain) for x in correlations_of(problem)]
    each = [shared | {"correlation": x} for x in correlations or [of_data(None)]]
    each += map(_of_species, domain.species)
    # The settings hold the text of the others.
    functions = (staged_change(x, domain.shape) for x in problem.events if callable(x.change))
    each += ({"an event's function": of_statistic(x)} for x in functions)
    names = dict.fromkeys(name for prints in each for name in prints)
    found = {name: [prints[name] for prints in each if name in prints] for name in names}
    return {
        name: prints[0] if len(prints) == 1 else combined(*prints) for name, prints in found.items()
    }


def _of_species(domain: SpeciesDomain) -> Fingerprints:
    problem, sites = domain.problem, domain.sites
    found = {
        "diffusivity": _of_varying(problem.diffusivity, sites),
        "u0": _of_u0(_unwrapped(problem.u0), sites),
    }
    for face in domain.faces:
        on_face = sites.face(face.axis, face.end)
        found[f"boundary value at {face.name}"] = _of_varying(face.value, on_face)
        if face.inflow is not None:
            found[f"inflow at {face.name}"] = _of_varying(face.inflow, on_face)
    if problem.velocity is not None:
        found["velocity"] = _of_varying(problem.velocity, sites)
    return found


def _coordinates(sites: Sites) -> dict[str, Any]:
    return to_working(sites.coordinates)


def _of_varying(value: Varying | None, sites: Sites) -> str:
    if isinstance(value, ByAxis):
        return combined(*(_of_varying(along, sites) for along in value.values))
    if not isinstance(value, ByName):
        return of_data(value)
    function, names = _unwrapped(value.function), sorted(value.used)
    places = {name: x for name, x in _coordinates(sites).items() if name in names}
    time = {"t": shaped()} if "t" in names else {}

    def at_nodes(time: dict[str, Array]) -> Any:
        with jax.ensure_compile_time_eval():
            return function(**jax.tree.map(jnp.asarray, places), **time)

    def whole(reader: ProgramReader) -> str:
        return joined(*names, reader.of_function(lambda named: function(**named), places | time))

    if _is_proof(program := _staged(whole)):
        return str(program)
    if not time:
        return _of_values(at_nodes({}))
    # NumPy may act on the place, but not on the time.
    in_time = _staged(lambda reader: reader.of_function(at_nodes, time))
    return combined(_of_values(), in_time or _of_code(function))


def _of_u0(u0: Any, sites: Sites) -> str:
    if isinstance(u0, Formula) or not callable(u0):
        return of_data(u0)
    arrays = np.broadcast_arrays(*_coordinates(sites).values())
    program = _staged(lambda reader: reader.of_function(u0, *(shaped(x.shape) for x in arrays)))
    return str(program) if _is_proof(program) else _of_values(u0(*map(jnp.asarray, arrays)))


def _of_correlation(correlation: Any, domain: Domain) -> str:
    if type(correlation) is Matern:
        return of_data([correlation.length, correlation.smoothness])
    if correlation is None or isinstance(correlation, Formula):
        return of_data(correlation)
    program = _in_both_precisions(lambda reader: reader.of_function(correlation, shaped((2,))))
    if _is_proof(program):
        return str(program)
    # Between every two nodes, which settles the law of the noise.
    covariance = covariances(domain, correlation)[0]
    return _of_values(covariance.on_torus(covariance.torus(2)))
