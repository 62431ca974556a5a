"""The noises of an equation, drawn one after another."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
from jax import lax

from .._core import bits
from .._core.blocks import Blocks, each
from .._core.branches import branch_pays, either
from .._core.rounding import Turn
from .._core.shapes import Keys
from .._random.tally import Tally
from .directed import DirectedNoise
from .wiener import WienerNoise

# Takes one noise's turn: it gets the noise's number, the noise, its keys and the fields.
Taker = Callable[[int, DirectedNoise, Keys, Blocks], tuple[Blocks, Any]]


class NoiseSequence(eqx.Module):
    """Exact noises in turn. Those that do not commute are reversed in every other step.

    That keeps the second order in the step, at half the cost of a mirrored product.
    """

    noises: tuple[DirectedNoise, ...]
    turn: Turn | None  # None if the order does not matter
    platform: str = eqx.field(static=True)

    def __call__(self, keys: Keys, u: Blocks) -> tuple[Blocks, Tally]:
        u, extras = self.taken(keys, u, lambda _, noise, keys, u: noise.tallied(keys, u))
        return u, total_tally(extras, keys)

    def taken(self, keys: Keys, u: Blocks, take: Taker) -> tuple[Blocks, list[Any]]:
        """The fields after all, and what `take` gave for each noise."""
        each_with = _keys_of_each(keys, self.noises)

        def in_order(order: Sequence[int], u: Blocks) -> tuple[Blocks, list[Any]]:
            extras = {}
            for number in order:
                u, extras[number] = take(number, self.noises[number], each_with[number], u)
            return u, [extras[number] for number in sorted(order)]

        forwards = functools.partial(in_order, range(len(self.noises)))
        if self.turn is None:
            return forwards(u)
        if branch_pays(self.platform, sum(x.size for x in u)):
            backwards = functools.partial(in_order, range(len(self.noises))[::-1])
            return lax.cond(self.turn.is_odd, backwards, forwards, u)
        # The two orders share the last noise. The others are drawn before it and after it.
        last = len(self.noises) - 1
        early, early_extras = in_order(range(last), u)
        middle, extras = in_order([last], either(self.turn.is_odd, u, early))
        late, late_extras = in_order(range(last)[::-1], middle)
        u, others = either(self.turn.is_odd, (late, late_extras), (middle, early_extras))
        return u, others + extras


def gaussian_change(noises: Sequence[WienerNoise], keys: Keys, u: Blocks) -> Blocks:
    """Euler's, from all noises."""
    total = each(jax.numpy.zeros_like, u)
    for noise, drawn_with in zip(noises, _keys_of_each(keys, noises), strict=True):
        total = each(operator.add, total, noise.gaussian(drawn_with, u))
    return total


def _keys_of_each(keys: Keys, noises: Sequence[WienerNoise]) -> list[Keys]:
    return [keys] if len(noises) == 1 else [bits.branched(keys, k) for k in range(len(noises))]


def total_tally(tree: Any, keys: Keys) -> Tally:
    tallies = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Tally))
    return functools.reduce(Tally.plus, tallies or [Tally.zero(keys.shape)])
