"""Exact draws of the scalar SDE."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Key, PRNGKeyArray, ScalarLike

from .._core import bits, checks
from .._core.compiler import compiled
from .._core.tracing import is_staging, is_traced, refuse_gradient, to_working
from .._equation.models import Model, check_model, checked_noise
from .._reaction.exact import ExactReaction, build_reaction
from .._reaction.reaction import NO_GRADIENT
from .._reaction.tally import BAD_SETUP, fault, fault_flags, raise_faults


def sample_sde(
    model: Model, x0: ArrayLike, t: ScalarLike, *, key: PRNGKeyArray
) -> Float[Array, "*shape"]:
    """Independent exact draws of X(t), where dX = f(X) dt + noise g(X) dB and X(0) = `x0`.

    The result has the shape of `x0`. With `noise = 0` it solves the ODE.
    """
    check_model(model)
    key = checks.random_key(key)
    t = checks.number("t", t, minimum=0)
    start = checks.real_array("x0", x0)
    checks.within("x0", start, model.bounds)
    noises = checked_noise(model.noise)[None]
    refuse_gradient(t, NO_GRADIENT)
    reaction = build_reaction(
        model, noises, np.zeros(1, int), t, nominal=(1, 1), platform=jax.default_backend()
    )
    if start.size == 0:
        return jnp.asarray(to_working(start))
    is_outermost = not (is_traced(reaction, start, key) or is_staging())
    sample = compiled(_sample, reaction.platform) if is_outermost else eqx.filter_jit(_sample)
    return raise_faults(*sample(reaction, to_working(start), key))


def _sample(
    reaction: ExactReaction, start: Float[Array, "*shape"], key: Key[Array, ""]
) -> tuple[Float[Array, "*shape"], Bool[Array, "faults"]]:
    keys = bits.path_keys(bits.as_threefry(key), jnp.arange(start.size))
    draws, tally = reaction(keys, start.reshape(1, -1))
    is_inside = checks.is_within(start, reaction.bounds).all()
    return draws.reshape(start.shape), fault_flags(tally.faults | fault(BAD_SETUP, ~is_inside))
