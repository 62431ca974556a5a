"""The split reaction: half the drift's flow, each exact noise, and the other half."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from .._core.blocks import Blocks, Packing, each
from .._core.branches import branch_pays, differentiated_as
from .._core.hints import stored
from .._core.shapes import Fields, Keys
from .._core.side_by_side import anywhere
from .._noise.sequence import NoiseSequence
from .._random.tally import Tally
from .flow import Flow
from .reaction import Reaction
from .vector_flow import VectorFlow


class SplitReaction(Reaction):
    """Any drift and any noise laws, composed to second order in the step."""

    half_flow: Flow  # or the whole flow, if there is no noise
    noises: NoiseSequence
    packing: Packing = eqx.field(static=True)
    is_bounded: bool = eqx.field(static=True)  # so nothing can blow up
    is_driftless: bool = eqx.field(static=True, default=False)

    @property
    def kind(self) -> str:
        return "exact" if self.is_driftless else "split"

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        flow, noises = self.half_flow, self.noises
        tests_twice = noises.noises and flow.tries_one_substep and flow.ends_in_a_branch
        tests_once = tests_twice and not branch_pays(noises.platform, u.size)
        u, tally = (_tested_at_the_end if tests_once else _tested_in_each_half)(self, keys, u)
        return u, self.noting_failure(tally, u)

    def noting_failure(self, tally: Tally, u: Fields) -> Tally:
        is_safe = self.is_bounded and not self.half_flow.is_hopeful
        return tally if is_safe else tally.noting_blow_up(u)

    def around(
        self, u: Fields, noise: Callable[[Blocks], tuple[Blocks, Any]]
    ) -> tuple[Fields, Any]:
        """The step with `noise` between the two halves, and what else that gives."""
        halfway = self.half_flow(self.packing.blocks(u))
        # With no branch between them, the flow and the noise would be one long, slow kernel.
        halfway = halfway if self.half_flow.ends_in_a_branch else each(_cut, halfway)
        blocks, extra = noise(halfway)
        if self.half_flow.is_hopeful:  # a noise may take NaN to a bound
            blocks = each(lambda new, old: jnp.where(jnp.isnan(old), old, new), blocks, halfway)
        blocks = self.half_flow.again()(blocks) if self.noises.noises else blocks
        return self.packing.field(blocks), extra


def _cut(block: Fields) -> Fields:
    """In the shape in which a law reads it, or XLA would see one reader and cut nothing."""
    return stored(block[0])[None] if len(block) == 1 else stored(block)


def _tested_in_each_half(reaction: SplitReaction, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
    return reaction.around(u, lambda blocks: reaction.noises(keys, blocks))


@functools.partial(differentiated_as, _tested_in_each_half)
def _tested_at_the_end(reaction: SplitReaction, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
    """The same step with one branch: it is taken again if a half needed more than one substep."""
    flow = reaction.half_flow
    assert isinstance(flow, VectorFlow)
    is_first_enough, first = flow.one_substep(reaction.packing.blocks(u))
    blocks, tally = reaction.noises(keys, first())
    is_second_enough, second = flow.again().one_substep(blocks)
    hoped = reaction.packing.field(second()), tally
    is_wrong = anywhere(~(is_first_enough & is_second_enough))
    return lax.cond(is_wrong, lambda: _tested_in_each_half(reaction, keys, u), lambda: hoped)
