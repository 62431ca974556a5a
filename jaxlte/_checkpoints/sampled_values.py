"""Sampled values of a run's functions.

They are all that folders of format 1 know of them, so what is computed here must stay as it is.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jaxtyping import Array

from .._analysis.rates import Rates
from .._coefficients.varying import is_number
from .._core.bounds import extent, middle, sample_points
from .._core.tracing import Numeric, numpy_rules, to_working, working_dtype
from .._expression.lowering import inner_jaxprs
from .._expression.staging import Staged, embedded_values
from .._expression.timed import at_time, now
from .._maps.gridded import Gridded
from .._models.models import equation_of, named_params
from .._problems.correlation import kernel_of
from .._problems.movement import ByAxis
from .._problems.problem import Problem, start_axes
from .._results.settings import SettingsRecord
from .._schemes.part_builder import PartBuilder
from .._schemes.scheme import Scheme

PREFIX = "probed "
_LONGEST = 256  # more values than this are condensed
_JUMPS = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"}


def run_probes(
    builder: PartBuilder,
    span: tuple[float, float],
    given: dict[str, Numeric],
    fn: Staged | None,
    condition: Staged | None,
) -> SettingsRecord:
    domain = builder.domain
    values, settings = given | _varying_samples(builder, span), {}
    sizes = np.array(
        [(middle(species.bounds), extent(species.bounds)) for species in domain.species]
    )
    middles, extents = map(domain.along_species, sizes.T)
    field = middles + extents * (np.random.default_rng(0).random(domain.shape) - 0.5)
    if fn is not None:
        leaves = jax.tree.leaves(fn(jnp.asarray(to_working(field))))
        values["fn"] = np.concatenate([np.ravel(leaf) for leaf in leaves])
    if condition is not None:
        # Samples of a true or false say little, so the numbers in it are compared instead.
        jaxpr, constants = condition.as_written
        numbers = (*constants, *embedded_values(jaxpr))
        values["condition"] = np.concatenate([[], *map(_floats, numbers)])
        settings["condition"] = list(_comparisons(jaxpr))
    return settings | _probes(values, condensed=True)


def sweep_probes(
    builder: PartBuilder,
    span: tuple[float, float],
    functions: Mapping[str, Callable[[Array], Array]],
    schemes: Sequence[Scheme],
) -> SettingsRecord:
    domain, problem = builder.domain, builder.domain.problem
    model, is_coupled = problem.model, bool(domain.species_names)
    u = jnp.asarray(
        np.squeeze(
            [sample_points(species.bounds, 103)[1:-1] for species in domain.species],
            () if is_coupled else 0,
        )
    )
    values = {
        "schemes": np.concatenate([[], *map(np.ravel, jax.tree.leaves(schemes))]),
        **{f"test function {name}": function(u) for name, function in functions.items()},
    }
    given = [model.noise, problem.diffusivity, *(face.value for face in domain.space.faces)]
    is_plain = all(map(is_number, given)) and problem.mask is None and problem.correlation is None
    is_plain &= not isinstance(problem.diffusivity, ByAxis)
    if is_coupled or equation_of(model).site_size or not is_plain or domain.space.ndim > 1:
        return _probes(values | {"u0": builder.u0} | _varying_samples(builder, span), True)
    # What the folders of the first release hold.
    return _probes(
        values | {"drift": model.drift(u), "diffusion": model.diffusion(u), "u0": builder.u0}
    )


def condensed_u0(problem: Problem, at_nodes: Numeric) -> tuple[str, ...]:
    """Names u0 if it is data of which the probes hold only sums."""
    is_data = isinstance(problem.u0, Gridded) or start_axes(problem)
    return ("u0",) if is_data and at_nodes.size > _LONGEST else ()


def probes_agree(stored: Any, current: Any) -> bool:
    """Values probed from functions may round differently on another machine."""
    if not (isinstance(stored, dict) and isinstance(current, dict)):
        return False
    ours, theirs = np.array(current["probe"]), np.array(stored.get("probe", []))
    tolerance = 1e-6 * min(np.abs(ours[np.isfinite(ours)]).max(initial=0), 1e3)
    return ours.shape == theirs.shape and np.allclose(ours, theirs, 1e-6, tolerance, True)


@numpy_rules()
def _varying_samples(builder: PartBuilder, span: tuple[float, float]) -> dict[str, Numeric]:
    """Values of all that may be a Python function, whose text is not stored."""
    node, domain = builder.equation.scalar, builder.domain
    times = np.linspace(*span, 12)[[1, 4, 11]].astype(working_dtype())
    if domain.species_names:
        return _samples_of_species(builder, times)
    assert node is not None
    (species,) = domain.species
    u = to_working(sample_points(species.bounds, 41)[1:-1]).reshape(*[1] * domain.space.ndim, -1)
    drift = node.drift()
    walls = [species.wall_value(face) for face in species.faces if face.value is not None]
    values = {
        "drift": [at_time(drift, t)(u[..., :: 8 if drift.local else 1]) for t in times],
        "diffusion": node.sde.diffusion(u),
        "noise": [now(at_time(node.noise, t)) for t in times],
        "diffusivity": domain.space.masked(domain.space.diffusivity, -1),
        "boundary": np.concatenate(
            [[], *(np.ravel(now(w)) for t in times for w in at_time(walls, t))]
        ),
    }
    if domain.problem.correlation is not None:
        kernel = kernel_of(domain.problem.correlation, named_params(domain.problem.model))
        values["correlation"] = kernel(
            np.geomspace(min(domain.grid_space.spacings), max(domain.sites.lengths), 32)
        )
    return values


def _samples_of_species(builder: PartBuilder, times: Numeric) -> dict[str, Numeric]:
    """Stored folders of a `Coupled` model hold other samples than those of any other."""
    analysis, domain = builder.equation.analysis, builder.domain
    u: Any = np.array([sample_points(species.bounds, 11)[1:-1] for species in domain.species])
    u = np.array([np.roll(row, k) for k, row in enumerate(u)])
    u = analysis.packing.blocks(to_working(u).reshape(len(u), *[1] * domain.space.ndim, -1))
    # Each is read at every node if any depends on the site.
    fields = [analysis.drift, *(x.rates for x in analysis.directions)]
    fields = [Rates(x.function, analysis.local) for x in fields]
    drift, *noises = ([np.concatenate(at_time(x, t)(u)) for t in times] for x in fields)
    walls = [
        species.wall_value(x)
        for species in domain.species
        for x in species.faces
        if x.value is not None
    ]
    return {
        "drift": drift,
        "noises": np.ravel(noises),
        "diffusivity": np.concatenate(
            [np.ravel(species.space.diffusivity) for species in domain.species]
        ),
        "boundary": np.concatenate(
            [[], *(np.ravel(now(w)) for t in times for w in at_time(walls, t))]
        ),
    }


def _probes(values: dict[str, Numeric], condensed: bool = False) -> SettingsRecord:
    """`condensed` sums long arrays into a few numbers, to each of which every part contributes."""

    def probe(array: Numeric) -> list[float]:
        flat = np.asarray(array, float).ravel()
        if condensed and flat.size > _LONGEST:
            flat = np.nan_to_num(flat, posinf=0, neginf=0) * (2 + np.cos(np.arange(flat.size)))
            flat = np.bincount(np.arange(flat.size) % 251, flat) / (flat.size / 251)
        return flat.tolist()

    return {PREFIX + name: {"probe": probe(array)} for name, array in values.items()}


def _floats(value: Numeric) -> Numeric:
    is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    return np.ravel(jax.random.key_data(value) if is_key else value).astype(float)


def _comparisons(jaxpr: Jaxpr) -> Iterator[str]:
    for equation in jaxpr.eqns:
        if equation.primitive.name in _JUMPS or equation.primitive.name.startswith("reduce"):
            yield equation.primitive.name
        for inner in inner_jaxprs(equation):
            yield from _comparisons(inner)
