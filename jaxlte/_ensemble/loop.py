"""The time loop of one batch of paths. It knows no method."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, Key, PyTree, UInt32

from .._coefficients.by_path import picked
from .._core import bits
from .._core.branches import either
from .._core.rounding import later, steps_in
from .._core.shapes import Fields
from .._core.tracing import Numeric, namespace, varying_like
from .._counts.event_runner import in_step
from .._expression.timed import at_time
from .._random.tally import Tally, blow_up
from .._reaction.reaction import is_reaction
from .._schemes.counting import Counting
from .._schemes.lte_kernel import LTEKernel
from .._schemes.scheme import BatchedScheme, Stage
from .._schemes.with_events import Opening
from .._transport.generator import Walls
from .collectors import Collector
from .schedule import Cadence, Legs

Index = Int[Array, ""]


class Totals(NamedTuple):
    """Each path's trials and rejections, in two words because they pass 2**32, and its fault."""

    low: UInt32[Array, "2 paths"]
    high: UInt32[Array, "2 paths"]
    faults: UInt32[Array, "paths"]
    failed_at: Int[Array, "paths"]  # the step in which the fault came

    def plus(self, tally: Tally) -> "Totals":
        # A select fuses with the sums, where stacking is a kernel of its own.
        is_trials = lax.broadcasted_iota(np.int32, self.low.shape, 0) == 0
        low = self.low + jnp.where(is_trials, tally.trials[None], tally.rejections[None])
        return self._replace(low=low, high=self.high + (low < self.low).astype(jnp.uint32))

    def noting(self, faults: UInt32[Array, "paths"], step: Index) -> "Totals":
        # Written so that a step which cannot fail compiles to nothing here.
        is_first = (self.faults == 0) & (faults != 0)
        return self._replace(
            faults=jnp.where(is_first, faults, self.faults),
            failed_at=jnp.where(is_first, step, self.failed_at),
        )

    def counts(self, is_real: Numeric, dtype: type) -> Numeric:
        counts = self.low.astype(dtype) + self.high.astype(dtype) * dtype(2**32)
        return (counts * is_real.astype(dtype)[None]).sum(axis=-1)


class Carry(NamedTuple):
    """A batch between two calls of the loop. Every array has the paths along its last axis."""

    paths: Numeric  # their numbers
    is_real: Numeric  # false for those that pad the batch
    state: Numeric
    totals: Totals
    memory: PyTree  # the collector's


class BatchJob(eqx.Module):
    """The arrays that go into the compiled time loop: all that a batch needs on its device.

    Path i depends on `key_data` and i alone.
    """

    scheme: BatchedScheme
    parts: PyTree  # what the scheme built
    u0: Numeric  # with a first axis of one field, or of one for each path
    walls: Walls
    inside: Numeric | None
    faults: Numeric
    collector: Collector
    legs: Legs
    clock: tuple[Numeric, Numeric]  # the first time, and dt
    key_data: UInt32[Array, "2"]
    batch_size: int = eqx.field(static=True)
    # Sizes the checkpoints of a gradient. A power of two, so that it rarely forces compilation.
    expected_steps: int = eqx.field(static=True)
    cadence: Cadence | None = eqx.field(static=True)
    is_guarded: bool = eqx.field(static=True)  # a NaN is a fault, not a result
    kernel: LTEKernel | None = None  # takes many steps at once, in place of `advance`

    @property
    def reactions(self) -> list[Any]:
        return list(filter(is_reaction, jax.tree.leaves(self.parts, is_leaf=is_reaction)))

    def begin(self, first: Numeric, stop: Numeric) -> Carry:
        """The batch that starts with path `first`. On the host, if nothing is traced."""
        xp = namespace(first, stop, self.u0, self.faults)
        numbers = first + xp.arange(self.batch_size, dtype=np.int32)
        # Padding repeats the last real path, so it cannot fail where no real path does.
        paths, is_real = xp.minimum(numbers, stop - 1), numbers < stop
        state = self._first_fields(paths)
        # A scheme for whole numbers fills them in when it opens.
        state = xp.zeros(state.shape, np.int32) if isinstance(self.scheme, Counting) else state
        zeros = xp.zeros((2, self.batch_size), np.uint32)
        totals = Totals(zeros, zeros, zeros[0] | self.faults, zeros[0].astype(np.int32))
        return Carry(paths, is_real, state, totals, self.collector.start(is_real))

    def _first_fields(self, paths: Numeric) -> Numeric:
        xp = namespace(paths, self.u0, self.faults)
        u0 = xp.asarray(self.u0)
        fields = xp.moveaxis(u0[paths] if len(u0) > 1 else u0, 0, -1)
        return xp.broadcast_to(fields, (*fields.shape[:-1], len(paths)))

    def opened(self, keys: Key[Array, "paths"], carry: Carry, is_start: Array) -> Carry:
        """At the start, the carry with the scheme's own first state. It may be called again."""
        if not isinstance(self.scheme, Opening):
            return carry
        first, u0 = jnp.int32(-1), self._first_fields(carry.paths)
        keys = bits.step_keys(keys, first)
        state, faults = self.scheme.opened(self.parts, keys, carry.paths, u0, self.clock[0])
        opened = carry._replace(state=state, totals=carry.totals.noting(faults, first))
        return either(is_start, opened, carry)

    def proceed_on(self, device: Any, *window: Any) -> tuple[Carry, PyTree]:
        """`proceed`, which is the same on every device."""
        return proceed(self, *window)

    def path_keys(self, paths: Int[Array, "paths"]) -> Key[Array, "paths"]:
        key = jax.random.wrap_key_data(jnp.asarray(self.key_data), impl="threefry2x32")
        return bits.path_keys(key, paths)

    def time(self, step: Index, share: float = 0) -> Array:
        """From the step's number: a float32 clock that adds up would stop."""
        start, dt = lax.stop_gradient(self.clock)
        return start + (step.astype(dt.dtype) + share) * dt

    def parts_in(self, stage: Index) -> PyTree:
        """Counted from t = 0, so that a run in many short calls does not repeat its roundings."""
        return later(self.parts, steps_in(*self.clock) + stage)

    def advance(
        self, keys: Key[Array, "paths"], number: Index, state: Fields, leg: Legs | None = None
    ) -> tuple[Fields, Tally]:
        """Take the stage `number`, which lies in `leg`."""
        is_first, is_closing, step = number == 0, jnp.array(False), number
        if self.scheme.closes:
            leg = self.legs.around(number) if leg is None else leg
            is_first, is_closing, step = (
                number == leg.begin,
                number == leg.end - 1,
                leg.step(number),
            )
        stage = Stage(is_first, is_closing, self.time(step), self.clock[1])
        parts = at_time(self.parts_in(number), self.time(step, 0.5))
        parts = in_step(parts, self.time(step), self.time(step + 1))
        state, tally = self.scheme.advance(parts, bits.step_keys(keys, number), state, stage)
        return state, Tally.zero(keys.shape) if tally is None else tally

    def read(self, step: Index, state: Fields) -> Fields:
        field = self.scheme.read(at_time(self.parts, self.time(step, -0.25)), state)
        field = field if isinstance(self.scheme, Opening) else jnp.where(step == 0, state, field)
        return at_time(self.walls, self.time(step))(field)

    def shown(self, field: Fields) -> Fields:
        if self.inside is None or not self.collector.hides_outside:
            return field
        return jnp.where(self.inside[..., None], field, jnp.nan)


def proceed(
    job: BatchJob, carry: Carry, legs: Legs, span: tuple[Index, Index], is_idle: bool = False
) -> tuple[Carry, PyTree]:
    """Take those stages of `legs` that lie in `span`, and observe the end of each leg.

    The records of legs that end beyond the span mean nothing. Idle legs have no stages.
    """
    job = dataclasses.replace(job, parts=picked(job.parts, carry.paths))
    keys, cadence = job.path_keys(carry.paths), job.cadence
    kernel: Any = job.kernel

    def run_leg(carry: Carry, leg: Legs) -> tuple[Carry, PyTree]:
        begin, end = jnp.maximum(leg.begin, span[0]), jnp.minimum(leg.end, span[1])

        def take(number: Index, running: PyTree) -> PyTree:
            memory, state, tally = job.collector.advance(
                job, running[2], keys, number, running[0], leg
            )
            step = jnp.minimum(leg.step(number), leg.last_step - 1)
            return state, running[1].plus(tally).noting(tally.faults, step), memory

        def take_counted(running: PyTree, count: Index) -> tuple[PyTree, None]:
            taken = take(begin + count, running)
            is_even = cadence is not None and cadence.is_even
            return taken if is_even else either(begin + count < end, taken, running), None

        def take_many(launch: Index, running: PyTree) -> PyTree:
            first = begin + launch * kernel.most_steps
            count = jnp.minimum(end - first, kernel.most_steps)
            state, tally = kernel.advance(
                job.parts_in(first), bits.step_keys(keys, first), running[0], count
            )
            return state, running[1].plus(tally).noting(tally.faults, first + count - 1), running[2]

        running = carry.state, carry.totals, carry.memory
        if kernel is not None:
            running = lax.fori_loop(0, -((begin - end) // kernel.most_steps), take_many, running)
        elif cadence is None:
            running = lax.fori_loop(begin, end, take, running)
        elif not is_idle:
            running = lax.scan(take_counted, running, jnp.arange(cadence.gap, dtype=jnp.int32))[0]
        state, totals, memory = running
        carry = carry._replace(state=state, memory=memory)
        field, is_reached = job.read(leg.last_step, state), leg.end <= span[1]
        if job.is_guarded:
            totals = totals.noting(blow_up(field), jnp.minimum(leg.step(end), leg.last_step) - 1)
        memory, record = job.collector.at_save(job, carry, job.shown(field), leg.last_step)
        memory = either(is_reached, memory, carry.memory)
        return carry._replace(totals=totals, memory=memory), record

    carry = job.opened(keys, carry, span[0] == 0)
    carry, records = lax.scan(run_leg, varying_like(carry, job, carry, span), legs)
    faults = jnp.where(
        job.collector.cares(carry.memory, carry.totals.failed_at), carry.totals.faults, 0
    )
    return carry._replace(totals=carry.totals._replace(faults=faults)), records


def run_batch(job: BatchJob, first: Index, stop: Index) -> tuple[Carry, PyTree]:
    """Run a batch from start to end, and return what its collector makes of it."""
    carry, parts = jax.tree.map(jnp.asarray, job.begin(first, stop)), []
    idle, span = job.cadence.idle if job.cadence else 0, (jnp.int32(0), job.legs.end[-1])
    for legs, is_idle in ((job.legs.part(0, idle), True), (job.legs.part(idle, None), False)):
        if len(legs.end):
            carry, records = proceed(job, carry, legs, span, is_idle)
            parts.append(records)
    records = jax.tree.map(lambda *xs: jnp.concatenate(xs), *parts)
    return carry, job.collector.summarise(carry.memory, records)
