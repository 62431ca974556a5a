"""Where the drift would take the value on a wall."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._analysis.rates import Rates
from .._core.blocks import split
from .._core.tracing import Numeric, to_working
from .._core.trees import replaced
from .._expression.pointwise import Pointwise
from .._expression.timed import Timed, at_time, depends_on_time, is_timed, now
from .._noise.node_equation import NodeEquation
from .flow import Flow
from .flow_choice import build_flow
from .several import JointEquation
from .vector_flow import VectorFlow


def reacted_wall(
    equation: NodeEquation, value: Numeric | Timed, axis: int, end: int
) -> Numeric | Timed:
    """`value` after half a step, on the face at that end of the axis."""
    if equation.analysis.is_driftless and not equation.is_stratonovich:
        return value

    flow = build_flow(equation, 0.5, is_mean=True)
    drift = Pointwise(flow.drift.function, [_on_face(x, axis, end) for x in flow.drift.local])
    parts = to_working((dataclasses.replace(flow, drift=drift, is_free=np.True_), value))
    if depends_on_time(parts):
        return Timed.of(lambda t: _flowed(*at_time(parts, t)))
    return _flowed(*parts)


def reacted_walls(
    equation: JointEquation, values: list[Numeric | Timed], axis: int, end: int
) -> list[Numeric | Timed]:
    """The same for several species, which all have a value on that face."""

    def on_face(rates: Rates) -> Rates:
        return Rates(rates.function, [_on_face(x, axis, end) for x in rates.local])

    flow = equation.flow(0.5, is_mean=True)
    drift = replaced(flow.drift, Rates, on_face)
    noise = None if drift.noise is None else _on_face(drift.noise, axis, end)
    drift = dataclasses.replace(drift, is_free=None, noise=noise)
    local = [*drift.rates.local, *(() if noise is None else (noise,))]
    parts = to_working((dataclasses.replace(flow, drift=drift), values, local))
    is_apart, rows = equation.analysis.is_apart, range(len(values))
    if depends_on_time(parts):
        return [Timed.of(lambda t, k=k: _all_flowed(*at_time(parts, t), is_apart)[k]) for k in rows]  # type: ignore[misc]
    return list(_all_flowed(*parts, is_apart))


def _on_face(local: Numeric, axis: int, end: int) -> Numeric | Timed:
    if is_timed(local):
        return Timed.of(lambda t: _on_face(local.at(t), axis, end))
    return (
        local[(slice(None),) * axis + (slice(end, end + 1 or None),)] if np.ndim(local) else local
    )


@eqx.filter_jit
def _all_flowed(flow: VectorFlow, values: list[Any], local: list[Any], is_apart: bool) -> Numeric:
    start = jnp.stack(jnp.broadcast_arrays(*map(now, values + local))[: len(values)])
    new = jnp.concatenate(flow(split(start, is_apart)))
    return jnp.where(jnp.isfinite(new), new, start)


@eqx.filter_jit
def _flowed(flow: Flow, value: Numeric | Timed) -> Numeric:
    start = jnp.broadcast_arrays(now(value), *map(now, flow.drift.local))[0]
    new = flow(start)
    # The drift was checked at free nodes only, and may have no value on a wall.
    return jnp.where(jnp.isfinite(new), new, start)
