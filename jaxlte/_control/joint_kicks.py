"""The kicks of several species."""

import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._core.blocks import Blocks, each, joined, split
from .._core.bounds import is_finite
from .._core.shapes import Fields, Keys
from .._core.tracing import to_working
from .._noise.directed import DirectedNoise
from .._noise.sequence import NoiseSequence, total_tally
from .._noise.tabulated import Tabulated
from .._random.tally import Tally
from .._reaction.reaction import Reaction
from .._reaction.several import JointEquation, JointReaction
from .._reaction.vector_flow import VectorFlow
from .kicks import Kick

# Up to so many species, a small change is carried by a matrix for each node.
_MOST_FOR_A_MATRIX = 8


class JointNode(eqx.Module):
    """As a `Node`, for several species."""

    half_flow: VectorFlow
    noises: NoiseSequence
    is_apart: bool = eqx.field(static=True)

    @classmethod
    def of(cls, equation: JointEquation, share: float) -> "JointNode":
        flow = equation.flow(share / 2, is_mean=True)
        return to_working(cls(flow, equation.sequence(share), equation.analysis.is_apart))

    def gaussian_kick(self, keys: Keys, u: Fields) -> Kick:
        return Kick(u, joined(self.noises.gaussian(keys, split(u, self.is_apart))), None)

    def halfway(self, u: Fields) -> Fields:
        return joined(self.half_flow.forward(split(u, self.is_apart)))

    def carrier(self, u: Fields) -> Callable[[Fields], Fields]:
        def flowed(u: Fields) -> Fields:
            blocks = self.half_flow.forward(split(u, self.is_apart), is_linearised=True)
            return jnp.concatenate(blocks)

        def carried(changes: Fields) -> Fields:
            return jax.jvp(flowed, (jnp.broadcast_to(u, changes.shape),), (changes,))[1]

        if len(u) > _MOST_FOR_A_MATRIX:
            return carried
        units = jnp.eye(len(u), dtype=u.dtype).reshape(len(u), *[1] * (u.ndim - 2), -1)
        matrix = carried(jnp.broadcast_to(units, (*u.shape[:-1], len(u))))
        return lambda x: sum(matrix[..., k : k + 1] * x[k : k + 1] for k in range(len(u)))  # type: ignore[return-value]


class JointTapped(Reaction):
    """A reaction of several species that also reports its kick, beside its tally."""

    reaction: JointReaction

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, tuple[Tally, Kick]]:  # type: ignore[override]
        def take(_: int, noise: DirectedNoise, keys: Keys, u: Blocks) -> tuple[Blocks, Any]:
            new, tallies = noise.tallied(keys, u)
            # Stratonovich's step has no mean of 0, nor surely has that of a g without two bounds.
            laws = (mover.law for mover in noise.movers)
            is_doubtful = any(isinstance(x, Tabulated) and not is_finite(x.bounds) for x in laws)
            is_fair = noise.is_white and not is_doubtful
            return new, (
                tallies,
                each(operator.sub, new, u) if is_fair else noise.gaussian(keys, u),
            )

        new, extras = self.reaction.around(u, lambda x: self.reaction.noises.taken(keys, x, take))
        tally = total_tally([tallies for tallies, _ in extras], keys).noting_blow_up(new)
        change = joined(each(lambda *parts: sum(parts), *(kick for _, kick in extras)))
        return new, (tally, Kick(u, change, None))
