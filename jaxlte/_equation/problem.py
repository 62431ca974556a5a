"""A model with its domain, boundary condition and initial field."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, ScalarLike

from .._core import checks
from .._core.tracing import Numeric, as_pytree, is_traced, namespace, working_dtype
from .bounds import extent, is_finite, middle
from .formula import Formula
from .grid import Boundary, Dirichlet, Grid
from .models import Model, check_model


class Problem(eqx.Module):
    """du = (diffusivity u_xx + f(u)) dt + noise g(u) dW on [0, length], in the Itô sense.

    `u0` is a function of the array `x`, a formula in `x`, a number, an array of values at the
    nodes, or an array `(samples, nodes)` with one field for each path. `boundary` defaults to
    Dirichlet at the middle of the model's bounds; Dirichlet values replace the ends of `u0`.
    """

    model: Model
    u0: Any
    boundary: Boundary
    length: Numeric
    diffusivity: Numeric

    def __init__(
        self,
        model: Model,
        u0: Callable[..., Any] | str | ArrayLike,
        boundary: Boundary | None = None,
        length: ScalarLike = 1.0,
        diffusivity: ScalarLike = 1.0,
    ) -> None:
        check_model(model)
        self.model = model
        self.boundary = _checked_boundary(boundary, model.bounds)
        self.length = checks.number("length", length, minimum=0, strict=True)
        self.diffusivity = checks.number("diffusivity", diffusivity, minimum=0, strict=True)
        if isinstance(u0, str):
            self.u0 = Formula("u0", u0, "x")
        elif callable(u0):
            self.u0 = as_pytree(u0)
        else:
            self.u0 = values = checks.real_array("u0", u0)
            if values.ndim > 2 or values.size == 0:
                raise ValueError(
                    f"u0 has shape {values.shape}; give a number, (nodes,) or (samples, nodes)."
                )
            if not is_traced(values):
                if values.ndim and isinstance(self.boundary, Dirichlet):
                    is_end = np.isin(np.arange(values.shape[-1]), (0, values.shape[-1] - 1))
                    values = np.where(is_end & np.isfinite(values), middle(model.bounds), values)
                checks.within("u0", values, model.bounds)


def _checked_boundary(boundary: Boundary | None, bounds: tuple[float, float]) -> Boundary:
    if boundary is None:
        if not is_finite(bounds):
            raise ValueError(
                "boundary must be given when a bound is infinite, as there is no middle value; "
                "use Neumann(), Periodic() or Dirichlet(value)."
            )
        return Dirichlet(sum(bounds) / 2)
    if not isinstance(boundary, Boundary):
        raise ValueError(
            f"boundary must be Dirichlet(value), Neumann() or Periodic(), got {boundary!r}."
        )
    if isinstance(boundary, Dirichlet):
        checks.within("the left Dirichlet boundary value", boundary.left, bounds)
        checks.within("the right Dirichlet boundary value", boundary.right, bounds)
    return boundary


def grid_of(problem: Problem, n: int) -> Grid:
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a jaxlte.Problem(model, u0), got {problem!r:.80}.")
    return Grid(checks.count("n", n, minimum=2), problem.boundary.kind)


def initial_field(problem: Problem, grid: Grid) -> Numeric:
    """The checked values at t = 0, of shape `(nodes,)` or `(samples, nodes)`."""
    values = _evaluated_u0(problem, grid) if callable(problem.u0) else problem.u0
    xp = namespace(values, problem.boundary)
    if np.ndim(values) == 0:
        values = xp.full(grid.size, values)
    if values.shape[-1] != grid.size or values.ndim > 2:
        raise ValueError(
            f"u0 has shape {values.shape}, but n = {grid.n} with {grid.kind} boundaries has "
            f"{grid.size} nodes; give shape ({grid.size},) or (samples, {grid.size})."
        )
    if isinstance(problem.boundary, Dirichlet):
        ends = xp.where(grid.positions == 0, problem.boundary.left, problem.boundary.right)
        values = xp.where(grid.is_end, ends, values)
    checks.within("u0", values, problem.model.bounds)
    return values


def _evaluated_u0(problem: Problem, grid: Grid) -> Numeric:
    try:
        with jax.ensure_compile_time_eval():
            result = problem.u0(jnp.asarray(problem.length * grid.positions, working_dtype()))
    except jax.errors.JAXTypeError as error:
        raise ValueError("u0 cannot be traced by JAX; write it with jax.numpy.") from error
    values = checks.real_array("u0", result)
    # sin(pi) is -9e-8 in float32: forgive a function that misses a bound by a few ulps.
    lower, upper = problem.model.bounds
    size = max(abs(lower), abs(upper)) if is_finite((lower, upper)) else extent((lower, upper))
    slack = 4 * np.finfo(working_dtype()).eps * size
    xp = namespace(values)
    values = xp.where((values < lower) & (values >= lower - slack), lower, values)
    return xp.where((values > upper) & (values <= upper + slack), upper, values)
