"""Draws of the scalar SDE."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Key, PRNGKeyArray, ScalarLike

from .._analysis.analyse import analyse
from .._analysis.analysis import Analysis, Scope
from .._analysis.posed import local_inputs
from .._core import bits, checks
from .._core.compiler import compiled
from .._core.mode import Mode
from .._core.rounding import later
from .._core.timed import Timed, at_time
from .._core.tracing import (
    Numeric,
    known,
    numpy_rules,
    refuse_gradient,
    surely,
    to_working,
    varying_like,
)
from .._ensemble.schedule import step_count
from .._equation.bounds import Bounds
from .._equation.custom import CustomModel, named_params
from .._equation.gridded import during, maps_in, shared_span
from .._equation.models import Model, check_model
from .._equation.varying import Sites, coordinates_used
from .._noise.amplitude import Amplitude
from .._noise.node_equation import NodeEquation
from .._random.tally import BAD_SETUP, BLOW_UP, FAULTS, fault, fault_flags, raise_faults
from .._reaction.choice import Kind, build_reaction
from .._reaction.exact import ExactReaction
from .._reaction.reaction import Reaction
from .._resolution.habits import Habits
from .._resolution.knots import knots_of
from .._resolution.precision import check_precision
from .._resolution.situations import situation_without_space
from .._resolution.step_choice import Request, check_steps
from .._sampler.lanes import NO_GRADIENT


def sample_sde(
    model: Model, x0: ArrayLike, t: ScalarLike, *, key: PRNGKeyArray, dt: float | None = None
) -> Float[Array, "*shape"]:
    """Independent draws of X(t), where dX = f(X) dt + noise g(X) dB and X(0) = `x0`.

    They are exact, or the model is refused. With `dt` they come from split steps of at most that
    length instead, which any model can take. The result has the shape of `x0`.
    """
    check_model(model)
    key = checks.random_key(key)
    t = checks.number("t", t, minimum=0)
    start = checks.real_array("x0", x0)
    checks.within("x0", start, model.bounds)
    kind: Kind = "exact" if dt is None else "split"
    steps = np.int32(1) if dt is None else step_count(t, checks.positive("dt", dt))
    if shared_span(model) is not None:
        checks.require_concrete("with a table in time, t", t)
    # One node, which has no place.
    nowhere = Sites([np.zeros(1)], [1.0], span=known((0.0, t)))
    noise = _noise(model, nowhere)
    analysis = analyse(
        model,
        Scope([start], (0.0, t), local_inputs(model, {}, nowhere.placed), np.ones(1, bool)),
    )
    mode = Mode.of(jax.default_backend(), model, t, start, key, is_known=analysis.is_known)
    step = t / steps.astype(float)
    if dt is not None and known(t, 0) > 0 and start.size:
        _check_resolved(model, analysis, start, noise, float(t), steps)
    amplitude = Amplitude(noise, np.zeros((1, 1), np.int32))
    equation = NodeEquation(analysis, amplitude, step, (1, 1), mode, noise=noise)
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
        reaction, to_working(start), key, (count, to_working(step)), model.bounds
    )
    if surely(flags[FAULTS.index(BLOW_UP)]):
        raise RuntimeError(
            f"a path blew up: by t = {(int(survived) + 1) * step:.6g} it was infinite or NaN. "
            "Check that the drift holds large values back, or stop before that time."
        )
    if not isinstance(noise, Timed):
        flags |= fault_flags(fault(BAD_SETUP, ~(noise >= 0)))
    return raise_faults(draws, flags)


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
    situation = situation_without_space(analysis, start, noise, (0.0, t), knots_of(model, (0.0, t)))
    check_precision(analysis, situation)
    if known(situation) is not None:
        check_steps(situation, Request(Habits()), steps, is_ours=False)


def _noise(model: Model, nowhere: Sites) -> Numeric | Timed:
    params = named_params(model)
    used = coordinates_used(model.noise, params) | (
        model.f.used if isinstance(model, CustomModel) else set()
    )
    if used - {"t"} or any(x.ndim for x in maps_in(model)):
        raise ValueError("sample_sde has no space, but this model varies in space; use simulate.")

    for table in maps_in(model):
        if np.isnan(known(during("a table", table, nowhere.span).values, 0)).any():
            raise ValueError("a table in time has missing values (NaN); fill them in.")

    def noise_at(t: Numeric) -> Numeric:
        return nowhere.evaluate("noise", model.noise, t, params)

    noise = nowhere.over_time(noise_at, "noise", model.noise, params)
    if not isinstance(noise, Timed):
        checks.number("noise", noise[0], minimum=0)
    return noise


def _sample(
    reaction: Reaction,
    start: Float[Array, "*shape"],
    key: Key[Array, ""],
    clock: tuple[Numeric, Numeric],
    bounds: Bounds,
) -> tuple[Float[Array, "*shape"], Bool[Array, "faults"], Int[Array, ""]]:
    """The draws, their faults, and the steps before the first fault."""
    steps, dt = clock
    keys = bits.path_keys(bits.as_threefry(key), jnp.arange(start.size))

    def step(number: Numeric, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        held = at_time(later(reaction, number), (jnp.asarray(number, dt.dtype) + 0.5) * dt)
        u, tally = held(bits.step_keys(keys, jnp.asarray(number)), carry[0])
        faults = jnp.where(carry[1] == 0, tally.noting_blow_up(u).faults, carry[1])
        return u, faults, carry[2] + (~faults.any()).astype(jnp.int32)

    faults = fault(BAD_SETUP, ~checks.is_within(start, bounds)).ravel()
    carry = varying_like((start.reshape(1, -1), faults, jnp.int32(0)), reaction, key, start)
    is_single = isinstance(steps, int) and steps == 1
    draws, faults, survived = step(0, carry) if is_single else lax.fori_loop(0, steps, step, carry)
    return draws.reshape(start.shape), fault_flags(faults), survived
