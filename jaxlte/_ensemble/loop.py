"""The time loop of one batch of paths. It knows no method."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Key, PyTree, UInt32

from .._core import bits
from .._core.tracing import Numeric, varying_like
from .._reaction.tally import Tally
from .._schemes.scheme import BatchedScheme, Stage
from .collectors import Collector, Fields

Index = Int[Array, ""]


class Job(eqx.Module):
    """Everything that a batch needs. Path i depends on `key_data` and i alone."""

    scheme: BatchedScheme
    parts: PyTree  # what the scheme built
    u0: Float[Array, "*samples nodes"]
    faults: UInt32[Array, ""]
    collector: Collector
    saves: Int[Array, "saves"]
    key_data: UInt32[Array, "2"]
    batch_size: int = eqx.field(static=True)
    # Sizes the checkpoints of a gradient. A power of two, so that it rarely forces compilation.
    expected_steps: int = eqx.field(static=True)

    def path_keys(self, first: Index, stop: Index) -> Key[Array, "paths"]:
        """Padding repeats the last real path, so it cannot fail where no real path does."""
        key = jax.random.wrap_key_data(jnp.asarray(self.key_data), impl="threefry2x32")
        return bits.path_keys(key, jnp.minimum(self.paths(first), stop - 1))

    def paths(self, first: Index) -> Int[Array, "paths"]:
        return first + jnp.arange(self.batch_size, dtype=jnp.int32)

    def initial_state(self, first: Index) -> Fields:
        u0 = jnp.atleast_2d(self.u0)
        return u0[jnp.minimum(self.paths(first), len(u0) - 1)].T

    def advance(
        self, keys: Key[Array, "paths"], step: Index, state: Fields
    ) -> tuple[Fields, Tally]:
        state, tally = self.scheme.advance(
            self.parts, bits.step_keys(keys, step), state, Stage(step == 0)
        )
        return state, Tally.zero(keys.shape) if tally is None else tally

    def read(self, step: Index, state: Fields) -> Fields:
        return jnp.where(step == 0, state, self.scheme.read(self.parts, state))


class Totals(NamedTuple):
    """Each path's trials and rejections, in two words because they pass 2**32, and its faults."""

    low: UInt32[Array, "2 paths"]
    high: UInt32[Array, "2 paths"]
    faults: UInt32[Array, "paths"]

    def plus(self, tally: Tally) -> "Totals":
        low = self.low + jnp.stack([tally.trials, tally.rejections])
        return Totals(
            low, self.high + (low < self.low).astype(jnp.uint32), self.faults | tally.faults
        )

    def counts(self, paths: Numeric, dtype: type) -> Numeric:
        """The sums over the first `paths` paths."""
        counts = self.low.astype(dtype) + self.high.astype(dtype) * dtype(2**32)
        return (
            counts * (np.arange(len(self.faults), dtype=np.int32) < paths).astype(dtype)[None]
        ).sum(axis=-1)


class Batch(NamedTuple):
    summary: PyTree
    totals: Totals


def run_batch(job: Job, first: Index, stop: Index) -> Batch:
    """Run `job.batch_size` paths from number `first`; those from `stop` on are padding."""
    keys, is_real = job.path_keys(first, stop), job.paths(first) < stop

    def take_step(step: Index, carry: tuple[Fields, Totals]) -> tuple[Fields, Totals]:
        state, tally = job.advance(keys, step, carry[0])
        return state, carry[1].plus(tally)

    def run_to_save(carry: PyTree, save: Index) -> tuple[PyTree, PyTree]:
        step, running, memory = carry
        running = lax.fori_loop(step, save, take_step, running)
        memory, record = job.collector.observe(memory, job.read(save, running[0]), is_real)
        return (save, running, memory), record

    zeros = jnp.zeros((2, job.batch_size), jnp.uint32)
    running = job.initial_state(first), Totals(zeros, zeros, zeros[0] | job.faults)
    running, memory = varying_like((running, job.collector.start(is_real)), job, first)
    start = varying_like(jnp.int32(0), job.saves), running, memory
    (_, (_, totals), memory), records = lax.scan(run_to_save, start, job.saves)
    return Batch(job.collector.summarise(memory, records), totals)
