"""The time loop of one batch of paths. It knows no method."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, Key, PyTree, UInt32

from .._core import bits
from .._core.tracing import Numeric, varying_like
from .._sampler.tally import BAD_SETUP, Tally, fault, fault_flags
from .._schemes.scheme import Scheme
from .._schemes.system import System
from .collectors import Collector, Fields, Mask

Index = Int[Array, ""]


class Job(eqx.Module):
    """Everything that a batch needs. Path i depends on `key_data` and i alone."""

    system: System
    scheme: Scheme
    collector: Collector
    saves: Int[Array, "saves"]
    key_data: UInt32[Array, "2"]
    batch_size: int = eqx.field(static=True)
    # Sizes the checkpoints of a gradient. A power of two, so that it rarely forces compilation.
    expected_steps: int = eqx.field(static=True)

    def path_keys(self, first: Index, stop: Index) -> Key[Array, "paths"]:
        """Padding repeats the last real path, so it cannot fail where no real path does."""
        key = jax.random.wrap_key_data(jnp.asarray(self.key_data), impl="threefry2x32")
        return bits.keys_by_number(key, jnp.minimum(self.paths(first), stop - 1))

    def paths(self, first: Index) -> Int[Array, "paths"]:
        return first + jnp.arange(self.batch_size, dtype=jnp.int32)

    def initial_state(self, first: Index) -> Fields:
        u0 = jnp.atleast_2d(self.system.u0)
        return u0[jnp.minimum(self.paths(first), len(u0) - 1)].T

    def advance(
        self, keys: Key[Array, "paths"], step: Index, state: Fields
    ) -> tuple[Fields, Tally]:
        state, tally = self.scheme._advance(
            self.system, bits.keys_for_step(keys, step), state, step == 0
        )
        return state, Tally.zero(keys.shape) if tally is None else tally

    def read(self, step: Index, state: Fields) -> Fields:
        return jnp.where(step == 0, state, self.scheme._read(self.system, state))


class Batch(NamedTuple):
    summary: PyTree
    # Trials and rejections, as multiples of `DIGITS`: totals pass 2**32.
    counts: Numeric
    flags: Bool[Array, "faults"]


DIGITS = 2.0 ** np.array([0, 8, 16, 24, 32])


class _Totals(NamedTuple):
    low: UInt32[Array, "2 paths"]
    high: UInt32[Array, "2 paths"]
    faults: UInt32[Array, "paths"]

    def plus(self, tally: Tally) -> "_Totals":
        low = self.low + jnp.stack([tally.trials, tally.rejections])
        return _Totals(low, self.high + (low < self.low), self.faults | tally.faults)

    def counts(self, is_real: Mask) -> UInt32[Array, "digits 2"]:
        digits = jnp.stack([*((self.low >> shift) & 255 for shift in (0, 8, 16, 24)), self.high])
        return jnp.where(is_real, digits, 0).sum(axis=-1, dtype=jnp.uint32)


def run_batch(job: Job, first: Index, stop: Index) -> Batch:
    """Run `job.batch_size` paths from number `first`; those from `stop` on are padding."""
    keys, is_real = job.path_keys(first, stop), job.paths(first) < stop

    def take_step(step: Index, carry: tuple[Fields, _Totals]) -> tuple[Fields, _Totals]:
        state, tally = job.advance(keys, step, carry[0])
        return state, carry[1].plus(tally)

    def run_to_save(carry: PyTree, save: Index) -> tuple[PyTree, PyTree]:
        step, running, memory = carry
        running = lax.fori_loop(step, save, take_step, running)
        memory, record = job.collector.observe(memory, job.read(save, running[0]), is_real)
        return (save, running, memory), record

    state = job.initial_state(first)
    lower, upper = job.system.bounds
    is_valid = ((state >= lower) & (state <= upper)).all(axis=0) & (job.system._rate > 0)
    zeros = jnp.zeros((2, job.batch_size), jnp.uint32)
    running = state, _Totals(zeros, zeros, fault(BAD_SETUP, ~is_valid))
    running, memory = varying_like((running, job.collector.start(is_real)), job, first)
    start = varying_like(jnp.int32(0), job.saves), running, memory
    (_, (_, totals), memory), records = lax.scan(run_to_save, start, job.saves)
    summary = job.collector.summarise(memory, records)
    return Batch(summary, totals.counts(is_real), fault_flags(totals.faults))
