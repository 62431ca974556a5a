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
from .._analysis.analysis import Analysis
from .._analysis.posed import local_inputs
from .._analysis.scope import Scope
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
from .._domains.domain import check_pool_sum
from .._ensemble.schedule import step_count
from .._expression.timed import Timed, at_time
from .._maps.gridded import during, maps_in, shared_span
from .._models.box import Box
from .._models.equation import Equation
from .._models.models import Model, bounds_of, check_model, equation_of, named_params
from .._models.reactions import Reactions
from .._models.species import for_each
from .._noise.amplitude import Amplitude
from .._noise.node_sde import NodeSDE
from .._problems.network import Network
from .._problems.problem import Problem
from .._random.tally import BAD_SETUP, BLOW_UP, FAULTS, fault, fault_flags, raise_faults
from .._reaction.choice import Kind, build_reaction
from .._reaction.exact import ExactReaction
from .._reaction.node_equation import NodeEquation
from .._reaction.reaction import Reaction
from .._resolution.error_sources import error_model_without_space
from .._resolution.knots import knots_of
from .._resolution.precision import check_precision
from .._resolution.scheme_traits import SchemeTraits
from .._resolution.step_choice import Request, check_steps
from .._sampler.lanes import NO_GRADIENT
from .._schemes.splitting import LTE
from .simulate import simulate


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

    Several species need `dt`. For a `Coupled` model `x0` is a dict by name or has the species
    first, as the result does. `Reactions` need no `dt`, and give whole numbers as floats.
    """
    check_model(model)
    key = checks.random_key(key)
    t = checks.number("t", t, minimum=0)
    equation = equation_of(model)
    start = _checked_start(x0, equation)
    kind: Kind = "exact" if dt is None else "split"
    if isinstance(model, Reactions):
        return _counted(model, start, t, key, dt, kind)
    steps = np.int32(1) if dt is None else step_count(t, checks.positive("dt", dt))
    if shared_span(model) is not None:
        checks.require_concrete("with a table in time, t", t)
    # One node, which has no place.
    nowhere = Sites([np.zeros(1)], [1.0], span=known((0.0, t)), params=named_params(model))
    noise = _noise(model, nowhere)
    by_species = start if equation.has_species_axis else start[None]
    states = namespace(start).moveaxis(by_species, 0, -1)
    states = states if start.size else Box(equation.limits).origin
    local = local_inputs(model, {}, nowhere.placed)
    analysis = analyse(model, Scope([states], (0.0, t), local, np.ones(1, bool)))
    for pool in analysis.faces.pools:
        check_pool_sum(equation, pool, "x0", states, -1)
    mode = Mode.of(jax.default_backend(), model, t, start, key, is_known=analysis.is_known)
    step = t / steps.astype(float)
    if dt is not None and known(t, 0) > 0 and start.size:
        _check_resolved(model, analysis, by_species, noise, float(t), steps)
    node = NodeSDE(Amplitude(noise, np.zeros((1, 1), np.int32)), step, (1, 1), mode, noise=noise)
    at_node = NodeEquation(analysis, [node] * len(analysis.directions), step, mode)
    reaction = build_reaction(at_node, kind, remedy="Pass dt to take split steps")
    if isinstance(reaction, ExactReaction):
        refuse_gradient(t, NO_GRADIENT)
    if start.size == 0:
        return jnp.asarray(to_working(start))
    limits = np.transpose(bounds_of(model))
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
    is_broken = analysis.is_broken
    is_broken = np.reshape(is_broken, 1) if isinstance(noise, Timed) else is_broken | ~(noise >= 0)
    return raise_faults(draws, flags | fault_flags(fault(BAD_SETUP, is_broken)))


def _counted(
    model: Reactions, start: Numeric, t: Numeric, key: PRNGKeyArray, dt: float | None, kind: Kind
) -> Float[Array, "*shape"]:
    """Each draw is a path in one place of size 1."""
    checks.require_concrete("for Reactions, t", t)
    _noise(model, Sites([np.zeros(1)], [1.0], span=(0.0, t), params=named_params(model)))
    if dt is None and ("t" in model.used or shared_span(model) is not None):
        raise ValueError(
            "rates that depend on the time have no exact law. Pass dt to take split steps."
        )
    if not (start.size and t):
        return jnp.asarray(to_working(start))
    starts = start.reshape(len(start), -1).T[..., None]
    problem = Problem(model, starts, network=Network.single())
    us = simulate(
        problem, t1=float(t), samples=len(starts), key=key, dt=dt, scheme=LTE(reaction=kind)
    ).us
    return us[:, 0, :, 0].T.reshape(start.shape)


@numpy_rules()
def _checked_start(x0: Any, equation: Equation) -> Numeric:
    if not equation.has_species_axis:
        checks.within("x0", start := checks.real_array("x0", x0), equation.limits[0])
        return start
    if isinstance(x0, Mapping):
        each = [checks.real_array("x0", x) for x in for_each("x0", x0, equation.species)]
        x0 = namespace(each).stack(namespace(each).broadcast_arrays(*each))
    start, count = checks.real_array("x0", x0), len(equation.species)
    if start.shape[:1] != (count,):
        raise ValueError(
            f"x0 has shape {start.shape}, but there are {count} species; give a dict by name, or "
            f"an array with the species first, such as ({count}, samples)."
        )
    for name, values, bounds in zip(equation.species, start, equation.limits, strict=True):
        checks.within(f"x0 of {name}", values, bounds)
    return start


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
    used = coordinates_used(model.noise, nowhere.params) | equation_of(model).used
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
