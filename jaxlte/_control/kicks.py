"""What the noise adds in one step, as a change whose mean is exactly 0 given the past."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._core.blocks import Blocks, Packing, each
from .._core.bounds import is_finite
from .._core.shapes import Fields, Keys
from .._core.tracing import Numeric, to_working
from .._expression.pointwise import Pointwise
from .._noise.directed import DirectedNoise
from .._noise.sequence import gaussian_change, total_tally
from .._noise.tabulated import Tabulated
from .._noise.wiener import WienerNoise
from .._random.tally import Tally
from .._reaction.choice import build_reaction
from .._reaction.flow import Flow
from .._reaction.node_equation import NodeEquation
from .._reaction.reaction import Reaction
from .._reaction.scalar_flow import ScalarFlow
from .._reaction.split import SplitReaction


class Kick(NamedTuple):
    """One step of the noise."""

    before: Fields
    change: Fields
    # Like the square of the change, less its mean. None if the nodes' changes are not independent.
    excess: Numeric | None


class Slopes(NamedTuple):
    """The equation at each node over one reaction, averaged over the field's spread there."""

    gain: Fields  # of a small change, over half of the reaction
    bend: Fields  # the drift's second derivative, times the duration
    # The variance that the noise adds, and its first two derivatives.
    variance: Fields
    variance_slope: Fields
    variance_bend: Fields


class NodeTerms(eqx.Module):
    """The equation at the nodes, over one reaction."""

    half_flow: Flow
    noises: tuple[WienerNoise, ...]
    packing: Packing = eqx.field(static=True)
    diffusion: Pointwise | None  # of a scalar SDE
    # Closer to a bound than this, the derivatives of a root's square would be mere rounding.
    margin: Numeric

    @classmethod
    def of(cls, equation: NodeEquation, share: float) -> "NodeTerms":
        analysis, flow = equation.analysis, equation.flow(share / 2, is_mean=True)
        g, noises = analysis.sde.diffusion if analysis.sde else None, equation.wiener_noises(share)
        return to_working(cls(flow, noises, analysis.packing, g, 1e-3 * analysis.unit[0]))

    def gaussian_kick(self, keys: Keys, u: Fields) -> Kick:
        """Euler's, from the normals that every scheme draws first."""
        blocks = self.packing.blocks(u)
        change = gaussian_change(self.noises, keys, blocks)
        excess = (
            None if self.diffusion is None else _gaussian_excess(self.noises[0], blocks, change)
        )
        return Kick(u, self.packing.field(change), excess and self.packing.field(excess))

    def halfway(self, u: Fields) -> Fields:
        """Where the drift takes u in half of the reaction."""
        return self.packing.field(self.half_flow.forward(self.packing.blocks(u)))

    def carrier(self, u: Fields) -> Callable[[Fields], Fields]:
        """What half of the reaction at the field u makes of small changes to it."""
        whole = self.packing._replace(is_apart=False)
        carried = self.half_flow.carrier(*whole.blocks(u))
        return lambda changes: whole.field([carried(*whole.blocks(changes))])

    def slopes(self, u: Fields, variance: Fields) -> Slopes:
        """Of a scalar SDE, by the three-point rule of Gauss and Hermite, kept inside the bounds."""
        flow, g, (noise,) = self.half_flow, self.diffusion, self.noises
        assert isinstance(flow, ScalarFlow) and g is not None
        u, variance = (self.packing.blocks(x)[0][0] for x in (u, variance))
        offsets, weights = (
            np.array(x, u.dtype).reshape(*[1] * (u.ndim - 1), 3)
            for x in ([-1, 0, 1], [1 / 6, 2 / 3, 1 / 6])
        )
        low, high = flow.bounds
        points = jnp.clip(u + jnp.sqrt(3 * variance) * offsets, low, high)
        inner = jnp.clip(points, low + self.margin, high - self.margin)

        def mean(values: Fields) -> Fields:
            return (weights * jnp.nan_to_num(values, posinf=0, neginf=0)).sum(-1, keepdims=True)

        _, slope, bend = map(mean, _derivatives(flow.drift, points))
        squares = g(points) ** 2, *_derivatives(lambda x: g(x) ** 2, inner)[1:]
        bend = jnp.where(flow.is_free, bend * 2 * flow.duration, 0)
        # Correlated noise would need a whole matrix here, and does without.
        strength = noise.amplitude.at_nodes(noise.root_of_duration) ** 2 if noise.is_white else 0
        return Slopes(flow.gain(slope), bend, *(strength * mean(x) for x in squares))


def _gaussian_excess(noise: WienerNoise, u: Blocks, change: Blocks) -> Blocks | None:
    return (
        each(lambda x, size: x**2 - size**2, change, noise.deviations(u))
        if noise.is_white
        else None
    )


def _derivatives(function: Pointwise | Numeric, u: Fields) -> tuple[Fields, Fields, Fields]:
    def first(u: Fields) -> tuple[Fields, Fields]:
        return jax.jvp(function, (u,), (jnp.ones_like(u),))

    (value, slope), (_, bend) = jax.jvp(first, (u,), (jnp.ones_like(u),))
    return value, slope, bend


class Tapped(Reaction):
    """A reaction that also reports its kick, beside its tally."""

    split: SplitReaction
    # An exact reaction hides its noise. The split one draws nearly the same from the same keys.
    exact: Reaction | None
    is_scalar: bool = eqx.field(static=True)  # so the kick has an excess

    @classmethod
    def of(cls, reaction: Reaction, equation: NodeEquation, share: float) -> "Tapped":
        is_split = isinstance(reaction, SplitReaction)
        split = reaction if is_split else build_reaction(equation, "split", share)
        assert isinstance(split, SplitReaction)
        return cls(split, None if is_split else reaction, equation.scalar is not None)

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, tuple[Tally, Kick]]:  # type: ignore[override]
        def noises(blocks: Blocks) -> tuple[Blocks, Any]:
            new, extras = self.split.noises.taken(keys, blocks, self._taken)
            return new, (blocks, *zip(*extras, strict=True))

        new, (before, tallies, changes, excesses) = self.split.around(u, noises)
        tally, field = total_tally(tallies, keys), self.split.packing.field
        tally = self.split.noting_failure(tally, new)
        if self.exact is not None:
            new, tally = self.exact(keys, u)
        change = field(each(lambda *parts: sum(parts), *changes))
        return new, (tally, Kick(field(before), change, excesses[0] and field(excesses[0])))

    def _taken(self, _: int, noise: DirectedNoise, keys: Keys, u: Blocks) -> tuple[Blocks, Any]:
        new, tallies = noise.tallied(keys, u)
        laws = [mover.law for mover in noise.movers]
        # Stratonovich's step has no mean of 0. Nor surely has that of a g without two bounds,
        # which may be only a local martingale.
        is_doubtful = any(isinstance(x, Tabulated) and not is_finite(x.bounds) for x in laws)
        if is_doubtful or not noise.is_white:
            change = noise.gaussian(keys, u)
            excess = _gaussian_excess(noise, u, change) if self.is_scalar else None
        else:
            change = each(operator.sub, new, u)
            has_excess = self.is_scalar and noise.is_steady
            excess = [laws[0].excess(u[0][0], new[0][0])[None]] if has_excess else None
        return new, (tallies, change, excess)
