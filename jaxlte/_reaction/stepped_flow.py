"""The flow of a drift that has no closed form, by Runge–Kutta substeps."""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.hints import stored
from .._core.shapes import Fields
from .._core.side_by_side import anywhere
from .._core.tracing import Numeric, varying_like
from .._expression.enclosure import can_enclose
from .._expression.facts import may_jump, polynomial_degree
from .._expression.pointwise import Pointwise
from .scalar_flow import ScalarFlow, growth

# The most that f may change, relatively, over a substep. The error is then below 1e-4 for each
# e-folding of the solution.
CHANGE = 1 / 8
MOST_ATTEMPTS = 2**21
# Of the way that a lane has come in this step. Nothing narrower is looked for.
_LEAST_SHARE = 2.0**-20


def _stages(drift: Pointwise, u: Fields, h: Numeric) -> tuple[Fields, Fields, Fields, Fields]:
    """The increment of Shu and Osher's third-order step, which averages Euler steps; its slopes."""
    drift = drift.spread(u)
    k1 = drift(u)
    k2 = drift(u + h * k1)
    k3 = drift(u + h / 4 * (k1 + k2))
    return h / 6 * (k1 + k2 + 4 * k3), k1, k2, k3


def _few_ulps(u: Fields) -> Fields:
    return 4 * jnp.finfo(u.dtype).eps * jnp.abs(u) + jnp.finfo(u.dtype).tiny


class FixedFlow(ScalarFlow):
    """Equal substeps, so short for the steepest part of f that each Euler stage stays inside."""

    substeps: int = eqx.field(static=True)

    def _solve(self, u: Fields) -> Fields:
        h = self.duration / self.substeps

        def substep(number: int, u: Fields) -> Fields:
            return self._moved(u, u, _stages(self.drift, u, h)[0], h, number)

        return substep(0, u) if self.substeps == 1 else lax.fori_loop(0, self.substeps, substep, u)


class _Progress(NamedTuple):
    """How far each lane has come."""

    u: Fields
    left: Fields  # as a share of the duration
    trial: Fields  # likewise
    attempts: Array


class AdaptiveFlow(ScalarFlow):
    """A flow in which each lane halves its substep until f barely changes anywhere along it."""

    change: Numeric  # as `CHANGE`

    def refined(self, factor: float) -> Self:
        return dataclasses.replace(self, change=self.change / factor)

    @property
    def mild_rate(self) -> float:
        has_rare_branch = not (self._is_heavy or may_jump(self.drift.function))
        return float(self.change / self.duration / 2) if has_rare_branch else 0.0

    @property
    def _is_heavy(self) -> bool:
        """Beside a neural network the loop costs nothing, and a second copy is slow to compile."""
        return any(node.op == "dot_general" for node in self.drift.function.expr.nodes)

    def _solve(self, u: Fields) -> Fields:
        return _adaptive((self, u))

    def _attempt(
        self, start: Fields, u: Fields, h: Numeric
    ) -> tuple[Fields, Array, Fields, Fields]:
        """The substep's increment, whether it is short enough, and its first two slopes."""
        increment, k1, k2, k3 = _stages(self.drift, u, h)
        travel = h * k1
        allowed = self.change * jnp.abs(travel) + _few_ulps(u)

        def exceeds(k: Fields, margin: float = 1) -> Array:
            return h * jnp.abs(k - k1) > margin * allowed

        is_short = h * jnp.maximum(jnp.abs(k2 - k1), jnp.abs(k3 - k1)) <= allowed
        # Nor may anything hide between the stages.
        if polynomial_degree(self.drift.function) <= 3:
            is_short &= h * jnp.abs(self._cubic_coefficient(u)) * travel * travel <= 1
        elif can_enclose(self.drift.function):
            first, second = self.drift.enclosure(u, u + (1 + CHANGE) * travel)
            # An enclosure is loose, and near a 0 / 0 it stays so however short the substep is.
            is_least = jnp.abs(travel) <= _LEAST_SHARE * jnp.abs(u - start)
            is_short &= is_least | ~(exceeds(first, 2) | exceeds(second, 2))
        else:
            is_short &= ~exceeds(self.drift(u + travel / 4))
        return increment, is_short, k1, k2

    def _cubic_coefficient(self, u: Fields) -> Array:
        def derivative(order: int, x: Array) -> Array:
            if not order:
                return self.drift(x)
            return jax.jvp(functools.partial(derivative, order - 1), (x,), (jnp.ones_like(x),))[1]

        return derivative(3, jnp.zeros((1,) * u.ndim, u.dtype)) / 6

    def _begin(self, u: Fields) -> _Progress:
        ones = jnp.where(self.is_free, jnp.ones_like(u), 0)
        return varying_like(_Progress(u, ones, ones, jnp.int32(0)), u, self)

    def _proceed(self, start: Fields, state: _Progress) -> tuple[_Progress, Fields]:
        """One attempt in each lane, and the share of the duration that it covered."""
        h = state.trial * self.duration
        increment, is_short, k1, k2 = self._attempt(start, state.u, h)
        is_least = jnp.abs(h * k1) <= _few_ulps(state.u)
        # A rest point within rounding ends the lane's step, however stiff or abrupt f is there.
        rests = jnp.where(k1 > 0, k2 < 0, (k1 < 0) & (k2 > 0))
        rests &= is_short | is_least | (state.trial < 4 * jnp.finfo(h.dtype).tiny)
        # No shorter substep would move u, so any other jump of f is passed by Euler's.
        increment = jnp.where(is_short, increment, jnp.where(rests, 0, h * k1))
        new = self._moved(state.u, state.u, increment, h)
        is_accepted = (is_short | is_least | rests) & jnp.isfinite(new) & (state.left > 0)
        is_lost = ~jnp.isfinite(k1) | (state.trial == 0)
        is_lost = (is_lost | (state.attempts >= MOST_ATTEMPTS)) & (state.left > 0)
        covered = jnp.where(is_accepted, jnp.where(rests, state.left, state.trial), 0)
        left = jnp.where(is_lost, 0, state.left - covered)
        trial = jnp.minimum(state.trial * jnp.where(is_accepted, 1.25, 0.5), left)
        u = jnp.where(is_lost, jnp.nan, jnp.where(is_accepted, new, state.u))
        return _Progress(u, left, trial, state.attempts + 1), covered

    def _while_left(self, u: Fields, carry: Any, update: Any) -> tuple[Fields, Any]:
        def body(both: tuple[_Progress, Any]) -> tuple[_Progress, Any]:
            state, covered = self._proceed(u, both[0])
            return state, update(both[0].u, covered, both[1])

        start = self._begin(u), varying_like(carry, u, self)
        state, carry = lax.while_loop(lambda both: jnp.any(both[0].left > 0), body, start)
        return state.u, carry

    def _forward(self, u: Fields) -> Fields:
        if self._is_heavy:
            return self._while_left(u, None, lambda *_: None)[0]
        increment, is_short, *_ = self._attempt(u, u, self.duration)
        new = self._moved(u, u, increment, self.duration)
        new = stored(jnp.where(self.is_free, jnp.where(is_short, new, jnp.nan), u))
        if self.is_hopeful:
            return new
        return lax.cond(
            ~anywhere(~jnp.isfinite(new)),
            lambda: new,
            lambda: self._while_left(u, None, lambda *_: None)[0],
        )

    def _backward(self, u: Fields, cotangent: Fields) -> tuple["AdaptiveFlow", Fields]:
        """Two forward sweeps and no tape: a lane's substeps have scalar derivatives near 1."""
        numbers, rest = eqx.partition(self, eqx.is_inexact_array)

        def substep(numbers: AdaptiveFlow, u: Fields, covered: Fields) -> Fields:
            flow = eqx.combine(numbers, rest)
            h = covered * flow.duration
            k, slope = jax.jvp(flow.drift, (u,), (jnp.ones_like(u),))
            # Only a lane at rest takes so long a substep, and there f is as good as affine.
            exponent = lax.stop_gradient(h * slope)
            rests = exponent < -1
            settling = h * k * growth(jnp.where(rests, exponent, 0))
            return u + jnp.where(rests, settling, _stages(flow.drift, u, jnp.where(rests, 0, h))[0])

        def add_gain(u: Fields, covered: Fields, gain: Fields) -> Fields:
            slope = jax.jvp(lambda u: substep(numbers, u, covered), (u,), (jnp.ones_like(u),))[1]
            return gain + jnp.log(jnp.maximum(slope, jnp.finfo(u.dtype).tiny))

        total = self._while_left(u, jnp.zeros_like(u), add_gain)[1]

        def add_part(u: Fields, covered: Fields, carry: Any) -> Any:
            gain = add_gain(u, covered, carry[0])
            pull = jax.vjp(lambda numbers: substep(numbers, u, covered), numbers)[1]
            (part,) = pull(cotangent * jnp.exp(total - gain))
            return gain, jax.tree.map(jnp.add, carry[1], part)

        zeros = jax.tree.map(jnp.zeros_like, (u, numbers))
        return self._while_left(u, zeros, add_part)[1][1], cotangent * jnp.exp(total)


@eqx.filter_custom_vjp
def _adaptive(inputs: tuple[AdaptiveFlow, Fields]) -> Fields:
    return inputs[0]._forward(inputs[1])


_adaptive.def_fwd(lambda perturbed, inputs: (inputs[0]._forward(inputs[1]), None))
_adaptive.def_bwd(lambda _, cotangent, perturbed, inputs: inputs[0]._backward(inputs[1], cotangent))
