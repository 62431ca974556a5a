"""A run's scheme without its noise, taken apart at the reaction."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import PyTree

from .._core.shapes import Fields, Keys
from .._core.trees import replaced
from .._ensemble.loop import BatchJob, Index
from .._ensemble.schedule import Legs
from .._expression.timed import at_time
from .._random.tally import Tally
from .._reaction.euler_step import EulerStep
from .._reaction.node_equation import NodeEquation
from .._reaction.reaction import Reaction, is_reaction
from .._schemes.scheme import Halved
from .._transport.flux import Exchange
from .._transport.propagator import Propagator
from .kicks import NodeTerms

# A stage's number, and the leg in which it lies if the job does not hold the legs.
At = tuple[Index, Legs | None]


def with_reactions(parts: PyTree, change: Callable[[Any, float], Any]) -> PyTree:
    """`change` gets each reaction, and the share of the step that it covers."""

    def changed(part: Any) -> Any:
        if isinstance(part, Halved) and is_reaction(part.whole):
            return Halved(change(part.whole, 1), change(part.half, 0.5))
        return change(part, 1) if is_reaction(part) else part

    return jax.tree.map(changed, parts, is_leaf=lambda x: is_reaction(x) or isinstance(x, Halved))


class _Gap(Reaction):
    """A stand-in for the reaction, which reports what arrives and passes on what it is given."""

    node: NodeTerms
    given: Fields | None = None

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, tuple[Fields, NodeTerms]]:  # type: ignore[override]
        return u if self.given is None else self.given, (u, self.node)


def _unmoved(keys: Keys, u: Fields) -> Fields:
    return u


class _Idle(Reaction):
    """A stand-in for any reaction of a scheme that cannot be taken apart."""

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        return u, Tally.zero(keys.shape)


class Noiseless(eqx.Module):
    """A scheme without noise. Around its reaction lie `arriving` and `leaving`, both affine.

    For a scheme that does not react once, the reaction is taken to come first.
    """

    parts: PyTree
    node: NodeTerms | None  # for such a scheme

    @classmethod
    def of(cls, job: BatchJob, equation: NodeEquation) -> "Noiseless":
        parts = replaced(job.parts, Exchange, lambda flux: dataclasses.replace(flux, is_plain=True))
        parts = replaced(
            parts, Propagator, lambda propagator: Partial(Propagator.apply, propagator)
        )
        if job.scheme.reacts_once:
            return cls(
                with_reactions(parts, lambda _, share: _Gap(NodeTerms.of(equation, share))), None
            )
        parts = replaced(parts, EulerStep, lambda _: Partial(_unmoved))
        return cls(replaced(parts, Reaction, lambda _: _Idle()), NodeTerms.of(equation, 1))

    def _advance(self, job: BatchJob, parts: PyTree, stage: At, state: Fields) -> Any:
        keys = job.path_keys(jnp.arange(state.shape[-1]))
        return dataclasses.replace(job, parts=parts).advance(keys, stage[0], state, stage[1])

    def arriving(self, job: BatchJob, stage: At, state: Fields) -> tuple[Fields, NodeTerms]:
        if self.node is not None:
            return state, at_time(self.node, job.time(stage[0], 0.5))
        return self._advance(job, self.parts, stage, state)[1]

    def leaving(self, job: BatchJob, stage: At, reacted: Fields) -> Fields:
        parts = replaced(self.parts, _Gap, lambda gap: _Gap(gap.node, reacted))
        return self._advance(job, parts, stage, reacted)[0]

    def step(self, job: BatchJob, stage: At, state: Fields) -> tuple[Fields, Fields, NodeTerms]:
        """The next state, the field that the noise would have met, and the equation there."""
        arrived, node = self.arriving(job, stage, state)
        middle = node.halfway(arrived)
        return self.leaving(job, stage, node.halfway(middle)), middle, node

    def field(self, job: BatchJob, step: Index, state: Fields) -> Fields:
        return job.shown(dataclasses.replace(job, parts=self.parts).read(step, state))


def first_state(job: BatchJob) -> Fields:
    return job.u0.mean(axis=0)[..., None]


def pushed(function: Callable[[Fields], Fields], point: Fields, changes: Fields) -> Fields:
    """What the function makes of small changes to one field, which lie along the last axis."""
    return jax.jvp(function, (jnp.broadcast_to(point, changes.shape),), (changes,))[1]


def pulled(function: Callable[[Fields], Fields], point: Fields, weights: Fields) -> Fields:
    """The transpose of `pushed`."""
    return jax.vjp(function, jnp.broadcast_to(point, weights.shape))[1](weights)[0]
