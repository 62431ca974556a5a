"""Draws of the SDE at one node, without space."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Key, PRNGKeyArray, ScalarLike

from .._analysis.analyse import analyse
from .._analysis.analysis import Analysis, Scope
from .._analysis.joint_analysis import analyse_jointly
from .._analysis.posed import local_inputs
from .._coefficients.sites import Sites
from .._coefficients.varying import coordinates_used
from .._core import bits, checks
from .._core.compiler import compiled
from .._core.mode import Mode
from .._core.rounding import later
from .._core.tracing import (
    Numeric,
    known,
    namespace,
    numpy_rules,
    refuse_gradient,
    surely,
    to_working,
    varying_like,
)
from .._domains.coupled_domain import check_pool_sum
from .._ensemble.schedule import step_count
from .._expression.timed import Timed, at_time
from .._maps.gridded import during, maps_in, shared_span
from .._models.coupled import Coupled
from .._models.custom import named_params
from .._models.joint_probe import Box
from .._models.models import Model, Written, check_model
from .._models.species import for_each
from .._noise.amplitude import Amplitude
from .._noise.node_equation import NodeEquation
from .._random.tally import BAD_SETUP, BLOW_UP, FAULTS, fault, fault_flags, raise_faults
from .._reaction.choice import Kind, build_reaction
from .._reaction.exact import ExactReaction
from .._reaction.reaction import Reaction
from .._reaction.several import JointEquation
from .._resolution.error_models import error_model_without_space
from .._resolution.knots import knots_of
from .._resolution.precision import check_precision
from .._resolution.scheme_traits import SchemeTraits
from .._resolution.step_choice import Request, check_steps
from .._sampler.lanes import NO_GRADIENT


def sample_sde(
    model: Model,
    x0: ArrayLike | Mapping[str, ArrayLike],
    t: ScalarLike,
    *,
    key: PRNGKeyArray,
    dt: float | None = None,
) -> Float[Array, "*shape"]:
    """Independent draws of X(t), where dX = f(X) dt + noise g(X) dB and X(0) = `x0`.

    They are exact, or the model is refused. With `dt` they come from split steps of at most that
    length instead, which any model can take. The result has the shape of `x0`.

    A `Coupled` model needs `dt`. Its `x0` is a dict by name or has the species first, as the result
    does.
    """
    check_model(model)
    key = checks.random_key(key)
    t = checks.number("t", t, minimum=0)
    start = _by_species(x0, model) if isinstance(model, Coupled) else checks.real_array("x0", x0)
    limits = _checked_limits(model, start, dt)
    kind: Kind = "exact" if dt is None else "split"
    steps = np.int32(1) if dt is None else step_count(t, checks.positive("dt", dt))
    if shared_span(model) is not None:
        checks.require_concrete("with a table in time, t", t)
    # One node, which has no place.
    nowhere = Sites([np.zeros(1)], [1.0], span=known((0.0, t)), params=named_params(model))
    noise = _noise(model, nowhere)
    scope = Scope([start], (0.0, t), local_inputs(model, {}, nowhere.placed), np.ones(1, bool))
    analysis = _analysed(model, scope)
    mode = Mode.of(jax.default_backend(), model, t, start, key, is_known=analysis.is_known)
    step = t / steps.astype(float)
    if dt is not None and known(t, 0) > 0 and start.size:
        _check_resolved(model, analysis, start, noise, float(t), steps)
    amplitude = Amplitude(noise, np.zeros((1, 1), np.int32))
    equation = NodeEquation(analysis, amplitude, step, (1, 1), mode, noise=noise)
    is_broken: Numeric = np.False_
    if isinstance(model, Coupled):
        joint = JointEquation(analysis, [equation] * len(model.noises), step, None, True, mode)
        reaction: Reaction = joint.reaction(kind)
        is_broken = analysis.is_broken
    else:
        reaction = build_reaction(equation, kind, remedy="Pass dt to take split steps")
    if isinstance(reaction, ExactReaction):
        refuse_gradient(t, NO_GRADIENT)
    if start.size == 0:
        return jnp.asarray(to_working(start))
    sample = eqx.filter_jit(_sample) if mode.is_staged else compiled(_sample, mode.platform)
    # Reverse-mode derivatives need a fixed number of steps.
    is_fixed = dt is None or (mode.is_staged and known(steps) is not None)
    count = int(steps) if is_fixed else jnp.asarray(steps)
    draws, flags, survived = sample(
        reaction, to_working(start), key, (count, to_working(step)), to_working(limits)
    )
    if surely(flags[FAULTS.index(BLOW_UP)]):
        raise RuntimeError(
            f"a path blew up: by t = {(int(survived) + 1) * step:.6g} it was infinite or NaN. "
            "Check that the drift holds large values back, or stop before that time."
        )
    is_broken = np.reshape(is_broken, 1) if isinstance(noise, Timed) else is_broken | ~(noise >= 0)
    return raise_faults(draws, flags | fault_flags(fault(BAD_SETUP, is_broken)))


@numpy_rules()
def _by_species(x0: Any, model: Coupled) -> Numeric:
    if isinstance(x0, Mapping):
        each = [checks.real_array("x0", x) for x in for_each("x0", x0, model.species)]
        return namespace(each).stack(namespace(each).broadcast_arrays(*each))
    start, count = checks.real_array("x0", x0), len(model.species)
    if start.shape[:1] != (count,):
        raise ValueError(
            f"x0 has shape {start.shape}, but there are {count} species; give a dict by name, or "
            f"an array with the species first, such as ({count}, samples)."
        )
    return start


def _checked_limits(model: Model, start: Numeric, dt: float | None) -> Numeric:
    """The lower and the upper bounds, with a second axis if there are several species."""
    if not isinstance(model, Coupled):
        checks.within("x0", start, model.bounds)
        return np.array(model.bounds)
    if dt is None:
        raise ValueError("several species have no exact draw over a whole time; pass dt.")
    for name, values, bounds in zip(model.species, start, model.limits, strict=True):
        checks.within(f"x0 of {name}", values, bounds)
    return np.transpose(model.limits)


def _analysed(model: Model, scope: Scope) -> Any:
    if not isinstance(model, Coupled):
        return analyse(model, scope)
    (start,) = scope.values
    states = namespace(start).moveaxis(start, 0, -1) if start.size else Box(model.limits).origin
    analysis = analyse_jointly(model, scope._replace(values=[states]))
    for pool in analysis.drift.faces.pools:
        check_pool_sum(model, pool, "x0", states, -1)
    return analysis


@np.errstate(all="ignore")
@numpy_rules()
def _check_resolved(
    model: Model,
    analysis: Analysis,
    start: Numeric,
    noise: Numeric | Timed,
    t: float,
    steps: Numeric,
) -> None:
    error_model = error_model_without_space(
        analysis, start, noise, (0.0, t), knots_of(model, (0.0, t))
    )
    check_precision(analysis, error_model)
    if known(error_model) is not None:
        check_steps(error_model, Request(SchemeTraits()), steps, is_ours=False)


def _noise(model: Model, nowhere: Sites) -> Numeric | Timed:
    used = coordinates_used(model.noise, nowhere.params) | (
        model.used if isinstance(model, Written) else set()
    )
    if used - {"t"} or any(x.ndim for x in maps_in(model)):
        raise ValueError("sample_sde has no space, but this model varies in space; use simulate.")

    for table in maps_in(model):
        if np.isnan(known(during("a table", table, nowhere.span).values, 0)).any():
            raise ValueError("a table in time has missing values (NaN); fill them in.")

    def noise_at(t: Numeric) -> Numeric:
        return nowhere.evaluate("noise", model.noise, t)

    noise = nowhere.over_time(noise_at, "noise", model.noise)
    if not isinstance(noise, Timed):
        checks.number("noise", noise[0], minimum=0)
    return noise


def _sample(
    reaction: Reaction,
    start: Float[Array, "*shape"],
    key: Key[Array, ""],
    clock: tuple[Numeric, Numeric],
    limits: Numeric,
) -> tuple[Float[Array, "*shape"], Bool[Array, "faults"], Int[Array, ""]]:
    """The draws, their faults, and the steps before the first fault."""
    steps, dt = clock
    lanes = start.reshape(*limits.shape[1:], 1, -1)
    keys = bits.path_keys(bits.as_threefry(key), jnp.arange(lanes.shape[-1]))

    def step(number: Numeric, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        held = at_time(later(reaction, number), (jnp.asarray(number, dt.dtype) + 0.5) * dt)
        u, tally = held(bits.step_keys(keys, jnp.asarray(number)), carry[0])
        faults = jnp.where(carry[1] == 0, tally.noting_blow_up(u).faults, carry[1])
        return u, faults, carry[2] + (~faults.any()).astype(jnp.int32)

    is_inside = checks.is_within(lanes, limits[..., None, None])
    faults = fault(BAD_SETUP, ~is_inside.reshape(-1, len(keys)).all(axis=0))
    carry = varying_like((lanes, faults, jnp.int32(0)), reaction, key, start)
    is_single = isinstance(steps, int) and steps == 1
    draws, faults, survived = step(0, carry) if is_single else lax.fori_loop(0, steps, step, carry)
    return draws.reshape(start.shape), fault_flags(faults), survived
