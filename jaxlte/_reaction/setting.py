"""What a reaction is built from."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.pointwise import Pointwise
from .._core.timed import Timed, now
from .._core.tracing import Numeric, to_working
from .._equation.bounds import extent
from .._equation.models import Local, Model
from .._equation.noise_laws import NoiseKind
from .gaussian import GaussianField, White
from .law import FIXED


class Amplitude(eqx.Module):
    """The factor of g dB at each node. Where nodes share a few levels, each is prepared once."""

    values: Numeric  # for each level; it may be `Timed`
    levels: Numeric  # of each node, or `FIXED`, with a last axis of 1 for the paths
    is_per_node: bool = eqx.field(static=True, default=False)

    @property
    def is_free(self) -> Numeric:
        return self.levels != FIXED

    @property
    def is_plain(self) -> bool:
        """Whether it has few levels, which stay the same."""
        return not (self.is_per_node or isinstance(self.values, Timed))

    def spread(self, values: Array) -> Array:
        """Each node's entry of `values`, and 0 where it is fixed."""
        if self.is_per_node:
            return jnp.where(self.is_free, values.reshape(self.levels.shape), 0)
        # Selecting fuses, where a gather would be a kernel of its own.
        result = jnp.zeros(self.levels.shape, values.dtype)
        for level in range(len(values)):
            result = jnp.where(self.levels == level, values[level], result)
        return result

    def at_nodes(self, factor: Numeric = 1.0) -> Array:
        return self.spread(now(self.values) * factor)


@dataclasses.dataclass(frozen=True, eq=False)
class Setting:
    """What takes tracing to find is found once, for all the parts of a run."""

    model: Model
    local: Local  # what the drift reads of each node and of the time
    amplitude: Amplitude
    step: Numeric
    # A typical step and cell size, known even when the true ones are traced.
    nominal: tuple[float, float]
    platform: str
    is_open: bool  # the run may be differentiated
    is_static: bool = False  # branches are settled while tracing, even if that compiles more often
    field: GaussianField = dataclasses.field(default_factory=White)
    is_stratonovich: bool = False
    noise: Numeric | Timed = 0.0  # at the nodes, for the correction between the two calculi
    _drifts: dict[float, Pointwise] = dataclasses.field(default_factory=dict)

    @property
    def is_white(self) -> bool:
        return isinstance(self.field, White)

    @functools.cached_property
    def noise_kind(self) -> NoiseKind:
        return self.model._noise_kind()

    @functools.cached_property
    def noise_scale(self) -> Numeric:
        """g over the standard shape of its kind."""
        return self.model._noise_scale()

    def drift(self, correction: float = 0) -> Pointwise:
        """f + correction noise² g g'."""
        if correction not in self._drifts:
            self._drifts[correction] = self._staged_drift(correction)
        return self._drifts[correction]

    def _staged_drift(self, correction: float) -> Pointwise:
        singular, nudge = self.model._singular_bounds(), 2.0**-20 * extent(self.model.bounds)

        def function(model: Model, local: tuple[Local, Any], u: Array) -> Array:
            point, is_zero = u, jnp.array(False)
            for bound, inward, vanishes in singular:
                point = jnp.where(u == bound, bound + inward * nudge, point)
                is_zero |= (u == bound) & vanishes
            f = model._drift_at(point, local[0])
            f = jnp.where(is_zero, 0, f) if singular else f
            if not correction:
                return f
            g, slope = jax.jvp(model.diffusion, (u,), (jnp.ones_like(u),))
            return f + correction * local[1] ** 2 * g * slope

        local = self.local, self.noise if correction else None
        return Pointwise.of(function, to_working(self.model._bare()), to_working(local))

    def diffusion(self) -> Pointwise:
        return Pointwise.of(lambda model, _, u: model.diffusion(u), to_working(self.model._bare()))
