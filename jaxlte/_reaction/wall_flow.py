"""Where the drift would take the value on a wall."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._core.pointwise import Pointwise
from .._core.timed import Timed, at_time, depends_on_time, is_timed, now
from .._core.tracing import Numeric, to_working
from .._noise.node_equation import NodeEquation
from .flow import Flow
from .flow_choice import build_flow


def reacted_wall(
    equation: NodeEquation, value: Numeric | Timed, axis: int, end: int
) -> Numeric | Timed:
    """`value` after half a step, on the face at that end of the axis."""
    if equation.analysis.is_driftless and not equation.is_stratonovich:
        return value

    def on_face(local: Numeric) -> Numeric | Timed:
        if is_timed(local):
            return Timed.of(lambda t: on_face(local.at(t)))
        return (
            local[(slice(None),) * axis + (slice(end, end + 1 or None),)]
            if np.ndim(local)
            else local
        )

    flow = build_flow(equation, 0.5, is_mean=True)
    drift = Pointwise(flow.drift.function, list(map(on_face, flow.drift.local)))
    parts = to_working((dataclasses.replace(flow, drift=drift, is_free=np.True_), value))
    if depends_on_time(parts):
        return Timed.of(lambda t: _flowed(*at_time(parts, t)))
    return _flowed(*parts)


@eqx.filter_jit
def _flowed(flow: Flow, value: Numeric | Timed) -> Numeric:
    start = jnp.broadcast_arrays(now(value), *map(now, flow.drift.local))[0]
    new = flow(start)
    # The drift was checked at free nodes only, and may have no value on a wall.
    return jnp.where(jnp.isfinite(new), new, start)
