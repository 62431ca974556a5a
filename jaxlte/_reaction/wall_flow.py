"""Where the drift would take the values on a wall."""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._coefficients.by_path import has_sweep
from .._core.blocks import split
from .._core.tracing import Numeric, to_working
from .._expression.timed import Timed, at_time, depends_on_time, is_timed, now
from .flow import Flow
from .node_equation import NodeEquation

Value = Numeric | Timed


def reacted_walls(equation: NodeEquation, values: list[Value], axis: int, end: int) -> list[Value]:
    """The value of each species after half a step, on the face at that end of the axis."""
    if (node := equation.scalar) is not None and node.sde.is_driftless and not node.is_stratonovich:
        return values
    if has_sweep(equation.analysis.drift):
        raise ValueError(
            "matched2 cannot take a ByPath beside Dirichlet walls; use scheme='strang'."
        )
    flow, local = equation.flow(0.5, is_mean=True).at_nodes(functools.partial(_on_face, axis, end))
    parts, is_apart = to_working((flow, values, local)), equation.analysis.packing.is_apart
    if not depends_on_time(parts):
        return _flowed(*parts, is_apart)

    def at(row: int, t: Array) -> Numeric:
        return _flowed(*at_time(parts, t), is_apart)[row]

    return [Timed.of(functools.partial(at, row)) for row in range(len(values))]


def _on_face(axis: int, end: int, local: Numeric) -> Value:
    if is_timed(local):
        return Timed.of(lambda t: _on_face(axis, end, local.at(t)))
    return (
        local[(slice(None),) * axis + (slice(end, end + 1 or None),)] if np.ndim(local) else local
    )


@eqx.filter_jit
def _flowed(flow: Flow, values: list[Value], local: list[Value], is_apart: bool) -> list[Value]:
    start = jnp.stack(jnp.broadcast_arrays(*map(now, values + local))[: len(values)])
    new = jnp.concatenate(flow(split(start, is_apart)))
    # The drift was checked at free nodes only, and may have no value on a wall.
    return list(jnp.where(jnp.isfinite(new), new, start))
