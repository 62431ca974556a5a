"""What the noise adds in one step, as a change whose mean is exactly 0 given the past."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._core.bounds import is_finite
from .._core.shapes import Fields, Keys
from .._core.tracing import Numeric, to_working
from .._expression.pointwise import Pointwise
from .._models.noise_kinds import NoiseKind
from .._noise.amplitude import Amplitude
from .._noise.node_equation import NodeEquation
from .._random.gaussian import GaussianField, White
from .._random.tally import Tally
from .._reaction.choice import build_reaction
from .._reaction.flow import Flow
from .._reaction.flow_choice import build_flow
from .._reaction.reaction import Reaction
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


class Node(eqx.Module):
    """The equation at the nodes, over one reaction."""

    half_flow: Flow
    amplitude: Amplitude
    diffusion: Pointwise
    field: GaussianField
    # Closer to a bound than this, the derivatives of a root's square would be mere rounding.
    margin: Numeric

    @classmethod
    def of(cls, equation: NodeEquation, share: float) -> "Node":
        flow = build_flow(equation, share / 2, is_mean=True)
        margin = 1e-3 * equation.analysis.span
        return to_working(
            cls(flow, equation.amplitude, equation.diffusion(), equation.field, margin)
        )

    @property
    def root(self) -> Fields:
        return self.amplitude.at_nodes(jnp.sqrt(2 * self.half_flow.duration))

    def gaussian_kick(self, keys: Keys, u: Fields) -> Kick:
        """Euler's, from the normals that every scheme draws first."""
        size = self.root * jnp.nan_to_num(self.diffusion(u), posinf=0, neginf=0)
        change = size * self.field(keys, u)
        return Kick(u, change, change**2 - size**2 if isinstance(self.field, White) else None)

    def halfway(self, u: Fields) -> Fields:
        """Where the drift takes u in half of the reaction."""
        return self.half_flow(u)

    def carrier(self, u: Fields) -> Callable[[Fields], Fields]:
        """What half of the reaction at the field u makes of small changes to it."""
        gain = self._gain(_derivatives(self.half_flow.drift, u)[1])
        return lambda changes: gain * changes

    def _gain(self, slope: Fields) -> Fields:
        flow = self.half_flow
        return jnp.exp(jnp.where(flow.is_free, jnp.nan_to_num(slope), 0) * flow.duration)

    def slopes(self, u: Fields, variance: Fields) -> Slopes:
        """By the three-point rule of Gauss and Hermite, kept inside the bounds."""
        offsets, weights = (
            np.array(x, u.dtype).reshape(*[1] * (u.ndim - 1), 3)
            for x in ([-1, 0, 1], [1 / 6, 2 / 3, 1 / 6])
        )
        low, high = self.half_flow.bounds
        points = jnp.clip(u + jnp.sqrt(3 * variance) * offsets, low, high)
        inner = jnp.clip(points, low + self.margin, high - self.margin)

        def mean(values: Fields) -> Fields:
            return (weights * jnp.nan_to_num(values, posinf=0, neginf=0)).sum(-1, keepdims=True)

        _, slope, bend = map(mean, _derivatives(self.half_flow.drift, points))
        squares = (
            self.diffusion(points) ** 2,
            *_derivatives(lambda x: self.diffusion(x) ** 2, inner)[1:],
        )
        bend = jnp.where(self.half_flow.is_free, bend * 2 * self.half_flow.duration, 0)
        # Correlated noise would need a whole matrix here, and does without.
        strength = self.root**2 if isinstance(self.field, White) else 0
        return Slopes(self._gain(slope), bend, *(strength * mean(x) for x in squares))


def _derivatives(function: Pointwise | Numeric, u: Fields) -> tuple[Fields, Fields, Fields]:
    def first(u: Fields) -> tuple[Fields, Fields]:
        return jax.jvp(function, (u,), (jnp.ones_like(u),))

    (value, slope), (_, bend) = jax.jvp(first, (u,), (jnp.ones_like(u),))
    return value, slope, bend


class Tapped(Reaction):
    """A reaction that also reports its kick, beside its tally."""

    reaction: Reaction
    node: Node | None  # if the kick is Euler's
    # An exact reaction hides its noise. The split one draws nearly the same from the same keys.
    shadow: SplitReaction | None

    @classmethod
    def of(cls, reaction: Reaction, equation: NodeEquation, share: float) -> "Tapped":
        analysis = equation.analysis
        # Without two bounds, a g that grows quickly loses mean: it is only a local martingale.
        is_doubtful = analysis.noise_kind is NoiseKind.TABULATED and not is_finite(analysis.bounds)
        if is_doubtful or not equation.is_white:
            return cls(reaction, Node.of(equation, share), None)
        is_split = isinstance(reaction, SplitReaction)
        return cls(reaction, None, None if is_split else build_reaction(equation, "split", share))  # type: ignore[arg-type]

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, tuple[Tally, Kick]]:  # type: ignore[override]
        if self.node is not None:
            new, tally = self.reaction(keys, u)
            return new, (tally, self.node.gaussian_kick(keys, u))
        split = self.shadow or self.reaction
        assert isinstance(split, SplitReaction)
        before, after, new, tally = split.stages(keys, u)
        if self.shadow is not None:
            new, tally = self.reaction(keys, u)
        return new, (tally, Kick(before, after - before, split.noise.excess(before, after)))
