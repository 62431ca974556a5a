"""Which control a run gets."""

import dataclasses
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.compiler import compiled
from .._core.shapes import Fields
from .._core.staging import Staged, may_jump
from .._core.tracing import Numeric, numpy_rules, to_working
from .._ensemble.collectors import KeepMoments
from .._ensemble.run import PreparedRun
from .controlled import Controlled
from .expansion import Expansion, expand, slots_of
from .kicks import Tapped
from .noiseless import Noiseless, first_state, with_reactions
from .tangent import Tangent

# The expansion's products for each node and stage, which then cost about as much as the step, and
# the numbers that it may store.
_MOST_PRODUCTS, _MOST_NUMBERS = 400, 2**24
_NO_DERIVATIVE = TypeError, ValueError, NotImplementedError


@numpy_rules()
def with_control(run: PreparedRun) -> PreparedRun:
    """The same paths, with a collector that controls their mean, unless that cannot help."""
    if run.is_traced:
        raise ValueError("control cannot be used inside jit, vmap or grad; call it from outside.")
    collector = run.job.collector
    assert isinstance(collector, KeepMoments)
    try:
        if run.job.legs.end[-1] and np.any(_are_felt(collector.function, _some_fields(run))):
            return dataclasses.replace(
                run, job=dataclasses.replace(run.job, collector=_control(run))
            )
    except _NO_DERIVATIVE as error:
        warnings.warn(
            f"the control was left out, since JAX cannot differentiate this run: {error!s:.150}",
            stacklevel=1,
        )
    return run


def is_smooth(run: PreparedRun) -> bool:
    """Whether no part of the run's statistic counts or compares."""
    assert isinstance(run.job.collector, KeepMoments)
    function = run.job.collector.function
    try:
        return not may_jump(function) and bool(np.all(_are_felt(function, _some_fields(run))))
    except _NO_DERIVATIVE:
        return False


def _some_fields(run: PreparedRun) -> tuple[Numeric, Numeric]:
    """Fields over the range that the run may reach, and changes to them."""
    analysis, random = run.builder.equation.analysis, np.random.default_rng(0)
    (low, high), shape = analysis.reach, (4, *run.builder.domain.grid.shape)
    low, high = np.clip([low - analysis.span / 4, high + analysis.span / 4], *analysis.bounds)
    return to_working((random.uniform(low, min(high, 1e30), shape), random.normal(size=shape)))


@eqx.filter_jit
def _are_felt(function: Staged, fields: tuple[Fields, Fields]) -> Array:
    """For each of its leaves. It is false for an indicator, which no small change moves."""
    slopes = jax.jvp(jax.vmap(function), fields[:1], fields[1:])[1]
    return jnp.stack([(x != 0).any() for x in jax.tree.leaves(slopes)])


def _control(run: PreparedRun) -> Controlled:
    job, equation = run.job, run.builder.equation
    assert isinstance(job.collector, KeepMoments)
    noiseless, tapped = Noiseless.of(job, equation), None
    if job.scheme.reacts_once:
        tapped = with_reactions(job.parts, lambda own, share: Tapped.of(own, equation, share))
    shared, first = (job.collector.function, tapped, noiseless.node), first_state(job)
    count, ends = job.collector.recorded(0), job.legs.end
    products = count * len(ends) * first.size
    if products <= _MOST_PRODUCTS and products * int(ends[-1]) <= _MOST_NUMBERS:
        slots = slots_of(ends).astype(np.int32)
        if products * first.size * int(slots[-1]) <= _MOST_NUMBERS:
            # Each Hessian is that of the middle one of the stages that share it.
            sizes, kept = np.bincount(slots), np.full_like(slots, slots[-1] + 1)
            kept[np.cumsum(sizes) - (sizes + 1) // 2] = np.arange(len(sizes))
            build = compiled(expand, run.layout.platform, False)
            found = jax.device_get(build(job, noiseless, first, kept, len(sizes)))
            return Expansion(*shared, found, slots, ends.repeat(count), job.legs.last_step)
    return Tangent(*shared, noiseless, first)
