"""What all controls share: they follow the kicks, and keep joint moments with the statistic."""

import abc
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._core import bits
from .._core.shapes import Fields, Keys
from .._core.tracing import namespace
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

    def without_function(self) -> "Controlled":
        return dataclasses.replace(self, function=None)  # type: ignore[arg-type]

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

    def reduced(
        self, evaluated: tuple[PyTree, Float[Array, "*times entries controls paths"]], carry: Carry
    ) -> PyTree[CrossFit]:
        """From the values, and the controls of each entry, whose sum should follow it."""
        (leaves, structure), xp = jax.tree.flatten(evaluated[0]), namespace(evaluated)
        # As where the noiseless path blows up.
        controls = xp.where(xp.isfinite(evaluated[1]), evaluated[1], 0)
        ends = np.cumsum([leaf.size for leaf in jax.tree.leaves(self.function.shapes)])[:-1]
        fits = [
            CrossFit.of(leaf, of_leaf.reshape(*leaf.shape[:-1], *of_leaf.shape[-2:]), carry)
            for leaf, of_leaf in zip(leaves, xp.split(controls, ends, axis=-3), strict=True)
        ]
        return jax.tree.unflatten(structure, fits)


def entries(values: PyTree) -> Float[Array, "entries paths"]:
    """A statistic's values, in one array."""
    return jnp.concatenate([x.reshape(-1, x.shape[-1]) for x in jax.tree.leaves(values)])
