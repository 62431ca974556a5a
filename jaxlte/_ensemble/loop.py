"""The time loop of one batch of paths. It knows no method."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Key, PyTree, UInt32

from .._core import bits
from .._core.tracing import Numeric, varying_like
from .._reaction.tally import Tally, blow_up
from .._schemes.scheme import BatchedScheme, Stage, either
from .collectors import Collector, Fields
from .schedule import Cadence

Index = Int[Array, ""]
Span = tuple[Index, Index]


class Job(eqx.Module):
    """Everything that a batch needs. Path i depends on `key_data` and i alone."""

    scheme: BatchedScheme
    parts: PyTree  # what the scheme built
    u0: Float[Array, "*samples nodes"]
    faults: UInt32[Array, ""]
    collector: Collector
    saves: Int[Array, "saves"]  # in stages: calls of the scheme, closing ones included
    key_data: UInt32[Array, "2"]
    batch_size: int = eqx.field(static=True)
    # Sizes the checkpoints of a gradient. A power of two, so that it rarely forces compilation.
    expected_steps: int = eqx.field(static=True)
    cadence: Cadence | None = eqx.field(static=True)
    is_guarded: bool = eqx.field(static=True)  # a NaN is a fault, not a result

    def path_keys(self, first: Index, stop: Index) -> Key[Array, "paths"]:
        """Padding repeats the last real path, so it cannot fail where no real path does."""
        key = jax.random.wrap_key_data(jnp.asarray(self.key_data), impl="threefry2x32")
        return bits.path_keys(key, jnp.minimum(self.paths(first), stop - 1))

    def paths(self, first: Index) -> Int[Array, "paths"]:
        return first + jnp.arange(self.batch_size, dtype=jnp.int32)

    def initial_state(self, first: Index) -> Fields:
        u0 = jnp.atleast_2d(self.u0)
        return u0[jnp.minimum(self.paths(first), len(u0) - 1)].T

    def span_of(self, stage: Index) -> Span:
        """The saves on either side of a stage."""
        before = jnp.where(self.saves <= stage, self.saves, 0).max()
        return before, jnp.where(self.saves > stage, self.saves, self.saves[-1]).min()

    def advance(
        self, keys: Key[Array, "paths"], number: Index, state: Fields, span: Span | None = None
    ) -> tuple[Fields, Tally]:
        stage = Stage(number == 0, jnp.array(False))
        if self.scheme.closes:
            begin, end = self.span_of(number) if span is None else span
            stage = Stage(number == begin, number == end - 1)
        state, tally = self.scheme.advance(self.parts, bits.step_keys(keys, number), state, stage)
        return state, Tally.zero(keys.shape) if tally is None else tally

    def read(self, step: Index, state: Fields) -> Fields:
        return jnp.where(step == 0, state, self.scheme.read(self.parts, state))


class Totals(NamedTuple):
    """Each path's trials and rejections, in two words because they pass 2**32, and its faults."""

    low: UInt32[Array, "2 paths"]
    high: UInt32[Array, "2 paths"]
    faults: UInt32[Array, "paths"]
    failed_at: Int[Array, "paths"]

    def noting(self, faults: UInt32[Array, "paths"], stage: Index) -> "Totals":
        """Keep each path's first fault, and beside it the stage in which it came."""
        is_new = (self.faults == 0) & (faults != 0)
        return self._replace(
            faults=jnp.where(is_new, faults, self.faults),
            failed_at=jnp.where(is_new, stage, self.failed_at),
        )

    def plus(self, tally: Tally) -> "Totals":
        low = self.low + jnp.stack([tally.trials, tally.rejections])
        return self._replace(low=low, high=self.high + (low < self.low).astype(jnp.uint32))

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

    cadence = job.cadence

    def run_between(span: Span, running: tuple[Fields, Totals]) -> tuple[Fields, Totals]:
        def take(number: Index, running: tuple[Fields, Totals]) -> tuple[Fields, Totals]:
            state, tally = job.advance(keys, number, running[0], span)
            return state, running[1].plus(tally).noting(tally.faults, number)

        def take_counted(count: Index, running: PyTree) -> PyTree:
            number = span[0] + count
            taken = take(number, running)
            return (
                taken if cadence and cadence.is_even else either(number < span[1], taken, running)
            )

        if cadence is None:
            return lax.fori_loop(*span, take, running)
        return lax.scan(
            lambda running, count: (take_counted(count, running), None),
            running,
            jnp.arange(cadence.gap, dtype=jnp.int32),
        )[0]

    def save(carry: PyTree, end: Index, is_idle: bool = False) -> tuple[PyTree, PyTree]:
        begin, running, memory = carry
        state, totals = running if is_idle else run_between((begin, end), running)
        field = job.read(end, state)
        if job.is_guarded:
            totals = totals.noting(blow_up(field), end - 1)
        memory, record = job.collector.observe(memory, field, is_real)
        return (end, (state, totals), memory), record

    zeros = jnp.zeros((2, job.batch_size), jnp.uint32)
    totals = Totals(zeros, zeros, zeros[0] | job.faults, zeros[0].astype(jnp.int32))
    running, memory = varying_like(
        ((job.initial_state(first), totals), job.collector.start(is_real)), job, first
    )
    carry, parts = (varying_like(jnp.int32(0), job.saves), running, memory), []
    idle = cadence.idle if cadence else 0
    for saves, is_idle in ((job.saves[:idle], True), (job.saves[idle:], False)):
        if len(saves):
            carry, records = lax.scan(functools.partial(save, is_idle=is_idle), carry, saves)
            parts.append(records)
    records = jax.tree.map(lambda *xs: jnp.concatenate(xs), *parts)
    return Batch(job.collector.summarise(carry[2], records), carry[1][1])
