"""Which control a run gets."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .._coefficients.by_path import UNSUPPORTED, path_count
from .._core.compiler import compiler_for
from .._core.tracing import Numeric, numpy_rules, to_working
from .._ensemble.collectors import KeepMoments
from .._ensemble.run import PreparedRun
from .._expression.staging import Staged
from .._problems.problem import correlations_of
from .._reaction.flow import hopeful, is_mild
from .controlled import Controlled
from .expansion import Coefficients, Expansion, expand, slots_of
from .kicks import Tapped
from .noiseless import Noiseless, first_state, with_reactions
from .tangent import Tangent

# The expansion's products for each node and stage, which then cost about as much as the step, and
# the numbers that it may store.
_MOST_PRODUCTS, _MOST_NUMBERS = 400, 2**24
_NO_DERIVATIVE = TypeError, ValueError, NotImplementedError


@numpy_rules()
def with_control(run: PreparedRun, *, is_expanded: bool = True) -> PreparedRun:
    """The same paths, with a collector that controls their mean, unless that cannot help.

    An `Expansion` that is not expanded controls nothing, but the loop's program is the same.
    """
    if run.is_traced:
        raise ValueError("control cannot be used inside jit, vmap or grad; call it from outside.")
    if path_count(problem := run.builder.domain.problem):
        raise ValueError(UNSUPPORTED)
    try:
        # A control follows small changes, which an event may turn into large ones.
        has_noise = correlations_of(problem) and not problem.events
        if has_noise and run.job.legs.end[-1] and any(map(np.any, _responses(run).to_free)):
            job = dataclasses.replace(run.job, collector=_control(run, is_expanded))
            return dataclasses.replace(run, job=job)
    except _NO_DERIVATIVE as error:
        warnings.warn(
            f"the control was left out, since JAX cannot differentiate this run: {error!s:.150}",
            stacklevel=1,
        )
    return run


class Responses(NamedTuple):
    """Whether small changes move each value of a statistic. None move an indicator."""

    to_any: Any
    to_free: Any  # at the nodes that are not held by a wall


def responses(run: PreparedRun) -> Responses:
    """Each is a list with an array for each leaf. Without a derivative they are all false."""
    assert isinstance(run.job.collector, KeepMoments)
    try:
        return _responses(run)
    except _NO_DERIVATIVE:
        never = [
            np.zeros(x.shape, bool) for x in jax.tree.leaves(run.job.collector.function.shapes)
        ]
        return Responses(never, never)


def _responses(run: PreparedRun) -> Responses:
    """At some fields over the range that the run may reach."""
    assert isinstance(run.job.collector, KeepMoments)
    analysis, domain = run.builder.equation.analysis, run.builder.domain
    random, shape = np.random.default_rng(0), (4, *domain.shape)
    low, high, span = map(domain.along_species, (*analysis.reach, analysis.unit))
    low, high = (
        np.clip(x, *np.clip(domain.limits, -1e30, 1e30)) for x in (low - span / 4, high + span / 4)
    )
    fields, changes = random.uniform(low, high, shape), random.normal(size=shape)
    given = to_working((fields, np.stack([changes, changes * domain.is_free])))
    found = jax.device_get(_moves(run.job.collector.function, *given))
    return Responses(*([leaf[k] for leaf in found] for k in range(2)))


@eqx.filter_jit
def _moves(function: Staged, fields: Numeric, changes: Numeric) -> list[Array]:
    slopes = jax.vmap(lambda change: jax.jvp(jax.vmap(function), (fields,), (change,))[1])(changes)
    return [(abs(leaf) > 0).any(axis=1) for leaf in jax.tree.leaves(slopes)]


def _control(run: PreparedRun, is_expanded: bool) -> Controlled:
    job, equation = run.job, run.builder.equation
    assert isinstance(job.collector, KeepMoments)
    noiseless, tapped = Noiseless.of(job, equation), None
    if job.scheme.reacts_once:
        tapped = with_reactions(job.parts, lambda x, share: Tapped.of(x, equation, share))
    shared, first = (job.collector.function, tapped, noiseless.node), first_state(job)
    count, ends = job.collector.recorded(0), job.legs.end
    products = count * len(ends) * first.size
    # The expansion takes the drift and the noise at a node to be single numbers.
    is_small = products <= _MOST_PRODUCTS and products * int(ends[-1]) <= _MOST_NUMBERS
    if is_small and equation.scalar is not None:
        slots = slots_of(ends).astype(np.int32)
        if products * first.size * int(slots[-1]) <= _MOST_NUMBERS:
            found = Coefficients.zero(len(slots), slots[-1] + 2, count * len(ends), first.size)
            if is_expanded:
                # A control that fails is only of no use.
                noiseless = (
                    hopeful(noiseless) if is_mild(job.parts, equation.analysis) else noiseless
                )
                compile = compiler_for(run.layout.platform, products * first.size * len(slots))
                found = expand(job, noiseless, first, slots, compile)
            return Expansion(*shared, found, slots, ends.repeat(count), job.legs.last_step)
    return Tangent(*shared, noiseless, first)
