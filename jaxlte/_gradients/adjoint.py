"""The derivative of one batch: a backward sweep from checkpoints about sqrt(steps) apart."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._core.shapes import Fields
from .._core.tracing import varying_like
from .._ensemble.collectors import Applying
from .._ensemble.loop import BatchJob, Carry, Index
from .estimators import Estimator, choose_estimator, recording, replaying

PerPath = Float[Array, "paths"]

_SMALL_TAPE = 2**21


class Objective(NamedTuple):
    """The cotangent of a run's result; None stands for zeros."""

    weights: PyTree
    means: PyTree
    first: Index
    stop: Index

    def at(self, job: BatchJob, batch: Carry, save: Index, u: Fields) -> tuple[Array, PerPath]:
        """One saved time's term of the objective, and each path's factor for its log-weight."""
        assert isinstance(job.collector, Applying)
        values, zeros = job.collector.values(job.shown(u)), jnp.zeros(job.batch_size, u.dtype)

        def weigh(weights: Array | None, values: Array, means: Array | None = None) -> PerPath:
            if weights is None:
                return zeros
            if means is None:
                weights = jnp.moveaxis(weights[batch.paths, save], 0, -1)
            else:
                weights, values = weights[save][..., None], values - means[save][..., None]
            # Outside a mask the values are NaN, and nothing depends on them.
            terms = weights * jnp.where(weights == 0, 0, values)
            return terms.reshape(-1, job.batch_size).sum(axis=0)

        trees = (self.weights, values) if self.means is None else (self.weights, values, self.means)
        terms = jax.tree.map(weigh, *trees, is_leaf=lambda x: x is None)
        total = jnp.where(batch.is_real, sum(jax.tree.leaves(terms)), 0)
        if self.means is None:
            return total.sum(), zeros
        count = (self.stop - self.first).astype(u.dtype)
        # Dividing by count - 1 leaves each path out of its own baseline, which removes the bias.
        return total.sum() / count, total / (count - 1)


class _Adjoint(NamedTuple):
    """What the backward pass carries from step to step."""

    save: Index  # the latest saved time not yet accounted for
    state: Fields
    log_weight: PerPath
    inputs: BatchJob


def pull_back(
    job: BatchJob, first: Index, objective: Objective, *, perturbed: BatchJob
) -> BatchJob:
    """The cotangent of the perturbed leaves of `job`, from the batch that starts at `first`."""
    estimator = choose_estimator(job, perturbed)
    inputs, constants = eqx.partition(job, perturbed)
    batch = job.begin(first, objective.stop)
    keys, saves = job.path_keys(batch.paths), job.legs.end
    # A tape that is small anyway covers more steps, which spares running up to its checkpoints.
    steps, roomy = saves[-1], min(job.expected_steps, _SMALL_TAPE // batch.state.size)
    stride = max(math.isqrt(job.expected_steps - 1) + 1, roomy)
    slots = max(math.ceil(job.expected_steps / stride), 4)

    def varying(tree: PyTree) -> PyTree:
        return varying_like(tree, job, objective, first)

    def plus(adjoint: _Adjoint, cotangent: BatchJob) -> BatchJob:
        return jax.tree.map(jnp.add, adjoint.inputs, cotangent)

    def undo_saves(step: Index, state: Fields, adjoint: _Adjoint) -> _Adjoint:
        def undo(adjoint: _Adjoint) -> _Adjoint:
            def term(inputs: BatchJob, state: Fields) -> tuple[Array, PerPath]:
                job = eqx.combine(inputs, constants)
                return objective.at(
                    job, batch, adjoint.save, job.read(job.legs.last_step[adjoint.save], state)
                )

            (by_inputs, by_state), factor = jax.grad(term, (0, 1), has_aux=True)(inputs, state)
            return _Adjoint(
                adjoint.save - 1,
                adjoint.state + by_state,
                adjoint.log_weight + factor,
                plus(adjoint, by_inputs),
            )

        return lax.while_loop(lambda a: (a.save >= 0) & (saves[a.save] == step), undo, adjoint)

    def undo_step(step: Index, state: Fields, record: Any, adjoint: _Adjoint) -> _Adjoint:
        def replay(inputs: BatchJob, state: Fields) -> tuple[Fields, Any]:
            job = eqx.combine(inputs, constants)
            if estimator is Estimator.PATHWISE:
                return job.advance(keys, step, state)[0], adjoint.log_weight
            return replaying(job, estimator, record).advance(keys, step, state)

        by_inputs, by_state = jax.vjp(replay, inputs, state)[1]((adjoint.state, adjoint.log_weight))
        return adjoint._replace(state=by_state, inputs=plus(adjoint, by_inputs))

    def store(buffers: PyTree, index: Index | int, values: PyTree) -> PyTree:
        return jax.tree.map(
            lambda b, x: lax.dynamic_update_index_in_dim(b, x, index, 0), buffers, values
        )

    def buffers_for(tree: PyTree, count: int) -> PyTree:
        return varying(jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), tree))

    @jax.jit
    def record_step(step: Index, state: Fields) -> tuple[Fields, Any]:
        return recording(job, estimator).advance(keys, step, state)

    def undo_segment(begin: Index, state: Fields, tape: PyTree, adjoint: _Adjoint) -> PyTree:
        length = jnp.minimum(steps - begin, stride)

        def write(index: Index, carry: PyTree) -> PyTree:
            new, record = record_step(begin + index, carry[0])
            return new, store(carry[1], index, (carry[0], record))

        def undo(count: Index, carry: PyTree) -> PyTree:
            index = length - 1 - count
            state, record = jax.tree.map(lambda buffer: buffer[index], tape)
            adjoint = undo_saves(begin + index + 1, *carry)
            return state, undo_step(begin + index, state, record, adjoint)

        state, tape = lax.fori_loop(jnp.int32(0), length, write, (state, tape))
        return tape, lax.fori_loop(jnp.int32(0), length, undo, (state, adjoint))[1]

    # One block covers the run unless a traced diffusivity raised the number of steps.
    def undo_block(count: Index, adjoint: _Adjoint) -> _Adjoint:
        base = (blocks - 1 - count) * slots
        last = jnp.minimum(base + slots - 1, (steps - 1) // stride)

        def run_segment(segment: Index, carry: PyTree) -> PyTree:
            begin = segment * stride
            state = lax.fori_loop(
                begin, begin + stride, lambda step, u: job.advance(keys, step, u)[0], carry[0]
            )
            return state, store(carry[1], (segment + 1) % slots, state)

        def undo(count: Index, carry: PyTree) -> PyTree:
            segment = last - count
            return undo_segment(segment * stride, checkpoints[segment % slots], *carry)

        begun = initial, store(buffers_for(initial, slots), 0, initial)
        # With a cadence the steps are known, so one segment may be seen to cover them.
        if job.cadence is not None and stride >= job.expected_steps:
            checkpoints = begun[1]
        else:
            checkpoints = lax.fori_loop(jnp.int32(0), last, run_segment, begun)[1]
        tape = buffers_for((initial, jax.eval_shape(record_step, steps, initial)[1]), stride)
        return lax.fori_loop(jnp.int32(0), last - base + 1, undo, (tape, adjoint))[1]

    def start(inputs: BatchJob) -> Fields:
        return varying(eqx.combine(inputs, constants).begin(first, objective.stop).state)

    initial, undo_start = jax.vjp(start, inputs)
    zeros = jax.tree.map(jnp.zeros_like, (initial, initial[(0,) * (initial.ndim - 1)], inputs))
    adjoint = varying(_Adjoint(jnp.int32(len(saves) - 1), *zeros))
    blocks = (steps + stride * slots - 1) // (stride * slots)
    adjoint = lax.fori_loop(jnp.int32(0), blocks, undo_block, adjoint)
    adjoint = undo_saves(jnp.int32(0), initial, adjoint)
    return plus(adjoint, undo_start(adjoint.state)[0])
