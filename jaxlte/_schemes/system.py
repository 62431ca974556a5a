"""A problem on a grid with a fixed step: the operations that schemes are made of."""

from collections.abc import Callable, Collection
from typing import Any, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key, PRNGKeyArray

from .._core import bits, checks
from .._core.fastmath import stored
from .._core.staging import Staged, stage
from .._core.tracing import (
    Numeric,
    is_traced,
    namespace,
    refuse_gradient,
    to_working,
    working_dtype,
)
from .._equation.grid import Grid
from .._equation.models import checked_noise, coefficient_witnesses
from .._equation.problem import Problem, grid_of, initial_field
from .._heat.propagator import Propagator, laplacian
from .._sampler.law import FIXED
from .._sampler.reaction import Reaction, build_reaction
from .._sampler.sde import NO_GRADIENT
from .._sampler.tally import BAD_SETUP, Tally, fault

# One path, or one path in each column.
Field = Float[Array, "nodes *paths"]
Keys = Key[Array, "*paths"]
Part = Literal["reaction", "heat", "half_heat", "implicit_heat", "coefficients"]
ALL_PARTS: tuple[Part, ...] = get_args(Part)


class System(eqx.Module):
    """What `discretize` returns and a scheme's `step` receives.

    Each method takes a field of shape `(nodes,)` with one key, or `(nodes, paths)` with one key
    for each path, and leaves Dirichlet ends as they are.
    """

    xs: Float[Array, "nodes"]
    u0: Float[Array, "*samples nodes"]
    dt: Float[Array, ""]
    noise: Float[Array, "nodes"]  # noise / sqrt(cell size); 0 at Dirichlet ends
    bounds: tuple[float, float] = eqx.field(static=True)
    _grid: Grid = eqx.field(static=True)
    _rate: Float[Array, ""]  # diffusivity / dx²
    _witnesses: tuple[Array, Array]
    _faults: Numeric  # of traced arguments, which could not be refused
    # A run builds only the parts that its scheme names; the others are None.
    _reaction: Any
    _heat: Any
    _half_heat: Any
    _implicit_heat: Any
    _drift: Any
    _diffusion: Any

    def react(self, key: Keys, u: Field) -> tuple[Field, Tally]:
        """An exact draw of du = f dt + noise g dW over `dt`, independently at each node."""
        if isinstance(self._reaction, Reaction):
            refuse_gradient((u, self.noise, self._witnesses), NO_GRADIENT)
        if jnp.ndim(u) == 2:
            return self._reaction(_path_keys(key, u), u)
        new, tally = self._reaction(_path_keys(key, u), jnp.asarray(u)[:, None])
        return new[:, 0], jax.tree.map(lambda x: x[0], tally)

    def diffuse(self, u: Field) -> Field:
        """The exact solution of du = diffusivity Δu dt after `dt`."""
        return _by_columns(self._heat, u)

    def diffuse_half(self, u: Field) -> Field:
        """The same after `dt / 2`."""
        return _by_columns(self._half_heat, u)

    def diffuse_implicitly(self, u: Field) -> Field:
        """The solution v of v - dt diffusivity Δv = u."""
        return _by_columns(self._implicit_heat, u)

    def laplacian(self, u: Field) -> Field:
        """diffusivity Δu."""
        return self._rate * _by_columns(lambda u: laplacian(self._grid, u), u)

    def euler_step(self, key: Keys, u: Field) -> Field:
        """u + f(u) dt + noise g(u) ΔW: the inexact counterpart of `react`."""

        def step(columns: Field) -> Field:
            nodes = jnp.arange(len(columns), dtype=jnp.uint32)[:, None]
            # Fused with the step counter, this kernel can fail XLA's overlap check and run scalar.
            words = jax.tree.map(stored, bits.key_words(_path_keys(key, u)))
            high, low = bits.threefry(words, nodes, 0)
            z = bits.normal(high, low, columns.dtype)
            f, g = (jnp.vectorize(c)(columns) for c in (self._drift, self._diffusion))
            change = f * self.dt + g * (self.noise * jnp.sqrt(self.dt))[:, None] * z
            return stored(columns + jnp.where(self._grid.is_free[:, None], change, 0))

        return _by_columns(step, u)


def _by_columns(function: Callable[[Field], Field], u: Field) -> Field:
    u = jnp.asarray(u)
    return function(u) if u.ndim == 2 else function(u[:, None])[:, 0]


def _path_keys(key: PRNGKeyArray, u: Field) -> Key[Array, "paths"]:
    if jnp.ndim(u) == 1:
        return bits.as_threefry(checks.random_key(key))[None]
    if key.shape != u.shape[1:] or not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        raise ValueError(
            f"u of shape {u.shape} holds one path in each column, so key must be "
            f"{u.shape[1]} typed keys, got shape {key.shape}; use jax.random.split."
        )
    return jax.vmap(bits.as_threefry)(key)


def natural_step(problem: Problem, n: int) -> Numeric:
    """dx² / diffusivity."""
    length = checks.number("length", problem.length, minimum=0, strict=True)
    diffusivity = checks.number("diffusivity", problem.diffusivity, minimum=0, strict=True)
    return (length / n) ** 2 / diffusivity


def discretize(problem: Problem, *, n: int, dt: float | None = None) -> System:
    """Put `problem` on `n` intervals with the step `dt` (default dx² / diffusivity)."""
    grid = grid_of(problem, n)
    system = build_system(
        problem,
        grid,
        natural_step(problem, n) if dt is None else checks.positive("dt", dt),
        is_natural=dt is None,
        parts=ALL_PARTS,
        platform=jax.default_backend(),
    )
    return jax.tree.map(jnp.asarray, system)


def build_system(
    problem: Problem,
    grid: Grid,
    dt: Numeric,
    *,
    is_natural: bool,
    parts: Collection[Part],
    platform: str,
) -> System:
    """`is_natural` promises that `dt` is at most dx² / diffusivity, even if that is traced."""
    model, dx = problem.model, problem.length / grid.n
    u0 = initial_field(problem, grid)
    cells, levels = np.unique(grid.cells[grid.is_free], return_inverse=True)
    level_of_node = np.full(grid.size, FIXED)
    level_of_node[grid.is_free] = levels
    noises = checked_noise(model.noise) / namespace(dx).sqrt(dx * cells)
    rate = 1 / natural_step(problem, grid.n)
    ratio = dt * rate
    at_most = 1.0 if is_natural else None if is_traced(ratio) else float(ratio)

    def propagator(part: Part, share: float) -> Propagator | None:
        if part not in parts:
            return None
        return Propagator(
            grid,
            share * ratio,
            at_most=at_most and share * at_most,
            platform=platform,
            implicit=part == "implicit_heat",
        )

    def coefficient(name: str) -> Staged | None:
        if "coefficients" not in parts:
            return None
        like = jax.ShapeDtypeStruct((), working_dtype())
        return stage(lambda model, u: getattr(model, name)(u), like, to_working(model))

    reaction = None
    if "reaction" in parts:
        nominal = grid.n**-2 if is_traced(dt) else float(dt), 1 / grid.n
        reaction = build_reaction(
            model, noises, level_of_node, dt, nominal=nominal, platform=platform
        )
    is_valid = checks.is_within(u0, model.bounds).all() & (rate > 0) & (noises >= 0).all()
    system = System(
        xs=problem.length * grid.positions,
        u0=u0,
        dt=dt,
        noise=noises[level_of_node] * grid.is_free,
        bounds=model.bounds,
        _grid=grid,
        _rate=rate,
        _witnesses=coefficient_witnesses(model),
        _faults=fault(BAD_SETUP, ~is_valid),
        _reaction=reaction,
        _heat=propagator("heat", 1),
        _half_heat=propagator("half_heat", 0.5),
        _implicit_heat=propagator("implicit_heat", 1),
        _drift=coefficient("drift"),
        _diffusion=coefficient("diffusion"),
    )
    return to_working(system)
