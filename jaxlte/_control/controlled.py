"""What all controls share: they follow the kicks, and keep joint moments with the statistic."""

import abc
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._core import bits
from .._core.shapes import Fields, Keys
from .._ensemble.collectors import KeepMoments
from .._ensemble.loop import BatchJob, Carry, Index
from .._ensemble.schedule import Legs
from .._expression.timed import at_time
from .._random.tally import Tally
from .cross_fit import CrossFit
from .kicks import Kick, NodeTerms
from .noiseless import At


class Controlled(KeepMoments):
    """A collector of the moments of the statistic, together with those of some controls."""

    tapped: PyTree | None  # the scheme's parts, if its reaction can report its kick
    node: NodeTerms | None  # or else

    @abc.abstractmethod
    def kicked(self, job: BatchJob, memory: PyTree, stage: At, kick: Kick) -> PyTree:
        """The memory after one stage."""

    @abc.abstractmethod
    def controls(
        self, job: BatchJob, memory: PyTree, step: Index
    ) -> Float[Array, "entries controls paths"]:
        """For each entry of the statistic at a saved time. Their sum should follow it."""

    def advance(
        self, job: BatchJob, memory: PyTree, keys: Keys, number: Index, state: Fields, leg: Legs
    ) -> tuple[PyTree, Fields, Tally]:
        if self.node is None:
            tapped = dataclasses.replace(job, parts=self.tapped)
            new, (tally, kick) = tapped.advance(keys, number, state, leg)  # type: ignore[misc]
        else:
            new, tally = job.advance(keys, number, state, leg)
            node = at_time(self.node, job.time(number, 0.5))
            kick = node.gaussian_kick(bits.step_keys(keys, number), state)
        return self.kicked(job, memory, (number, leg), kick), new, tally

    def at_save(
        self, job: BatchJob, carry: Carry, u: Fields, step: Index
    ) -> tuple[PyTree, PyTree[CrossFit]]:
        leaves, structure = jax.tree.flatten(self.values(u))
        controls = self.controls(job, carry.memory, step)
        # As where the noiseless path blows up.
        controls = jnp.where(jnp.isfinite(controls), controls, 0)
        ends = np.cumsum([leaf[..., 0].size for leaf in leaves])[:-1]
        fits = [
            CrossFit.of(leaf, of_leaf.reshape(*leaf.shape[:-1], *of_leaf.shape[1:]), carry)
            for leaf, of_leaf in zip(leaves, jnp.split(controls, ends), strict=True)
        ]
        return carry.memory, jax.tree.unflatten(structure, fits)


def entries(values: PyTree) -> Float[Array, "entries paths"]:
    """A statistic's values, in one array."""
    return jnp.concatenate([x.reshape(-1, x.shape[-1]) for x in jax.tree.leaves(values)])
