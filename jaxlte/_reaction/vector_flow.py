"""The joint flow of several species, by Runge–Kutta substeps that each lane sizes for itself.

All species of a lane take the same substeps, so a sum that the drift keeps is kept to rounding.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._analysis.analysis import Analysis
from .._analysis.rates import Rates
from .._core.blocks import Blocks, each, largest, split, split_like
from .._core.bounds import anchor
from .._core.hints import apart, stored
from .._core.side_by_side import anywhere
from .._core.tracing import Numeric, known, tangent, varying_like
from .._core.trees import replaced
from .._expression.enclosure import can_enclose
from .._expression.facts import polynomial_degree
from .._expression.timed import Timed
from .flow import Flow, Picker
from .stepped_flow import CHANGE, MOST_ATTEMPTS
from .vector_drift import VectorDrift

_MOST_EVEN_SUBSTEPS = 64
# A substep may pass a jump of f below these shares of the flow, and of `change` in a species.
_JUMP_TIME, _JUMP_CHANGE = 2.0**-12, 2.0**-13
# Nothing shorter than this share of the flow is looked for.
_LEAST_SHARE = 2.0**-20
# Up to so many radians of a cycle, `CHANGE` keeps its phase.
_FREE_TURNS = 50
# The substeps that a backward sweep holds at once.
_TAPE = 8
# Up to so many species, a small change is carried by a matrix for each node.
_MOST_FOR_A_MATRIX = 8


class _Progress(NamedTuple):
    """How far each lane has come."""

    u: Blocks
    left: Array  # as a share of the duration
    trial: Array  # likewise
    attempts: Array


class VectorFlow(Flow):
    """The flow of any number of species."""

    drift: VectorDrift
    duration: Numeric
    change: Numeric  # the most by which f may change over a substep, relatively
    longest: Numeric  # substep, as a share of the duration
    # Changes count relative to a species' distance from its bound, plus this. It is 0 for one that
    # nothing feeds, whose smallest values lead fronts and recover from crashes.
    floors: Numeric
    scales: Numeric
    forgiven: Numeric | None  # outward rates that are rounding, on the lower and the upper bounds
    one_substep_box: tuple[Numeric, Numeric] | None  # between these, one substep is known to do
    needs_no_test: bool = eqx.field(static=True)  # as that box is the bounds
    is_single: bool = eqx.field(static=True)  # one substep is likely to do
    # The same as `floors`, for the error of each species. None if f can have no narrow feature.
    fine_floors: Numeric | None
    encloses: bool = eqx.field(static=True)  # f over each substep, to find such a feature

    @classmethod
    def of(
        cls, analysis: Analysis, drift: VectorDrift, step: Numeric, share: float, fineness: float
    ) -> "VectorFlow":
        """Its form depends on the `step`, but not on the `share` of it that is taken."""
        faces, box = analysis.faces, analysis.box
        # The error of a cycle's phase grows with the square of its turns.
        change = CHANGE / fineness / max(analysis.turns / _FREE_TURNS, 1) ** (2 / 3)
        needed = analysis.pace * float(known(step, 0)) / change
        count = min(max(math.ceil(share * needed), 1), _MOST_EVEN_SUBSTEPS)
        is_fed = ~np.where(box.inward > 0, *faces.vanishes) | (box.origin != 0)
        longest = float(known(step, math.inf)) / 2
        boxes = (x[:2] for x in analysis.lipschitz_boxes if x.steepness * longest <= change)
        one_substep_box = None if drift.corrections else next(boxes, None)
        function, blocks = drift.rates.function, analysis.blocks
        is_smooth = polynomial_degree(function, blocks, may_divide=True) <= 4
        # A species that the trajectories never moved has no known scale.
        has_scale = box.distance(np.array(analysis.reach)).any(axis=0)
        return cls(
            drift,
            share * step,
            np.array(change),
            np.array((1 + 1e-6) / count),
            0.1 * analysis.scales * is_fed,
            analysis.scales,
            faces.forgiven if faces.forgiven.any() else None,
            one_substep_box,
            one_substep_box is not None and np.array_equal(one_substep_box, (box.lower, box.upper)),
            needed <= 2,
            None if is_smooth else 1e-4 * analysis.scales * is_fed * has_scale,
            not is_smooth and can_enclose(function, blocks),
        )

    def refined(self, factor: float) -> Self:
        return dataclasses.replace(self, change=self.change / factor, longest=self.longest / factor)

    def __call__(self, u: Blocks) -> Blocks:
        return _flowed((self, u))

    def forward(self, u: Blocks, *, is_linearised: bool = False) -> Blocks:
        """Without the rule for gradients, which rules out forward derivatives.

        `is_linearised` keeps the substeps short for small changes of u too.
        """
        if is_linearised or not self.tries_one_substep:
            return self._until_done(u, is_linearised).u
        if self.needs_no_test:
            return self._plain_substep(u)
        is_enough, substep = self.one_substep(u)
        if self.is_hopeful:
            return each(lambda x: stored(jnp.where(is_enough, x, jnp.nan)), substep())
        return lax.cond(~anywhere(~is_enough), substep, lambda: self._until_done(u, False).u)

    def carrier(self, u: Array) -> Callable[[Array], Array]:
        def flowed(u: Array) -> Array:
            return jnp.concatenate(self.forward(split(u, self.drift.is_apart), is_linearised=True))

        def carried(changes: Array) -> Array:
            return jax.jvp(flowed, (jnp.broadcast_to(u, changes.shape),), (changes,))[1]

        if len(u) > _MOST_FOR_A_MATRIX:
            return carried
        units = jnp.eye(len(u), dtype=u.dtype).reshape(len(u), *[1] * (u.ndim - 2), -1)
        matrix = carried(jnp.broadcast_to(units, (*u.shape[:-1], len(u))))
        return lambda x: sum(matrix[..., k : k + 1] * x[k : k + 1] for k in range(len(u)))  # type: ignore[return-value]

    def at_nodes(self, pick: Picker) -> tuple[Self, list[Numeric | Timed]]:
        drift = replaced(self.drift, Rates, lambda x: Rates(x.function, list(map(pick, x.local))))
        noise = None if drift.noise is None else pick(drift.noise)
        local = [*drift.rates.local, *(x for _, rates in drift.corrections for x in rates.local)]
        drift = dataclasses.replace(drift, is_free=None, noise=noise)
        return dataclasses.replace(self, drift=drift), local + [noise] * (noise is not None)

    @property
    def mild_rate(self) -> float:
        has_branch = self.tries_one_substep and not self.needs_no_test and self.longest >= 1
        return float(self.change / self.duration) if has_branch else 0.0

    @property
    def ends_in_a_branch(self) -> bool:
        return not self.needs_no_test

    @property
    def tries_one_substep(self) -> bool:
        return self.one_substep_box is not None or self.is_single

    def one_substep(self, u: Blocks) -> tuple[Array, Callable[[], Blocks]]:
        """Whether a single substep does in every lane, and what gives its result."""
        if self.one_substep_box is not None:
            return self._is_in_box(u), lambda: self._plain_substep(u)
        new, excess, _ = self._attempt(u, self.duration, 0)
        is_enough = (apart(stored(excess)) <= 1).all() & (self.longest >= 1)
        return is_enough, lambda: each(apart, new)

    def _is_in_box(self, u: Blocks) -> Array:
        """A bound needs no test, as u is never beyond one."""
        assert self.one_substep_box is not None
        is_inside = jnp.array(True)
        for inward, limits, ends in zip(
            (1, -1), self.one_substep_box, self.drift.ends(u), strict=True
        ):
            for x, limit, end in zip(u, split_like(limits, u), ends, strict=True):
                if np.isinf(end).any():
                    is_inside &= (inward * x >= inward * limit).all()
        return is_inside

    def _plain_substep(self, u: Blocks) -> Blocks:
        increment = self._stages(u, self.duration)[0]
        new = each(self.rounding.add, u, increment)
        new, beyond = self._inside(new, self.duration)
        for sides in beyond:
            new = each(lambda x, past: jnp.where(past > 0, jnp.nan, x), new, sides)
        return new

    def _inside(self, u: Blocks, h: Numeric) -> tuple[Blocks, list[Blocks]]:
        """With rounding at the bounds undone, and on each side how far it is beyond that.

        To undo anything more would be clipping.
        """
        beyond = []
        for inward, ends, slacks in self._faces(u, h):
            past = each(lambda x, end, s=inward: s * (end - x), u, ends)
            beyond.append(each(jnp.subtract, past, slacks))
            u = each(lambda x, past, end: jnp.where(past > 0, end + tangent(x), x), u, past, ends)
        return u, beyond

    def _stages(self, u: Blocks, h: Numeric) -> tuple[Blocks, Blocks, Blocks, Blocks]:
        """The increment of Shu and Osher's third-order step, and its slopes."""
        k1 = self.drift(u)
        k2 = self.drift(each(lambda u, a: u + h * a, u, k1))
        k3 = self.drift(each(lambda u, a, b: u + h / 4 * (a + b), u, k1, k2))
        return each(lambda a, b, c: h / 6 * (a + b + 4 * c), k1, k2, k3), k1, k2, k3

    def _sizes(self, u: Blocks, floors: Numeric) -> Blocks:
        origins = np.array([anchor(pair)[0] for pair in self.drift.bounds], u[0].dtype)
        least = 2.0**20 * jnp.finfo(u[0].dtype).tiny
        pairs = split_like(origins, u), split_like(floors + least, u)
        return each(lambda u, origin, floor: jnp.abs(u - origin) + floor, u, *pairs)

    def _attempt(self, u: Blocks, h: Numeric, number: Numeric) -> tuple[Blocks, Array, Blocks]:
        """The new fields, how many times too long the substep was, and the first slopes.

        It is short enough if f changes by at most `change` of itself, and u stays inside.
        """
        increment, k1, k2, k3 = self._stages(u, h)
        info = jnp.finfo(u[0].dtype)
        weights = each(lambda size: 1 / size, self._sizes(u, self.floors))

        def swing(u: Array, a: Array, b: Array, c: Array, weight: Array) -> Array:
            change = h * jnp.maximum(jnp.abs(b - a), jnp.abs(c - a))
            return (change - 4 * (info.eps * jnp.abs(u) + info.tiny)) * weight

        travel = largest(each(lambda a, weight: jnp.abs(h * a) * weight, k1, weights))
        change = largest(each(swing, u, k1, k2, k3, weights))
        allowed = jnp.maximum(
            self.change * jnp.minimum(travel, 1),
            jnp.where(h <= _JUMP_TIME * self.duration, _JUMP_CHANGE * self.change, info.tiny),
        )
        new, beyond = self._inside(each(self.rounding.again(number).add, u, increment), h)
        excess = change / allowed
        if self.fine_floors is not None:
            excess = jnp.maximum(excess, self._roughness(u, new, h, (k1, k2, k3)))
        for sides in beyond:
            excess = jnp.where(largest(sides) > 0, jnp.maximum(excess, 2), excess)
        return new, lax.stop_gradient(excess), k1

    def _roughness(self, u: Blocks, new: Blocks, h: Numeric, slopes: tuple[Blocks, ...]) -> Array:
        """How many times too long a substep is for a switch or a peak of f.

        Each species is judged by its own size, or one that runs like a clock would hide the rest.
        """
        sizes = each(jnp.maximum, *(self._sizes(x, self.fine_floors) for x in (u, new)))
        errors = each(lambda a, b, c: jnp.abs(2 * c - a - b) / (3 * self.change), *slopes)
        if self.encloses:
            # What the stages have not seen.
            widths = self.drift.widths(u, new)
            unseen = each(lambda width, a, b, _: width - 2 * jnp.abs(b - a), widths, *slopes)
            errors = each(jnp.fmax, errors, unseen)
        shares = largest(each(lambda error, size: h * error / size, errors, sizes))
        return jnp.where(h > _LEAST_SHARE * self.duration, jnp.sqrt(shares) / self.change, 0)

    def _faces(self, u: Blocks, h: Numeric) -> list[tuple[int, Blocks, Blocks]]:
        """For each side that has a bound: the way in, the bounds, and what rounding may pass."""
        faces, info = [], jnp.finfo(u[0].dtype)
        for side, ends in enumerate(self.drift.ends(u)):
            if any(np.isfinite(end).any() for end in ends):
                slacks = [
                    4 * (info.eps * np.nan_to_num(abs(x), posinf=0) + info.tiny) for x in ends
                ]
                if self.forgiven is not None:
                    slacks = each(
                        lambda a, b: a + h * b, slacks, split_like(self.forgiven[side], u)
                    )
                faces.append((1 - 2 * side, ends, slacks))
        return faces

    def _stiffness(self, u: Blocks) -> Array:
        """The fastest rate of the linearised drift, by the power method."""
        sizes, linear = self._sizes(u, 0.1 * self.scales), jax.linearize(self.drift, u)[1]
        signs = np.cos(1 + 2.4 * np.arange(len(self.drift.bounds))).astype(u[0].dtype)
        change, rates = each(jnp.multiply, sizes, split_like(signs, u)), []
        for _ in range(3):
            image = linear(change)
            rates.append(largest(each(lambda x, size: jnp.abs(x) / size, image, sizes)))
            change = each(lambda x: x / jnp.where(rates[-1] > 0, rates[-1], 1), image)
        return jnp.nan_to_num(jnp.sqrt(rates[1] * rates[2]), posinf=0)

    def _begin(self, u: Blocks) -> _Progress:
        ones = jnp.ones_like(u[0], shape=(1, *u[0].shape[1:]))
        trial = ones * jnp.minimum(self.longest, 1)
        return varying_like(_Progress(u, ones, trial, jnp.int32(0)), u, self)

    def _proceed(self, state: _Progress, is_linearised: bool) -> tuple[_Progress, Array]:
        """One attempt in each lane, and the share of the duration that it covered."""
        u, left, trial, attempts = state
        if is_linearised:
            rate = lax.stop_gradient(self)._stiffness(lax.stop_gradient(u))
            trial = jnp.minimum(trial, lax.stop_gradient(2 * CHANGE / (rate * self.duration)))
        # A share that `left` can lose exactly, or many tiny substeps would add up to another time.
        exact = left - stored(left - trial)
        # Rounded far up, a share that was too long would be tried for ever.
        trial = stored(jnp.where((exact > 0) & (exact < 1.25 * trial), exact, trial))
        new, excess, k1 = self._attempt(u, trial * self.duration, attempts)
        excess = apart(stored(excess))
        is_accepted = (excess <= 1) & (left > 0)

        is_lost = (trial == 0) | (attempts >= MOST_ATTEMPTS)
        is_lost |= largest(each(lambda a, u: ~jnp.isfinite(a + u), k1, u))
        for inward, ends, slacks in self._faces(u, self.duration):

            def is_leaving(u: Array, a: Array, end: Array, slack: Array, s: int = inward) -> Array:
                return (u == end) & (-s * self.duration * a > slack)

            is_lost |= largest(each(is_leaving, u, k1, ends, slacks))
        is_lost = apart(is_lost & (left > 0))

        covered = jnp.where(is_accepted, trial, 0)
        left = jnp.where(is_lost, 0, left - covered)
        factor = jnp.clip(0.9 / jnp.maximum(excess, 1e-3), 0.1, jnp.where(is_accepted, 2, 0.7))
        trial = jnp.minimum(trial * jnp.nan_to_num(factor, nan=0.25), self.longest)
        trial = jnp.minimum(trial, left)
        u = each(lambda a, b: jnp.where(is_lost, jnp.nan, jnp.where(is_accepted, a, b)), new, u)
        return _Progress(u, left, lax.stop_gradient(trial), attempts + 1), covered

    def _until_done(self, u: Blocks, is_linearised: bool) -> _Progress:
        return lax.while_loop(
            lambda state: jnp.any(state.left > 0),
            lambda state: self._proceed(state, is_linearised)[0],
            self._begin(u),
        )

    def _backward(self, u: Blocks, cotangent: Blocks) -> tuple["VectorFlow", Blocks]:
        """The last few substeps are taped and undone, and then those before them."""
        numbers, rest = eqx.partition(self, eqx.is_inexact_array)

        def substep(numbers: VectorFlow, u: Blocks, covered: Array) -> Blocks:
            flow = eqx.combine(numbers, rest)
            return each(jnp.add, u, flow._stages(u, covered * flow.duration)[0])

        def record(carry: tuple[_Progress, Any]) -> tuple[_Progress, Any]:
            state, tape = carry
            new, covered = self._proceed(state, True)
            slot = state.attempts % _TAPE
            return new, jax.tree.map(lambda x, y: x.at[slot].set(y), tape, (state.u, covered))

        def sweep(carry: Any) -> Any:
            stop, tape, *adjoint = carry

            def goes_on(carry: tuple[_Progress, Any]) -> Array:
                return jnp.any(carry[0].left > 0) & (carry[0].attempts < stop)

            end, tape = lax.while_loop(goes_on, record, (self._begin(u), tape))
            count = jnp.minimum(end.attempts, _TAPE)

            def undo(back: Array, adjoint: Any) -> Any:
                slot = (end.attempts - 1 - back) % _TAPE
                start, covered = jax.tree.map(lambda x: x[slot], tape)
                pull = jax.vjp(lambda numbers, u: substep(numbers, u, covered), numbers, start)[1]
                by_numbers, by_start = pull(adjoint[1])
                return [jax.tree.map(jnp.add, adjoint[0], by_numbers), by_start]

            return end.attempts - count, tape, *lax.fori_loop(jnp.int32(0), count, undo, adjoint)

        like = u, self._begin(u).left
        tape = jax.tree.map(lambda x: jnp.zeros((_TAPE, *x.shape), x.dtype), like)
        start = jnp.int32(2**31 - 1), tape, jax.tree.map(jnp.zeros_like, numbers), cotangent
        start = varying_like(start, self, u, cotangent)
        return lax.while_loop(lambda carry: carry[0] > 0, sweep, start)[2:]


@eqx.filter_custom_vjp
def _flowed(inputs: tuple[VectorFlow, Blocks]) -> Blocks:
    return inputs[0].forward(inputs[1])


_flowed.def_fwd(lambda perturbed, inputs: (inputs[0].forward(inputs[1]), None))
_flowed.def_bwd(lambda _, cotangent, perturbed, inputs: inputs[0]._backward(inputs[1], cotangent))
