"""Runs inside `jit`, `vmap`, `shard_map` or `grad`: the batches become one `scan`."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._core.moments import Moments, map_moments
from .._core.tracing import Numeric, varying_like, working_dtype
from .._ensemble.collectors import NEVER, FirstPassage
from .._ensemble.layout import Layout
from .._ensemble.loop import BatchJob, Index, run_batch
from .._ensemble.run import PreparedRun
from .._random.tally import NO_NOISE, fault, fault_flags, raise_faults
from .adjoint import Objective, pull_back
from .estimators import Estimator, choose_estimator

_NO_STDERR_GRADIENT = (
    "the standard error has no derivative here. Differentiate .mean, or call jaxlte.gradient "
    "for the standard error of a gradient."
)


class Outcome(NamedTuple):
    """What a traced run gives back, with its faults still to be raised."""

    summary: PyTree
    counts: Float[Array, "2"]  # trials and rejections
    flags: Bool[Array, "faults"]


def run_traced(run: PreparedRun) -> tuple[PyTree, Numeric]:
    """The fields, or the means and standard errors, and the counts of trials and rejections."""
    samples = run.options.samples
    result = run_span(run.job, run.layout, samples, (jnp.int32(0), jnp.int32(samples)))
    summary = result.summary
    if isinstance(run.job.collector, FirstPassage):
        # Only floats can show a failure where it cannot be raised.
        summary = jnp.where(summary == NEVER, jnp.inf, summary.astype(working_dtype()))
    floats, counts = eqx.partition(summary, eqx.is_inexact_array)
    counts = jax.tree.map(lambda x: jnp.where(result.flags.any(), -1, x), counts)
    return eqx.combine(raise_faults(floats, result.flags), counts), result.counts


def _starts(job: BatchJob, layout: Layout, samples: int, first: Index) -> Array:
    stride = job.batch_size * layout.width
    return first + stride * jnp.arange(math.ceil(samples / stride), dtype=jnp.int32)


def _run_batch(job: BatchJob, first: Index, stop: Index) -> Outcome:
    carry, summary = run_batch(job, first, stop)
    counts = carry.totals.counts(carry.is_real, working_dtype().type)
    return Outcome(summary, counts, fault_flags(carry.totals.faults))


def _forward(job: BatchJob, layout: Layout, samples: int, span: tuple[Index, Index]) -> Outcome:
    is_per_path = job.collector.is_per_path

    @jax.jit  # so that finding its shapes does not trace it twice
    def run_round(first: Index) -> Outcome:
        return layout.run_round(_run_batch, job, first, span[1])

    def merge(total: Outcome, part: Outcome) -> tuple[Outcome, None]:
        moments = None if is_per_path else map_moments(Moments.merged, total.summary, part.summary)
        return Outcome(moments, total.counts + part.counts, total.flags | part.flags), None

    def add_round(total: Outcome, first: Index) -> tuple[Outcome, PyTree]:
        parts = run_round(first)
        return lax.scan(merge, total, parts)[0], parts.summary if is_per_path else None

    shapes = jax.eval_shape(run_round, span[0])
    shapes = shapes._replace(summary=None) if is_per_path else shapes
    empty = jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), shapes)
    starts = _starts(job, layout, samples, span[0])
    total, fields = lax.scan(add_round, varying_like(empty, job, span), starts)
    if is_per_path:
        return total._replace(
            summary=jax.tree.map(lambda x: x.reshape(-1, *x.shape[3:])[:samples], fields)
        )
    means = map_moments(lambda moments: moments.mean, total.summary)
    return total._replace(summary=(means, map_moments(lambda m: m.stderr, total.summary)))


_differentiable = eqx.filter_custom_vjp(_forward)


@_differentiable.def_fwd
def _save(perturbed: BatchJob, job: BatchJob, *rest: Any) -> tuple[Outcome, PyTree]:
    estimator = choose_estimator(job, perturbed)
    result = _forward(job, *rest)
    if estimator is not Estimator.PATHWISE and rest[1] < 2:
        raise ValueError("a gradient needs samples of at least 2, for its baseline.")
    if estimator in (Estimator.TRANSPORT, Estimator.SCORE):
        flags = result.flags | fault_flags(fault(NO_NOISE, ~job.reactions[0].is_noisy)[None])
        result = result._replace(flags=flags)
    return result, None if job.collector.is_per_path else result.summary[0]


@_differentiable.def_bwd
def _backward(
    means: PyTree,
    cotangent: Outcome,
    perturbed: BatchJob,
    job: BatchJob,
    layout: Layout,
    samples: int,
    span: tuple[Index, Index],
) -> BatchJob:
    """Run the batches again, one round at a time, so that memory does not grow with paths."""
    weights = cotangent.summary
    if not job.collector.is_per_path:
        weights, of_stderr = weights
        if jax.tree.leaves(of_stderr):
            raise ValueError(_NO_STDERR_GRADIENT)
    total = jax.tree.map(jnp.zeros_like, eqx.filter(job, perturbed))
    if not jax.tree.leaves(weights):
        return total
    objective = Objective(weights, means, *span)
    batch = functools.partial(pull_back, perturbed=perturbed)

    def add_round(total: BatchJob, first: Index) -> tuple[BatchJob, None]:
        parts = layout.run_round(batch, job, first, objective)
        return jax.tree.map(lambda a, b: a + b.sum(axis=0), total, parts), None

    starts = _starts(job, layout, samples, span[0])
    return lax.scan(add_round, varying_like(total, job, objective), starts)[0]


@eqx.filter_jit
def run_span(job: BatchJob, layout: Layout, samples: int, span: tuple[Index, Index]) -> Outcome:
    """Run the paths from `span[0]` to `span[1]`, at most `samples`. Faults are only flagged."""
    # Make every leaf depend on the mesh axes alike, which their cotangents will.
    return _differentiable(varying_like(job, job), layout, samples, span)
