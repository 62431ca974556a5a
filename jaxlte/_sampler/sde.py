"""Exact draws of the scalar SDE."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Key, PRNGKeyArray, ScalarLike

from .._core import bits, checks
from .._core.compiler import compiled
from .._core.tracing import is_staging, is_traced, refuse_gradient, to_working
from .._equation.models import Model, check_model, checked_noise, coefficient_witnesses
from .reaction import Reaction, build_reaction
from .tally import BAD_SETUP, fault, fault_flags, raise_faults

NO_GRADIENT = (
    "a derivative through exact draws (simulate, sample_sde or a scheme's step) would be biased, "
    "because acceptance depends on the parameters. Differentiate jaxlte.expectation(...).mean "
    "with the scheme 'lte' or 'strang', or call jaxlte.gradient."
)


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
    # The tables hide their inputs from autodiff, so the refusal is asked of f and g themselves.
    refuse_gradient((noises, t, start, coefficient_witnesses(model)), NO_GRADIENT)
    reaction = build_reaction(
        model, noises, np.zeros(1, int), t, nominal=(1, 1), platform=jax.default_backend()
    )
    if start.size == 0:
        return jnp.asarray(to_working(start))
    is_outermost = not (is_traced(reaction, start, key) or is_staging())
    sample = compiled(_sample, reaction.platform) if is_outermost else eqx.filter_jit(_sample)
    return raise_faults(*sample(reaction, to_working(start), key))


def _sample(
    reaction: Reaction, start: Float[Array, "*shape"], key: Key[Array, ""]
) -> tuple[Float[Array, "*shape"], Bool[Array, "faults"]]:
    keys = bits.path_keys(bits.as_threefry(key), jnp.arange(start.size))
    draws, tally = reaction(keys, start.reshape(1, -1))
    is_inside = checks.is_within(start, reaction.bounds).all()
    return draws.reshape(start.shape), fault_flags(tally.faults | fault(BAD_SETUP, ~is_inside))
